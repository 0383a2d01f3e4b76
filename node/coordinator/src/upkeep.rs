//! Each node's periodic upkeep: it moves the shards' horizons, settles transactions that have lost
//! their coordinator, and hands each shard that it leads to its preferred leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use windrow_catalog::GROUP_ID;
use windrow_cluster::Catalog;
use windrow_common::supervise::joined;
use windrow_rpc::Health;
use windrow_shard::consensus::{NodeId, node_of};
use windrow_shard::{Env, Shard, ShardId};

use crate::constrain::thaw;
use crate::open_transactions::OpenTransactions;
use crate::orphans::{Orphan, settle};
use crate::schema_change;
use crate::suspects::{Sighting, Suspects, Unfinished};

const INTERVAL: Duration = Duration::from_secs(1);
/// Shards that a node hands over in one round.
const HANDOVERS_MAX: usize = 100;
/// Rounds for which a shard's locks put off its handover, which would lose them.
const LOCKED_ROUNDS_MAX: u32 = 10;

struct Upkeep {
    catalog: Arc<Catalog>,
    transactions: Arc<OpenTransactions>,
    suspects: Suspects,
    /// The running attempts to settle a transaction. Each task returns which one it tried.
    attempts: JoinSet<Unfinished>,
    /// For how many rounds locks have put off each shard's handover.
    locked_rounds: BTreeMap<ShardId, u32>,
}

/// The background job, one round each `INTERVAL`. On a lone node, the first round settles all that a crash interrupted.
pub fn run(catalog: Arc<Catalog>, env: Arc<Env>, transactions: Arc<OpenTransactions>) -> BoxFuture<'static, ()> {
    let mut upkeep = Upkeep {
        catalog,
        transactions,
        suspects: Suspects::default(),
        attempts: JoinSet::new(),
        locked_rounds: BTreeMap::new(),
    };
    Box::pin(async move {
        loop {
            env.space().measure();
            upkeep.begin_round();
            upkeep.tick_replicas().await;
            upkeep.yield_leads().await;
            upkeep.end_abandoned_changes();
            sleep(INTERVAL).await;
        }
    })
}

impl Upkeep {
    fn begin_round(&mut self) {
        while let Some(unfinished) = self.attempts.try_join_next().and_then(joined) {
            self.suspects.attempt_ended(unfinished);
        }
        self.suspects.begin_round();
    }

    /// Tells the replicas the horizon, and settles the orphans that they answer with.
    async fn tick_replicas(&mut self) {
        let horizon = self.transactions.horizon();
        let is_alone = self.catalog.state().nodes.len() == 1;
        let mut replicas = self.catalog.replicas();
        replicas.retain(|shard| shard.wants_tick());
        // A replica that is installing a snapshot does not answer for a while, and must not hold up the rest.
        let answers = join_all(replicas.iter().map(|shard| timeout(INTERVAL, shard.tick(horizon)))).await;
        for (shard, unsettled) in replicas.iter().zip(answers) {
            let unsettled = unsettled.unwrap_or_default();
            let prepared = unsettled.prepared.into_iter().map(|prepare| (prepare.txn, Orphan::Prepared(prepare)));
            let committed =
                unsettled.committed.into_iter().map(|(txn, time, rest)| (txn, Orphan::Committed(time, rest)));
            for (txn, orphan) in prepared.chain(committed) {
                // A new leader need not wait a round for a prepare that it has long had as a follower.
                let is_old = matches!(&orphan, Orphan::Prepared(prepare) if prepare.age > INTERVAL);
                let sighting = Sighting { claim: self.transactions.claim_on(txn), is_overdue: is_alone || is_old };
                if self.suspects.should_settle((shard.id(), txn), sighting) {
                    let catalog = self.catalog.clone();
                    let shard = shard.clone();
                    self.attempts.spawn(async move {
                        settle(&catalog, &shard, txn, orphan).await;
                        (shard.id(), txn)
                    });
                }
            }
        }
    }

    /// Ends the changes to the schema that have lost their coordinator.
    fn end_abandoned_changes(&mut self) {
        let tables = self.catalog.tables();
        let frozen = tables.by_id.values().filter_map(|table| table.definition.frozen_by);
        for txn in frozen.chain(tables.changes.values().map(|change| change.txn)) {
            let sighting = Sighting { claim: self.transactions.claim_on(txn), is_overdue: false };
            if self.suspects.should_settle((GROUP_ID, txn), sighting) {
                let catalog = self.catalog.clone();
                self.attempts.spawn(async move {
                    // If this fails, a later round finds the change still there.
                    drop(thaw(&catalog, txn).await);
                    drop(schema_change::settle(&catalog, txn).await);
                    (GROUP_ID, txn)
                });
            }
        }
    }

    /// Hands each shard that this node leads to the node that its placement prefers.
    async fn yield_leads(&mut self) {
        let healths = self.catalog.healths();
        let mut handovers = Vec::new();
        for (id, placement) in self.catalog.state().table_shards() {
            let preferred = node_of(placement.voters[0]);
            let can_take_over = preferred != self.catalog.peers.me() && healths.get(&preferred) == Some(&Health::Up);
            if can_take_over
                && !placement.moving
                && let Some(shard) = self.catalog.route(*id).and_then(|route| route.leading())
            {
                handovers.push((shard, preferred, placement.pinned));
            }
        }
        handovers.truncate(HANDOVERS_MAX);
        let earlier = std::mem::take(&mut self.locked_rounds);
        let hand_over = |(shard, node, is_pinned): (Arc<Shard>, NodeId, bool)| {
            // An operator who has asked for a leader is not kept waiting.
            let rounds = if is_pinned { LOCKED_ROUNDS_MAX } else { earlier.get(&shard.id()).copied().unwrap_or(0) };
            async move {
                if rounds < LOCKED_ROUNDS_MAX && shard.hand_over_unless_locked(node).await {
                    return None;
                } else if rounds >= LOCKED_ROUNDS_MAX {
                    drop(shard.hand_over(vec![node]).await);
                }
                Some((shard.id(), rounds + 1))
            }
        };
        let handovers = Vec::from_iter(handovers.into_iter().map(hand_over));
        self.locked_rounds = join_all(handovers).await.into_iter().flatten().collect();
    }
}
