//! A mapped segment.

use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use bytes::Bytes;
use tokio::sync::Notify;
use windrow_codec::limits::COLUMNS_MAX;

use super::cache::BlockCache;
use super::index::ArchivedIndex;
use super::secondary_file::IndexFile;
use super::{FORMAT, SegmentFiles, SegmentId, SegmentName, Summary, block, stripe};
use crate::{Disk, Result, ShardError, Tuning, mapping};

/// A zone that claims more rows than this is corrupt. Real zones have far fewer.
const ZONE_ROWS_MAX: usize = 1 << 20;

/// What all of a node's segments share.
pub struct SegmentCommons {
    pub blocks: BlockCache,
    pub damage_found: Notify,
    pub index_damage_found: Notify,
    /// Bytes of segment indexes that may still be copied to memory.
    index_room: AtomicUsize,
}

impl SegmentCommons {
    pub fn new(tuning: &Tuning) -> Self {
        let blocks = BlockCache::new(tuning.block_cache_bytes);
        Self {
            blocks,
            damage_found: Default::default(),
            index_damage_found: Default::default(),
            index_room: tuning.index_bytes.into(),
        }
    }
}

/// A segment's index copied to memory, where later damage to the file cannot affect it.
struct CopiedIndex {
    bytes: Vec<u8>,
    commons: Arc<SegmentCommons>,
}

impl AsRef<[u8]> for CopiedIndex {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for CopiedIndex {
    fn drop(&mut self) {
        self.commons.index_room.fetch_add(self.bytes.len(), Relaxed);
    }
}

pub struct Segment {
    name: SegmentName,
    path: PathBuf,
    file: Bytes,
    index: Bytes,
    is_index_copied: bool,
    key_columns: Vec<usize>,
    damage: OnceLock<ShardError>,
    pub(super) commons: Arc<SegmentCommons>,
    /// The segment's secondary indexes.
    pub(crate) indexes: ArcSwap<Vec<Arc<IndexFile>>>,
}

impl Segment {
    pub fn open(files: &SegmentFiles, dir: &Path, name: &SegmentName) -> Result<Arc<Self>> {
        Self::open_at(files, name.id().path(dir), name)
    }

    pub fn open_at(files: &SegmentFiles, path: PathBuf, name: &SegmentName) -> Result<Arc<Self>> {
        let file = files.disk().map(&path).map_err(ShardError::io("open", &path))?;
        Self::of_file(&files.commons, path, name, file)
    }

    pub fn of_file(commons: &Arc<SegmentCommons>, path: PathBuf, name: &SegmentName, file: Bytes) -> Result<Arc<Self>> {
        let mut index = mapping::guarded(|| FORMAT.open(&path, &file))?;
        let is_index_copied =
            commons.index_room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(index.len())).is_ok();
        if is_index_copied {
            index = Bytes::from_owner(CopiedIndex { bytes: index.to_vec(), commons: commons.clone() });
        }
        let checked = rkyv::access::<ArchivedIndex, rkyv::rancor::Failure>(&index).ok();
        let Some(checked) = checked.filter(|checked| is_consistent(checked, file.len())) else {
            return Err(ShardError::corrupt(&path, "its index is malformed"));
        };
        let key_columns = checked.key_columns.iter().map(|column| column.to_native() as usize).collect();
        let name = name.clone();
        let commons = commons.clone();
        Ok(Arc::new(Self {
            name,
            path,
            file,
            index,
            is_index_copied,
            key_columns,
            damage: Default::default(),
            commons,
            indexes: Default::default(),
        }))
    }

    /// Notes that the file is damaged, and gives the error that says so.
    #[cold]
    pub fn damaged(&self, cause: impl std::fmt::Display) -> ShardError {
        let error = ShardError::corrupt(&self.path, cause);
        if self.damage.set(error.clone()).is_ok() {
            self.commons.damage_found.notify_one();
        }
        error
    }

    pub fn damage(&self) -> Option<&ShardError> {
        self.damage.get()
    }

    /// Reads the whole file anew and checks its hash. One that has been compacted away counts as missing.
    pub fn scrub(&self, disk: &dyn Disk) -> Result<()> {
        self.indexes.load().iter().for_each(|index| index.scrub(disk));
        let mut hasher = blake3::Hasher::new();
        match disk.scan(&self.path, &mut |piece| _ = hasher.update(piece)) {
            Ok(()) if hasher.finalize() == self.name.blake3[..] => Ok(()),
            Ok(()) => Err(self.damaged("it fails its hash")),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(self.damaged("it is missing")),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Err(self.damaged(error)),
            Err(error) => Err(ShardError::io("read", &self.path)(error)),
        }
    }

