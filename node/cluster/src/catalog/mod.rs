//! The replicated catalog, which is also the source of timestamps. It is a Raft group like a shard's, applied to
//! SQLite, and every node has a copy.

mod actor;
mod calls;
mod define;
mod host;
mod protocol;
mod sequences;
mod timestamps;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use actor::{CatalogActor, Visit};
use arc_swap::{ArcSwap, ArcSwapOption};
pub use calls::{CatalogCall, CopyCatalog};
use futures::future::BoxFuture;
pub use host::Host;
use kameo::actor::{ActorRef, Spawn};
pub use timestamps::CommitClock;
use timestamps::{Oracle, WAITING_MAX, Waiter};
use tokio::sync::{mpsc, oneshot, watch};
use windrow_catalog::{Db, GROUP_ID, State};
use windrow_common::supervise::restarting;
use windrow_rpc::{Health, Healths, LeaderLocator, Peers};
use windrow_shard::consensus::{Envelope, GroupReport, LogWriter, Members, NodeId, Position, Standing};
use windrow_shard::{Progress, Shard, ShardId, Supervisor};

use crate::{Route, Tables};

/// Messages that may wait for the catalog. Further senders wait, and Raft's are dropped.
const MAILBOX_MESSAGES_MAX: usize = 8192;

/// This node's handle on the catalog: its copy of the state, the routes to shards, and timestamps.
pub struct Catalog {
    pub peers: Arc<Peers>,
    /// That of this node's member of the catalog's group.
    pub(crate) standing: Arc<Standing>,
    actor: OnceLock<ActorRef<CatalogActor>>,
    /// The replicas stop when this is dropped, so it must outlive the actor.
    supervisor: Supervisor,
    locator: LeaderLocator,
    state: watch::Sender<Arc<State>>,
    /// The index of the last log record that `state`, `tables` and `routes` reflect.
    applied: watch::Sender<u64>,
    tables: ArcSwap<Tables>,
    routes: ArcSwap<HashMap<ShardId, Arc<Route>>>,
    /// Each deletion of a replica holds a receiver, so `closed()` waits for all of them to end.
    deletions: watch::Sender<()>,
    /// The timestamp counter, present while this node leads.
    oracle: ArcSwapOption<Oracle>,
    waiting: mpsc::Sender<Waiter>,
    sequences: sequences::Reserves,
    has_locks: AtomicBool,
    /// Lets the watchdog see a save that hangs. Each save, with any wait for disk space, counts as one operation.
    pub progress: Arc<Progress>,
}

impl Catalog {
    /// The new catalog does nothing until it is [started](Self::start).
    pub fn new(peers: Arc<Peers>, state: State) -> Arc<Self> {
        let locator = LeaderLocator::new("the catalog".into(), peers.clone());
        let (waiting, queue) = mpsc::channel(WAITING_MAX);
        let state = watch::Sender::new(state.into());
        let supervisor = Supervisor::start();
        let catalog = Arc::new(Self {
            peers,
            standing: Arc::default(),
            actor: Default::default(),
            supervisor,
            locator,
            state,
            applied: Default::default(),
            tables: Default::default(),
            routes: Default::default(),
            deletions: Default::default(),
            oracle: Default::default(),
            waiting,
            sequences: Default::default(),
            has_locks: false.into(),
            progress: Arc::default(),
        });
        let served = catalog.clone();
        let queue = Arc::new(tokio::sync::Mutex::new(queue));
        tokio::spawn(restarting("timestamps", move || served.clone().serve_waiters(queue.clone())));
        catalog
    }

