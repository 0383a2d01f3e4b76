//! The state that a shard's log is applied to. It advances through plain calls, and every replica
//! that applies the same records holds the same rows, however it has laid them out in files.
//!
//! # Invariants
//!
//! - A key has at most one live row, in all memtables and segments together. So a scan merges nothing.
//! - A row dies once, and not before it was born.
//! - A transaction is prepared once and ends once. The first outcome in the log stands.
//! - The horizon and the fence never fall.
//! - An outcome that another shard may lack is not forgotten, wherever the horizon is.
//!
//! The leader upholds the first three before it proposes a record. Here they are asserted in debug builds only: a
//! panic over a record that is already in the log would come back with every restart.

mod changes;
pub mod command;
pub mod compaction;
pub mod flush;
mod ledger;
mod manifest;
mod marks;
mod memtable;
mod memtable_index;
mod timeline;
mod view;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use command::{Batch, Command, Prepare, Settle, for_each_row};
pub use command::{LoadId, Op};
pub use ledger::Verdict;
use ledger::{Ledger, Outcome};
pub use manifest::Snapshot;
use marks::Marks;
use memtable::NEVER;
pub use memtable::{Memtable, Version};
use parking_lot::RwLock;
use roaring::RoaringBitmap;
use tokio::time::Instant;
pub use view::{Digest, KeyState, Run, Usage, View};
use view::{Part, Place};

use crate::locks::{LockMarks, RowLock};
use crate::segment::{Segment, SegmentId};
use crate::{Env, Result, Timestamp, TxnId};

/// A transaction that waits for its outcome.
#[derive(Clone)]
pub struct Prepared {
    pub record: Prepare,
    /// The files of each batch.
    pub files: Vec<Vec<Arc<Segment>>>,
    /// When this replica applied the prepare, or last started.
    pub since: Instant,
}

/// The collisions between a transaction's files and live rows: the stored rows replaced, and the file rows skipped.
#[derive(Default)]
pub struct Collisions {
    replaced: BTreeMap<Place, RoaringBitmap>,
    skipped: std::collections::HashMap<SegmentId, RoaringBitmap>,
}

impl Prepared {
    fn batches(&self) -> impl Iterator<Item = (&Batch, &Vec<Arc<Segment>>)> {
        self.record.batches.iter().zip(&self.files)
    }

    fn files_to_match(&self) -> impl Iterator<Item = (Op, &Arc<Segment>)> {
        let files = self.batches().flat_map(|(batch, files)| files.iter().map(|file| (batch.op(), file)));
        files.filter(|(op, _)| *op != Op::Insert)
    }

    /// Looks up every key of the files, which takes time in proportion to their size.
    pub fn collisions(&self, view: &View) -> Result<Collisions> {
        let mut found = Collisions::default();
        for (op, file) in self.files_to_match() {
            if !view.may_share_keys(file) {
                continue;
            }
            file.any_key(|own, key| {
                match view.probe(key, None)?.live {
                    Some(_) if op == Op::Skip => found.skipped.entry(file.id()).or_default().insert(own),
                    Some((place, row)) => found.replaced.entry(place).or_default().insert(row),
                    None => false,
                };
                Ok(false)
            })?;
        }
        Ok(found)
    }
}

pub struct Store {
    env: Arc<Env>,
    dir: Arc<Path>,
    key_columns: Arc<[usize]>,
    /// Replaced whenever it changes, so that a pointer comparison tells when to publish it.
    pub view: Arc<View>,
    pub prepared: BTreeMap<TxnId, Prepared>,
    pub ledger: Ledger,
    pub lock_marks: Arc<RwLock<LockMarks>>,
    /// The newest commit that wrote rows.
    pub last_commit: Timestamp,
    /// The earliest epoch whose writes are admitted.
    pub fence: u64,
    /// Files that can go once a checkpoint no longer names them.
    garbage: Vec<SegmentId>,
}

