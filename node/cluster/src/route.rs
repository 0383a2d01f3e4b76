//! A shard as a coordinator sees it, wherever its leader is.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use futures::future::BoxFuture;
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};
use windrow_rpc::{LeaderLocator, NoAnswer, Peers};
use windrow_shard::consensus::NodeId;
use windrow_shard::{LoadId, Report, Result, Shard, ShardError, ShardId, Timestamp, TxnId, Verdict, Write};

use crate::call::{Answer, Attempt, Call};

pub struct Route {
    pub id: ShardId,
    pub locator: LeaderLocator,
    /// This node's replica.
    pub local: ArcSwapOption<Shard>,
    /// Set once the shard's table has been dropped, to the error for statements that still use it.
    pub dropped: OnceLock<Error>,
}

/// The result of a call to a shard's leader, after any retries.
struct Called {
    /// The leader's node, and its answer.
    answer: Result<(NodeId, Answer)>,
    /// Some copy of the call went unanswered, and may have taken effect whatever `answer` says.
    may_be_done: bool,
}

impl Route {
    pub fn new(id: ShardId, table: &str, peers: Arc<Peers>) -> Self {
        let locator = LeaderLocator::new(format!("shard {id} of table {}", quoted(table)), peers);
        Self { id, locator, local: ArcSwapOption::empty(), dropped: OnceLock::new() }
    }

    /// This node's replica, if it leads.
    pub fn leading(&self) -> Option<Arc<Shard>> {
        self.local.load_full().filter(|shard| shard.is_serving() && !self.is_deleted())
    }

    pub fn is_deleted(&self) -> bool {
        self.locator.gone.load(SeqCst)
    }

    async fn attempt(&self, node: NodeId, call: &Call) -> Attempt {
        match &self.locator.peers {
            peers if node == peers.me() => call.clone().run_locally(self.local.load_full()).await,
            peers => call.send_to(peers, node, self.id).await,
        }
    }

    fn call_leader(&self, call: Call) -> BoxFuture<'_, Called> {
        Box::pin(async move {
            let found = self.locator.call_leader(|node| self.attempt(node, &call)).await;
            let answer = found.answer.map_err(ShardError::from).and_then(|(node, answer)| Ok((node, answer?)));
            Called { answer, may_be_done: found.unanswered }
        })
    }

    /// The leader's answer, and its node.
    pub async fn locate(&self, call: Call) -> Result<(NodeId, Answer)> {
        self.call_leader(call).await.answer
    }

    pub async fn call(&self, call: Call) -> Result<Answer> {
        self.locate(call).await.map(|(_, answer)| answer)
    }

    /// Makes a call on the replica on `node`, whether or not that leads.
    pub async fn call_on(&self, node: NodeId, call: Call) -> Result<Answer> {
        self.attempt(node, &call).await.unwrap_or_else(|miss| match miss {
            NoAnswer::Down(cause) => Err(cause.into()),
            _ => Err(ShardError::Unavailable(format!("{} does not answer", self.locator.peers.name(node)))),
        })
    }

    pub async fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Bytes>> {
        if let Some(shard) = self.leading()
            && let Ok(record) = shard.get(key, snapshot).await
        {
            return Ok(record);
        }
        Ok(self.call(Call::Get { key: key.into(), snapshot }).await?.record)
    }

    /// The records that `read` may want; `None` if there are too many.
    pub async fn read(&self, read: &windrow_shard::scan::Read, snapshot: Timestamp) -> Result<Option<Vec<Bytes>>> {
        /// Rows in one answer from another node. Each is reckoned at a KiB, and they must fit one packet.
        const REMOTE_ROWS_MAX: usize = 16 << 10;
        if let Some(shard) = self.leading()
            && let Ok(records) = shard.read(read, snapshot).await
        {
            return Ok(records);
        }
        let bounded = windrow_shard::scan::Read { most: read.most.min(REMOTE_ROWS_MAX), ..read.clone() };
        let answer = Box::pin(self.call(Call::Read(bounded, snapshot))).await?;
        let mut rest = answer.record.unwrap_or_default();
        let mut records = Vec::new();
        while !rest.is_empty() {
            records.push(rest.split_to(windrow_codec::row::Record::new(&rest)?.bytes().len()));
        }
        Ok(answer.is_done.then_some(records))
    }

    /// The leader's report, made once it has applied every write at or below `snapshot`.
    pub async fn report_at(&self, snapshot: Timestamp) -> Result<Report> {
        self.call(Call::ReportAt(snapshot)).await?.report.ok_or(ShardError::NotLeader(None))
    }

    /// Commits a write to this shard alone, in one phase.
    pub async fn commit(&self, write: Write) -> Result<()> {
        let txn = write.txn;
        match self.call_leader(Call::Commit(write)).await {
            Called { answer: Ok(_), .. } => Ok(()),
            Called { answer: Err(refusal), may_be_done: false } => Err(refusal),
            Called { answer: Err(refusal), may_be_done: true } => {
                // The copy that went unanswered may still arrive. Only a logged abort makes the refusal true.
                let state = windrow_common::error::from_shard(refusal.clone()).state();
                let can_settle = [SqlState::CONFLICT, SqlState::UNIQUE_VIOLATION].contains(&state);
                match if can_settle { self.decide(txn, Verdict::Aborted, None).await.ok() } else { None } {
                    Some(Verdict::Aborted) => Err(refusal),
                    Some(Verdict::Committed(_)) => Ok(()),
                    None => Err(unknown(&refusal)),
                }
            }
        }
    }

    /// Proposes an outcome to this shard, which decides `txn`. Returns the outcome that was logged first.
    pub async fn decide(&self, txn: TxnId, proposed: Verdict, load: Option<(LoadId, u64)>) -> Result<Verdict> {
        match self.call_leader(Call::Decide { txn, proposed, load }).await {
            Called { answer: Err(cause), may_be_done: true } if proposed != Verdict::Aborted => Err(unknown(&cause)),
            Called { answer, .. } => Ok(answer?.1.commit_time.into()),
        }
    }

    pub async fn loaded_rows(&self, id: LoadId) -> Result<Option<u64>> {
        Ok(self.call(Call::LoadedRows(id)).await?.rows)
    }
}

fn unknown(cause: &ShardError) -> ShardError {
    SqlState::OUTCOME_UNKNOWN.error(format_args!("the write may or may not have been stored: {cause}")).into()
}
