//! Writing sorted rows out as segments.

use std::mem::take;
use std::path::Path;
use std::sync::Arc;

use windrow_codec::key;
use windrow_codec::row::Record;

use super::block::BlockWriter;
use super::index::{BlockEntry, Index, Zone};
use super::{FORMAT, Segment, SegmentFiles, SegmentName, filter, stripe};
use crate::file::{self, HEADER_BYTES};
use crate::{Result, ShardError};

/// Higher levels save a few percent at twice the time.
const ZSTD_LEVEL: i32 = 1;
/// Bytes of native rows at which a zone ends early, so that wide rows make batches of bounded size.
const ZONE_BYTES_MAX: usize = 4 << 20;
/// Cells at which a zone ends early, since the writer takes nine bytes for each, NULL or not.
const ZONE_CELLS_MAX: usize = 1 << 20;
/// Rows at which a segment ends early. The writer keeps eight bytes for each.
const SEGMENT_ROWS_MAX: u32 = 4 << 20;

/// Writes rows, given in key order, as segments whose key ranges do not overlap.
/// Dropped before [`finish`](Self::finish), it removes its files.
pub struct RunWriter<'a> {
    files: &'a SegmentFiles,
    dir: &'a Path,
    key_columns: &'a [usize],
    zstd: zstd::bulk::Compressor<'static>,
    compressed: Vec<u8>,
    blocks: BlockWriter,
    block_rows: usize,
    block_bytes: usize,
    zone_first_block: usize,
    zone_rows: usize,
    zone_bytes: usize,
    file: Vec<u8>,
    index: Index,
    hashes: Vec<u64>,
    written: Vec<Arc<Segment>>,
}

impl<'a> RunWriter<'a> {
    /// `expected_bytes` is a guess at the size of all the files.
    pub fn new(
        files: &'a SegmentFiles,
        dir: &'a Path,
        key_columns: &'a [usize],
        expected_bytes: usize,
    ) -> Result<Self> {
        files.space.check_rows(dir, 0)?;
        let mut file = Vec::with_capacity(expected_bytes.min(files.tuning.segment_bytes * 5 / 4));
        file.resize(HEADER_BYTES, 0);
        Ok(Self {
            files,
            dir,
            key_columns,
            zstd: zstd::bulk::Compressor::new(ZSTD_LEVEL).map_err(ShardError::io("compress for", dir))?,
            compressed: Vec::new(),
            blocks: BlockWriter::default(),
            block_rows: 0,
            block_bytes: 0,
            zone_first_block: 0,
            zone_rows: 0,
            zone_bytes: 0,
            file,
            index: Index::default(),
            hashes: Vec::new(),
            written: Vec::new(),
        })
    }

    /// Adds a row, and returns which segment of the run holds it and at which row.
    #[inline]
    pub fn push(&mut self, key: &[u8], record: &[u8]) -> Result<(usize, u32)> {
        debug_assert!(self.index.last_key.as_slice() <= key);
        let record = Record::new(record)?;
        if self.zone_rows * self.blocks.columns().max(record.columns_max()) >= ZONE_CELLS_MAX {
            self.end_zone()?;
        }
        if self.block_rows == 0 {
            self.start_block(key)?;
        }
        let bytes = self.blocks.push(record)?;
        self.hashes.push(key::hash(key));
        self.index.last_key.clear();
        self.index.last_key.extend_from_slice(key);
        let place = (self.written.len(), self.index.rows);
        self.index.rows += 1;
        self.zone_rows += 1;
        self.zone_bytes += bytes;
        self.block_rows += 1;
        self.block_bytes += bytes;
        if self.zone_rows == self.files.tuning.zone_rows || self.zone_bytes >= ZONE_BYTES_MAX {
            self.end_zone()?;
        } else if self.block_rows == stripe::ROWS_MAX || self.block_bytes >= self.files.tuning.block_bytes {
            self.end_block();
        }
        Ok(place)
    }

