//! What all of a shard's files share: the header, and how a file reaches the disk.
//!
//!   file   = header body tail                   integers are little-endian
//!   header = magic:4 version:u32 count:u32 tail_crc:u32 tail_offset:u64 tail_length:u32 header_crc:u32
//!
//! The tail describes the body, and holds the body's checksums. Checksums are CRC-32.

use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Buf, BufMut, Bytes};

use crate::{Disk, Result, ShardError};

pub const HEADER_BYTES: usize = 32;

/// A kind of file, and the newest version of it that this build reads and writes.
pub struct Format {
    pub magic: [u8; 4],
    pub version: u32,
}

impl Format {
    /// Fills in the header and appends `tail`. `file` must hold room for a header, and then the body.
    pub fn finish_file(&self, file: &mut Vec<u8>, count: u32, tail: &[u8]) {
        let mut header = Vec::with_capacity(HEADER_BYTES);
        header.put_slice(&self.magic);
        header.put_u32_le(self.version);
        header.put_u32_le(count);
        header.put_u32_le(crc32fast::hash(tail));
        header.put_u64_le(file.len() as u64);
        header.put_u32_le(u32::try_from(tail.len()).expect("a tail is far smaller than 4 GiB"));
        header.put_u32_le(crc32fast::hash(&header));
        file[..HEADER_BYTES].copy_from_slice(&header);
        file.extend_from_slice(tail);
    }

    /// Checks the header and the tail, and returns the tail.
    pub fn open(&self, path: &Path, file: &Bytes) -> Result<Bytes> {
        let corrupt = |cause| Err(ShardError::corrupt(path, cause));
        let Some((mut header, crc)) = file.get(..HEADER_BYTES).map(|header| header.split_at(HEADER_BYTES - 4)) else {
            return corrupt("it is shorter than its header");
        };
        if crc32fast::hash(header).to_le_bytes() != crc || header.get_u32().to_be_bytes() != self.magic {
            return corrupt("its header fails its checksum, or is that of another kind of file");
        }
        let found = header.get_u32_le();
        let _count = header.get_u32_le();
        let tail_crc = header.get_u32_le();
        if found > self.version {
            return Err(ShardError::VersionTooNew { path: path.into(), found, supported: self.version });
        }
        let offset = header.get_u64_le();
        let length = header.get_u32_le();
        if offset.checked_add(length.into()) != Some(file.len() as u64) {
            return corrupt("its length is not what its header says");
        }
        let tail = file.slice(offset as usize..);
        if crc32fast::hash(&tail) == tail_crc { Ok(tail) } else { corrupt("its index fails its checksum") }
    }
}

/// Writes a file under a temporary name, syncs it and renames it. Leaves nothing behind on an
/// error. The caller syncs the directory.
pub fn write(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> Result<()> {
    // Temporary names are unique, since a cancelled fetch may still be writing the same file.
    static WRITES: AtomicU64 = AtomicU64::new(0);
    let temporary = path.with_extension(format!("{}.tmp", WRITES.fetch_add(1, Relaxed)));
    let steps = || {
        let mut file = disk.create(&temporary).map_err(ShardError::io("create", &temporary))?;
        file.write_all(bytes).map_err(ShardError::io("write", &temporary))?;
        file.sync().map_err(ShardError::sync(&temporary))?;
        disk.rename(&temporary, path).map_err(ShardError::io("rename", &temporary))
    };
    steps().inspect_err(|_| discard(disk, &temporary))
}

pub fn sync_dir(disk: &dyn Disk, dir: &Path) -> Result<()> {
    disk.sync_dir(dir).map_err(ShardError::sync(dir))
}

/// Removes a file that nothing refers to. If that fails, the next start removes it.
pub fn discard(disk: &dyn Disk, path: &Path) {
    if let Err(error) = disk.remove(path)
        && error.kind() != std::io::ErrorKind::NotFound
    {
        tracing::warn!("cannot remove {path:?}: {error}");
    }
}
