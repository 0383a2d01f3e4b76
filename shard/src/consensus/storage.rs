//! One group's share of the log, as the `raft` crate reads it.

use std::collections::VecDeque;
use std::sync::Arc;

use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use super::{Log, Position};
use crate::{Result, ShardError};

pub struct GroupStorage {
    group: u64,
    log: Arc<dyn Log>,
    pub state: HardState,
    /// The log is truncated through here.
    pub base: Position,
    /// The newest entries: all that may not be on disk yet, and the last one applied.
    tail: VecDeque<Entry>,
}

impl GroupStorage {
    /// Reads the entries after `base` into memory; checkpoints keep them few.
    pub fn open(group: u64, log: Arc<dyn Log>, base: Position) -> Result<Self> {
        let super::Stored { mut state, entries } = log.stored(group)?;
        // What the log has dropped is committed, and must be in the saved state; what is saved was once logged.
        let needed = if entries.is_empty() { state.commit } else { entries.start - 1 };
        if needed > base.index || state.term < base.term || !entries.is_empty() && entries.end <= base.index {
            return Err(ShardError::Unavailable(format!(
                "the log and the saved state of group {group} do not meet: a file of one of them is missing or old"
            )));
        }
        let unsaved = base.index + 1..entries.end;
        let tail = if unsaved.is_empty() { Vec::new() } else { log.entries(group, unsaved, None)? };
        state.commit = state.commit.max(base.index);
        Ok(Self { group, log, state, base, tail: tail.into() })
    }

    pub fn tail(&self) -> impl Iterator<Item = &Entry> {
        self.tail.iter()
    }

    pub fn append(&mut self, entries: &[Entry]) {
        if let Some(first) = entries.first() {
            self.tail.truncate(self.tail.partition_point(|entry| entry.index < first.index));
            self.tail.extend(entries.iter().cloned());
        }
    }

    pub fn release_before(&mut self, index: u64) {
        self.tail.drain(..self.tail.partition_point(|entry| entry.index < index));
    }

    fn tail_start(&self) -> u64 {
        self.tail.front().map_or(self.base.index + 1, |entry| entry.index)
    }
}

impl Storage for GroupStorage {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.state.clone(), ConfState { voters: self.base.voters.clone(), ..ConfState::default() }))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.base.index {
            return Err(StorageError::Compacted.into());
        }
        if high > self.last_index()? + 1 {
            return Err(StorageError::Unavailable.into());
        }
        let (start, mut entries) = (self.tail_start(), Vec::new());
        if low < start {
            let read = self.log.entries(self.group, low..high.min(start), None);
            entries = read.map_err(|error| StorageError::Other(error.into()))?;
        }
        let offset = |index: u64| index.saturating_sub(start) as usize;
        entries.extend(self.tail.range(offset(low)..offset(high)).cloned());
        raft::util::limit_size(&mut entries, max_size.into());
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index == self.base.index {
            return Ok(self.base.term);
        }
        if let Some(entry) = index.checked_sub(self.tail_start()).and_then(|offset| self.tail.get(offset as usize)) {
            return Ok(entry.term);
        }
        let entries = self.entries(index, index + 1, None, GetEntriesContext::empty(false))?;
        entries.first().map(|entry| entry.term).ok_or(StorageError::Unavailable.into())
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.tail.back().map_or(self.base.index, |entry| entry.index))
    }

    /// A group of one has nobody to send a snapshot to.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Err(StorageError::SnapshotTemporarilyUnavailable.into())
    }
}
