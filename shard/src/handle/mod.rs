//! The handle on one replica of a shard. All waiting happens here, in the caller's task, and never
//! in the actor. Writes, and reads without a [`Cover`], need the leader; any other replica answers with the leader that it knows of.

mod follow;
mod lock;
mod read;
mod recheck;
mod repair;
mod upkeep;
mod write;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub use follow::Cover;
use kameo::actor::ActorRef;
pub use lock::{LockAnswer, Meeting};
pub use recheck::ShardReads;
use tokio::sync::oneshot;
use tokio::time::timeout;
pub use upkeep::Report;

use crate::actor::{Deliver, ShardActor, Visit};
use crate::consensus::{Change, Envelope, NodeId, Standing};
use crate::replica::{Leader, Replica, ShardConfig, Shared, Status};
use crate::{Env, Progress, Result, ShardError, ShardId, Supervisor};

/// How long a request waits for a shard to recover, for another writer, or for compaction.
const WAIT_MAX: Duration = Duration::from_secs(30);
/// How long to wait for a majority to confirm that a leader still leads.
const CONFIRM_WAIT_MAX: Duration = Duration::from_secs(5);
/// A handle on one shard, cheap to clone.
#[derive(Clone)]
pub struct Shard {
    shared: Arc<Shared>,
    actor: ActorRef<ShardActor>,
}

impl Shard {
    /// Starts the actor. It recovers in the background, and requests wait for that.
    pub async fn start(supervisor: &Supervisor, env: Arc<Env>, config: ShardConfig) -> Self {
        let shared = Shared::new(env, config);
        Self { actor: supervisor.spawn(shared.clone()).await, shared }
    }

    pub fn id(&self) -> ShardId {
        self.shared.config.id
    }

    /// Counts the actor's steps. One that does not end has blocked its thread, and with it the replica.
    pub fn progress(&self) -> &Arc<Progress> {
        &self.shared.progress
    }

    pub fn standing(&self) -> &Standing {
        &self.shared.standing
    }

    pub fn is_serving(&self) -> bool {
        matches!(*self.shared.status.borrow(), Status::Serving(_))
    }

    /// The node that this replica follows.
    pub fn followed(&self) -> Option<NodeId> {
        if let Status::Following(leader) = *self.shared.status.borrow() { leader } else { None }
    }

    /// Why this replica is down, if it is.
    pub fn failure(&self) -> Option<ShardError> {
        if let Status::Down(error) = &*self.shared.status.borrow() { Some(error.clone()) } else { None }
    }

    fn serving_leader(&self) -> Option<Arc<Leader>> {
        if let Status::Serving(leader) = &*self.shared.status.borrow() { Some(leader.clone()) } else { None }
    }

    async fn leader(&self) -> Result<Arc<Leader>> {
        loop {
            match &*self.shared.status.borrow() {
                Status::Serving(leader) => return Ok(leader.clone()),
                Status::Following(leader) => {
                    // The sender took this replica for the leader, so check that the known leader is still alive.
                    self.wake();
                    return Err(ShardError::NotLeader(*leader));
                }
                Status::Down(error) => return Err(error.clone()),
                Status::Starting => {}
            }
            let late = |_| ShardError::Unavailable(format!("shard {} is still recovering; try again", self.id()));
            timeout(WAIT_MAX, self.recovered()).await.map_err(late)?;
        }
    }

    /// Returns once a majority has shown that `leader` led when this was called.
    async fn confirm(&self, leader: &Leader) -> Result<()> {
        if !leader.alone.load(SeqCst) {
            let (reply, confirmed) = oneshot::channel();
            let _place = self.shared.open_requests.acquire().await;
            drop(self.actor.tell(Visit(Box::new(|replica| replica.group.confirm(reply)))).await);
            if !matches!(timeout(CONFIRM_WAIT_MAX, confirmed).await, Ok(Ok(()))) {
                return Err(ShardError::NotLeader(None));
            }
        }
        if leader.retired.load(SeqCst) { Err(ShardError::NotLeader(None)) } else { Ok(()) }
    }

    async fn visit<T: Send + 'static>(&self, visit: impl FnOnce(&mut Replica) -> T + Send + 'static) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _place = self.shared.open_requests.acquire().await;
        drop(self.actor.tell(Visit(Box::new(|replica| drop(reply.send(visit(replica)))))).await);
        answer.await.map_err(|_| self.failure().unwrap_or_else(ShardError::stopped))
    }

    async fn visit_leader<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut Replica) -> T + Send + 'static,
    ) -> Result<T> {
        self.leader().await?;
        self.visit(|replica| replica.is_serving().then(|| visit(replica))).await?.ok_or(ShardError::NotLeader(None))
    }

    /// As [`Self::visit_leader`], on a replica that has all that was acknowledged before this call.
    async fn visit_confirmed_leader<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut Replica) -> T + Send + 'static,
    ) -> Result<T> {
        self.confirm(&*self.leader().await?).await?;
        self.visit_leader(visit).await
    }

    /// Returns once the replica has opened or has failed to, however long that takes.
    pub async fn recovered(&self) {
        drop(self.shared.status.subscribe().wait_for(|status| !matches!(status, Status::Starting)).await);
    }

    /// Delivers a Raft message from another member, or drops it if the mailbox is full.
    pub fn deliver(&self, envelope: Envelope) {
        drop(self.actor.tell(Deliver(envelope)).try_send());
    }

    /// Call when a node has come or gone. If the mailbox is full the call is dropped, as the replica is awake already.
    pub fn wake(&self) {
        drop(self.actor.tell(Visit(Box::new(|replica| replica.group.wake()))).try_send());
    }

    /// Stops the actor and waits for its jobs. Nothing is saved: what was acknowledged is in the log.
    pub async fn stop(&self) {
        self.shared.status.send_replace(Status::Down(ShardError::stopped()));
        if self.actor.stop_gracefully().await.is_ok() {
            drop(self.actor.wait_for_shutdown_result().await);
        }
        drop(self.shared.jobs.write().await);
    }

    /// Stops the shard and deletes all that it stored. Views already taken stay readable.
    pub async fn destroy(&self) -> Result<()> {
        self.stop().await;
        let env = self.shared.env.clone();
        let dir = self.shared.config.dir.clone();
        env.log.write(self.shared.config.slot, Change::Remove).await;
        self.shared.env.urgent.run(move || env.disk.remove_dir(&dir).map_err(ShardError::io("remove", &dir))).await
    }
}
