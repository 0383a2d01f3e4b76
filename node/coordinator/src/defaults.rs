//! The values of the columns that a load leaves out.

use std::collections::VecDeque;

use windrow_catalog::{Column, DefaultValue, Definition, ObjectId, Sequence, Stretch};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, Rounding, SqlState, Value};
use windrow_functions::Context;
use windrow_sql::bind::stored;
use windrow_sql::checks::all_types;
use windrow_sql::eval::Frame;
use windrow_sql::expr::Expr;
use windrow_sql::stored_value;
use windrow_values::{Clock, Datum};

use crate::Node;

enum State {
    /// No row is expected to need this default.
    Unasked,
    /// Rows may ask for the default, and `prepare` has not computed one.
    Unknown,
    /// The one value that every row gets.
    Shared(Value<'static>),
    /// Each row gets a value of its own, computed from the next of each of the column's sequences.
    Volatile(Box<(Expr, Clock)>),
    /// Each row gets the next value of the column's sequence.
    Drawn,
    /// The next row id.
    Counting(u64),
}

/// The values that a load has taken from one sequence.
struct Stock {
    sequence: Sequence,
    values: VecDeque<Stretch>,
    /// The last that a row has got, and how many had been given out of all stocks before it.
    last: Option<(u64, i64)>,
}

pub struct Defaults {
    states: Vec<State>,
    /// Columns that draw from one sequence share its stock, so that rows get its values in order.
    stocks: Vec<Stock>,
    given: u64,
    /// Whether this node's copy of the catalog has every `setval` that came before the statement.
    pub is_catalog_current: bool,
}

fn compute(default: &Expr, drawn: Vec<Datum>, column: &Column, clock: Clock) -> Result<Value<'static>> {
    Frame::new(drawn, Context { clock, session: None })
        .value(default)?
        .to_stored(&column.sql_type())
        .map(Value::into_owned)
}

/// The error for `sequence`, which `what` names, once it has given its last value.
pub fn exhausted(what: impl std::fmt::Display, sequence: &Sequence) -> Error {
    let end = if sequence.step > 0 { "maximum" } else { "minimum" };
    SqlState::SEQUENCE_EXHAUSTED.error(format_args!("{what} has reached its {end}"))
}

impl Defaults {
    pub fn new(table: &Definition, is_asked: impl Fn(usize) -> bool) -> Self {
        let states = (0..table.columns.len()).map(|slot| if is_asked(slot) { State::Unknown } else { State::Unasked });
        Self { states: states.collect(), stocks: Vec::new(), given: 0, is_catalog_current: true }
    }

    pub fn expect(&mut self, is_asked: impl Fn(usize) -> bool) {
        for (slot, state) in self.states.iter_mut().enumerate() {
            if !matches!(state, State::Shared(_)) {
                *state = if is_asked(slot) { State::Unknown } else { State::Unasked };
            }
        }
    }

    /// Computes or reserves the defaults for the next rows. `rows_of` says how many of them may ask for a slot's.
    pub async fn prepare(
        &mut self,
        node: &Node,
        table: &Definition,
        names: &Namespace,
        clock: Clock,
        rows_of: impl Fn(usize) -> usize,
    ) -> Result<()> {
        let mut needed = Vec::new();
        for (slot, (state, column)) in self.states.iter_mut().zip(&table.columns).enumerate() {
            let rows = if matches!(state, State::Unasked) { 0 } else { rows_of(slot) as u64 };
            if rows == 0 {
                continue;
            }
            needed.extend(column.sequences().iter().map(|sequence| (column.typed(sequence), rows)));
            *state = match (&*state, &column.default) {
                (State::Unasked | State::Shared(_) | State::Volatile(_), _)
                | (_, DefaultValue::RandomUuid | DefaultValue::Null) => continue,
                (_, DefaultValue::RowId) => State::Counting(node.catalog.timestamps(rows).await?.0),
                (_, DefaultValue::Sequence(_)) => State::Drawn,
                (_, DefaultValue::Drawing { sql, sequences }) => State::Volatile(
                    (stored::drawing_default(sql, sequences.len(), column, &all_types(names), clock)?, clock).into(),
                ),
                (_, DefaultValue::Constant(constant)) => State::Shared(column.constant(constant)?),
                (_, DefaultValue::Now) => State::Shared(stored_value::native(
                    Value::TimestampTz(clock.now),
                    column.ty,
                    Rounding::Round,
                    clock,
                )?),
                (_, DefaultValue::Expression(sql)) => match stored::default(sql, column, &all_types(names), clock)? {
                    expr if expr.is_volatile() => State::Volatile((expr, clock).into()),
                    expr => State::Shared(compute(&expr, Vec::new(), column, clock)?),
                },
            };
        }
        if needed.is_empty() { Ok(()) } else { Box::pin(self.stock_up(node, needed)).await }
    }

