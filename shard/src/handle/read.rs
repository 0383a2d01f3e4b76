//! Reads. In this order: the caller takes a timestamp, the leader is confirmed, writes that could
//! land at or below the timestamp are waited for, and the view is taken.
//!
//! The leader is confirmed by another voter's [`Vote`], if the caller brings one, and else by a round of heartbeats.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::Shard;
use crate::consensus::Vote;
use crate::replica::{Interest, Leader, Reservation};
use crate::{LoadId, Result, ShardError, Timestamp, View};

/// How long a read waits for a write that is committing, which may be a very large load.
const READ_WAIT_MAX: Duration = Duration::from_secs(600);
/// How often a waiting read checks whether that write's outcome has been reported unreachable.
const OBSTACLE_CHECK: Duration = Duration::from_millis(500);

impl Shard {
    /// The leader's present view, for sizes and counts. It may lack writes that are committing.
    pub async fn peek(&self) -> Result<Arc<View>> {
        Ok(self.leader().await?.view.load_full())
    }

    pub(super) async fn wait_for(&self, writer: &Reservation) -> Result<()> {
        let deadline = Instant::now() + READ_WAIT_MAX;
        while timeout(OBSTACLE_CHECK, writer.released()).await.is_err() {
            self.require_reachable(writer)?;
            if Instant::now() > deadline {
                return Err(self.undecided("it takes too long"));
            }
        }
        Ok(())
    }

    /// Fails if the writer's outcome has been reported to be out of reach.
    pub(super) fn require_reachable(&self, writer: &Reservation) -> Result<()> {
        writer.obstacle().map_or(Ok(()), |cause| Err(self.undecided(&cause)))
    }

    fn undecided(&self, cause: &str) -> ShardError {
        ShardError::Unavailable(format!("shard {} awaits a commit's outcome: {cause}", self.id()))
    }

    /// Counts the vote of another member, which was read after `issued` was handed out.
    pub fn count_vote(&self, vote: Vote, issued: Timestamp) {
        if let Some(leader) = self.serving_leader()
            && self.shared.standing.leads_by(leader.term, vote)
        {
            leader.confirmed_through.fetch_max(issued.0, SeqCst);
        }
    }

    /// Whether this replica leads, and can serve a read at `snapshot` without asking the others.
    pub fn is_confirmed_for(&self, snapshot: Timestamp) -> bool {
        self.serving_leader().is_some_and(|leader| leader.is_confirmed_for(snapshot))
    }

    /// The leader, confirmed at some time after `snapshot` was issued.
    pub(super) async fn leader_for(&self, snapshot: Timestamp) -> Result<Arc<Leader>> {
        let leader = self.leader().await?;
        if !leader.is_confirmed_for(snapshot) {
            Box::pin(self.confirm(&leader)).await?;
            leader.confirmed_through.fetch_max(snapshot.0, SeqCst);
        }
        Ok(leader)
    }

    /// A view that holds every write at or below `snapshot` to the keys of interest.
    pub async fn view_of(&self, snapshot: Timestamp, interest: Interest<'_>) -> Result<Arc<View>> {
        loop {
            let leader = self.leader_for(snapshot).await?;
            for writer in leader.reservations.blockers(snapshot, interest) {
                Box::pin(self.wait_for(&writer)).await?;
            }
            let view = leader.view.load_full();
            if !leader.retired.load(SeqCst) {
                return if snapshot < view.horizon { Err(ShardError::SnapshotTooOld) } else { Ok(view) };
            }
            tokio::task::yield_now().await;
        }
    }

