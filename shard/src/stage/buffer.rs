//! One shard's unsorted rows, in memory.

use bytes::Bytes;

use super::Changes;
use crate::{Op, Result, ShardError};

/// Rows are kept in chunks of this size, which are never moved, and whose memory any other buffer can reuse.
const CHUNK_BYTES: usize = 64 << 10;
/// Sorted rows that are prefetched together, since they are scattered in memory.
const FETCHED_ROWS: usize = 16;

struct Entry {
    /// The key's first bytes, which settle most comparisons without a look into `chunks`.
    prefix: u64,
    ordinal: u64,
    chunk: u32,
    start: u32,
    key_bytes: u32,
    record_bytes: u32,
}

#[derive(Default)]
pub struct Buffer {
    /// Each row's key and then its record.
    chunks: Vec<Vec<u8>>,
    chunk_bytes: usize,
    entries: Vec<Entry>,
}

/// Of two rows of one write with the same key, whether the later takes the earlier's place.
pub fn later_wins(op: Op, later: &[u8], ordinal: u64) -> Result<bool> {
    match op {
        Op::Insert => Err(ShardError::Duplicate { record: Bytes::copy_from_slice(later), ordinal }),
        Op::Upsert => Ok(true),
        Op::Skip | Op::Delete => Ok(false),
    }
}

impl Buffer {
    /// Returns the memory that the row takes.
    #[inline]
    pub fn push(&mut self, key: &[u8], record: &[u8], ordinal: u64) -> usize {
        let prefix = match key.first_chunk() {
            Some(prefix) => u64::from_be_bytes(*prefix),
            None => (crate::segment::short_prefix(key) >> 64) as u64,
        };
        let key_bytes = key.len() as u32;
        let record_bytes = record.len() as u32;
        let bytes = key.len() + record.len();
        if self.chunks.last().is_none_or(|last| last.len() + bytes > CHUNK_BYTES) {
            // The first chunk starts small and grows, since most writes are small.
            self.chunks.push(Vec::with_capacity(if self.chunks.is_empty() { bytes } else { bytes.max(CHUNK_BYTES) }));
        }
        let chunk = self.chunks.len() - 1;
        let last = &mut self.chunks[chunk];
        self.entries.push(Entry {
            prefix,
            ordinal,
            chunk: chunk as u32,
            start: last.len() as u32,
            key_bytes,
            record_bytes,
        });
        last.extend_from_slice(key);
        last.extend_from_slice(record);
        self.chunk_bytes += bytes;
        bytes + size_of::<Entry>()
    }

    /// Frees the buffer's memory if its capacity is far more than `bytes`. The buffer must be empty.
    pub fn shrink_to(&mut self, bytes: usize) {
        if self.entries.capacity() * size_of::<Entry>() > 2 * bytes {
            *self = Self::default();
        }
    }

    pub fn bytes(&self) -> usize {
        self.chunk_bytes + self.entries.len() * size_of::<Entry>()
    }

    /// Calls `visit` with one row for each key, in key order, with its ordinal, and empties the buffer.
    pub fn drain_sorted(&mut self, op: Op, mut visit: impl FnMut(&[u8], &[u8], u64) -> Result<()>) -> Result<()> {
        let row = |entry: &Entry| &self.chunks[entry.chunk as usize][entry.start as usize..];
        let key = |entry: &Entry| &row(entry)[..entry.key_bytes as usize];
        let record = |entry: &Entry| &row(entry)[entry.key_bytes as usize..][..entry.record_bytes as usize];
        self.entries.sort_unstable_by(|a, b| {
            a.prefix.cmp(&b.prefix).then_with(|| key(a).cmp(key(b))).then(a.ordinal.cmp(&b.ordinal))
        });
        let mut ahead = self.entries.chunks(FETCHED_ROWS);
        for (place, rivals) in self.entries.chunk_by(|a, b| a.prefix == b.prefix && key(a) == key(b)).enumerate() {
            if place % FETCHED_ROWS == 0 {
                let ends = |entry: &Entry| row(entry).first().unwrap_or(&0) ^ record(entry).last().unwrap_or(&0);
                std::hint::black_box(ahead.next().unwrap_or_default().iter().fold(0, |all, entry| all ^ ends(entry)));
            }
            let mut winner = &rivals[0];
            for later in &rivals[1..] {
                if later_wins(op, record(later), later.ordinal)? {
                    winner = later;
                }
            }
            visit(key(winner), record(winner), winner.ordinal)?;
        }
        (self.chunks, self.chunk_bytes) = Default::default();
        self.entries.clear();
        Ok(())
    }

    pub fn into_inline(mut self, op: Op) -> Result<Changes> {
        let mut rows = Vec::with_capacity(self.chunk_bytes);
        let mut ordinals = Vec::with_capacity(self.entries.len());
        self.drain_sorted(op, |_, record, ordinal| {
            rows.extend_from_slice(record);
            ordinals.push(ordinal);
            Ok(())
        })?;
        Ok(Changes { rows: rows.into(), ordinals: ordinals.into(), files: Vec::new() })
    }
}
