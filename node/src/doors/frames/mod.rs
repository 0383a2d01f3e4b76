//! The frame port: sockets in, replies out, in order.

mod cursor;
mod results;
mod session;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use session::{Failure, Session};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use windrow_codec::frame::{Frame, Reply};
use windrow_codec::{Error, SqlState};

use crate::coordinator::{Node, Page, RowSet};

/// Bytes asked of a socket at a time, unless a larger frame is on its way.
const READ_BYTES: usize = 16 << 10;
/// Replies to pipelined requests gather up to this many bytes before they are sent.
const WRITE_BYTES: usize = 64 << 10;
/// A stream that sends nothing for this long fails, since it holds memory and a snapshot.
const STREAM_IDLE_MAX: Duration = Duration::from_secs(600);
/// How long a refused client may go on sending, so that it gets to read why it was refused.
const LINGER: Duration = Duration::from_secs(2);

/// How often a running query looks whether its client has gone. One that only stops sending looks the
/// same, so a quick query is always answered.
const PRESENCE_CHECK: Duration = Duration::from_secs(1);

/// Accepts connections until `stop` changes, and returns once each has finished its request.
pub async fn serve(
    listener: TcpListener,
    node: Arc<Node>,
    spill_dir: Arc<Path>,
    connections_max: usize,
    mut stop: watch::Receiver<()>,
) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            biased;
            _ = stop.changed() => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((socket, _)) if connections.len() >= connections_max => {
                let full = format!("the node has {connections_max} connections; close some, or raise max_connections");
                tokio::spawn(Output::new(socket).refuse(SqlState::TOO_MANY_CONNECTIONS.error(full)));
            }
            Ok((socket, _)) => {
                drop(connections.spawn(converse(socket, Session::new(node.clone(), spill_dir.clone()), stop.clone())))
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

/// The sending half of a connection.
pub struct Output {
    socket: TcpStream,
    buffer: Vec<u8>,
    check_at: Option<Instant>,
}

impl Output {
    fn new(socket: TcpStream) -> Self {
        Self { socket, buffer: Vec::new(), check_at: None }
    }

    /// Fails if the client goes while the page is being made. Dropping the result then stops its query.
    async fn next_page(&mut self, result: &mut RowSet) -> Result<Option<Page>, Failure> {
        let gone = async {
            loop {
                sleep_until(*self.check_at.get_or_insert_with(|| Instant::now() + PRESENCE_CHECK)).await;
                if self.socket.ready(Interest::READABLE).await.map_or(true, |ready| ready.is_read_closed()) {
                    return Failure::Socket(io::ErrorKind::UnexpectedEof.into());
                }
                self.check_at = None;
            }
        };
        tokio::select! {
            biased;
            page = result.next() => Ok(page?),
            failure = gone => Err(failure),
        }
    }

    /// Queues a reply, or the error that says why it cannot be sent.
    async fn send(&mut self, reply: &Reply) -> io::Result<()> {
        if let Err(error) = reply.encode(&mut self.buffer) {
            Reply::Error(error.to_string()).encode(&mut self.buffer).map_err(io::Error::other)?;
        }
        if self.buffer.len() >= WRITE_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.buffer).await?;
        self.buffer.clear();
        Ok(())
    }

    async fn refuse(mut self, error: Error) -> io::Result<()> {
        self.send(&Reply::Error(error.to_string())).await?;
        self.flush().await?;
        self.socket.shutdown().await?;
        timeout(LINGER, tokio::io::copy(&mut self.socket, &mut tokio::io::sink())).await?.map(drop)
    }
}

async fn converse(socket: TcpStream, mut session: Session, mut stop: watch::Receiver<()>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let (mut output, mut input) = (Output::new(socket), BytesMut::new());
    let mut stopped = std::pin::pin!(stop.changed());
    loop {
        match Frame::take(&mut input) {
            Ok(Some(frame)) => {
                output.check_at = None;
                session.answer(&frame, &mut output).await?;
                continue;
            }
            Ok(None) => output.flush().await?,
            Err(too_large) => return output.refuse(too_large).await,
        }
        if !session.is_alive() {
            return Ok(());
        }
        output.buffer.shrink_to(2 * WRITE_BYTES);
        make_room(&mut input, session.has_stream());
        let read = tokio::select! {
            biased;
            _ = &mut stopped => return Ok(()),
            read = output.socket.read_buf(&mut input) => read?,
            () = async { tokio::time::sleep(STREAM_IDLE_MAX).await }, if session.has_stream() => {
                session.fail_stream(SqlState::LOAD_FAILED.error("it was idle for ten minutes")).await;
                continue;
            }
        };
        if read == 0 {
            return Ok(());
        }
    }
}

/// Grows the buffer towards the frame that is arriving, but never far past the bytes that really have.
fn make_room(input: &mut BytesMut, expects_more: bool) {
    if input.is_empty() && !expects_more && input.try_reclaim(64 * READ_BYTES) {
        *input = BytesMut::new();
    }
    let length = input.first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize + 4);
    if input.capacity() - input.len() < READ_BYTES / 16 {
        input.reserve(length.saturating_sub(input.len()).min(64 * input.len()) + READ_BYTES);
    }
}
