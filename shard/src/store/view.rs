//! The places that hold a shard's rows. At any snapshot a key is live in one of them at most.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use windrow_codec::key;

use super::marks::Marks;
use super::memtable::{Memtable, NEVER};
use crate::columns::ColumnCache;
use crate::segment::{Cursor, Segment};
use crate::{Result, ShardError, Timestamp};

/// A segment and its marks.
pub struct Part {
    pub segment: Arc<Segment>,
    pub marks: RwLock<Marks>,
}

impl Part {
    pub fn new(segment: Arc<Segment>, marks: Marks) -> Arc<Self> {
        Arc::new(Self { segment, marks: marks.into() })
    }
}

/// Segments in key order whose ranges do not overlap. Never empty.
pub type Run = Arc<[Arc<Part>]>;

pub fn run_bytes(run: &Run) -> u64 {
    run.iter().map(|part| part.segment.file_bytes()).sum()
}

/// An immutable list of a shard's memtables and segments.
#[derive(Clone)]
pub struct View {
    /// Newest first. The first takes new rows, and the rest are being flushed.
    pub(crate) memtables: Vec<Arc<Memtable>>,
    pub(crate) runs: Vec<Run>,
    /// Snapshots before this one can no longer be read.
    pub(crate) horizon: Timestamp,
    pub(crate) columns: Arc<ColumnCache>,
}

/// A memtable or segment, by its place in one particular view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Memtable(usize),
    Part { run: usize, part: usize },
}

/// The present state of a key.
#[derive(Default)]
pub struct KeyState {
    /// The place and row number of the key's live row, if it has one.
    pub live: Option<(Place, u32)>,
    /// Whether the key was written or deleted after the time that was asked about.
    pub changed: bool,
}

/// How much a shard holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Usage {
    pub rows: u64,
    pub segments: u64,
    pub segment_bytes: u64,
    pub memtable_bytes: u64,
}

/// A checksum of the rows at a snapshot, which does not depend on how they are laid out in files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub rows: u64,
    pub sum: u128,
}

impl View {
    /// The memtable that takes new rows. The others are being flushed.
    pub(crate) fn active_memtable(&self) -> &Arc<Memtable> {
        &self.memtables[0]
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &Arc<Part>> {
        self.runs.iter().flat_map(|run| run.iter())
    }

    /// The one segment of each run that could hold the key, newest run first.
    fn candidates<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = (Place, &'a Arc<Part>)> {
        self.runs.iter().enumerate().rev().filter_map(move |(run, parts)| {
            let part = parts.partition_point(|part| part.segment.last_key() < key);
            Some((Place::Part { run, part }, parts.get(part)?))
        })
    }

    /// The record that has this key at `snapshot`.
    pub fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Bytes>> {
        for memtable in &self.memtables {
            if let Some((_, version)) = memtable.read().history(key).find(|(_, version)| version.born <= snapshot)
                && version.is_visible(snapshot)
            {
                return Ok(Some(version.record.clone()));
            }
        }
        let hash = key::hash(key);
        for (_, part) in self.candidates(key) {
            if let Some(found) = part.segment.find(key, hash, |row| part.marks.read().is_visible(row, snapshot))? {
                return found.record().map(Some);
            }
        }
        Ok(None)
    }

    /// The record of each of `keys` at `snapshot`. It stops early, after the record that passes `bytes_max`.
    pub fn get_many(&self, keys: &[Vec<u8>], snapshot: Timestamp, bytes_max: usize) -> Result<Vec<Option<Bytes>>> {
        let mut records = Vec::with_capacity(keys.len());
        let mut bytes = 0;
        for key in keys {
            bytes += records.push_mut(self.get(key, snapshot)?).as_ref().map_or(0, Bytes::len);
            if bytes > bytes_max {
                break;
            }
        }
        Ok(records)
    }

    /// Finds the key's live row, and whether it has changed after `since`.
    pub(crate) fn probe(&self, key: &[u8], since: Option<Timestamp>) -> Result<KeyState> {
        let since = since.unwrap_or(NEVER);
        let mut changed = false;
        for (number, memtable) in self.memtables.iter().enumerate() {
            if let Some((row, version)) = memtable.read().history(key).next() {
                if version.died == NEVER {
                    return Ok(KeyState { live: Some((Place::Memtable(number), row)), changed: version.born > since });
                }
                changed |= version.died > since;
            }
        }
        let hash = key::hash(key);
        for (place, part) in self.candidates(key) {
            let live = part.segment.find(key, hash, |row| {
                let marks = part.marks.read();
                changed |= marks.changed_after(row, since)?;
                Ok(!marks.dead.contains(row))
            })?;
            if let Some(live) = live {
                return Ok(KeyState { live: Some((place, live.row)), changed });
            }
        }
        Ok(KeyState { live: None, changed })
    }

    /// False if the key range of a staged file shows that none of its keys can be here.
    pub(crate) fn may_share_keys(&self, file: &Segment) -> bool {
        let range = (std::ops::Bound::Included(file.first_key()), std::ops::Bound::Included(file.last_key()));
        let in_memory = self.memtables.iter().any(|table| table.read().newest.range::<[u8], _>(range).next().is_some());
        in_memory || self.parts().any(|part| part.segment.overlaps(file))
    }

    /// An empty view, which keeps no memtables or files alive.
    pub(crate) fn emptied(&self) -> Arc<Self> {
        Arc::new(Self { memtables: Vec::new(), runs: Vec::new(), horizon: self.horizon, columns: self.columns.clone() })
    }

    /// Checksums the rows at `snapshot`. Reads every file in full, and checks its hash.
    pub(crate) fn digest(&self, snapshot: Timestamp) -> Result<Digest> {
        if snapshot < self.horizon {
            return Err(ShardError::SnapshotTooOld);
        }
        let mut digest = Digest::default();
        let mut add = |record: &[u8]| {
            digest =
                Digest { rows: digest.rows + 1, sum: digest.sum.wrapping_add(xxhash_rust::xxh3::xxh3_128(record)) };
        };
        for part in self.parts() {
            if !part.segment.guarded(|| part.segment.name().matches(part.segment.file())) {
                return Err(part.segment.damaged("it fails its hash"));
            }
            let hidden = part.marks.read().hidden(snapshot)?;
            let mut cursor = Cursor::new(&part.segment);
            while cursor.advance()? {
                if !hidden.contains(cursor.row()) {
                    add(cursor.record());
                }
            }
        }
        for memtable in &self.memtables {
            memtable.read().versions.iter().filter(|row| row.is_visible(snapshot)).for_each(|row| add(&row.record));
        }
        Ok(digest)
    }

    pub fn usage(&self) -> Usage {
        let in_segments = self.parts().map(|part| u64::from(part.segment.rows()) - part.marks.read().dead.len());
        Usage {
            rows: in_segments.chain(self.memtables.iter().map(|memtable| memtable.read().live)).sum(),
            segments: self.parts().count() as u64,
            segment_bytes: self.runs.iter().map(run_bytes).sum(),
            memtable_bytes: self.memtable_bytes() as u64,
        }
    }

    pub(crate) fn memtable_bytes(&self) -> usize {
        self.memtables.iter().map(|memtable| memtable.bytes()).sum()
    }
}
