//! The shared log on disk, kept by `raft-engine`.

use std::ops::Range;
use std::path::{Path, PathBuf};

use raft::eraftpb::Entry;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};

use super::{Change, Log, Stored};
use crate::{Result, ShardError};

const HARD_STATE_KEY: &[u8] = b"state";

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
            // Rows are compressed once, on their way into a segment.
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        Ok(Self { engine: Engine::open(config).map_err(failed("open", dir))?, dir: dir.into() })
    }

    fn batch(changes: &[(u64, Change)]) -> raft_engine::Result<LogBatch> {
        let mut batch = LogBatch::with_capacity(2 * changes.len());
        for (group, change) in changes {
            match change {
                Change::Append { entries, state } => {
                    batch.add_entries::<Entries>(*group, entries)?;
                    batch.put_message(*group, HARD_STATE_KEY.into(), state)?;
                }
                Change::Truncate(index) => batch.add_command(*group, Command::Compact { index: index + 1 }),
                Change::Remove => batch.add_command(*group, Command::Clean),
                Change::Barrier => {}
            }
        }
        Ok(batch)
    }
}

impl Log for EngineLog {
    fn groups(&self) -> Vec<u64> {
        self.engine.raft_groups()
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
        let written = Self::batch(changes).and_then(|mut batch| self.engine.write(&mut batch, true));
        written.map(drop).map_err(failed("write", &self.dir))
    }

    fn reclaim(&self) -> Result<()> {
        self.engine.purge_expired_files().map(drop).map_err(failed("trim", &self.dir))
    }
}
