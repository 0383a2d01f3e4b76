//! The snapshots that are open on this node, which shards must keep readable.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use windrow_codec::Result;
use windrow_shard::Timestamp;

use crate::Node;

/// How many open snapshots there are above each time.
#[derive(Default)]
pub struct Snapshots(Mutex<BTreeMap<Timestamp, usize>>);

/// A time to read at, and the id of any transaction that begins with it.
pub struct Snapshot {
    pub time: Timestamp,
    floor: Timestamp,
    open: Arc<Snapshots>,
}

impl Node {
    pub async fn snapshot(&self) -> Result<Snapshot> {
        // Registered before its time is known, so that no horizon can slip past in between.
        let mut snapshot = {
            let mut open = self.snapshots.0.lock();
            let floor = self.catalog.peers.latest_timestamp();
            *open.entry(floor).or_default() += 1;
            Snapshot { time: floor, floor, open: self.snapshots.clone() }
        };
        snapshot.time = self.catalog.timestamp().await?;
        Ok(snapshot)
    }

    /// Keeps every shard's horizon where it is, for as long as the result lives.
    pub fn hold_horizon(&self) -> Snapshot {
        *self.snapshots.0.lock().entry(0).or_default() += 1;
        Snapshot { time: 0, floor: 0, open: self.snapshots.clone() }
    }

    /// A time below every snapshot in the cluster that is open or yet to come.
    pub fn horizon(&self) -> Timestamp {
        self.own_horizon().min(self.catalog.peers.horizon())
    }

    pub(super) fn own_horizon(&self) -> Timestamp {
        let open = self.snapshots.0.lock();
        open.first_key_value().map_or_else(|| self.catalog.peers.latest_timestamp(), |(floor, _)| *floor)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut open = self.open.0.lock();
        match open.get_mut(&self.floor) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(open.remove(&self.floor)),
        }
    }
}
