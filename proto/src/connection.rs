//! Frames over one socket.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use windrow_codec::frame::{Frame, Reply, Request};

use crate::socket::{self, Socket};
use crate::{Error, FRAME_PORT, Options, Result, hosts};

/// Bytes asked of the socket at a time.
const READ_BYTES: usize = 64 << 10;

/// The idle time before TCP keepalive probes begin, which notice a node whose machine has vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);
/// Output is sent in pieces of this size, and the timeout applies to each.
const WRITE_BYTES: usize = 16 * READ_BYTES;

async fn within<T>(time_max: Option<Duration>, step: impl Future<Output = io::Result<T>>) -> Result<T> {
    let done = match time_max {
        Some(time_max) => tokio::time::timeout(time_max, step).await.map_err(|_| Error::TimedOut(time_max))?,
        None => step.await,
    };
    done.map_err(Error::Disconnected)
}

/// The raw frame protocol, for pipelining and for the requests that [`Client`](crate::Client) does not make.
#[derive(Debug)]
pub struct Connection {
    socket: Socket,
    timeout: Option<Duration>,
    input: BytesMut,
    output: Vec<u8>,
}

impl Connection {
    /// Connects to the first that answers of `hosts`: `HOST[:PORT]`, separated by commas.
    pub async fn open(hosts: &str) -> Result<Self> {
        Self::open_with(hosts, &Options::default()).await
    }

    pub async fn open_with(hosts: &str, options: &Options) -> Result<Self> {
        let connect = async |address: String| {
            let tls = options.tls_ca.as_deref().map(|ca| socket::connector(ca, &[])).transpose()?;
            let socket = Socket::connect(&address, tls.as_ref()).await?;
            let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 3);
            socket2::SockRef::from(socket.tcp()).set_tcp_keepalive(&keepalive)?;
            let mut connection = Self { socket, timeout: None, input: BytesMut::new(), output: Vec::new() };
            match connection.log_in(options).await {
                Err(Error::Disconnected(error)) => Err(error),
                greeting => Ok(greeting.map(|()| connection)),
            }
        };
        let connection = hosts::first_to_answer(hosts, FRAME_PORT, options.connect_timeout, connect).await??;
        Ok(Self { timeout: options.timeout, ..connection })
    }

    /// Sends the password and the settings, if there are any.
    pub(crate) async fn log_in(&mut self, options: &Options) -> Result<()> {
        if let Some(password) = options.password.clone() {
            self.call(&Request::Hello { version: 1, user: options.user.clone(), password }).await?;
        }
        let meaning = match options.isolation {
            Some(crate::Isolation::Snapshot) => "snapshot",
            Some(crate::Isolation::Postgres) => "postgres",
            None => return Ok(()),
        };
        self.call(&Request::Query { sql: format!("SET windrow.isolation = {meaning}") }).await.map(drop)
    }

    /// Queues a request. It is sent by [`flush`](Self::flush) or [`receive`](Self::receive).
    pub fn send(&mut self, request: &Request) -> Result<()> {
        Ok(request.encode(&mut self.output)?)
    }

    /// Queues a request, unless others are queued and all together would be over `bytes_max`. Says whether it has.
    pub(crate) fn send_within(&mut self, request: &Request, bytes_max: usize) -> Result<bool> {
        let queued = self.output.len();
        self.send(request)?;
        let fits = queued == 0 || self.output.len() <= bytes_max;
        if !fits {
            self.output.truncate(queued);
        }
        Ok(fits)
    }

    /// Sets how long the node may be silent.
    pub(crate) fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.timeout = timeout;
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.socket.tcp().peer_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback())
    }

    pub async fn flush(&mut self) -> Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        for piece in self.output.chunks(WRITE_BYTES) {
            within(self.timeout, self.socket.write_all(piece)).await?;
        }
        within(self.timeout, self.socket.flush()).await?;
        self.output.clear();
        Ok(())
    }

    /// The next reply. An error frame becomes [`Error::Server`].
    pub async fn receive(&mut self) -> Result<Reply> {
        loop {
            match Frame::take(&mut self.input)?.as_ref().map(Reply::decode).transpose()? {
                Some(Reply::Error(text)) => return Err(Error::Server(text)),
                Some(reply) => return Ok(reply),
                None => self.flush().await?,
            }
            self.read_more().await?;
        }
    }

    /// False once the node has closed the connection, or has sent something unasked.
    pub(crate) fn is_idle(&self) -> bool {
        // Tokio's view of the socket may be long out of date, so ask the operating system.
        let peeked = socket2::SockRef::from(self.socket.tcp()).peek(&mut [std::mem::MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Returns once a reply has begun to arrive.
    pub(crate) async fn answered(&mut self) -> Result<()> {
        self.flush().await?;
        if self.input.is_empty() { self.read_more().await } else { Ok(()) }
    }

    async fn read_more(&mut self) -> Result<()> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 16 {
            self.input.reserve(READ_BYTES);
        }
        if within(self.timeout, self.socket.read_buf(&mut self.input)).await? == 0 {
            return Err(Error::Disconnected(io::ErrorKind::UnexpectedEof.into()));
        }
        Ok(())
    }

    /// Sends a request and waits for the next reply.
    pub async fn call(&mut self, request: &Request) -> Result<Reply> {
        self.send(request)?;
        self.receive().await
    }
}
