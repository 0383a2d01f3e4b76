//! The state that the catalog's log is applied to. It advances through plain calls, the same on
//! every node. It is stored and sent as JSON, so field names are part of the format.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use windrow_codec::{Result, SqlState};
use windrow_rpc::Addresses;
use windrow_rpc::version::Version;
use windrow_shard::consensus::{MemberId, NODE_ID_MAX, NodeId, member_id, node_of};
use windrow_shard::{ObjectId, ShardId, Timestamp};

use crate::definition::REPLICAS_DEFAULT;
use crate::placement::DroppedTable;
use crate::{Counter, Definition, GROUP_ID, Object, Placement, SchemaChange, Tally};

/// How many request ids are remembered, so that a schema change sent again after a failover is applied once.
const REQUESTS_MAX: usize = 512;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub header: Header,
    pub nodes: BTreeMap<NodeId, NodeRecord>,
    pub tables: BTreeMap<ObjectId, TableRecord>,
    pub objects: BTreeMap<ObjectId, Object>,
    /// The placement of every group, including the catalog's own and, for a while, the shards of dropped tables.
    pub shards: BTreeMap<ShardId, Placement>,
}

/// The cluster's id and its counters. No id that they give out is ever used twice.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub cluster_id: String,
    /// Timestamps up to this one may have been handed out.
    pub timestamps_reserved: u64,
    last_node: NodeId,
    /// Rises with each change to tables and objects.
    pub schema_version: u64,
    /// The last id given out. Tables, objects, indexes, constraints and sequences share this counter.
    pub last_id: u64,
    /// How many values of each sequence nodes have taken, for those that have no entry in `counters` yet.
    pub sequences: BTreeMap<ObjectId, u64>,
    #[serde(default)]
    pub counters: BTreeMap<ObjectId, Counter>,
    /// The protocol version that every node must speak, since the logs may hold what it has added.
    #[serde(default)]
    pub protocol: Version,
    /// The last number given to a shard or to a later replica. They share a counter, since either names a directory.
    last_slot: u64,
    requests: VecDeque<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeRecord {
    /// A random id of the node's data directory, so that a repeated request to join gives the same node id.
    pub token: String,
    pub addresses: Addresses,
    /// The node is being decommissioned, so its replicas move to other nodes.
    pub draining: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TableRecord {
    pub definition: Definition,
    /// The table's shards, in the order of the definition's hash ranges.
    pub shards: Vec<ShardId>,
}

/// A record of the catalog's log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// A random id, by which a record that is proposed twice is recognized.
    pub request: u64,
    pub command: Command,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    ReserveTimestamps {
        through: u64,
    },
    Define(Edit),
    /// As [`Self::Draw`], before protocol version 4. Refused unless the range starts where the last one taken ended.
    Take {
        sequence: ObjectId,
        values: Range<u64>,
    },
    /// Moves a sequence's counter. Refused unless its entries in the header are still `from` and `positions`.
    Draw {
        sequence: ObjectId,
        from: Option<Counter>,
        positions: u64,
        to: Counter,
    },
    /// `setval`. It raises the schema's version, so that no node goes on with the values that it has reserved.
    SetCounter {
        sequence: ObjectId,
        last: i64,
        is_called: bool,
    },
    RaiseProtocol(Version),
    AddNode {
        token: String,
        addresses: Addresses,
    },
    Readdress(NodeId, Addresses),
    Drain(NodeId),
    RemoveNode(NodeId),
    /// Begins these moves: all of them, or none if any is out of date.
    Place(Vec<Move>),
    /// Ends a move: the group now has the members of this version of its placement.
    Placed {
        shard: ShardId,
        version: u64,
    },
    /// Deletes these shards of dropped tables, which no transaction needs any more.
    DeleteShards(Vec<ShardId>),
}

/// A change to the schema: new or changed tables and objects by id, with `None` for one that is dropped.
#[derive(Clone, Serialize, Deserialize)]
pub struct Edit {
    /// The schema version that the edit was made from. The edit is refused if the schema has changed since.
    pub version: u64,
    pub last_id: u64,
    pub tables: Vec<(ObjectId, Option<Definition>)>,
    pub objects: Vec<(ObjectId, Option<Object>)>,
    /// The nodes that are up, on which the shards of new tables may be placed.
    pub nodes: Vec<NodeId>,
    /// False only in records of version 1, which other nodes may have applied by deleting such shards at once.
    #[serde(default)]
    pub keeps_dropped_shards: bool,
    /// The [`SchemaChange`] that the edit commits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commits: Option<ObjectId>,
    /// The commit timestamp, which the leader fills in. It replaces each `Timestamp::MAX` in the edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Timestamp>,
}

