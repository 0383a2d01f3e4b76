//! FOR UPDATE and its kin. Only SKIP LOCKED needs an answer for each row; other locks are taken together afterwards.

use futures::future::BoxFuture;
use windrow_catalog::Address;
use windrow_codec::Result;
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};
use windrow_sql::plan::RowLocking;
use windrow_syntax::ast::Waiting;

use super::{Input, Operator};
use crate::run::Run;

pub struct Lock<'a> {
    input: Input<'a>,
    tables: &'a [RowLocking],
    top: &'a [Expr],
    window: Option<Id>,
    has_begun: bool,
    /// How many of the present row's tables have been locked, and the attempt on the next.
    done: usize,
    trying: Option<BoxFuture<'static, Result<bool>>>,
    skipped: usize,
}

/// `None` where an outer join has found no row.
fn address<'a>(locking: &'a RowLocking, run: &mut Run<'a>) -> Step<Option<Address>> {
    let values = run.eval_all(&locking.key)?;
    let stored = values.iter().zip(&locking.key).map(|(value, column)| value.to_stored(&column.ty));
    let stored = stored.collect::<Result<Vec<_>>>()?;
    Ok((!stored[0].is_null()).then(|| locking.table.definition.address(&stored)))
}

impl<'a> Lock<'a> {
    pub(super) fn new(input: Input<'a>, tables: &'a [RowLocking], top: &'a [Expr], window: Option<Id>) -> Self {
        Self { input, tables, top, window, has_begun: false, done: 0, trying: None, skipped: 0 }
    }

    fn skips_max(&self, run: &Run<'a>) -> usize {
        let skips = self.tables.iter().any(|it| it.waiting == Waiting::SkipLocked);
        run.scope.services.as_ref().filter(|_| skips).map_or(0, |services| services.skips_max())
    }

    /// Locks the present row's tables, and says whether it has all of them.
    fn lock_row(&mut self, run: &mut Run<'a>) -> Step<bool> {
        let Some(services) = &run.scope.services else { return Ok(true) };
        while let Some(locking) = self.tables.get(self.done) {
            if self.trying.is_none()
                && let Some(address) = address(locking, run)?
            {
                match locking.waiting {
                    Waiting::SkipLocked => self.trying = Some(services.clone().try_row(locking, address)),
                    Waiting::Wait | Waiting::NoWait => services.want_row(locking, address),
                }
            }
            let is_locked = self.trying.as_mut().map_or(Ok(true), |trying| run.wait(trying))?;
            self.trying = None;
            if !is_locked {
                self.skipped += 1;
                // The rows of the window may not be enough any more.
                let is_short = self.window.is_some() && self.skipped > services.skips_max();
                return if is_short { Err(services.ask_for_more_skips().into()) } else { Ok(false) };
            }
            self.done += 1;
        }
        Ok(true)
    }
}

impl<'a> Operator<'a> for Lock<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if let Some(window) = self.window.filter(|_| !self.has_begun) {
            let rows = run.top(self.top)?.and_then(|rows| i64::try_from(rows.checked_add(self.skips_max(run))?).ok());
            run.set(window, rows.into());
        }
        self.has_begun = true;
        while self.input.peek(run)? {
            let is_locked = self.lock_row(run)?;
            self.done = 0;
            self.input.take();
            if is_locked {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.done = 0;
        self.trying = None;
        self.skipped = 0;
    }
}
