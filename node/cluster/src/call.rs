//! What a coordinator asks of one replica, here or on another node.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use windrow_codec::Error;
use windrow_common::error;
use windrow_rpc::wire::{self, Packets};
use windrow_rpc::{Method, NoAnswer, Peers, Request};
use windrow_shard::consensus::{Members, NodeId};
use windrow_shard::scan::{Filter, Morsel, Summary};
use windrow_shard::{
    Changes, Digest, Env, LoadId, Report, Shard, ShardError, ShardId, Timestamp, TxnId, Verdict, Write,
};

/// An operation on a shard. Each is safe to repeat. All but `Compact` and `Digest` need the leader.
#[derive(Clone, Serialize, Deserialize)]
pub enum Call {
    Get {
        key: Vec<u8>,
        snapshot: Timestamp,
    },
    /// Reads few rows, which are answered end to end. If there are too many, the answer is not done.
    Read(windrow_shard::scan::Read, Timestamp),
    /// Counts the rows that a scan would read, and summarizes each of `slots`.
    Count {
        snapshot: Timestamp,
        filter: Filter,
        slots: Vec<usize>,
    },
    /// Asks for a report, made once every write at or below this time has been applied.
    ReportAt(Timestamp),
    /// Waits for the writes that could land at or below this time, unless their outcome is out of reach.
    /// If keys are given, it waits only for the writes of those.
    AwaitEarlierWrites(Timestamp, Option<Vec<Vec<u8>>>),
    /// Fails as the write would if it were committed now, but stores nothing.
    Check(Write),
    /// Commits a write to this shard alone, in one phase.
    Commit(Write),
    /// Prepares a write. The list has all participants, with the deciding shard first.
    Prepare(Write, Vec<ShardId>),
    /// Proposes an outcome to the deciding shard. `load` has a load id to remember, and its row count.
    Decide {
        txn: TxnId,
        proposed: Verdict,
        load: Option<(LoadId, u64)>,
    },
    /// Passes an outcome on to a participant.
    Resolve(TxnId, Verdict),
    /// Tells the deciding shard that every participant has the outcome.
    Acknowledge(TxnId),
    /// Asks when a transaction committed, if the shard knows that it did.
    CommitTime(TxnId),
    /// Asks for the deciding shards of the transactions that are unsettled on this one.
    NeededDeciders,
    /// Logs a fence, after which writes planned for an epoch below this one are refused.
    Fence(u64),
    /// Asks for the row count of the load with this id, if it has committed.
    LoadedRows(LoadId),
    /// Lets every replica forget the rows that died by this horizon.
    AdvanceHorizon(Timestamp),
    Reconfigure(Members),
    BuildIndex(u64),
    Compact {
        after_index: u64,
    },
    Digest {
        after_index: u64,
        snapshot: Timestamp,
    },
}

/// A call to another node's replica. The rows of a write follow it.
#[derive(Serialize, Deserialize)]
pub struct ShardRequest {
    pub shard: ShardId,
    pub call: Call,
}

impl Request for ShardRequest {
    const METHOD: Method = Method::Shard;

    fn is_bulk(&self) -> bool {
        self.call.write().is_some_and(Write::has_files)
    }
}

/// The answer to any [`Call`]. Each call fills in only the fields that apply to it.
#[derive(Default, Serialize, Deserialize)]
pub struct Answer {
    pub rows: Option<u64>,
    pub commit_time: Option<Timestamp>,
    pub is_done: bool,
    pub summaries: Vec<Summary>,
    /// The ids of the indexes that narrowed a `Count`.
    pub indexes: BTreeSet<u64>,
    pub deciders: BTreeSet<ShardId>,
    pub report: Option<Report>,
    pub digest: Option<Digest>,
    #[serde(skip)]
    pub record: Option<Bytes>,
}

/// The outer result says whether a leader has answered, and the inner one is its answer.
pub type Attempt = Result<Result<Answer, ShardError>, NoAnswer>;

/// An [`Attempt`] as it is sent between nodes. The row that was found, or the duplicate, follows in its own packet.
#[derive(Serialize, Deserialize)]
enum Reply {
    Answer(Box<Answer>),
    NoAnswer(NoAnswer),
    Duplicate(u64),
    Failed(Error),
}

impl Call {
    fn write(&self) -> Option<&Write> {
        if let Self::Check(write) | Self::Commit(write) | Self::Prepare(write, _) = self { Some(write) } else { None }
    }

