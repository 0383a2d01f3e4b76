//! The way into a shard. All waiting happens here, in the caller's task, and never in the actor.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use kameo::actor::ActorRef;
use tokio::sync::{RwLock, Semaphore, oneshot, watch};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::actor::{Acknowledge, FindLoad, Request, ShardActor, Submit, Tick};
use crate::consensus::Change;
use crate::replica::{Chore, Leader, Refusal};
use crate::store::command::{Load, Settle};
use crate::{Env, LoadId, Result, ShardError, ShardId, Supervisor, Timestamp, TxnId, Unsettled, Verdict, View, Write};

/// How long a request waits for a shard to serve, for another writer, or for compaction.
const WAIT_MAX: Duration = Duration::from_secs(30);
/// How long a read waits for a write that is committing, which may be a very large load.
const READ_WAIT_MAX: Duration = Duration::from_secs(600);
/// Requests that a shard has taken and not yet answered.
const OPEN_REQUESTS_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct ShardConfig {
    pub id: ShardId,
    /// This replica's id in the Raft group.
    pub replica: u64,
    pub dir: PathBuf,
    /// The places in a record of the key's columns.
    pub key_columns: Arc<[usize]>,
}

#[derive(Clone)]
pub enum Status {
    Starting,
    Serving(Arc<Leader>),
    Down(ShardError),
}

/// What outlives a restart of the actor.
pub struct Shared {
    pub env: Arc<Env>,
    pub config: ShardConfig,
    status: watch::Sender<Status>,
    /// Held for reading by each job on a pool.
    pub jobs: Arc<RwLock<()>>,
    /// Whether the shard wants ticks.
    pub restless: AtomicBool,
    open_requests: Semaphore,
}

impl Shared {
    /// A shard that is down stays down.
    pub fn set_status(&self, new: Status) {
        self.status.send_if_modified(|status| {
            let down = matches!(status, Status::Down(_));
            if !down {
                *status = new;
            }
            !down
        });
    }
}

/// A handle on one shard, cheap to clone.
#[derive(Clone)]
pub struct Shard {
    shared: Arc<Shared>,
    actor: ActorRef<ShardActor>,
}

impl Shard {
    /// Starts the actor. It recovers in the background, and requests wait for that.
    pub async fn start(supervisor: &Supervisor, env: Arc<Env>, config: ShardConfig) -> Self {
        let shared = Arc::new(Shared {
            env,
            config,
            status: watch::Sender::new(Status::Starting),
            jobs: Arc::default(),
            restless: false.into(),
            open_requests: Semaphore::new(OPEN_REQUESTS_MAX),
        });
        Self { actor: supervisor.spawn(shared.clone()).await, shared }
    }

    pub fn id(&self) -> ShardId {
        self.shared.config.id
    }

    async fn leader(&self) -> Result<Arc<Leader>> {
        loop {
            match &*self.shared.status.borrow() {
                Status::Serving(leader) => return Ok(leader.clone()),
                Status::Down(error) => return Err(error.clone()),
                Status::Starting => {}
            }
            let late = |_| ShardError::Unavailable(format!("shard {} is still recovering; try again", self.id()));
            timeout(WAIT_MAX, self.recovered()).await.map_err(late)?;
        }
    }

    /// Returns once the shard serves or has failed to, however long that takes.
    pub async fn recovered(&self) {
        drop(self.shared.status.subscribe().wait_for(|status| !matches!(status, Status::Starting)).await);
    }

    /// The present view, for sizes and counts. It may lack writes that are committing.
    pub async fn peek(&self) -> Result<Arc<View>> {
        Ok(self.leader().await?.view.load_full())
    }

    /// A view that holds every write at or below `snapshot`: to `key`, or to any key.
    async fn view_of(&self, snapshot: Timestamp, key: Option<&[u8]>) -> Result<Arc<View>> {
        loop {
            let leader = self.leader().await?;
            for writer in leader.locks.blockers(snapshot, key) {
                let stuck = |_| ShardError::Unavailable(format!("shard {} still awaits a commit's outcome", self.id()));
                timeout(READ_WAIT_MAX, writer.released()).await.map_err(stuck)?;
            }
            let view = leader.view.load_full();
            if !leader.retired.load(SeqCst) {
                return if snapshot < view.horizon { Err(ShardError::SnapshotTooOld) } else { Ok(view) };
            }
            tokio::task::yield_now().await;
        }
    }

    /// A view to scan at `snapshot`, which must already have been handed out.
    pub async fn view(&self, snapshot: Timestamp) -> Result<Arc<View>> {
        self.view_of(snapshot, None).await
    }

    /// The record that has `key` at `snapshot`, which must already have been handed out.
    pub async fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Bytes>> {
        self.view_of(snapshot, Some(key)).await?.get(key, snapshot)
    }

    /// Slows a writer when compaction is behind, and holds it when flushing or compaction is far behind.
    async fn throttle(&self) -> Result<()> {
        let (tuning, deadline) = (&self.shared.env.tuning, Instant::now() + WAIT_MAX);
        loop {
            let view = self.peek().await?;
            let excess_runs = view.runs.len().saturating_sub(tuning.runs_slowdown);
            let stalled = excess_runs >= tuning.runs_slowdown || view.memtable_bytes() > 2 * tuning.memtable_bytes;
            if stalled || excess_runs > 0 {
                sleep(Duration::from_millis(excess_runs.max(1) as u64)).await;
            }
            if !stalled {
                return Ok(());
            } else if Instant::now() > deadline {
                return Err(ShardError::Overloaded);
            }
        }
    }