/// A new placement for one group.
#[derive(Clone, Serialize, Deserialize)]
pub struct Move {
    pub shard: ShardId,
    /// The version of the placement that the move was planned from. The move is refused if that has changed.
    pub version: u64,
    /// The nodes that are to hold the voters. The first is to lead.
    pub nodes: Vec<NodeId>,
    pub pinned: bool,
}

fn next(last: &mut u64) -> u64 {
    *last += 1;
    *last
}

pub fn no_such_node(node: NodeId) -> windrow_codec::Error {
    SqlState::INVALID_PARAMETER.error(format_args!("there is no node {node}; `windrow admin nodes` lists them"))
}

impl Edit {
    pub fn dropped_tables(&self) -> BTreeSet<ObjectId> {
        self.tables.iter().filter(|(_, table)| table.is_none()).map(|(id, _)| *id).collect()
    }

    fn stamped(mut self) -> Self {
        let Some(time) = self.time else { return self };
        let tables = self.tables.iter_mut().flat_map(|(_, table)| table);
        let changes = self.objects.iter_mut().filter_map(|(_, object)| match object {
            Some(Object::Change(SchemaChange { committed: Some((time, _)), .. })) => Some(time),
            _ => None,
        });
        let times = tables.flat_map(|table| [&mut table.checked_at, &mut table.filled_at]).chain(changes);
        times.filter(|own| **own == Timestamp::MAX).for_each(|own| *own = time);
        self
    }
}

impl From<Command> for Record {
    fn from(command: Command) -> Self {
        Self { request: uuid::Uuid::new_v4().as_u64_pair().1, command }
    }
}

impl State {
    /// A new cluster, whose one node has id 1.
    pub fn found(cluster_id: String, token: String, addresses: Addresses) -> Self {
        Self {
            header: Header { cluster_id, last_node: NodeId(1), ..Header::default() },
            nodes: [(NodeId(1), NodeRecord { token, addresses, draining: false })].into(),
            tables: BTreeMap::new(),
            objects: BTreeMap::new(),
            shards: [(GROUP_ID, Placement::founded(ObjectId::NONE, 1, vec![1]))].into(),
        }
    }

    pub fn is_removed(&self, node: NodeId) -> bool {
        node <= self.header.last_node && !self.nodes.contains_key(&node)
    }

    /// The catalog's group, and the shards of the tables that exist.
    pub fn live_shards(&self) -> impl Iterator<Item = (&ShardId, &Placement)> {
        self.shards.iter().filter(|(_, placement)| placement.dropped.is_none())
    }

    pub fn table_shards(&self) -> impl Iterator<Item = (&ShardId, &Placement)> {
        self.live_shards().filter(|(id, _)| **id != GROUP_ID)
    }

    pub fn dropped_shards(&self) -> impl Iterator<Item = (&ShardId, &Placement)> {
        self.shards.iter().filter(|(_, placement)| placement.dropped.is_some())
    }

    /// Whether the shard existed and has been deleted. False for one that this copy of the catalog has yet to hear of.
    pub fn is_deleted(&self, shard: ShardId) -> bool {
        shard.0 <= self.header.last_slot && !self.shards.contains_key(&shard)
    }

    /// The groups that still depend on `node`. The catalog's group counts only if the node is one of its voters.
    pub fn held_by(&self, node: NodeId) -> impl Iterator<Item = (&ShardId, &Placement)> {
        self.shards.iter().filter(move |(id, placement)| match **id {
            GROUP_ID => placement.voters.iter().chain(&placement.settled).any(|voter| *voter == member_id(node, 0)),
            _ => placement.member_on(node).is_some(),
        })
    }

    /// How many voters a group should have. The catalog gets as many as the most replicated table, and at least 3,
    /// but no group gets more than there are nodes that are not draining.
    pub fn wanted_replicas(&self, placement: &Placement) -> usize {
        let most = || self.tables.values().map(|table| table.definition.replicas).fold(REPLICAS_DEFAULT, usize::max);
        let asked = self.tables.get(&placement.table).map_or_else(most, |table| table.definition.replicas);
        asked.min(self.nodes.values().filter(|node| !node.draining).count())
    }

    /// Applies a record of the log, unless it repeats a remembered request. An error leaves the state unchanged.
    pub fn apply(&mut self, Record { request, command }: Record) -> Result<()> {
        if !self.header.requests.contains(&request) {
            // Other commands are harmless to repeat, and far more frequent.
            let is_remembered = matches!(command, Command::Define(_) | Command::SetCounter { .. });
            self.execute(command)?;
            self.header.requests.extend(is_remembered.then_some(request));
            self.header.requests.drain(..self.header.requests.len().saturating_sub(REQUESTS_MAX));
        }
        Ok(())
    }

