//! Opened blocks, and the cache that keeps them for reads by key.

use std::sync::Arc;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use windrow_codec::row::Record;

use super::SegmentId;
use crate::Result;

/// A block's rows, and where each starts.
pub struct Block {
    data: Bytes,
    starts: Vec<u32>,
}

impl Block {
    pub fn new(data: Vec<u8>, rows: usize) -> Result<Self> {
        let (mut starts, mut rest) = (Vec::with_capacity(rows.min(data.len())), &data[..]);
        while !rest.is_empty() {
            starts.push((data.len() - rest.len()) as u32);
            Record::take(&mut rest)?;
        }
        Ok(Self { data: data.into(), starts })
    }

    pub fn rows(&self) -> usize {
        self.starts.len()
    }

    #[inline]
    pub fn record(&self, row: usize) -> Result<Record<'_>> {
        Ok(Record::new(&self.data[self.starts[row] as usize..])?)
    }

    /// A record of this block, as bytes that keep the block alive.
    pub fn share(&self, record: Record<'_>) -> Bytes {
        self.data.slice_ref(record.bytes())
    }
}

type Key = (SegmentId, usize);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Block>> for BySize {
    fn weight(&self, _: &Key, block: &Arc<Block>) -> u64 {
        (block.data.len() + 4 * block.starts.len() + 128) as u64
    }
}

pub struct BlockCache(Cache<Key, Arc<Block>, BySize>);

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::with_weighter(bytes / (8 << 10) + 16, bytes as u64, BySize))
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    pub(super) fn get(&self, key: Key, open: impl FnOnce() -> Result<Block>) -> Result<Arc<Block>> {
        if let Some(block) = self.0.get(&key) {
            return Ok(block);
        }
        let block = Arc::new(open()?);
        self.0.insert(key, block.clone());
        Ok(block)
    }
}
