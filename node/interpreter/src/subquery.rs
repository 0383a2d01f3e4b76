//! Subqueries in expressions. Each runs again only when one of its outer columns has changed.

use std::collections::BTreeMap;

use windrow_codec::SqlState;
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id, Ids, Subquery, SubqueryKind};
use windrow_values::{Array, Datum, array};

use crate::Row;
use crate::operators::{self, Operator};
use crate::run::{Run, hold};

struct State<'a> {
    rows: Box<dyn Operator<'a> + 'a>,
    /// The outer values that it is running, or has run, for.
    outer: Option<Row>,
    values: Vec<Datum>,
    result: Option<Datum>,
}

#[derive(Default)]
pub struct Subqueries<'a> {
    states: BTreeMap<(Id, &'a Ids), Option<Box<State<'a>>>>,
    has_volatile: bool,
}

impl<'a> Subqueries<'a> {
    /// Call when an expression has been evaluated: a volatile subquery in it runs again for the next row.
    #[inline]
    pub fn forget_volatile(&mut self, expr: &'a Expr) {
        if self.has_volatile {
            expr.visit(&mut |part| {
                let volatile = part.as_subquery().filter(|_| part.is_volatile());
                if let Some(Some(state)) =
                    volatile.and_then(|subquery| self.states.get_mut(&(subquery.id, &subquery.outer)))
                {
                    state.outer = None;
                }
            });
        }
    }
}

impl<'a> Run<'a> {
    pub fn subquery_value(&mut self, subquery: &'a Subquery) -> Step<Datum> {
        let key = (subquery.id, &subquery.outer);
        let known = self.subqueries.states.entry(key).or_default().take();
        let mut state = known.unwrap_or_else(|| {
            State { rows: operators::build(&subquery.plan), outer: None, values: Vec::new(), result: None }.into()
        });
        self.subqueries.has_volatile |= subquery.is_volatile;
        let present = || subquery.outer.iter().map(|id| &self.frame.registers[id.0]);
        if state.outer.as_ref().is_none_or(|outer| !outer.iter().eq(present())) {
            state.outer = Some(present().cloned().collect());
            state.rows.restart();
            state.values.clear();
            state.result = None;
        }
        let result = state.result.clone().map_or_else(|| self.finish_subquery(subquery, &mut state), Ok);
        match &result {
            Ok(value) => state.result = Some(value.clone()),
            Err(windrow_sql::eval::Halt::Failed(_)) => state.outer = None,
            Err(windrow_sql::eval::Halt::Pending) => {}
        }
        self.subqueries.states.insert(key, Some(state));
        result
    }

    fn finish_subquery(&mut self, subquery: &'a Subquery, state: &mut State<'a>) -> Step<Datum> {
        while state.rows.next(self)? {
            let Some(column) = subquery.column else { return Ok(true.into()) };
            if subquery.kind == SubqueryKind::Scalar && !state.values.is_empty() {
                return Err(SqlState::CARDINALITY
                    .error("more than one row returned by a subquery used as an expression")
                    .into());
            }
            hold(&mut state.values, self.frame.registers[column.0].clone())?;
        }
        let mut values = std::mem::take(&mut state.values);
        Ok(match subquery.kind {
            SubqueryKind::Exists => false.into(),
            SubqueryKind::Scalar => values.pop().into(),
            SubqueryKind::Array if values.iter().any(|value| matches!(value, Datum::Array(_))) => {
                Array::stack(&values)?.into()
            }
            SubqueryKind::Array => array::check_size(values.len()).map(|()| Array::list(values))?.into(),
            SubqueryKind::List => Array::list(values).into(),
            SubqueryKind::SortedRows => {
                values.sort_unstable_by(|a, b| a.has_null_field().cmp(&b.has_null_field()).then_with(|| a.compare(b)));
                values.dedup_by(|a, b| a.compare(b).is_eq());
                Array::list(values).into()
            }
            SubqueryKind::SortedList => {
                values.sort_unstable_by(Datum::compare);
                Array::list(values).into()
            }
        })
    }
}
