//! Streaming loads.

use windrow_codec::SqlState;
use windrow_codec::frame::{Reply, Request};
use windrow_codec::scbf::{Field, RowGroup, Writer};

use crate::{Client, Connection, Error, Result};

/// Bytes of a row group in one frame.
const CHUNK_BYTES_MAX: usize = 16 << 20;
/// Frames that may be on their way before the first of them is acknowledged.
const UNACKNOWLEDGED_MAX: usize = 8;

/// A load in progress. Dropping it before [`commit`](Self::commit) stores nothing.
#[derive(Debug)]
pub struct Load<'a> {
    client: &'a mut Client,
    connection: Connection,
    writer: Writer,
    unacknowledged: usize,
    /// A `send` failed or was cut short, so rows may be missing.
    broken: bool,
}

impl<'a> Load<'a> {
    pub(crate) async fn start(client: &'a mut Client, request: &Request, fields: &[Field]) -> Result<Self> {
        let writer = Writer::new(fields)?;
        let mut connection = client.take_connection(false).await?;
        connection.send(request)?;
        let mut load = Self { client, connection, writer, unacknowledged: 1, broken: false };
        load.send_pending(0).await?;
        Ok(load)
    }

    /// Sends the pending chunks, then waits until at most `unacknowledged` frames await their Ack.
    async fn send_pending(&mut self, unacknowledged: usize) -> Result<()> {
        if std::mem::replace(&mut self.broken, true) {
            return Err(SqlState::ABORTED.error("the load has already failed, and stores nothing").into());
        }
        while let Some(chunk) = self.writer.chunk(CHUNK_BYTES_MAX) {
            self.connection.send(&Request::Chunk(chunk))?;
            self.connection.flush().await?;
            self.unacknowledged += 1;
        }
        while self.unacknowledged > unacknowledged {
            let Reply::Ack = self.connection.receive().await? else { return Err(Error::unexpected_reply()) };
            self.unacknowledged -= 1;
        }
        self.broken = false;
        Ok(())
    }

    /// Sends rows. An error may be about rows sent earlier; it counts rows from the start of the load.
    pub async fn send(&mut self, group: &RowGroup) -> Result<()> {
        self.writer.push(group).inspect_err(|_| self.broken = true)?;
        self.send_pending(UNACKNOWLEDGED_MAX).await
    }

    /// Returns the number of rows that were sent, once all of them are durable.
    pub async fn commit(mut self) -> Result<u64> {
        self.writer.finish();
        self.send_pending(0).await?;
        let Reply::BulkOk { count } = self.connection.call(&Request::StreamCommit).await? else {
            return Err(Error::unexpected_reply());
        };
        self.client.idle = Some(self.connection);
        Ok(count)
    }
}
