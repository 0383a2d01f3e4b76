//! What any node asks of the catalog's leader.

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::timeout;
use windrow_catalog::state::Record;
use windrow_catalog::{Command, State};
use windrow_codec::{Result, SqlState};
use windrow_common::error;
use windrow_rpc::{Method, NoAnswer, PATIENCE, Question, Request};
use windrow_shard::consensus::{NodeId, Position};

use crate::Catalog;

#[derive(Clone, Serialize, Deserialize)]
pub enum CatalogCall {
    Propose(Record),
    /// Asks the leader to pass its leadership to this node.
    HandOver(NodeId),
}

impl Request for CatalogCall {
    const METHOD: Method = Method::Catalog;
}

impl Question for CatalogCall {
    type Answer = Attempt;
}

/// Asks any member for its state, and for the position in the log that goes with it.
#[derive(Serialize, Deserialize)]
pub struct CopyCatalog;

impl Request for CopyCatalog {
    const METHOD: Method = Method::CopyCatalog;
    const IS_COPY: bool = true;
}

impl Question for CopyCatalog {
    type Answer = (State, Position);
}

/// The outer result says whether a leader has answered. The inner one is that leader's refusal, or the log index that
/// the caller's own copy of the catalog must apply before the caller goes on.
type Attempt = Result<Result<u64>, NoAnswer>;

impl Catalog {
    /// Has the catalog's leader log `command`, and returns once this node's own copy has applied it.
    pub async fn propose(&self, command: Command) -> Result<()> {
        self.call(CatalogCall::Propose(command.into())).await
    }

    /// Makes `call` on the leader, and waits for this node's copy to catch up.
    pub fn call(&self, call: CatalogCall) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let found = self.locator.call_leader(|node| self.attempt(node, call.clone())).await;
            let (done, may_be_done) = match found.answer {
                Ok((_, Ok(index))) => (self.wait_for(index).await, true),
                Ok((_, Err(refusal))) => return Err(refusal),
                Err(error) => (Err(error), found.unanswered),
            };
            done.map_err(|error| match call {
                CatalogCall::Propose(_) if may_be_done => SqlState::OUTCOME_UNKNOWN
                    .error(format_args!("the change may or may not have been made: {}", error.message())),
                _ => error,
            })
        })
    }

    /// Returns once this node's copy has applied the record at `index`.
    pub async fn wait_for(&self, index: u64) -> Result<()> {
        if self.applied() >= index {
            return Ok(());
        }
        let mut applied = self.applied.subscribe();
        let caught_up = timeout(PATIENCE, applied.wait_for(|applied| *applied >= index)).await;
        caught_up
            .map(drop)
            .map_err(|_| SqlState::UNAVAILABLE.error("this node's copy of the catalog is still catching up"))
    }

    async fn attempt(&self, node: NodeId, call: CatalogCall) -> Attempt {
        if node == self.peers.me() {
            return self.attempt_here(call).await;
        }
        self.peers.ask(node, &call).await.unwrap_or(Err(NoAnswer::Unanswered))
    }

    /// Answers `call` if this node leads.
    pub async fn attempt_here(&self, call: CatalogCall) -> Attempt {
        match call {
            CatalogCall::Propose(record) => {
                if matches!(&record.command, Command::Define(edit) if edit.commits.is_some()) {
                    self.reserve_timestamps().await?;
                }
                self.propose_here(record).await
            }
            CatalogCall::HandOver(node) if self.leads() => {
                self.hand_over(vec![node]).await;
                Ok(Ok(0))
            }
            CatalogCall::HandOver(_) => Err(NoAnswer::NotLeader(self.leader())),
        }
    }

    pub(super) async fn propose_here(&self, record: Record) -> Result<Result<u64>, NoAnswer> {
        let (reply, answer) = oneshot::channel();
        self.visit(move |actor| actor.propose(record, reply)).await;
        timeout(PATIENCE, answer).await.ok().and_then(Result::ok).unwrap_or(Err(NoAnswer::Unanswered))
    }

    /// This node's state and the log position that it corresponds to, read together.
    pub async fn copy(&self) -> Result<(State, Position)> {
        self.visit(|actor| (State::clone(&actor.state), actor.group.position().clone()))
            .await
            .ok_or_else(error::internal)
    }
}
