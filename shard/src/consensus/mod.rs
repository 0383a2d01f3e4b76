//! Raft groups over one log that all of a node's groups share. It is the only write-ahead log.

mod engine;
mod envelope;
mod group;
mod liveness;
mod log;
mod members;
mod seal;
mod storage;

pub use engine::EngineLog;
pub use envelope::Envelope;
pub use group::{Group, GroupConfig};
pub use liveness::{TICK, Ticker};
pub use log::{Change, Log, LogWriter, Stored};
pub use members::{Follower, GroupReport, MemberId, Members, NODE_ID_MAX, NodeId, member_id, node_of, serial_of};
pub use raft::eraftpb::Entry;

/// How a group reaches its other members.
pub trait Transport: Send + Sync {
    /// Never waits. The message may be lost, delayed or repeated.
    fn send(&self, node: NodeId, envelope: Envelope);
    /// Whether the node is being heard from. Whoever changes the answer wakes the groups.
    fn is_up(&self, node: NodeId) -> bool;
    /// Whether the node, which may be this one, says that it gets no work done. A change wakes the groups too.
    fn is_stalled(&self, node: NodeId) -> bool;
}

/// The last record that a saved state holds, and the group's members as of that record.
#[derive(Clone, PartialEq, prost::Message, serde::Serialize, serde::Deserialize)]
pub struct Position {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    #[prost(message, required, tag = "3")]
    pub members: Members,
    /// The state did not come from this member's own log, which therefore need not reach it.
    #[prost(bool, tag = "4")]
    pub restored: bool,
}

impl Position {
    /// Where the founders of a group start. It is past the log's beginning, so later members start from a snapshot.
    pub fn founding(members: Members) -> Self {
        Self { index: 1, term: 1, members, restored: true }
    }
}
