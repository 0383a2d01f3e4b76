//! Reading a segment's rows: a block at a time, by number, or by key.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;

use super::block::Block;
use super::{Segment, filter};
use crate::{Result, ShardError};

/// The capacity that each thread's buffer for compressed blocks keeps between uses.
const PACKED_BYTES_KEPT: usize = 64 << 10;

thread_local! {
    static DECOMPRESSOR: RefCell<(zstd::bulk::Decompressor<'static>, Vec<u8>)> = RefCell::default();
}

/// A row that has been located, but not yet assembled from its block's columns.
pub struct Found<'a> {
    pub row: u32,
    segment: &'a Segment,
    block: usize,
    bytes: Arc<Vec<u8>>,
}

impl Found<'_> {
    pub fn record(&self) -> Result<Bytes> {
        let segment = self.segment;
        let mut record = Vec::new();
        let place = (self.row - segment.first_row(self.block)) as usize;
        let block = segment.block(self.block, &self.bytes)?;
        block.records(place..place + 1, &mut record).ok_or_else(|| segment.malformed())?;
        Ok(record.into())
    }
}

impl Segment {
    #[cold]
    pub fn malformed(&self) -> ShardError {
        self.damaged("a block is malformed")
    }

    /// Replaces `out` with a block's bytes, checked and decompressed.
    fn load(&self, block: usize, out: &mut Vec<u8>) -> Result<()> {
        let entry = &self.index().blocks[block];
        let stored = &self.file()[entry.offset.to_native() as usize..][..entry.stored_bytes.to_native() as usize];
        // Copy before checking, so that the bytes used are those checked even if the file changes.
        out.clear();
        self.guarded(|| out.extend_from_slice(stored));
        if crc32fast::hash(out) != entry.crc.to_native() {
            return Err(self.damaged(format_args!("block {block} fails its checksum")));
        }
        let raw_bytes = entry.raw_bytes.to_native() as usize;
        let unpack = |(zstd, packed): &mut (zstd::bulk::Decompressor<'static>, Vec<u8>)| {
            packed.clear();
            packed.shrink_to(PACKED_BYTES_KEPT);
            packed.append(out);
            out.reserve_exact(raw_bytes);
            zstd.decompress_to_buffer(packed, out).ok()
        };
        if stored.len() != raw_bytes && DECOMPRESSOR.with_borrow_mut(unpack) != Some(raw_bytes) {
            return Err(self.damaged(format_args!("block {block} does not decompress")));
        }
        Ok(())
    }

    #[inline]
    fn block<'a>(&'a self, number: usize, bytes: &'a [u8]) -> Result<Block<'a>> {
        let rows = (self.first_row(number + 1) - self.first_row(number)) as usize;
        Block::read(bytes, rows, &self.index().symbols).ok_or_else(|| self.malformed())
    }

    /// Reads a block into `buffer`, bypassing the cache.
    pub fn read_block<'a>(&'a self, number: usize, buffer: &'a mut Vec<u8>) -> Result<Block<'a>> {
        self.load(number, buffer)?;
        self.block(number, buffer)
    }

    /// Replaces `out` with a block's rows, as native rows end to end.
    pub fn read_records(&self, number: usize, out: &mut Vec<u8>) -> Result<()> {
        let mut buffer = Vec::new();
        let block = self.read_block(number, &mut buffer)?;
        out.clear();
        block.records(0..block.rows, out).ok_or_else(|| self.malformed())
    }

