//! Files in memory that know what has been synced, and so what a power cut may take.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use windrow_shard::{Disk, DiskFile};

use crate::world::now;

/// The error of all that a node does between its end and the end of its turn.
pub const STOPPED: &str = "the node has stopped";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The process ends, and the system keeps what was not synced, for now.
    Kill,
    PowerCut,
    /// One operation fails.
    Error,
}

#[derive(Default)]
struct Contents {
    bytes: Vec<u8>,
    synced: usize,
}

/// `None` for a directory.
type Names = BTreeMap<PathBuf, Option<Arc<Mutex<Contents>>>>;

#[derive(Default)]
pub struct State {
    live: Names,
    durable: Names,
    /// Whether the node's process runs. If not, nothing that it still does has any effect.
    pub is_on: bool,
    has_lost_power: bool,
    /// What happens after so many more writes, syncs, renames and removals.
    pub fuse: Option<(u64, Mishap)>,
    /// An operation has failed since the start, which may have stopped a replica until the next.
    pub has_failed: bool,
    /// In bytes of files; `None` for no limit.
    pub capacity: Option<u64>,
    pub is_slow: bool,
    /// No job that begins before this time ends before it.
    pub hung_until: u64,
}

#[derive(Clone)]
pub struct SimulatedDisk(pub Arc<Mutex<State>>);

impl State {
    pub fn end(&mut self, mishap: Mishap) {
        self.is_on = false;
        self.has_lost_power = self.has_lost_power || mishap == Mishap::PowerCut;
    }

    /// Comes before each operation that changes something.
    pub fn step(&mut self) -> io::Result<()> {
        match self.fuse.filter(|_| self.is_on) {
            Some((0, mishap)) => {
                tracing::info!("the disk's fuse blows: {mishap:?}");
                self.fuse = None;
                self.has_failed = mishap == Mishap::Error;
                if mishap == Mishap::Error {
                    return Err(io::Error::from_raw_os_error(libc::EIO));
                }
                self.end(mishap);
            }
            Some((left, mishap)) => self.fuse = Some((left - 1, mishap)),
            None => {}
        }
        if self.is_on { Ok(()) } else { Err(io::Error::other(STOPPED)) }
    }

    pub fn used(&self) -> u64 {
        self.live.values().flatten().map(|file| file.lock().bytes.len() as u64).sum()
    }

    fn free(&self) -> u64 {
        self.capacity.map_or(u64::MAX / 2, |capacity| capacity.saturating_sub(self.used()))
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.live.iter().filter(|(_, file)| file.is_some()).map(|(path, _)| path.clone()).collect()
    }

    /// Flips a bit of the file, cuts it short or deletes it.
    pub fn damage(&mut self, path: &Path, kind: u8) {
        let Some(Some(file)) = self.live.get(path).cloned() else { return };
        let bytes = &mut file.lock().bytes;
        let place = fastrand::usize(..);
        let place = place % bytes.len().max(1);
        match kind {
            0 => bytes.iter_mut().skip(place).take(1).for_each(|byte| *byte ^= 1 << fastrand::u8(..8)),
            1 => bytes.truncate(place),
            _ => drop((self.live.remove(path), self.durable.remove(path))),
        }
    }

    /// Each name that was not synced is as it was or as it became, and bytes that were not are cut or garbled.
    pub fn power_on(&mut self, root: &Path) {
        self.is_on = true;
        self.has_failed = false;
        if !std::mem::take(&mut self.has_lost_power) {
            return;
        }
        let mut names = Names::new();
        let odds = fastrand::u8(..=2);
        for path in self.live.keys().chain(self.durable.keys()).collect::<BTreeSet<_>>() {
            let has_parent = path == root || path.parent().is_some_and(|parent| names.contains_key(parent));
            let kept = if fastrand::u8(..2) < odds { &self.live } else { &self.durable }.get(path);
            names.extend(kept.filter(|_| has_parent).map(|file| (path.clone(), file.clone())));
        }
        for file in names.values_mut().flatten() {
            let mut bytes = file.lock().bytes.clone();
            let synced = file.lock().synced.min(bytes.len());
            bytes.truncate(fastrand::usize(synced..=bytes.len()));
            bytes[synced..].iter_mut().filter(|_| fastrand::u8(..) == 0).for_each(|byte| *byte = 0);
            *file = Arc::new(Contents { synced: bytes.len(), bytes }.into());
        }
        self.live = names.clone();
        self.durable = names;
    }

