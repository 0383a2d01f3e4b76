//! Writes. Each may be sent again, to this replica or a later leader, and is applied once.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{Shard, WAIT_MAX};
use crate::actor::{Request, Submit};
use crate::consensus::Durability;
use crate::replica::{Interest, Refusal};
use crate::store::command::{LoadReceipt, Settle};
use crate::{LoadId, Result, ShardError, ShardId, TxnId, Verdict, Write};

/// How long a record gets to commit. It may stand behind a very large load whose files are being copied.
const COMMIT_WAIT_MAX: Duration = Duration::from_secs(3600);
/// Writers wait while a leader holds more than this many full memtables' worth of rows.
const UNFLUSHED_MEMTABLES_MAX: usize = 2;
const RESEND_PAUSE: Duration = Duration::from_millis(2);

impl Shard {
    /// Slows a writer when compaction is behind, and holds it when flushing or compaction is far behind.
    async fn throttle(&self) -> Result<()> {
        let tuning = &self.shared.env.tuning;
        let deadline = Instant::now() + WAIT_MAX;
        loop {
            let view = self.peek().await?;
            let excess_runs = view.runs.len().saturating_sub(tuning.runs_slowdown);
            let must_wait = excess_runs >= tuning.runs_slowdown
                || view.memtable_bytes() > UNFLUSHED_MEMTABLES_MAX * tuning.memtable_bytes;
            if must_wait || excess_runs > 0 {
                sleep(Duration::from_millis(excess_runs.max(1) as u64)).await;
            }
            if !must_wait {
                return Ok(());
            } else if Instant::now() > deadline {
                return Err(ShardError::Overloaded);
            }
        }
    }

    /// Sends a request until it is answered. `may_wait` says whether to wait for a given holder of its keys.
    pub(super) async fn submit(&self, request: Request, may_wait: impl Fn(TxnId) -> bool) -> Result<Option<Verdict>> {
        let deadline = Instant::now() + WAIT_MAX;
        // Once an attempt has gone unanswered, only an answer from the shard can show that nothing was stored.
        let mut unanswered = false;
        let error = loop {
            let leader = match self.leader().await {
                Ok(leader) => leader,
                Err(error) => break error,
            };
            let (reply, answer) = oneshot::channel();
            let place = self.shared.open_requests.acquire().await;
            let answer = match self.actor.tell(Submit(request.clone(), reply)).await {
                Ok(()) => timeout(COMMIT_WAIT_MAX, answer).await.ok().and_then(Result::ok),
                Err(_) => Some(Err(Refusal::NotServing)),
            };
            drop(place);
            unanswered |= answer.is_none();
            // These answers may be given without logging a record, so a deposed leader could base them on stale state.
            if matches!(
                (&request, &answer),
                (Request::Resolve(..), Some(Ok(None))) | (_, Some(Err(Refusal::Failed(ShardError::Duplicate { .. }))))
            ) && let Err(deposed) = self.confirm(&leader).await
            {
                break deposed;
            }
            match answer {
                Some(Ok(verdict)) => return Ok(verdict),
                Some(Err(Refusal::Failed(
                    error @ (ShardError::Duplicate { .. } | ShardError::Conflict | ShardError::Fenced),
                ))) => return Err(error),
                Some(Err(Refusal::Failed(error))) => break error,
                Some(Err(Refusal::Held(holder))) => {
                    if !may_wait(holder.txn) || timeout_at(deadline, holder.released()).await.is_err() {
                        break ShardError::Conflict;
                    }
                }
                None | Some(Err(Refusal::NotServing)) if Instant::now() > deadline => break ShardError::stopped(),
                None | Some(Err(Refusal::NotServing)) => sleep(RESEND_PAUSE).await,
            }
        };
        let decides = matches!(request, Request::Commit(_) | Request::Decide(_));
        Err(if unanswered && decides { ShardError::OutcomeUnknown } else { error })
    }

    /// Commits a transaction that touches this shard alone and has no files.
    pub async fn commit(&self, write: Write) -> Result<()> {
        assert!(!write.has_files(), "files are committed through a prepare");
        self.throttle().await?;
        // This write holds no keys on other shards, so it can wait for any holder without deadlock.
        self.submit(Request::Commit(write), |_| true).await.map(drop)
    }

    /// Fails as the write would if it were committed now, but reserves and stores nothing.
    pub async fn check(&self, write: Write) -> Result<()> {
        let keys = write.few_keys(&self.shared.config.key_columns);
        let view = self.view_of(write.txn.began_at(), keys.as_deref().map_or(Interest::All, Interest::Keys)).await?;
        write.check_rows(&view, &self.shared.config.key_columns)?;
        if write.has_files() {
            self.shared.env.urgent.run(move || write.check_files(&view, None)).await?;
        }
        Ok(())
    }

