//! The file system, behind a trait so that tests can fail it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;

/// A new file, open for writing.
pub trait DiskFile: Write + Send {
    fn sync(&mut self) -> io::Result<()>;
}

/// Nothing is durable until its file is synced, and no name until its directory is.
pub trait Disk: Send + Sync {
    /// Creates the file, or empties it.
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    /// Maps the whole file, which must never be written again. The bytes stay readable after it is removed.
    fn map(&self, path: &Path) -> io::Result<Bytes>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Creates the directory and its parents, unless they exist.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Removes the directory and all that is in it.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    fn sync_dir(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;

    /// Passes the file to `visit` piece by piece, bypassing the page cache if possible.
    fn scan(&self, path: &Path, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.map(path).map(|file| visit(&file))
    }

    /// Creates a file that only takes up space.
    fn allocate(&self, path: &Path, bytes: u64) -> io::Result<()> {
        io::copy(&mut io::repeat(0).take(bytes), &mut self.create(path)?).map(drop)
    }

    /// Free bytes on the file system that holds `dir`.
    fn free_bytes(&self, dir: &Path) -> io::Result<u64>;

    /// For a simulated disk, which never blocks, how long the next job takes; such jobs run as
    /// async tasks. `None` for a real disk.
    fn latency(&self) -> Option<Duration> {
        None
    }

    /// Stops the node at once, since nobody knows any more what the disk holds.
    fn halt(&self) -> ! {
        std::process::abort()
    }
}

/// The operating system's files.
pub struct OsDisk;

impl DiskFile for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

impl Disk for OsDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::create(path)?))
    }

    fn map(&self, path: &Path) -> io::Result<Bytes> {
        // SAFETY: a mapping is unsound only if its file changes. Ours are complete before they
        // are mapped and never written again, and the data directory is locked against other nodes.
        let map = unsafe { memmap2::Mmap::map(&File::open(path)?) }?;
        Ok(Bytes::from_owner(map))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir_all(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn scan(&self, path: &Path, visit: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        const PAGE: usize = 4096;
        const PIECE: usize = 256 * PAGE;
        let mut buffer = vec![0; PIECE + PAGE];
        let aligned = buffer.as_ptr().align_offset(PAGE);
        let piece = &mut buffer[aligned..][..PIECE];
        let mut file = File::open(path)?;
        let mut is_direct = false;
        #[cfg(target_os = "linux")]
        if let Ok(direct) = File::options().read(true).custom_flags(libc::O_DIRECT).open(path) {
            file = direct;
            is_direct = true;
        }
        loop {
            let read = file.read(piece)?;
            visit(&piece[..read]);
            // Direct reads must be aligned, so stop after an unaligned one, which only the end of the file causes.
            if read == 0 || is_direct && read % 512 != 0 {
                return Ok(());
            }
        }
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, path: &Path, bytes: u64) -> io::Result<()> {
        let file = File::create(path)?;
        // SAFETY: the call takes plain integers, and the descriptor is open.
        match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, bytes as libc::off_t) } {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }

    #[allow(clippy::useless_conversion, reason = "the fields are narrower on some systems")]
    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        let path = std::ffi::CString::new(dir.as_os_str().as_encoded_bytes())?;
        // SAFETY: all zeros are a valid `statvfs`. The call gets live pointers, and keeps neither.
        let found = unsafe {
            let mut found: libc::statvfs = std::mem::zeroed();
            (libc::statvfs(path.as_ptr(), &mut found) == 0).then_some(found)
        };
        let found = found.ok_or_else(io::Error::last_os_error)?;
        // A file system that reports no size at all is not full.
        Ok(if found.f_blocks == 0 { u64::MAX } else { u64::from(found.f_bavail).saturating_mul(found.f_frsize.into()) })
    }
}
