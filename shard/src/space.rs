//! Free space, and the reserve that lets a node go on when there is none.
//!
//! Rows are refused while the disk still has room for the log, manifests and the catalog. If something
//! else fills it, the reserve (a file that only holds space) is deleted. Once that is used up too, the log waits.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::{Disk, Result, ShardError, file};

const RESERVE_FILE: &str = "reserve";

pub struct Space {
    pub disk: Arc<dyn Disk>,
    dir: PathBuf,
    reserve_bytes: u64,
    has_reserve: Mutex<bool>,
    room: AtomicU64,
}

impl Space {
    pub const RESERVE_BYTES: u64 = 16 << 20;
    /// The pause between attempts at a write that waits for space.
    pub const PAUSE: Duration = Duration::from_millis(200);

    /// Rows are accepted while twice `reserve_bytes` are free, not counting the reserve file.
    pub fn new(disk: Arc<dyn Disk>, dir: &Path, reserve_bytes: u64) -> Arc<Self> {
        file::discard(&*disk, &dir.join(RESERVE_FILE));
        let space = Self { disk, dir: dir.into(), reserve_bytes, has_reserve: false.into(), room: u64::MAX.into() };
        space.measure();
        space.into()
    }

    /// Bytes of rows that the disk could take when it was last measured.
    pub fn room(&self) -> u64 {
        self.room.load(Relaxed)
    }

    /// Measures the free space, and returns the new [room](Self::room).
    pub fn measure(&self) -> u64 {
        self.fits_record(0);
        self.room()
    }

    pub(crate) fn free(&self) -> u64 {
        // If free space cannot be measured, assume plenty: the writes themselves will fail if there is none.
        self.disk.free_bytes(&self.dir).unwrap_or(u64::MAX)
    }

    /// Whether an essential write of `bytes` fits. Deletes or recreates the reserve file as needed, and updates `room`.
    pub fn fits_record(&self, bytes: u64) -> bool {
        let mut has_reserve = self.has_reserve.lock();
        let unit = self.reserve_bytes;
        let mut free = self.free();
        let path = || self.dir.join(RESERVE_FILE);
        if *has_reserve && free < bytes + unit / 2 {
            file::discard(&*self.disk, &path());
            *has_reserve = false;
            free = self.free();
        } else if !*has_reserve && free > bytes + 3 * unit {
            *has_reserve = self.disk.allocate(&path(), unit).is_ok();
            if !*has_reserve {
                file::discard(&*self.disk, &path());
            }
            free = self.free();
        }
        let room = free.saturating_sub(if *has_reserve { 2 * unit } else { 3 * unit });
        match (self.room.swap(room, Relaxed), room) {
            (1.., 0) => tracing::warn!("the disk of {:?} is full; writes are refused until it has room", self.dir),
            (0, 1..) => tracing::info!("the disk has room again"),
            _ => {}
        }
        free >= bytes + unit / 16
    }

    /// Fails unless there is room for a file of rows.
    pub(crate) fn check_rows(&self, path: &Path, bytes: usize) -> Result<()> {
        if self.measure() > bytes as u64 { Ok(()) } else { Err(full(path)) }
    }

    /// Whether a follower should take records. What its leader has accepted may use half of the reserve, and
    /// the rest is the catalog's, so that a table can still be dropped.
    pub(crate) fn fits_backlog(&self) -> bool {
        self.room() > 0 || self.fits_record(self.reserve_bytes / 2)
    }

    /// Fails unless there is room for a manifest. It may use space that rows may not, since
    /// it lets the log be truncated.
    pub(crate) fn check_manifest(&self, path: &Path, bytes: usize) -> Result<()> {
        if self.fits_record(bytes as u64 + self.reserve_bytes / 4) { Ok(()) } else { Err(full(path)) }
    }
}

fn full(path: &Path) -> ShardError {
    ShardError::io("write", path)(io::Error::new(ErrorKind::StorageFull, "the disk is full; free some space"))
}
