//! A window's frames: which rows of the partition each has, and an aggregate that follows them.

use std::cmp::Ordering;
use std::ops::Range;

use windrow_codec::Result;
use windrow_functions::State;
use windrow_sql::plan::{AggregateCall, SortKey, WindowCall};
use windrow_syntax::ast::{Exclusion, FrameBound, FrameUnit};
use windrow_values::{Datum, Numeric, state};

use super::aggregate::{Accumulator, code};
use crate::Row;
use crate::run::hold;

/// A frame with more rows than this slides. A narrower one is added up anew, in order, as PostgreSQL adds floats.
const NARROW_ROWS_MAX: usize = 64;

/// What the rows of a partition have for one call.
#[derive(Default)]
pub struct Inputs {
    /// Row after row: the arguments, and the values of the frame's offsets at its start and at its end.
    values: Vec<Datum>,
    /// How many values each of those three has.
    widths: [usize; 3],
    /// For each row, whether the call takes it in.
    counts: Vec<bool>,
}

impl Inputs {
    /// `arguments` is `None` for a row that the call skips.
    pub fn push(&mut self, call: &AggregateCall, arguments: Option<Row>, [start, end]: [Row; 2]) -> Result<()> {
        self.widths = [call.args.len(), start.len(), end.len()];
        self.counts.push(arguments.is_some());
        let arguments = arguments.unwrap_or_else(|| vec![Datum::Null; call.args.len()]);
        arguments.into_iter().chain(start).chain(end).try_for_each(|value| hold(&mut self.values, value))
    }

    pub fn rows(&self) -> usize {
        self.counts.len()
    }

    fn part(&self, row: usize, part: usize) -> &[Datum] {
        let [before, all] = [part, 3].map(|parts| self.widths[..parts].iter().sum::<usize>());
        &self.values[row * all + before..][..self.widths[part]]
    }

    pub fn arguments(&self, row: usize) -> Option<&[Datum]> {
        self.counts[row].then(|| self.part(row, 0))
    }

    fn offsets(&self, row: usize, is_end: bool) -> &[Datum] {
        self.part(row, 1 + usize::from(is_end))
    }

    fn add(&self, row: usize, call: &AggregateCall, accumulator: &mut Accumulator) -> Result<()> {
        self.arguments(row).map_or(Ok(()), |arguments| accumulator.add(call, &[], arguments))
    }
}

/// One call's view of a partition.
pub struct Partition<'a> {
    pub inputs: &'a Inputs,
    /// The first row of each group of peers, and then the number of rows.
    pub peers: &'a [usize],
    pub order: &'a [SortKey],
}

