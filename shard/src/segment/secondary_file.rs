//! The file of one of a segment's secondary indexes.
//!
//!   file  = header block* tail            see [`crate::file`] for the header
//!   block = one zstd frame of entry*      in order of key
//!   entry = key_length key row_count rows_length rows
//!   rows  = the first row's number, and then each delta to the next
//!
//! Numbers are LEB128. The tail is a Protocol Buffers message that lists the blocks by section.
//! A section holds the keys of as many rows as could be sorted in memory.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use prost::Message;
use prost::encoding::{decode_varint, encode_varint};

use super::{SegmentCommons, SegmentFiles, SegmentId};
use crate::file::{Format, HEADER_BYTES};
use crate::{Disk, Result, ShardError, mapping};

const FORMAT: Format = Format { magic: *b"WRIX", version: 1 };
/// A block is closed at this size. A look-up opens a whole one.
const BLOCK_BYTES: usize = 2 << 10;
/// From level 1, zstd adds a Huffman table that takes longer to read than the rest of the block.
const ZSTD_LEVEL: i32 = -1;

thread_local!(static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());

#[derive(Message)]
struct Tail {
    #[prost(bytes = "vec", tag = "1")]
    segment: Vec<u8>,
    #[prost(uint64, tag = "2")]
    index: u64,
    #[prost(message, repeated, tag = "3")]
    sections: Vec<Section>,
    #[prost(uint32, repeated, tag = "4")]
    unkeyed_zones: Vec<u32>,
}

/// A run of blocks in key order. Each `Vec` but `first_keys` has one item for each block.
#[derive(Message)]
pub struct Section {
    #[prost(uint64, tag = "1")]
    start: u64,
    #[prost(uint64, repeated, tag = "2")]
    ends: Vec<u64>,
    #[prost(uint32, repeated, tag = "3")]
    raw_bytes: Vec<u32>,
    #[prost(fixed32, repeated, tag = "4")]
    crcs: Vec<u32>,
    /// For each block, the number of rows in all entries before it.
    #[prost(uint64, repeated, tag = "5")]
    pub rows_before: Vec<u64>,
    /// For each block, where its first key ends in `first_keys`.
    #[prost(uint32, repeated, tag = "6")]
    key_ends: Vec<u32>,
    #[prost(bytes = "vec", tag = "7")]
    first_keys: Vec<u8>,
}

impl Section {
    fn first_key(&self, block: usize) -> &[u8] {
        let start = block.checked_sub(1).map_or(0, |before| self.key_ends[before]);
        &self.first_keys[start as usize..self.key_ends[block] as usize]
    }

    /// How many blocks begin with a key that `is_before`.
    pub fn blocks_before(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let mut low = 0;
        let mut high = self.ends.len();
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.first_key(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }

    fn is_consistent(&self, file_bytes: usize) -> bool {
        [self.raw_bytes.len(), self.crcs.len(), self.rows_before.len(), self.key_ends.len()] == [self.ends.len(); 4]
            && [self.start].iter().chain(&self.ends).chain(&[file_bytes as u64]).is_sorted()
            && self.key_ends.iter().chain(&[self.first_keys.len() as u32]).is_sorted()
            && self.rows_before.is_sorted()
    }
}

/// A posting list: ascending row numbers, delta-encoded.
#[derive(Default)]
pub struct Rows {
    count: u32,
    last: u32,
    pub bytes: Vec<u8>,
}

impl Rows {
    /// Adds a row, unless it repeats the last one.
    pub fn push(&mut self, row: u32) {
        if self.count == 0 || row != self.last {
            encode_varint((row - self.last).into(), &mut self.bytes);
            self.count += 1;
            self.last = row;
        }
    }

    pub fn clear(&mut self) {
        self.count = 0;
        self.last = 0;
        self.bytes.clear();
    }
}

pub struct Entry<'a> {
    pub key: &'a [u8],
    pub count: u64,
    steps: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn all(mut block: &'a [u8]) -> impl Iterator<Item = Self> {
        let piece =
            |block: &mut &'a [u8]| decode_varint(block).ok().and_then(|bytes| block.split_off(..bytes as usize));
        std::iter::from_fn(move || {
            Some(Self { key: piece(&mut block)?, count: decode_varint(&mut block).ok()?, steps: piece(&mut block)? })
        })
    }

    pub fn rows(&self) -> impl Iterator<Item = u32> + use<'a> {
        let mut steps = self.steps;
        let mut row = 0u32;
        (0..self.count).map_while(move |_| {
            let step = match *steps {
                // One-byte and two-byte deltas are mixed at random, so decode both without a branch.
                [first, second, ..] if first & second < 0x80 => {
                    let is_long = u32::from(first >> 7);
                    steps = &steps[1 + is_long as usize..];
                    u32::from(first & 0x7F) | (u32::from(second) << 7) & is_long.wrapping_neg()
                }
                _ => decode_varint(&mut steps).ok()? as u32,
            };
            row = row.wrapping_add(step);
            Some(row)
        })
    }
}

pub struct Writer {
    file: Vec<u8>,
    tail: Tail,
    section: Section,
    block: Vec<u8>,
    rows: u64,
    zstd: zstd::bulk::Compressor<'static>,
}

