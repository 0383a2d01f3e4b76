//! What this node has open: snapshots, which shards must keep readable, and commits, which nobody else may settle.
//! Its heartbeats tell the other nodes of both.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use windrow_cluster::Catalog;
use windrow_codec::Result;
use windrow_rpc::Claim;
use windrow_shard::{Timestamp, TxnId};

pub struct OpenTransactions {
    catalog: Arc<Catalog>,
    floors: Mutex<Floors>,
    /// Transactions that this node is taking through a commit in two phases.
    committing: Mutex<HashSet<TxnId>>,
}

/// An open snapshot. While it lives, shards keep the rows that are visible at `time`.
pub struct Snapshot {
    pub time: Timestamp,
    floor: Timestamp,
    open: Arc<OpenTransactions>,
}

/// While this lives, its transaction is not taken for an orphan.
pub struct CommitGuard {
    snapshot: Arc<Snapshot>,
}

impl OpenTransactions {
    pub fn new(catalog: Arc<Catalog>) -> Arc<Self> {
        Arc::new(Self { catalog, floors: Mutex::default(), committing: Mutex::default() })
    }

    pub async fn snapshot(self: &Arc<Self>) -> Result<Snapshot> {
        // The snapshot is registered before its time is known, so that no horizon can slip past in between.
        let mut snapshot = {
            let mut floors = self.floors.lock();
            let floor = self.catalog.peers.latest_timestamp();
            floors.add(floor);
            Snapshot { time: floor, floor, open: self.clone() }
        };
        snapshot.time = self.catalog.timestamp().await?;
        Ok(snapshot)
    }

    /// Takes a snapshot and claims its transaction id, for work that has no transaction of its own.
    pub async fn begin_commit(self: &Arc<Self>) -> Result<CommitGuard> {
        Ok(CommitGuard::new(self.snapshot().await?.into()))
    }

    /// Keeps every shard's horizon where it is, for as long as the result lives.
    pub fn hold_horizon(self: &Arc<Self>) -> Snapshot {
        self.floors.lock().add(Timestamp::ZERO);
        Snapshot { time: Timestamp::ZERO, floor: Timestamp::ZERO, open: self.clone() }
    }

    /// A time below every snapshot in the cluster that is open or yet to come.
    pub fn horizon(&self) -> Timestamp {
        self.own_horizon().min(self.catalog.peers.horizon())
    }

    /// A time below every snapshot on this node that is open or yet to come.
    pub fn own_horizon(&self) -> Timestamp {
        let floors = self.floors.lock();
        floors.lowest().unwrap_or_else(|| self.catalog.peers.latest_timestamp())
    }

    pub fn committing(&self) -> Vec<TxnId> {
        self.committing.lock().iter().copied().collect()
    }

    pub fn claim_on(&self, txn: TxnId) -> Claim {
        if self.committing.lock().contains(&txn) { Claim::Held } else { self.catalog.peers.claim_on(txn) }
    }
}

impl Snapshot {
    /// The id of the transaction that begins with this snapshot.
    pub fn txn(&self) -> TxnId {
        TxnId::beginning_at(self.time)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.open.floors.lock().remove(self.floor);
    }
}

impl CommitGuard {
    pub fn new(snapshot: Arc<Snapshot>) -> Self {
        snapshot.open.committing.lock().insert(snapshot.txn());
        Self { snapshot }
    }

    pub fn txn(&self) -> TxnId {
        self.snapshot.txn()
    }
}

impl Drop for CommitGuard {
    fn drop(&mut self) {
        self.snapshot.open.committing.lock().remove(&self.txn());
    }
}

/// How many open snapshots have each floor. A snapshot's floor is a time known to be below its own.
#[derive(Default)]
struct Floors(BTreeMap<Timestamp, usize>);

impl Floors {
    fn add(&mut self, floor: Timestamp) {
        *self.0.entry(floor).or_default() += 1;
    }

    fn remove(&mut self, floor: Timestamp) {
        let count = self.0.get_mut(&floor).expect("each snapshot removes the floor that it added");
        *count -= 1;
        if *count == 0 {
            self.0.remove(&floor);
        }
    }

    fn lowest(&self) -> Option<Timestamp> {
        self.0.keys().next().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_floor_holds_until_its_last_snapshot_ends() {
        let mut floors = Floors::default();
        [7, 5, 5].map(Timestamp).into_iter().for_each(|floor| floors.add(floor));
        floors.remove(Timestamp(5));
        assert_eq!(floors.lowest(), Some(Timestamp(5)));
        floors.remove(Timestamp(5));
        assert_eq!(floors.lowest(), Some(Timestamp(7)));
        floors.remove(Timestamp(7));
        assert_eq!(floors.lowest(), None);
    }
}
