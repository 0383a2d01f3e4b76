//! Taking row locks on a leader, and learning what has happened to the rows since a snapshot.
//!
//! The leader is not confirmed. One that has been replaced grants locks that protect nothing, and the commit notices.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::Shard;
use crate::consensus::NodeId;
use crate::locks::{Blocked, Grant, LockMarks, LockMode, LockRequest, Owner, RowLock, Steps};
use crate::{Result, ShardError, Timestamp, View};

/// How long one call waits for a commit that holds the rows. The caller then asks again.
const COMMIT_WAIT_MAX: Duration = Duration::from_millis(500);
/// How long a leader that hands over holds back new locks.
const HANDOVER_WAIT_MAX: Duration = Duration::from_secs(1);

/// What other transactions have done to a lock's rows after its time.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Meeting {
    /// One of them has been written in a way that conflicts with the lock.
    pub has_changed: bool,
    /// When a transaction that held a conflicting lock last committed; zero if none has lately.
    pub locked_at: Timestamp,
    /// One of the listed keys has a row.
    pub has_row: bool,
}

#[derive(Serialize, Deserialize)]
pub enum LockAnswer {
    Granted(Meeting),
    Blocked(Blocked),
    /// The lock is granted, but a commit still holds one of the rows.
    Committing,
    NoRoom,
}

impl Meeting {
    pub(crate) fn of(
        lock: &RowLock,
        view: &View,
        marks: &RwLock<LockMarks>,
        last_commit: Timestamp,
        key_columns: &[usize],
    ) -> Result<Self> {
        let since = Timestamp(lock.time);
        if since < view.horizon {
            return Err(ShardError::SnapshotTooOld);
        }
        let only_deletions = lock.mode() == LockMode::ForKeyShare;
        let (locked_at, last_deletion) = {
            let marks = marks.read();
            let is_recent = marks.newest > since;
            (if is_recent { marks.on(&lock.target, lock.mode()) } else { Timestamp::ZERO }, marks.last_deletion)
        };
        let mut meeting = Self { locked_at, ..Self::default() };
        if let Some(span) = &lock.target.span {
            meeting.has_changed = if only_deletions { last_deletion } else { last_commit } > since
                && (lock.target.is_everything() || view.has_changed_in(&lock.target, span, since, key_columns)?);
            return Ok(meeting);
        }
        for key in &lock.target.keys {
            let state = view.probe(key, Some(since))?;
            meeting.has_changed |= state.changed && !(only_deletions && state.live.is_some());
            meeting.has_row |= state.live.is_some();
        }
        Ok(meeting)
    }
}

impl Shard {
    /// Asks for a lock, and waits for up to `patience` if the request does. Once it has the lock, it waits for the
    /// commits that hold the rows, and says what has happened to those after `since`.
    pub async fn lock(&self, request: LockRequest, since: Timestamp, patience: Duration) -> Result<LockAnswer> {
        let leader = self.leader().await?;
        let grant = leader.locks.acquire(&request, patience).await;
        let lock = RowLock::new(request.target, request.mode, since);
        let answer = async {
            match grant {
                Grant::Blocked(blocked) => return Ok(LockAnswer::Blocked(blocked)),
                Grant::NoRoom => return Ok(LockAnswer::NoRoom),
                Grant::Granted | Grant::Kept => {}
            }
            while let Some(writer) = leader.reservations.against(&lock)? {
                if timeout(COMMIT_WAIT_MAX, writer.released()).await.is_err() {
                    return self.require_reachable(&writer).map(|()| LockAnswer::Committing);
                }
            }
            let last_commit = self.last_commit()?;
            let key_columns = &self.shared.config.key_columns;
            Meeting::of(&lock, &leader.view.load(), &leader.lock_marks, last_commit, key_columns)
                .map(LockAnswer::Granted)
        };
        let answer = answer.await;
        if leader.retired.load(SeqCst) || leader.is_leaving.load(SeqCst) {
            Err(ShardError::NotLeader(None))
        } else {
            answer
        }
    }

    /// As [`Self::lock`], but gives the lock up as soon as it is granted, and looks at no row.
    pub async fn await_holders(&self, request: LockRequest, patience: Duration) -> Result<LockAnswer> {
        let leader = self.leader().await?;
        if let Grant::Blocked(blocked) = leader.locks.acquire(&request, patience).await {
            return Ok(LockAnswer::Blocked(blocked));
        }
        leader.locks.release(request.owner, &(request.step..request.step + 1));
        Ok(LockAnswer::Granted(Meeting::default()))
    }

    pub async fn unlock(&self, owner: Owner, steps: &Steps) -> Result<()> {
        self.leader().await.map(|leader| leader.locks.release(owner, steps))
    }

    /// As [`Self::hand_over`], but only if that loses no lock. Returns false if a lock is in the way.
    pub async fn hand_over_unless_locked(&self, node: NodeId) -> bool {
        let Some(leader) = self.serving_leader() else { return true };
        leader.is_leaving.store(true, SeqCst);
        let is_unlocked = leader.locks.is_empty();
        if is_unlocked && self.hand_over(vec![node]).await.unwrap_or(false) {
            let deadline = Instant::now() + HANDOVER_WAIT_MAX;
            while !leader.retired.load(SeqCst) && Instant::now() < deadline {
                sleep(Duration::from_millis(5)).await;
            }
        }
        leader.is_leaving.store(false, SeqCst);
        is_unlocked
    }

    /// The owner and step of each lock that is held or awaited here.
    pub fn lock_requests(&self) -> Vec<(Owner, u64)> {
        self.serving_leader().map(|leader| leader.locks.requests()).unwrap_or_default()
    }

    /// As [`Self::unlock`], but does nothing unless this replica leads.
    pub fn evict(&self, owner: Owner, steps: &Steps) {
        self.serving_leader().inspect(|leader| leader.locks.release(owner, steps));
    }

    pub(super) fn last_commit(&self) -> Result<Timestamp> {
        self.shared.applied.read().as_ref().map(|applied| applied.last_commit).ok_or(ShardError::NotLeader(None))
    }
}
