//! What a run asks of its session that may have to wait: locks, and the values of sequences.

use std::sync::Arc;

use futures::future::BoxFuture;
use windrow_catalog::Address;
use windrow_codec::{Error, Result};
use windrow_sql::eval::Step;
use windrow_sql::expr::Expr;
use windrow_sql::plan::RowLocking;
use windrow_values::Datum;

use crate::run::Run;

pub trait Services: Send + Sync {
    /// Runs a function that [is a service](Expr::calls_service).
    fn call(self: Arc<Self>, function: &'static str, arguments: Vec<Datum>) -> BoxFuture<'static, Result<Datum>>;

    /// Notes a row that is to be locked before the statement ends.
    fn want_row(&self, locking: &RowLocking, address: Address);

    /// Locks a row at once, unless SKIP LOCKED is to leave it out.
    fn try_row(self: Arc<Self>, locking: &RowLocking, address: Address) -> BoxFuture<'static, Result<bool>>;

    /// How many rows under a limit the statement can skip.
    fn skips_max(&self) -> usize;

    /// The error that has the statement run again, and able to skip more.
    fn ask_for_more_skips(&self) -> Error;
}

enum State {
    Waiting(BoxFuture<'static, Result<Datum>>),
    Done(Datum),
}

/// The calls in the expressions that are being evaluated. One that waits is evaluated anew, and must repeat none.
#[derive(Default)]
pub struct Calls<'a>(Vec<(&'a Expr, State)>);

impl<'a> Calls<'a> {
    /// Call when an expression has been evaluated.
    #[inline]
    pub fn forget(&mut self, expr: &'a Expr) {
        if !self.0.is_empty() {
            expr.visit(&mut |part| self.0.retain(|(call, _)| !std::ptr::eq(*call, part)));
        }
    }
}

impl<'a> Run<'a> {
    pub fn call_service(&mut self, call: &'a Expr, arguments: Vec<Datum>) -> Step<Datum> {
        let known = self.calls.0.iter().position(|(own, _)| std::ptr::eq(*own, call));
        let mut state = match known {
            Some(place) => self.calls.0.swap_remove(place).1,
            None => {
                let absent = || windrow_values::unsupported(format_args!("{} here", call.function_name()));
                State::Waiting(self.scope.services.clone().ok_or_else(absent)?.call(call.function_name(), arguments))
            }
        };
        let value = match &mut state {
            State::Done(value) => Ok(value.clone()),
            State::Waiting(future) => self.wait(future),
        };
        match &value {
            Ok(value) => self.calls.0.push((call, State::Done(value.clone()))),
            Err(windrow_sql::eval::Halt::Pending) => self.calls.0.push((call, state)),
            Err(windrow_sql::eval::Halt::Failed(_)) => {}
        }
        value
    }
}
