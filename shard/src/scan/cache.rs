//! Decoded columns of zones, so that a repeated scan reads no rows at all.

use arrow_array::ArrayRef;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Column;
use super::decode::decode_zone;
use crate::Result;
use crate::segment::{Segment, SegmentId};

/// A segment, a zone and a column's slot. Segments never change, so no entry goes stale.
type Key = (SegmentId, usize, usize);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, ArrayRef> for BySize {
    fn weight(&self, _: &Key, array: &ArrayRef) -> u64 {
        array.get_array_memory_size() as u64
    }
}

pub struct ColumnCache(Cache<Key, ArrayRef, BySize>);

impl ColumnCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::with_weighter(bytes / (64 << 10) + 16, bytes as u64, BySize))
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    /// The zone's columns, if all of them are here.
    pub(super) fn peek(&self, segment: &Segment, zone: usize, columns: &[Column]) -> Option<Vec<ArrayRef>> {
        columns.iter().map(|column| self.0.get(&(segment.id(), zone, column.slot))).collect()
    }

    /// The zone's columns, hidden rows included. Those not cached are decoded in one pass.
    pub(super) fn read(&self, segment: &Segment, zone: usize, columns: &[Column]) -> Result<Vec<ArrayRef>> {
        let key = |column: &Column| (segment.id(), zone, column.slot);
        let cached: Vec<_> = columns.iter().map(|column| self.0.get(&key(column))).collect();
        let missing: Vec<_> =
            columns.iter().zip(&cached).filter(|(_, hit)| hit.is_none()).map(|(c, _)| c.clone()).collect();
        let decoded = decode_zone(segment, zone, &missing)?;
        missing.iter().zip(&decoded).for_each(|(column, array)| self.0.insert(key(column), array.clone()));
        let mut decoded = decoded.into_iter();
        Ok(cached.into_iter().filter_map(|hit| hit.or_else(|| decoded.next())).collect())
    }
}