    /// Runs `read`, with unreadable pages of the mapped file replaced by zeros. `read` must verify a checksum.
    pub fn guarded<T>(&self, read: impl FnOnce() -> T) -> T {
        // An index that is read in place is not verified again, so zeros there would go unnoticed.
        if self.is_index_copied { mapping::guarded(read) } else { read() }
    }

    #[inline]
    pub(super) fn index(&self) -> &ArchivedIndex {
        // SAFETY: `of_file` validated these very bytes as an `ArchivedIndex`, and they never change.
        unsafe { rkyv::access_unchecked(&self.index) }
    }

    pub fn name(&self) -> &SegmentName {
        &self.name
    }

    pub fn id(&self) -> SegmentId {
        self.name.id()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn rows(&self) -> u32 {
        self.index().rows.to_native()
    }

    pub fn file(&self) -> &Bytes {
        &self.file
    }

    pub fn file_bytes(&self) -> u64 {
        self.file.len() as u64
    }

    pub fn key_columns(&self) -> &[usize] {
        &self.key_columns
    }

    #[inline]
    pub(super) fn block_key(&self, block: usize) -> &[u8] {
        let index = self.index();
        let end = |block: usize| index.blocks[block].key_end.to_native() as usize;
        &index.first_keys[block.checked_sub(1).map_or(0, end)..end(block)]
    }

    pub fn first_key(&self) -> &[u8] {
        self.block_key(0)
    }

    pub fn last_key(&self) -> &[u8] {
        &self.index().last_key
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.first_key() <= other.last_key() && other.first_key() <= self.last_key()
    }

    pub fn blocks(&self) -> usize {
        self.index().blocks.len()
    }

    pub fn first_row(&self, block: usize) -> u32 {
        self.index().blocks.get(block).map_or(self.rows(), |entry| entry.first_row.to_native())
    }

    pub fn zones(&self) -> usize {
        self.index().zones.len()
    }

    pub fn zone_blocks(&self, zone: usize) -> Range<usize> {
        let first = |zone| self.index().zones.get(zone).map(|z: &super::index::ArchivedZone| z.first_block.to_native());
        let first = |zone| first(zone).map_or(self.blocks(), |block| block as usize);
        first(zone)..first(zone + 1)
    }

    pub fn zone_rows(&self, zone: usize) -> Range<u32> {
        let blocks = self.zone_blocks(zone);
        self.first_row(blocks.start)..self.first_row(blocks.end)
    }

    /// Whether some value of `column` in the zone may have a rank in `ranks`.
    pub fn zone_may_hold(&self, zone: usize, column: usize, ranks: &RangeInclusive<i128>) -> bool {
        let bounds = self.index().zones[zone].columns.get(column);
        bounds.is_none_or(|b| b.count != 0 && b.min.to_native() <= *ranks.end() && *ranks.start() <= b.max.to_native())
    }

    pub fn zone_summary(&self, zone: usize, column: usize) -> Option<Summary> {
        let bounds = self.index().zones[zone].columns.get(column)?;
        let ranks = (bounds.count != 0).then(|| (bounds.min.to_native(), bounds.max.to_native()));
        Some(Summary {
            ranks,
            nulls: (self.zone_rows(zone).len() as u64).saturating_sub(bounds.count.to_native().into()),
        })
    }
}

/// Whether every offset in the index can be followed without leaving its buffer.
fn is_consistent(index: &ArchivedIndex, file_bytes: usize) -> bool {
    let blocks = &index.blocks;
    let zones = &index.zones;
    let in_bounds = blocks.iter().all(|block| {
        block.offset.to_native() as usize + block.stored_bytes.to_native() as usize <= file_bytes
            && block.raw_bytes.to_native() as usize <= block::BYTES_MAX
            && block.key_end.to_native() as usize <= index.first_keys.len()
            && block.first_row < index.rows
    });
    // Zone sizes are limited, since memory is allocated for a zone's rows before they are read.
    let first_row = |block: usize| blocks.get(block).map_or(index.rows, |it| it.first_row).to_native();
    let starts: Vec<_> = zones
        .iter()
        .map(|zone| first_row(zone.first_block.to_native() as usize))
        .chain([index.rows.to_native()])
        .collect();
    in_bounds
        && index.key_columns.iter().all(|column| column.to_native() as usize <= 2 * COLUMNS_MAX)
        && starts.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) as usize <= ZONE_ROWS_MAX)
        && blocks.first().is_some_and(|block| block.first_row == 0)
        && blocks.is_sorted_by(|a, b| a.first_row < b.first_row && a.key_end <= b.key_end)
        && (0..blocks.len()).all(|block| (first_row(block + 1) - first_row(block)) as usize <= stripe::ROWS_MAX)
        && zones.first().is_some_and(|zone| zone.first_block == 0)
        && zones.is_sorted_by(|a, b| a.first_block < b.first_block)
        && zones.last().is_some_and(|zone| (zone.first_block.to_native() as usize) < blocks.len())
}
