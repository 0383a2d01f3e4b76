//! Locking tables, names and advisory keys.
//!
//! A weak mode is taken on the session's own node, and so costs an ordinary statement no round trip. Any other is
//! taken on each node that is up, in the order of their ids, and needs a majority of all. So it meets every weak lock
//! and every other strong one, and outlives any one node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use windrow_catalog::ObjectId;
use windrow_cluster::Table;
use windrow_codec::{Result, SqlState};
use windrow_rpc::{Method, Question, Request};
use windrow_shard::Timestamp;
use windrow_shard::consensus::NodeId;
use windrow_shard::locks::{Grant, LockBudget, LockMode, LockRequest, LockTable, LockTarget, Owner, Steps};
use windrow_sql::Settings;

use super::census::Subject;
use super::wait::Waiter;
use super::{FIRST_SESSION_STEP, Locker};
use crate::Node;

/// Tables, names and advisory keys that one session locks at a time, and the bytes that those of all take on a node.
const OBJECTS_MAX: usize = 10_000;
const BYTES_MAX: usize = 32 << 20;
/// How long another node gets to answer, beyond the time that it is asked to wait.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Object {
    /// A table, a view, a sequence or a type, by its origin.
    Table(ObjectId),
    /// A schema, and a name that is being created in it.
    Name(String, String),
    Advisory {
        key: i64,
        is_pair: bool,
    },
}

const TABLE_TAG: u8 = 0;

