//! Aggregates, and the signatures of window functions.

mod collecting;
mod statistics;

use std::cmp::Ordering;

use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, Numeric, Type};

use crate::Call;
use crate::registry::{Code, Registry, WindowKind};
use crate::scalar::ok;

/// What an aggregate has made of its rows so far. It is empty before the first.
pub type State = Vec<Datum>;
type Step = fn(&mut State, &[Datum]) -> Result<()>;
type Finish = fn(&Call<'_>, &[Datum]) -> Result<Datum>;

#[derive(Clone, Copy)]
pub struct Aggregate {
    /// Takes in the arguments of one row.
    pub step: Step,
    /// Takes in another state, which is not empty.
    pub merge: Step,
    pub finish: Finish,
    /// The result depends on the order of the rows, by more than rounding.
    pub is_ordered: bool,
}

impl Registry {
    fn aggregate(&mut self, signature: &'static str, step: Step, merge: Step, finish: Finish) {
        self.add(signature, Code::Aggregate(Aggregate { step, merge, finish, is_ordered: false }));
    }

    /// An aggregate whose state is its result so far.
    fn fold(&mut self, signature: &'static str, step: Step) {
        self.aggregate(signature, step, step, |_, state| ok(state.first().cloned()));
    }
}

fn combine(state: &mut State, values: &[Datum], combine: impl Fn(&Datum, &Datum) -> Result<Datum>) -> Result<()> {
    if state.is_empty() {
        state.extend_from_slice(values);
        return Ok(());
    }
    state.iter_mut().zip(values).try_for_each(|(own, value)| combine(own, value).map(|combined| *own = combined))
}

/// Adds each value to its total. A sum of integers becomes a NUMERIC when it outgrows 64 bits.
fn add(state: &mut State, values: &[Datum]) -> Result<()> {
    combine(state, values, |a, b| match (a, b) {
        (Datum::Int(a), Datum::Int(b)) if let Some(sum) = a.checked_add(*b) => ok(sum),
        (Datum::Real(_) | Datum::Double(_), _) => {
            let sum = if let (Datum::Real(a), Datum::Real(b)) = (a, b) {
                Datum::Real(a + b)
            } else {
                Datum::Double(a.float() + b.float())
            };
            let overflows = sum.float().is_infinite() && a.float().is_finite() && b.float().is_finite();
            if overflows { Err(SqlState::OUT_OF_RANGE.error("value out of range: overflow")) } else { Ok(sum) }
        }
        (Datum::Interval(a), Datum::Interval(b)) => ok(a.plus(*b)?),
        _ => ok(a.numeric().add(&b.numeric())?),
    })
}

/// Of equal values the later is kept, as in PostgreSQL.
fn keep(state: &mut State, values: &[Datum], loser: Ordering) -> Result<()> {
    combine(state, values, |own, value| Ok(if value.compare(own) == loser { own } else { value }.clone()))
}

fn sum(call: &Call<'_>, state: &[Datum]) -> Result<Datum> {
    match (state.first(), call.result) {
        (Some(total), Type::Numeric(_)) => ok(total.numeric()),
        (Some(Datum::Numeric(total)), _) => crate::cast::integer(total.to_i64(), call.result),
        (total, _) => ok(total.cloned()),
    }
}

fn average(call: &Call<'_>, state: &[Datum]) -> Result<Datum> {
    match state {
        [Datum::Interval(total), count] => ok(total.scaled(|part| part / count.float())?),
        [total, count] if *call.result == Type::Float8 => ok(total.float() / count.float()),
        [total, count] => ok(total.numeric().divide(&Numeric::from(count.int()))?),
        _ => ok(Datum::Null),
    }
}

pub(crate) fn register(r: &mut Registry) {
    r.aggregate(
        "count(any...?) int8",
        |state, _| add(state, &[1.into()]),
        add,
        |_, state| ok(state.first().map_or(0, Datum::int)),
    );
    r.aggregate("sum(T) int8 where int2 int4", add, add, sum);
    r.aggregate("sum(int8) numeric", add, add, sum);
    r.aggregate("sum(T) T where numeric float4 float8 interval", add, add, sum);
    r.aggregate(
        "avg(T) numeric where int2 int4 int8 numeric",
        |state, a| add(state, &[a[0].clone(), 1.into()]),
        add,
        average,
    );
    r.aggregate("avg(interval) interval", |state, a| add(state, &[a[0].clone(), 1.into()]), add, average);
    r.aggregate(
        "avg(T) float8 where float4 float8",
        |state, a| add(state, &[a[0].float().into(), 1.into()]),
        add,
        average,
    );
    r.fold("min(element) element", |state, a| keep(state, a, Ordering::Greater));
    r.fold("max(element) element", |state, a| keep(state, a, Ordering::Less));
    r.fold("bool_and every(bool) bool", |state, a| keep(state, a, Ordering::Greater));
    r.fold("bool_or(bool) bool", |state, a| keep(state, a, Ordering::Less));
    r.fold("bit_and(T) T where int2 int4 int8", |state, a| combine(state, a, |a, b| ok(a.int() & b.int())));
    r.fold("bit_or(T) T where int2 int4 int8", |state, a| combine(state, a, |a, b| ok(a.int() | b.int())));
    r.fold("bit_xor(T) T where int2 int4 int8", |state, a| combine(state, a, |a, b| ok(a.int() ^ b.int())));
    // One of a group's values, where the binder knows that they are all equal.
    r.fold("_any(element) element", |state, a| combine(state, a, |first, _| Ok(first.clone())));
    statistics::register(r);
    collecting::register(r);

    let windows = [
        ("row_number() int8", WindowKind::RowNumber),
        ("rank() int8", WindowKind::Rank),
        ("dense_rank() int8", WindowKind::DenseRank),
        ("percent_rank() float8", WindowKind::PercentRank),
        ("cume_dist() float8", WindowKind::CumeDist),
        ("ntile(int4) int4", WindowKind::Ntile),
        ("lag(element, int4?, element?) element", WindowKind::Lag),
        ("lead(element, int4?, element?) element", WindowKind::Lead),
        ("first_value(element) element", WindowKind::FirstValue),
        ("last_value(element) element", WindowKind::LastValue),
        ("nth_value(element, int4) element", WindowKind::NthValue),
    ];
    windows.into_iter().for_each(|(signature, kind)| r.add(signature, Code::Window(kind)));
}
