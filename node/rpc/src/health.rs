//! What a node says of itself, and what the others make of that.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use windrow_shard::consensus::NodeId;
use windrow_shard::{Timestamp, TxnId};

/// What a node says of itself in each heartbeat.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    /// No snapshot that is open on it, or yet to come, is older.
    pub horizon: Timestamp,
    /// The newest timestamp that it has seen.
    pub latest: Timestamp,
    /// The transactions that it is taking through their commit.
    pub committing: Vec<TxnId>,
    /// Where it reaches other nodes, for a listener that has lost track of them.
    pub reached: Vec<(NodeId, String)>,
    /// Bytes of rows that its disk can take.
    pub room: u64,
    pub stopping: bool,
    pub stall: Option<Stall>,
    /// Its connections to other nodes that have fallen silent.
    pub connections_replaced: u64,
    pub version: String,
    pub uptime_seconds: u64,
}

impl Heartbeat {
    pub const INTERVAL: Duration = Duration::from_millis(250);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    Stopping,
    /// It is heard from, and gets no work done.
    Stalled,
    /// For how long, in whole seconds.
    Down(u64),
    /// For so long that its replicas are made again elsewhere.
    Dead,
}

pub type Healths = BTreeMap<NodeId, Health>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stall {
    /// A write to its log or its catalog does not return, or finds no space.
    Disk,
    /// No thread for requests takes a new task.
    Threads,
}

impl Stall {
    pub fn name(self) -> &'static str {
        match self {
            Self::Disk => "disk",
            Self::Threads => "threads",
        }
    }

    pub fn cause(self) -> &'static str {
        match self {
            Self::Disk => "its disk does not finish a write",
            Self::Threads => "all of its request threads are busy",
        }
    }
}
