//! The shared log on disk, kept by `raft-engine`.
//!
//! The engine is not asked which entries a group has, since truncated entries can reappear after a restart.
//! Instead each group has a record of its range, and the [seal](super::seal) is a checksum of those records.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::seal::Seal;
use super::{Change, Log, Stored};
use crate::{OsDisk, Result, ShardError, file};

const RECORD_KEY: &[u8] = b"state";
/// The seal is stored under this reserved group id.
const SEAL_GROUP: u64 = u64::MAX;
const SEAL_KEY: &[u8] = b"seal";
const WITNESS_FILE: &str = "witness";
const FILE_BYTES: u64 = 4 << 20;
/// Attempts at a read that races with purges. Each failure needs a purge to have rewritten the same entries again.
const READ_TRIES_MAX: usize = 8;
/// At start-up, entries are read and checked in pieces of this size.
const READ_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Group {
    stored: Stored,
    /// The approximate size of the group's entries.
    bytes: u64,
}

impl Group {
    fn read(record: &[u8]) -> Option<Self> {
        let [term, vote, commit, start, end] =
            <[[u8; 8]; 5]>::try_from(record.as_chunks().0).ok()?.map(u64::from_le_bytes);
        let state = HardState { term, vote, commit, ..HardState::default() };
        Some(Self { stored: Stored { state, entries: start..end }, bytes: 0 })
    }

    fn record(&self) -> Vec<u8> {
        let Stored { state, entries } = &self.stored;
        [state.term, state.vote, state.commit, entries.start, entries.end].map(u64::to_le_bytes).concat()
    }

    /// This group's contribution to the seal's sum.
    fn hash(&self, id: u64) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(&self.record(), id)
    }

    fn append(&mut self, new: &[Entry]) {
        if let (Some(first), Some(last), held) = (new.first(), new.last(), &mut self.stored.entries) {
            *held = if held.is_empty() { first.index } else { held.start.min(first.index) }..last.index + 1;
            self.bytes += new.iter().map(|entry| entry.data.len() as u64).sum::<u64>();
        }
    }

    fn truncate(&mut self, through: u64) {
        let Range { start, end } = self.stored.entries;
        let left = end.saturating_sub(start.max(through + 1));
        self.bytes = self.bytes / (end - start).max(1) * left;
        self.stored.entries = if left == 0 { 0..0 } else { end - left..end };
    }
}

/// The path and contents of the newest file with extension `kind`, which recovery may truncate.
fn last_file(dir: &Path, kind: &str) -> std::io::Result<Option<(PathBuf, Vec<u8>)>> {
    std::fs::create_dir_all(dir)?;
    let paths = std::fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    let last = paths.into_iter().filter(|path| path.extension().is_some_and(|found| found == kind)).max();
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
    held: Mutex<(Seal, HashMap<u64, Group>)>,
    /// Incremented when a purge of old files begins and when it ends, so it is odd during one.
    purges: AtomicU64,
}

fn failed(action: &'static str, dir: &Path) -> impl Fn(raft_engine::Error) -> ShardError {
    move |error| match error {
        raft_engine::Error::Io(cause) => ShardError::io(action, dir)(cause),
        other => ShardError::corrupt(dir, other),
    }
}

impl EngineLog {
    pub fn open(dir: &Path) -> Result<Self> {
        let last = |kind| last_file(dir, kind).map_err(ShardError::io("read", dir));
        let appended = last("raftlog")?;
        let rewritten = last("rewrite")?;
        // A killed node may have left a batch unsynced. Sync it, since recovery will treat it as durable.
        for (path, _) in appended.iter().chain(&rewritten) {
            File::open(path).and_then(|file| file.sync_data()).map_err(ShardError::sync(path))?;
        }
        let log = Self::recover(dir, appended.as_ref().map_or(&[], |(_, bytes)| bytes));
        if let Err(ShardError::Corrupt { .. }) = log {
            // Restore what recovery truncated, so that the next start finds the same damage and
            // a repair has all the data.
            appended.iter().chain(&rewritten).try_for_each(|(path, bytes)| file::write(&OsDisk, path, bytes))?;
            file::sync_dir(&OsDisk, dir)?;
        }
        log
    }