    async fn run(self, shard: &Shard) -> Result<Answer, ShardError> {
        let mut answer = Answer::default();
        match self {
            Self::Get { key, snapshot } => answer.record = shard.get(&key, snapshot).await?,
            Self::Read(read, snapshot) => {
                let records = shard.read(&read, snapshot).await?;
                answer.is_done = records.is_some();
                answer.record = records.filter(|records| !records.is_empty()).map(|records| records.concat().into());
            }
            Self::Count { snapshot, filter, slots } => {
                let morsels;
                (morsels, answer.indexes) = shard.view(snapshot).await?.narrowed(snapshot, &filter)?;
                answer.summaries = slots.into_iter().map(|slot| Summary::of(&morsels, slot)).collect();
                answer.rows = Some(morsels.iter().map(Morsel::rows).sum::<usize>() as u64);
            }
            Self::ReportAt(snapshot) => {
                shard.view(snapshot).await?;
                let report = Some(shard.report().await?).filter(|report| !report.group.members.is_empty());
                answer.report = Some(report.ok_or(ShardError::NotLeader(None))?);
            }
            Self::AwaitEarlierWrites(snapshot, keys) => shard.await_earlier_writes(snapshot, keys.as_deref()).await?,
            Self::Check(write) => shard.check(write).await?,
            Self::Commit(write) => shard.commit(write).await?,
            Self::Prepare(write, participants) => shard.prepare(write, participants).await?,
            Self::Decide { txn, proposed, load } => {
                answer.commit_time = shard.decide(txn, proposed, load).await?.time()
            }
            Self::Resolve(txn, verdict) => shard.resolve(txn, verdict).await?,
            Self::Acknowledge(txn) => shard.acknowledge(txn).await?,
            Self::CommitTime(txn) => answer.commit_time = shard.outcome(txn).await?.and_then(Verdict::time),
            Self::NeededDeciders => answer.deciders = shard.needed_deciders().await?,
            Self::Fence(epoch) => shard.fence(epoch).await?,
            Self::LoadedRows(id) => answer.rows = shard.loaded_rows(id).await?,
            Self::AdvanceHorizon(horizon) => shard.advance_horizon(horizon).await?,
            Self::Reconfigure(target) => answer.is_done = shard.reconfigure(target).await?,
            Self::BuildIndex(id) => {
                shard.peek().await?;
                shard.build_index(id).await?;
            }
            Self::Compact { after_index } => {
                shard.view_after(after_index).await?;
                shard.compact().await?;
            }
            Self::Digest { after_index, snapshot } => answer.digest = Some(shard.digest(snapshot, after_index).await?),
        }
        Ok(answer)
    }

    /// Makes the call on this node's replica, if it has one.
    pub async fn run_locally(self, shard: Option<Arc<Shard>>) -> Attempt {
        let shard = shard.ok_or(NoAnswer::NotLeader(None))?;
        classify(self.run(&shard).await, &shard)
    }

    pub async fn send_to(&self, peers: &Peers, node: NodeId, shard: ShardId) -> Attempt {
        let attachments =
            stream::iter(self.write().map(|write| write.changes.send().chain(write.deletions.send()))).flatten();
        let mut packets = peers.open(node, &ShardRequest { shard, call: self.clone() }, attachments);
        let read = async { Ok((wire::next_json(&mut packets).await?, packets.try_next().await?)) };
        match read.await.map_err(|_: Error| NoAnswer::Unanswered)? {
            (Reply::Answer(answer), record) => Ok(Ok(Answer { record, ..*answer })),
            (Reply::NoAnswer(miss), _) => Err(miss),
            (Reply::Failed(error), _) => Ok(Err(error.into())),
            (Reply::Duplicate(number), record) => {
                let ordinal = self.write().map_or(number, |write| write.changes.ordinal_of(number));
                Ok(Err(ShardError::Duplicate { record: record.unwrap_or_default(), ordinal }))
            }
        }
    }

    /// Serves a call that another node made with [`Self::send_to`], and returns the packets of the reply.
    pub async fn answer(mut self, shard: Option<Arc<Shard>>, env: &Arc<Env>, attachments: Packets) -> Vec<Bytes> {
        let attempt = async {
            if let (Self::Check(write) | Self::Commit(write) | Self::Prepare(write, _), Some(shard)) =
                (&mut self, &shard)
            {
                // Check that this replica leads before receiving files, which would otherwise be sent in vain.
                if let Err(error) = classify(shard.peek().await, shard)? {
                    return Ok(Err(error));
                }
                let mut packets = attachments.err_into().boxed();
                for part in [&mut write.changes, &mut write.deletions] {
                    match Changes::receive(env, &mut packets).await {
                        Ok(changes) => *part = changes,
                        Err(error) => return Ok(Err(error)),
                    }
                }
            }
            self.run_locally(shard).await
        };
        let (reply, record) = match attempt.await {
            Ok(Ok(mut answer)) => {
                let record = answer.record.take();
                (Reply::Answer(answer.into()), record)
            }
            Ok(Err(ShardError::Duplicate { record, ordinal })) => (Reply::Duplicate(ordinal), Some(record)),
            Ok(Err(error)) => (Reply::Failed(error::from_shard(error)), None),
            Err(miss) => (Reply::NoAnswer(miss), None),
        };
        std::iter::once(wire::to_json(&reply)).chain(record).collect()
    }
}

/// Separates final results from failures that are worth retrying on another replica, which become [`NoAnswer`].
pub fn classify<T>(result: Result<T, ShardError>, shard: &Shard) -> Result<Result<T, ShardError>, NoAnswer> {
    match result {
        Err(ShardError::NotLeader(leader)) => Err(NoAnswer::NotLeader(leader)),
        Err(ShardError::OutcomeUnknown) => Err(NoAnswer::Unanswered),
        // Leadership will pass to a sound replica, if there is one.
        Err(error) if shard.failure().is_some() || matches!(error, ShardError::Corrupt { .. }) => {
            Err(NoAnswer::Down(error::from_shard(error)))
        }
        other => Ok(other),
    }
}
