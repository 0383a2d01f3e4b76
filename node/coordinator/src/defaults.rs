//! The values of the columns that a load leaves out.

use windrow_analytics::Scope;
use windrow_catalog::{Column, DefaultValue, Definition};
use windrow_codec::text::{self, quoted};
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_formats::postgres::Clock;
use windrow_sql::parse;

use crate::Node;

#[derive(Clone)]
enum State {
    /// No row is expected to need this default.
    Unasked,
    /// Rows may ask for the default, and `prepare` has not computed one.
    Unknown,
    /// The one value that every row gets.
    Shared(Value<'static>),
    /// The next row id, or the next position in a sequence.
    Counting(u64),
}

pub struct Defaults(Vec<State>);

impl Defaults {
    pub fn new(table: &Definition, is_asked: impl Fn(usize) -> bool) -> Self {
        Self(
            (0..table.columns.len()).map(|slot| if is_asked(slot) { State::Unknown } else { State::Unasked }).collect(),
        )
    }

    pub fn expect(&mut self, is_asked: impl Fn(usize) -> bool) {
        let changing = self.0.iter_mut().enumerate().filter(|(_, state)| !matches!(state, State::Shared(_)));
        changing.for_each(|(slot, state)| *state = if is_asked(slot) { State::Unknown } else { State::Unasked });
    }

    /// Computes or reserves the defaults for the next `rows` rows.
    pub async fn prepare(&mut self, node: &Node, table: &Definition, clock: Clock, rows: u64) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        for (state, column) in self.0.iter_mut().zip(&table.columns) {
            *state = match (&*state, &column.default) {
                (State::Unasked | State::Shared(_), _) | (_, DefaultValue::RandomUuid | DefaultValue::Null) => continue,
                (_, DefaultValue::RowId) => State::Counting(node.catalog.timestamps(rows).await?.0),
                (_, DefaultValue::Sequence(sequence)) => {
                    State::Counting(Box::pin(node.catalog.next_values(sequence.id, rows)).await?)
                }
                (_, DefaultValue::Constant(constant)) => {
                    State::Shared(text::parse(constant, column.ty, Rounding::Round)?)
                }
                (_, DefaultValue::Now) => {
                    State::Shared(clock.zone.cast(Value::TimestampTz(clock.now), column.ty, Rounding::Round)?)
                }
                (_, DefaultValue::Expression(sql)) => {
                    let expr = parse::expression(sql)?;
                    let scope = Scope { clock, ..Scope::default() };
                    let value = node.engine.evaluate(vec![expr], &|query| query, &scope).await?.swap_remove(0);
                    State::Shared(clock.zone.cast(value, column.ty, Rounding::Round)?)
                }
            };
        }
        Ok(())
    }

    #[inline]
    pub fn next(&mut self, slot: usize, column: &Column) -> Result<Value<'_>> {
        match (&mut self.0[slot], &column.default) {
            (State::Shared(value), _) => Ok(value.borrowed()),
            (State::Counting(next), default) => {
                let place = std::mem::replace(next, *next + 1);
                let DefaultValue::Sequence(sequence) = default else { return Ok(Value::Int(place as i64)) };
                let value =
                    Value::Numeric(i128::from(sequence.first) + i128::from(sequence.step) * i128::from(place), 0);
                let spent = |_| {
                    SqlState::SEQUENCE_EXHAUSTED
                        .error(format!("the sequence of column {} has reached its maximum", quoted(&column.name)))
                };
                value.cast(column.ty, Rounding::Refuse).map_err(spent)
            }
            (_, DefaultValue::RandomUuid) => {
                Value::Uuid(uuid::Uuid::new_v4().into_bytes()).cast(column.ty, Rounding::Refuse)
            }
            (_, DefaultValue::Null) => Ok(Value::Null),
            _ => Err(windrow_common::error::internal()),
        }
    }
}
