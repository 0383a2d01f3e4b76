//! Sorting rows, and keeping some of them by their place.

use foldhash::HashSet;
use windrow_codec::SqlState;
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};
use windrow_sql::plan::SortKey;

use super::{Input, Operator};
use crate::Row;
use crate::run::{Run, hold};

/// Rows beyond twice the wanted ones that a sort gathers, before it drops all but those.
const SPARE_ROWS: usize = 256;

/// Bytes that sort as the keys' values do.
pub fn sort_key<'a>(keys: &'a [SortKey], run: &mut Run<'a>) -> Step<Vec<u8>> {
    let mut bytes = Vec::new();
    for key in keys {
        run.eval(&key.expr)?.push_sort_key(key.is_descending, key.nulls_first, &mut bytes);
    }
    Ok(bytes)
}

/// Rows that tie keep their order.
pub struct Sort<'a> {
    input: Input<'a>,
    columns: &'a [Id],
    keys: &'a [SortKey],
    top: &'a [Expr],
    rows: Vec<(Vec<u8>, Row)>,
    sorted: Option<std::vec::IntoIter<(Vec<u8>, Row)>>,
}

impl<'a> Sort<'a> {
    pub(super) fn new(input: Input<'a>, columns: &'a [Id], keys: &'a [SortKey], top: &'a [Expr]) -> Self {
        Self { input, columns, keys, top, rows: Vec::new(), sorted: None }
    }

    fn keep_first(&mut self, count: usize) {
        self.rows.sort_by(|a, b| a.0.cmp(&b.0));
        self.rows.truncate(count);
    }
}

impl<'a> Operator<'a> for Sort<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if self.sorted.is_none() {
            let wanted = run.top(self.top)?.unwrap_or(usize::MAX);
            while self.input.peek(run)? {
                hold(&mut self.rows, (sort_key(self.keys, run)?, run.row(self.columns)))?;
                self.input.take();
                if self.rows.len() / 2 > wanted.saturating_add(SPARE_ROWS) {
                    self.keep_first(wanted);
                }
            }
            self.keep_first(wanted);
            self.sorted = Some(std::mem::take(&mut self.rows).into_iter());
        }
        run.step()?;
        Ok(self.sorted.as_mut().and_then(Iterator::next).map(|(_, row)| run.set_row(self.columns, row)).is_some())
    }

    fn restart(&mut self) {
        self.input.restart();
        self.rows.clear();
        self.sorted = None;
    }
}

pub struct Limit<'a> {
    input: Input<'a>,
    limit: &'a Expr,
    offset: &'a Expr,
    ties: &'a [Expr],
    /// The rows that are still to be skipped, and then to be given.
    counts: Option<(u64, u64)>,
    /// The key of the last row within the limit.
    last: Option<Vec<u8>>,
}

impl<'a> Limit<'a> {
    pub(super) fn new(input: Input<'a>, limit: &'a Expr, offset: &'a Expr, ties: &'a [Expr]) -> Self {
        Self { input, limit, offset, ties, counts: None, last: None }
    }
}

impl<'a> Operator<'a> for Limit<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        let (skipped, wanted) = match &mut self.counts {
            Some(counts) => counts,
            unknown => {
                let offset = u64::try_from(run.eval(self.offset)?.int())
                    .map_err(|_| SqlState::INVALID_OFFSET.error("OFFSET must not be negative"))?;
                let limit =
                    Some(run.eval(self.limit)?).filter(|limit| !limit.is_null()).map_or(i64::MAX, |limit| limit.int());
                unknown.insert((
                    offset,
                    u64::try_from(limit).map_err(|_| SqlState::INVALID_LIMIT.error("LIMIT must not be negative"))?,
                ))
            }
        };
        while (*wanted > 0 || self.last.is_some()) && self.input.peek(run)? {
            let mut key = Vec::new();
            run.key(self.ties, &mut key)?;
            self.input.take();
            if *skipped > 0 {
                *skipped -= 1;
            } else if *wanted == 0 {
                return Ok(self.last == Some(key));
            } else {
                *wanted -= 1;
                self.last = (!self.ties.is_empty()).then_some(key);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.counts = None;
        self.last = None;
    }
}

pub struct First<'a> {
    input: Input<'a>,
    keys: &'a [Expr],
    is_sorted: bool,
    refuses_others: bool,
    seen: HashSet<Vec<u8>>,
}

impl<'a> First<'a> {
    pub(super) fn new(input: Input<'a>, keys: &'a [Expr], is_sorted: bool, refuses_others: bool) -> Self {
        Self { input, keys, is_sorted, refuses_others, seen: HashSet::default() }
    }
}

impl<'a> Operator<'a> for First<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.input.peek(run)? {
            let mut key = Vec::new();
            let has_null = run.key(self.keys, &mut key)?;
            self.input.take();
            if self.is_sorted && !self.seen.contains(&key) {
                self.seen.clear();
            }
            // In a MERGE a NULL key is that of a source row which has matched nothing.
            if self.refuses_others && has_null || self.seen.insert(key) {
                return Ok(true);
            } else if self.refuses_others {
                return Err(SqlState::CARDINALITY.error("MERGE command cannot affect row a second time").into());
            }
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.seen.clear();
    }
}
