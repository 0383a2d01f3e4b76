//! Decoded columns of zones, so that a repeated scan reads no blocks.
//!
//! Allocating a column costs more than decoding it. So a column is cached only when it is decoded a second time, soon
//! enough that keeping it would have helped. A single scan, or one too large to keep, leaves the cache as it was.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::ArrayRef;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Column;
use super::decode::decode_zone;
use crate::Result;
use crate::segment::{Segment, SegmentId};

/// The cache remembers one recent miss for this many bytes of its capacity.
const BYTES_PER_MISS: usize = 16 << 10;
/// The cache sizes its tables for an expected number of arrays.
const USUAL_ARRAY_BYTES: usize = 64 << 10;
const ARRAYS_MIN: usize = 16;

/// A segment, a zone and a column. Segments never change, so no entry goes stale.
///
/// The slot does not name a column by itself: one that a transaction adds and rolls back leaves it to another.
type Key = (SegmentId, usize, Column);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, ArrayRef> for BySize {
    fn weight(&self, _: &Key, array: &ArrayRef) -> u64 {
        array.get_array_memory_size() as u64
    }
}

pub struct ColumnCache {
    arrays: Cache<Key, ArrayRef, BySize>,
    /// Columns that were decoded but not cached, each with the value of `decoded_bytes` at that time.
    missed: Cache<Key, u64>,
    decoded_bytes: AtomicU64,
}

impl ColumnCache {
    pub fn new(bytes: usize) -> Self {
        Self {
            arrays: Cache::with_weighter(bytes.div_ceil(USUAL_ARRAY_BYTES).max(ARRAYS_MIN), bytes as u64, BySize),
            missed: Cache::new(bytes / BYTES_PER_MISS + 16),
            decoded_bytes: AtomicU64::new(0),
        }
    }

    pub fn clear(&self) {
        self.arrays.clear();
    }

    /// The zone's columns, if all of them are cached.
    pub(crate) fn peek(&self, segment: &Segment, zone: usize, columns: &[Column]) -> Option<Vec<ArrayRef>> {
        columns.iter().map(|column| self.arrays.get(&(segment.id(), zone, column.clone()))).collect()
    }

    fn offer(&self, key: Key, array: &ArrayRef) {
        let now = self.decoded_bytes.fetch_add(BySize.weight(&key, array), Relaxed);
        match self.missed.remove(&key) {
            Some((_, then)) if now.abs_diff(then) <= self.arrays.capacity() => self.arrays.insert(key, array.clone()),
            _ => self.missed.insert(key, now),
        }
    }

    /// The zone's columns, hidden rows included. Those not cached are decoded in one pass.
    pub(crate) fn read(&self, segment: &Segment, zone: usize, columns: &[Column]) -> Result<Vec<ArrayRef>> {
        let key = |column: &Column| (segment.id(), zone, column.clone());
        let cached: Vec<_> = columns.iter().map(|column| self.arrays.get(&key(column))).collect();
        let missing: Vec<_> =
            columns.iter().zip(&cached).filter(|(_, hit)| hit.is_none()).map(|(c, _)| c.clone()).collect();
        let decoded = decode_zone(segment, zone, &missing)?;
        missing.iter().zip(&decoded).for_each(|(column, array)| self.offer(key(column), array));
        let mut decoded = decoded.into_iter();
        Ok(cached.into_iter().filter_map(|hit| hit.or_else(|| decoded.next())).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::Int64Array;

    use super::*;

    #[test]
    fn only_a_scan_that_is_repeated_and_fits_is_kept() {
        let cache = ColumnCache::new(64 << 20);
        let array = Arc::new(Int64Array::from(vec![0; 8192])) as ArrayRef;
        let scan = |slot: usize, zones: usize| {
            let column = Column { slot, ty: windrow_codec::Type::BigInt, missing: None };
            (0..zones).for_each(|zone| cache.offer((SegmentId(0), zone, column.clone()), &array));
            cache.arrays.len()
        };
        assert_eq!([scan(0, 100), scan(0, 100), scan(1, 1100), scan(1, 1100)], [0, 100, 100, 100]);
    }
}
