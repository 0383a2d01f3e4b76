//! Window functions. The input is sorted, and one partition is held at a time. If no call looks ahead or back, but for
//! counting and adding up the rows before, only a stretch of it is.

use windrow_codec::Result;
use windrow_functions::{Code, WindowKind};
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};
use windrow_sql::plan::{Plan, SortKey, WindowCall};
use windrow_syntax::ast::{Exclusion, FrameBound, FrameUnit};
use windrow_values::{Datum, state};

use super::aggregate::contribution;
use super::frames::{Inputs, Partition, Sliding};
use super::{Input, Operator};
use crate::Row;
use crate::run::{Run, hold};

/// Rows in a stretch, unless it ends among peers that must be held together.
const STRETCH_ROWS: usize = 1024;

/// Where a partition can be cut into stretches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cuts {
    Nowhere,
    BetweenPeers,
    Anywhere,
}

pub struct Window<'a> {
    input: Input<'a>,
    input_columns: &'a [Id],
    /// Those of the input's columns that are needed above.
    columns: Vec<Id>,
    partition: &'a [Expr],
    order: &'a [SortKey],
    calls: &'a [(Id, WindowCall)],
    cuts: Cuts,
    held: Held,
    /// The first row of the next stretch, which has been read already.
    ahead: Option<Row>,
}

/// A partition, or a stretch of one.
#[derive(Default)]
struct Held {
    rows: usize,
    /// Row after row.
    values: Vec<Datum>,
    /// For each call, what the rows have for it, and its aggregate so far.
    inputs: Vec<(Inputs, Sliding)>,
    peers: Vec<usize>,
    /// The partition's key, and the last row's key in the order.
    key: Vec<u8>,
    last_order: Vec<u8>,
    /// The partition's rows, and its groups of peers, in earlier stretches.
    earlier: [usize; 2],
    /// The partition has another stretch.
    goes_on: bool,
    /// The next row to give; `None` while rows are still being read.
    next: Option<usize>,
}

fn cuts(WindowCall { call, frame, .. }: &WindowCall) -> Cuts {
    let is_running = matches!(
        (&frame.start, &frame.end, frame.exclusion),
        (FrameBound::Unbounded, FrameBound::Current, Exclusion::Nothing)
    );
    match call.function.code {
        Code::Window(WindowKind::RowNumber) => Cuts::Anywhere,
        Code::Window(WindowKind::Rank | WindowKind::DenseRank) => Cuts::BetweenPeers,
        Code::Aggregate(_) if is_running && frame.unit == FrameUnit::Rows => Cuts::Anywhere,
        Code::Aggregate(_) if is_running => Cuts::BetweenPeers,
        _ => Cuts::Nowhere,
    }
}

/// The present row's arguments for a call, and its frame's offsets.
fn inputs<'a>(call: &'a WindowCall, run: &mut Run<'a>) -> Step<(Option<Row>, [Row; 2])> {
    let mut offset = |bound: &'a FrameBound<Vec<Expr>>| match bound {
        FrameBound::Preceding(exprs) | FrameBound::Following(exprs) => run.eval_all(exprs),
        FrameBound::Unbounded | FrameBound::Current => Ok(Row::new()),
    };
    let offsets = [offset(&call.frame.start)?, offset(&call.frame.end)?];
    Ok((contribution(&call.call, run)?.map(|(_, arguments)| arguments), offsets))
}

impl Held {
    /// What the next stretch begins with.
    fn following(self) -> Self {
        if !self.goes_on {
            return Self::default();
        }
        let earlier = [self.earlier[0] + self.rows, self.earlier[1] + self.peers.len() - 1];
        let inputs = self.inputs.into_iter().map(|(_, sliding)| (Inputs::default(), sliding.carried_on())).collect();
        Self { earlier, inputs, ..Self::default() }
    }
}

impl<'a> Window<'a> {
    pub fn new(plan: &'a Plan, partition: &'a [Expr], order: &'a [SortKey], calls: &'a [(Id, WindowCall)]) -> Self {
        let input = &plan.inputs[0];
        Self {
            input: Input::new(input),
            input_columns: &input.columns,
            columns: input.columns.iter().copied().filter(|id| plan.columns.contains(id)).collect(),
            partition,
            order,
            calls,
            cuts: calls.iter().map(|(_, call)| cuts(call)).min().unwrap_or(Cuts::Anywhere),
            held: Held::default(),
            ahead: None,
        }
    }

