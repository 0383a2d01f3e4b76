//! Building the index of one segment.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{Index, KEY_BYTES_MAX};
use crate::columns::decode_zone;
use crate::segment::secondary_file::{Rows, Writer};
use crate::segment::{Segment, short_prefix};
use crate::{Result, ShardError};

/// Memory that a key of an inverted index takes, beside its rows.
const TERM_BYTES: usize = 96;

/// Keys that are not yet sorted.
#[derive(Default)]
struct Gathered {
    bytes: usize,
    /// For an index with one key per row: the key's first 8 bytes as a number, its start and
    /// end in `keys`, and the row.
    entries: Vec<(u64, u32, u32, u32)>,
    keys: Vec<u8>,
    /// For an inverted index: the rows of each key.
    terms: HashMap<Box<[u8]>, Rows, xxhash_rust::xxh3::Xxh3DefaultBuilder>,
}

impl Gathered {
    fn add_entry(&mut self, key: &[u8], row: u32) {
        let start = self.keys.len();
        let prefix = (short_prefix(&key[..key.len().min(8)]) >> 64) as u64;
        self.keys.extend_from_slice(key);
        self.entries.push((prefix, start as u32, self.keys.len() as u32, row));
        self.bytes += key.len() + size_of_val(&self.entries[0]);
    }

    fn add_term(&mut self, key: &[u8], row: u32) {
        self.bytes += 2;
        if let Some(rows) = self.terms.get_mut(key) {
            return rows.push(row);
        }
        self.terms.entry(key.into()).or_default().push(row);
        self.bytes += TERM_BYTES;
    }

    fn write(mut self, writer: &mut Writer) {
        let key = |(_, start, end, _): &(u64, u32, u32, u32)| &self.keys[*start as usize..*end as usize];
        self.entries.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| (key(a), a.3).cmp(&(key(b), b.3))));
        let mut rows = Rows::default();
        for same in self.entries.chunk_by(|a, b| a.0 == b.0 && key(a) == key(b)) {
            rows.clear();
            same.iter().for_each(|(.., row)| rows.push(*row));
            writer.push(key(&same[0]), &rows);
        }
        let mut terms: Vec<_> = self.terms.iter().collect();
        terms.sort_unstable_by_key(|(key, _)| *key);
        terms.into_iter().for_each(|(key, rows)| writer.push(key, rows));
        writer.end_section();
    }
}

/// Builds the index file's contents. About `memory` bytes of keys are sorted at a time.
pub fn build(segment: &Segment, index: &Index, memory: usize, cancelled: &AtomicBool) -> Result<Vec<u8>> {
    let mut writer = Writer::new(segment.id(), index.id);
    let mut gathered = Gathered::default();
    for zone in 0..segment.zones() {
        if cancelled.load(Relaxed) {
            return Err(ShardError::stopped());
        }
        let columns = decode_zone(segment, zone, &index.columns)?;
        let rows = segment.zone_rows(zone);
        let mut add = |row: usize, key: &[u8]| {
            let key = &key[..key.len().min(KEY_BYTES_MAX)];
            let row = rows.start + row as u32;
            if index.is_inverted { gathered.add_term(key, row) } else { gathered.add_entry(key, row) }
        };
        if !index.keys.of(&columns, rows.len(), &mut add) {
            writer.leave_out(zone);
        }
        if gathered.bytes > memory || zone + 1 == segment.zones() {
            std::mem::take(&mut gathered).write(&mut writer);
        }
    }
    Ok(writer.finish())
}
