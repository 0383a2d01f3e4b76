//! What the ports for clients have in common: accepting connections, and noticing that one has gone.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use windrow_codec::{Error, SqlState};
use windrow_common::memory;
use windrow_coordinator::{SessionHandle, Status};
use windrow_proto::socket::Socket;

/// Bytes asked of a socket at a time, unless a larger message is on its way.
const READ_BYTES: usize = 16 << 10;
/// Replies to pipelined requests gather up to this many bytes before they are sent.
pub const WRITE_BYTES: usize = 64 << 10;
/// A streaming load that sends nothing for this long fails, since it holds memory and a snapshot.
pub const STREAM_IDLE_MAX: Duration = Duration::from_secs(600);
/// How long a client may leave its answer unread or pause in mid-message: normally, and while memory is short.
const STALL_MAX: Duration = Duration::from_secs(3600);
const STALL_MAX_WHEN_SHORT: Duration = Duration::from_secs(5);
/// How long a refused client may go on sending, so that it gets to read why it was refused.
pub const LINGER: Duration = Duration::from_secs(2);
/// How often a running statement checks whether its client has gone. A client that has only closed its sending
/// half looks the same, so the first check waits this long too, and a quick statement is always answered.
const PRESENCE_CHECK: Duration = Duration::from_secs(1);
/// A failed `accept` usually lacks a file descriptor, so another try at once would only spin.
pub const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A buffer grows to at most this many times what has arrived, whatever length the message claims.
const GROWTH_MAX: usize = 64;

/// Accepts connections until `stop` changes, and returns once each has finished its request.
/// If `room` has no permit for a connection, `converse` is given the error to refuse it with.
pub async fn serve<F: Future<Output = io::Result<()>> + Send + 'static>(
    listener: TcpListener,
    room: Arc<Semaphore>,
    mut stop: watch::Receiver<()>,
    converse: impl Fn(TcpStream, Option<Error>, watch::Receiver<()>) -> F,
) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            biased;
            _ = stop.changed() => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted.and_then(|(socket, _)| socket.set_nodelay(true).map(|()| socket)) {
            Ok(socket) => {
                let place = room.clone().try_acquire_owned();
                let full = || {
                    SqlState::TOO_MANY_CONNECTIONS
                        .error("the node has too many connections; close some, or raise max_connections")
                };
                let conversation = converse(socket, place.is_err().then(full), stop.clone());
                connections.spawn(async move { drop((conversation.await, place)) });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
            }
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

/// Awaits a statement's work, and cancels the statement if its client goes meanwhile.
/// `check_at` is when to look next; the caller clears it for each request.
/// The caller pins `work`, since each function that takes a future by value copies it and doubles its own size.
pub async fn cancel_on_disconnect<T>(
    socket: &Socket,
    check_at: &mut Option<Instant>,
    handle: &SessionHandle,
    work: impl Future<Output = T> + Unpin,
) -> T {
    let watch = async {
        loop {
            sleep_until(*check_at.get_or_insert_with(|| Instant::now() + PRESENCE_CHECK)).await;
            *check_at = None;
            if socket.tcp().ready(Interest::READABLE).await.map_or(true, |ready| ready.is_read_closed()) {
                handle.cancel();
            }
        }
    };
    tokio::select! {
        biased;
        done = work => done,
        never = watch => never,
    }
}

/// Returns once a connection has sat in a transaction for too long. It must then be closed.
pub async fn idle_too_long(handle: &SessionHandle) -> Error {
    let timed_out = async {
        match handle.settings.load().idle_timeout {
            Some(timeout) if handle.status() != Status::Idle => tokio::time::sleep(timeout).await,
            _ => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        cause = handle.terminated() => cause,
        () = timed_out => SqlState::IDLE_TIMEOUT.error("terminating connection due to idle-in-transaction timeout"),
    }
}

/// Grows the buffer towards a message of `length` bytes, but never far past the bytes that really have arrived.
pub async fn make_room(input: &mut BytesMut, length: usize, expects_more: bool) -> Result<(), Error> {
    if input.is_empty() && !expects_more && input.try_reclaim(64 * READ_BYTES) {
        *input = BytesMut::new();
    }
    if input.capacity() - input.len() < READ_BYTES / 16 {
        let ahead = if expects_more && !memory::is_tight() { 16 * READ_BYTES } else { READ_BYTES };
        let missing = length.saturating_sub(input.len()).min(GROWTH_MAX * input.len());
        if missing > READ_BYTES {
            // The factor leaves room for what is decoded from the message.
            memory::admit(3 * missing).await?;
        }
        input.reserve(missing + ahead);
    }
    Ok(())
}

/// Awaits one read or write in mid-message, and gives up on a client that holds memory by stalling.
async fn unless_stalled<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let stalled = async {
        let since = Instant::now();
        loop {
            tokio::time::sleep(STALL_MAX_WHEN_SHORT).await;
            if memory::is_short() || since.elapsed() >= STALL_MAX {
                tracing::info!("closing a connection that has stalled for {:.0?}", since.elapsed());
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
    };
    tokio::select! {
        biased;
        done = step => done,
        stalled = stalled => stalled,
    }
}

/// Reads what has arrived. There is no time limit, unless much of a message is already buffered.
pub async fn receive(socket: &mut Socket, input: &mut BytesMut) -> io::Result<usize> {
    match input.len() >= READ_BYTES / 2 {
        true => unless_stalled(socket.read_buf(input)).await,
        false => socket.read_buf(input).await,
    }
}

/// Sends some of `output`, and returns how many bytes. Cancel-safe.
pub async fn send(socket: &mut Socket, output: &[u8]) -> io::Result<usize> {
    Some(unless_stalled(socket.write(output)).await?).filter(|sent| *sent > 0).ok_or(io::ErrorKind::WriteZero.into())
}

/// Flushes the bytes that TLS has buffered.
pub async fn push_out(socket: &mut Socket) -> io::Result<()> {
    if matches!(socket, Socket::Tls(_)) { Box::pin(unless_stalled(socket.flush())).await } else { Ok(()) }
}

/// The error for a client that came without TLS. `how` tells it what to do.
pub fn only_tls(how: &str) -> Error {
    SqlState::NOT_LOGGED_IN.error(format_args!("this node takes only TLS; {how}"))
}
