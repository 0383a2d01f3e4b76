//! The shard actor: a mailbox in front of a [`Replica`], which is its only writer.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use kameo::Actor;
use kameo::actor::{ActorId, ActorRef, Spawn, WeakActorRef};
use kameo::error::ActorStopReason;
use kameo::mailbox::{self, MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use kameo::supervision::RestartPolicy;
use tokio::sync::{mpsc, oneshot};

use crate::consensus::Change;
use crate::handle::{Shared, Status};
use crate::replica::{Chore, Event, Refusal, Replica, Reply};
use crate::store::command::Settle;
use crate::{LoadId, Result, ShardError, ShardId, Timestamp, TxnId, Unsettled, Write};

/// Messages that may wait for a shard. Further senders wait.
const MAILBOX_MESSAGES_MAX: usize = 256;
/// A shard that panics more often than this stays down until the node restarts.
const RESTARTS_MAX: (u32, Duration) = (5, Duration::from_secs(60));

/// Restarts shards that panic. They stop when its last clone is dropped.
#[derive(Clone)]
pub struct Supervisor(ActorRef<SupervisorActor>);

struct SupervisorActor;

impl Actor for SupervisorActor {
    type Args = Self;
    type Error = Infallible;

    async fn on_start(this: Self, _: ActorRef<Self>) -> Result<Self, Infallible> {
        Ok(this)
    }

    /// One shard that is down for good takes no other with it.
    async fn on_link_died(
        &mut self,
        _: WeakActorRef<Self>,
        _: ActorId,
        _: ActorStopReason,
    ) -> Result<ControlFlow<ActorStopReason>, Infallible> {
        Ok(ControlFlow::Continue(()))
    }
}

impl Supervisor {
    pub fn start() -> Self {
        Self(SupervisorActor::spawn(SupervisorActor))
    }

    pub(crate) async fn spawn(&self, shared: Arc<Shared>) -> ActorRef<ShardActor> {
        ShardActor::supervise(&self.0, shared)
            .restart_policy(RestartPolicy::Transient)
            .restart_limit(RESTARTS_MAX.0, RESTARTS_MAX.1)
            .spawn_with_mailbox(mailbox::bounded(MAILBOX_MESSAGES_MAX))
            .await
    }
}

pub struct ShardActor {
    shared: Arc<Shared>,
    /// `None` once a disk has failed it. Opening it again could acknowledge what was never synced.
    replica: Option<Replica>,
    events: mpsc::UnboundedReceiver<Event>,
}

impl ShardActor {
    fn drive(&mut self, step: impl FnOnce(&mut Replica) -> Result<()>) {
        if let Some(replica) = &mut self.replica
            && let Err(error) = step(replica).and_then(|()| replica.advance())
        {
            self.fail(error);
        }
    }

    /// Runs `request` if the replica serves. Otherwise it is dropped, with any reply that it holds.
    fn serve(&mut self, request: impl FnOnce(&mut Replica)) {
        self.drive(|replica| {
            if replica.is_serving() {
                request(replica);
            }
            Ok(())
        });
    }

    fn fail(&mut self, error: ShardError) {
        tracing::error!(shard = self.shared.config.id, "the shard has stopped: {error}");
        self.replica = None;
        self.shared.set_status(Status::Down(error));
    }
}

impl Actor for ShardActor {
    type Args = Arc<Shared>;
    type Error = Infallible;

    /// A restart takes the same path as recovery from a crash.
    async fn on_start(shared: Arc<Shared>, _: ActorRef<Self>) -> Result<Self, Infallible> {
        drop(shared.jobs.write().await);
        shared.env.log.write(shared.config.id, Change::Barrier).await;
        let (sender, events) = mpsc::unbounded_channel();
        let mut actor = Self { shared: shared.clone(), replica: None, events };
        match actor.shared.env.urgent.run(move || Replica::open(shared, sender)).await {
            Ok(replica) => actor.replica = Some(replica),
            Err(error) => actor.fail(error),
        }
        actor.drive(|_| Ok(()));
        Ok(actor)
    }

    /// Events do not share the mailbox, so a full one never holds up the log or a pool.
    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>, Infallible> {
        loop {
            tokio::select! {
                biased;
                Some(event) = self.events.recv() => self.drive(|replica| replica.handle(event)),
                signal = mailbox.recv() => return Ok(signal),
            }
        }
    }

    async fn on_stop(&mut self, _: WeakActorRef<Self>, _: ActorStopReason) -> Result<(), Infallible> {
        self.replica = None;
        Ok(())
    }
}

/// What a caller wants done and waits for. Each is safe to send twice.
#[derive(Clone)]
pub enum Request {
    Commit(Write),
    Prepare(Write, Vec<ShardId>),
    Decide(Settle),
    Resolve(Settle),
    Tidy(Timestamp),
    Chore(Chore),
}

pub struct Submit(pub Request, pub Reply);
pub struct Acknowledge(pub TxnId);
pub struct Tick(pub Timestamp, pub oneshot::Sender<Unsettled>);
pub struct FindLoad(pub LoadId, pub oneshot::Sender<Option<u64>>);

impl Message<Submit> for ShardActor {
    type Reply = ();

    async fn handle(&mut self, Submit(request, reply): Submit, _: &mut Context<Self, ()>) {
        if !self.replica.as_ref().is_some_and(Replica::is_serving) {
            return drop(reply.send(Err(Refusal::NotServing)));
        }
        self.serve(|replica| match request {
            Request::Commit(write) => replica.commit(write, reply),
            Request::Prepare(write, participants) => replica.prepare(write, participants, reply),
            Request::Decide(settle) => replica.settle(settle, true, reply),
            Request::Resolve(settle) => replica.settle(settle, false, reply),
            Request::Tidy(horizon) => replica.tidy(horizon, reply),
            Request::Chore(chore) => replica.ask(chore, reply),
        });
    }
}

impl Message<Acknowledge> for ShardActor {
    type Reply = ();

    async fn handle(&mut self, Acknowledge(txn): Acknowledge, _: &mut Context<Self, ()>) {
        self.serve(|replica| replica.acknowledge(txn));
    }
}

impl Message<Tick> for ShardActor {
    type Reply = ();

    async fn handle(&mut self, Tick(horizon, reply): Tick, _: &mut Context<Self, ()>) {
        self.serve(|replica| drop(reply.send(replica.tick(horizon))));
    }
}

impl Message<FindLoad> for ShardActor {
    type Reply = ();

    async fn handle(&mut self, FindLoad(id, reply): FindLoad, _: &mut Context<Self, ()>) {
        self.serve(|replica| _ = reply.send(replica.loaded_rows(&id)));
    }
}
