//! Blocks that have been checked and decompressed, kept for reads by key.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::SegmentId;
use crate::Result;

/// The cache sizes its tables for an expected number of blocks.
const USUAL_BLOCK_BYTES: usize = 8 << 10;
const BLOCKS_MIN: usize = 16;

type Key = (SegmentId, usize);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Vec<u8>>> for BySize {
    fn weight(&self, _: &Key, block: &Arc<Vec<u8>>) -> u64 {
        block.capacity() as u64 + 128
    }
}

pub struct BlockCache(Cache<Key, Arc<Vec<u8>>, BySize>);

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::with_weighter(bytes.div_ceil(USUAL_BLOCK_BYTES).max(BLOCKS_MIN), bytes as u64, BySize))
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    pub(super) fn get(&self, key: Key, open: impl FnOnce() -> Result<Vec<u8>>) -> Result<Arc<Vec<u8>>> {
        if let Some(block) = self.0.get(&key) {
            return Ok(block);
        }
        let block = Arc::new(open()?);
        self.0.insert(key, block.clone());
        Ok(block)
    }
}
