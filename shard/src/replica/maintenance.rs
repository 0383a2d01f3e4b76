//! Background work: when to flush, compact, index, checkpoint and forget.

use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Event, Replica, Reply, Unsettled};
use crate::consensus::{Durability, Position};
use crate::secondary::{self, Indexes};
use crate::segment::Segment;
use crate::store::command::{AdvanceHorizon, Command};
use crate::store::compaction::{Compacted, Compaction};
use crate::store::flush::Flushed;
use crate::store::{Run, View};
use crate::{Env, Result, ShardError, Timestamp, TxnId};

/// Ticks without a record after which a shard saves its state, so that it holds none of the log.
const QUIET_TICKS: u32 = 3;
/// Ticks after which even a busy shard saves its state.
const UNSAVED_TICKS_MAX: u32 = 60;
/// Records that the log may hold for a shard, which a restart has to apply.
const UNSAVED_RECORDS_MAX: usize = 100_000;

/// Ticks without a fetch after which the files left by an interrupted fetch are deleted.
const ARRIVED_TICKS_MAX: u32 = 60;
/// A memtable's secondary indexes are in memory too, so a shard that has some flushes at this fraction of the usual size.
const INDEXED_MEMTABLE_DIVISOR: usize = 8;
/// A memtable below its full size divided by this is too small to be worth a segment.
const SMALL_MEMTABLE_DIVISOR: usize = 64;

/// Work that a caller can ask for and wait on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaintenanceJob {
    Flush,
    CompactAll,
    Checkpoint,
    Index,
}

/// A finished background job, and the callers that wait for it.
pub struct Finished {
    outcome: Outcome,
    waiters: Vec<Reply>,
}

enum Outcome {
    Flush(Result<Flushed>),
    Compaction { pool: usize, result: Result<Compacted> },
    Checkpoint { garbage: usize, result: Result<Position> },
    Indexing(Result<()>),
}

#[derive(Default)]
pub struct Maintenance {
    pub finished: Vec<Finished>,
    /// Jobs requested but not yet started. `OPEN_REQUESTS_MAX` bounds their number.
    asked: Vec<(MaintenanceJob, Reply)>,
    flushing: bool,
    /// The runs being merged in each compaction pool: small, then large.
    compacting: [Option<Vec<Run>>; 2],
    checkpointing: bool,
    indexing: bool,
    /// The view whose segments were last given their indexes. `None` forces another pass.
    indexed: Option<std::sync::Weak<View>>,
    wants_flush: bool,
    wants_checkpoint: bool,
    /// Whether to look for stray files: some may have arrived that no record names.
    wants_sweep: bool,
    /// The last view for which there was no compaction left to start.
    planned: std::sync::Weak<View>,
    /// A job failed, so until the next tick only requested jobs start.
    backing_off: bool,
    unsaved_records: usize,
    unsaved_bytes: usize,
    unsaved_ticks: u32,
    quiet_ticks: u32,
    /// Ticks left until the files of an interrupted fetch are deleted.
    arrived_ticks: u32,
    /// Commits that every participant has learnt of, kept here until an `AdvanceHorizon` record logs that.
    pub acknowledged: Vec<TxnId>,
}

impl Maintenance {
    pub fn note_record(&mut self, bytes: usize) {
        self.unsaved_records += 1;
        self.unsaved_bytes += bytes;
        self.quiet_ticks = 0;
    }

    pub fn note_arrived(&mut self, has_files: bool) {
        self.arrived_ticks = if has_files { ARRIVED_TICKS_MAX } else { 0 };
    }

    fn is_asked(&self, job: MaintenanceJob) -> bool {
        self.asked.iter().any(|(asked, _)| *asked == job)
    }

    fn take_waiters(&mut self, job: MaintenanceJob) -> Vec<Reply> {
        self.asked.extract_if(.., |(asked, _)| *asked == job).map(|(_, reply)| reply).collect()
    }
}

fn answer(waiters: Vec<Reply>, result: &Result<()>) {
    for reply in waiters {
        drop(reply.send(result.clone().map(|()| None).map_err(Into::into)));
    }
}

