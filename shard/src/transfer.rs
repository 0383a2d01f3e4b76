//! Files on their way between nodes: each is a header, and then its bytes in chunks.
//!
//! A replica fetches what it lacks from its leader: the files that a record names, or a snapshot,
//! which is a manifest and those of its segments that the replica does not have. A file that has
//! arrived is kept as `ID.in` until it is used, so a transfer that is cut off resumes at the next file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, TryStreamExt};
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::consensus::{NodeId, Transport};
use crate::segment::{SegmentId, SegmentName};
use crate::{Env, Result, ShardError, ShardId, file};

const CHUNK_BYTES: usize = 256 << 10;
/// The largest file accepted. Block offsets are 32 bits wide, so a segment cannot be much over 4 GiB.
const FILE_BYTES_MAX: u64 = 5 << 30;

pub type Packets = BoxStream<'static, Result<Bytes>>;

/// How a shard reaches its other replicas.
pub trait Network: Transport {
    /// Returns the stream that [`Shard::send`](crate::Shard::send) produces on `node`.
    fn fetch(&self, node: NodeId, shard: ShardId, wanted: Wanted) -> Packets;
    /// The [room](crate::Space::room) on another node's disk, if it is up.
    fn room(&self, node: NodeId) -> Option<u64>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// These files, or as many of them as still exist.
    Files(Vec<SegmentName>),
    /// The present state, without the segments that the requester already `has`.
    Snapshot { has: Vec<SegmentId> },
}

#[derive(Message)]
struct Header {
    /// Absent for a manifest.
    #[prost(message, optional, tag = "1")]
    name: Option<SegmentName>,
    #[prost(uint64, tag = "2")]
    bytes: u64,
}

pub(crate) fn packets(files: Vec<(Option<SegmentName>, Bytes)>) -> impl Stream<Item = Bytes> + Send + 'static {
    stream::iter(files.into_iter().flat_map(|(name, file)| {
        let header = Header { name, bytes: file.len() as u64 }.encode_to_vec().into();
        let chunks = (0..file.len()).step_by(CHUNK_BYTES).map(move |start| {
            let chunk = file.slice(start..file.len().min(start + CHUNK_BYTES));
            // Fault the pages in here, rather than on a network thread that heartbeats need.
            std::hint::black_box(chunk.iter().step_by(4096).fold(0, |sum, byte| sum ^ byte));
            chunk
        });
        std::iter::once(header).chain(chunks)
    }))
}

pub(crate) fn cut_short() -> ShardError {
    ShardError::Unavailable("a transfer between nodes was cut short or garbled".into())
}

/// A received file, in memory. `Env::arriving_files` limits how many there are at once.
pub(crate) struct Received {
    pub name: Option<SegmentName>,
    pub bytes: Vec<u8>,
    _place: tokio::sync::OwnedSemaphorePermit,
}

impl Received {
    pub async fn next(env: &Env, packets: &mut Packets) -> Result<Option<Self>> {
        let Some(header) = packets.try_next().await? else { return Ok(None) };
        let header =
            Header::decode(header).ok().filter(|header| header.bytes <= FILE_BYTES_MAX).ok_or_else(cut_short)?;
        let _place = env.arriving_files.clone().acquire_owned().await.map_err(|_| ShardError::stopped())?;
        let mut bytes = Vec::with_capacity(header.bytes as usize);
        while bytes.len() < header.bytes as usize {
            bytes.extend_from_slice(&packets.try_next().await?.ok_or_else(cut_short)?);
        }
        Ok(Some(Self { name: header.name, bytes, _place }))
    }

    /// Checks a segment against its hash, and writes it to the path that `path` gives for it.
    pub async fn store(
        self,
        env: &Arc<Env>,
        path: impl FnOnce(SegmentId) -> PathBuf,
    ) -> Result<(SegmentName, PathBuf)> {
        let name = self.name.clone().ok_or_else(cut_short)?;
        let path = path(name.id());
        let space = env.space().clone();
        let write = move || {
            let file = self;
            if !name.matches(&file.bytes) {
                return Err(ShardError::corrupt(&path, "the copy that another node sent fails its hash"));
            }
            space.check_rows(&path, file.bytes.len())?;
            file::write(&*space.disk, &path, &file.bytes).map(|()| (name, path))
        };
        env.urgent.run(write).await
    }
}

const ARRIVED: &str = "in";

fn arrived_path(dir: &Path, id: SegmentId) -> PathBuf {
    id.path(dir).with_extension(ARRIVED)
}

/// The files that earlier transfers have left in `dir`.
pub(crate) fn arrived(env: &Env, dir: &Path) -> Result<Vec<SegmentId>> {
    let names = env.disk.list(dir).map_err(ShardError::io("list", dir))?;
    let id = |name: &String| u128::from_str_radix(name.strip_suffix(ARRIVED)?.strip_suffix('.')?, 16).ok();
    Ok(names.iter().filter_map(id).map(SegmentId).collect())
}

pub(crate) fn discard_arrived(env: &Env, dir: &Path) -> Result<()> {
    arrived(env, dir).map(|ids| ids.into_iter().for_each(|id| file::discard(&*env.disk, &arrived_path(dir, id))))
}

/// Stores the segments that `packets` bring in `dir`, and returns the manifest if there is one among them.
pub(crate) async fn receive(env: &Arc<Env>, dir: &Path, mut packets: Packets) -> Result<Option<Bytes>> {
    let mut manifest = None;
    while let Some(file) = Received::next(env, &mut packets).await? {
        if file.name.is_some() {
            file.store(env, |id| arrived_path(dir, id)).await?;
        } else {
            manifest = Some(file.bytes.into());
        }
    }
    Ok(manifest)
}

/// Renames each of `names` from `ID.in` to its permanent name. Returns those that `dir` still lacks.
pub(crate) fn adopt(env: &Env, dir: &Path, names: impl IntoIterator<Item = SegmentName>) -> Result<Vec<SegmentName>> {
    let mut missing = Vec::new();
    for name in names {
        let from = arrived_path(dir, name.id());
        let to = name.id().path(dir);
        match env.disk.rename(&from, &to) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(ShardError::io("rename", &from)(error)),
            Err(_) if env.disk.map(&to).is_err() => missing.push(name),
            _ => {}
        }
    }
    if missing.is_empty() {
        dir.ancestors().take(2).try_for_each(|dir| file::sync_dir(&*env.disk, dir))?;
    }
    Ok(missing)
}

/// A segment's bytes, if its file exists and matches its hash.
pub(crate) fn sound_file(env: &Env, dir: &Path, name: &SegmentName) -> Result<Option<Bytes>> {
    let path = name.id().path(dir);
    match env.disk.map(&path) {
        Ok(file) => Ok(Some(file).filter(|file| crate::mapping::guarded(|| name.matches(file)))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(ShardError::io("open", &path)(error)),
    }
}
