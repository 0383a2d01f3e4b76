//! One shard's unsorted rows, in memory.

use bytes::Bytes;

use super::Changes;
use crate::{Op, Result, ShardError};

struct Entry {
    /// The key's first bytes, which settle most comparisons without a look into `data`.
    prefix: u64,
    ordinal: u64,
    start: usize,
    key_bytes: u32,
    record_bytes: u32,
}

#[derive(Default)]
pub struct Buffer {
    /// Each row's key and then its record.
    data: Vec<u8>,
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
        let (key_bytes, record_bytes) = (key.len() as u32, record.len() as u32);
        self.entries.push(Entry { prefix, ordinal, start: self.data.len(), key_bytes, record_bytes });
        self.data.extend_from_slice(key);
        self.data.extend_from_slice(record);
        key.len() + record.len() + size_of::<Entry>()
    }

    /// Gives memory back if it has room for far more than `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        if self.data.capacity() + self.entries.capacity() * size_of::<Entry>() > 3 * bytes {
            *self = Self::default();
        }
    }

    pub fn bytes(&self) -> usize {
        self.data.len() + self.entries.len() * size_of::<Entry>()
    }

    /// Shows `visit` one row for each key, in key order, with its ordinal, and empties the buffer.
    pub fn drain_sorted(&mut self, op: Op, mut visit: impl FnMut(&[u8], &[u8], u64) -> Result<()>) -> Result<()> {
        let key = |entry: &Entry| &self.data[entry.start..][..entry.key_bytes as usize];
        let record =
            |entry: &Entry| &self.data[entry.start + entry.key_bytes as usize..][..entry.record_bytes as usize];
        self.entries.sort_unstable_by(|a, b| {
            a.prefix.cmp(&b.prefix).then_with(|| key(a).cmp(key(b))).then(a.ordinal.cmp(&b.ordinal))
        });
        for rivals in self.entries.chunk_by(|a, b| a.prefix == b.prefix && key(a) == key(b)) {
            let mut winner = &rivals[0];
            for later in &rivals[1..] {
                if later_wins(op, record(later), later.ordinal)? {
                    winner = later;
                }
            }
            visit(key(winner), record(winner), winner.ordinal)?;
        }
        self.data.clear();
        self.entries.clear();
        Ok(())
    }

    pub fn into_inline(mut self, op: Op) -> Result<Changes> {
        let (mut rows, mut ordinals) = (Vec::with_capacity(self.data.len()), Vec::with_capacity(self.entries.len()));
        self.drain_sorted(op, |_, record, ordinal| {
            rows.extend_from_slice(record);
            ordinals.push(ordinal);
            Ok(())
        })?;
        Ok(Changes { rows: rows.into(), ordinals: ordinals.into(), files: Vec::new() })
    }
}
