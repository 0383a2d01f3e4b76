//! Freeing the locks whose owners are gone, and renewing those of this node's sessions.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use tokio::time::sleep;
use windrow_shard::locks::Owner;

use super::census::AskLockers;
use crate::Node;

const INTERVAL: Duration = Duration::from_secs(1);

type Requests = BTreeSet<(Owner, u64)>;

/// What the last round has seen.
#[derive(Default)]
struct Seen {
    requests: Requests,
    /// Those whose owners' nodes could not be asked.
    unreachable: Requests,
}

/// Drops the locks that have lasted since the last round, and that their owners do not know of. Those of a node that
/// is down or stalled get one round more, in which its sessions learn that they are cut off.
async fn evict(node: &Node, seen: Seen) -> Seen {
    let replicas = node.catalog.replicas();
    let mut requests = node.locks.objects.requests();
    requests.extend(replicas.iter().flat_map(|shard| shard.lock_requests()));
    let old = Vec::from_iter(requests.intersection(&seen.requests).copied());
    let mut unreachable = Requests::new();
    if old.is_empty() {
        return Seen { requests, unreachable };
    }
    let asked = node.locking_nodes();
    let reports = node.reports(AskLockers { with_details: false }).await;
    let lockers =
        std::collections::BTreeMap::from_iter(reports.values().flatten().map(|report| (report.owner, report)));
    for (owner, step) in old {
        let is_dead = match reports.contains_key(&owner.node) {
            true => lockers.get(&owner).is_none_or(|report| !report.live.iter().any(|steps| steps.contains(&step))),
            false if asked.contains(&owner.node) => false,
            false => unreachable.insert((owner, step)) && seen.unreachable.contains(&(owner, step)),
        };
        if is_dead {
            node.locks.objects.release(owner, &(step..step + 1));
            replicas.iter().for_each(|shard| shard.evict(owner, &(step..step + 1)));
        }
    }
    Seen { requests, unreachable }
}

/// The background job.
pub fn run(node: Arc<Node>) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut seen = Seen::default();
        loop {
            sleep(INTERVAL).await;
            let lockers = node.locks.lockers();
            let renewals = Vec::from_iter(lockers.into_iter().map(|locker| async move { locker.renew().await }));
            (seen, _) = tokio::join!(evict(&node, seen), join_all(renewals));
        }
    })
}
