//! Finishing a transaction that has lost its coordinator.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};
use windrow_catalog::GROUP_ID;
use windrow_cluster::call::CommitTime;
use windrow_cluster::{Catalog, Route};
use windrow_codec::text::quoted;
use windrow_common::text::listed;
use windrow_shard::consensus::Durability;
use windrow_shard::{OpenPrepare, Result, Shard, ShardError, ShardId, Timestamp, TxnId, Verdict};

use crate::commit::inform;
use crate::open_transactions::Snapshot;

/// How long prepares found at start-up may hold the horizon back, and how often to check whether they are settled.
const INHERITED_HOLD_MAX: Duration = Duration::from_secs(600);
const INHERITED_CHECK: Duration = Duration::from_millis(200);

/// An orphaned transaction's state on one shard.
pub enum Orphan {
    Prepared(OpenPrepare),
    /// This shard decided to commit, at this time. The listed participants may not have heard yet.
    Committed(Timestamp, Vec<ShardId>),
}

/// Finishes an orphan on `shard`. If that fails, a later round of upkeep finds the orphan again.
pub(super) async fn settle(catalog: &Catalog, shard: &Shard, txn: TxnId, orphan: Orphan) {
    match orphan {
        Orphan::Prepared(prepare) => match outcome_of(catalog, &prepare, shard.id()).await {
            Ok(verdict) => drop(shard.resolve(txn, verdict).await),
            Err(error) => shard.report_obstacle(txn, error.to_string()).await,
        },
        Orphan::Committed(time, participants) => {
            if let Ok(participants) = surviving(catalog, &participants)
                && inform(txn, Verdict::Committed(time), &participants, Durability::Synced).await
            {
                drop(shard.acknowledge(txn).await);
            }
        }
    }
}

/// The routes to those of `shards` that have not been deleted. Fails if this node's catalog has yet to hear of one.
fn surviving(catalog: &Catalog, shards: &[ShardId]) -> Result<Vec<Arc<Route>>> {
    let state = catalog.state();
    let unknown = |shard| ShardError::Unavailable(format!("this node has yet to hear of shard {shard}"));
    let surviving = shards.iter().filter(|shard| !state.is_deleted(**shard));
    surviving.map(|shard| catalog.route(*shard).ok_or_else(|| unknown(shard))).collect()
}

/// The outcome of a transaction that `shard` has prepared.
async fn outcome_of(catalog: &Catalog, prepare: &OpenPrepare, shard: ShardId) -> Result<Verdict> {
    let OpenPrepare { txn, participants, .. } = prepare;
    if participants[0] == GROUP_ID {
        return Ok(crate::schema_change::outcome(catalog, *txn).await?);
    }
    if let Some(decider) = surviving(catalog, &participants[..1])?.pop() {
        // Proposing an abort either finds the outcome that was logged, or makes a late commit lose.
        return decider.decide(*txn, Verdict::Aborted, None).await;
    }
    // The deciding shard is deleted: its nodes are gone for good, or release 0.1.0 deleted it without waiting.
    let others = surviving(catalog, participants)?;
    let asked: Vec<_> = others.iter().map(|other| other.call(CommitTime { txn: *txn })).collect();
    let verdict = Verdict::from(try_join_all(asked).await?.into_iter().flatten().next());
    let cause = "the table that was to decide it has been dropped";
    if verdict == Verdict::Aborted {
        tracing::warn!(
            shard = shard.0,
            "transaction {txn} is aborted: {cause}, and no other shard remembers a commit. \
             If one has forgotten it, the transaction is there in part; check {}",
            tables_of(catalog, participants)
        );
    } else {
        tracing::warn!(
            shard = shard.0,
            "transaction {txn} is committed: {cause}, and another shard remembers its commit"
        );
    }
    Ok(verdict)
}

fn tables_of(catalog: &Catalog, shards: &[ShardId]) -> String {
    let state = catalog.state();
    let tables = shards.iter().filter_map(|shard| state.tables.get(&state.shards.get(shard)?.table));
    listed(BTreeSet::from_iter(tables.map(|table| quoted(&table.definition.full_name()))))
}

/// Returns a task that keeps `hold` open until the prepares now on this node's replicas are settled. Until then
/// no shard may forget an outcome, since it may be the last to know it.
pub async fn keep_for_inherited_prepares(catalog: &Catalog, hold: Snapshot) -> impl Future<Output = ()> + use<> {
    let replicas = catalog.replicas();
    let found = join_all(replicas.iter().map(|shard| shard.prepares())).await;
    let mut inherited: Vec<_> = replicas.into_iter().zip(found.into_iter().map(Result::unwrap_or_default)).collect();
    inherited.retain(|(_, prepares)| !prepares.is_empty());
    let hold = (!inherited.is_empty()).then_some(hold);
    async move {
        let deadline = Instant::now() + INHERITED_HOLD_MAX;
        for (shard, prepares) in inherited {
            while Instant::now() < deadline && shard.prepares().await.is_ok_and(|now| !now.is_disjoint(&prepares)) {
                sleep(INHERITED_CHECK).await;
            }
        }
        drop(hold);
    }
}
