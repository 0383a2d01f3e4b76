//! Locks, as a session takes them.
//!
//! Rows are locked on their shards' leaders. Tables, names and advisory keys are locked in a table that each node has:
//! the weak modes of ordinary statements on the session's own node alone, and any other on every node. A [`Locker`]
//! remembers what its session holds, gives it up, and tells a commit what to check.

mod book;
pub mod census;
mod listing;
mod objects;
mod renewal;
mod rows;
pub mod upkeep;
mod wait;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use book::RowBook;
use futures::future::{BoxFuture, join_all};
pub(crate) use listing::{blockers_of, listing};
use objects::{HeldObject, ObjectKey, ObjectTable};
pub(crate) use objects::{Object, ObjectRequest, Taken};
pub use objects::{ObjectCall, answer};
use parking_lot::Mutex;
pub(crate) use rows::{Locked, RowRequest, Rows};
use windrow_cluster::Table;
use windrow_cluster::call::Unlock;
use windrow_shard::locks::{Guard, Owner, Steps};
use windrow_shard::{ShardId, Timestamp};

use crate::{Node, SessionHandle};

/// The steps of locks that outlive their transaction begin here. Those of the others stay below.
const FIRST_SESSION_STEP: u64 = 1 << 62;
/// How long a session waits for other nodes to free its locks. Any that they keep go with their next upkeep.
const RELEASE_WAIT_MAX: Duration = Duration::from_secs(2);

/// What the sessions of one node share.
#[derive(Default)]
pub struct NodeLocks {
    pub(crate) objects: ObjectTable,
    /// By the number of each one's [`Owner`].
    lockers: Mutex<BTreeMap<u64, Weak<Locker>>>,
    census: census::Cache,
}

#[derive(Default)]
struct State {
    last_step: u64,
    /// No lock of an earlier step is held, apart from those of the session.
    first_step: u64,
    /// The id of the open transaction. The youngest member of a deadlock fails.
    began: Timestamp,
    /// The first step of the running statement, if that may still [give way](Locker::let_give_way_from).
    yielding_step: Option<u64>,
    /// Others may pass its locks while it is idle.
    is_passable: bool,
    rows: RowBook,
    objects: BTreeMap<ObjectKey, HeldObject>,
    wait: Option<census::Wait>,
    /// It has got a table or an advisory key for itself since this was last asked.
    has_new_mutex: bool,
}

/// The locks of one session, or of a load that is a transaction of its own. Dropping it frees them.
pub struct Locker {
    node: Arc<Node>,
    handle: Arc<SessionHandle>,
    owner: Owner,
    state: Mutex<State>,
}

impl NodeLocks {
    fn lockers(&self) -> Vec<Arc<Locker>> {
        let all = Vec::from_iter(self.lockers.lock().values().cloned());
        all.iter().filter_map(Weak::upgrade).collect()
    }
}

impl State {
    fn new_step(&mut self) -> u64 {
        self.last_step += 1;
        self.last_step
    }
}

impl Locker {
    pub fn new(node: Arc<Node>, handle: Arc<SessionHandle>) -> Arc<Self> {
        let owner = Owner { node: node.catalog.peers.me(), session: uuid::Uuid::new_v4().as_u64_pair().1 };
        let locker = Arc::new(Self { node, handle, owner, state: Mutex::default() });
        locker.node.locks.lockers.lock().insert(owner.session, Arc::downgrade(&locker));
        locker
    }

    pub fn begin_transaction(&self, began: Timestamp) {
        self.state.lock().began = began;
    }

    /// The step that the next lock will have, or an earlier one.
    pub fn next_step(&self) -> u64 {
        self.state.lock().last_step + 1
    }

    /// Lets a statement that meets a deadlock give up the locks that it has taken from this step on, and start over. So
    /// the order in which one statement locks its rows causes none. `None` forbids that.
    pub fn let_give_way_from(&self, step: Option<u64>) {
        self.state.lock().yielding_step = step;
    }

    /// Gives up the running statement's locks before `step`, if it may and some are on rows. Says whether it has.
    async fn give_way(&self, step: u64) -> bool {
        let steps = {
            let state = self.state.lock();
            state.yielding_step.map(|first| first..step).filter(|steps| state.rows.has_any(steps))
        };
        let Some(steps) = steps else { return false };
        self.release(steps).await;
        true
    }

    /// Whether it has locked a table, or an advisory key, since this was last called.
    pub fn take_new_mutex(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_new_mutex)
    }

    /// Call when a statement is to run again at a later snapshot. Its locks stay, and count once it asks for them again.
    pub fn void_times_from(&self, step: u64) {
        self.state.lock().rows.void_times_from(step);
    }

    /// What the commit must check on each shard that has locks, by the shard's table and its place there.
    pub fn guards(&self) -> BTreeMap<ShardId, (Arc<Table>, usize, Guard)> {
        self.state.lock().rows.guards(&self.plain_guard())
    }

    /// The guard for a shard on which it has no lock.
    pub fn plain_guard(&self) -> Guard {
        Guard { owner: self.owner, steps: 0..FIRST_SESSION_STEP, ..Guard::default() }
    }

    /// Call after a commit, for the shards that have taken part. They have freed its locks themselves.
    pub fn forget_shards(&self, shards: impl Iterator<Item = ShardId>) {
        let mut state = self.state.lock();
        shards.for_each(|shard| state.rows.forget(shard));
    }

    /// Gives up the locks of these steps. Those on this node go at once, and the rest by the calls that are returned.
    fn give_up(&self, steps: Steps) -> Vec<BoxFuture<'static, ()>> {
        let (routes, objects) = {
            let mut state = self.state.lock();
            if steps.start == 0 {
                state.first_step = state.last_step + 1;
            }
            let objects = Vec::from_iter(state.objects.extract_if(.., |_, held| steps.contains(&held.step)));
            (state.rows.release(&steps), objects)
        };
        let mut calls = self.release_objects(objects.iter().map(|(_, held)| held), &steps);
        for route in routes {
            let unlock = Unlock { owner: self.owner, steps: steps.clone() };
            match route.leading() {
                Some(shard) => shard.evict(unlock.owner, &unlock.steps),
                None => calls.push(Box::pin(async move { drop(route.call(unlock).await) })),
            }
        }
        calls
    }

    async fn release(&self, steps: Steps) {
        let calls = self.give_up(steps);
        if !calls.is_empty() {
            drop(Box::pin(tokio::time::timeout(RELEASE_WAIT_MAX, tokio::spawn(join_all(calls)))).await);
        }
    }

    /// Frees the transaction's locks from `step` on, as for a savepoint. Step 0 ends the transaction.
    pub async fn release_from(&self, step: u64) {
        let steps = {
            let state = self.state.lock();
            if state.first_step > state.last_step {
                return;
            }
            // The range has an end, so that a call which arrives late frees nothing newer.
            step..state.last_step + 1
        };
        self.release(steps).await;
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        let calls = self.give_up(0..u64::MAX);
        self.node.locks.lockers.lock().remove(&self.owner.session);
        if let (false, Ok(runtime)) = (calls.is_empty(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(join_all(calls));
        }
    }
}