    /// Sends a request until it is answered. `may_wait` says whether to wait for a given holder of its keys.
    async fn submit(&self, request: Request, may_wait: impl Fn(TxnId) -> bool) -> Result<Option<Verdict>> {
        let deadline = Instant::now() + WAIT_MAX;
        // Once a copy has gone unanswered, only an answer from the shard can say that nothing was stored.
        let mut unanswered = false;
        loop {
            let (reply, answer) = oneshot::channel();
            let place = self.shared.open_requests.acquire().await;
            let sent = self.actor.tell(Submit(request.clone(), reply)).await.is_ok();
            let answer = if sent { answer.await.ok() } else { Some(Err(Refusal::NotServing)) };
            drop(place);
            unanswered |= answer.is_none();
            let error = match answer {
                Some(Ok(verdict)) => return Ok(verdict),
                Some(Err(Refusal::Failed(error))) if !matches!(error, ShardError::SnapshotTooOld) => return Err(error),
                Some(Err(Refusal::Failed(error))) => error,
                Some(Err(Refusal::Held(holder))) => {
                    if may_wait(holder.txn) && timeout_at(deadline, holder.released()).await.is_ok() {
                        continue;
                    }
                    ShardError::Conflict
                }
                None | Some(Err(Refusal::NotServing)) => match self.leader().await {
                    Ok(_) if Instant::now() < deadline => {
                        sleep(Duration::from_millis(1)).await;
                        continue;
                    }
                    Ok(_) => ShardError::stopped(),
                    Err(error) => error,
                },
            };
            let decides = matches!(request, Request::Commit(_) | Request::Decide(_));
            return Err(if unanswered && decides { ShardError::OutcomeUnknown } else { error });
        }
    }

    /// Commits a transaction that touches this shard alone and has no files.
    pub async fn commit(&self, write: Write) -> Result<()> {
        assert!(!write.changes.has_files(), "files are committed through a prepare");
        self.throttle().await?;
        self.submit(Request::Commit(write), |_| true).await.map(drop)
    }

    /// Reserves and logs this shard's part of a transaction. The first of `participants` decides it.
    pub async fn prepare(&self, write: Write, participants: Vec<ShardId>) -> Result<()> {
        self.throttle().await?;
        // It holds keys elsewhere meanwhile. Only the older waits, so no two wait for each other.
        let txn = write.txn;
        self.submit(Request::Prepare(write, participants), |holder| txn <= holder).await.map(drop)
    }

    /// Proposes an outcome to the deciding shard, and returns the one that stands. A commit of a
    /// load, given as its id and row count, is aborted if that id has been committed before.
    pub async fn decide(&self, txn: TxnId, proposed: Verdict, load: Option<(LoadId, u64)>) -> Result<Verdict> {
        let load = load.map(|(id, rows)| Load { id: id.into(), rows });
        let verdict = self.submit(Request::Decide(Settle { txn, time: proposed.time(), load }), |_| true).await?;
        verdict.ok_or(ShardError::OutcomeUnknown)
    }

    /// Passes an outcome on to a participant.
    pub async fn resolve(&self, txn: TxnId, verdict: Verdict) -> Result<()> {
        self.submit(Request::Resolve(Settle { txn, time: verdict.time(), load: None }), |_| true).await.map(drop)
    }

    /// Tells the deciding shard that every participant has the outcome. If lost, a tick reports it again.
    pub async fn acknowledge(&self, txn: TxnId) {
        drop(self.actor.tell(Acknowledge(txn)).await);
    }

    /// The row count of the committed load with this id, if this shard decided it.
    pub async fn loaded_rows(&self, id: LoadId) -> Result<Option<u64>> {
        self.leader().await?;
        let (reply, answer) = oneshot::channel();
        drop(self.actor.tell(FindLoad(id, reply)).await);
        answer.await.map_err(|_| ShardError::stopped())
    }

    /// False for a quiet shard, which then costs nothing.
    pub fn wants_tick(&self) -> bool {
        self.shared.restless.load(SeqCst)
    }

    /// Call about once a second, with a time that no open snapshot or transaction is older than.
    pub async fn tick(&self, horizon: Timestamp) -> Unsettled {
        let (reply, answer) = oneshot::channel();
        drop(self.actor.tell(Tick(horizon, reply)).await);
        answer.await.unwrap_or_default()
    }

    /// Writes the memtable out as a segment.
    pub async fn flush(&self) -> Result<()> {
        self.submit(Request::Chore(Chore::Flush), |_| true).await.map(drop)
    }

    /// Saves the shard's state, so that it needs none of the log.
    pub async fn checkpoint(&self) -> Result<()> {
        self.submit(Request::Chore(Chore::Checkpoint), |_| true).await.map(drop)
    }

    /// Leaves all rows in one sorted run, without those that died by `horizon`.
    pub async fn compact(&self, horizon: Timestamp) -> Result<()> {
        self.submit(Request::Tidy(horizon), |_| true).await?;
        self.flush().await?;
        self.submit(Request::Chore(Chore::CompactAll), |_| true).await?;
        self.checkpoint().await
    }

    /// Stops the actor and waits for its jobs. Nothing is saved: what was acknowledged is in the log.
    pub async fn stop(&self) {
        self.shared.set_status(Status::Down(ShardError::stopped()));
        if self.actor.stop_gracefully().await.is_ok() {
            drop(self.actor.wait_for_shutdown_result().await);
        }
        drop(self.shared.jobs.write().await);
    }

    /// Stops the shard and deletes all that it stored. Views already taken stay readable.
    pub async fn destroy(&self) -> Result<()> {
        self.stop().await;
        let (env, dir) = (self.shared.env.clone(), self.shared.config.dir.clone());
        env.log.write(self.id(), Change::Remove).await;
        self.shared.env.urgent.run(move || env.disk.remove_dir(&dir).map_err(ShardError::io("remove", &dir))).await
    }
}
