//! Drives one `RawNode`: proposals in, log writes out, committed entries back.

use std::collections::VecDeque;
use std::sync::Arc;

use raft::eraftpb::Entry;
use raft::{Config, RawNode, StateRole};

use super::storage::GroupStorage;
use super::{Change, LogWriter, Position};
use crate::{Result, ShardError};

/// One member of a Raft group. It does no I/O after opening, and waits for nothing.
pub struct Group {
    id: u64,
    node: RawNode<GroupStorage>,
    log: LogWriter,
    on_durable: Arc<dyn Fn() + Send + Sync>,
    /// The `Ready` being written. Proposals gather behind it and share the next write.
    writing: Option<u64>,
    committed: VecDeque<Entry>,
    applied_term: u64,
}

fn refused(error: raft::Error) -> ShardError {
    ShardError::Unavailable(format!("the Raft group refused: {error}"))
}

impl Group {
    /// Resumes after `saved`. The owner must call [`Self::durable`] each time that `on_durable` has run.
    pub fn open(
        id: u64,
        member: u64,
        saved: Position,
        log: LogWriter,
        on_durable: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self> {
        let config = Config { id: member, applied: saved.index, pre_vote: true, ..Config::default() };
        let (applied_term, alone) = (saved.term, saved.voters == [member]);
        let storage = GroupStorage::open(id, log.log().clone(), saved)?;
        let mut node =
            RawNode::new(&config, storage, &slog::Logger::root(slog::Discard, slog::o!())).map_err(refused)?;
        if alone {
            node.campaign().map_err(refused)?;
        }
        let on_durable = Arc::new(on_durable);
        Ok(Self { id, node, log, on_durable, writing: None, committed: VecDeque::new(), applied_term })
    }

    /// Right after opening: the entries that the saved state does not hold.
    pub fn unsaved(&self) -> impl Iterator<Item = &Entry> {
        self.node.store().tail()
    }

    /// Whether this member leads, and has applied everything from before its term.
    pub fn is_serving(&self) -> bool {
        self.node.raft.state == StateRole::Leader && self.applied_term == self.node.raft.term
    }

    /// Returns the index at which the record will be committed.
    pub fn propose(&mut self, record: Vec<u8>) -> Result<u64> {
        self.node.propose(Vec::new(), record).map_err(refused)?;
        Ok(self.node.raft.raft_log.last_index())
    }

    /// The write in progress is on disk.
    pub fn durable(&mut self) {
        if let Some(number) = self.writing.take() {
            self.node.on_persist_ready(number);
        }
    }

    /// Sends new entries to the log, and collects those that are committed.
    pub fn advance(&mut self) {
        while self.writing.is_none() && self.node.has_ready() {
            let mut ready = self.node.ready();
            self.committed.extend(ready.take_committed_entries());
            let (number, must_sync, entries) = (ready.number(), ready.must_sync(), ready.take_entries());
            let storage = self.node.mut_store();
            storage.append(&entries);
            if let Some(state) = ready.hs() {
                storage.state = state.clone();
            }
            let state = storage.state.clone();
            self.node.advance_append_async(ready);
            // A new commit index alone is not worth a sync: it is found again after a restart.
            if must_sync {
                let on_durable = self.on_durable.clone();
                self.log.submit(self.id, Change::Append { entries, state }, move || on_durable());
                self.writing = Some(number);
            } else {
                self.node.on_persist_ready(number);
            }
        }
    }

    /// The next entry to apply. It stays so until [`Self::applied`] is called.
    pub fn next_committed(&self) -> Option<&Entry> {
        self.committed.front()
    }

    pub fn applied(&mut self) {
        if let Some(entry) = self.committed.pop_front() {
            self.applied_term = entry.term;
            self.node.advance_apply_to(entry.index);
            self.node.mut_store().release_before(entry.index);
        }
    }

    /// The state through `saved` is durable elsewhere, so the log can drop it.
    pub fn truncate(&mut self, saved: Position) {
        let storage = self.node.mut_store();
        storage.release_before(saved.index + 1);
        if saved.index > storage.base.index {
            // Logged beside the truncation, the commit index tells a lost manifest from an empty shard.
            let state = storage.state.clone();
            self.log.submit(self.id, Change::Append { entries: Vec::new(), state }, || ());
            self.log.submit(self.id, Change::Truncate(saved.index), || ());
            storage.base = saved;
        }
    }
}
