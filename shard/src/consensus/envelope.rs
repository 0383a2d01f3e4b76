//! Raft's messages as they travel. They have types of our own, because the Protocol Buffers
//! library that `raft` uses must not parse what comes off the network (RUSTSEC-2024-0437).

use bytes::Bytes;
use raft::eraftpb::{Entry, EntryType, Message, MessageType};

use super::{MemberId, NodeId, node_of};

/// The message types that members exchange. `MsgUnreachable` asks a leader for a sign of life or, as a
/// rejection, denies being one; `MsgSnapshot` only tells a member to fetch a snapshot.
const KINDS: [MessageType; 11] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgSnapshot,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgUnreachable,
    MessageType::MsgTimeoutNow,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
];

#[derive(Clone, PartialEq, prost::Message)]
pub struct Envelope {
    #[prost(uint64, tag = "1")]
    pub group: u64,
    #[prost(int32, tag = "2")]
    kind: i32,
    #[prost(uint64, tag = "3")]
    from: MemberId,
    #[prost(uint64, tag = "4")]
    to: MemberId,
    #[prost(uint64, tag = "5")]
    term: u64,
    #[prost(uint64, tag = "6")]
    log_term: u64,
    #[prost(uint64, tag = "7")]
    index: u64,
    #[prost(uint64, tag = "8")]
    commit: u64,
    #[prost(uint64, tag = "9")]
    commit_term: u64,
    #[prost(bool, tag = "10")]
    reject: bool,
    #[prost(uint64, tag = "11")]
    reject_hint: u64,
    #[prost(bytes = "bytes", tag = "12")]
    context: Bytes,
    #[prost(message, repeated, tag = "13")]
    entries: Vec<Record>,
    /// From a leader: no member needs the log up to here any more.
    #[prost(uint64, tag = "14")]
    pub(super) floor: u64,
}

/// A log entry in a message. Its index follows from its position in `entries`.
#[derive(Clone, PartialEq, prost::Message)]
struct Record {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(bytes = "bytes", tag = "2")]
    data: Bytes,
    /// The group's new members, in a record that changes them.
    #[prost(bytes = "bytes", tag = "3")]
    members: Bytes,
}

impl Envelope {
    pub(super) fn new(group: u64, floor: u64, message: Message) -> Self {
        let (index, log_term) = match message.snapshot.as_ref().map(|snapshot| snapshot.get_metadata()) {
            Some(snapshot) => (snapshot.index, snapshot.term),
            None => (message.index, message.log_term),
        };
        let Message { msg_type, from, to, term, commit, commit_term, reject, reject_hint, context, entries, .. } =
            message;
        let record = |entry: Entry| Record { term: entry.term, data: entry.data, members: entry.context };
        let kind = msg_type as i32;
        let entries = entries.into_iter().map(record).collect();
        Self {
            group,
            kind,
            from,
            to,
            term,
            log_term,
            index,
            commit,
            commit_term,
            reject,
            reject_hint,
            context,
            entries,
            floor,
        }
    }

    /// Converts to a Raft message. `None` for a type that no member sends.
    pub(super) fn open(self) -> Option<Message> {
        let msg_type = KINDS.into_iter().find(|kind| *kind as i32 == self.kind)?;
        let Self { from, to, term, log_term, index, commit, commit_term, reject, reject_hint, context, .. } = self;
        let entry = |(Record { term, data, members }, index)| {
            let entry_type = if members.is_empty() { EntryType::EntryNormal } else { EntryType::EntryConfChange };
            Entry { entry_type, term, index, data, context: members, ..Entry::default() }
        };
        let entries = self.entries.into_iter().zip(index + 1..).map(entry).collect();
        let addressed = Message { msg_type, from, to, term, context, entries, ..Message::default() };
        Some(Message { log_term, index, commit, commit_term, reject, reject_hint, ..addressed })
    }

    pub fn sender(&self) -> NodeId {
        node_of(self.from)
    }

    pub(crate) fn is_append(&self) -> bool {
        self.kind == MessageType::MsgAppend as i32
    }

    pub fn answers_append(&self) -> bool {
        self.kind == MessageType::MsgAppendResponse as i32
    }

    pub(crate) fn is_offer_of_lead(&self) -> bool {
        self.kind == MessageType::MsgTimeoutNow as i32
    }

    /// The data of the entries after `index`. Yields nothing if the sender's term is older than `term`.
    pub(crate) fn records_after(&self, index: u64, term: u64) -> impl Iterator<Item = &Bytes> {
        let known = if self.term < term { usize::MAX } else { index.saturating_sub(self.index) as usize };
        self.entries.iter().skip(known).map(|record| &record.data)
    }
}