/// Indexes new segments before scans can see them. Failures, except of a sync, are retried once they are in use.
fn index_new(env: &Env, segments: &[Arc<Segment>], indexes: &Indexes, dropped: &AtomicBool) -> Result<()> {
    match secondary::provide(env, segments, indexes, dropped) {
        Err(error @ ShardError::SyncFailed { .. }) => Err(error),
        _ => Ok(()),
    }
}

impl Replica {
    pub fn ask(&mut self, job: MaintenanceJob, reply: Reply) {
        self.maintenance.asked.push((job, reply));
    }

    /// Notes that every participant has the outcome of `txn`, which was decided here.
    pub fn acknowledge(&mut self, txn: TxnId) {
        self.maintenance.acknowledged.push(txn);
    }

    /// Logs a new horizon, if that lets the shard forget anything.
    pub fn advance_horizon(&mut self, horizon: Timestamp, reply: Reply) {
        // A write that holds keys will commit at a time above its id, so keep the horizon at
        // or below the oldest such id.
        let horizon =
            self.leader.reservations.all().first().map_or(horizon, |oldest| horizon.min(oldest.txn.began_at()));
        if self.has_history() && horizon > self.store.view.horizon || !self.maintenance.acknowledged.is_empty() {
            let acknowledged = take(&mut self.maintenance.acknowledged);
            self.propose(
                Command::AdvanceHorizon(AdvanceHorizon {
                    horizon: horizon.0,
                    acknowledged: acknowledged.iter().map(|txn| txn.0).collect(),
                }),
                Durability::Synced,
                reply,
            );
        } else {
            drop(reply.send(Ok(None)));
        }
    }

    fn has_history(&self) -> bool {
        self.store.last_commit.max(self.store.lock_marks.read().newest) > self.store.view.horizon
            || !self.store.ledger.outcomes.is_empty()
    }

    pub fn want_sweep(&mut self) {
        self.maintenance.wants_sweep = true;
        self.shared.needs_tick.store(true, SeqCst);
    }

    fn indexes(&self) -> Indexes {
        self.shared.indexes.lock().clone().unwrap_or_default()
    }

    fn sweep(&mut self) {
        let is_fetching = self.is_fetching();
        if self.maintenance.arrived_ticks > 0 && !is_fetching {
            self.maintenance.arrived_ticks -= 1;
            if self.maintenance.arrived_ticks == 0 {
                drop(crate::transfer::discard_arrived(&self.env, &self.dir));
            }
        }
        let maintenance = &self.maintenance;
        let has_jobs =
            maintenance.flushing || maintenance.checkpointing || maintenance.compacting.iter().any(Option::is_some);
        let is_busy = has_jobs
            || maintenance.indexing
            || self.prepares_being_checked > 0
            || is_fetching
            || self.store.has_garbage();
        if maintenance.wants_sweep && !is_busy {
            self.maintenance.wants_sweep = false;
            self.maintenance.indexed = None;
            if let Err(error) = self.remove_strays() {
                tracing::warn!(shard = self.shared.config.id.0, "unused files stay until the next start: {error}");
            }
        }
    }

    /// Periodic upkeep, called about once a second. A shard with nothing left to do asks for no more ticks.
    pub fn tick(&mut self, horizon: Timestamp) -> Unsettled {
        let mut unsettled = Unsettled::default();
        if self.serving {
            unsettled = self.unsettled();
            self.advance_horizon(horizon, tokio::sync::oneshot::channel().0);
        }
        self.sweep();

        let has_history = self.serving && self.has_history();
        let maintenance = &mut self.maintenance;
        let failed = take(&mut maintenance.backing_off);
        if maintenance.unsaved_records > 0 {
            maintenance.quiet_ticks += 1;
            maintenance.unsaved_ticks += 1;
            if maintenance.quiet_ticks > QUIET_TICKS || maintenance.unsaved_ticks > UNSAVED_TICKS_MAX {
                // A small memtable is saved inside the manifest, rather than as a tiny segment.
                let large = self.store.view.memtable_bytes() > self.env.tuning.memtable_bytes / SMALL_MEMTABLE_DIVISOR;
                *if large { &mut maintenance.wants_flush } else { &mut maintenance.wants_checkpoint } = true;
            }
        }
        let has_jobs =
            failed || maintenance.unsaved_records > 0 || maintenance.wants_sweep || maintenance.arrived_ticks > 0;
        let needs_tick = has_jobs || has_history || !unsettled.prepared.is_empty();
        self.shared.needs_tick.store(needs_tick, SeqCst);
        unsettled
    }

