//! Reads on a follower. The leader says which entry of its log covers a snapshot, and a follower that has applied that
//! entry holds every write at or below the snapshot, except those that the cover lists as pending.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Shard;
use crate::actor::Visit;
use crate::consensus::EntryId;
use crate::replica::{Interest, Reservation};
use crate::{Result, ShardError, Timestamp, View};

/// Bytes of keys that a cover lists. A write whose keys do not fit counts as a write of every key.
const PENDING_KEY_BYTES_MAX: usize = 4 << 10;

/// A write that held keys when a cover was made, and may yet land at or below its timestamp.
#[derive(Clone, Serialize, Deserialize)]
struct Pending {
    earliest_commit: Timestamp,
    /// `None` if they are too many to list.
    keys: Option<Vec<Vec<u8>>>,
}

/// A leader's word on what a replica needs in order to serve snapshots up to `through`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cover {
    pub through: Timestamp,
    pub entry: EntryId,
    pending: Vec<Pending>,
}

impl Cover {
    /// Whether a replica that has applied the cover's entry can serve this read.
    pub fn allows(&self, snapshot: Timestamp, interest: Interest) -> bool {
        let touches =
            |pending: &Pending| pending.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| interest.includes(key)));
        snapshot <= self.through
            && !self.pending.iter().any(|pending| pending.earliest_commit <= snapshot && touches(pending))
    }
}

fn list_pending(writers: &[Arc<Reservation>]) -> Vec<Pending> {
    let mut room = PENDING_KEY_BYTES_MAX;
    let pending = |writer: &Arc<Reservation>| {
        let left = writer.keys().iter().try_fold(room, |room, key| room.checked_sub(key.len()));
        let left = left.filter(|_| !writer.has_unlisted_keys());
        room = left.unwrap_or(room);
        let keys = left.map(|_| writer.keys().iter().map(|key| key.to_vec()).collect());
        Pending { earliest_commit: writer.earliest_commit(), keys }
    };
    writers.iter().map(pending).collect()
}

impl Shard {
    /// The leader's cover for `through`, which must have been issued. With `waits`, nothing in it is pending.
    pub async fn cover(&self, through: Timestamp, waits: bool) -> Result<Cover> {
        let leader = self.leader_for(through).await?;
        let mut writers = leader.reservations.blockers(through, Interest::All);
        if waits {
            for writer in writers.drain(..) {
                self.wait_for(&writer).await?;
            }
        }
        // A write that is no longer among the reservations was published before it left them.
        let entry = self.applied_entry().filter(|_| !leader.retired.load(SeqCst));
        Ok(Cover { through, entry: entry.ok_or(ShardError::NotLeader(None))?, pending: list_pending(&writers) })
    }

    /// The last entry that this replica has applied, which is a committed one.
    pub fn applied_entry(&self) -> Option<EntryId> {
        self.shared.applied.read().as_ref().map(|applied| applied.entry)
    }

    fn has_applied(&self, entry: EntryId) -> bool {
        self.applied_entry().is_some_and(|applied| applied.index >= entry.index)
    }

    /// Tells this replica that `entry` is committed, so that it need not wait to hear that from Raft.
    pub fn hear_commit(&self, entry: EntryId) {
        if !self.has_applied(entry) {
            drop(self.actor.tell(Visit(Box::new(move |replica| replica.group.hear_commit(entry)))).try_send());
        }
    }

    /// Returns once this replica has applied `entry`, which is committed. The caller limits the wait.
    pub async fn catch_up(&self, entry: EntryId) {
        self.hear_commit(entry);
        loop {
            let changed = self.shared.has_applied.notified();
            if self.has_applied(entry) {
                return;
            }
            changed.await;
        }
    }

    /// A view that serves a read at `snapshot`, if `cover` allows that and this replica has caught up with it.
    pub fn view_under(&self, cover: &Cover, snapshot: Timestamp, interest: Interest) -> Option<Arc<View>> {
        if !cover.allows(snapshot, interest) {
            return None;
        }
        let applied = self.shared.applied.read();
        let applied = applied.as_ref()?;
        (applied.entry.index >= cover.entry.index && applied.view.horizon <= snapshot).then(|| applied.view.clone())
    }

    /// Whether one of the segments that this replica would scan is known to be damaged.
    pub fn has_damaged_rows(&self) -> bool {
        let applied = self.shared.applied.read();
        applied.iter().flat_map(|applied| applied.view.parts()).any(|part| part.segment.damage().is_some())
    }

    /// The record that `key` has on this replica, which may be out of date, or be missed while it is being replaced.
    pub fn guess(&self, key: &[u8]) -> Option<Bytes> {
        let view = self.shared.applied.read().as_ref()?.view.clone();
        view.get(key, Timestamp::NEWEST).ok()?
    }
}
