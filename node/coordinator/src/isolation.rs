//! Which snapshot a statement reads at, and what it does when it meets another transaction's write or lock.
//!
//! | Level | A statement that meets a commit after its snapshot |
//! | --- | --- |
//! | READ COMMITTED under `postgres`, and a lone statement | Runs again at a new snapshot. |
//! | Any under `snapshot` | The same, if nothing that the transaction has read has changed. Otherwise COMMIT fails. |
//! | The others under `postgres` | Fails. |

use std::sync::Arc;

use windrow_cluster::Table;
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::from_shard;
use windrow_shard::ShardError;
use windrow_shard::locks::LockMode;
use windrow_syntax::ast::Waiting;
use windrow_values::Clock;

use crate::locks::{Locked, Object, ObjectRequest, RowRequest, Taken};
use crate::services::RunServices;
use crate::transaction::{Running, Transaction};

/// The codes of the errors that have a statement run again, with its locks and without. No client sees them.
const RUN_AGAIN: SqlState = SqlState("40W00");
const START_OVER: SqlState = SqlState("40W01");

pub fn run_again() -> Error {
    RUN_AGAIN.error("the statement has to run again")
}

pub fn start_over() -> Error {
    START_OVER.error("the statement has given up its locks")
}

pub fn is_start_over(error: &Error) -> bool {
    error.state() == START_OVER
}

pub fn is_run_again(error: &Error) -> bool {
    error.state() == RUN_AGAIN || is_start_over(error)
}

impl Transaction {
    /// Whether the level lets the snapshot move at all.
    pub(super) fn can_move(&self) -> bool {
        !self.isolation.is_postgres || self.isolation.reads_committed || self.is_alone
    }

    /// As [`Self::begin_statement`], but the snapshot stays, and the schema is only as new as this node has it.
    pub(super) fn begin_statement_as_it_stands(&mut self, clock: Clock) -> Result<()> {
        self.scope.clock = clock;
        self.scope.reads.iter().for_each(|reads| reads.end_statement());
        self.running = Running {
            first_step: self.caller.locker.next_step(),
            strong_releases: self.running.strong_releases,
            // An open portal has the log too, and would go on reading at the old snapshot.
            is_pinned: self.scope.reads.as_ref().is_some_and(|reads| Arc::strong_count(reads) > 1),
            ..Running::default()
        };
        self.refresh_names()
    }

    /// Call before each statement of a block but the first.
    pub async fn begin_statement(&mut self, clock: Clock) -> Result<()> {
        self.running.strong_releases = self.node().locks.objects.strong_releases();
        self.begin_statement_as_it_stands(clock)?;
        let has_new_mutex = self.caller.locker.take_new_mutex();
        if self.isolation.reads_committed {
            self.scope.snapshot = self.node().catalog.timestamp().await?;
            self.running.is_fresh = true;
        } else if has_new_mutex && self.can_move() {
            // A program that has just taken a lock expects to see what the last holder has written.
            let is_pinned = self.running.is_pinned;
            Box::pin(self.move_snapshot()).await?;
            self.running.is_pinned = is_pinned;
        }
        self.refresh_names()
    }

    /// Moves the snapshot to a new timestamp, if the earlier statements would have read the same there.
    pub(super) async fn move_snapshot(&mut self) -> Result<bool> {
        if self.premises.is_some() {
            return Err(crate::unread::needs_snapshot());
        } else if self.running.is_pinned {
            return Ok(false);
        }
        let time = self.node().catalog.timestamp().await?;
        if let Some(reads) = &self.scope.reads
            && !reads.is_unchanged(self.scope.snapshot, time, None).await?
        {
            self.running.is_pinned = true;
            return Ok(false);
        }
        self.scope.snapshot = time;
        self.caller.locker.void_times_from(self.running.first_step);
        Ok(true)
    }

    /// Call with what some locks have met. It fails with [`run_again`], or with a conflict, unless the statement goes on.
    pub(super) async fn meet(&mut self, locked: Locked) -> Result<()> {
        if !self.can_move() {
            return if locked.has_changed { Err(from_shard(ShardError::Conflict)) } else { Ok(()) };
        }
        let has_met = locked.has_changed || locked.span_has_changed || locked.was_locked;
        if has_met && Box::pin(self.move_snapshot()).await? { Err(run_again()) } else { Ok(()) }
    }

    /// A request for row locks that waits, and counts only for rows that are written.
    pub(super) fn row_request<'a>(&'a self, table: &'a Arc<Table>, mode: LockMode) -> RowRequest<'a> {
        RowRequest {
            table,
            mode,
            waiting: Waiting::Wait,
            is_explicit: false,
            holds_few_only: false,
            skips_changed: false,
            earlier_runs: self.running.earlier_runs,
            snapshot: self.scope.snapshot,
            settings: &self.caller.settings,
            drafts: &self.scope.drafts,
        }
    }

    /// Takes the locks of FOR UPDATE and its kin that a run has asked for so far.
    pub(super) async fn lock_selected(&mut self, services: &RunServices) -> Result<()> {
        let (wanted, mut locked) = {
            let mut asked = services.asked.lock();
            (std::mem::take(&mut asked.wanted), std::mem::take(&mut asked.locked))
        };
        for wanted in wanted.into_values() {
            let table = wanted.table.clone();
            let request =
                RowRequest { waiting: wanted.waiting, is_explicit: true, ..self.row_request(&table, wanted.mode) };
            locked.add(self.caller.locker.lock_rows(&request, wanted.into_parts()).await?);
        }
        self.meet(locked).await
    }

    /// Locks an object as a statement does without being told to. If another may have changed it meanwhile, this
    /// returns false, and the transaction has the new schema and, if it can, a new snapshot.
    pub(super) async fn lock_object(&mut self, object: Object, mode: LockMode) -> Result<bool> {
        let taken = self.caller.locker.lock_object(ObjectRequest::implied(object, mode), &self.caller.settings).await?;
        let releases = self.node().locks.objects.strong_releases();
        if taken == Taken::Before || taken == Taken::AtOnce && releases == self.running.strong_releases {
            return Ok(true);
        }
        self.running.strong_releases = releases;
        let is_pinned = self.running.is_pinned;
        let wants_snapshot = self.can_move() && (self.running.is_fresh || taken == Taken::AfterWaiting);
        if !(wants_snapshot && Box::pin(self.move_snapshot()).await?) {
            self.node().catalog.timestamp().await?;
        }
        self.running.is_pinned = is_pinned;
        self.refresh_names().map(|()| false)
    }
}