    /// Waits for the writes that could land at or below `snapshot`, except those whose outcome is out of reach.
    /// With `keys`, it waits only for the writes of those, and for commits that hold locks.
    pub async fn await_earlier_writes(&self, snapshot: Timestamp, keys: Option<&[Vec<u8>]>) -> Result<()> {
        let leader = self.leader_for(snapshot).await?;
        let mut writers = leader.reservations.blockers(snapshot, keys.map_or(Interest::All, Interest::Keys));
        let lockers = leader.reservations.all().into_iter().filter(|holder| !holder.claims.locks.is_empty());
        writers.extend(lockers.filter(|holder| holder.earliest_commit() <= snapshot));
        writers.retain(|writer| writer.obstacle().is_none());
        // A write that stays undecided fails only those who want its keys, when they ask for them.
        join_all(writers.iter().map(|writer| self.wait_for(writer))).await;
        if leader.retired.load(SeqCst) { Err(ShardError::NotLeader(None)) } else { Ok(()) }
    }

    /// A view to scan at `snapshot`, which must be a timestamp that has already been issued.
    pub async fn view(&self, snapshot: Timestamp) -> Result<Arc<View>> {
        self.view_of(snapshot, Interest::All).await
    }

    /// The record that has `key` at `snapshot`, which must be a timestamp that has already been issued.
    pub async fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Bytes>> {
        self.view_of(snapshot, Interest::Key(key)).await?.get(key, snapshot)
    }

    /// The record that has `key` now, with every write that was acknowledged before `vote` was read, or before this
    /// call. It needs no timestamp.
    pub async fn get_newest(&self, key: &[u8], vote: Option<Vote>) -> Result<Option<Bytes>> {
        let leader = self.leader().await?;
        if !vote.is_some_and(|vote| self.shared.standing.leads_by(leader.term, vote)) {
            Box::pin(self.confirm(&leader)).await?;
        }
        // A commit is acknowledged before all of its shards have heard of it, so every reservation counts.
        for writer in leader.reservations.blockers(Timestamp::NEWEST, Interest::Key(key)) {
            Box::pin(self.wait_for(&writer)).await?;
        }
        // The read is an ordinary one from here on, at the newest timestamp that the shard knows to be issued.
        let newest = self.shared.applied.read().as_ref().map(|applied| applied.last_commit.max(applied.view.horizon));
        let snapshot = newest.ok_or(ShardError::NotLeader(None))?;
        for writer in leader.reservations.blockers(snapshot, Interest::Key(key)) {
            Box::pin(self.wait_for(&writer)).await?;
        }
        let view = leader.view.load_full();
        if leader.retired.load(SeqCst) {
            return Err(ShardError::NotLeader(None));
        }
        if snapshot < view.horizon { Err(ShardError::SnapshotTooOld) } else { view.get(key, snapshot) }
    }

    /// The record of each of `keys` at `snapshot`. It stops early, after the record that passes `bytes_max`.
    pub async fn get_many(
        &self,
        keys: &[Vec<u8>],
        snapshot: Timestamp,
        bytes_max: usize,
    ) -> Result<Vec<Option<Bytes>>> {
        self.view_of(snapshot, Interest::Keys(keys)).await?.get_many(keys, snapshot, bytes_max)
    }

    /// The records that `read` may want at `snapshot`; `None` if there are too many.
    pub async fn read(&self, read: &crate::scan::Read, snapshot: Timestamp) -> Result<Option<Vec<Bytes>>> {
        self.read_in(&*self.view_of(snapshot, Interest::Ranges(&read.ranges())).await?, read, snapshot)
    }

    /// As [`Self::read`], in a view of this replica that is known to serve it.
    pub fn read_in(&self, view: &View, read: &crate::scan::Read, snapshot: Timestamp) -> Result<Option<Vec<Bytes>>> {
        let indexes = self.shared.indexes.lock().clone().unwrap_or_default();
        view.read(snapshot, read, &indexes)
    }

    /// The row count of the committed load with this id, if this shard decided it.
    pub async fn loaded_rows(&self, id: LoadId) -> Result<Option<u64>> {
        self.visit_confirmed_leader(move |replica| replica.loaded_rows(&id)).await
    }
}
