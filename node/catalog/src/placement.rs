//! Where one group's replicas are, and where they are going.

use serde::{Deserialize, Serialize};
use windrow_shard::consensus::{MemberId, Members, NodeId, node_of, serial_of};
use windrow_shard::{ObjectId, ShardId};

use crate::GROUP_ID;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    /// The id of the group's table; [`ObjectId::NONE`] for the catalog's group.
    pub table: ObjectId,
    /// The members that the group started with.
    pub founders: Members,
    /// Rises with each change.
    pub version: u64,
    /// The voters that the group is to have. The first is to lead.
    pub voters: Vec<MemberId>,
    /// The group's voters when its last move ended.
    pub settled: Vec<MemberId>,
    /// Every replica that exists. A replica is deleted only once the group has removed it.
    pub running: Vec<MemberId>,
    /// A change of members has begun and has not ended.
    pub moving: bool,
    /// An operator chose this placement, so the balancer does not change it merely to even out the nodes.
    pub pinned: bool,
    /// Present once the table has been dropped. The shard lives on while it may hold a transaction's outcome that
    /// another shard needs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dropped: Option<DroppedTable>,
}

/// What it takes to run a shard without its table's definition.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DroppedTable {
    pub name: String,
    pub key: Vec<usize>,
}

impl Placement {
    pub fn founded(table: ObjectId, version: u64, voters: Vec<MemberId>) -> Self {
        let founders = Members { version, voters: voters.clone(), learners: Vec::new() };
        Self {
            table,
            founders,
            version,
            settled: voters.clone(),
            running: voters.clone(),
            voters,
            moving: false,
            pinned: false,
            dropped: None,
        }
    }

    /// The nodes of `voters`, in the same order.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.voters.iter().copied().map(node_of).collect()
    }

    /// The nodes of the voters when the last move ended.
    pub fn settled_nodes(&self) -> Vec<NodeId> {
        self.settled.iter().copied().map(node_of).collect()
    }

    pub fn member_on(&self, node: NodeId) -> Option<MemberId> {
        self.running.iter().copied().find(|member| node_of(*member) == node)
    }

    /// The number that names the replica's directory, and its records in the node's log.
    pub fn slot(shard: ShardId, member: MemberId) -> u64 {
        if serial_of(member) == 0 { shard.0 } else { serial_of(member) }
    }

    /// The members that the group is to have.
    pub fn target(&self, shard: ShardId) -> Members {
        let learners = self.running.iter().copied().filter(|member| shard == GROUP_ID && !self.voters.contains(member));
        Members { version: self.version, voters: self.voters.clone(), learners: learners.collect() }
    }
}