    /// Calls `visit` with each row's number and key, in order, until it returns true. Returns whether it did.
    pub fn any_key(&self, mut visit: impl FnMut(u32, &[u8]) -> Result<bool>) -> Result<bool> {
        let mut buffer = Vec::new();
        for number in 0..self.blocks() {
            let block = self.read_block(number, &mut buffer)?;
            let mut keys = block.keys(self.key_columns()).ok_or_else(|| self.malformed())?;
            for (place, row) in (0..block.rows).zip(self.first_row(number)..) {
                if visit(row, keys.of(place).ok_or_else(|| self.malformed())?)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    #[inline]
    fn cached(&self, block: usize) -> Result<Arc<Vec<u8>>> {
        self.commons.blocks.get((self.id(), block), || {
            let mut bytes = Vec::new();
            self.load(block, &mut bytes).map(|()| bytes)
        })
    }

    pub fn record(&self, row: u32) -> Result<Bytes> {
        if row >= self.rows() {
            return Err(self.damaged("it has fewer rows than a secondary index says"));
        }
        let block = partition_point(self.blocks(), |block| Ok(self.first_row(block) <= row))? - 1;
        Found { row, segment: self, block, bytes: self.cached(block)? }.record()
    }

    /// Adds the first `wanted` rows of a range that are visible. Returns false if there is no room for them.
    pub(crate) fn read_range(
        &self,
        range: &crate::secondary::KeyRange,
        has_column: &dyn Fn(usize) -> bool,
        is_descending: bool,
        mut wanted: usize,
        is_visible: &dyn Fn(u32) -> Result<bool>,
        found: &mut crate::scan::read::Found,
    ) -> Result<bool> {
        if range.is_below(self.last_key()) || range.is_above(self.first_key()) {
            return Ok(true);
        }
        let first =
            partition_point(self.blocks(), |block| Ok(range.is_below(self.block_key(block))))?.saturating_sub(1);
        let mut blocks = first..partition_point(self.blocks(), |block| Ok(!range.is_above(self.block_key(block))))?;
        let surely_within =
            if blocks.len() > 2 { self.first_row(blocks.end - 1) - self.first_row(first + 1) } else { 0 };
        if wanted.min(surely_within as usize) > found.room {
            return Ok(false);
        }
        while wanted > 0
            && let Some(number) = if is_descending { blocks.next_back() } else { blocks.next() }
        {
            let bytes = self.cached(number)?;
            let block = self.block(number, &bytes)?;
            let mut keys = block.keys(self.key_columns()).ok_or_else(|| self.malformed())?;
            let mut count = |is_before: &dyn Fn(&[u8]) -> bool| {
                partition_point(block.rows, |place| keys.of(place).map(is_before).ok_or_else(|| self.malformed()))
            };
            let mut places = count(&|key| range.is_below(key))?..count(&|key| !range.is_above(key))?;
            while wanted > 0 && !places.is_empty() {
                let taken = wanted.min(places.len());
                let some =
                    if is_descending { places.end - taken..places.end } else { places.start..places.start + taken };
                places = if is_descending { places.start..some.start } else { some.end..places.end };
                let mut records = Vec::new();
                block.records_with(some.clone(), has_column, &mut records).ok_or_else(|| self.malformed())?;
                let mut records = Bytes::from(records);
                for place in some {
                    let record = records.split_to(windrow_codec::row::Record::new(&records)?.bytes().len());
                    if is_visible(self.first_row(number) + place as u32)? {
                        wanted -= 1;
                        if !found.push(record) {
                            return Ok(false);
                        }
                    }
                }
            }
        }
        Ok(true)
    }

    /// False if the key is surely absent. Reads no block.
    #[inline]
    pub fn may_contain(&self, key: &[u8], hash: u64) -> bool {
        filter::may_contain(&self.index().filter, hash) && self.first_key() <= key && key <= self.last_key()
    }

    /// The last row with this key whose number `is_wanted`.
    pub fn find(
        &self,
        key: &[u8],
        hash: u64,
        mut is_wanted: impl FnMut(u32) -> Result<bool>,
    ) -> Result<Option<Found<'_>>> {
        if !self.may_contain(key, hash) {
            return Ok(None);
        }
        let mut number = partition_point(self.blocks(), |block| Ok(self.block_key(block) <= key))?.saturating_sub(1);
        loop {
            let bytes = self.cached(number)?;
            let block = self.block(number, &bytes)?;
            let mut keys = block.keys(self.key_columns()).ok_or_else(|| self.malformed())?;
            let mut compare = |place| keys.of(place).map(|found| found.cmp(key)).ok_or_else(|| self.malformed());
            for place in (0..partition_point(block.rows, |place| compare(place).map(|order| order.is_le()))?).rev() {
                let row = self.first_row(number) + place as u32;
                if compare(place)?.is_ne() {
                    return Ok(None);
                } else if is_wanted(row)? {
                    return Ok(Some(Found { row, segment: self, block: number, bytes: bytes.clone() }));
                }
            }
            if number == 0 || !self.index().blocks[number].continues_key {
                return Ok(None);
            }
            number -= 1;
        }
    }
}

/// The first of `0..count` for which `is_before` is false.
#[inline]
fn partition_point(count: usize, mut is_before: impl FnMut(usize) -> Result<bool>) -> Result<usize> {
    let mut low = 0;
    let mut high = count;
    while low < high {
        let middle = low + (high - low) / 2;
        if is_before(middle)? { low = middle + 1 } else { high = middle }
    }
    Ok(low)
}