    pub(super) fn maintain(&mut self) -> Result<()> {
        for Finished { outcome, waiters } in take(&mut self.maintenance.finished) {
            let result = self.install(outcome);
            answer(waiters, &result);
            match result {
                Ok(()) => {}
                Err(error @ ShardError::SyncFailed { .. }) => return Err(error),
                Err(error) => {
                    tracing::warn!(shard = self.shared.config.id.0, "background work will be tried again: {error}");
                    self.maintenance.backing_off = true;
                    self.shared.needs_tick.store(true, SeqCst);
                }
            }
        }
        self.start_flush();
        self.start_compactions();
        self.start_checkpoint();
        self.start_indexing();
        Ok(())
    }

    fn install(&mut self, outcome: Outcome) -> Result<()> {
        match outcome {
            Outcome::Flush(result) => {
                self.maintenance.flushing = false;
                self.store.install_flush(result?);
                self.maintenance.wants_checkpoint = true;
            }
            Outcome::Compaction { pool, result } => {
                self.maintenance.compacting[pool] = None;
                self.maintenance.planned = std::sync::Weak::new();
                self.store.install_compaction(result?);
            }
            Outcome::Checkpoint { garbage, result } => {
                self.maintenance.checkpointing = false;
                self.group.saved(&result.inspect_err(|_| self.maintenance.wants_checkpoint = true)?);
                self.store.forget_garbage(garbage);
                self.maintenance.indexed.take_if(|_| garbage > 0);
            }
            Outcome::Indexing(result) => {
                self.maintenance.indexing = false;
                result.inspect_err(|_| self.maintenance.indexed = None)?;
            }
        }
        self.publish();
        Ok(())
    }

    fn start_flush(&mut self) {
        let tuning = &self.env.tuning;
        let maintenance = &mut self.maintenance;
        let asked = maintenance.is_asked(MaintenanceJob::Flush);
        if maintenance.flushing || maintenance.backing_off && !asked {
            return;
        }
        let bytes = self.store.view.active_memtable().bytes();
        let crowded = self.env.memtable_bytes.load(Relaxed) > tuning.all_memtables_bytes;
        let has_indexes = || self.shared.indexes.lock().as_ref().is_some_and(|indexes| !indexes.is_empty());
        let full = bytes
            >= if crowded { tuning.memtable_bytes / SMALL_MEMTABLE_DIVISOR } else { tuning.memtable_bytes }
            || bytes >= tuning.memtable_bytes / INDEXED_MEMTABLE_DIVISOR && has_indexes();
        if (take(&mut maintenance.wants_flush) || full) && self.store.view.memtables.len() == 1 || asked {
            self.store.close_memtable();
        }
        let waiters = maintenance.take_waiters(MaintenanceJob::Flush);
        let Some(flush) = self.store.plan_flush() else { return answer(waiters, &Ok(())) };
        maintenance.flushing = true;
        let finished = |result| Event::Finished(Finished { outcome: Outcome::Flush(result), waiters });
        let indexes = self.indexes();
        let dropped = self.dropped.clone();
        let job = move |env: &Env| {
            flush.run(env).and_then(|done| index_new(env, &done.segments, &indexes, &dropped).map(|()| done))
        };
        self.spawn(|env| &env.urgent, job, finished);
    }

