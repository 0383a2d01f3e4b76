//! What one node can ask of another, and the requests that the connections themselves make.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use windrow_shard::{ShardId, Wanted};

/// Tells the serving node which type a request has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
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
}

pub trait Request: Serialize + DeserializeOwned {
    const METHOD: Method;
    /// Whether the request copies data from one particular node. If so, it is abandoned when that node stalls. A call
    /// to a leader is not: only its caller knows whether another node can answer.
    const IS_COPY: bool = false;

    /// Whether it takes the connection for bulk data, so that short requests do not queue behind it.
    fn is_bulk(&self) -> bool {
        Self::IS_COPY
    }
}

/// A request that is answered with one packet of JSON.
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
