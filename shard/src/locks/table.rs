//! Who holds which locks, and who waits for them.
//!
//! # Invariants
//!
//! - A request is granted whole or not at all, and is safe to repeat.
//! - Two owners hold conflicting locks only if one of them has asked to pass the other.
//! - Requests that conflict are granted in the order of their arrival, unless the later one's owner holds up the
//!   earlier or one before that, or has asked to jump the queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{LockMode, LockTarget, Owner, Steps};

/// What a locked key costs beside its bytes.
const KEY_OVERHEAD_BYTES: usize = 160;
/// Owners that an answer names. A waiter learns of the others once those have gone.
const BLOCKERS_MAX: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct LockRequest {
    pub owner: Owner,
    pub step: u64,
    pub mode: LockMode,
    pub target: LockTarget,
    /// A request that cannot be granted keeps its place in the queue, until its step is released.
    pub waits: bool,
    /// The owners whose locks are no obstacle.
    pub passed: Vec<Owner>,
    /// Other waiters are no obstacle.
    pub jumps_queue: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Blocked {
    /// Those that hold a conflicting lock, or wait for one further ahead.
    pub owners: Vec<Owner>,
    /// If a span was asked for, the single keys in it that those owners have.
    pub keys: Vec<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub enum Grant {
    /// The owner had the lock before this call.
    Kept,
    Granted,
    Blocked(Blocked),
    /// The node has no room for more locked keys. A span always has room.
    NoRoom,
}

/// The memory that the locked keys of several tables may take.
pub struct LockBudget {
    bytes: AtomicUsize,
    bytes_max: usize,
}

impl LockBudget {
    pub fn new(bytes_max: usize) -> Arc<Self> {
        Arc::new(Self { bytes: 0.into(), bytes_max })
    }
}

#[derive(Clone, Copy)]
struct Holder {
    owner: Owner,
    step: u64,
    mode: LockMode,
}

struct Waiter {
    request: LockRequest,
    wake: Arc<Notify>,
}

#[derive(Default)]
struct Locks {
    /// The keys of each granted request. One for a span has none here.
    granted: BTreeMap<(Owner, u64), Vec<Arc<[u8]>>>,
    by_key: BTreeMap<Arc<[u8]>, Vec<Holder>>,
    spans: Vec<(Holder, LockTarget)>,
    queue: Vec<Waiter>,
    bytes: usize,
}

pub struct LockTable {
    locks: Mutex<Locks>,
    budget: Arc<LockBudget>,
}

fn cost(key: &[u8]) -> usize {
    key.len() + KEY_OVERHEAD_BYTES
}

impl LockRequest {
    fn is_held_up_by(&self, owner: Owner, mode: LockMode) -> bool {
        owner != self.owner && mode.conflicts_with(self.mode) && !self.passed.contains(&owner)
    }

    fn is(&self, other: &Self) -> bool {
        (self.owner, self.step) == (other.owner, other.step)
    }
}

impl Locks {
    /// Each owner whose lock is in the request's way, with the key if that lock is on single keys.
    fn holders<'a>(&'a self, request: &'a LockRequest) -> impl Iterator<Item = (Owner, Option<&'a [u8]>)> {
        let target = &request.target;
        let listed = target.keys.iter().filter(|_| target.span.is_none());
        let listed = listed.filter_map(|key| self.by_key.get_key_value(&key[..]));
        let spanned = target.span.iter().flat_map(|span| self.by_key.range::<[u8], _>(span.bounds()));
        let keys = listed.chain(spanned.filter(|(key, _)| target.covers(key)));
        let of_keys = keys.flat_map(|(key, holders)| holders.iter().map(|holder| (holder, Some(&key[..]))));
        let of_spans = self.spans.iter().filter(|(_, span)| span.meets(target)).map(|(holder, _)| (holder, None));
        let all = of_keys.chain(of_spans).filter(|(holder, _)| request.is_held_up_by(holder.owner, holder.mode));
        all.map(|(holder, key)| (holder.owner, key))
    }

    /// The requests among the first `count` of the queue that go before this one.
    fn ahead<'a>(&'a self, request: &'a LockRequest, count: usize) -> impl Iterator<Item = &'a LockRequest> {
        let earlier = self.queue[..if request.jumps_queue { 0 } else { count }].iter().map(|waiter| &waiter.request);
        earlier
            .filter(|other| other.target.meets(&request.target))
            .take_while(|other| self.holders(other).all(|(owner, _)| owner != request.owner))
            .filter(|other| request.is_held_up_by(other.owner, other.mode))
    }

    fn can_grant(&self, request: &LockRequest, place: usize) -> bool {
        self.holders(request).next().is_none() && self.ahead(request, place).next().is_none()
    }

    fn obstacles(&self, request: &LockRequest, place: usize) -> Blocked {
        let mut blocked = Blocked::default();
        let waiting = self.ahead(request, place).flat_map(|other| {
            let keys = other.target.keys.iter().filter(|key| other.target.span.is_none() && request.target.covers(key));
            keys.map(|key| Some(&key[..])).chain([None]).map(|key| (other.owner, key))
        });
        for (owner, key) in self.holders(request).chain(waiting) {
            if blocked.owners.len() < BLOCKERS_MAX && !blocked.owners.contains(&owner) {
                blocked.owners.push(owner);
            }
            blocked.keys.extend(key.filter(|_| request.target.span.is_some()).map(Vec::from));
        }
        blocked
    }

    fn grant(&mut self, request: &LockRequest) {
        let holder = Holder { owner: request.owner, step: request.step, mode: request.mode };
        let mut keys = Vec::new();
        if request.target.span.is_some() {
            self.spans.push((holder, request.target.clone()));
        } else {
            keys.extend(request.target.keys.iter().map(|key| Arc::<[u8]>::from(&key[..])));
        }
        for key in &keys {
            self.bytes += cost(key);
            self.by_key.entry(key.clone()).or_default().push(holder);
        }
        self.granted.insert((request.owner, request.step), keys);
    }

    fn grant_waiters(&mut self) {
        let mut place = 0;
        while let Some(waiter) = self.queue.get(place) {
            if self.can_grant(&waiter.request, place) {
                let waiter = self.queue.remove(place);
                self.grant(&waiter.request);
                waiter.wake.notify_one();
            } else {
                place += 1;
            }
        }
    }

    fn release(&mut self, owner: Owner, steps: &Steps) {
        let goes = |own: Owner, step: u64| own == owner && steps.contains(&step);
        for (_, keys) in self.granted.extract_if((owner, steps.start)..(owner, steps.end), |_, _| true) {
            for key in keys {
                self.bytes -= cost(&key);
                let Some(holders) = self.by_key.get_mut(&key) else { continue };
                holders.retain(|holder| !goes(holder.owner, holder.step));
                if holders.is_empty() {
                    self.by_key.remove(&key);
                }
            }
        }
        self.spans.retain(|(holder, _)| !goes(holder.owner, holder.step));
        self.queue.retain(|waiter| !goes(waiter.request.owner, waiter.request.step));
        self.grant_waiters();
    }

    /// Grants the request, or queues it if it waits. The error has what wakes it then.
    fn request(&mut self, request: &LockRequest) -> Result<Grant, Arc<Notify>> {
        if self.granted.contains_key(&(request.owner, request.step)) {
            return Ok(Grant::Kept);
        }
        let wake = match self.queue.iter().position(|waiter| waiter.request.is(request)) {
            // A repeated request may pass more owners than before, or spare more keys.
            Some(place) => {
                self.queue[place].request = request.clone();
                let wake = self.queue[place].wake.clone();
                self.grant_waiters();
                wake
            }
            None if self.can_grant(request, self.queue.len()) => {
                self.grant(request);
                return Ok(Grant::Granted);
            }
            None if !request.waits => return Ok(Grant::Blocked(self.obstacles(request, self.queue.len()))),
            None => self.queue.push_mut(Waiter { request: request.clone(), wake: Arc::default() }).wake.clone(),
        };
        Err(wake)
    }

    /// What has become of a request that was queued.
    fn outcome(&self, request: &LockRequest) -> Grant {
        match self.queue.iter().position(|waiter| waiter.request.is(request)) {
            Some(place) => Grant::Blocked(self.obstacles(request, place)),
            None if self.granted.contains_key(&(request.owner, request.step)) => Grant::Granted,
            None => Grant::Blocked(Blocked::default()),
        }
    }
}

impl LockTable {
    pub fn new(budget: Arc<LockBudget>) -> Self {
        Self { locks: Mutex::default(), budget }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Locks) -> T) -> T {
        let mut locks = self.locks.lock();
        let before = locks.bytes;
        let result = change(&mut locks);
        // The sum wraps round to the right value when the table has shrunk.
        self.budget.bytes.fetch_add(locks.bytes.wrapping_sub(before), SeqCst);
        result
    }

    /// Asks for a lock. If the request waits, the call does so for up to `patience`.
    pub async fn acquire(&self, request: &LockRequest, patience: Duration) -> Grant {
        let keys = request.target.keys.iter().filter(|_| request.target.span.is_none());
        let needed: usize = keys.map(|key| cost(key)).sum();
        if needed > 0 && self.budget.bytes.load(SeqCst) + needed > self.budget.bytes_max {
            return Grant::NoRoom;
        }
        match self.change(|locks| locks.request(request)) {
            Ok(grant) => grant,
            Err(wake) => {
                if !patience.is_zero() {
                    drop(tokio::time::timeout(patience, wake.notified()).await);
                }
                self.locks.lock().outcome(request)
            }
        }
    }

    /// Gives up the owner's locks of these steps, and any place in the queue.
    pub fn release(&self, owner: Owner, steps: &Steps) {
        if !steps.is_empty() {
            self.change(|locks| locks.release(owner, steps));
        }
    }

    /// Whether a lock of this mode on `key` would conflict with none that is held.
    pub fn is_free(&self, key: &[u8], mode: LockMode) -> bool {
        let locks = self.locks.lock();
        let spans = locks.spans.iter().filter(|(_, span)| span.covers(key)).map(|(holder, _)| holder);
        locks.by_key.get(key).into_iter().flatten().chain(spans).all(|holder| !holder.mode.conflicts_with(mode))
    }

    pub fn holds(&self, owner: Owner, step: u64) -> bool {
        self.locks.lock().granted.contains_key(&(owner, step))
    }

    pub fn is_empty(&self) -> bool {
        self.locks.lock().granted.is_empty()
    }

    /// The owner and step of every request that is granted or queued.
    pub fn requests(&self) -> Vec<(Owner, u64)> {
        let locks = self.locks.lock();
        let queued = locks.queue.iter().map(|waiter| (waiter.request.owner, waiter.request.step));
        locks.granted.keys().copied().chain(queued).collect()
    }

    /// Drops every lock, and wakes every waiter.
    pub fn clear(&self) {
        self.change(std::mem::take).queue.iter().for_each(|waiter| waiter.wake.notify_one());
    }
}