    pub fn execute(&mut self, command: Command) -> Result<()> {
        match command {
            Command::ReserveTimestamps { through } => {
                self.header.timestamps_reserved = self.header.timestamps_reserved.max(through);
            }
            Command::Define(edit) => self.define(edit)?,
            Command::Take { sequence, values } => {
                self.require_unmoved(sequence, None, values.start)?;
                self.header.sequences.insert(sequence, values.end);
            }
            Command::Draw { sequence, from, positions, to } => {
                self.require_unmoved(sequence, from, positions)?;
                self.header.counters.insert(sequence, to);
            }
            Command::SetCounter { sequence, last, is_called } => {
                self.header.schema_version += 1;
                self.header
                    .counters
                    .insert(sequence, Counter { last, is_called, generation: self.header.schema_version });
            }
            Command::RaiseProtocol(version) => self.header.protocol = self.header.protocol.max(version),
            Command::AddNode { token, addresses } if self.nodes.values().all(|node| node.token != token) => {
                if self.header.last_node.0 == NODE_ID_MAX {
                    return Err(
                        SqlState::NOT_NOW.error(format_args!("{NODE_ID_MAX} nodes have joined, which is the limit"))
                    );
                }
                self.nodes.insert(
                    NodeId(next(&mut self.header.last_node.0)),
                    NodeRecord { token, addresses, draining: false },
                );
                self.copy_catalog_to_all();
            }
            Command::AddNode { .. } => {}
            Command::Readdress(node, addresses) => self.node(node)?.addresses = addresses,
            Command::Drain(node) => {
                self.node(node)?;
                if self.nodes.iter().all(|(id, other)| *id == node || other.draining) {
                    return Err(
                        SqlState::NOT_NOW.error(format_args!("node {node} is the last, so its rows would be lost"))
                    );
                }
                self.node(node)?.draining = true;
            }
            Command::RemoveNode(node) if self.held_by(node).next().is_some() => {
                return Err(SqlState::NOT_NOW.error(format_args!("node {node} still has replicas")));
            }
            Command::RemoveNode(node) => {
                self.nodes.remove(&node);
                self.copy_catalog_to_all();
            }
            Command::Place(moves) => {
                let is_current = |to: &Move| {
                    let has_nodes = !to.nodes.is_empty() && to.nodes.iter().all(|node| self.nodes.contains_key(node));
                    has_nodes && self.shards.get(&to.shard).is_some_and(|now| now.version == to.version)
                };
                if !moves.iter().all(is_current) {
                    return Err(SqlState::NOT_NOW.error("the placement has just changed; try again"));
                }
                moves.into_iter().for_each(|to| self.place(to));
            }
            Command::Placed { shard, version } => {
                if let Some(placement) = self.shards.get_mut(&shard).filter(|now| now.version == version) {
                    placement.moving = false;
                    placement.settled = placement.voters.clone();
                    placement.running.retain(|member| shard == GROUP_ID || placement.voters.contains(member));
                }
            }
            Command::DeleteShards(shards) => {
                let shards = BTreeSet::from_iter(shards);
                self.shards.retain(|id, placement| placement.dropped.is_none() || !shards.contains(id));
            }
        }
        Ok(())
    }

    fn require_unmoved(&self, sequence: ObjectId, counter: Option<Counter>, positions: u64) -> Result<()> {
        let Header { sequences, counters, .. } = &self.header;
        if counters.get(&sequence).copied() != counter || sequences.get(&sequence).copied().unwrap_or(0) != positions {
            return Err(SqlState::CONFLICT.error("another node took the same values of a sequence"));
        }
        Ok(())
    }

    /// Forgets the counters of sequences that are gone. An open change may have sequences that only it knows of.
    fn sweep_counters(&mut self) {
        let columns = self.tables.values().flat_map(|table| &table.definition.columns);
        let mut in_use: BTreeSet<_> = columns.flat_map(|column| column.sequences()).map(|it| it.id).collect();
        for object in self.objects.values() {
            match object {
                Object::Sequence(own) => _ = in_use.insert(own.sequence.id),
                Object::Change(SchemaChange { committed: None, .. }) => return,
                _ => {}
            }
        }
        self.header.sequences.retain(|id, _| in_use.contains(id));
        self.header.counters.retain(|id, _| in_use.contains(id));
    }

    fn node(&mut self, node: NodeId) -> Result<&mut NodeRecord> {
        self.nodes.get_mut(&node).ok_or_else(|| no_such_node(node))
    }

    /// Every node has a replica of the catalog, as a learner if it is no voter.
    fn copy_catalog_to_all(&mut self) {
        if let Some(catalog) = self.shards.get_mut(&GROUP_ID) {
            catalog.version += 1;
            catalog.moving = true;
            catalog.running = self.nodes.keys().map(|node| member_id(*node, 0)).collect();
        }
    }

