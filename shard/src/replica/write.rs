//! One shard's part of a transaction, and checking it against the stored rows.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use crate::locks::{Guard, LockMarks, LockMode, RowLock};
use crate::stage::StagedFile;
use crate::store::KeyState;
use crate::store::command::{Batch, Commit, LoadReceipt, Prepare, for_each_row};
use crate::{Blob, Changes, Env, Op, Result, ShardError, ShardId, Timestamp, TxnId, View, file};

/// Bytes of rows up to which [`Write::few_keys`] lists their keys.
const FEW_ROWS_BYTES_MAX: usize = 8 << 10;

/// One shard's part of a transaction.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Write {
    pub txn: TxnId,
    /// Fail with a conflict if one of the keys was written after the transaction began.
    /// Not needed by a statement that read nothing and so could as well have begun later.
    pub isolated: bool,
    /// The epoch of the constraints that the rows were checked against. A
    /// [fence](crate::Shard::fence) refuses old ones.
    pub epoch: u64,
    pub op: Op,
    /// `changes` and `deletions` have no key in common.
    pub changes: Changes,
    pub deletions: Changes,
    /// Present for a write that was made without a snapshot, and is committed in one phase.
    pub premises: Option<Premises>,
    /// Present if the transaction has taken its locks. Without one, the write is refused if another has locked one
    /// of its keys. It travels beside the write, in calls of its own.
    #[serde(skip)]
    pub guard: Option<Arc<Guard>>,
}

/// What a coordinator has taken for granted to save itself round trips. The write is refused unless it holds.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Premises {
    /// The version of the schema at the commit timestamp.
    pub schema_version: u64,
    /// A key, and the record that it must have.
    pub row: Option<(Vec<u8>, Blob)>,
}

impl Write {
    pub fn has_files(&self) -> bool {
        self.changes.has_files() || self.deletions.has_files()
    }

    /// Whether it holds more than a commit in one phase can log.
    pub fn needs_prepare(&self) -> bool {
        self.guard.as_ref().is_some_and(|guard| guard.needs_prepare())
    }