impl Object {
    fn target(&self) -> LockTarget {
        let key = match self {
            Self::Table(id) => [&[TABLE_TAG][..], &id.0.to_be_bytes()].concat(),
            Self::Name(schema, name) => [&[1], schema.as_bytes(), &[0], name.as_bytes()].concat(),
            Self::Advisory { key, is_pair } => [&[2 + u8::from(*is_pair)][..], &key.to_be_bytes()].concat(),
        };
        LockTarget { keys: vec![key], span: None }
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectKey {
    pub object: Object,
    pub mode: LockMode,
    pub outlives_transaction: bool,
}

pub struct HeldObject {
    pub step: u64,
    /// How often the session has taken it; 0 while it waits for that.
    pub count: u64,
    /// It was asked for by name, so that nobody passes it.
    pub is_firm: bool,
    /// The nodes that have granted it, or have been asked to. Empty for a weak mode.
    pub nodes: Vec<NodeId>,
    /// Another may have had it meanwhile.
    pub is_lost: bool,
    /// For LOCK TABLE in a mode that keeps writers out: the table, and a time after which it has had none.
    quiet_since: Option<(Arc<Table>, Timestamp)>,
}

pub struct ObjectRequest {
    pub object: Object,
    pub mode: LockMode,
    pub waits: bool,
    pub is_firm: bool,
    pub outlives_transaction: bool,
}

impl ObjectRequest {
    /// The lock that a statement takes without being told to.
    pub fn implied(object: Object, mode: LockMode) -> Self {
        Self { object, mode, waits: true, is_firm: false, outlives_transaction: false }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Taken {
    Before,
    AtOnce,
    AfterWaiting,
    /// The request does not wait, and another has the lock.
    Not,
}

/// One node's locks on objects.
pub struct ObjectTable {
    locks: LockTable,
    /// The requests for tables in modes that are not weak, granted or queued.
    strong: Mutex<BTreeMap<(Owner, u64), LockMode>>,
    blocks_readers: AtomicBool,
    strong_releases: AtomicU64,
}

impl Default for ObjectTable {
    fn default() -> Self {
        let locks = LockTable::new(LockBudget::new(BYTES_MAX));
        Self { locks, strong: Mutex::default(), blocks_readers: false.into(), strong_releases: 0.into() }
    }
}

impl ObjectTable {
    /// Whether any table is locked, or about to be, in a mode that keeps readers out.
    pub fn blocks_readers(&self) -> bool {
        self.blocks_readers.load(SeqCst)
    }

    /// Rises whenever a table's lock goes that was not weak, and so the table may have changed.
    pub fn strong_releases(&self) -> u64 {
        self.strong_releases.load(SeqCst)
    }

    async fn acquire(&self, request: &LockRequest, patience: Duration) -> Grant {
        if !request.mode.is_weak() && request.target.keys.iter().any(|key| key.first() == Some(&TABLE_TAG)) {
            let mut strong = self.strong.lock();
            strong.insert((request.owner, request.step), request.mode);
            self.blocks_readers.fetch_or(request.mode == LockMode::AccessExclusive, SeqCst);
        }
        self.locks.acquire(request, patience).await
    }

    pub(super) fn release(&self, owner: Owner, steps: &Steps) {
        let mut strong = self.strong.lock();
        if !strong.is_empty() && strong.extract_if((owner, steps.start)..(owner, steps.end), |_, _| true).count() > 0 {
            self.strong_releases.fetch_add(1, SeqCst);
            self.blocks_readers.store(strong.values().any(|mode| *mode == LockMode::AccessExclusive), SeqCst);
        }
        drop(strong);
        self.locks.release(owner, steps);
    }

    pub(super) fn requests(&self) -> BTreeSet<(Owner, u64)> {
        let mut all = BTreeSet::from_iter(self.locks.requests());
        all.extend(self.strong.lock().keys());
        all
    }
}

/// What a session asks of another node's [`ObjectTable`]. The answer has a grant for each lock that it names.
#[derive(Clone, Serialize, Deserialize)]
pub enum ObjectCall {
    Acquire(LockRequest, Duration),
    Release(Owner, Steps),
    /// Asks whether the owner has the locks of these steps: `Kept` if so.
    Verify(Owner, Vec<u64>),
}

impl Request for ObjectCall {
    const METHOD: Method = Method::Locks;
}

impl Question for ObjectCall {
    type Answer = Vec<Grant>;
}

pub async fn answer(node: &Node, call: ObjectCall) -> Vec<Grant> {
    let table = &node.locks.objects;
    match call {
        ObjectCall::Acquire(request, patience) => vec![table.acquire(&request, patience).await],
        ObjectCall::Release(owner, steps) => {
            table.release(owner, &steps);
            Vec::new()
        }
        ObjectCall::Verify(owner, steps) => {
            let grant =
                |step| if table.locks.holds(owner, step) { Grant::Kept } else { Grant::Blocked(Default::default()) };
            steps.into_iter().map(grant).collect()
        }
    }
}

/// `None` if the node does not answer.
pub(super) async fn ask(node: &Node, asked: NodeId, call: ObjectCall) -> Option<Vec<Grant>> {
    let peers = &node.catalog.peers;
    if asked == peers.me() {
        return Some(answer(node, call).await);
    }
    let patience = if let ObjectCall::Acquire(_, patience) = &call { *patience } else { Duration::ZERO };
    Box::pin(timeout(patience + ANSWER_TIME_MAX, peers.ask(asked, &call))).await.ok()?.ok()
}

impl Locker {
    pub(super) fn request_for(&self, key: &ObjectKey, step: u64, waits: bool) -> LockRequest {
        let target = key.object.target();
        LockRequest { owner: self.owner, step, mode: key.mode, target, waits, passed: Vec::new(), jumps_queue: false }
    }

    /// `None` if the node does not answer.
    async fn acquire_on(&self, asked: NodeId, request: &LockRequest, patience: Duration) -> Option<Grant> {
        match asked == self.owner.node {
            true => Some(self.node.locks.objects.acquire(request, patience).await),
            false => ask(&self.node, asked, ObjectCall::Acquire(request.clone(), patience)).await?.pop(),
        }
    }

    /// Call when a table's lock has to wait on one node. It queues on the `others` too, so that newer statements wait
    /// behind it there. If it is part of a cycle it gives way on them instead, and returns true.
    async fn queue_or_give_way(&self, others: Vec<NodeId>, request: &LockRequest) -> bool {
        let call = match request.jumps_queue {
            true => ObjectCall::Release(self.owner, request.step..request.step + 1),
            false => ObjectCall::Acquire(request.clone(), Duration::ZERO),
        };
        join_all(Vec::from_iter(others.into_iter().map(|other| ask(&self.node, other, call.clone())))).await;
        request.jumps_queue
    }

    /// Asks each of `nodes` in turn until it grants the lock. Also returns how many have answered.
    async fn insist_on(
        &self,
        nodes: &[NodeId],
        object: &Object,
        request: &mut LockRequest,
        waiter: &mut Waiter<'_>,
    ) -> Result<(Taken, usize)> {
        let mut taken = Taken::AtOnce;
        let mut granted = 0;
        let mut place = 0;
        // The first call to a node does not wait, so that its answer tells whether the lock was free.
        let mut is_first_call = true;
        // The place of the node to wait at before all are asked anew.
        let mut detour = None;
        while let Some(asked) = nodes.get(detour.unwrap_or(place)) {
            let patience = if is_first_call { Duration::ZERO } else { waiter.patience() };
            match self.acquire_on(*asked, request, patience).await {
                Some(Grant::NoRoom) => return Err(SqlState::OUT_OF_MEMORY.error("the node has no room for more locks")),
                Some(Grant::Blocked(_)) if !request.waits => return Ok((Taken::Not, granted)),
                Some(Grant::Blocked(blocked)) => {
                    taken = Taken::AfterWaiting;
                    if !std::mem::take(&mut is_first_call) {
                        Box::pin(waiter.blocked(Subject::Object(object.clone()), request, blocked.owners)).await?;
                    }
                    if nodes.len() > 1 && matches!(object, Object::Table(_)) && detour.is_none() {
                        let others = nodes.iter().filter(|other| *other != asked).copied().collect();
                        if Box::pin(self.queue_or_give_way(others, request)).await {
                            (detour, place, granted) = (Some(place), 0, 0);
                        }
                    }
                }
                answer => {
                    is_first_call = true;
                    if detour.take().is_none() {
                        granted += usize::from(answer.is_some());
                        place += 1;
                    }
                }
            }
        }
        Ok((taken, granted))
    }

    async fn lock_everywhere(
        &self,
        key: &ObjectKey,
        request: &mut LockRequest,
        waiter: &mut Waiter<'_>,
    ) -> Result<Taken> {
        let nodes = self.node.locking_nodes();
        self.state.lock().objects.entry(key.clone()).and_modify(|held| held.nodes.clone_from(&nodes));
        let (taken, granted) = self.insist_on(&nodes, &key.object, request, waiter).await?;
        // An implied lock only saves conflicts, so it makes do with the nodes that there are.
        let is_firm = self.state.lock().objects.get(key).is_some_and(|held| held.is_firm);
        if taken != Taken::Not && is_firm && granted <= self.node.catalog.state().nodes.len() / 2 {
            return Err(SqlState::UNAVAILABLE.error("the lock needs a majority of the nodes, and too few answer"));
        }
        Ok(taken)
    }

    /// After an error, or if the future is dropped, the lock must be [released](Self::release_from) or
    /// [abandoned](Self::abandon_waits).
    pub async fn lock_object(&self, wanted: ObjectRequest, settings: &Settings) -> Result<Taken> {
        let ObjectRequest { object, mode, waits, is_firm, outlives_transaction } = wanted;
        let key = ObjectKey { object, mode, outlives_transaction };
        let step = {
            let mut state = self.state.lock();
            if let Some(held) = state.objects.get_mut(&key).filter(|held| held.count > 0) {
                held.count += 1;
                held.is_firm |= is_firm;
                return Ok(Taken::Before);
            } else if state.objects.len() >= OBJECTS_MAX {
                return Err(SqlState::LIMIT_EXCEEDED
                    .error(format_args!("a session locks at most {OBJECTS_MAX} tables and advisory keys")));
            }
            state.is_passable = !settings.isolation.is_postgres;
            let step = state.new_step() + if outlives_transaction { FIRST_SESSION_STEP } else { 0 };
            state.objects.insert(
                key.clone(),
                HeldObject { step, count: 0, is_firm, nodes: Vec::new(), is_lost: false, quiet_since: None },
            );
            step
        };
        let mut request = self.request_for(&key, step, waits);
        let mut waiter = Waiter::new(self, settings, mode, !is_firm);
        let taken = match mode.is_weak() {
            true => self.insist_on(&[self.owner.node], &key.object, &mut request, &mut waiter).await?.0,
            false => Box::pin(self.lock_everywhere(&key, &mut request, &mut waiter)).await?,
        };
        if taken == Taken::Not {
            self.release(step..step + 1).await;
        } else {
            let mut state = self.state.lock();
            state.has_new_mutex |= is_firm;
            state.objects.entry(key).and_modify(|held| held.count = 1);
        }
        Ok(taken)
    }

    /// Gives up one hold on a lock of the session, and says whether there was one.
    pub async fn unlock_object(&self, object: Object, mode: LockMode) -> bool {
        let step = match self.state.lock().objects.get_mut(&ObjectKey { object, mode, outlives_transaction: true }) {
            None => return false,
            Some(held) if held.count > 1 => {
                held.count -= 1;
                return true;
            }
            Some(held) => held.step,
        };
        self.release(step..step + 1).await;
        true
    }

    /// Gives up every lock that outlives a transaction.
    pub async fn unlock_session(&self) {
        let end = FIRST_SESSION_STEP + self.next_step();
        self.release(FIRST_SESSION_STEP..end).await;
    }

    /// Withdraws the requests that a statement which has failed was still waiting with.
    pub async fn abandon_waits(&self) {
        let steps =
            Vec::from_iter(self.state.lock().objects.values().filter(|held| held.count == 0).map(|held| held.step));
        for step in steps {
            self.release(step..step + 1).await;
        }
    }

    pub(super) fn release_objects<'a>(
        &self,
        held: impl Iterator<Item = &'a HeldObject>,
        steps: &Steps,
    ) -> Vec<BoxFuture<'static, ()>> {
        let mut held = held.peekable();
        if held.peek().is_some() {
            self.node.locks.objects.release(self.owner, steps);
        }
        let others = BTreeSet::from_iter(held.flat_map(|held| &held.nodes).filter(|node| **node != self.owner.node));
        let release = |asked: &NodeId| -> BoxFuture<'static, ()> {
            let (node, asked, call) = (self.node.clone(), *asked, ObjectCall::Release(self.owner, steps.clone()));
            Box::pin(async move { drop(ask(&node, asked, call).await) })
        };
        others.into_iter().map(release).collect()
    }

    /// Notes that `table`, which is locked in `mode`, has had no writer after `time`.
    pub fn note_quiet(&self, table: Arc<Table>, mode: LockMode, time: Timestamp) {
        let key = ObjectKey { object: Object::Table(table.definition.origin), mode, outlives_transaction: false };
        self.state.lock().objects.entry(key).and_modify(|held| _ = held.quiet_since.get_or_insert((table, time)));
    }

    pub fn quiet_tables(&self) -> Vec<(Arc<Table>, Timestamp)> {
        self.state.lock().objects.values().filter_map(|held| held.quiet_since.clone()).collect()
    }
}