impl Drop for LockTable {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::locks::LockMode::{ForShare, ForUpdate};

    fn owner(session: u64) -> Owner {
        Owner { session, ..Owner::default() }
    }

    fn request(session: u64, step: u64, mode: LockMode, keys: &str) -> LockRequest {
        let target = match keys {
            "*" => LockTarget::everything(),
            _ => LockTarget::of_keys(keys.bytes().map(|key| vec![key]).collect()),
        };
        LockRequest { owner: owner(session), step, mode, target, waits: true, passed: Vec::new(), jumps_queue: false }
    }

    /// The sessions that are in the request's way.
    fn blockers(table: &LockTable, request: &LockRequest) -> Vec<u64> {
        match table.acquire(request, Duration::ZERO).now_or_never().unwrap() {
            Grant::Blocked(blocked) => blocked.owners.iter().map(|owner| owner.session).collect(),
            Grant::NoRoom => vec![0],
            Grant::Granted | Grant::Kept => Vec::new(),
        }
    }

    #[test]
    fn waiters_go_in_order_but_a_holder_goes_before_those_that_wait_for_it() {
        let table = LockTable::new(LockBudget::new(1 << 20));
        let [first, writer, reader] =
            [(1, ForShare), (2, ForUpdate), (3, ForShare)].map(|(n, m)| request(n, 1, m, "a"));
        assert_eq!([&first, &writer, &reader].map(|it| blockers(&table, it)), [vec![], vec![1], vec![2]]);
        assert!(blockers(&table, &request(1, 2, ForUpdate, "ab")).is_empty());
        table.release(owner(1), &(2..3));
        assert!(table.is_free(b"b", ForUpdate) && !table.is_free(b"a", ForUpdate));
        table.release(owner(1), &(0..3));
        assert_eq!([&reader, &writer].map(|it| blockers(&table, it)), [vec![2], vec![]]);
        assert!(blockers(&table, &LockRequest { passed: vec![owner(2)], ..reader }).is_empty());
    }

    #[test]
    fn a_span_needs_no_room_and_may_spare_the_keys_of_others() {
        let budget = LockBudget::new(2 * cost(b"a"));
        let table = LockTable::new(budget.clone());
        assert!(blockers(&table, &request(1, 1, ForUpdate, "ab")).is_empty());
        assert_eq!(blockers(&table, &request(2, 1, ForUpdate, "c")), [0]);
        let mut span = request(2, 1, ForUpdate, "*");
        let Some(Grant::Blocked(blocked)) = table.acquire(&span, Duration::ZERO).now_or_never() else { panic!() };
        span.target.keys = blocked.keys;
        assert!(blockers(&table, &span).is_empty() && !table.is_free(b"z", ForShare));
        drop(table);
        assert_eq!(budget.bytes.load(SeqCst), 0);
    }
}
