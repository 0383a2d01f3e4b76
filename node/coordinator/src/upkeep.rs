//! What a node does unasked: it moves the shards' horizons, settles transactions that have lost
//! their coordinator, and passes each shard that it leads to the node that should.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::JoinSet;
use windrow_common::supervise::joined;
use windrow_rpc::{Health, Heartbeat};
use windrow_shard::consensus::node_of;
use windrow_shard::{ShardId, TxnId};

use crate::Node;
use crate::orphans::Orphan;

const INTERVAL: Duration = Duration::from_secs(1);
/// Shards that a node hands over in one round.
const HANDOVERS_MAX: usize = 100;

#[derive(Default)]
struct Settling {
    /// Found in the last round. By now a coordinator that is alive has named it in a heartbeat.
    suspects: HashSet<(ShardId, TxnId)>,
    /// Likewise, those that had a table frozen.
    freezers: HashSet<TxnId>,
    under_way: HashSet<(ShardId, TxnId)>,
    tasks: JoinSet<(ShardId, TxnId)>,
}

impl Node {
    pub fn heartbeat(&self) -> Heartbeat {
        Heartbeat {
            horizon: self.own_horizon(),
            latest: self.catalog.peers.latest_timestamp(),
            committing: self.committing.lock().iter().copied().collect(),
            reached: self.catalog.peers.reached(),
            room: self.env.space().room(),
            stopping: self.catalog.peers.stopping.load(SeqCst),
            stall: self.catalog.peers.own_stall(),
            connections_replaced: self.catalog.peers.connections_replaced().values().sum(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
        }
    }

    /// On a node that is alone, the first round settles all that a crash interrupted.
    pub async fn keep_up(self: Arc<Self>) {
        let mut settling = Settling::default();
        loop {
            self.env.space().measure();
            self.tick(&mut settling).await;
            self.yield_leads().await;
            self.thaw_orphans(&mut settling);
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn tick(self: &Arc<Self>, settling: &mut Settling) {
        while let Some(ended) = settling.tasks.try_join_next().and_then(joined) {
            settling.under_way.remove(&ended);
        }
        let (horizon, is_alone) = (self.horizon(), self.catalog.state().nodes.len() == 1);
        let restless: Vec<_> = self.catalog.replicas().into_iter().filter(|shard| shard.wants_tick()).collect();
        // One that is installing a snapshot does not answer for a while, and must not hold up the rest.
        let ticks = restless.iter().map(|shard| tokio::time::timeout(INTERVAL, shard.tick(horizon)));
        let suspects = std::mem::take(&mut settling.suspects);
        for (shard, unsettled) in restless.iter().zip(join_all(ticks).await) {
            let unsettled = unsettled.unwrap_or_default();
            let prepared = unsettled.prepared.into_iter().map(|prepare| (prepare.txn, Orphan::Prepared(prepare)));
            let committed =
                unsettled.committed.into_iter().map(|(txn, time, rest)| (txn, Orphan::Committed(time, rest)));
            for (txn, orphan) in prepared.chain(committed) {
                let key = (shard.id(), txn);
                settling.suspects.insert(key);
                // A new leader need not wait a round for a prepare that it has long had as a follower.
                let is_old = suspects.contains(&key) || matches!(&orphan, Orphan::Prepared(it) if it.age > INTERVAL);
                if self.is_orphan(txn) && (is_alone || is_old) && settling.under_way.insert(key) {
                    let (node, shard) = (self.clone(), shard.clone());
                    settling.tasks.spawn(async move {
                        node.settle(&shard, txn, orphan).await;
                        key
                    });
                }
            }
        }
    }

    fn is_orphan(&self, txn: TxnId) -> bool {
        !self.committing.lock().contains(&txn) && !self.catalog.peers.is_committing(txn)
    }

    fn thaw_orphans(self: &Arc<Self>, settling: &mut Settling) {
        let frozen = self.catalog.tables().by_id.values().filter_map(|table| table.definition.frozen_by).collect();
        for txn in std::mem::replace(&mut settling.freezers, frozen) {
            let key = (windrow_catalog::GROUP_ID, txn);
            if settling.freezers.contains(&txn) && self.is_orphan(txn) && settling.under_way.insert(key) {
                let node = self.clone();
                settling.tasks.spawn(async move { node.thaw(txn).await.map_or(key, |()| key) });
            }
        }
    }

    async fn yield_leads(&self) {
        let (state, peers) = (self.catalog.state(), &self.catalog.peers);
        let healths = self.catalog.healths();
        let owed = state.table_shards().filter(|(_, placement)| !placement.moving).filter_map(|(id, placement)| {
            let heir = Some(node_of(placement.voters[0])).filter(|node| *node != peers.me())?;
            Some((self.catalog.route(*id)?.leading().filter(|_| healths.get(&heir) == Some(&Health::Up))?, heir))
        });
        let owed: Vec<_> = owed.take(HANDOVERS_MAX).collect();
        join_all(owed.iter().map(|(shard, heir)| shard.hand_over(vec![*heir]))).await;
    }
}
