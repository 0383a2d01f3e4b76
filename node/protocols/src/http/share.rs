//! The shards that this node reports ("speaks for") in its metrics, so that a sum over the nodes counts each once.
//!
//! A shard's leader reports it. A shard without a leader is reported by the first of its nodes that works, or else
//! by the first working node of the cluster.

use std::collections::BTreeMap;

use windrow_catalog::{GROUP_ID, Placement};
use windrow_cluster::Catalog;
use windrow_cluster::balance::has_majority;
use windrow_rpc::Health;
use windrow_shard::consensus::{NodeId, node_of};
use windrow_shard::{Report, ShardId};

/// The state of a shard that this node reports.
pub struct ReportedShard<'a> {
    /// The report of this node's replica, if it has one that works.
    pub report: Option<&'a Report>,
    pub has_leader: bool,
    pub is_under_replicated: bool,
}

/// The shards that this node reports. `reports` come from its own replicas.
pub fn share<'a>(catalog: &Catalog, reports: &BTreeMap<ShardId, &'a Report>) -> BTreeMap<ShardId, ReportedShard<'a>> {
    let state = catalog.state();
    let healths = catalog.healths();
    let works = |node: &NodeId| matches!(healths.get(node), Some(Health::Up | Health::Stopping));
    let lacks_leader = |id: ShardId, placement: &Placement| {
        let knows_none = match id {
            GROUP_ID => catalog.leader().is_none(),
            _ => reports.contains_key(&id) && catalog.replica(id).is_some_and(|replica| replica.followed().is_none()),
        };
        knows_none || !has_majority(placement.settled.iter().copied().map(node_of), &healths)
    };
    let spoken = |id: ShardId, placement: &Placement| {
        let report = reports.get(&id).copied();
        let members = report.map_or(&[][..], |report| &report.group.members);
        let voters = members.iter().filter(|member| member.is_voter && member.has_caught_up).count();
        let first = placement.nodes().into_iter().chain(healths.keys().copied()).find(works);
        let has_leader = !members.is_empty();
        let speaks = has_leader || first == Some(catalog.peers.me()) && lacks_leader(id, placement);
        speaks.then(|| ReportedShard {
            report,
            has_leader,
            is_under_replicated: voters < state.wanted_replicas(placement),
        })
    };
    state.live_shards().filter_map(|(id, placement)| Some((*id, spoken(*id, placement)?))).collect()
}
