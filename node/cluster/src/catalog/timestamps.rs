//! Timestamps: a counter on the catalog's leader, handed out from ranges that its log has reserved.
//!
//! The leader confirms that it still leads for each request. A node has one request in flight at a time,
//! on behalf of all the callers that were waiting when it was sent.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use windrow_catalog::Command;
use windrow_codec::Result;
use windrow_rpc::{NoAnswer, PATIENCE};
use windrow_shard::{ShardId, Timestamp, Timestamps};

use super::Grant;
use crate::{Catalog, CatalogCall};

/// How many timestamps one log record reserves. A new term skips those that are left unused.
const TIMESTAMPS_PER_RANGE: u64 = 1 << 24;
/// Callers that may queue for the next request. Further ones wait for room in the queue.
pub const WAITING_MAX: usize = 8192;

/// How many timestamps a caller wants, and where to send the first of them.
pub type Waiter = (u64, oneshot::Sender<Result<Timestamp>>);

/// The timestamp counter of the catalog's leader, for one Raft term.
pub struct Oracle {
    pub term: u64,
    last: AtomicU64,
    reserved: AtomicU64,
    reserving: tokio::sync::Mutex<()>,
    /// This node is the only voter, so it need not confirm that it still leads.
    pub alone: AtomicBool,
    /// This node's leadership has ended, so the counter must grant no more.
    pub retired: AtomicBool,
}

impl Oracle {
    pub fn new(term: u64, reserved: Timestamp) -> Self {
        Self {
            term,
            last: reserved.0.into(),
            reserved: reserved.0.into(),
            reserving: Default::default(),
            alone: Default::default(),
            retired: Default::default(),
        }
    }
}

impl Catalog {
    /// The first of `count` consecutive numbers, above all that were handed out before this call.
    /// Once it returns, this node's catalog has every change that was acknowledged before the call.
    pub async fn timestamps(&self, count: u64) -> Result<Timestamp> {
        match self.timestamps_alone(count) {
            Some(first) => Ok(first),
            None => Box::pin(self.timestamps_in_turn(count)).await,
        }
    }

    pub async fn timestamp(&self) -> Result<Timestamp> {
        self.timestamps(1).await
    }

    fn timestamps_alone(&self, count: u64) -> Option<Timestamp> {
        let oracle = self.oracle.load();
        let oracle = oracle.as_ref().filter(|oracle| oracle.alone.load(SeqCst))?;
        let last = oracle.last.fetch_add(count, SeqCst) + count;
        (last <= oracle.reserved.load(SeqCst)).then(|| {
            self.peers.note_timestamp(Timestamp(last));
            Timestamp(last + 1 - count)
        })
    }

    async fn timestamps_in_turn(&self, count: u64) -> Result<Timestamp> {
        let (reply, answer) = oneshot::channel();
        let wait = async {
            self.waiting.send((count, reply)).await.ok()?;
            answer.await.ok()
        };
        timeout(PATIENCE, wait).await.ok().flatten().unwrap_or_else(|| Err(self.locator.leaderless(None)))
    }

    pub(super) async fn serve_waiters(self: Arc<Self>, queue: Arc<tokio::sync::Mutex<mpsc::Receiver<Waiter>>>) {
        let mut queue = queue.lock().await;
        let mut waiters = Vec::new();
        while queue.recv_many(&mut waiters, WAITING_MAX).await > 0 {
            waiters.retain(|(_, reply)| !reply.is_closed());
            if waiters.is_empty() {
                continue;
            }
            let total = waiters.iter().map(|(count, _)| count).sum();
            let mut next = self.call(CatalogCall::Timestamps(total)).await;
            next.iter().for_each(|first| self.peers.note_timestamp(Timestamp(first + total - 1)));
            for (count, reply) in waiters.drain(..) {
                drop(reply.send(next.clone().map(Timestamp)));
                next = next.map(|first| first + count);
            }
        }
    }

    /// The leader's side: grants `count` timestamps, once it has confirmed that it still leads.
    pub(super) async fn hand_out(&self, count: u64) -> Result<Grant, NoAnswer> {
        let deposed = || NoAnswer::NotLeader(self.leader());
        let Some(oracle) = self.oracle.load_full() else {
            self.wake();
            return Err(deposed());
        };
        let last = oracle.last.fetch_add(count, SeqCst) + count;
        if last > oracle.reserved.load(SeqCst) {
            let _alone = oracle.reserving.lock().await;
            if last > oracle.reserved.load(SeqCst) {
                let through = last + TIMESTAMPS_PER_RANGE;
                let reserved = self.propose_here(Command::ReserveTimestamps { through }.into()).await;
                reserved.ok().and_then(Result::ok).ok_or_else(deposed)?;
                oracle.reserved.store(through, SeqCst);
            }
        }
        let (reply, confirmed) = oneshot::channel();
        self.visit(|actor| actor.group.confirm(reply)).await;
        if confirmed.await.is_err() || oracle.retired.load(SeqCst) {
            return Err(deposed());
        }
        Ok(Grant { first_timestamp: last + 1 - count, applied: *self.applied.borrow() })
    }
}

/// The catalog as shards use it: for commit timestamps, and to learn that their table has been dropped.
pub struct CommitClock(pub Arc<Catalog>);

impl Timestamps for CommitClock {
    fn next(&self) -> BoxFuture<'static, windrow_shard::Result<Timestamp>> {
        let catalog = self.0.clone();
        async move { Ok(catalog.timestamp().await?) }.boxed()
    }

    fn is_dropped(&self, shard: ShardId) -> bool {
        self.0.route(shard).is_none_or(|route| route.dropped.get().is_some())
    }
}
