//! Rows that come from no table: VALUES, stores, the catalog, and set-returning functions.

use std::sync::Arc;

use windrow_functions::{Call, Code, Rows};
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id, Op};
use windrow_values::Datum;

use super::{Input, Operator};
use crate::Row;
use crate::run::Run;

pub struct Values<'a> {
    pub columns: &'a [Id],
    pub rows: &'a [Vec<Expr>],
    pub next: usize,
}

impl<'a> Operator<'a> for Values<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        let Some(row) = self.rows.get(self.next) else { return Ok(false) };
        run.step()?;
        let values = run.eval_all(row)?;
        run.set_row(self.columns, values);
        self.next += 1;
        Ok(true)
    }

    fn restart(&mut self) {
        self.next = 0;
    }
}

pub enum Origin<'a> {
    Store(Id),
    System(&'a str),
}

pub struct Stored<'a> {
    origin: Origin<'a>,
    columns: &'a [(Id, usize)],
    rows: Option<Arc<Vec<Row>>>,
    next: usize,
}

impl<'a> Stored<'a> {
    pub fn new(origin: Origin<'a>, columns: &'a [(Id, usize)]) -> Self {
        Self { origin, columns, rows: None, next: 0 }
    }
}

impl<'a> Operator<'a> for Stored<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        run.step()?;
        if self.rows.is_none() {
            self.rows = match self.origin {
                Origin::Store(store) => run.stores.get(&store).cloned(),
                Origin::System(table) => {
                    run.scope.surroundings.as_ref().map(|it| it.rows(table)).transpose()?.map(Arc::new)
                }
            };
        }
        let Some(row) = self.rows.as_ref().ok_or_else(windrow_common::error::internal)?.get(self.next) else {
            return Ok(false);
        };
        self.columns.iter().for_each(|(id, place)| run.set(*id, row[*place].clone()));
        self.next += 1;
        Ok(true)
    }

    fn restart(&mut self) {
        self.rows.take_if(|_| matches!(self.origin, Origin::Store(_)));
        self.next = 0;
    }
}

pub struct Expand<'a> {
    input: Input<'a>,
    calls: &'a [(Id, Expr)],
    ordinality: Option<Id>,
    /// Those that have been started for the present input row.
    sets: Vec<std::iter::Fuse<Rows>>,
    count: i64,
}

impl<'a> Expand<'a> {
    pub(super) fn new(input: Input<'a>, calls: &'a [(Id, Expr)], ordinality: Option<Id>) -> Self {
        Self { input, calls, ordinality, sets: Vec::new(), count: 0 }
    }
}

/// A call's rows. Any expression but a set-returning call gives one.
fn start<'a>(call: &'a Expr, run: &mut Run<'a>) -> Step<Rows> {
    if let Op::Call(function) = &call.op
        && let Code::Set(code) = function.code
    {
        let arguments = run.eval_all(&call.args)?;
        let is_empty = function.is_strict && arguments.iter().any(Datum::is_null);
        return Ok(if is_empty {
            Box::new(std::iter::empty())
        } else {
            code(&Call { clock: run.scope.clock, result: &call.ty }, &arguments)?
        });
    }
    Ok(Box::new(std::iter::once(Ok(run.eval(call)?))))
}

impl<'a> Operator<'a> for Expand<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.input.peek(run)? {
            while let Some((_, call)) = self.calls.get(self.sets.len()) {
                self.sets.push(start(call, run)?.fuse());
            }
            run.step()?;
            let mut has_row = false;
            for ((id, _), set) in self.calls.iter().zip(&mut self.sets) {
                let value = set.next().transpose()?;
                has_row |= value.is_some();
                run.set(*id, value.unwrap_or_default());
            }
            if has_row {
                self.count += 1;
                self.ordinality.into_iter().for_each(|id| run.set(id, self.count.into()));
                return Ok(true);
            }
            self.input.take();
            self.sets.clear();
            self.count = 0;
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.sets.clear();
        self.count = 0;
    }
}
