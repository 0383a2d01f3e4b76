//! The whole cluster at one time, as the status page and the system tables both show it.

use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::timeout;
use windrow_access::Account;
use windrow_catalog::Role;
use windrow_cluster::Catalog;
use windrow_rpc::{Method, Question, Request};
use windrow_shard::consensus::Transport;

use crate::Node;
use crate::activity::{Activity, Query, Sample};
use crate::status::ClusterStatus;

const ANSWER_TIME_MAX: Duration = Duration::from_secs(2);

/// Asks a node for its running queries and its samples.
#[derive(Serialize, Deserialize)]
struct ReportActivity;

impl Request for ReportActivity {
    const METHOD: Method = Method::Activity;

    fn is_bulk(&self) -> bool {
        true
    }
}

impl Question for ReportActivity {
    type Answer = (Vec<Query>, Vec<Sample>);
}

/// Asks a node to stop what a connection is running. The answer says whether the connection was busy.
#[derive(Serialize, Deserialize)]
pub struct Cancel {
    pub connection: i32,
    /// The user that the connection must belong to.
    pub owner: Option<String>,
}

impl Request for Cancel {
    const METHOD: Method = Method::Cancel;
}

impl Question for Cancel {
    type Answer = bool;
}

/// The answers of the other nodes that are up.
async fn ask_others<Q: Question>(catalog: &Catalog, request: &Q) -> Vec<Q::Answer> {
    let state = catalog.state();
    let peers = &catalog.peers;
    let others = state.nodes.keys().filter(|node| **node != peers.me() && peers.is_up(**node));
    let asked: Vec<_> = others.map(|node| timeout(ANSWER_TIME_MAX, peers.ask(*node, request))).collect();
    join_all(asked).await.into_iter().flatten().flatten().collect()
}

pub fn own_activity(catalog: &Catalog, activity: &Activity) -> (Vec<Query>, Vec<Sample>) {
    (activity.queries(catalog.peers.me()), activity.metrics.samples())
}

/// The running queries, longest first, and the samples of all nodes. Only an admin sees the text of others' queries.
pub async fn activity_for(catalog: &Catalog, activity: &Activity, viewer: &Account) -> (Vec<Query>, Vec<Sample>) {
    let (mut queries, mut samples) = own_activity(catalog, activity);
    for (more_queries, more_samples) in ask_others(catalog, &ReportActivity).await {
        queries.extend(more_queries);
        samples.extend(more_samples);
    }
    if viewer.require(Role::Admin, catalog).is_err() {
        queries.iter_mut().filter(|it| it.user_name != viewer.name).for_each(|it| it.query = None);
    }
    queries.sort_by_key(|query| std::cmp::Reverse(query.elapsed_ms));
    (queries, samples)
}

/// Cancels what connection `id` is running, on any node, and says whether it was busy.
/// Only an admin can cancel another user's.
pub async fn cancel(catalog: &Catalog, activity: &Activity, id: i32, by: &Account) -> bool {
    let owner = by.require(Role::Admin, catalog).is_err().then(|| by.name.clone());
    activity.cancel(id, owner.as_deref())
        || ask_others(catalog, &Cancel { connection: id, owner }).await.contains(&true)
}

/// The lists of the [`overview`] that are about sessions, which take no word from any shard.
pub fn sessions<'a>(node: &'a Node, viewer: &'a Account) -> BoxFuture<'a, Value> {
    Box::pin(async move {
        let ((queries, metrics), (sessions, locks)) =
            tokio::join!(activity_for(&node.catalog, &node.activity, viewer), crate::locks::listing(node, viewer));
        json!({ "queries": queries, "metrics": metrics, "sessions": sessions, "locks": locks })
    })
}

/// The cluster's overview as JSON. Each list in it is also the system table `windrow_NAME`.
pub fn overview<'a>(node: &'a Node, viewer: &'a Account) -> BoxFuture<'a, Value> {
    Box::pin(async move {
        let (cluster, mut of_sessions) = tokio::join!(ClusterStatus::take(node), sessions(node, viewer));
        let status = cluster.status();
        let catalog = node.catalog.tables();
        let nodes = status.nodes.iter().map(|node| {
            json!({
                "id": node.id, "state": node.state, "draining": node.draining, "frame_address": node.frame_address,
                "grpc_address": node.grpc_address, "version": node.version, "uptime_seconds": node.uptime_seconds,
                "replicas": node.replicas, "leaders": node.leaders,
                "stall": Some(&node.stall).filter(|stall| !stall.is_empty()),
            })
        });
        let tables = catalog.by_id.values().filter(|table| table.definition.made_for.is_none()).map(|table| {
            let is_known = cluster.shards(table).into_iter().all(|shard| shard.leader != 0);
            let table = cluster.table(table);
            let usage = if is_known { table.usage } else { None };
            json!({
                "name": table.name, "rows": usage.map(|it| it.rows), "shards": table.shards, "replicas": table.replicas,
                "segments": usage.map(|it| it.segments), "segment_bytes": usage.map(|it| it.segment_bytes),
                "memtable_bytes": usage.map(|it| it.memtable_bytes),
            })
        });
        let shards = catalog.by_id.values().flat_map(|table| cluster.shards(table)).map(|shard| {
            let usage = if shard.leader == 0 { None } else { shard.usage };
            let replicas = shard.replicas.iter();
            json!({
                "id": shard.id, "table_name": shard.table, "leader": Some(shard.leader).filter(|node| *node != 0),
                "nodes": Vec::from_iter(replicas.clone().map(|replica| replica.node)),
                "lagging": Vec::from_iter(replicas.filter(|replica| !replica.caught_up).map(|replica| replica.node)),
                "rows": usage.map(|it| it.rows), "segment_bytes": usage.map(|it| it.segment_bytes),
                "error": Some(&shard.error).filter(|error| !error.is_empty()),
            })
        });
        json!({
            "node": node.catalog.peers.me(),
            "cluster": {
                "id": status.cluster_id, "under_replicated_shards": status.under_replicated_shards,
                "unavailable_shards": status.unavailable_shards, "moving_shards": status.moving_shards,
                "undecided_transactions": status.undecided_transactions.len(),
                "catalog_leader": Some(status.catalog_leader).filter(|node| *node != 0),
            },
            "nodes": Vec::from_iter(nodes), "tables": Vec::from_iter(tables), "shards": Vec::from_iter(shards),
            "queries": of_sessions["queries"].take(), "metrics": of_sessions["metrics"].take(),
            "sessions": of_sessions["sessions"].take(), "locks": of_sessions["locks"].take(),
        })
    })
}