    fn start_compactions(&mut self) {
        if self.maintenance.is_asked(MaintenanceJob::CompactAll) {
            if self.maintenance.compacting.iter().all(Option::is_none) {
                let waiters = self.maintenance.take_waiters(MaintenanceJob::CompactAll);
                self.start_compaction(self.store.plan_full_compaction(), waiters);
            }
            return;
        }
        if self.maintenance.backing_off || self.maintenance.planned.as_ptr() == Arc::as_ptr(&self.store.view) {
            return;
        }
        loop {
            let busy: Vec<_> = self.maintenance.compacting.iter().flatten().flatten().cloned().collect();
            let mut plans = self.store.plan_compactions(&busy).into_iter();
            let Some(plan) = plans.find(|plan| self.maintenance.compacting[plan.pool(&self.env)].is_none()) else {
                break;
            };
            self.start_compaction(plan, Vec::new());
        }
        self.maintenance.planned = Arc::downgrade(&self.store.view);
    }

    fn start_compaction(&mut self, compaction: Compaction, waiters: Vec<Reply>) {
        let pool = compaction.pool(&self.env);
        let dropped = self.dropped.clone();
        self.maintenance.compacting[pool] = Some(compaction.runs.clone());
        let finished =
            move |result| Event::Finished(Finished { outcome: Outcome::Compaction { pool, result }, waiters });
        let indexes = self.indexes();
        let job = move |env: &Env| {
            let done = compaction.run(env, &dropped)?;
            index_new(env, &done.outputs, &indexes, &dropped).map(|()| done)
        };
        self.spawn(move |env| &env.compactions[pool], job, finished);
    }

    fn start_indexing(&mut self) {
        let maintenance = &mut self.maintenance;
        let view = &self.store.view;
        let is_asked = maintenance.is_asked(MaintenanceJob::Index);
        if self.shared.wants_indexing.swap(false, SeqCst) {
            maintenance.indexed = None;
        }
        let is_done = maintenance.indexed.as_ref().is_some_and(|indexed| indexed.as_ptr() == Arc::as_ptr(view));
        if maintenance.indexing || !is_asked && (is_done || maintenance.backing_off) {
            return;
        }
        let Some(indexes) = self.shared.indexes.lock().clone() else { return };
        let segments = view.parts().map(|part| &part.segment).filter(|it| !secondary::is_current(it, &indexes));
        let segments: Vec<_> = segments.cloned().collect();
        if maintenance.indexed.replace(Arc::downgrade(view)).is_some() && segments.is_empty() && !is_asked {
            return;
        }
        maintenance.indexing = true;
        let waiters = maintenance.take_waiters(MaintenanceJob::Index);
        let dir = self.dir.clone();
        let dropped = self.dropped.clone();
        let job = move |env: &Env| {
            secondary::sweep(env, &dir, &indexes)?;
            secondary::provide(env, &segments, &indexes, &dropped)
        };
        let finished = |result| Event::Finished(Finished { outcome: Outcome::Indexing(result), waiters });
        self.spawn(|env| &env.compactions[1], job, finished);
    }

    fn start_checkpoint(&mut self) {
        let maintenance = &mut self.maintenance;
        let overdue = maintenance.unsaved_records > UNSAVED_RECORDS_MAX
            || maintenance.unsaved_bytes > 2 * self.env.tuning.memtable_bytes;
        let due = maintenance.wants_checkpoint || overdue || self.store.has_garbage();
        let is_held = maintenance.checkpointing
            || self.fetch.as_ref().is_some_and(|fetch| fetch.is_snapshot)
            || self.shared.repairing.load(SeqCst)
            || self.to_install.is_some();
        if is_held || !(due && !maintenance.backing_off || maintenance.is_asked(MaintenanceJob::Checkpoint)) {
            return;
        }
        maintenance.checkpointing = true;
        maintenance.wants_checkpoint = false;
        maintenance.unsaved_records = 0;
        maintenance.unsaved_bytes = 0;
        maintenance.unsaved_ticks = 0;
        let (checkpoint, garbage) = self.store.checkpoint(self.group.position().clone());
        let waiters = maintenance.take_waiters(MaintenanceJob::Checkpoint);
        let finished =
            move |result| Event::Finished(Finished { outcome: Outcome::Checkpoint { garbage, result }, waiters });
        self.spawn(|env| &env.urgent, |env| checkpoint.write(env), finished);
    }
}
