//! A leader's part in a write: reserve the keys, check them, and only then propose.

use std::sync::Arc;

use futures::FutureExt;

use super::{Answer, Claims, Event, Refusal, Replica, Reply, Reservation, Write};
use crate::consensus::{Durability, MemberId, node_of};
use crate::locks::{LockMode, RowLock};
use crate::store::Store;
use crate::store::command::{Command, Fence, Settle};
use crate::{Blob, Env, Meeting, Result, ShardError, ShardId, Timestamp, TxnId, Verdict};

enum Admission {
    /// The write holds its keys, and goes on.
    Reserved(Arc<Reservation>),
    /// The write is refused, or repeats one that has been done.
    Answered(Answer),
}

/// What a leader does about an outcome that it is given.
enum Settlement {
    /// The answer is known without a new record.
    Answer(Answer),
    Propose(Command),
}

impl Replica {
    /// The answer to a repeated request, or a refusal if it is still in progress or too old. `None` for a new one.
    fn recall(&self, txn: TxnId) -> Option<Answer> {
        if let Some(verdict) = self.store.ledger.verdict(txn) {
            Some(if verdict == Verdict::Aborted { Err(ShardError::Conflict.into()) } else { Ok(Some(verdict)) })
        } else if self.store.prepared.contains_key(&txn) {
            Some(Ok(None))
        } else if let Some(earlier) = self.leader.reservations.get(txn) {
            Some(Err(Refusal::Held(earlier)))
        } else {
            (txn.began_at() < self.store.view.horizon).then_some(Err(ShardError::SnapshotTooOld.into()))
        }
    }

    /// Reserves the write's keys. Keys in files are checked later, against the reservations that exist now.
    fn reserve(&self, write: &Write) -> Result<Arc<Reservation>, Refusal> {
        if write.epoch < self.store.fence {
            return Err(ShardError::Fenced.into());
        }
        self.check_room(write)?;
        let mut claims = Claims { locks: write.locks().into(), clears: write.clears(), ..Claims::default() };
        for (op, changes) in write.parts() {
            self.claim(&mut claims, op, &changes.rows, changes.files.iter().map(|file| file.segment.clone()))?;
        }
        if let Some(rival) = self.leader.reservations.rival(&claims)? {
            return Err(Refusal::Held(rival));
        }
        if let Some((key, Blob(expected))) = write.premises.as_ref().and_then(|premises| premises.row.as_ref())
            && self.store.view.get(key, Timestamp::NEWEST)?.as_ref() != Some(expected)
        {
            return Err(ShardError::Conflict.into());
        }
        if write.needs_check() {
            let marks = write.recent(&self.store.lock_marks);
            match write.check_rows_and_marks(&self.store.view, &self.shared.config.key_columns, marks) {
                // The holder may be about to delete the row.
                Err(_) if write.guard.is_none() && self.meets_lock(&claims) => return Err(ShardError::Conflict.into()),
                checked => checked?,
            }
        }
        for lock in write.locks() {
            let meeting = self.meeting_of(lock)?;
            if meeting.has_changed || meeting.locked_at.0 > lock.time {
                return Err(ShardError::Conflict.into());
            }
        }
        let reservation = Reservation::new(write.txn, claims);
        // The reservation comes first. A lock that is granted from now on waits for it, so none is missed.
        self.leader.reservations.reserve(&reservation);
        match &write.guard {
            Some(guard) => self.leader.locks.release(guard.owner, &guard.steps),
            None if self.meets_lock(&reservation.claims) => {
                self.leader.reservations.release(write.txn);
                return Err(ShardError::Conflict.into());
            }
            None => {}
        }
        Ok(reservation)
    }

    fn meeting_of(&self, lock: &RowLock) -> Result<Meeting> {
        let Store { view, lock_marks, last_commit, .. } = &self.store;
        Meeting::of(lock, view, lock_marks, *last_commit, &self.shared.config.key_columns)
    }

    /// Whether an open transaction has locked one of the listed keys.
    fn meets_lock(&self, claims: &Claims) -> bool {
        let (changed, deleted) = claims.keys.split_at(claims.keys.len() - claims.deleted_keys);
        let locks = &self.leader.locks;
        !locks.is_empty()
            && (changed.iter().any(|key| !locks.is_free(key, LockMode::ForNoKeyUpdate))
                || deleted.iter().any(|key| !locks.is_free(key, LockMode::ForUpdate)))
    }

    /// Refuses a write that a voter has no disk space for. Its record would block the log, and so reads and DROP TABLE.
    fn check_room(&self, write: &Write) -> Result<()> {
        let rows = (write.changes.rows.len() + write.deletions.rows.len()) as u64;
        let files: u64 = write.files().map(|file| file.segment.file_bytes()).sum();
        let space = self.env.space();
        let lacks_room = |voter: &&MemberId| match **voter == self.shared.config.member {
            true => space.room() <= rows && space.measure() <= rows,
            false => self.env.network.room(node_of(**voter)).is_some_and(|room| room <= rows + files),
        };
        let full = self.group.position().members.voters.iter().find(lacks_room);
        full.map_or(Ok(()), |voter| Err(ShardError::NoRoom(node_of(*voter))))
    }

    fn admit(&self, write: &Write) -> Admission {
        assert!(self.serving, "only a serving leader admits writes");
        if let Some(answer) = self.recall(write.txn) {
            return Admission::Answered(answer);
        }
        match self.reserve(write) {
            Ok(reservation) => Admission::Reserved(reservation),
            Err(refusal) => Admission::Answered(Err(refusal)),
        }
    }

