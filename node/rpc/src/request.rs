//! What one node can ask of another, and the requests that the connections themselves make.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use windrow_shard::{ShardId, Wanted};

/// Tells the serving node which type a request has. The numbers are part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Greet = 0,
    Join = 1,
    Heartbeats = 2,
    Pulses = 3,
    Raft = 4,
    Catalog = 5,
    CopyCatalog = 6,
    Shard = 7,
    Fetch = 8,
    Reports = 9,
    Query = 10,
    Activity = 11,
    Cancel = 12,
    Backup = 13,
    Timestamps = 14,
    Vote = 15,
    Locks = 16,
    Lockers = 17,
}

impl Method {
    pub(crate) fn from_number(number: u8) -> Option<Self> {
        use Method::*;
        const ALL: [Method; 18] = [
            Greet,
            Join,
            Heartbeats,
            Pulses,
            Raft,
            Catalog,
            CopyCatalog,
            Shard,
            Fetch,
            Reports,
            Query,
            Activity,
            Cancel,
            Backup,
            Timestamps,
            Vote,
            Locks,
            Lockers,
        ];
        ALL.into_iter().find(|method| *method as u8 == number)
    }

    /// Whether the request and its answer are in postcard's format, as those that statements wait for are. The others
    /// are JSON, since they hold parts of the catalog, whose fields may be absent.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Shard | Self::Timestamps | Self::Vote | Self::Locks | Self::Lockers)
    }
}

pub trait Request: Serialize + DeserializeOwned {
    const METHOD: Method;
    /// Whether the request copies data from one particular node. If so, it is abandoned when that node stalls. A call
    /// to a leader is not: only its caller knows whether another node can answer.
    const IS_COPY: bool = false;

    /// Whether it takes the connection for bulk data, so that short requests do not queue behind it. That one also
    /// works while a node's request threads are stuck.
    fn is_bulk(&self) -> bool {
        Self::IS_COPY
    }
}

/// A request that is answered with one packet.
pub trait Question: Request {
    type Answer: Serialize + DeserializeOwned;
}

/// Answered with a [`Heartbeat`](crate::Heartbeat) every so often.
#[derive(Serialize, Deserialize)]
pub struct Heartbeats {
    /// The calling node's gRPC address.
    pub address: String,
}

impl Request for Heartbeats {
    const METHOD: Method = Method::Heartbeats;
}

/// Answered with [pulses](crate::lane::pulses).
#[derive(Serialize, Deserialize)]
pub struct Pulses;

impl Request for Pulses {
    const METHOD: Method = Method::Pulses;
}

/// Followed by batches of Raft's messages, and answered with pulses.
#[derive(Serialize, Deserialize)]
pub struct Raft;

impl Request for Raft {
    const METHOD: Method = Method::Raft;
}

/// Answered with files of one of the node's replicas.
#[derive(Serialize, Deserialize)]
pub struct Fetch {
    pub shard: ShardId,
    pub wanted: Wanted,
}

impl Request for Fetch {
    const METHOD: Method = Method::Fetch;
    const IS_COPY: bool = true;
}
