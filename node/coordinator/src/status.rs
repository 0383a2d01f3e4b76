//! The cluster, its tables and its shards, as the admin API shows them.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::{GROUP_ID, Placement, State};
use windrow_cluster::inspect::{self, GroupSurvey};
use windrow_cluster::{Table, balance};
use windrow_common::text::listed;
use windrow_proto::admin;
use windrow_rpc::{Health, Healths, Stall};
use windrow_shard::consensus::{NodeId, node_of};
use windrow_shard::{ShardId, Usage};

use crate::Node;

/// How many undecided transactions are listed, oldest first.
const UNDECIDED_SHOWN_MAX: usize = 100;

/// The catalog's state, the nodes' health and the replicas' reports, gathered at one time.
pub struct ClusterStatus<'a> {
    node: &'a Node,
    state: Arc<State>,
    healths: Healths,
    groups: BTreeMap<ShardId, GroupSurvey>,
}

fn usage(Usage { rows, segments, segment_bytes, memtable_bytes }: Usage) -> admin::Usage {
    admin::Usage { rows, segments, segment_bytes, memtable_bytes }
}

impl<'a> ClusterStatus<'a> {
    pub async fn take(node: &'a Node) -> Self {
        let groups = inspect::survey(&node.catalog).await;
        Self { node, state: node.catalog.state(), healths: node.catalog.healths(), groups }
    }

    fn leader(&self, shard: ShardId) -> Option<NodeId> {
        self.groups.get(&shard)?.leader().map(|(node, _)| node)
    }

    pub fn nodes(&self) -> Vec<admin::Node> {
        let describe = |(id, record): (&NodeId, &windrow_catalog::NodeRecord)| {
            let peers = &self.node.catalog.peers;
            let heartbeat =
                if *id == peers.me() { self.node.heartbeat() } else { peers.heartbeat(*id).unwrap_or_default() };
            let state = match self.healths.get(id) {
                Some(Health::Up) => "up",
                Some(Health::Stopping) => "stopping",
                Some(Health::Stalled) => "stalled",
                Some(Health::Dead) => "dead",
                _ => "down",
            };
            let held = self.state.table_shards().filter(|(_, placement)| placement.member_on(*id).is_some());
            admin::Node {
                id: id.0,
                frame_address: record.addresses.frames.clone(),
                grpc_address: record.addresses.grpc.clone(),
                version: heartbeat.version,
                uptime_seconds: heartbeat.uptime_seconds,
                state: state.into(),
                stall: heartbeat.stall.map_or("", Stall::name).into(),
                connections_replaced: heartbeat.connections_replaced,
                draining: record.draining,
                replicas: held.count() as u64,
                leaders: self.state.table_shards().filter(|(shard, _)| self.leader(**shard) == Some(*id)).count()
                    as u64,
            }
        };
        self.state.nodes.iter().map(describe).collect()
    }

    pub fn status(&self) -> admin::StatusResponse {
        let count = |holds: &dyn Fn(ShardId, &Placement) -> bool| {
            self.state.live_shards().filter(|(id, placement)| holds(**id, placement)).count() as u64
        };
        let planned = balance::plan(&self.state, &self.healths);
        let is_misled = |id, placement: &Placement| {
            let heir = node_of(placement.voters[0]);
            id != GROUP_ID
                && self.healths.get(&heir) == Some(&Health::Up)
                && self.leader(id).is_some_and(|node| node != heir)
        };
        let voters = |id| self.groups.get(&id).map_or(0, GroupSurvey::voters_caught_up);
        admin::StatusResponse {
            cluster_id: self.state.header.cluster_id.clone(),
            nodes: self.nodes(),
            tables: self.state.tables.values().filter(|table| table.definition.made_for.is_none()).count() as u64,
            shards: self.state.table_shards().count() as u64,
            under_replicated_shards: count(&|id, placement| voters(id) < self.state.wanted_replicas(placement)),
            unavailable_shards: count(&|id, _| self.leader(id).is_none()),
            moving_shards: count(&|id, p| p.moving || is_misled(id, p) || planned.iter().any(|to| to.shard == id)),
            catalog_leader: self.leader(GROUP_ID).map_or(0, |node| node.0),
            undecided_transactions: self.undecided_transactions(),
        }
    }