    /// Reserves and logs this shard's part of a transaction. The first of `participants` decides it.
    pub async fn prepare(&self, write: Write, participants: Vec<ShardId>) -> Result<()> {
        self.prepare_as(write, participants, Durability::Synced).await
    }

    /// As [`Self::prepare`]. A commit may be decided only once its prepares are durable, or ahead of it in one log.
    pub async fn prepare_as(&self, write: Write, participants: Vec<ShardId>, durability: Durability) -> Result<()> {
        self.throttle().await?;
        // Wait-die: the older transaction waits, and the younger aborts. Both hold keys on other shards meanwhile, so
        // they could otherwise wait for each other.
        let txn = write.txn;
        self.submit(Request::Prepare(write, participants, durability), |holder| txn <= holder).await.map(drop)
    }

    /// Proposes an outcome to the deciding shard, and returns the one that stands. A commit of a
    /// load, given as its id and row count, is aborted if that id has been committed before.
    pub async fn decide(&self, txn: TxnId, proposed: Verdict, load: Option<(LoadId, u64)>) -> Result<Verdict> {
        let load = load.map(|(id, rows)| LoadReceipt { id: id.into(), rows });
        let verdict = self.submit(Request::Decide(Settle::new(txn, proposed, load)), |_| true).await?;
        verdict.ok_or(ShardError::OutcomeUnknown)
    }

    /// Passes an outcome on to a participant.
    pub async fn resolve(&self, txn: TxnId, verdict: Verdict) -> Result<()> {
        self.resolve_as(txn, verdict, Durability::Synced).await?;
        // The shard may have had the outcome already, from a record that did not wait for a sync.
        self.sync_applied().await;
        Ok(())
    }

    /// As [`Self::resolve`]. The deciding shard may forget the outcome only once this record is durable.
    pub async fn resolve_as(&self, txn: TxnId, verdict: Verdict, durability: Durability) -> Result<()> {
        self.submit(Request::Resolve(Settle::new(txn, verdict, None), durability), |_| true).await.map(drop)
    }

    /// Returns once all that this replica has applied is durable. A group of several voters never applies more.
    async fn sync_applied(&self) {
        if self.serving_leader().is_none_or(|leader| leader.alone.load(SeqCst)) {
            self.shared.env.log.sync().await;
        }
    }

    /// Refuses, for good, the writes of epochs before `epoch`, and returns once those already admitted have ended.
    /// So a snapshot that is taken afterwards holds every row that those epochs will ever store here.
    pub async fn fence(&self, epoch: u64) -> Result<()> {
        self.submit(Request::Fence(epoch), |_| true).await?;
        let leader = self.leader().await?;
        for writer in leader.reservations.all() {
            self.wait_for(&writer).await?;
        }
        // A leader that steps down releases reservations whose writes may yet commit.
        if leader.retired.load(SeqCst) { Err(ShardError::NotLeader(None)) } else { Ok(()) }
    }

    /// The transaction's outcome, if this shard has it and has not forgotten it. Nothing is logged.
    pub async fn outcome(&self, txn: TxnId) -> Result<Option<Verdict>> {
        self.visit_confirmed_leader(move |replica| replica.outcome(txn)).await
    }

    /// The shards that decide the transactions which are unsettled here, this one perhaps among them.
    pub async fn needed_deciders(&self) -> Result<BTreeSet<ShardId>> {
        let deciders = self.visit_confirmed_leader(|replica| replica.needed_deciders()).await?;
        self.sync_applied().await;
        Ok(deciders)
    }

    /// The transactions that this replica has a prepare of, applied or only logged.
    pub async fn prepares(&self) -> Result<BTreeSet<TxnId>> {
        self.visit(|replica| replica.prepares()).await
    }

    /// Tells the deciding shard that every participant has the outcome. If this is lost, a
    /// tick reports the commit again.
    pub async fn acknowledge(&self, txn: TxnId) -> Result<()> {
        self.visit_leader(move |replica| replica.acknowledge(txn)).await
    }

    /// Records why the outcome of a prepared transaction cannot be learnt, so that reads stop waiting for it.
    pub async fn report_obstacle(&self, txn: TxnId, cause: String) {
        if let Some(reservation) = self.leader().await.ok().and_then(|leader| leader.reservations.get(txn)) {
            reservation.set_obstacle(cause);
        }
    }
}