    /// The keys that are written, unless they are too many to be worth listing.
    pub fn few_keys(&self, key_columns: &[usize]) -> Option<Vec<Vec<u8>>> {
        if self.has_files() || self.changes.rows.len() + self.deletions.rows.len() > FEW_ROWS_BYTES_MAX {
            return None;
        }
        let mut keys = Vec::new();
        for (_, changes) in self.parts() {
            let listed = for_each_row(&changes.rows, key_columns, |key, _| {
                keys.push(key.to_vec());
                Ok(())
            });
            listed.ok()?;
        }
        Some(keys)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Arc<StagedFile>> {
        self.changes.files.iter().chain(&self.deletions.files)
    }

    pub(super) fn locks(&self) -> &[RowLock] {
        self.guard.as_ref().map_or(&[], |guard| &guard.locks)
    }

    pub(super) fn clears(&self) -> bool {
        self.guard.as_ref().is_some_and(|guard| guard.clears)
    }

    /// The time after which a change to `key` is a conflict.
    fn since(&self, key: &[u8]) -> Option<Timestamp> {
        let own = || self.guard.as_ref().and_then(|guard| guard.conflict_time(key));
        self.isolated.then(|| own().unwrap_or(self.txn.began_at()))
    }

    pub(super) fn needs_check(&self) -> bool {
        (self.isolated || self.op == Op::Insert) && !self.clears()
    }

    pub(super) fn parts(&self) -> [(Op, &Changes); 2] {
        [(self.op, &self.changes), (Op::Delete, &self.deletions)]
    }

    /// The state of `key`, which has changed too if a transaction that has locked it has committed meanwhile.
    fn probe(&self, op: Op, key: &[u8], view: &View, marks: Option<&RwLock<LockMarks>>) -> Result<KeyState> {
        let since = self.since(key);
        let mut state = view.probe(key, since)?;
        if let Some((since, marks)) = since.zip(marks)
            && state.live.is_some()
        {
            let mode = if op == Op::Delete { LockMode::ForUpdate } else { LockMode::ForNoKeyUpdate };
            state.changed |= op != Op::Insert && marks.read().on_key(key, mode) > since;
        }
        Ok(state)
    }

    /// The marks, unless all of them are too old to matter.
    pub(super) fn recent<'a>(&self, marks: &'a RwLock<LockMarks>) -> Option<&'a RwLock<LockMarks>> {
        Some(marks).filter(|marks| marks.read().newest > self.txn.began_at())
    }

    /// Checks the rows that are not in files for conflicts and duplicate keys.
    pub fn check_rows(&self, view: &View, key_columns: &[usize]) -> Result<()> {
        self.check_rows_and_marks(view, key_columns, None)
    }

    pub(super) fn check_rows_and_marks(
        &self,
        view: &View,
        key_columns: &[usize],
        marks: Option<&RwLock<LockMarks>>,
    ) -> Result<()> {
        self.parts().into_iter().try_for_each(|(op, changes)| {
            let mut ordinals = changes.ordinals.iter().copied();
            for_each_row(&changes.rows, key_columns, |key, record| {
                let ordinal = ordinals.next().unwrap_or_default();
                check_row(op, &self.probe(op, key, view, marks)?, || Ok((record, ordinal)))
            })
        })
    }

    /// Checks the rows in files likewise. Returns whether any row to be stored has a key that already exists.
    pub(crate) fn check_files(&self, view: &View, marks: Option<&RwLock<LockMarks>>) -> Result<bool> {
        let mut collides = false;
        for (op, changes) in self.parts() {
            for file in changes.files.iter().filter(|file| view.may_share_keys(&file.segment)) {
                file.segment.any_key(|row, key| {
                    let probe = self.probe(op, key, view, marks)?;
                    collides |= probe.live.is_some() && op != Op::Delete;
                    check_row(op, &probe, || Ok((file.segment.record(row)?, file.ordinal(row)))).map(|()| false)
                })?;
            }
        }
        Ok(collides)
    }

    /// Checks the files against the table and moves them into `dir`.
    pub(super) fn adopt_files(&mut self, env: &Env, view: &View, marks: &RwLock<LockMarks>, dir: &Path) -> Result<()> {
        let collides = !self.clears() && self.check_files(view, self.recent(marks))?;
        // If no key exists yet, log an insert, so that replicas need not look the keys up again at commit.
        if !collides && self.op != Op::Delete && self.changes.has_files() {
            self.op = Op::Insert;
        }
        self.files().try_for_each(|file| file.move_to(dir))?;
        dir.ancestors().take(2).try_for_each(|dir| file::sync_dir(&*env.disk, dir))
    }

    pub(super) fn into_commit(self, time: Timestamp) -> Commit {
        Commit { txn: self.txn.0, time: time.0, locks: self.locks().into(), batches: self.into_batches() }
    }

    pub(super) fn into_prepare(self, participants: &[ShardId]) -> Prepare {
        let guard = self.guard.as_deref();
        Prepare {
            txn: self.txn.0,
            participants: participants.iter().map(|shard| shard.0).collect(),
            locks: self.locks().into(),
            clears: self.clears(),
            fence: guard.map_or(0, |guard| guard.fence),
            load: guard.and_then(|guard| guard.load).map(|(id, rows)| LoadReceipt { id: id.into(), rows }),
            batches: self.into_batches(),
        }
    }

    fn into_batches(self) -> Vec<Batch> {
        let batch = |(op, changes): (Op, &Changes)| {
            let files = changes.files.iter().map(|file| file.segment.name().clone()).collect();
            Batch { op: op.into(), rows: changes.rows.clone(), files }
        };
        self.parts().into_iter().map(batch).filter(|batch| !batch.rows.is_empty() || !batch.files.is_empty()).collect()
    }
}

/// Refuses a row whose key was written after its transaction began, or an insert whose key already exists.
fn check_row(op: Op, probe: &KeyState, row: impl FnOnce() -> Result<(Bytes, u64)>) -> Result<()> {
    if probe.changed {
        return Err(ShardError::Conflict);
    }
    if probe.live.is_some() && op == Op::Insert {
        let (record, ordinal) = row()?;
        return Err(ShardError::Duplicate { record, ordinal });
    }
    Ok(())
}
