//! One exchange between two nodes: a request as JSON and its attachments, then the packets of the answer.

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::consensus::NodeId;

use crate::{Identity, Method, Request};

/// The protocol version, which must match between nodes. It covers all that they exchange, query plans included.
pub const PROTOCOL: &str = "2";

pub type Packets = BoxStream<'static, Result<Bytes>>;

/// The first packet of an exchange.
#[derive(Serialize, Deserialize)]
pub struct Opening {
    /// The caller, and the node that it means to reach. Absent until the caller is a member.
    pub between: Option<(Identity, NodeId)>,
    pub method: Method,
    request: Box<RawValue>,
}

impl Opening {
    pub fn new<R: Request>(between: Option<(Identity, NodeId)>, request: &R) -> Self {
        let request = serde_json::value::to_raw_value(request).expect("what nodes exchange is plain data");
        Self { between, method: R::METHOD, request }
    }

    /// Decodes the request. Panics unless `R` is the type that goes with `method`.
    pub fn request<R: Request>(&self) -> Result<R> {
        assert_eq!(self.method, R::METHOD);
        serde_json::from_str(self.request.get()).map_err(garbled)
    }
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
    /// Returns a connection that is opened on first use. Its I/O runs on the caller's runtime.
    fn connect(&self, address: &str) -> Result<Box<dyn Connection>>;
}

pub trait Connection: Send + Sync {
    /// Sends the request once the answer is first read. Dropping the answer ends the exchange on both nodes.
    fn exchange(&self, opening: &Opening, attachments: BoxStream<'static, Bytes>) -> Packets;
}

/// An answer whose packets are all ready.
pub fn packets(answer: Vec<Bytes>) -> Packets {
    Box::pin(futures::stream::iter(answer.into_iter().map(Ok)))
}
