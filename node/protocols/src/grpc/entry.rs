//! Accepting connections on the gRPC port. A caller that has not yet proved a password or the cluster key is a
//! "stranger": it gets little memory, and little time unless it watches the node's health.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream};
use futures::task::AtomicWaker;
use futures::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep, sleep_until, timeout_at};
use tokio_rustls::TlsAcceptor;
use windrow_access::{LOGIN_TIME_MAX, tls};
use windrow_proto::socket::Socket;
use windrow_rpc::version::Version;
use windrow_rpc::wire::Purpose;
use windrow_rpc::{proof, transport};

use super::GrpcServer;

/// The most connections of strangers at a time. Further ones wait to be accepted.
const STRANGERS_MAX: usize = 512;
/// The most bytes that are read from a stranger.
const STRANGER_BYTES_MAX: usize = 128 << 10;
/// The most calls that a stranger may make.
const STRANGER_CALLS_MAX: u32 = 64;
/// Further bytes that a watching stranger may send each time its deadline is extended: enough for pings and checks.
const RENEWAL_BYTES: usize = 4 << 10;

/// A connection's authentication state, which each of its calls can see.
pub struct ConnectionState {
    pub address: IpAddr,
    /// Whether the caller has logged in, or the node has no key, so that it is no stranger.
    is_known: AtomicBool,
    calls: AtomicU32,
    watches: AtomicU32,
    /// Wakes a read that has stopped at the stranger's limit on bytes.
    reader: AtomicWaker,
}

/// A health watch in progress. It keeps a stranger's connection open.
pub struct Watch(Arc<ConnectionState>);

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.watches.fetch_sub(1, SeqCst);
    }
}

impl ConnectionState {
    pub fn is_known(&self) -> bool {
        self.is_known.load(SeqCst)
    }

    pub fn watch(self: Arc<Self>) -> Watch {
        self.watches.fetch_add(1, SeqCst);
        Watch(self)
    }

    pub fn is_watching(&self) -> bool {
        self.watches.load(SeqCst) > 0
    }

    /// Takes a call off the stranger's count. For a call that ends at once, and so holds no memory.
    pub fn refund_call(&self) {
        self.calls.fetch_sub(1, SeqCst);
    }

    /// Counts a stranger's call, and says whether it is within the limit.
    pub fn may_call(&self) -> bool {
        self.is_known.load(SeqCst) || self.calls.fetch_add(1, SeqCst) < STRANGER_CALLS_MAX
    }

    /// Lifts the limits on strangers, once the caller has logged in.
    pub fn admit(&self) {
        self.is_known.store(true, SeqCst);
        self.reader.wake();
    }
}

/// The limits that remain on a stranger's connection.
struct Probation {
    deadline: Pin<Box<Sleep>>,
    bytes_left: usize,
    /// One of the [`STRANGERS_MAX`] permits. Released at the first extension, since watches have a limit of their own.
    place: Option<OwnedSemaphorePermit>,
}

/// An accepted connection, which enforces the limits on strangers.
pub struct LimitedConnection {
    socket: Socket,
    /// The byte that was read to tell a peer from a client. The first read returns it.
    first_byte: Option<u8>,
    pass: Arc<ConnectionState>,
    probation: Option<Probation>,
}

impl tonic::transport::server::Connected for LimitedConnection {
    type ConnectInfo = Arc<ConnectionState>;

    fn connect_info(&self) -> Arc<ConnectionState> {
        self.pass.clone()
    }
}

impl LimitedConnection {
    /// Fails once a stranger's time is up.
    fn check(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        self.probation.take_if(|_| self.pass.is_known.load(SeqCst));
        let Some(probation) = &mut self.probation else { return Ok(()) };
        while probation.deadline.poll_unpin(context).is_ready() {
            if !self.pass.is_watching() {
                return Err(io::ErrorKind::TimedOut.into());
            }
            probation.deadline.as_mut().reset(Instant::now() + LOGIN_TIME_MAX);
            probation.bytes_left = (probation.bytes_left + RENEWAL_BYTES).min(STRANGER_BYTES_MAX);
            probation.place = None;
        }
        Ok(())
    }
}

