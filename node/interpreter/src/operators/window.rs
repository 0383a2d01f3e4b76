//! Window functions. The input is sorted, and one partition is held at a time.

use windrow_codec::Result;
use windrow_functions::{Code, WindowKind};
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};
use windrow_sql::plan::{Plan, SortKey, WindowCall};
use windrow_syntax::ast::FrameBound;
use windrow_values::{Datum, state};

use super::aggregate::contribution;
use super::frames::{Inputs, Partition, Sliding};
use super::{Input, Operator};
use crate::Row;
use crate::run::{Run, hold};

pub struct Window<'a> {
    input: Input<'a>,
    columns: &'a [Id],
    partition: &'a [Expr],
    order: &'a [SortKey],
    calls: &'a [(Id, WindowCall)],
    held: Held,
    /// The first row of the next partition, which has been read already.
    ahead: Option<Row>,
}

/// One partition.
#[derive(Default)]
struct Held {
    rows: Vec<Row>,
    /// For each call, what each row has for it, and its aggregate so far.
    inputs: Vec<(Vec<Inputs>, Sliding)>,
    peers: Vec<usize>,
    /// The partition's key, and the last row's key in the order.
    key: Vec<u8>,
    last_order: Vec<u8>,
    /// The next row to give; `None` while rows are still being read.
    next: Option<usize>,
}

fn inputs<'a>(call: &'a WindowCall, run: &mut Run<'a>) -> Step<Inputs> {
    let mut offset = |bound: &'a FrameBound<Vec<Expr>>| match bound {
        FrameBound::Preceding(exprs) | FrameBound::Following(exprs) => run.eval_all(exprs),
        FrameBound::Unbounded | FrameBound::Current => Ok(Row::new()),
    };
    let offsets = [offset(&call.frame.start)?, offset(&call.frame.end)?];
    Ok(Inputs { contribution: contribution(&call.call, run)?, offsets })
}

impl<'a> Window<'a> {
    pub fn new(input: &'a Plan, partition: &'a [Expr], order: &'a [SortKey], calls: &'a [(Id, WindowCall)]) -> Self {
        Self {
            input: Input::new(input),
            columns: &input.columns,
            partition,
            order,
            calls,
            held: Held::default(),
            ahead: None,
        }
    }

    fn read_partition(&mut self, run: &mut Run<'a>) -> Step<()> {
        let held = &mut self.held;
        held.inputs.resize_with(self.calls.len(), Default::default);
        if let Some(row) = self.ahead.take() {
            run.set_row(self.columns, row);
        }
        let mut key = Vec::new();
        while self.input.peek(run)? {
            run.key(self.partition, &mut key)?;
            if held.rows.is_empty() {
                held.key.clone_from(&key);
            } else if held.key != key {
                self.ahead = Some(run.row(self.columns));
                break;
            }
            run.key(self.order.iter().map(|key| &key.expr), &mut key)?;
            let own = self.calls.iter().map(|(_, call)| inputs(call, run)).collect::<Step<Vec<_>>>()?;
            if held.rows.is_empty() || held.last_order != key {
                held.peers.push(held.rows.len());
                held.last_order.clone_from(&key);
            }
            held.inputs.iter_mut().zip(own).try_for_each(|((all, _), own)| hold(all, own))?;
            hold(&mut held.rows, run.row(self.columns))?;
            self.input.take();
        }
        held.peers.push(held.rows.len());
        held.next = Some(0);
        Ok(())
    }
}

impl<'a> Operator<'a> for Window<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if self.held.next == Some(self.held.rows.len()) {
            self.held = Held::default();
        }
        if self.held.next.is_none() {
            self.read_partition(run)?;
        }
        let Held { rows, inputs, peers, next, .. } = &mut self.held;
        let Some(row) = next.filter(|row| *row < rows.len()) else { return Ok(false) };
        run.step()?;
        for ((id, call), (inputs, sliding)) in self.calls.iter().zip(inputs) {
            let partition = Partition { inputs, peers, order: self.order };
            let value = match call.call.function.code {
                Code::Window(kind) => of_kind(kind, call, &partition, row)?,
                _ => {
                    let (accumulator, work) = sliding.over(&call.call, inputs, partition.frame(call, row)?)?;
                    run.count_steps(work + accumulator.state.len() / 8);
                    accumulator.finish(&call.call, run.scope.clock)?
                }
            };
            run.set(*id, value);
        }
        run.set_row(self.columns, std::mem::take(&mut rows[row]));
        *next = Some(row + 1);
        Ok(true)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.held = Held::default();
        self.ahead = None;
    }
}

fn of_kind(kind: WindowKind, call: &WindowCall, partition: &Partition<'_>, row: usize) -> Result<Datum> {
    let count = partition.inputs.len();
    let argument = |row: usize, place: usize| {
        partition.inputs[row].contribution.as_ref().and_then(|(_, arguments)| arguments.get(place))
    };
    let counts = |other: &usize| !call.ignores_nulls || argument(*other, 0).is_some_and(|value| !value.is_null());
    // Without IGNORE NULLS the row is found at once, however far it is.
    let nth = |rows: &mut dyn Iterator<Item = usize>, place: u64| {
        if call.ignores_nulls { rows.filter(counts).nth(place as usize) } else { rows.nth(place as usize) }
    };
    let number = argument(row, usize::from(kind != WindowKind::Ntile))
        .map_or(Some(1), |number| (!number.is_null()).then(|| number.int()));
    let found = match (kind, number) {
        (WindowKind::RowNumber, _) => return Ok((row + 1).into()),
        (WindowKind::Rank, _) => return Ok((partition.peers_of(row).start + 1).into()),
        (WindowKind::DenseRank, _) => return Ok((partition.group_of(row) + 1).into()),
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
