//! The transactions that a replica knows to be unfinished. Their coordinators may have died.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::Replica;
use crate::store::command::Command;
use crate::{ShardId, Timestamp, TxnId, Verdict};

/// A transaction that holds keys here until its outcome arrives.
#[derive(Clone, Debug)]
pub struct OpenPrepare {
    pub txn: TxnId,
    /// The shards that take part. The first is the deciding shard.
    pub participants: Vec<ShardId>,
    /// The time since this replica applied the prepare, or last started.
    pub age: Duration,
}

#[derive(Debug, Default)]
pub struct Unsettled {
    pub prepared: Vec<OpenPrepare>,
    /// Commits decided here, each with the shards that may not know yet.
    pub committed: Vec<(TxnId, Timestamp, Vec<ShardId>)>,
}

fn shard_ids(logged: &[u64]) -> Vec<ShardId> {
    logged.iter().copied().map(ShardId).collect()
}

impl Replica {
    pub(super) fn unsettled(&self) -> Unsettled {
        let acknowledged: HashSet<_> = self.maintenance.acknowledged.iter().copied().collect();
        let outcomes = self.store.ledger.outcomes.values();
        let owed = outcomes.filter(|outcome| !outcome.uninformed.is_empty() && !acknowledged.contains(&outcome.txn()));
        let prepared = self.store.prepared.values().map(|prepared| OpenPrepare {
            txn: prepared.record.txn(),
            participants: shard_ids(&prepared.record.participants),
            age: prepared.since.elapsed(),
        });
        Unsettled {
            prepared: prepared.collect(),
            committed: owed
                .filter_map(|owed| Some((owed.txn(), owed.verdict().time()?, shard_ids(&owed.uninformed))))
                .collect(),
        }
    }

    /// Transactions that hold keys here, or whose outcome others have yet to acknowledge.
    pub fn unsettled_count(&self) -> usize {
        let owed = self.store.ledger.outcomes.values().filter(|outcome| !outcome.uninformed.is_empty());
        self.store.prepared.len().max(self.leader.reservations.all().len()) + owed.count()
    }

    /// Each prepare that has been open for `age` or longer, with its age in seconds.
    pub fn prepares_older_than(&self, age: Duration) -> Vec<(TxnId, u64)> {
        let ages = self.store.prepared.iter().map(|(txn, prepared)| (*txn, prepared.since.elapsed()));
        ages.filter(|(_, own)| *own >= age).map(|(txn, own)| (txn, own.as_secs())).collect()
    }

    /// The transactions that are prepared here, or have a prepare in the log that is yet to be applied.
    pub fn prepares(&self) -> BTreeSet<TxnId> {
        let logged = self.group.unapplied().filter_map(|entry| match Command::from_bytes(entry.data.clone()) {
            Ok(Some(Command::Prepare(prepare))) => Some(prepare.txn()),
            _ => None,
        });
        logged.chain(self.store.prepared.keys().copied()).collect()
    }

    /// The shards that decide the transactions which are unsettled here.
    pub fn needed_deciders(&self) -> BTreeSet<ShardId> {
        let Unsettled { prepared, committed } = self.unsettled();
        let own = (!committed.is_empty()).then_some(self.shared.config.id);
        prepared.iter().filter_map(|prepare| prepare.participants.first().copied()).chain(own).collect()
    }

    pub fn outcome(&self, txn: TxnId) -> Option<Verdict> {
        self.store.ledger.verdict(txn)
    }
}