    fn check_parent(&self, path: &Path) -> io::Result<()> {
        path.parent().filter(|parent| self.live.contains_key(*parent)).map(drop).ok_or(ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    pub fn new(root: &Path) -> Self {
        let names = Names::from([(root.into(), None)]);
        Self(Arc::new(State { live: names.clone(), durable: names, ..State::default() }.into()))
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.0.lock();
        state.step().and_then(|()| change(state))
    }
}

struct OpenFile(SimulatedDisk, Arc<Mutex<Contents>>);

impl io::Write for OpenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.change(|state| {
            let taken = bytes.len().min(state.free() as usize);
            self.1.lock().bytes.extend_from_slice(&bytes[..taken]);
            if taken == 0 { Err(ErrorKind::StorageFull.into()) } else { Ok(taken) }
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for OpenFile {
    fn sync(&mut self) -> io::Result<()> {
        self.0.0.lock().step()?;
        let contents = &mut *self.1.lock();
        contents.synced = contents.bytes.len();
        Ok(())
    }
}

impl Disk for SimulatedDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = Arc::<Mutex<Contents>>::default();
        self.change(|state| state.check_parent(path).map(|()| state.live.insert(path.into(), Some(file.clone()))))?;
        Ok(Box::new(OpenFile(self.clone(), file)))
    }

    fn map(&self, path: &Path) -> io::Result<Bytes> {
        let file = self.0.lock().live.get(path).cloned().flatten().ok_or(ErrorKind::NotFound)?;
        Ok(file.lock().bytes.clone().into())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(|state| {
            state.check_parent(to)?;
            let file = state.live.remove(from).ok_or(ErrorKind::NotFound)?;
            state.live.insert(to.into(), file);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change(|state| state.live.remove(path).map(drop).ok_or(ErrorKind::NotFound.into()))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.change(|state| {
            let missing: Vec<_> = path.ancestors().take_while(|dir| !state.live.contains_key(*dir)).collect();
            state.live.extend(missing.into_iter().map(|dir| (dir.into(), None)));
            Ok(())
        })
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.change(|state| {
            state.live.get(path).ok_or(ErrorKind::NotFound)?;
            state.live.retain(|name, _| !name.starts_with(path));
            Ok(())
        })
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.change(|State { live, durable, .. }| {
            live.get(path).ok_or(ErrorKind::NotFound)?;
            let is_inside = |name: &Path| name.parent() == Some(path);
            durable.retain(|name, _| !is_inside(name));
            durable.extend(
                live.iter().filter(|(name, _)| is_inside(name)).map(|(name, file)| (name.clone(), file.clone())),
            );
            Ok(())
        })
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let live = &self.0.lock().live;
        live.get(path).ok_or(ErrorKind::NotFound)?;
        let inside = live.keys().filter(|name| name.parent() == Some(path));
        Ok(inside.map(|name| name.file_name().unwrap().to_str().unwrap().into()).collect())
    }

    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(self.0.lock().free())
    }

    fn latency(&self) -> Option<Duration> {
        let most = if self.0.lock().is_slow { 400 } else { [2, 2, 2, 20][fastrand::usize(..4)] };
        let hang = self.0.lock().hung_until.saturating_sub(now());
        Some(Duration::from_millis(hang + fastrand::u64(..=most)))
    }

    fn halt(&self) -> ! {
        self.0.lock().end(Mishap::Kill);
        std::panic::resume_unwind(Box::new(()))
    }
}
