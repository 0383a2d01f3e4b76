//! Frames over one socket.

use std::io;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use windrow_codec::frame::{Frame, Reply, Request};

use crate::{Error, FRAME_PORT, Result, hosts};

/// Bytes asked of the socket at a time.
const READ_BYTES: usize = 64 << 10;

/// The frame protocol as it is, for pipelining and for the requests that [`Client`](crate::Client) does not make.
#[derive(Debug)]
pub struct Connection {
    socket: TcpStream,
    input: BytesMut,
    output: Vec<u8>,
}

impl Connection {
    /// Connects to the first that answers of `hosts`: `HOST[:PORT]`, separated by commas.
    pub async fn open(hosts: &str) -> Result<Self> {
        let socket = hosts::first_to_answer(hosts, FRAME_PORT, TcpStream::connect).await?;
        socket.set_nodelay(true).map_err(Error::Disconnected)?;
        Ok(Self { socket, input: BytesMut::new(), output: Vec::new() })
    }

    /// Queues a request. It is sent by [`flush`](Self::flush) or [`receive`](Self::receive).
    pub fn send(&mut self, request: &Request) -> Result<()> {
        Ok(request.encode(&mut self.output)?)
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.socket.write_all(&self.output).await.map_err(Error::Disconnected)?;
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
        // The runtime may not have looked at the socket for a long time, so the system is asked.
        let peeked = socket2::SockRef::from(&self.socket).peek(&mut [std::mem::MaybeUninit::uninit()]);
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
        if self.socket.read_buf(&mut self.input).await.map_err(Error::Disconnected)? == 0 {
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
