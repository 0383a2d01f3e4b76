//! What can go wrong in a shard.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

pub type Result<T, E = ShardError> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum ShardError {
    /// The key of `record`, which is row number `ordinal` of its input, already exists.
    #[error("row {ordinal} repeats a key")]
    Duplicate { record: Bytes, ordinal: u64 },
    #[error("another transaction wrote one of the same keys first; try again")]
    Conflict,
    #[error("a table was altered before the transaction could commit; try again")]
    Fenced,
    #[error("the snapshot is too old: the rows that it would see have been compacted away")]
    SnapshotTooOld,
    #[error("the shard stopped before it answered, so the write may or may not have been stored")]
    OutcomeUnknown,
    /// Nothing was done. Carries the node that this replica believes to be the leader.
    #[error("this replica does not lead its shard")]
    NotLeader(Option<crate::consensus::NodeId>),
    #[error("writes are arriving faster than the disk can flush and compact them; try again")]
    Overloaded,
    #[error("the disk of node {0} has no room for the write; free some space there, or drop a table")]
    NoRoom(crate::consensus::NodeId),
    #[error("{0}")]
    Unavailable(String),
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: Arc<io::Error> },
    /// What reached the disk is unknown, so the operation must not be retried.
    #[error("cannot sync {path:?}: {cause}; check the disk, then restart the node")]
    SyncFailed { path: PathBuf, cause: Arc<io::Error> },
    #[error("{path:?} is damaged: {cause}")]
    Corrupt { path: PathBuf, cause: String },
    #[error(
        "{path:?} has format version {found}, but this build reads up to {supported}; \
         start this node with the release that wrote it, or a later one"
    )]
    VersionTooNew { path: PathBuf, found: u32, supported: u32 },
    #[error("{}", .0.message())]
    Row(#[from] windrow_codec::Error),
}

impl ShardError {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause: cause.into() }
    }

    pub(crate) fn sync(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::SyncFailed { path: path.into(), cause: cause.into() }
    }

    #[cold]
    pub(crate) fn corrupt(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self::Corrupt { path: path.into(), cause: cause.to_string() }
    }

    /// Whether a replica that has stopped with this can be mended by a copy of another.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Corrupt { .. } | Self::Io { .. })
    }

    pub(crate) fn stopped() -> Self {
        Self::Unavailable("the shard has stopped".into())
    }
}