impl AsyncRead for LimitedConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.probation.is_some() {
            self.pass.reader.register(context.waker());
        }
        self.check(context)?;
        if let Some(byte) = self.first_byte.take_if(|_| buffer.remaining() > 0) {
            buffer.put_slice(&[byte]);
            return Poll::Ready(Ok(()));
        }
        if self.probation.as_ref().is_some_and(|it| it.bytes_left == 0) {
            return Poll::Pending;
        }
        let before = buffer.remaining();
        let read = Pin::new(&mut self.socket).poll_read(context, buffer);
        self.probation
            .iter_mut()
            .for_each(|it| it.bytes_left = it.bytes_left.saturating_sub(before - buffer.remaining()));
        read
    }
}

impl AsyncWrite for LimitedConnection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check(context)?;
        Pin::new(&mut self.socket).poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check(context)?;
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check(context)?;
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

/// Who is at the other end of a connection.
enum Caller {
    Node(Purpose),
    Grpc { first_byte: u8 },
}

/// Does the TLS handshake and, for another node, checks its proof of the cluster key and its protocol version.
async fn greet(socket: TcpStream, server: &GrpcServer, tls: Option<&TlsAcceptor>) -> io::Result<(Socket, Caller)> {
    socket.set_nodelay(true)?;
    let authenticator = &server.authenticator;
    let mut socket = tls::accept(socket, tls).await?;
    let mut first_byte = socket.read_u8().await?;
    let offers_proof = first_byte == proof::MARK;
    if offers_proof {
        let address = socket.tcp().peer_addr()?.ip();
        let admit = |has_key| authenticator.judge_peer(address, has_key);
        proof::take(&mut socket, authenticator.cluster_key.as_ref(), admit).await?;
        first_byte = socket.read_u8().await?;
    }
    if first_byte != transport::MARK {
        return Ok((socket, Caller::Grpc { first_byte }));
    }
    let has_key = offers_proof || authenticator.cluster_key.is_none();
    let taken_up = server.node.get().map(|node| node.catalog.state().header.protocol).unwrap_or_default();
    let versions = taken_up.max(Version::OLDEST)..=server.version;
    let purpose = transport::welcome(&mut socket, versions, has_key).await?;
    Ok((socket, Caller::Node(purpose)))
}

/// The stream of accepted gRPC connections, each after its handshake. Those of other nodes are served apart.
pub fn limited_connections(
    listener: TcpListener,
    server: Arc<GrpcServer>,
    tls: Option<TlsAcceptor>,
) -> BoxStream<'static, io::Result<LimitedConnection>> {
    let accept = async |(listener, room): (TcpListener, Arc<Semaphore>)| {
        let place = room.clone().acquire_owned().await.ok()?;
        loop {
            match listener.accept().await {
                Ok((socket, address)) => return Some(((socket, address.ip(), place), (listener, room))),
                Err(_) => sleep(crate::listener::ACCEPT_RETRY_PAUSE).await,
            }
        }
    };
    let enter = move |(socket, address, place)| {
        let server = server.clone();
        let tls = tls.clone();
        let deadline = Instant::now() + LOGIN_TIME_MAX;
        async move {
            let (socket, caller) = timeout_at(deadline, greet(socket, &server, tls.as_ref())).await.ok()?.ok()?;
            let first_byte = match caller {
                Caller::Grpc { first_byte } => Some(first_byte),
                Caller::Node(purpose) => {
                    server.serve_node(socket, purpose).ok()?;
                    return None;
                }
            };
            let pass = Arc::new(ConnectionState {
                address,
                is_known: server.authenticator.cluster_key.is_none().into(),
                calls: 0.into(),
                watches: 0.into(),
                reader: AtomicWaker::new(),
            });
            let probation = Probation {
                deadline: Box::pin(sleep_until(deadline)),
                bytes_left: STRANGER_BYTES_MAX,
                place: Some(place),
            };
            Some(Ok(LimitedConnection { socket, first_byte, pass, probation: Some(probation) }))
        }
    };
    let accepted = stream::unfold((listener, Arc::new(Semaphore::new(STRANGERS_MAX))), accept);
    accepted.map(enter).buffer_unordered(STRANGERS_MAX).filter_map(std::future::ready).boxed()
}
