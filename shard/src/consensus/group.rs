//! Drives one `RawNode`: proposals and messages in; log writes, messages and committed entries out.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;

use raft::eraftpb::{Entry, EntryType, Message, MessageType};
use raft::{Config, RawNode, StateRole};
use tokio::sync::oneshot;

use super::liveness::Timers;
use super::merge::merged;
use super::storage::GroupStorage;
use super::{Change, EntryId, Envelope, LogWriter, MemberId, NodeId, Position, Standing, Transport, node_of};
use crate::{Result, ShardError};

/// Bytes of entries in one append message.
pub(super) const APPEND_BYTES_MAX: u64 = 1 << 20;
/// Unacknowledged append messages to one member.
const APPENDS_IN_FLIGHT_MAX: usize = 64;
/// Bytes of log that are kept for a member that is down. Past them it needs a snapshot.
const RETAINED_FOR_DOWN_BYTES_MAX: usize = 64 << 20;
/// Bytes of log that are kept for a member that is up and catching up.
const RETAINED_FOR_UP_BYTES_MAX: usize = 512 << 20;

pub struct GroupConfig {
    pub id: u64,
    pub member: MemberId,
    /// The member's id in this node's log.
    pub slot: u64,
    pub log: LogWriter,
    pub transport: Arc<dyn Transport>,
    /// Seeds the random election timeouts.
    pub seed: u64,
    /// Whether this member tries to lead before the others do.
    pub campaigns_first: bool,
    /// Whether followers hear of a commit at once, rather than with the next append or tick.
    pub broadcasts_commits: bool,
    /// Where the member publishes its term and its log's end. It outlives a reopening of the group.
    pub standing: Arc<Standing>,
}

/// When a proposed record may be applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// Once a majority has synced it.
    #[default]
    Synced,
    /// In a group of one, as soon as it has its place in the node's log. Any later sync of that log, for whichever
    /// group, then covers it. In any other group this is the same as `Synced`.
    Ordered,
}

/// Callers waiting for confirmation that this member still leads (Raft's ReadIndex). One round of heartbeats
/// serves all who asked before it began.
#[derive(Default)]
pub(super) struct Confirmations {
    round: u64,
    /// Callers that the round in progress will answer.
    pub current: Vec<oneshot::Sender<()>>,
    /// Callers that asked after that round began.
    pub next: Vec<oneshot::Sender<()>>,
}

/// A write that is on its way to the log.
pub(super) struct PendingWrite {
    ready_number: u64,
    /// Messages to send once the write is synced.
    messages: Vec<Message>,
}

/// One member of a Raft group. It waits for nothing, and reads the log only for a member that lags.
pub struct Group {
    pub(super) config: GroupConfig,
    pub(super) node: RawNode<GroupStorage>,
    /// The last applied entry, and the members as of that entry.
    pub(super) position: Position,
    /// The term and index of a record that follows the last change of members.
    pub(super) members_barrier: Option<(u64, u64)>,
    pub(super) timers: Timers,
    pub(super) confirmations: Confirmations,
    on_durable: Arc<dyn Fn() + Send + Sync>,
    /// The log write in progress. New proposals accumulate until it is durable.
    pub(super) writing: Option<PendingWrite>,
    durable_term: u64,
    /// How many of the entries that have yet to go to the log were proposed as [`Durability::Ordered`].
    ordered_proposals: usize,
    /// The log's number for the last write that did not wait for a sync.
    last_unsynced: u64,
    committed: VecDeque<Entry>,
    /// The last index that Raft has itself reported as committed. It may still read the entries after that one.
    reported_commit: u64,
    /// An entry that a leader has called committed, outside Raft's own messages.
    heard_commit: EntryId,
    /// The last entry in the owner's saved state.
    saved: EntryId,
    /// The floor last heard from the leader: no member needs the log up to this index.
    heard_floor: u64,
}

