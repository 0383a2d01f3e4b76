//! Reserved keys. A write reserves its keys before it takes its commit timestamp, so a reader
//! that has its own timestamp can find every write that might still land below it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio::time::{Duration, Instant};
use windrow_codec::key;

use crate::locks::{LockMode, LockTarget, RowLock};
use crate::secondary::KeyRange;
use crate::segment::Segment;
use crate::{Result, Timestamp, TxnId};

/// How long a reported obstacle stays valid. One that persists is reported again.
const OBSTACLE_LIFETIME: Duration = Duration::from_secs(2);

/// Comparisons of keys with ranges that a reader makes to learn whether it can pass one reservation.
const RANGE_TESTS_MAX: usize = 4096;

/// The keys that a reader depends on. It waits only for the writes that may touch them.
#[derive(Clone, Copy)]
pub enum Interest<'a> {
    All,
    Key(&'a [u8]),
    Keys(&'a [Vec<u8>]),
    Ranges(&'a [KeyRange]),
}

impl Interest<'_> {
    pub fn includes(self, key: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Key(own) => own == key,
            Self::Keys(keys) => keys.iter().any(|own| own == key),
            Self::Ranges(ranges) => ranges.iter().any(|range| range.holds(key)),
        }
    }
}

/// What one transaction holds.
#[derive(Default)]
pub struct Claims {
    /// It writes the keys that are listed, and all that are in its files. Those of its deletions come last.
    pub keys: Vec<Arc<[u8]>>,
    pub files: Vec<Arc<Segment>>,
    pub deleted_keys: usize,
    pub deleted_files: usize,
    pub locks: Vec<RowLock>,
    /// It deletes every row.
    pub clears: bool,
}

impl Claims {
    /// The keys and files whose writes conflict with a lock of this mode.
    fn writes_against(&self, mode: LockMode) -> (&[Arc<[u8]>], &[Arc<Segment>]) {
        if mode.conflicts_with(LockMode::ForNoKeyUpdate) {
            return (&self.keys, &self.files);
        }
        (&self.keys[self.keys.len() - self.deleted_keys..], &self.files[self.files.len() - self.deleted_files..])
    }

    /// Whether it writes a row that such a lock would forbid it to. A file in a locked span is taken to.
    pub fn writes_under(&self, target: &LockTarget, mode: LockMode) -> Result<bool> {
        let (keys, files) = self.writes_against(mode);
        if self.clears || keys.iter().any(|key| target.covers(key)) {
            return Ok(true);
        }
        match &target.span {
            Some(span) => Ok(files.iter().any(|file| span.overlaps(file.first_key(), file.last_key()))),
            None => target.keys.iter().try_fold(false, |found, key| Ok(found || files_hold(files, key)?)),
        }
    }

    pub fn conflicts_with(&self, lock: &RowLock) -> Result<bool> {
        Ok(self.locks.iter().any(|own| own.conflicts_with(lock)) || self.writes_under(&lock.target, lock.mode())?)
    }
}

fn files_hold(files: &[Arc<Segment>], key: &[u8]) -> Result<bool> {
    let hash = key::hash(key);
    files.iter().try_fold(false, |found, file| Ok(found || file.find(key, hash, |_| Ok(true))?.is_some()))
}

/// A transaction's [`Claims`], from when it is admitted until its outcome is applied.
pub struct Reservation {
    pub txn: TxnId,
    pub claims: Claims,
    /// A lower bound on the commit timestamp. Reads at earlier snapshots do not wait for this transaction.
    earliest: AtomicU64,
    /// Signals release: it never has permits, and closing it wakes all waiters.
    released: Semaphore,
    /// Why the transaction's outcome cannot be learnt, and when that was last reported.
    obstacle: Mutex<Option<(String, Instant)>>,
}

impl Reservation {
    /// Readers ignore the new reservation until [`Self::may_commit_from`] is called.
    pub fn new(txn: TxnId, claims: Claims) -> Arc<Self> {
        let earliest = Timestamp::MAX.0.into();
        let released = Semaphore::new(0);
        Arc::new(Self { txn, claims, earliest, released, obstacle: Mutex::default() })
    }

    pub fn keys(&self) -> &[Arc<[u8]>] {
        &self.claims.keys
    }

    /// Whether it writes keys that it does not list.
    pub fn has_unlisted_keys(&self) -> bool {
        !self.claims.files.is_empty() || self.claims.clears
    }

    fn writes_rows(&self) -> bool {
        self.has_unlisted_keys() || !self.keys().is_empty()
    }

    pub fn earliest_commit(&self) -> Timestamp {
        Timestamp(self.earliest.load(SeqCst))
    }

    pub fn may_commit_from(&self, time: Timestamp) {
        self.earliest.store(time.0, SeqCst);
    }

    pub async fn released(&self) {
        drop(self.released.acquire().await);
    }

    pub fn set_obstacle(&self, cause: String) {
        *self.obstacle.lock() = Some((cause, Instant::now()));
    }

    pub fn obstacle(&self) -> Option<String> {
        self.obstacle.lock().clone().filter(|(_, since)| since.elapsed() < OBSTACLE_LIFETIME).map(|(cause, _)| cause)
    }

