//! The shared log on disk, kept by `raft-engine`.
//!
//! Its recovery cuts the last file at the first bad batch. That is right for a write that a crash
//! tore, but after damage further up it would drop acknowledged writes. So every batch carries a
//! numbered seal. A batch is written only once the one before it is synced; if the bytes that were
//! cut hold a seal from beyond the bad batch, that batch had been acknowledged.

use std::ops::Range;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use raft::eraftpb::Entry;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::{Change, Log, Stored};
use crate::{Result, ShardError};

const HARD_STATE_KEY: &[u8] = b"state";

/// The seal is a key of a group of its own.
const SEAL_GROUP: u64 = u64::MAX;
const SEAL_KEY: &[u8] = b"seal";

/// A random mark, which no user's row can imitate, and then the batch's number.
type Seal = ([u8; 16], u64);

fn read_seal(bytes: &[u8]) -> Option<Seal> {
    let (mark, rest) = bytes.split_first_chunk()?;
    Some((*mark, u64::from_le_bytes(*rest.first_chunk()?)))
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
    seal: Mutex<Seal>,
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
        let engine = Engine::open(config).map_err(failed("open", dir))?;
        let (mark, number) = engine
            .get(SEAL_GROUP, SEAL_KEY)
            .and_then(|seal| read_seal(&seal))
            .unwrap_or_else(|| (fastrand::u128(..).to_le_bytes(), 0));
        if let Some((path, bytes)) = last
            && memchr::memmem::find_iter(&bytes, &mark)
                .filter_map(|at| read_seal(&bytes[at..]))
                .any(|(_, later)| later > number + 1)
        {
            // Put back what was cut, so that the next start finds the same and nothing is lost for a repair.
            drop(engine);
            crate::file::write(&crate::OsDisk, &path, &bytes)?;
            crate::file::sync_dir(&crate::OsDisk, dir)?;
            let cause = "acknowledged writes follow a bad record; restore the data directory from a copy";
            return Err(ShardError::corrupt(&path, cause));
        }
        Ok(Self { engine, dir: dir.into(), seal: Mutex::new((mark, number)) })
    }

    fn batch(&self, changes: &[(u64, Change)]) -> raft_engine::Result<LogBatch> {
        let mut batch = LogBatch::with_capacity(2 * changes.len());
        for (group, change) in changes {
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
            let (mark, number) = &mut *self.seal.lock();
            *number += 1;
            batch.put(SEAL_GROUP, SEAL_KEY.into(), [&mark[..], &number.to_le_bytes()].concat())?;
        }
        Ok(batch)
    }
}

impl Log for EngineLog {
    fn groups(&self) -> Vec<u64> {
        self.engine.raft_groups().into_iter().filter(|group| *group != SEAL_GROUP).collect()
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
        written.map(drop).map_err(failed("write", &self.dir))
    }

    fn reclaim(&self) -> Result<()> {
        self.engine.purge_expired_files().map(drop).map_err(failed("trim", &self.dir))
    }
}
