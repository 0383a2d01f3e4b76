//! The records of a shard's log, as Protocol Buffers. Tags are part of the stored format.
//!
//! Their ids and timestamps are plain numbers, since `prost` takes no other types.

use bytes::Bytes;
use prost::Message;
use windrow_codec::key;
use windrow_codec::row::Record;

use super::Verdict;
use crate::locks::RowLock;
use crate::segment::SegmentName;
use crate::{Result, Timestamp, TxnId};

/// Names a load, so that sending it twice stores it once.
pub type LoadId = [u8; 16];

/// What a write does with each of its rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration, serde::Serialize, serde::Deserialize)]
pub enum Op {
    /// Add the row; its key must be free. In the log: it was found to be free.
    Insert = 0,
    /// Add the row, in place of any that has its key.
    Upsert = 1,
    /// Add the row if its key is free.
    Skip = 2,
    /// Remove the row that has this one's key. Only the key's columns matter.
    Delete = 3,
}

/// Rows with distinct keys, in the record itself or in files that it names.
#[derive(Clone, PartialEq, Message)]
pub struct Batch {
    #[prost(enumeration = "Op", tag = "1")]
    pub op: i32,
    /// Native rows, end to end.
    #[prost(bytes = "bytes", tag = "2")]
    pub rows: Bytes,
    /// One sorted run.
    #[prost(message, repeated, tag = "3")]
    pub files: Vec<SegmentName>,
}

/// Calls `visit` with the key and the record of each row in `rows`.
pub fn for_each_row(
    rows: &Bytes,
    key_columns: &[usize],
    mut visit: impl FnMut(&[u8], Bytes) -> Result<()>,
) -> Result<()> {
    let mut key = Vec::new();
    for record in Record::all(rows) {
        let record = record?;
        key.clear();
        key::push_columns(record, key_columns, &mut key)?;
        visit(&key, rows.slice_ref(record.bytes()))?;
    }
    Ok(())
}

/// A whole transaction that touches this shard alone, and names no files.
#[derive(Clone, PartialEq, Message)]
pub struct Commit {
    #[prost(uint64, tag = "1")]
    pub txn: u64,
    #[prost(uint64, tag = "2")]
    pub time: u64,
    #[prost(message, repeated, tag = "3")]
    pub batches: Vec<Batch>,
    /// The locks that leave a mark. Added in format version 3.
    #[prost(message, repeated, tag = "4")]
    pub locks: Vec<RowLock>,
}

/// This shard's part of a transaction. It holds its keys until the outcome arrives.
#[derive(Clone, PartialEq, Message)]
pub struct Prepare {
    #[prost(uint64, tag = "1")]
    pub txn: u64,
    /// The shards that take part. The first logs the outcome, and is 0 if the catalog does.
    #[prost(uint64, repeated, tag = "2")]
    pub participants: Vec<u64>,
    #[prost(message, repeated, tag = "3")]
    pub batches: Vec<Batch>,
    /// This field and the later ones were added in format version 3. They are those of a [`crate::locks::Guard`].
    #[prost(message, repeated, tag = "4")]
    pub locks: Vec<RowLock>,
    #[prost(bool, tag = "5")]
    pub clears: bool,
    #[prost(uint64, tag = "6")]
    pub fence: u64,
    #[prost(message, optional, tag = "7")]
    pub load: Option<LoadReceipt>,
}

/// The outcome of a prepared transaction: proposed to its deciding shard, or passed on to the others.
#[derive(Clone, PartialEq, Message)]
pub struct Settle {
    #[prost(uint64, tag = "1")]
    pub txn: u64,
    /// Absent for an abort.
    #[prost(uint64, optional, tag = "2")]
    pub time: Option<u64>,
    #[prost(message, optional, tag = "3")]
    pub load: Option<LoadReceipt>,
}

/// A load's id, and the row count that was reported for it.
#[derive(Clone, PartialEq, Message)]
pub struct LoadReceipt {
    #[prost(bytes = "vec", tag = "1")]
    pub id: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub rows: u64,
}

/// Advances the horizon, so that the shard can forget old row versions and outcomes.
#[derive(Clone, PartialEq, Message)]
pub struct AdvanceHorizon {
    /// No snapshot or transaction older than this is still open.
    #[prost(uint64, tag = "1")]
    pub horizon: u64,
    /// Transactions whose outcome every participant has.
    #[prost(uint64, repeated, tag = "2")]
    pub acknowledged: Vec<u64>,
}

/// From here on, the leader admits no write that was planned for an earlier [epoch](crate::Write::epoch).
#[derive(Clone, PartialEq, Message)]
pub struct Fence {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Command {
    #[prost(message, tag = "1")]
    Commit(Commit),
    #[prost(message, tag = "2")]
    Prepare(Prepare),
    #[prost(message, tag = "3")]
    Decide(Settle),
    #[prost(message, tag = "4")]
    Resolve(Settle),
    #[prost(message, tag = "5")]
    AdvanceHorizon(AdvanceHorizon),
    /// Added in format version 2.
    #[prost(message, tag = "6")]
    Fence(Fence),
}

#[derive(Clone, PartialEq, Message)]
struct Envelope {
    #[prost(oneof = "Command", tags = "1, 2, 3, 4, 5, 6")]
    command: Option<Command>,
}

impl Commit {
    pub fn txn(&self) -> TxnId {
        TxnId(self.txn)
    }
}

impl Prepare {
    pub fn txn(&self) -> TxnId {
        TxnId(self.txn)
    }
}

impl Settle {
    pub fn new(txn: TxnId, verdict: Verdict, load: Option<LoadReceipt>) -> Self {
        Self { txn: txn.0, time: verdict.time().map(|time| time.0), load }
    }

    pub fn txn(&self) -> TxnId {
        TxnId(self.txn)
    }

    pub fn verdict(&self) -> Verdict {
        self.time.map(Timestamp).into()
    }
}

impl Command {
    pub fn into_bytes(self) -> Vec<u8> {
        Envelope { command: Some(self) }.encode_to_vec()
    }

    /// The files that a record needs.
    pub fn files_named(record: &Bytes) -> Result<Vec<SegmentName>> {
        let Some(Self::Prepare(prepare)) = Self::from_bytes(record.clone())? else { return Ok(Vec::new()) };
        Ok(prepare.batches.into_iter().flat_map(|batch| batch.files).collect())
    }

    /// Decodes a record. `None` for one of the Raft group's own records, which are empty.
    pub fn from_bytes(bytes: Bytes) -> Result<Option<Self>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let unknown = || crate::ShardError::Unavailable("the log holds a record from a newer release".into());
        Envelope::decode(bytes).ok().and_then(|envelope| envelope.command).map(Some).ok_or_else(unknown)
    }
}