fn refused(error: raft::Error) -> ShardError {
    ShardError::Unavailable(format!("the Raft group refused: {error}"))
}

impl Group {
    /// Resumes after `saved`. The owner must call [`Self::durable`] each time that `on_durable` has run.
    pub fn open(config: GroupConfig, saved: Position, on_durable: impl Fn() + Send + Sync + 'static) -> Result<Self> {
        let settings = Config {
            id: config.member,
            applied: saved.index,
            pre_vote: true,
            max_size_per_msg: APPEND_BYTES_MAX,
            max_inflight_msgs: APPENDS_IN_FLIGHT_MAX,
            skip_bcast_commit: !config.broadcasts_commits,
            ..Config::default()
        };
        let storage = GroupStorage::open(config.slot, &config.log, &saved)?;
        let node = RawNode::new(&settings, storage, &slog::Logger::root(slog::Discard, slog::o!())).map_err(refused)?;
        let mut group = Self {
            timers: Timers::new(config.seed, config.campaigns_first),
            confirmations: Confirmations::default(),
            on_durable: Arc::new(on_durable),
            writing: None,
            durable_term: node.raft.term,
            ordered_proposals: 0,
            last_unsynced: 0,
            committed: VecDeque::new(),
            reported_commit: saved.index,
            heard_commit: EntryId::default(),
            saved: saved.entry(),
            heard_floor: 0,
            members_barrier: None,
            position: saved,
            config,
            node,
        };
        if group.is_alone() || group.config.campaigns_first {
            group.campaign();
        }
        group.publish_standing();
        Ok(group)
    }

