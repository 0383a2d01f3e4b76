//! Segment files: an immutable run of one shard's rows, sorted by key.
//!
//!   file  = header block* index           see [`crate::file`] for the header
//!
//! A [`block`] holds a few rows column by column, and is stored as it is or as one zstd frame.
//!
//! The index has each block's place, checksum and first key, each zone's bounds for each column,
//! and a filter of the keys. Opening reads the header and the index only. A key may repeat, one
//! row for each version; which rows a snapshot sees is kept outside the file, in its marks.

pub(crate) mod block;
mod cache;
mod cursor;
mod files;
mod filter;
pub(crate) mod index;
mod reader;
mod rows;
pub mod secondary_file;
pub(crate) mod stripe;
mod summary;
#[cfg(test)]
mod tests;
mod writer;

use std::path::{Path, PathBuf};

pub use cursor::{Cursor, Merge, overlapping_groups};
pub use files::SegmentFiles;
pub use index::{rank, short_prefix};
pub use reader::{Segment, SegmentCommons};
pub use summary::Summary;
pub use writer::RunWriter;

use crate::file::Format;

pub(crate) const FORMAT: Format = Format { magic: *b"WRSG", version: 1 };

/// A segment's permanent id. It is random, not a hash, since two loads may write the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct SegmentId(pub u128);

impl SegmentId {
    pub fn file_name(self) -> String {
        format!("{:032x}.seg", self.0)
    }

    pub fn path(self, dir: &Path) -> PathBuf {
        dir.join(self.file_name())
    }
}

/// How the log and the manifest name a segment.
#[derive(Clone, PartialEq, prost::Message, serde::Serialize, serde::Deserialize)]
pub struct SegmentName {
    #[prost(fixed64, tag = "1")]
    id_high: u64,
    #[prost(fixed64, tag = "2")]
    id_low: u64,
    /// The hash of the whole file.
    #[prost(bytes = "vec", tag = "3")]
    blake3: Vec<u8>,
}

impl SegmentName {
    pub(crate) fn new(id: SegmentId, file: &[u8]) -> Self {
        Self { id_high: (id.0 >> 64) as u64, id_low: id.0 as u64, blake3: blake3::hash(file).as_bytes().to_vec() }
    }

    pub fn matches(&self, file: &[u8]) -> bool {
        blake3::hash(file) == self.blake3[..]
    }

    pub(crate) fn hash(&self) -> &[u8] {
        &self.blake3
    }

    pub fn id(&self) -> SegmentId {
        SegmentId(u128::from(self.id_high) << 64 | u128::from(self.id_low))
    }
}