impl Store {
    fn change_view(&mut self, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&self.view);
        change(&mut view);
        self.view = view.into();
    }

    /// The files that the state names.
    pub fn segments(&self) -> impl Iterator<Item = &Arc<Segment>> {
        let prepared = self.prepared.values().flat_map(|prepared| prepared.files.iter().flatten());
        self.view.parts().map(|part| &part.segment).chain(prepared)
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// The first outcome to be logged stands, and a commit needs an open prepare and an unused load id.
    fn decide(&self, settle: &Settle) -> Verdict {
        let repeats_load = settle.load.as_ref().is_some_and(|load| self.ledger.loaded_rows(&load.id).is_some());
        let may_commit = self.prepared.contains_key(&settle.txn()) && !repeats_load;
        match self.ledger.verdict(settle.txn()) {
            Some(known) => known,
            None if may_commit => settle.verdict(),
            None => Verdict::Aborted,
        }
    }

    /// The transaction whose [`Collisions`] must be found, against the present view, before `command` is applied.
    pub fn needs_collisions(&self, command: &Command) -> Option<&Prepared> {
        let txn = match command {
            Command::Decide(settle) if self.decide(settle) != Verdict::Aborted => settle.txn(),
            Command::Resolve(settle) if settle.time.is_some() => settle.txn(),
            _ => return None,
        };
        self.prepared.get(&txn).filter(|prepared| prepared.files_to_match().next().is_some())
    }

    /// Applies a record, and returns the verdict if it ends a transaction. After an error the
    /// store must not be used.
    pub fn apply(&mut self, command: Command, collisions: Collisions) -> Result<Option<(TxnId, Verdict)>> {
        match command {
            Command::Commit(commit) => {
                debug_assert_eq!(self.ledger.verdict(commit.txn()), None, "transaction {} ends twice", commit.txn());
                let time = Timestamp(commit.time);
                commit.batches.iter().try_for_each(|batch| self.apply_rows(batch, time))?;
                self.mark(&commit.locks, time);
                self.ledger.record(Outcome::new(commit.txn(), Verdict::Committed(time)));
                Ok(Some((commit.txn(), Verdict::Committed(time))))
            }
            Command::Prepare(record) => self.open_prepare(record).map(|()| None),
            Command::Decide(settle) => {
                let txn = settle.txn();
                let verdict = self.decide(&settle);
                if self.ledger.verdict(txn).is_none() {
                    self.record_decision(settle, verdict);
                }
                self.settle(txn, verdict, collisions)
            }
            Command::Resolve(settle) => {
                let verdict = settle.verdict();
                // Record the outcome, so that a late copy of the prepare is not mistaken for a new one.
                if self.ledger.verdict(settle.txn()).is_none() {
                    self.ledger.record(Outcome::new(settle.txn(), verdict));
                }
                self.settle(settle.txn(), verdict, collisions)
            }
            Command::AdvanceHorizon(advance) => {
                self.ledger.advance_horizon(&advance);
                let horizon = Timestamp(advance.horizon);
                if horizon > self.view.horizon {
                    self.change_view(|view| view.horizon = horizon);
                    self.view.parts().for_each(|part| part.marks.write().forget_through(horizon));
                    self.lock_marks.write().forget_through(horizon);
                }
                Ok(None)
            }
            Command::Fence(fence) => {
                self.fence = self.fence.max(fence.epoch);
                Ok(None)
            }
        }
    }

    fn record_decision(&mut self, settle: Settle, verdict: Verdict) {
        let txn = settle.txn();
        // A missing outcome is presumed to be an abort, so only a commit must be passed on.
        let mut uninformed = Vec::new();
        if let (Verdict::Committed(_), Some(prepared)) = (verdict, self.prepared.get(&settle.txn())) {
            uninformed.extend(prepared.record.participants.iter().skip(1));
            if let Some(load) = settle.load {
                self.ledger.record_load(load);
            }
        }
        self.ledger.record(Outcome { uninformed, ..Outcome::new(txn, verdict) });
    }

    fn open_prepare(&mut self, record: Prepare) -> Result<()> {
        debug_assert!(!self.prepared.contains_key(&record.txn()), "transaction {} is prepared twice", record.txn());
        debug_assert_eq!(self.ledger.verdict(record.txn()), None, "transaction {} is prepared too late", record.txn());
        let open =
            |batch: &Batch| batch.files.iter().map(|name| Segment::open(&self.env.segments, &self.dir, name)).collect();
        let files = record.batches.iter().map(open).collect::<Result<_>>()?;
        self.prepared.insert(record.txn(), Prepared { record, files, since: Instant::now() });
        Ok(())
    }

    fn settle(&mut self, txn: TxnId, verdict: Verdict, collisions: Collisions) -> Result<Option<(TxnId, Verdict)>> {
        let Some(prepared) = self.prepared.remove(&txn) else { return Ok(Some((txn, verdict))) };
        let Verdict::Committed(time) = verdict else {
            self.garbage.extend(prepared.files.iter().flatten().map(|file| file.id()));
            return Ok(Some((txn, verdict)));
        };
        for (place, rows) in &collisions.replaced {
            match *place {
                Place::Memtable(number) => self.view.memtables[number].kill(rows, time),
                Place::Part { run, part } => self.view.runs[run][part].marks.write().kill_all(rows, time),
            }
        }
        if prepared.record.clears {
            self.clear(time);
        }
        self.mark(&prepared.record.locks, time);
        self.fence = self.fence.max(prepared.record.fence);
        prepared.record.load.iter().for_each(|load| self.ledger.record_load(load.clone()));
        for (batch, files) in prepared.batches() {
            self.apply_rows(batch, time)?;
            if batch.op() == Op::Delete {
                self.garbage.extend(files.iter().map(|file| file.id()));
            } else if !files.is_empty() {
                let run = files.iter().map(|file| {
                    let mut marks = Marks::new(self.view.horizon);
                    marks.dead = collisions.skipped.get(&file.id()).cloned().unwrap_or_default();
                    let mut born = RoaringBitmap::new();
                    born.insert_range(0..file.rows());
                    marks.births.insert_all(&(born - &marks.dead), time);
                    Part::new(file.clone(), marks)
                });
                let run = run.collect();
                self.change_view(|view| view.runs.push(run));
            }
        }
        Ok(Some((txn, verdict)))
    }

    fn mark(&self, locks: &[RowLock], time: Timestamp) {
        locks.iter().for_each(|lock| self.lock_marks.write().add(lock, time));
    }

    fn note_write(&mut self, op: Op, time: Timestamp) {
        self.last_commit = self.last_commit.max(time);
        if op == Op::Delete {
            let mut marks = self.lock_marks.write();
            marks.last_deletion = marks.last_deletion.max(time);
        }
    }

    /// Deletes every row, without reading a segment.
    fn clear(&mut self, time: Timestamp) {
        self.note_write(Op::Delete, time);
        for memtable in &self.view.memtables {
            let live = Vec::from_iter(
                (0..).zip(&memtable.read().versions).filter(|(_, row)| row.died == NEVER).map(|(number, _)| number),
            );
            memtable.kill(live, time);
        }
        for part in self.view.parts() {
            let mut marks = part.marks.write();
            let mut live = RoaringBitmap::new();
            live.insert_range(0..part.segment.rows());
            live -= &marks.dead;
            marks.kill_all(&live, time);
        }
    }

    fn apply_rows(&mut self, batch: &Batch, time: Timestamp) -> Result<()> {
        let op = batch.op();
        self.note_write(op, time);
        let view = &self.view;
        for_each_row(&batch.rows, &self.key_columns, |key, record| {
            // The leader has found the key of an insert to be free.
            let live = if op == Op::Insert { None } else { view.probe(key, None)?.live };
            match live {
                Some(_) if op == Op::Skip => return Ok(()),
                Some((Place::Memtable(number), row)) => view.memtables[number].kill([row], time),
                Some((Place::Part { run, part }, row)) => view.runs[run][part].marks.write().kill(row, time),
                None => {}
            }
            // Copy the record: a slice would keep the whole batch in memory, including skipped
            // rows that are not counted.
            let record = if op == Op::Skip { bytes::Bytes::copy_from_slice(&record) } else { record };
            if op != Op::Delete {
                view.active_memtable().insert(key, record, time, NEVER);
            }
            Ok(())
        })
    }
}
