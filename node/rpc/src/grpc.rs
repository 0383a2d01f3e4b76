//! The gRPC transport: each exchange between two nodes is one streaming call.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use hyper_util::rt::TokioIo;
use tokio_rustls::TlsConnector;
use tonic::codegen::Service;
use tonic::transport::{Channel, Endpoint, Uri};
use windrow_codec::frame::Secret;
use windrow_codec::{Error, Result, SqlState};
use windrow_proto::peer::Packet;
use windrow_proto::peer::peer_client::PeerClient;
use windrow_proto::socket::Socket;

use crate::wire::{Connection, Dialer, Opening, PROTOCOL, Packets, lost, to_json};

/// The gRPC metadata key under which a caller sends its [`PROTOCOL`] version.
pub const PROTOCOL_KEY: &str = "windrow-protocol";
/// The largest packet is the catalog's whole state.
pub const PACKET_BYTES_MAX: usize = 256 << 20;
/// Bytes of one exchange that may be sent ahead of their reader.
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The flow-control window of a connection: so large that unread exchanges never hold up the others.
pub const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
/// The largest HTTP/2 frame.
pub const FRAME_BYTES: u32 = 256 << 10;
const CONNECT_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct GrpcDialer {
    pub tls: Option<TlsConnector>,
    pub cluster_key: Option<Secret>,
}

impl Service<Uri> for GrpcDialer {
    type Response = TokioIo<Socket>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<TokioIo<Socket>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let Self { tls, cluster_key } = self.clone();
        Box::pin(async move {
            let mut socket = Socket::connect(uri.authority().map_or("", |it| it.as_str()), tls.as_ref()).await?;
            if let Some(key) = &cluster_key {
                super::proof::give(&mut socket, key).await?;
            }
            Ok(TokioIo::new(socket))
        })
    }
}

impl Dialer for GrpcDialer {
    fn connect(&self, address: &str) -> Result<Box<dyn Connection>> {
        let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(|error| lost(address, error))?;
        let endpoint = endpoint.connect_timeout(CONNECT_TIME_MAX).max_frame_size(FRAME_BYTES);
        let endpoint = endpoint.initial_stream_window_size(STREAM_WINDOW_BYTES);
        let channel =
            endpoint.initial_connection_window_size(CONNECTION_WINDOW_BYTES).connect_with_connector_lazy(self.clone());
        Ok(Box::new(GrpcConnection { channel, address: address.into() }))
    }
}

struct GrpcConnection {
    channel: Channel,
    address: String,
}

/// A named type, since the compiler cannot prove a call with a boxed stream to be `Send`.
struct Outgoing(BoxStream<'static, Bytes>);

impl Stream for Outgoing {
    type Item = Packet;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Packet>> {
        self.0.poll_next_unpin(context).map(|data| data.map(|data| Packet { data, end: None }))
    }
}

/// Decodes the error that ends an answer. A node with protocol version 1 sends only `text`, to refuse our version.
fn ending_error(json: &[u8], text: &str) -> Error {
    serde_json::from_slice(json).unwrap_or_else(|_| {
        let parsed = text.split_once(' ').and_then(|(code, message)| Some(SqlState::parse(code)?.error(message)));
        parsed.unwrap_or_else(|| SqlState::INTERNAL.error(text))
    })
}

impl Connection for GrpcConnection {
    fn exchange(&self, opening: &Opening, attachments: BoxStream<'static, Bytes>) -> Packets {
        let channel = self.channel.clone();
        let (reading, dropped) = tokio::sync::oneshot::channel::<()>();
        let packets = stream::iter([to_json(opening)]).chain(attachments.take_until(dropped));
        let mut request = tonic::Request::new(Outgoing(packets.boxed()));
        request.metadata_mut().insert(PROTOCOL_KEY, tonic::metadata::MetadataValue::from_static(PROTOCOL));
        let answer = async move {
            let mut client = PeerClient::new(channel).max_decoding_message_size(PACKET_BYTES_MAX);
            client.exchange(request).await.map(tonic::Response::into_inner)
        };
        let start = (stream::once(answer).try_flatten().boxed(), self.address.clone(), reading);
        let answer = stream::try_unfold(start, async |mut state| match state.0.try_next().await {
            Ok(Some(Packet { data, end: None })) => Ok(Some((data, state))),
            Ok(Some(Packet { end: Some(end), .. })) if end.is_empty() => Ok(None),
            Ok(Some(Packet { data, end: Some(text) })) => Err(ending_error(&data, &text)),
            Ok(None) => Err(lost(&state.1, "its answer broke off")),
            Err(status) => {
                let causes = std::iter::successors(std::error::Error::source(&status), |error| error.source());
                Err(lost(&state.1, causes.last().map_or_else(|| status.message().into(), ToString::to_string)))
            }
        });
        answer.boxed()
    }
}