    /// The entries that have not been applied.
    pub fn unapplied(&self) -> impl Iterator<Item = &Entry> {
        let logged = self.node.store().tail().chain(self.node.raft.raft_log.unstable_entries());
        logged.filter(|entry| entry.index > self.position.index)
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn term(&self) -> u64 {
        self.node.raft.term
    }

    pub fn commit_index(&self) -> u64 {
        self.node.raft.raft_log.committed
    }

    /// The node that this member believes to be the leader.
    pub fn leader(&self) -> Option<NodeId> {
        Some(self.node.raft.leader_id).filter(|leader| *leader != 0).map(node_of)
    }

    pub(super) fn leads(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    /// Whether this member leads, and has applied everything from before its term.
    pub fn is_serving(&self) -> bool {
        self.leads() && self.position.term == self.term()
    }

    /// Whether this is the only voter, so that no other can lead.
    pub fn is_alone(&self) -> bool {
        self.position.members.voters == [self.config.member]
    }

    /// Proposes a record, and returns the index that it has if it commits in this term. `None` if it was refused.
    pub fn propose(&mut self, record: Vec<u8>) -> Option<u64> {
        (self.is_serving() && self.node.propose(Vec::new(), record).is_ok())
            .then(|| self.node.raft.raft_log.last_index())
    }

    /// As [`Self::propose`], with a choice of how durable the record is when it is applied.
    pub fn propose_as(&mut self, record: Vec<u8>, durability: Durability) -> Option<u64> {
        let index = self.propose(record)?;
        self.ordered_proposals += usize::from(durability == Durability::Ordered);
        Some(index)
    }

    /// Every applied entry is durable once the log has [synced through](super::LogWriter::sync_through) this.
    pub fn last_unsynced(&self) -> u64 {
        self.last_unsynced
    }

    /// Learns that `entry` is committed, which a follower would otherwise hear only with the next append.
    pub fn hear_commit(&mut self, entry: EntryId) {
        self.heard_commit = self.heard_commit.max(entry);
    }

    /// Answers once a majority has shown that no later leader existed when this was called. Otherwise drops `reply`.
    pub fn confirm(&mut self, reply: oneshot::Sender<()>) {
        self.confirmations.next.push(reply);
    }

    /// Handles a message. Returns the node to fetch a snapshot from, if the log cannot bring this member up to date.
    pub fn step(&mut self, envelope: Envelope) -> Option<NodeId> {
        let floor = envelope.floor;
        let mut message = envelope.open().filter(|message| message.to == self.config.member)?;
        if !self.admits(&message) {
            return None;
        }
        if message.msg_type == MessageType::MsgSnapshot {
            let log = &self.node.raft.raft_log;
            if message.index > log.committed && !log.match_term(message.index, message.log_term) {
                return (message.term >= self.term()).then(|| node_of(message.from));
            }
            message.msg_type = MessageType::MsgAppend;
        }
        let from = message.from;
        let claims_to_lead = matches!(message.msg_type, MessageType::MsgAppend | MessageType::MsgHeartbeat);
        // An error only says that the sender is no member.
        drop(self.node.step(message));
        if claims_to_lead && from == self.node.raft.leader_id {
            self.heard_floor = floor;
            self.timers.heard_leader();
        }
        None
    }

    pub(super) fn send(&self, messages: impl IntoIterator<Item = Message>) {
        for message in merged(messages) {
            self.config.transport.send(node_of(message.to), Envelope::new(self.config.id, self.floor(), message));
        }
    }

    /// Call when the log write in progress has been synced.
    pub fn durable(&mut self) {
        if let Some(PendingWrite { ready_number, messages }) = self.writing.take() {
            self.durable_term = self.node.store().state.term;
            // Raft panics if a leader hears of a sync once it is no member. It may have applied its own removal since.
            if self.leads() && self.node.raft.prs().get(self.config.member).is_none() {
                self.node.raft.become_follower(self.term(), raft::INVALID_ID);
            }
            self.node.on_persist_ready(ready_number);
            self.send(messages);
        }
    }

    /// Sends new entries to the log and to the members, and collects those that are committed.
    pub fn advance(&mut self) {
        self.publish_standing();
        if !self.leads() {
            // Two logs that agree on an entry's index and term agree on all before it.
            self.node.raft.raft_log.maybe_commit(self.heard_commit.index, self.heard_commit.term);
        }
        self.advance_confirmations();
        // A leader's messages and heartbeat responses promise nothing about this member's log,
        // so need not wait for its sync.
        if self.durable_term == self.term() {
            let leads = self.leads();
            let early = |message: &mut Message| leads || message.msg_type == MessageType::MsgHeartbeatResponse;
            let messages: Vec<_> = self.node.raft.msgs.extract_if(.., early).collect();
            self.send(messages);
        }
        while self.writing.is_none() && self.node.has_ready() {
            let mut ready = self.node.ready();
            self.reported_commit = ready.committed_entries().last().map_or(self.reported_commit, |entry| entry.index);
            self.collect(ready.take_committed_entries());
            let must_sync = ready.must_sync();
            let entries = ready.take_entries();
            assert!(
                entries.first().is_none_or(|first| first.index > self.position.index),
                "an applied entry is replaced"
            );
            let mut messages = ready.take_messages();
            messages.append(&mut ready.take_persisted_messages());
            self.writing = Some(PendingWrite { ready_number: ready.number(), messages });
            let storage = self.node.mut_store();
            storage.append(&entries);
            if let Some(state) = ready.hs() {
                storage.state = state.clone();
            }
            let state = storage.state.clone();
            self.node.advance_append_async(ready);
            // A new commit index alone is not worth a sync: it is found again after a restart.
            let ordered = take(&mut self.ordered_proposals);
            if ordered > 0 && ordered == entries.len() && self.is_only_member() && self.durable_term == self.term() {
                self.last_unsynced =
                    self.config.log.submit_unsynced(self.config.slot, Change::Append { entries, state });
                self.durable();
            } else if must_sync {
                let on_durable = self.on_durable.clone();
                self.config.log.submit_soon(self.config.slot, Change::Append { entries, state }, move || on_durable());
            } else {
                self.durable();
            }
        }
        if self.writing.is_some() {
            self.collect_during_write();
        }
        self.trim();
    }

    fn last_collected(&self) -> u64 {
        self.committed.back().map_or(self.position.index, |entry| entry.index)
    }

    fn collect(&mut self, entries: Vec<Entry>) {
        let collected = self.last_collected();
        self.committed.extend(entries.into_iter().filter(|entry| entry.index > collected));
    }

    /// Raft reports commits only between writes. An entry that is committed and synced need not wait for a later one.
    fn collect_during_write(&mut self) {
        let log = &self.node.raft.raft_log;
        let wanted = self.last_collected() + 1..log.committed.min(log.persisted) + 1;
        self.committed.extend(self.node.store().tail_within(wanted).cloned());
    }

    fn advance_confirmations(&mut self) {
        if !self.is_serving() {
            self.confirmations.current.clear();
            self.confirmations.next.clear();
            self.node.raft.read_states.clear();
            return;
        }
        let waiting = &mut self.confirmations;
        loop {
            if take(&mut self.node.raft.read_states).iter().any(|read| read.request_ctx == waiting.round.to_le_bytes())
            {
                waiting.current.drain(..).for_each(|reply| _ = reply.send(()));
            }
            if !waiting.current.is_empty() || waiting.next.is_empty() {
                return;
            }
            waiting.round += 1;
            waiting.current = take(&mut waiting.next);
            self.node.read_index(waiting.round.to_le_bytes().into());
        }
    }

    /// The next entry to apply, until [`Self::applied`] is called. An entry without data is internal to Raft.
    pub fn next_committed(&self) -> Option<&Entry> {
        self.committed.front()
    }

    /// Marks the next committed entry as applied. After an error the group must not be used.
    pub fn applied(&mut self) -> Result<()> {
        let Some(entry) = self.committed.pop_front() else { return Ok(()) };
        assert_eq!(entry.index, self.position.index + 1, "entries are applied in order");
        assert!(entry.term >= self.position.term, "the terms of entries never fall");
        if entry.entry_type == EntryType::EntryConfChange {
            self.apply_members(&entry).map_err(refused)?;
        }
        self.position.index = entry.index;
        self.position.term = entry.term;
        self.position.restored = false;
        self.node.advance_apply_to(entry.index);
        self.node.mut_store().release_before(entry.index.min(self.reported_commit));
        self.publish_standing();
        Ok(())
    }

    /// Notes that the state through `saved` is durable outside the log, which is truncated once no member needs it.
    pub fn saved(&mut self, saved: &Position) {
        self.saved = self.saved.max(saved.entry());
        self.trim();
    }

    /// The index up to which no member needs the log.
    pub(super) fn floor(&self) -> u64 {
        if !self.leads() {
            return self.heard_floor;
        }
        let retained = self.node.store().retained_bytes;
        let is_awaited = |member| {
            retained < if self.is_up(member) { RETAINED_FOR_UP_BYTES_MAX } else { RETAINED_FOR_DOWN_BYTES_MAX }
        };
        let others = self.node.raft.prs().iter().filter(|(member, _)| **member != self.config.member);
        let awaited = others.filter(|(member, _)| is_awaited(**member));
        awaited.map(|(_, progress)| progress.matched).fold(self.commit_index(), u64::min)
    }

    fn trim(&mut self) {
        let is_reported = self.saved.index <= self.reported_commit;
        if self.saved.index > self.node.store().base.index && is_reported && self.saved.index <= self.floor() {
            let state = self.node.mut_store().truncate(self.saved);
            // Log the commit index with the truncation, so that a restart can tell a lost manifest from an empty shard.
            self.config.log.submit(self.config.slot, Change::Append { entries: Vec::new(), state }, || ());
            self.config.log.submit(self.config.slot, Change::Truncate(self.saved.index), || ());
        }
    }
}
