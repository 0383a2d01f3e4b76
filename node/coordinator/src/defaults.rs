//! The values of the columns that a load leaves out.

use windrow_catalog::{Column, DefaultValue, Definition};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_functions::Context;
use windrow_sql::bind::stored;
use windrow_sql::checks::all_types;
use windrow_sql::eval::Frame;
use windrow_sql::expr::Expr;
use windrow_sql::stored_value;
use windrow_values::Clock;

use crate::Node;

#[derive(Clone)]
enum State {
    /// No row is expected to need this default.
    Unasked,
    /// Rows may ask for the default, and `prepare` has not computed one.
    Unknown,
    /// The one value that every row gets.
    Shared(Value<'static>),
    /// Each row gets a value of its own.
    Volatile(Box<(Expr, Clock)>),
    /// The next row id, or the next position in a sequence.
    Counting(u64),
}

fn compute(default: &Expr, column: &Column, clock: Clock) -> Result<Value<'static>> {
    Frame::new(Vec::new(), Context { clock, session: None })
        .value(default)?
        .to_stored(&column.sql_type())
        .map(Value::into_owned)
}

pub struct Defaults(Vec<State>);

impl Defaults {
    pub fn new(table: &Definition, is_asked: impl Fn(usize) -> bool) -> Self {
        Self(
            (0..table.columns.len()).map(|slot| if is_asked(slot) { State::Unknown } else { State::Unasked }).collect(),
        )
    }

    pub fn expect(&mut self, is_asked: impl Fn(usize) -> bool) {
        let changing =
            self.0.iter_mut().enumerate().filter(|(_, state)| !matches!(state, State::Shared(_) | State::Volatile(_)));
        changing.for_each(|(slot, state)| *state = if is_asked(slot) { State::Unknown } else { State::Unasked });
    }

    /// Computes or reserves the defaults for the next rows. `rows_of` says how many of them may ask for a slot's.
    pub async fn prepare(
        &mut self,
        node: &Node,
        table: &Definition,
        clock: Clock,
        rows_of: impl Fn(usize) -> usize,
    ) -> Result<()> {
        for (slot, (state, column)) in self.0.iter_mut().zip(&table.columns).enumerate() {
            let rows = if matches!(state, State::Unasked) { 0 } else { rows_of(slot) as u64 };
            if rows == 0 {
                continue;
            }
            *state = match (&*state, &column.default) {
                (State::Unasked | State::Shared(_) | State::Volatile(_), _)
                | (_, DefaultValue::RandomUuid | DefaultValue::Null) => continue,
                (_, DefaultValue::RowId) => State::Counting(node.catalog.timestamps(rows).await?.0),
                (_, DefaultValue::Sequence(sequence)) => {
                    State::Counting(Box::pin(node.catalog.next_values(sequence.id, rows)).await?)
                }
                (_, DefaultValue::Constant(constant)) => State::Shared(column.constant(constant)?),
                (_, DefaultValue::Now) => State::Shared(stored_value::native(
                    Value::TimestampTz(clock.now),
                    column.ty,
                    Rounding::Round,
                    clock,
                )?),
                (_, DefaultValue::Expression(sql)) => {
                    let names = all_types(&Namespace { tables: node.catalog.tables(), path: Default::default() });
                    match stored::default(sql, column, &names, clock)? {
                        expr if expr.is_volatile() => State::Volatile((expr, clock).into()),
                        expr => State::Shared(compute(&expr, column, clock)?),
                    }
                }
            };
        }
        Ok(())
    }

    #[inline]
    pub fn next(&mut self, slot: usize, column: &Column) -> Result<Value<'_>> {
        match (&mut self.0[slot], &column.default) {
            (State::Shared(value), _) => Ok(value.borrowed()),
            (State::Volatile(default), _) => compute(&default.0, column, default.1),
            (State::Counting(next), default) => {
                let place = std::mem::replace(next, *next + 1);
                let DefaultValue::Sequence(sequence) = default else { return Ok(Value::Int(place as i64)) };
                let number = i128::from(sequence.first) + i128::from(sequence.step) * i128::from(place);
                let is_past = |last: i64| (number - i128::from(last)).signum() == i128::from(sequence.step.signum());
                let value = Value::Numeric(number, 0)
                    .cast(column.ty, Rounding::Refuse)
                    .ok()
                    .filter(|_| !sequence.last.is_some_and(is_past));
                value.ok_or_else(|| {
                    SqlState::SEQUENCE_EXHAUSTED
                        .error(format!("the sequence of column {} has reached its maximum", quoted(&column.name)))
                })
            }
            (_, DefaultValue::RandomUuid) => {
                Value::Uuid(uuid::Uuid::new_v4().into_bytes()).cast(column.ty, Rounding::Refuse)
            }
            (_, DefaultValue::Null) => Ok(Value::Null),
            _ => Err(windrow_common::error::internal()),
        }
    }
}