impl Partition<'_> {
    pub fn group_of(&self, row: usize) -> usize {
        self.peers.partition_point(|first| *first <= row) - 1
    }

    pub fn peers_of(&self, row: usize) -> Range<usize> {
        let group = self.group_of(row);
        self.peers[group]..self.peers[group + 1]
    }

    /// The first row of a frame, or the one after its last.
    fn bound(&self, call: &WindowCall, row: usize, is_end: bool) -> Result<usize> {
        let rows = self.inputs.rows();
        let bound = if is_end { &call.frame.end } else { &call.frame.start };
        let values = self.inputs.offsets(row, is_end);
        let offset = values.first().unwrap_or(&Datum::Int(0));
        if offset.is_null() {
            return Err(state::NULL_NOT_ALLOWED.error("a frame's offset must not be null"));
        } else if offset.interval().span() < 0 || offset.float() < 0.0 || offset.float().is_nan() {
            return Err(state::INVALID_FRAME_OFFSET.error("invalid preceding or following size in window function"));
        }
        let shift = if matches!(bound, FrameBound::Preceding(_)) { -offset.int() } else { offset.int() };
        let shifted = |place: usize, most: usize| {
            ((place + usize::from(is_end)) as i64).saturating_add(shift).clamp(0, most as i64) as usize
        };
        Ok(match (bound, call.frame.unit, values) {
            (FrameBound::Unbounded, ..) => {
                if is_end {
                    rows
                } else {
                    0
                }
            }
            (_, FrameUnit::Rows, _) => shifted(row, rows),
            (_, FrameUnit::Groups, _) => self.peers[shifted(self.group_of(row), self.peers.len() - 1)],
            (_, FrameUnit::Range, [_, end, own]) if !own.is_null() => {
                let SortKey { is_descending, nulls_first, .. } = self.order[0];
                // An infinite offset from an infinite value reaches every other.
                let is_nan = |value: &Datum| value.float().is_nan();
                let reaches_all = is_nan(end) && !is_nan(own);
                let infinity = Numeric::Infinity { is_negative: own.float() > 0.0 };
                let end = if !reaches_all {
                    end.clone()
                } else if let Datum::Numeric(_) = own {
                    infinity.into()
                } else {
                    infinity.to_f64().into()
                };
                // Peers are on the same side of any value.
                let groups_before = self.peers[..self.peers.len() - 1].partition_point(|other| {
                    let side = match &self.inputs.offsets(*other, is_end)[2] {
                        Datum::Null => {
                            if nulls_first {
                                Ordering::Less
                            } else {
                                Ordering::Greater
                            }
                        }
                        value if is_descending => end.compare(value),
                        value => value.compare(&end),
                    };
                    side.is_lt() || is_end && side.is_eq()
                });
                self.peers[groups_before]
            }
            _ => self.peers[self.group_of(row) + usize::from(is_end)],
        })
    }

    /// The rows of a frame, in up to three runs.
    pub fn frame(&self, call: &WindowCall, row: usize) -> Result<[Range<usize>; 3]> {
        let start = self.bound(call, row, false)?;
        let end = self.bound(call, row, true)?.max(start);
        let within = |rows: Range<usize>| rows.start.clamp(start, end)..rows.end.clamp(start, end);
        let (gap, kept) = match call.frame.exclusion {
            Exclusion::Nothing => (end..end, end..end),
            Exclusion::CurrentRow => (row..row + 1, end..end),
            Exclusion::Group => (self.peers_of(row), end..end),
            Exclusion::Ties => (self.peers_of(row), row..row + 1),
        };
        Ok([within(0..gap.start), within(kept), within(gap.end..usize::MAX)])
    }
}

/// An aggregate over a frame that moves forward.
#[derive(Default)]
pub struct Sliding {
    /// The rows that `later` has taken in.
    added: Range<usize>,
    later: Accumulator,
    /// For each of the rows just before those, the state from it up to them. The first row's is last.
    earlier: Vec<State>,
}

impl Sliding {
    /// The same aggregate, for frames that have all of its rows before their own.
    pub fn carried_on(self) -> Self {
        Self { later: self.later, ..Self::default() }
    }

    /// The accumulator of a frame's rows, and how many rows that has taken to make.
    pub fn over(
        &mut self,
        call: &AggregateCall,
        inputs: &Inputs,
        [rows, kept, rest]: [Range<usize>; 3],
    ) -> Result<(std::borrow::Cow<'_, Accumulator>, usize)> {
        let code = code(call)?;
        let can_slide = !code.is_ordered && !call.is_distinct && rows.len() > NARROW_ROWS_MAX;
        let is_covered = (self.added.start - self.earlier.len()..=self.added.start).contains(&rows.start)
            && self.added.end <= rows.end;
        let mut work = 0;
        if !is_covered {
            let first = if can_slide && rows.start > self.added.start { rows.end } else { rows.start };
            *self = Self { added: first..first, ..Self::default() };
            for row in (rows.start..first).rev() {
                let mut own = Accumulator::default();
                inputs.add(row, call, &mut own)?;
                self.earlier
                    .last()
                    .into_iter()
                    .filter(|state| !state.is_empty())
                    .try_for_each(|state| (code.merge)(&mut own.state, state))?;
                self.earlier.push(own.state);
            }
            work = self.earlier.len();
        }
        self.earlier.truncate(self.added.start - rows.start);
        work += rows.end - self.added.end + kept.len() + rest.len();
        (self.added.end..rows.end).try_for_each(|row| inputs.add(row, call, &mut self.later))?;
        self.added.end = rows.end;
        if self.earlier.is_empty() && kept.is_empty() && rest.is_empty() {
            return Ok((std::borrow::Cow::Borrowed(&self.later), work));
        }
        let mut whole = self.later.clone();
        if let Some(earlier) = self.earlier.last() {
            let later = std::mem::replace(&mut whole.state, earlier.clone());
            if !later.is_empty() {
                (code.merge)(&mut whole.state, &later)?;
            }
        }
        kept.chain(rest).try_for_each(|row| inputs.add(row, call, &mut whole))?;
        Ok((std::borrow::Cow::Owned(whole), work))
    }
}
