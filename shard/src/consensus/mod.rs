//! Raft groups over one log that all of a node's groups share. It is the only write-ahead log.

mod engine;
mod group;
mod log;
mod storage;

pub use engine::EngineLog;
pub use group::Group;
pub use log::{Change, Log, LogWriter, Stored};
pub use raft::eraftpb::Entry;

/// The last record that a saved state holds, and the group's members as of that record.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Position {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    #[prost(uint64, repeated, tag = "3")]
    pub voters: Vec<u64>,
}

impl Position {
    /// Before the first record of a new group of one.
    pub fn start(voter: u64) -> Self {
        Self { index: 0, term: 0, voters: vec![voter] }
    }

    pub fn advance_to(&mut self, entry: &Entry) {
        (self.index, self.term) = (entry.index, entry.term);
    }
}
