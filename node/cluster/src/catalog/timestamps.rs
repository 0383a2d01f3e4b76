//! Timestamps: a counter on the catalog's leader, handed out from ranges that its log has reserved.
//!
//! The leader confirms that it still leads for each request, by the caller's vote if that will do. A node has one
//! request in flight at a time, on behalf of all the callers that were waiting when it was sent.
//!
//! A transaction that changes the schema gets its commit timestamp from the leader as its record is logged, and no
//! later timestamp is handed out before that record is applied. So a snapshot that has its rows has its schema too.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use futures::FutureExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use windrow_catalog::{Command, GROUP_ID};
use windrow_codec::Result;
use windrow_rpc::{Method, NoAnswer, PATIENCE, Question, Request};
use windrow_shard::consensus::{NodeId, Vote};
use windrow_shard::{ShardId, Timestamp, Timestamps};

use crate::{Catalog, votes};

/// How many timestamps one log record reserves. A new term skips those that are left unused.
const TIMESTAMPS_PER_RANGE: u64 = 1 << 24;
/// How often a request that waits for a commit's record checks whether this node still leads.
const COMMIT_CHECK: std::time::Duration = std::time::Duration::from_millis(20);
/// Callers that may queue for the next request. Further ones wait for room in the queue.
pub const WAITING_MAX: usize = 8192;

/// How many timestamps a caller wants, and where to send the first of them.
pub type Waiter = (u64, oneshot::Sender<Result<Timestamp>>);

/// Asks the catalog's leader for consecutive timestamps.
#[derive(Serialize, Deserialize)]
pub struct AskTimestamps {
    count: u64,
    /// That of the caller's member of the catalog's group, read after the last of its waiters came.
    vote: Option<Vote>,
}

#[derive(Serialize, Deserialize)]
pub struct Grant {
    first: u64,
    /// The log index that the caller's own copy of the catalog must apply before the caller goes on.
    applied: u64,
}

impl Request for AskTimestamps {
    const METHOD: Method = Method::Timestamps;
}

impl Question for AskTimestamps {
    type Answer = Result<Grant, NoAnswer>;
}

/// The timestamp counter of the catalog's leader, for one Raft term.
pub struct Oracle {
    pub term: u64,
    last: AtomicU64,
    reserved: AtomicU64,
    reserving: tokio::sync::Mutex<()>,
    /// The index of the last record that holds a commit timestamp. It is the greatest number while one is being logged.
    commit_index: AtomicU64,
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
            commit_index: Default::default(),
            alone: Default::default(),
            retired: Default::default(),
        }
    }

    /// Takes a commit timestamp, and has `log` propose the record that holds it. Returns that record's index.
    pub fn log_commit(&self, log: impl FnOnce(Timestamp) -> Option<u64>) -> Option<u64> {
        let earlier = self.commit_index.swap(u64::MAX, SeqCst);
        let time = self.last.fetch_add(1, SeqCst) + 1;
        // The next timestamp that any node asks for reserves more.
        let index = (time <= self.reserved.load(SeqCst)).then(|| log(Timestamp(time))).flatten();
        self.commit_index.store(index.unwrap_or(earlier), SeqCst);
        index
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
        (last <= oracle.reserved.load(SeqCst) && self.has_applied_commits(oracle)).then(|| {
            self.peers.note_timestamp(Timestamp(last));
            Timestamp(last + 1 - count)
        })
    }

    fn has_applied_commits(&self, oracle: &Oracle) -> bool {
        let index = oracle.commit_index.load(SeqCst);
        if index == 0 {
            return true;
        }
        let has = self.applied() >= index;
        if has {
            // Later calls need not look at the applied index, which takes a lock.
            _ = oracle.commit_index.compare_exchange(index, 0, SeqCst, SeqCst);
        }
        has
    }

    /// Waits for the commits whose timestamps have been taken so far. False if the leadership ends first.
    async fn await_commits(&self, oracle: &Oracle) -> bool {
        let mut applied = self.watch_applied();
        let mut index = u64::MAX;
        while !oracle.retired.load(SeqCst) {
            if index == u64::MAX {
                index = oracle.commit_index.load(SeqCst);
            }
            if *applied.borrow_and_update() >= index {
                return true;
            }
            drop(timeout(COMMIT_CHECK, applied.changed()).await);
        }
        false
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
            let mut next = self.ask_leader(total).await;
            next.iter().for_each(|first| self.peers.note_timestamp(Timestamp(first + total - 1)));
            for (count, reply) in waiters.drain(..) {
                drop(reply.send(next.clone().map(Timestamp)));
                next = next.map(|first| first + count);
            }
        }
    }

    async fn ask_leader(&self, count: u64) -> Result<u64> {
        let attempt = async |node: NodeId| {
            if node == self.peers.me() {
                return self.hand_out(AskTimestamps { count, vote: None }).await;
            }
            let request = AskTimestamps { count, vote: self.standing.vote() };
            self.peers.ask(node, &request).await.unwrap_or(Err(NoAnswer::Unanswered))
        };
        let (_, grant) = self.locator.call_leader(|node| attempt(node).boxed()).await.answer?;
        self.wait_for(grant.applied).await.map(|()| grant.first)
    }

    /// Whether no leader of a term after `term` existed when this was called, or when `vote` was read.
    async fn confirm(&self, term: u64, vote: Option<Vote>) -> bool {
        let confirms = |vote: Option<Vote>| vote.is_some_and(|vote| self.standing.leads_by(term, vote));
        if confirms(vote) || confirms(votes::ask(&self.peers, GROUP_ID, &self.standing).await.group) {
            return true;
        }
        let (reply, confirmed) = oneshot::channel();
        self.visit(|actor| actor.group.confirm(reply)).await;
        confirmed.await.is_ok()
    }

    /// Makes sure that the leader has timestamps to give, which a new one has not.
    pub(super) async fn reserve_timestamps(&self) -> Result<(), NoAnswer> {
        self.hand_out(AskTimestamps { count: 1, vote: None }).await.map(drop)
    }

    /// The leader's side: grants the timestamps, once it has confirmed that it still leads.
    pub(crate) async fn hand_out(&self, AskTimestamps { count, vote }: AskTimestamps) -> Result<Grant, NoAnswer> {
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
                let reserved = Box::pin(self.propose_here(Command::ReserveTimestamps { through }.into())).await;
                reserved.ok().and_then(Result::ok).ok_or_else(deposed)?;
                oracle.reserved.store(through, SeqCst);
            }
        }
        if !self.has_applied_commits(&oracle) && !Box::pin(self.await_commits(&oracle)).await {
            return Err(deposed());
        }
        if !self.confirm(oracle.term, vote).await || oracle.retired.load(SeqCst) {
            return Err(deposed());
        }
        Ok(Grant { first: last + 1 - count, applied: *self.applied.borrow() })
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

    fn schema_version(&self) -> u64 {
        self.0.tables.load().version
    }
}
