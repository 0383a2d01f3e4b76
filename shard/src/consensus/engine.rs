//! The shared log on disk, kept by `raft-engine`.
//!
//! Its recovery cuts the last file at the first bad batch, and does not miss a file that is gone. That
//! is right for a write that a crash tore, but after damage it would drop acknowledged writes and
//! votes. So every batch carries a numbered seal, which sums up the state of all groups.
//!
//! A batch is written only once the one before it is synced; if the bytes that were cut hold a seal
//! from beyond the bad batch, that batch had been acknowledged. And each seal is copied to a file of
//! its own once its batch is synced. That file is never synced, so it may lag but cannot be ahead.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::{Change, Log, Stored};
use crate::{Result, ShardError};

const HARD_STATE_KEY: &[u8] = b"state";

/// The seal is a key of a group of its own.
const SEAL_GROUP: u64 = u64::MAX;
const SEAL_KEY: &[u8] = b"seal";

const WITNESS_FILE: &str = "witness";

#[derive(Clone, Copy)]
struct Seal {
    /// Random, so that no user's row can imitate it.
    mark: [u8; 16],
    number: u64,
    /// Of the [`fingerprint`] of every group.
    sum: u64,
}

impl Seal {
    fn read(bytes: &[u8]) -> Option<Self> {
        let (mark, rest) = bytes.split_first_chunk()?;
        let ([number, sum, ..], _) = rest.as_chunks() else { return None };
        Some(Self { mark: *mark, number: u64::from_le_bytes(*number), sum: u64::from_le_bytes(*sum) })
    }

    fn bytes(self) -> Vec<u8> {
        [&self.mark[..], &self.number.to_le_bytes(), &self.sum.to_le_bytes()].concat()
    }
}

fn fingerprint(group: u64, state: &HardState) -> u64 {
    xxhash_rust::xxh3::xxh3_64([group, state.term, state.vote, state.commit].map(u64::to_le_bytes).as_flattened())
}

/// The seal that was last copied, unless the copy is torn.
fn witnessed(dir: &Path) -> Option<Seal> {
    let bytes = std::fs::read(dir.join(WITNESS_FILE)).ok()?;
    let (seal, crc) = bytes.split_last_chunk()?;
    Seal::read(seal).filter(|_| crc32fast::hash(seal).to_le_bytes() == *crc)
}

/// The file that takes new batches, and its bytes.
fn last_file(dir: &Path) -> std::io::Result<Option<(PathBuf, Vec<u8>)>> {
    std::fs::create_dir_all(dir)?;
    let paths = std::fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    let last = paths.into_iter().filter(|path| path.extension().is_some_and(|kind| kind == "raftlog")).max();
    last.map(|path| std::fs::read(&path).map(|bytes| (path, bytes))).transpose()
}

struct Entries;

impl MessageExt for Entries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

pub struct EngineLog {
    engine: Engine,
    dir: PathBuf,
    witness: File,
    /// The last seal, and each group's fingerprint.
    sealed: Mutex<(Seal, HashMap<u64, u64>)>,
}

fn failed(action: &'static str, dir: &Path) -> impl Fn(raft_engine::Error) -> ShardError {
    move |error| match error {
        raft_engine::Error::Io(cause) => ShardError::io(action, dir)(cause),
        other => ShardError::corrupt(dir, other),
    }
}

