//! One exchange between two nodes: a request as JSON and its attachments, then the packets of the answer.

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::consensus::NodeId;
use windrow_shard::{ShardId, Wanted};

use super::call::Call;
use super::{Addresses, Identity};
use crate::catalog::CatalogCall;
use crate::sql::Work;

/// Nodes work together only if they have the same. It covers all that they exchange, query plans included.
pub const PROTOCOL: &str = "2";

pub type Packets = BoxStream<'static, Result<Bytes>>;

#[derive(Serialize, Deserialize)]
pub struct Opening {
    /// Absent for the two requests that a node makes before it is a member.
    pub between: Option<(Identity, NodeId)>,
    pub request: Request,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Greeting`](super::join::Greeting).
    Greet,
    /// Answered with an [`Admission`](super::join::Admission).
    Join {
        token: String,
        addresses: Addresses,
    },
    /// Answered with a [`Beat`](super::Beat) every so often. It says where the caller is.
    Heartbeats {
        address: String,
    },
    /// Answered with [pulses](super::lane::pulses).
    Pulses,
    /// Followed by batches of envelopes, and answered with pulses.
    Raft,
    Catalog(CatalogCall),
    Shard(ShardId, Call),
    Fetch(ShardId, Wanted),
    /// Answered with a report on each replica that the node has.
    Reports,
    Query(Work),
    /// Answered with the node's running queries and its samples.
    Activity,
    /// A connection, and the user that it must belong to. Answered with whether it was busy.
    Cancel(i32, Option<String>),
    Backup(crate::coordinator::ShardCopy),
}

pub fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("what nodes exchange is plain data").into()
}

pub fn garbled(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(format_args!("a message between nodes is garbled: {cause}"))
}

pub async fn next_packet(packets: &mut Packets) -> Result<Bytes> {
    packets.try_next().await?.ok_or_else(|| garbled("it ends too soon"))
}

pub async fn next_json<T: DeserializeOwned>(packets: &mut Packets) -> Result<T> {
    serde_json::from_slice(&next_packet(packets).await?).map_err(garbled)
}

pub fn lost(address: &str, cause: impl std::fmt::Display) -> Error {
    SqlState::NODE_LOST.error(format_args!("no contact with {address}: {cause}"))
}

/// How a node reaches others.
pub trait Dialer: Send + Sync {
    /// A connection, made when it is first used. Its work is done by the runtime that calls this.
    fn connect(&self, address: &str) -> Result<Box<dyn Line>>;
}

pub trait Line: Send + Sync {
    /// Sends the request once the answer is first read. Dropping the answer ends the exchange on both nodes.
    fn exchange(&self, opening: &Opening, attachments: BoxStream<'static, Bytes>) -> Packets;
}