    fn undecided_transactions(&self) -> Vec<admin::UndecidedTransaction> {
        let mut found = BTreeMap::<_, admin::UndecidedTransaction>::new();
        for (shard, placement) in self.state.table_shards() {
            let table = self.state.tables.get(&placement.table).map(|table| table.definition.full_name());
            for (id, seconds) in self.groups.get(shard).map_or(&[][..], GroupSurvey::undecided) {
                let transaction = found.entry(*id).or_default();
                transaction.id = id.0;
                transaction.seconds = transaction.seconds.max(*seconds);
                transaction.shards.push(shard.0);
                if let Some(table) = table.as_ref().filter(|table| !transaction.tables.contains(table)) {
                    transaction.tables.push(table.clone());
                }
            }
        }
        found.into_values().take(UNDECIDED_SHOWN_MAX).collect()
    }

    fn replica(group: &GroupSurvey, node: NodeId, placement: &Placement) -> admin::Replica {
        let seen =
            group.leader().and_then(|(_, report)| report.group.members.iter().find(|member| member.node == node));
        let (usage, error) = match group.0.get(&node) {
            Some(Ok(report)) => (Some(usage(report.usage)), report.damage.clone().unwrap_or_default()),
            Some(Err(error)) => (None, error.clone()),
            None => (None, "it does not answer".into()),
        };
        let was_voter = placement.settled.iter().any(|voter| node_of(*voter) == node) && group.leader().is_none();
        admin::Replica {
            node: node.0,
            voter: seen.map_or(was_voter, |member| member.is_voter),
            lag: seen.map_or(0, |member| member.lag),
            caught_up: usage.is_some() && seen.is_some_and(|member| member.has_caught_up),
            usage,
            error,
        }
    }

    pub fn shards(&self, table: &Table) -> Vec<admin::Shard> {
        let describe = |(id, first_hash): (ShardId, &u64)| {
            let group = self.groups.get(&id)?;
            let placement = self.state.shards.get(&id)?;
            let mut replicas: Vec<_> =
                placement.running.iter().map(|member| Self::replica(group, node_of(*member), placement)).collect();
            replicas.sort_by_key(|replica| replica.node);
            let faults = replicas.iter().filter(|replica| !replica.error.is_empty());
            let faults = listed(faults.map(|replica| format!("on node {}, {}", replica.node, replica.error)));
            Some(admin::Shard {
                id: id.0,
                table: table.definition.full_name(),
                first_hash: *first_hash,
                leader: self.leader(id).map_or(0, |node| node.0),
                usage: Some(group.leader().map(|(_, report)| usage(report.usage)).unwrap_or_default()),
                error: if group.leader().is_some() {
                    String::new()
                } else {
                    format!("no leader; {faults}").trim_end_matches("; ").into()
                },
                replicas,
            })
        };
        table.shards.iter().map(|route| route.id).zip(&table.definition.first_hashes).filter_map(describe).collect()
    }

    pub fn table(&self, table: &Table) -> admin::Table {
        let definition = &table.definition;
        let key = definition.key.iter().map(|slot| &definition.columns[*slot]).filter(|column| !column.is_hidden());
        let columns = definition.visible().map(|(_, column)| admin::Column {
            name: column.name.clone(),
            sql_type: column.ty.to_string(),
            not_null: column.not_null,
        });
        let usage = self.shards(table).into_iter().filter_map(|shard| shard.usage).reduce(|a, b| admin::Usage {
            rows: a.rows + b.rows,
            segments: a.segments + b.segments,
            segment_bytes: a.segment_bytes + b.segment_bytes,
            memtable_bytes: a.memtable_bytes + b.memtable_bytes,
        });
        admin::Table {
            name: definition.full_name(),
            columns: columns.collect(),
            primary_key: key.map(|column| column.name.clone()).collect(),
            shards: table.shards.len() as u64,
            replicas: definition.replicas as u64,
            usage,
        }
    }
}