    fn start_block(&mut self, key: &[u8]) -> Result<()> {
        let continues_key = self.index.rows > 0 && self.index.last_key == key;
        let full = self.file.len() >= self.files.tuning.segment_bytes || self.index.rows >= SEGMENT_ROWS_MAX;
        // All versions of a key share a segment, so that a look-up tries one segment of a run.
        if full && !continues_key {
            self.end_segment()?;
        }
        self.index.first_keys.extend_from_slice(key);
        let first_row = self.index.rows;
        let key_end = self.index.first_keys.len() as u32;
        self.index.blocks.push(BlockEntry { first_row, key_end, continues_key, ..BlockEntry::default() });
        Ok(())
    }

    fn end_block(&mut self) {
        self.block_bytes = 0;
        if take(&mut self.block_rows) > 0 {
            self.blocks.end_block();
        }
    }

    /// Writes the zone's blocks, which have waited until now because their columns are encoded together.
    fn end_zone(&mut self) -> Result<()> {
        self.end_block();
        if take(&mut self.zone_rows) == 0 {
            return Ok(());
        }
        let first_block = std::mem::replace(&mut self.zone_first_block, self.index.blocks.len());
        let mut entries = self.index.blocks[first_block..].iter_mut();
        let columns = self.blocks.end_zone(&mut self.index.symbols, |block, may_shrink| {
            let mut stored = block;
            if may_shrink {
                self.compressed.clear();
                self.compressed.reserve(zstd::zstd_safe::compress_bound(block.len()));
                let size = self.zstd.compress_to_buffer(block, &mut self.compressed);
                if size.map_err(ShardError::io("compress for", self.dir))? < block.len() - block.len() / 8 {
                    stored = &self.compressed;
                }
            }
            let too_large = |_| ShardError::Unavailable("the versions of one key fill more than 4 GiB".into());
            let entry = entries.next().expect("each block got one when it was started");
            entry.offset = u32::try_from(self.file.len()).map_err(too_large)?;
            entry.crc = crc32fast::hash(stored);
            entry.stored_bytes = stored.len() as u32;
            entry.raw_bytes = block.len() as u32;
            self.file.extend_from_slice(stored);
            Ok(())
        })?;
        self.index.zones.push(Zone { first_block: first_block as u32, columns });
        self.zone_bytes = 0;
        Ok(())
    }

    /// Closes the current segment, if it has rows. The next row starts another.
    pub fn end_segment(&mut self) -> Result<()> {
        self.end_zone()?;
        if self.index.rows == 0 {
            return Ok(());
        }
        let mut index = take(&mut self.index);
        index.key_columns = self.key_columns.iter().map(|column| *column as u32).collect();
        index.filter = filter::build(&self.hashes);
        let tail = rkyv::to_bytes::<rkyv::rancor::Error>(&index).map_err(|e| ShardError::corrupt(self.dir, e))?;
        FORMAT.finish_file(&mut self.file, index.rows, &tail);

        let name = SegmentName::new(self.files.new_id(), &self.file);
        let path = name.id().path(self.dir);
        self.files.space.check_rows(&path, self.file.len())?;
        file::write(self.files.disk(), &path, &self.file)?;
        let segment =
            Segment::open(self.files, self.dir, &name).inspect_err(|_| file::discard(self.files.disk(), &path))?;
        self.written.push(segment);
        self.file.truncate(HEADER_BYTES);
        self.hashes.clear();
        (self.blocks, self.zone_first_block) = Default::default();
        Ok(())
    }

    /// The segments, in key order. Their bytes are synced, but not their directory.
    pub fn finish(mut self) -> Result<Vec<Arc<Segment>>> {
        self.end_segment()?;
        Ok(take(&mut self.written))
    }
}

impl Drop for RunWriter<'_> {
    fn drop(&mut self) {
        self.written.iter().for_each(|segment| file::discard(self.files.disk(), segment.path()));
    }
}
