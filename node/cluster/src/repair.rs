//! Scrubbing this node's replicas, and repairing those that are damaged from other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use tokio::time::{Instant, sleep, timeout};
use windrow_shard::consensus::Transport;
use windrow_shard::{Env, Shard, ShardId};

use crate::Catalog;

/// The end of the warning that is logged when a replica is found damaged.
pub const FOUND_DAMAGED: &str = "it will be repaired if another replica is sound";
const INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a repair that failed doubles up to this, since each may copy a whole shard.
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(300);
/// The first scrub starts no later than this, so that a node which restarts often is scrubbed too.
const FIRST_SCRUB_AFTER_MAX: Duration = Duration::from_secs(600);

/// The background job that checks the files of this node's replicas every `interval`.
pub fn scrub(catalog: Arc<Catalog>, interval: Duration) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        sleep(interval.min(FIRST_SCRUB_AFTER_MAX)).await;
        loop {
            let next = sleep(interval);
            for shard in catalog.replicas() {
                if let Err(error) = shard.scrub().await
                    && shard.failure().is_none()
                {
                    tracing::warn!(shard = shard.id().0, "its files could not be checked: {error}");
                }
            }
            next.await;
        }
    })
}

/// The background job that finds this node's damaged replicas, and repairs them one at a time.
pub fn run(catalog: Arc<Catalog>, env: Arc<Env>) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        // For each damaged replica, when to try the next repair, and the pause that led up to that.
        let mut damaged = BTreeMap::<ShardId, (Instant, Duration)>::new();
        loop {
            let is_alarmed = timeout(INTERVAL, env.damage_found()).await.is_ok();
            let mut suspects = catalog.replicas();
            suspects.retain(|shard| is_alarmed || shard.is_wrecked() || damaged.contains_key(&shard.id()));
            let found = join_all(suspects.iter().map(|shard| shard.damage())).await;
            let before = std::mem::take(&mut damaged);
            for (shard, damage) in suspects.iter().zip(found).filter_map(|(shard, damage)| Some((shard, damage?))) {
                let (due, pause) = before.get(&shard.id()).copied().unwrap_or_else(|| {
                    tracing::warn!(shard = shard.id().0, "{damage}; {FOUND_DAMAGED}");
                    (Instant::now(), INTERVAL / 2)
                });
                let pause_next = (2 * pause).min(RETRY_PAUSE_MAX);
                match if Instant::now() < due { None } else { repair(&catalog, shard).await } {
                    Some(true) => None,
                    Some(false) => damaged.insert(shard.id(), (Instant::now() + pause_next, pause_next)),
                    None => damaged.insert(shard.id(), (due, pause)),
                };
            }
        }
    })
}

/// Repairs `shard` from another node, and says whether that worked; `None` if there is no node to copy from.
async fn repair(catalog: &Catalog, shard: &Shard) -> Option<bool> {
    let peers = &catalog.peers;
    let route = catalog.route(shard.id())?;
    let mut others = Vec::clone(&route.locator.nodes());
    others.retain(|node| *node != peers.me() && peers.is_up(*node) && !peers.is_stalled(*node));
    others.sort_by_key(|node| Some(*node) != shard.followed());
    others.first()?;
    // Hand leadership over first, so that requests find sound files. A replica under repair does not take it back.
    let deadline = Instant::now() + INTERVAL;
    while Instant::now() < deadline && shard.hand_over(others.clone()).await.unwrap_or(false) {
        sleep(INTERVAL / 100).await;
    }
    for node in others {
        match shard.repair(node).await {
            Ok(()) => {
                tracing::info!(shard = shard.id().0, "its replica has been repaired from node {node}");
                return Some(true);
            }
            Err(error) => tracing::warn!(shard = shard.id().0, "it could not be repaired from node {node}: {error}"),
        }
    }
    Some(false)
}