    fn recover(dir: &Path, last_file: &[u8]) -> Result<Self> {
        let not_utf8 = || ShardError::Unavailable(format!("the log's path, {dir:?}, must be valid UTF-8"));
        let config = Config {
            dir: dir.to_str().ok_or_else(not_utf8)?.into(),
            target_file_size: ReadableSize(FILE_BYTES),
            purge_threshold: ReadableSize::mb(16),
            // No compression: rows are compressed when written to a segment, and seals must be
            // findable in the raw file.
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        // `raft-engine` panics on some kinds of damage.
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Engine::open(config)));
        let engine = opened.map_err(|_| ShardError::corrupt(dir, "it cannot be read"))?.map_err(failed("open", dir))?;
        let seal = engine.get(SEAL_GROUP, SEAL_KEY).and_then(|seal| Seal::read(&seal)).unwrap_or_else(Seal::first);
        if seal.has_lost_acknowledged_batch(&std::fs::read(dir.join(WITNESS_FILE)).unwrap_or_default(), last_file) {
            return Err(ShardError::corrupt(dir, "writes that were acknowledged are missing from its last file"));
        }
        let witness = File::options().create(true).truncate(false).write(true).open(dir.join(WITNESS_FILE));
        let witness = witness.map_err(ShardError::io("open", dir))?;
        let log = Self { engine, dir: dir.into(), witness, held: (seal, HashMap::new()).into(), purges: 0.into() };
        log.load_groups().map(|()| log)
    }

    fn load_groups(&self) -> Result<()> {
        let missing = || ShardError::corrupt(&self.dir, "one of its files is missing or cut short");
        let mut sum = 0;
        let mut surplus = Vec::new();
        for id in self.engine.raft_groups() {
            let Some(mut group) = self.engine.get(id, RECORD_KEY).and_then(|record| Group::read(&record)) else {
                continue;
            };
            let found = self.engine.first_index(id).zip(self.engine.last_index(id));
            let mut unread = group.stored.entries.clone();
            match found {
                None if unread.is_empty() => {}
                Some(_) if unread.is_empty() => surplus.push((id, Change::Reset(group.stored.state.clone()))),
                Some((first, last)) if first <= unread.start && last + 1 == unread.end => {
                    surplus.extend((first < unread.start).then(|| (id, Change::Truncate(unread.start - 1))));
                }
                _ => return Err(missing()),
            }
            // The engine's recovery reads no entries, so read them all here to verify their checksums.
            while !unread.is_empty() {
                let entries = self.entries(id, unread.clone(), Some(READ_BYTES))?;
                group.bytes += entries.iter().map(|entry| entry.data.len() as u64).sum::<u64>();
                unread.start = entries.last().ok_or_else(missing)?.index + 1;
            }
            sum ^= group.hash(id);
            self.held.lock().1.insert(id, group);
        }
        let is_whole = sum == self.held.lock().0.sum;
        if is_whole { self.write(&surplus) } else { Err(missing()) }
    }

    fn batch(&self, changes: &[(u64, Change)]) -> raft_engine::Result<LogBatch> {
        let mut batch = LogBatch::with_capacity(2 * changes.len());
        let (seal, groups) = &mut *self.held.lock();
        for (id, change) in changes.iter().filter(|(_, change)| !matches!(change, Change::Barrier)) {
            let mut group = groups.remove(id).inspect(|group| seal.sum ^= group.hash(*id)).unwrap_or_default();
            match change {
                Change::Append { entries, state } => {
                    batch.add_entries::<Entries>(*id, entries)?;
                    group.append(entries);
                    group.stored.state = state.clone();
                }
                Change::Truncate(index) => {
                    batch.add_command(*id, Command::Compact { index: index + 1 });
                    group.truncate(*index);
                }
                Change::Reset(state) => {
                    batch.add_command(*id, Command::Clean);
                    group = Group { stored: Stored { state: state.clone(), entries: 0..0 }, bytes: 0 };
                }
                Change::Remove | Change::Barrier => {
                    batch.add_command(*id, Command::Clean);
                    continue;
                }
            }
            batch.put(*id, RECORD_KEY.into(), group.record())?;
            seal.sum ^= group.hash(*id);
            groups.insert(*id, group);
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
        self.held.lock().1.keys().copied().collect()
    }

    fn stored(&self, group: u64) -> Result<Stored> {
        Ok(self.held.lock().1.get(&group).map(|group| group.stored.clone()).unwrap_or_default())
    }

    fn entries(&self, group: u64, range: Range<u64>, bytes_max: Option<usize>) -> Result<Vec<Entry>> {
        // The engine looks up where entries are, and then reads them. In between, a purge may move them and delete
        // their file. A lock against that would hold readers up for as long as the purge's syncs take.
        let mut tries = 1;
        loop {
            let purges = self.purges.load(SeqCst);
            let mut entries = Vec::new();
            let read = self.engine.fetch_entries_to::<Entries>(group, range.start, range.end, bytes_max, &mut entries);
            let met_purge = purges % 2 == 1 || purges != self.purges.load(SeqCst);
            if read.is_ok() || !met_purge || tries == READ_TRIES_MAX {
                return read.map(|_| entries).map_err(failed("read", &self.dir));
            }
            tries += 1;
        }
    }

    fn write(&self, changes: &[(u64, Change)]) -> Result<()> {
        const AND_SYNC: bool = true;
        let written = self.batch(changes).and_then(|mut batch| self.engine.write(&mut batch, AND_SYNC));
        if written.map_err(failed("write", &self.dir))? > 0 {
            let seal = self.held.lock().0;
            // The error is ignored: a witness that lags does no harm.
            drop(self.witness.write_all_at(&seal.bytes(), 0));
        }
        Ok(())
    }

    fn reclaim(&self, free_bytes: u64) -> Result<()> {
        // A purge first copies the live entries out of old files, so it needs free space.
        if self.held.lock().1.values().map(|group| group.bytes).sum::<u64>() + FILE_BYTES > free_bytes {
            return Ok(());
        }
        self.purges.fetch_add(1, SeqCst);
        let purged = self.engine.purge_expired_files();
        self.purges.fetch_add(1, SeqCst);
        purged.map(drop).map_err(failed("trim", &self.dir))
    }
}