    /// Takes so many values of each sequence, as far as it has any. One may be listed more than once.
    async fn stock_up(&mut self, node: &Node, needed: Vec<(Sequence, u64)>) -> Result<()> {
        if !self.is_catalog_current {
            node.catalog.timestamp().await?;
            self.is_catalog_current = true;
        }
        for (sequence, _) in &needed {
            if self.stocks.iter().all(|stock| stock.sequence.id != sequence.id) {
                self.stocks.push(Stock { sequence: sequence.clone(), values: VecDeque::new(), last: None });
            }
        }
        for Stock { sequence, values, .. } in &mut self.stocks {
            let wanted: u64 = needed.iter().filter(|(own, _)| own.id == sequence.id).map(|(_, count)| count).sum();
            let mut lacking = wanted.saturating_sub(values.iter().map(|stretch| stretch.count).sum());
            while lacking > 0
                && let stretch @ Stretch { count: 1.., .. } = node.catalog.next_values(sequence, lacking).await?
            {
                lacking -= values.push_back_mut(stretch).count;
            }
        }
        Ok(())
    }

    /// The last value that a row has got from each sequence, by its origin. The latest comes last.
    pub fn drawn(&self) -> Vec<(ObjectId, i64)> {
        let mut all =
            Vec::from_iter(self.stocks.iter().filter_map(|stock| Some((stock.last?, stock.sequence.origin()))));
        all.sort_unstable();
        all.into_iter().map(|((_, value), origin)| (origin, value)).collect()
    }

    #[inline]
    pub fn next(&mut self, slot: usize, column: &Column) -> Result<Value<'_>> {
        let mut draw = |sequence: &Sequence| {
            let stock = self.stocks.iter_mut().find(|stock| stock.sequence.id == sequence.id);
            let stock = stock.ok_or_else(windrow_common::error::internal)?;
            let ended = || exhausted(format_args!("the sequence of column {}", quoted(&column.name)), sequence);
            let value = stock.values.front_mut().ok_or_else(ended)?.take(1).next;
            stock.values.pop_front_if(|stretch| stretch.count == 0);
            self.given += 1;
            stock.last = Some((self.given, value));
            Ok::<_, Error>(value)
        };
        match (&mut self.states[slot], &column.default) {
            (State::Shared(value), _) => Ok(value.borrowed()),
            (State::Volatile(default), _) => {
                let drawn = column.sequences().iter().map(|sequence| draw(sequence).map(Datum::Int));
                compute(&default.0, drawn.collect::<Result<_>>()?, column, default.1)
            }
            (State::Drawn, DefaultValue::Sequence(sequence)) => {
                Value::Int(draw(sequence)?).cast(column.ty, Rounding::Refuse)
            }
            (State::Counting(next), _) => Ok(Value::Int(std::mem::replace(next, *next + 1) as i64)),
            (_, DefaultValue::RandomUuid) => {
                Value::Uuid(uuid::Uuid::new_v4().into_bytes()).cast(column.ty, Rounding::Refuse)
            }
            (_, DefaultValue::Null) => Ok(Value::Null),
            _ => Err(windrow_common::error::internal()),
        }
    }
}