    /// Starts the actor. `db` must hold the state that was passed to [`Self::new`], as of `position`.
    pub fn start(
        self: &Arc<Self>,
        db: Db,
        position: Position,
        log: LogWriter,
        host: Host,
    ) -> BoxFuture<'_, anyhow::Result<()>> {
        Box::pin(async move {
            let actor = CatalogActor::open(self.clone(), db, position, log, host).await?;
            self.actor
                .get_or_init(|| CatalogActor::spawn_with_mailbox(actor, kameo::mailbox::bounded(MAILBOX_MESSAGES_MAX)));
            Ok(())
        })
    }

    /// After this no replica is started or deleted, and nothing is written to the database.
    pub async fn stop(&self) {
        if let Some(actor) = self.actor.get()
            && actor.stop_gracefully().await.is_ok()
        {
            actor.wait_for_shutdown().await;
        }
        self.oracle.swap(None).inspect(|oracle| oracle.retired.store(true, SeqCst));
        self.deletions.closed().await;
    }

    async fn visit<T: Send + 'static>(&self, visit: impl FnOnce(&mut CatalogActor) -> T + Send + 'static) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.actor.get()?.tell(Visit(Box::new(|actor| drop(reply.send(visit(actor)))))).await.ok()?;
        answer.await.ok()
    }

    /// Sends the actor a closure without waiting. The closure is dropped if the mailbox is full.
    fn nudge(&self, visit: impl FnOnce(&mut CatalogActor) + Send + 'static) {
        self.actor.get().map(|actor| actor.tell(Visit(Box::new(visit))).try_send());
    }

    /// A fault for the simulation to inject.
    pub fn panic_in_actor(&self) {
        self.nudge(|_| std::panic::resume_unwind(Box::new("a panic that the test asked for")));
    }

    fn wake(&self) {
        self.nudge(|actor| actor.group.wake());
    }

    /// Wakes every group on this node. Call it when a node comes up, goes down, stalls or recovers from a stall.
    pub fn wake_all(&self) {
        self.wake();
        self.replicas().iter().for_each(|shard| shard.wake());
    }

    /// Passes one of Raft's messages to the replica that it is for.
    pub fn deliver(&self, envelope: Envelope) {
        let group = ShardId(envelope.group);
        if group == GROUP_ID {
            self.nudge(|actor| actor.receive(envelope));
        } else if let Some(shard) = self.replica(group) {
            shard.deliver(envelope);
        }
    }

    pub fn leads(&self) -> bool {
        self.oracle.load().is_some()
    }

    /// Whether this node is the catalog's only voter, so that its timestamps cost no round trip.
    pub fn is_alone(&self) -> bool {
        self.oracle.load().as_ref().is_some_and(|oracle| oracle.alone.load(SeqCst))
    }

    /// The node that this one takes for the catalog's leader.
    pub fn leader(&self) -> Option<NodeId> {
        self.locator.hint()
    }

    pub async fn report(&self) -> Option<GroupReport> {
        self.visit(|actor| actor.group.report()).await
    }

    /// Takes the next step towards the `target` members, and says whether the catalog's group has them.
    pub async fn reconfigure(&self, target: Members) -> bool {
        self.visit(move |actor| actor.group.reconfigure(&target)).await.unwrap_or(false)
    }

    /// Tries to pass the catalog's leadership to one of `nodes`, and says whether a handover is under way.
    pub async fn hand_over(&self, nodes: Vec<NodeId>) -> bool {
        self.visit(move |actor| actor.group.hand_over(&nodes)).await.unwrap_or(false)
    }

    /// From now on this node does not try to lead the catalog.
    pub fn retire(&self) {
        self.nudge(|actor| actor.group.retire());
    }

    pub fn state(&self) -> Arc<State> {
        self.state.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Arc<State>> {
        self.state.subscribe()
    }

    pub fn watch_applied(&self) -> watch::Receiver<u64> {
        self.applied.subscribe()
    }

    pub fn applied(&self) -> u64 {
        *self.applied.borrow()
    }

    pub fn healths(&self) -> Healths {
        self.state().nodes.keys().map(|node| (*node, self.peers.health(*node))).collect()
    }

    /// The nodes that are up, and neither stopping nor stalled.
    pub fn ready_nodes(&self) -> Vec<NodeId> {
        self.healths().into_iter().filter(|(_, health)| *health == Health::Up).map(|(node, _)| node).collect()
    }

    /// The nodes that are ready or, if there are none, the stalled ones, which may yet recover.
    fn nodes_for_new_shards(&self) -> Vec<NodeId> {
        let ready = self.ready_nodes();
        if !ready.is_empty() {
            return ready;
        }
        self.healths().into_iter().filter(|(_, health)| *health == Health::Stalled).map(|(node, _)| node).collect()
    }

    pub fn tables(&self) -> Arc<Tables> {
        self.tables.load_full()
    }

    pub fn route(&self, shard: ShardId) -> Option<Arc<Route>> {
        self.routes.load().get(&shard).cloned()
    }

    /// This node's replica of `shard`, if it has one.
    pub fn replica(&self, shard: ShardId) -> Option<Arc<Shard>> {
        self.routes.load().get(&shard)?.local.load_full()
    }

    pub fn replicas(&self) -> Vec<Arc<Shard>> {
        self.routes.load().values().filter_map(|route| route.local.load_full()).collect()
    }
}
