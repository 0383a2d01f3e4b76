//! What a node does unasked: it moves the shards' horizons, and settles transactions that have
//! lost their coordinator.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use windrow_shard::{Shard, ShardId, Verdict};

use super::Node;
use super::commit::inform;
use crate::catalog::Table;

const INTERVAL: Duration = Duration::from_secs(1);

impl Node {
    pub async fn keep_up(self: Arc<Self>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.tick().await;
        }
    }

    /// One round. After a restart, the first settles all that the crash interrupted.
    pub async fn tick(&self) {
        let (horizon, tables) = (self.horizon(), self.catalog.tables());
        let shards = tables.by_name.values().flat_map(|table| table.shards.iter().map(move |shard| (table, shard)));
        let restless = shards.filter(|(_, shard)| shard.wants_tick());
        join_all(restless.map(|(table, shard)| self.tick_shard(table, shard, horizon))).await;
    }

    async fn tick_shard(&self, table: &Table, shard: &Shard, horizon: u64) {
        let unsettled = shard.tick(horizon).await;
        let find = |id: &ShardId| table.shards.iter().find(|shard| shard.id() == *id);
        let is_orphan = |txn: &u64| !self.committing.lock().contains(txn);
        for (txn, decider) in unsettled.prepared.iter().filter(|(txn, _)| is_orphan(txn)) {
            // Proposing an abort either finds the outcome that was logged, or makes a late commit lose.
            if let Some(decider) = find(decider)
                && let Ok(verdict) = decider.decide(*txn, Verdict::Aborted, None).await
            {
                inform(*txn, verdict, std::slice::from_ref(shard)).await;
            }
        }
        for (txn, time, participants) in unsettled.committed.iter().filter(|(txn, ..)| is_orphan(txn)) {
            let participants: Vec<_> = participants.iter().filter_map(find).cloned().collect();
            if inform(*txn, Verdict::Committed(*time), &participants).await {
                shard.acknowledge(*txn).await;
            }
        }
    }
}