    fn files_hold(&self, key: &[u8]) -> Result<bool> {
        files_hold(&self.claims.files, key)
    }

    fn may_touch(&self, ranges: &[KeyRange]) -> bool {
        self.has_unlisted_keys()
            || self.keys().len().saturating_mul(ranges.len()) > RANGE_TESTS_MAX
            || self.keys().iter().any(|key| ranges.iter().any(|range| range.holds(key)))
    }

    /// Whether this reservation's files share a key with `other`. The check may read all of the files.
    pub fn files_meet(&self, other: &Self) -> Result<bool> {
        for key in other.keys() {
            if self.files_hold(key)? {
                return Ok(true);
            }
        }
        for file in self.claims.files.iter().filter(|file| other.claims.files.iter().any(|other| other.overlaps(file)))
        {
            if file.any_key(|_, key| other.files_hold(key))? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[derive(Default)]
struct Index {
    all: BTreeMap<TxnId, Arc<Reservation>>,
    by_key: HashMap<Arc<[u8]>, Arc<Reservation>>,
    with_unlisted_keys: Vec<Arc<Reservation>>,
    with_locks: Vec<Arc<Reservation>>,
}

impl Index {
    fn possible_holders(&self, key: &[u8]) -> impl Iterator<Item = &Arc<Reservation>> {
        let may_hold = move |holder: &&Arc<Reservation>| {
            holder.claims.clears || holder.claims.files.iter().any(|file| file.may_contain(key, key::hash(key)))
        };
        self.by_key.get(key).into_iter().chain(self.with_unlisted_keys.iter().filter(may_hold))
    }
}

/// The reservations of one leader. Only its actor changes them.
#[derive(Default)]
pub struct Reservations(RwLock<Index>);

impl Reservations {
    pub fn get(&self, txn: TxnId) -> Option<Arc<Reservation>> {
        self.0.read().all.get(&txn).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Reservation>> {
        self.0.read().all.values().cloned().collect()
    }

    /// A transaction whose writes or locks conflict with `lock`.
    pub fn against(&self, lock: &RowLock) -> Result<Option<Arc<Reservation>>> {
        for holder in self.0.read().all.values() {
            if holder.claims.conflicts_with(lock)? {
                return Ok(Some(holder.clone()));
            }
        }
        Ok(None)
    }

    /// A transaction that conflicts with `claims`. The keys in the files of those are not compared with written keys.
    pub fn rival(&self, claims: &Claims) -> Result<Option<Arc<Reservation>>> {
        for lock in &claims.locks {
            if let Some(holder) = self.against(lock)? {
                return Ok(Some(holder));
            }
        }
        let table = self.0.read();
        for holder in &table.with_locks {
            for lock in &holder.claims.locks {
                if claims.writes_under(&lock.target, lock.mode())? {
                    return Ok(Some(holder.clone()));
                }
            }
        }
        for key in &claims.keys {
            if let Some(holder) = table.by_key.get(key) {
                return Ok(Some(holder.clone()));
            }
            for holder in &table.with_unlisted_keys {
                if holder.files_hold(key)? {
                    return Ok(Some(holder.clone()));
                }
            }
        }
        Ok(None)
    }

    pub fn reserve(&self, reservation: &Arc<Reservation>) {
        let mut table = self.0.write();
        debug_assert!(reservation.keys().iter().all(|key| !table.by_key.contains_key(key)), "a key has two holders");
        let earlier = table.all.insert(reservation.txn, reservation.clone());
        assert!(earlier.is_none(), "transaction {} has two reservations", reservation.txn);
        table.by_key.extend(reservation.keys().iter().map(|key| (key.clone(), reservation.clone())));
        if reservation.has_unlisted_keys() {
            table.with_unlisted_keys.push(reservation.clone());
        }
        if !reservation.claims.locks.is_empty() {
            table.with_locks.push(reservation.clone());
        }
    }

    pub fn release(&self, txn: TxnId) {
        let mut table = self.0.write();
        if let Some(reservation) = table.all.remove(&txn) {
            reservation.keys().iter().for_each(|key| drop(table.by_key.remove(key)));
            table.with_unlisted_keys.retain(|holder| holder.txn != txn);
            table.with_locks.retain(|holder| holder.txn != txn);
            reservation.released.close();
        }
    }

    /// The writes that a read at `snapshot` must wait for. One may be listed more than once.
    pub fn blockers(&self, snapshot: Timestamp, interest: Interest) -> Vec<Arc<Reservation>> {
        let table = self.0.read();
        let may_land = |holder: &&Arc<Reservation>| holder.earliest_commit() <= snapshot && holder.writes_rows();
        if table.all.is_empty() {
            return Vec::new();
        }
        let landing = table.all.values().filter(may_land);
        match interest {
            Interest::All => landing.cloned().collect(),
            Interest::Key(key) => table.possible_holders(key).filter(may_land).cloned().collect(),
            Interest::Keys(keys) => {
                keys.iter().flat_map(|key| table.possible_holders(key)).filter(may_land).cloned().collect()
            }
            Interest::Ranges(ranges) => landing.filter(|holder| holder.may_touch(ranges)).cloned().collect(),
        }
    }
}