    /// Commits a transaction that touches this shard alone, with one record.
    pub fn commit(&mut self, write: Write, reply: Reply) {
        match self.admit(&write) {
            Admission::Reserved(reservation) => reservation.may_commit_from(write.txn.began_at()),
            Admission::Answered(answer) => return drop(reply.send(answer)),
        }
        let mut time = self.env.timestamps.next();
        // The timestamp is ready at once if this node is the catalog's only voter.
        if let Some(time) = (&mut time).now_or_never() {
            return self.commit_at(write, time, reply);
        }
        let term = self.leader.term;
        self.awaiting_timestamps.push(time.map(move |time| Event::TimestampTaken { term, write, time, reply }).boxed());
    }

    pub(super) fn commit_at(&mut self, write: Write, time: Result<Timestamp>, reply: Reply) {
        let txn = write.txn;
        let catalog = &self.env.timestamps;
        let is_outdated = catalog.is_dropped(self.shared.config.id)
            || write.premises.as_ref().is_some_and(|premises| premises.schema_version != catalog.schema_version());
        let time = time.and_then(|time| if is_outdated { Err(ShardError::Fenced) } else { Ok(time) });
        if let (Ok(time), Some(reservation)) = (&time, self.leader.reservations.get(txn)) {
            reservation.may_commit_from(*time);
        }
        let commit = time.map(|time| Command::Commit(write.into_commit(time)));
        self.propose_reserved(txn, commit.map_err(Refusal::from), Durability::Synced, reply);
    }

    /// Logs this shard's part of a two-phase commit, which is used for writes to several shards or with files.
    pub fn prepare(&mut self, mut write: Write, participants: Vec<ShardId>, durability: Durability, reply: Reply) {
        let rivals = if write.has_files() { self.leader.reservations.all() } else { Vec::new() };
        let reservation = match self.admit(&write) {
            Admission::Reserved(reservation) => reservation,
            Admission::Answered(answer) => return drop(reply.send(answer)),
        };
        let txn = write.txn;
        let record = move |write: Write| Command::Prepare(write.into_prepare(&participants));
        if !write.has_files() {
            return self.propose_reserved(txn, Ok(record(write)), durability, reply);
        }
        // Later writes are checked against our files, so we need only check the current view and reservations.
        let view = self.store.view.clone();
        let marks = self.store.lock_marks.clone();
        let dir = self.dir.clone();
        let term = self.leader.term;
        self.prepares_being_checked += 1;
        let check = move |env: &Env| {
            for rival in rivals {
                if reservation.files_meet(&rival)? {
                    return Ok(Err(Refusal::Held(rival)));
                }
            }
            write.adopt_files(env, &view, &marks, &dir)?;
            Ok(Ok(record(write)))
        };
        let checked = move |result: Result<_>| {
            let prepare = result.unwrap_or_else(|error| Err(error.into()));
            Event::FilesChecked { term, txn, prepare, reply }
        };
        self.spawn(|env| &env.urgent, check, checked);
    }

    pub(super) fn propose_reserved(
        &mut self,
        txn: TxnId,
        command: Result<Command, Refusal>,
        durability: Durability,
        reply: Reply,
    ) {
        assert!(self.leader.reservations.get(txn).is_some(), "a write is proposed only while it holds its keys");
        match command {
            Ok(command) => {
                if !self.propose(command, durability, reply) {
                    self.leader.reservations.release(txn);
                }
            }
            Err(refusal) => {
                self.leader.reservations.release(txn);
                drop(reply.send(Err(refusal)));
            }
        }
    }

    /// Answers once the log has a fence at `epoch` or later.
    pub fn fence(&mut self, epoch: u64, reply: Reply) {
        if self.store.fence >= epoch {
            drop(reply.send(Ok(None)));
        } else {
            self.propose(Command::Fence(Fence { epoch }), Durability::Synced, reply);
        }
    }

    /// Logs an outcome: as the deciding shard if `decide`, else as passed on from that one.
    /// The answer has no verdict if the shard knows nothing of the transaction.
    pub fn settle(&mut self, settle: Settle, decide: bool, durability: Durability, reply: Reply) {
        let txn = settle.txn();
        let prepared = self.store.prepared.contains_key(&txn);
        // An outcome would release the keys of a prepare that is still on its way into the log.
        if !prepared && let Some(preparing) = self.leader.reservations.get(txn) {
            return drop(reply.send(Err(Refusal::Held(preparing))));
        }
        let settlement = match self.store.ledger.verdict(txn) {
            Some(verdict) => Settlement::Answer(Ok(Some(verdict))),
            None if prepared && !decide => Settlement::Propose(Command::Resolve(settle)),
            None if !decide => Settlement::Answer(Ok(None)),
            // The shard may have known an outcome, and forgotten it.
            None if !prepared && settle.time.is_some() && txn.began_at() < self.store.view.horizon => {
                Settlement::Answer(Err(ShardError::OutcomeUnknown.into()))
            }
            None => Settlement::Propose(Command::Decide(settle)),
        };
        match settlement {
            Settlement::Answer(answer) => drop(reply.send(answer)),
            Settlement::Propose(record) if prepared => _ = self.propose(record, durability, reply),
            Settlement::Propose(abort) => {
                // Reserve the transaction's id, so that a late copy of its write waits for this abort
                // and is not logged after it.
                self.leader.reservations.reserve(&Reservation::new(txn, Claims::default()));
                self.propose_reserved(txn, Ok(abort), durability, reply);
            }
        }
    }
}
