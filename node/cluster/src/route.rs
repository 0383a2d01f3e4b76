//! A shard as a coordinator sees it, wherever its leader is.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use futures::future::BoxFuture;
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};
use windrow_rpc::{LeaderLocator, NoAnswer, Peers};
use windrow_shard::consensus::{Durability, NodeId, Vote};
use windrow_shard::{LoadId, Op, Report, Result, Shard, ShardError, ShardId, Timestamp, TxnId, Verdict, Write};

use crate::call::{self, Attempt, Call, classify};
use crate::home::Covers;

pub struct Route {
    pub id: ShardId,
    pub locator: LeaderLocator,
    /// This node's replica.
    pub local: ArcSwapOption<Shard>,
    /// Set once the shard's table has been dropped, to the error for statements that still use it.
    pub dropped: OnceLock<Error>,
    pub(crate) covers: Covers,
}

/// A leader's answer.
pub struct Answered<T> {
    pub leader: NodeId,
    pub answer: T,
    /// The vote of the leader's node in the catalog's group, if that is another node.
    pub catalog_vote: Option<Vote>,
}

/// The result of a call to a shard's leader, after any retries.
struct Called<T> {
    answered: Result<Answered<T>>,
    /// Some copy of the call went unanswered, and may have taken effect whatever `answered` says.
    may_be_done: bool,
}

impl Route {
    pub fn new(id: ShardId, table: &str, peers: Arc<Peers>) -> Self {
        let locator = LeaderLocator::new(format!("shard {id} of table {}", quoted(table)), peers);
        Self { id, locator, local: ArcSwapOption::empty(), dropped: OnceLock::new(), covers: Covers::default() }
    }

    /// This node's replica, if it leads.
    pub fn leading(&self) -> Option<Arc<Shard>> {
        self.local.load_full().filter(|shard| shard.is_serving() && !self.is_deleted())
    }

    /// Whether this node's replica is the shard's only one, so that its log is all that the shard has.
    pub fn is_only_here(&self) -> bool {
        self.leading().is_some_and(|shard| shard.standing().is_only_member())
    }

    /// The node that most likely leads.
    pub fn likely_leader(&self) -> Option<NodeId> {
        match &*self.local.load() {
            Some(own) if own.is_serving() => Some(self.locator.peers.me()),
            own => own.as_ref().and_then(|own| own.followed()).or_else(|| self.locator.hint()),
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.locator.gone.load(SeqCst)
    }

    pub(crate) async fn attempt<C: Call>(&self, node: NodeId, call: C) -> Attempt<(C::Answer, Option<Vote>)> {
        if node != self.locator.peers.me() {
            return call::send(call, self, node).await;
        }
        let shard = self.local.load_full().ok_or(NoAnswer::NotLeader(None))?;
        classify(call.run(&shard, None).await.map(|answer| (answer, None)), &shard)
    }

    fn call_leader<C: Call>(&self, call: C) -> BoxFuture<'_, Called<C::Answer>> {
        Box::pin(async move {
            let found = self.locator.call_leader(|node| self.attempt(node, call.clone())).await;
            let answered = found.answer.map_err(ShardError::from).and_then(|(leader, answer)| {
                answer.map(|(answer, catalog_vote)| Answered { leader, answer, catalog_vote })
            });
            Called { answered, may_be_done: found.unanswered }
        })
    }

    /// The leader's answer, and where it came from.
    pub async fn locate<C: Call>(&self, call: C) -> Result<Answered<C::Answer>> {
        self.call_leader(call).await.answered
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Answer> {
        self.locate(call).await.map(|answered| answered.answer)
    }

    /// Makes a call on the replica on `node`, whether or not that leads.
    pub async fn call_on<C: Call>(&self, node: NodeId, call: C) -> Result<C::Answer> {
        match self.attempt(node, call).await {
            Ok(answered) => answered.map(|(answer, _)| answer),
            Err(NoAnswer::Down(cause)) => Err(cause.into()),
            Err(_) => Err(ShardError::Unavailable(format!("{} does not answer", self.locator.peers.name(node)))),
        }
    }

    /// The leader's report, made once it has applied every write at or below `snapshot`.
    pub async fn report_at(&self, snapshot: Timestamp) -> Result<Report> {
        self.call(call::ReportAt { snapshot }).await
    }

    /// Commits a write to this shard alone, in one phase.
    pub async fn commit(&self, write: Write) -> Result<()> {
        let txn = write.txn;
        let replaces_rows = write.op != Op::Insert;
        let called = match write.guard.clone() {
            Some(guard) => self.call_leader(call::CommitGuarded { write, guard }).await,
            None => self.call_leader(call::Commit { write }).await,
        };
        match called {
            Called { answered: Ok(Answered { answer, .. }), .. } => {
                // A row that has just been changed is often changed again, starting from this node's copy of it.
                if replaces_rows && let Some((own, entry)) = self.local.load().as_ref().zip(answer) {
                    own.hear_commit(entry);
                }
                Ok(())
            }
            Called { answered: Err(refusal), may_be_done: false } => Err(refusal),
            Called { answered: Err(refusal), may_be_done: true } => {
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

    pub async fn prepare(&self, write: Write, participants: Vec<ShardId>, durability: Durability) -> Result<()> {
        match write.guard.clone() {
            Some(guard) => self.call(call::PrepareGuarded { write, guard, participants, durability }).await,
            None => self.call(call::Prepare { write, participants, durability }).await,
        }
    }

    /// Proposes an outcome to this shard, which decides `txn`. Returns the outcome that was logged first.
    pub async fn decide(&self, txn: TxnId, proposed: Verdict, load: Option<(LoadId, u64)>) -> Result<Verdict> {
        match self.call_leader(call::Decide { txn, proposed, load }).await {
            Called { answered: Err(cause), may_be_done: true } if proposed != Verdict::Aborted => Err(unknown(&cause)),
            Called { answered, .. } => Ok(answered?.answer),
        }
    }

    pub async fn loaded_rows(&self, id: LoadId) -> Result<Option<u64>> {
        self.call(call::LoadedRows { id }).await
    }
}

fn unknown(cause: &ShardError) -> ShardError {
    SqlState::OUTCOME_UNKNOWN.error(format_args!("the write may or may not have been stored: {cause}")).into()
}
