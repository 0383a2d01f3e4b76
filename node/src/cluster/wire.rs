//! One exchange between two nodes: a request as JSON and its attachments, then the packets of the answer.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::transport::{Channel, Endpoint};
use windrow_codec::{Error, Result, SqlState};
use windrow_proto::peer::Packet;
use windrow_proto::peer::peer_client::PeerClient;
use windrow_shard::consensus::NodeId;
use windrow_shard::{ShardId, Wanted};

use super::call::Call;
use super::{Addresses, Identity};
use crate::catalog::CatalogCall;
use crate::sql::Work;

/// Nodes work together only if they have the same. It covers all that they exchange, query plans included.
pub const PROTOCOL: &str = "1";
pub const PROTOCOL_KEY: &str = "windrow-protocol";
/// The largest packet is the catalog's whole state.
pub const PACKET_BYTES_MAX: usize = 256 << 20;
/// Bytes of one exchange that may be sent ahead of their reader.
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Large enough that exchanges which nobody is reading never hold up the rest of their connection.
pub const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
pub const FRAME_BYTES: u32 = 256 << 10;
const CONNECT_TIME_MAX: Duration = Duration::from_secs(2);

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
    /// Followed by batches of envelopes, and never answered.
    Raft,
    Catalog(CatalogCall),
    Shard(ShardId, Call),
    Fetch(ShardId, Wanted),
    /// Answered with a report on each replica that the node has.
    Reports,
    Query(Work),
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

/// A connection, made when it is first used. Its work is done by the runtime that calls this.
pub fn connect(address: &str) -> Result<Channel> {
    let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|error| lost(address, error))?;
    let endpoint = endpoint.connect_timeout(CONNECT_TIME_MAX).tcp_nodelay(true).max_frame_size(FRAME_BYTES);
    let endpoint = endpoint.initial_stream_window_size(STREAM_WINDOW_BYTES);
    Ok(endpoint.initial_connection_window_size(CONNECTION_WINDOW_BYTES).connect_lazy())
}

/// A named type, since the compiler cannot prove a call with a boxed stream to be `Send`.
struct Outgoing(BoxStream<'static, Bytes>);

impl Stream for Outgoing {
    type Item = Packet;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Packet>> {
        self.0.poll_next_unpin(context).map(|data| data.map(|data| Packet { data, end: None }))
    }
}

/// Sends the request once the answer is first read. Dropping the answer ends the exchange on both nodes.
pub fn exchange(
    channel: Channel,
    address: &str,
    opening: &Opening,
    attachments: impl Stream<Item = Bytes> + Send + 'static,
) -> Packets {
    let (reading, dropped) = tokio::sync::oneshot::channel::<()>();
    let packets = stream::iter([to_json(opening)]).chain(attachments.take_until(dropped));
    let mut request = tonic::Request::new(Outgoing(packets.boxed()));
    request.metadata_mut().insert(PROTOCOL_KEY, tonic::metadata::MetadataValue::from_static(PROTOCOL));
    let answer = async move {
        let mut client = PeerClient::new(channel).max_decoding_message_size(PACKET_BYTES_MAX);
        client.exchange(request).await.map(tonic::Response::into_inner)
    };
    let start = (stream::once(answer).try_flatten().boxed(), address.to_owned(), reading);
    let answer = stream::try_unfold(start, async |mut state| match state.0.try_next().await {
        Ok(Some(Packet { data, end: None })) => Ok(Some((data, state))),
        Ok(Some(Packet { end: Some(end), .. })) if end.is_empty() => Ok(None),
        Ok(Some(Packet { end: Some(error), .. })) => Err(crate::error::from_text(&error)),
        Ok(None) => Err(lost(&state.1, "its answer broke off")),
        Err(status) => {
            let causes = std::iter::successors(std::error::Error::source(&status), |error| error.source());
            Err(lost(&state.1, causes.last().map_or_else(|| status.message().into(), ToString::to_string)))
        }
    });
    answer.boxed()
}
