//! The first words on a connection: what it is for, and whether its two nodes share a protocol version.

use std::io;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use windrow_codec::{Result, SqlState};

use crate::version::{Version, mismatch};
use crate::wire::{Purpose, lost, to_json};

/// The first byte each way. No HTTP/2 or TLS connection begins with it, nor does a [proof](crate::proof).
pub const MARK: u8 = 2;
/// The first byte of the SETTINGS frame with which an HTTP/2 server begins.
const HTTP2_MARK: u8 = 0;
const MESSAGE_BYTES_MAX: usize = 4096;

/// Its form holds for every version, so that any two nodes can tell each other theirs.
#[derive(Serialize, Deserialize)]
struct Hello {
    versions: RangeInclusive<Version>,
    purpose: Purpose,
}

async fn send(socket: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let json = to_json(message);
    socket.write_all(&[&[MARK][..], &(json.len() as u32).to_le_bytes(), &json].concat()).await?;
    socket.flush().await
}

async fn receive<T: DeserializeOwned>(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let length = socket.read_u32_le().await? as usize;
    if length > MESSAGE_BYTES_MAX {
        return Err(io::Error::other("its greeting is too long"));
    }
    let mut json = vec![0; length];
    socket.read_exact(&mut json).await?;
    Ok(serde_json::from_slice(&json)?)
}

/// The caller's side. `newest` is the last version that it speaks.
pub async fn greet(
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    address: &str,
    newest: Version,
    purpose: Purpose,
) -> Result<()> {
    let greet = async {
        send(socket, &Hello { versions: newest.and_older(), purpose }).await?;
        match socket.read_u8().await? {
            MARK => receive(socket).await,
            HTTP2_MARK => Ok(Err(mismatch(&(Version::GRPC..=Version::GRPC), &newest.and_older()))),
            _ => Err(io::Error::other("that is no node's gRPC port")),
        }
    };
    greet.await.map_err(|error| lost(address, error))?
}

/// The listener's side. Call it once the [`MARK`] has been read. A caller that is refused is told why.
pub async fn welcome(
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    own: std::ops::RangeInclusive<Version>,
    has_cluster_key: bool,
) -> io::Result<Purpose> {
    let Hello { versions, purpose } = receive(socket).await?;
    let verdict = if !has_cluster_key {
        Err(SqlState::NOT_NOW.error("the node there needs the cluster key; set WINDROW_CLUSTER_KEY"))
    } else if versions.start() > own.end() || versions.end() < own.start() {
        Err(mismatch(&own, &versions))
    } else {
        Ok(())
    };
    send(socket, &verdict).await?;
    verdict.map(|()| purpose).map_err(io::Error::other)
}