    fn define(&mut self, edit: Edit) -> Result<()> {
        let Edit { version, last_id, tables, objects, mut nodes, keeps_dropped_shards, .. } = edit.stamped();
        if version != self.header.schema_version {
            return Err(SqlState::CONFLICT.error("the schema was changed at the same time; try again"));
        }
        nodes.retain(|node| self.nodes.get(node).is_some_and(|record| !record.draining));
        if nodes.is_empty() && tables.iter().any(|(id, _)| !self.tables.contains_key(id)) {
            return Err(SqlState::UNAVAILABLE.error("every node that is up is stopping or being drained"));
        }
        self.header.schema_version = version + 1;
        self.header.last_id = last_id;
        for (id, definition) in tables {
            match (self.tables.get_mut(&id), definition) {
                (Some(table), Some(definition)) => table.definition = definition,
                (None, Some(definition)) => self.create_table(id, definition, &mut nodes),
                (_, None) => self.drop_table(id, keeps_dropped_shards),
            }
        }
        for (id, object) in objects {
            self.objects.remove(&id);
            self.objects.extend(object.map(|object| (id, object)));
        }
        self.sweep_counters();
        Ok(())
    }

    fn drop_table(&mut self, table: ObjectId, keeps_shards: bool) {
        let Some(TableRecord { definition, shards }) = self.tables.remove(&table) else { return };
        let dropped = DroppedTable { name: definition.full_name(), key: definition.key };
        for shard in shards {
            if !keeps_shards {
                self.shards.remove(&shard);
            } else if let Some(placement) = self.shards.get_mut(&shard) {
                placement.dropped = Some(dropped.clone());
            }
        }
    }

    fn create_table(&mut self, table: ObjectId, definition: Definition, nodes: &mut [NodeId]) {
        let mut shards = Vec::new();
        let mut replicas = Tally::of_replicas(self);
        let mut leaders = Tally::of_leaders(self);
        for _ in &definition.first_hashes {
            nodes.sort_by_key(|node| (replicas.load(table, *node), leaders.load(table, *node), *node));
            let mut chosen = nodes[..definition.replicas.min(nodes.len())].to_vec();
            chosen.sort_by_key(|node| leaders.load(table, *node));
            chosen.iter().for_each(|node| replicas.add(table, *node, 1));
            leaders.add(table, chosen[0], 1);
            let shard = ShardId(next(&mut self.header.last_slot));
            let founders = chosen.into_iter().map(|node| member_id(node, 0)).collect();
            shards.push(shard);
            self.shards.insert(shard, Placement::founded(table, 1, founders));
        }
        self.tables.insert(table, TableRecord { definition, shards });
    }

    fn place(&mut self, Move { shard, nodes, pinned, .. }: Move) {
        let Some(placement) = self.shards.get_mut(&shard) else { return };
        let member =
            |node| placement.member_on(node).unwrap_or_else(|| member_id(node, next(&mut self.header.last_slot)));
        let voters: Vec<MemberId> = nodes.into_iter().map(member).collect();
        let joiners: Vec<_> = voters.iter().copied().filter(|voter| !placement.running.contains(voter)).collect();
        placement.running.extend(joiners);
        placement.moving |=
            voters.len() != placement.settled.len() || voters.iter().any(|v| !placement.settled.contains(v));
        placement.version += 1;
        placement.voters = voters;
        placement.pinned = pinned;
    }

    /// Makes `node` a new cluster of one, with the replicas that it has. Returns the shards of which
    /// it has none, and which therefore start empty.
    pub fn force_single_node(&mut self, node: NodeId, cluster_id: String) -> Vec<ShardId> {
        // This copy may lag the lost nodes' copies, whose higher counters are in the shards' logs. So leap past them.
        const LEAP: u64 = 1 << 32;
        self.header.cluster_id = cluster_id;
        self.header.timestamps_reserved += LEAP << 8;
        self.nodes.retain(|id, _| *id == node);
        self.nodes.values_mut().for_each(|record| record.draining = false);
        self.tables.values_mut().for_each(|table| table.definition.epoch += LEAP);
        let mut emptied = Vec::new();
        for (id, placement) in &mut self.shards {
            let member =
                placement.running.iter().copied().find(|member| node_of(*member) == node).unwrap_or_else(|| {
                    emptied.push(*id);
                    member_id(node, next(&mut self.header.last_slot))
                });
            let dropped = placement.dropped.take();
            *placement =
                Placement { dropped, ..Placement::founded(placement.table, placement.version + LEAP, vec![member]) };
        }
        emptied
    }
}
