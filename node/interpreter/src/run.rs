//! What the operators of one run share: the registers, the stores, and the count of steps.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::future::BoxFuture;
use windrow_codec::Result;
use windrow_sql::eval::{Environment, Frame, Halt, Step, evaluate};
use windrow_sql::expr::{Expr, Id, Subquery};
use windrow_sql::plan::Types;
use windrow_values::{Datum, Type};

use crate::services::Calls;
use crate::subquery::Subqueries;
use crate::{Row, Scope, Vectorizer, hand_over};

/// Rows that a run handles before it gives other tasks a turn, and looks at the heap.
const TURN_STEPS: usize = 1024;
/// Steps that a short run may take, and stored rows that it may read.
const SHORT_STEPS_MAX: usize = 64 * TURN_STEPS;
const SHORT_ROWS_MAX: usize = 4096;

pub struct Run<'a> {
    pub frame: Frame<'a>,
    pub types: &'a Types,
    pub scope: &'a Scope,
    /// `None` in a short run.
    pub vectorizer: Option<&'a dyn Vectorizer>,
    pub waker: Waker,
    pub stores: BTreeMap<Id, Arc<Vec<Row>>>,
    pub subqueries: Subqueries<'a>,
    pub calls: Calls<'a>,
    /// Stored rows that a short run may yet read.
    pub rows_left: usize,
    steps: usize,
    sleeping: Option<Pin<Box<tokio::time::Sleep>>>,
}

impl<'a> Environment<'a> for Run<'a> {
    #[inline]
    fn frame(&mut self) -> &mut Frame<'a> {
        &mut self.frame
    }

    fn subquery(&mut self, subquery: &'a Subquery, _: &'a Type) -> Step<Datum> {
        self.subquery_value(subquery)
    }

    fn service(&mut self, call: &'a Expr, arguments: Vec<Datum>) -> Step<Datum> {
        self.call_service(call, arguments)
    }
}

impl<'a> Run<'a> {
    pub fn new(types: &'a Types, scope: &'a Scope, vectorizer: Option<&'a dyn Vectorizer>) -> Self {
        Self {
            frame: Frame::new(vec![Datum::Null; types.0.len()], scope.context()),
            types,
            scope,
            vectorizer,
            waker: Waker::noop().clone(),
            stores: scope.stores.clone(),
            subqueries: Subqueries::default(),
            calls: Calls::default(),
            rows_left: SHORT_ROWS_MAX,
            steps: 0,
            sleeping: None,
        }
    }

    /// Call before making a row, while nothing is half done.
    #[inline]
    pub fn step(&mut self) -> Step<()> {
        self.steps += 1;
        if self.steps.is_multiple_of(TURN_STEPS) { self.end_turn() } else { Ok(()) }
    }

    /// Counts work that cannot be interrupted, so that the next step ends the turn if it was much.
    pub fn count_steps(&mut self, steps: usize) {
        self.steps += steps.min(TURN_STEPS - 1 - self.steps % TURN_STEPS);
    }

    #[cold]
    fn end_turn(&mut self) -> Step<()> {
        if self.vectorizer.is_none() && self.steps >= SHORT_STEPS_MAX {
            return Err(hand_over().into());
        }
        windrow_common::memory::check(0)?;
        self.waker.wake_by_ref();
        Err(Halt::Pending)
    }

    /// Waits for as long as `pg_sleep` has asked.
    pub fn sleep(&mut self) -> Step<()> {
        let Some(surroundings) = &self.scope.surroundings else { return Ok(()) };
        loop {
            if let Some(sleeping) = &mut self.sleeping
                && sleeping.as_mut().poll(&mut Context::from_waker(&self.waker)).is_pending()
            {
                return Err(Halt::Pending);
            }
            let time = std::mem::take(&mut surroundings.effects().sleep);
            self.sleeping = (!time.is_zero()).then(|| Box::pin(tokio::time::sleep(time)));
            if self.sleeping.is_none() {
                return Ok(());
            }
        }
    }

    pub fn wait<T>(&self, future: &mut BoxFuture<'_, Result<T>>) -> Step<T> {
        match future.as_mut().poll(&mut Context::from_waker(&self.waker)) {
            Poll::Ready(result) => Ok(result?),
            Poll::Pending => Err(Halt::Pending),
        }
    }

    /// Call when an expression has been evaluated, so that its volatile parts run again for the next row.
    #[inline]
    fn forget(&mut self, expr: &'a Expr) {
        self.subqueries.forget_volatile(expr);
        self.calls.forget(expr);
    }

    #[inline]
    pub fn eval(&mut self, expr: &'a Expr) -> Step<Datum> {
        let value = evaluate(expr, self)?;
        self.forget(expr);
        Ok(value)
    }

    pub fn eval_all(&mut self, exprs: impl IntoIterator<Item = &'a Expr> + Clone) -> Step<Row> {
        let values = exprs.clone().into_iter().map(|expr| evaluate(expr, self)).collect::<Step<_>>()?;
        exprs.into_iter().for_each(|expr| self.forget(expr));
        Ok(values)
    }

    pub fn holds(&mut self, conditions: &'a [Expr]) -> Step<bool> {
        let mut holds = true;
        for condition in conditions {
            holds = evaluate(condition, self)?.is_true();
            if !holds {
                break;
            }
        }
        conditions.iter().for_each(|condition| self.forget(condition));
        Ok(holds)
    }

    /// Replaces `key` with that of the values of `exprs`, and says whether any of them is NULL.
    pub fn key(&mut self, exprs: impl IntoIterator<Item = &'a Expr>, key: &mut Vec<u8>) -> Step<bool> {
        key.clear();
        let mut has_null = false;
        for expr in exprs {
            let value = self.eval(expr)?;
            has_null |= value.is_null();
            value.push_key(key);
        }
        Ok(has_null)
    }

    pub fn row(&self, columns: &[Id]) -> Row {
        columns.iter().map(|id| self.frame.registers[id.0].clone()).collect()
    }

    pub fn set_row(&mut self, columns: &[Id], values: impl IntoIterator<Item = Datum>) {
        columns.iter().zip(values).for_each(|(id, value)| self.frame.registers[id.0] = value);
    }

    #[inline]
    pub fn set(&mut self, id: Id, value: Datum) {
        self.frame.registers[id.0] = value;
    }

    /// Replaces a store's rows, and changes its register so that whatever holds rows made from them lets go.
    pub fn store(&mut self, store: Id, rows: Vec<Row>) {
        self.stores.insert(store, rows.into());
        self.set(store, (self.frame.registers[store.0].int() + 1).into());
    }

    /// How many rows a limit and an offset need; `None` for all.
    pub fn top(&mut self, top: &'a [Expr]) -> Step<Option<usize>> {
        let [limit, offset] = top else { return Ok(None) };
        let limit = self.eval(limit)?;
        let offset = self.eval(offset)?;
        Ok(usize::try_from(limit.int().saturating_add(offset.int())).ok().filter(|_| !limit.is_null()))
    }
}

/// Adds an item to what an operator holds, unless the heap has no room for that to grow.
pub fn hold<T>(held: &mut Vec<T>, item: T) -> Result<()> {
    const UNCHECKED_ITEMS_MAX: usize = 4096;
    if held.len() == held.capacity() && held.len() > UNCHECKED_ITEMS_MAX {
        windrow_common::memory::check(3 * size_of_val(&held[..]))?;
    }
    held.push(item);
    Ok(())
}