impl EngineLog {
    pub fn open(dir: &Path) -> Result<Self> {
        let not_utf8 = || ShardError::Unavailable(format!("the log's path, {dir:?}, must be valid UTF-8"));
        let config = Config {
            dir: dir.to_str().ok_or_else(not_utf8)?.into(),
            target_file_size: ReadableSize::mb(4),
            purge_threshold: ReadableSize::mb(16),
            // Rows are compressed once, on their way into a segment. Seals must stay legible, too.
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        let last = last_file(dir).map_err(ShardError::io("read", dir))?;
        // A node that was killed may have left a batch unsynced, which is about to be taken for durable.
        if let Some((path, _)) = &last {
            File::open(path).and_then(|file| file.sync_data()).map_err(ShardError::sync(path))?;
        }
        // Some damage makes it panic.
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Engine::open(config)));
        let engine = opened.map_err(|_| ShardError::corrupt(dir, "it cannot be read"))?.map_err(failed("open", dir))?;
        let fresh = || Seal { mark: fastrand::u128(..).to_le_bytes(), number: 0, sum: 0 };
        let seal = engine.get(SEAL_GROUP, SEAL_KEY).and_then(|seal| Seal::read(&seal)).unwrap_or_else(fresh);
        let witness = File::options().create(true).truncate(false).write(true).open(dir.join(WITNESS_FILE));
        let witness = witness.map_err(ShardError::io("open", dir))?;
        let mut log = Self { engine, dir: dir.into(), witness, sealed: (seal, HashMap::new()).into() };
        let is_ahead = |bytes: &[u8]| {
            let mut seals = memchr::memmem::find_iter(bytes, &seal.mark).filter_map(|at| Seal::read(&bytes[at..]));
            seals.any(|later| later.number > seal.number + 1)
        };
        let is_cut = witnessed(dir).is_some_and(|copy| copy.number > seal.number)
            || last.as_ref().is_some_and(|(_, bytes)| is_ahead(bytes));
        let cut = || ShardError::corrupt(dir, "writes that were acknowledged are missing from its last file");
        let Err(error) = (if is_cut { Err(cut()) } else { log.check_groups() }) else { return Ok(log) };
        // Put back what was cut, so that the next start finds the same and nothing is lost for a repair.
        drop(log);
        if let Some((path, bytes)) = last {
            crate::file::write(&crate::OsDisk, &path, &bytes)?;
            crate::file::sync_dir(&crate::OsDisk, dir)?;
        }
        Err(error)
    }

    /// Recovery reads no entries, and so checks none.
    fn check_groups(&mut self) -> Result<()> {
        for group in self.groups() {
            let Stored { state, mut entries } = self.stored(group)?;
            while !entries.is_empty() {
                entries.start += self.entries(group, entries.clone(), Some(1 << 20))?.len().max(1) as u64;
            }
            self.sealed.get_mut().1.insert(group, fingerprint(group, &state));
        }
        let (seal, groups) = self.sealed.get_mut();
        match groups.values().fold(0, |sum, group| sum ^ group) == seal.sum {
            true => Ok(()),
            false => Err(ShardError::corrupt(&self.dir, "one of its files is missing or cut short")),
        }
    }

    fn batch(&self, changes: &[(u64, Change)]) -> raft_engine::Result<LogBatch> {
        let mut batch = LogBatch::with_capacity(2 * changes.len());
        let (seal, groups) = &mut *self.sealed.lock();
        for (group, change) in changes {
            if let Change::Append { state, .. } | Change::Reset(state) = change {
                let new = fingerprint(*group, state);
                seal.sum ^= new ^ groups.insert(*group, new).unwrap_or(0);
            } else if let Change::Remove = change {
                seal.sum ^= groups.remove(group).unwrap_or(0);
            }
            match change {
                Change::Append { entries, state } => {
                    batch.add_entries::<Entries>(*group, entries)?;
                    batch.put_message(*group, HARD_STATE_KEY.into(), state)?;
                }
                Change::Truncate(index) => batch.add_command(*group, Command::Compact { index: index + 1 }),
                Change::Reset(state) => {
                    batch.add_command(*group, Command::Clean);
                    batch.put_message(*group, HARD_STATE_KEY.into(), state)?;
                }
                Change::Remove => batch.add_command(*group, Command::Clean),
                Change::Barrier => {}
            }
        }
        if !batch.is_empty() {
            seal.number += 1;
            batch.put(SEAL_GROUP, SEAL_KEY.into(), seal.bytes())?;
        }
        Ok(batch)
    }
}

impl Log for EngineLog {
    fn groups(&self) -> Vec<u64> {
        let has_state = |group: &u64| self.engine.get(*group, HARD_STATE_KEY).is_some();
        self.engine.raft_groups().into_iter().filter(has_state).collect()
    }

    fn stored(&self, group: u64) -> Result<Stored> {
        let state = self.engine.get_message(group, HARD_STATE_KEY).map_err(failed("read", &self.dir))?;
        let entries = self.engine.first_index(group).zip(self.engine.last_index(group));
        Ok(Stored { state: state.unwrap_or_default(), entries: entries.map_or(0..0, |(first, last)| first..last + 1) })
    }

    fn entries(&self, group: u64, range: Range<u64>, bytes_max: Option<usize>) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let read = self.engine.fetch_entries_to::<Entries>(group, range.start, range.end, bytes_max, &mut entries);
        read.map(|_| entries).map_err(failed("read", &self.dir))
    }

    fn write(&self, changes: &[(u64, Change)]) -> Result<()> {
        let written = self.batch(changes).and_then(|mut batch| self.engine.write(&mut batch, true));
        written.map_err(failed("write", &self.dir))?;
        let mut copy = self.sealed.lock().0.bytes();
        copy.extend(crc32fast::hash(&copy).to_le_bytes());
        // A copy that lags does no harm.
        drop(self.witness.write_all_at(&copy, 0));
        Ok(())
    }

    fn reclaim(&self) -> Result<()> {
        self.engine.purge_expired_files().map(drop).map_err(failed("trim", &self.dir))
    }
}