    fn read_stretch(&mut self, run: &mut Run<'a>) -> Step<()> {
        let held = &mut self.held;
        held.inputs.resize_with(self.calls.len(), Default::default);
        if let Some(row) = self.ahead.take() {
            run.set_row(self.input_columns, row);
        }
        let mut key = Vec::new();
        let mut order = Vec::new();
        let mut own = Vec::new();
        while self.input.peek(run)? {
            run.key(self.partition, &mut key)?;
            run.key(self.order.iter().map(|key| &key.expr), &mut order)?;
            if held.rows == 0 {
                held.key.clone_from(&key);
            }
            let is_peer = held.rows > 0 && held.last_order == order;
            let can_cut = self.cuts >= if is_peer { Cuts::Anywhere } else { Cuts::BetweenPeers };
            held.goes_on = held.key == key && held.rows >= STRETCH_ROWS && can_cut;
            if held.key != key || held.goes_on {
                self.ahead = Some(run.row(self.input_columns));
                break;
            }
            for (_, call) in self.calls {
                own.push(inputs(call, run)?);
            }
            if !is_peer {
                held.peers.push(held.rows);
                held.last_order.clone_from(&order);
            }
            for (((all, _), (_, call)), (arguments, offsets)) in
                held.inputs.iter_mut().zip(self.calls).zip(own.drain(..))
            {
                all.push(&call.call, arguments, offsets)?;
            }
            self.columns.iter().try_for_each(|id| hold(&mut held.values, run.frame.registers[id.0].clone()))?;
            held.rows += 1;
            self.input.take();
        }
        held.peers.push(held.rows);
        held.next = Some(0);
        Ok(())
    }
}

impl<'a> Operator<'a> for Window<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if self.held.next == Some(self.held.rows) {
            self.held = std::mem::take(&mut self.held).following();
        }
        if self.held.next.is_none() {
            self.read_stretch(run)?;
        }
        let Held { rows, values, inputs, peers, earlier, next, .. } = &mut self.held;
        let Some(row) = next.filter(|row| row < rows) else { return Ok(false) };
        run.step()?;
        for ((id, call), (inputs, sliding)) in self.calls.iter().zip(inputs) {
            let partition = Partition { inputs, peers, order: self.order };
            let value = match call.call.function.code {
                Code::Window(WindowKind::RowNumber) => (earlier[0] + row + 1).into(),
                Code::Window(WindowKind::Rank) => (earlier[0] + partition.peers_of(row).start + 1).into(),
                Code::Window(WindowKind::DenseRank) => (earlier[1] + partition.group_of(row) + 1).into(),
                Code::Window(kind) => of_kind(kind, call, &partition, row)?,
                _ => {
                    let (accumulator, work) = sliding.over(&call.call, inputs, partition.frame(call, row)?)?;
                    run.count_steps(work + accumulator.state.len() / 8);
                    accumulator.finish(&call.call, run.scope.clock)?
                }
            };
            run.set(*id, value);
        }
        let width = self.columns.len();
        run.set_row(&self.columns, values[row * width..][..width].iter_mut().map(std::mem::take));
        *next = Some(row + 1);
        Ok(true)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.held = Held::default();
        self.ahead = None;
    }
}

/// The value of a window function that needs its whole partition.
fn of_kind(kind: WindowKind, call: &WindowCall, partition: &Partition<'_>, row: usize) -> Result<Datum> {
    let count = partition.inputs.rows();
    let argument =
        |row: usize, place: usize| partition.inputs.arguments(row).and_then(|arguments| arguments.get(place));
    let counts = |other: &usize| !call.ignores_nulls || argument(*other, 0).is_some_and(|value| !value.is_null());
    // Without IGNORE NULLS the row is found at once, however far it is.
    let nth = |rows: &mut dyn Iterator<Item = usize>, place: u64| {
        if call.ignores_nulls { rows.filter(counts).nth(place as usize) } else { rows.nth(place as usize) }
    };
    // `ntile` reads its argument at the partition's first row.
    let number = (if kind == WindowKind::Ntile { argument(0, 0) } else { argument(row, 1) })
        .map_or(Some(1), |number| (!number.is_null()).then(|| number.int()));
    let found = match (kind, number) {
        (WindowKind::PercentRank, _) => {
            return Ok((partition.peers_of(row).start as f64 / (count - 1).max(1) as f64).into());
        }
        (WindowKind::CumeDist, _) => return Ok((partition.peers_of(row).end as f64 / count as f64).into()),
        (_, None) => return Ok(Datum::Null),
        (WindowKind::Ntile, Some(..1)) => {
            return Err(state::INVALID_NTILE.error("argument of ntile must be greater than zero"));
        }
        (WindowKind::Ntile, Some(buckets)) => {
            // The first buckets have one row more than the others.
            let size = count / buckets as usize;
            let larger = count % buckets as usize;
            return Ok((if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size } + 1).into());
        }
        (WindowKind::Lag | WindowKind::Lead, Some(0)) => Some(row),
        (WindowKind::Lag | WindowKind::Lead, Some(offset)) => match (offset > 0) == (kind == WindowKind::Lead) {
            true => nth(&mut (row + 1..count), offset.unsigned_abs() - 1),
            false => nth(&mut (0..row).rev(), offset.unsigned_abs() - 1),
        },
        (WindowKind::NthValue, Some(0)) => {
            return Err(state::INVALID_NTH_VALUE.error("argument of nth_value must be greater than zero"));
        }
        (_, Some(place)) => {
            let [first, second, third] = partition.frame(call, row)?;
            let mut rows = first.chain(second).chain(third);
            if kind == WindowKind::LastValue || place < 0 {
                nth(&mut rows.rev(), place.unsigned_abs() - 1)
            } else {
                nth(&mut rows, place as u64 - 1)
            }
        }
    };
    Ok(found.map_or(argument(row, 2), |found| argument(found, 0)).cloned().unwrap_or_default())
}