impl Writer {
    pub fn new(segment: SegmentId, index: u64) -> Self {
        let tail = Tail { segment: segment.0.to_le_bytes().into(), index, ..Tail::default() };
        let zstd = zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("it is a level of zstd");
        Self { file: vec![0; HEADER_BYTES], tail, section: Section::default(), block: Vec::new(), rows: 0, zstd }
    }

    /// Adds a key and its rows. Within a section, keys must be added in ascending order.
    pub fn push(&mut self, key: &[u8], rows: &Rows) {
        // A long list gets a block of its own, so that its neighbours are found without it.
        if self.block.len() + rows.bytes.len() > BLOCK_BYTES {
            self.end_block();
        }
        if self.block.is_empty() {
            self.section.first_keys.extend_from_slice(key);
            self.section.key_ends.push(self.section.first_keys.len() as u32);
            self.section.rows_before.push(self.rows);
        }
        encode_varint(key.len() as u64, &mut self.block);
        self.block.extend_from_slice(key);
        encode_varint(rows.count.into(), &mut self.block);
        encode_varint(rows.bytes.len() as u64, &mut self.block);
        self.block.extend_from_slice(&rows.bytes);
        self.rows += u64::from(rows.count);
    }

    fn end_block(&mut self) {
        if !self.block.is_empty() {
            let stored = self.zstd.compress(&self.block).expect("zstd takes any bytes");
            if self.section.ends.is_empty() {
                self.section.start = self.file.len() as u64;
            }
            self.file.extend_from_slice(&stored);
            self.section.ends.push(self.file.len() as u64);
            self.section.raw_bytes.push(self.block.len() as u32);
            self.section.crcs.push(crc32fast::hash(&stored));
            self.block.clear();
        }
    }

    pub fn end_section(&mut self) {
        self.end_block();
        self.tail.sections.push(std::mem::take(&mut self.section));
    }

    /// Notes a zone whose keys could not be computed. Every look-up returns all of its rows.
    pub fn leave_out(&mut self, zone: usize) {
        self.tail.unkeyed_zones.push(zone as u32);
    }

    pub fn finish(mut self) -> Vec<u8> {
        FORMAT.finish_file(&mut self.file, self.tail.sections.len() as u32, &self.tail.encode_to_vec());
        self.file
    }
}

pub struct IndexFile {
    pub id: u64,
    pub sections: Vec<Section>,
    pub unkeyed_zones: Vec<u32>,
    path: PathBuf,
    file: Bytes,
    is_damaged: AtomicBool,
    commons: Arc<SegmentCommons>,
}

impl IndexFile {
    pub fn open(files: &SegmentFiles, path: &Path, segment: SegmentId, id: u64) -> Result<Self> {
        let file = files.disk().map(path).map_err(ShardError::io("open", path))?;
        let tail = mapping::guarded(|| FORMAT.open(path, &file).map(|tail| Tail::decode(&tail[..]).ok()))?;
        let is_sound = |tail: &Tail| {
            tail.segment == segment.0.to_le_bytes()
                && tail.index == id
                && tail.sections.iter().all(|section| section.is_consistent(file.len()))
        };
        let Tail { sections, unkeyed_zones, .. } =
            tail.filter(is_sound).ok_or_else(|| ShardError::corrupt(path, "it is malformed, or another's"))?;
        let path = path.into();
        let is_damaged = false.into();
        let commons = files.commons.clone();
        Ok(Self { id, sections, unkeyed_zones, path, file, is_damaged, commons })
    }

    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    #[cold]
    fn damaged(&self) {
        if !self.is_damaged.swap(true, Relaxed) {
            tracing::warn!("the index file {:?} is damaged, and will be built again", self.path);
            self.commons.index_damage_found.notify_one();
        }
    }

    /// A block's entries; `None` if it is damaged.
    pub fn block(&self, section: &Section, number: usize) -> Option<Vec<u8>> {
        let start = number.checked_sub(1).map_or(section.start, |before| section.ends[before]);
        let stored = mapping::guarded(|| self.file[start as usize..section.ends[number] as usize].to_vec());
        let unpack =
            |zstd: &mut zstd::bulk::Decompressor<'_>| zstd.decompress(&stored, section.raw_bytes[number] as usize);
        let is_sound = crc32fast::hash(&stored) == section.crcs[number];
        let block = is_sound.then(|| DECOMPRESSOR.with_borrow_mut(unpack).ok()).flatten();
        if block.is_none() {
            self.damaged();
        }
        block
    }

    /// Reads the whole file anew, and checks it.
    pub fn scrub(&self, disk: &dyn Disk) {
        let mut file = Vec::with_capacity(self.file.len());
        let is_whole = disk.scan(&self.path, &mut |piece| file.extend_from_slice(piece)).is_ok();
        let file = Bytes::from(file);
        let is_sound = |section: &Section| {
            let starts = [&section.start].into_iter().chain(&section.ends);
            let crcs = starts
                .zip(&section.ends)
                .map(|(start, end)| file.get(*start as usize..*end as usize).map(crc32fast::hash));
            crcs.eq(section.crcs.iter().copied().map(Some))
        };
        if !is_whole || FORMAT.open(&self.path, &file).is_err() || !self.sections.iter().all(is_sound) {
            self.damaged();
        }
    }
}
