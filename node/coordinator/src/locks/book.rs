//! The row locks that a transaction holds, each with the time from which its rows must have stayed as they were.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_cluster::{Route, Table};
use windrow_shard::locks::{Guard, LockMode, LockTarget, RowLock, Steps};
use windrow_shard::{ShardId, Timestamp};

/// Bytes of single keys that a transaction locks. Past that it locks spans.
const KEY_BYTES_MAX: usize = 4 << 20;
const KEY_OVERHEAD_BYTES: usize = 128;
/// Spans that it locks on one shard. The next covers the whole shard.
const SPANS_MAX: usize = 16;

#[derive(Clone, Copy)]
pub struct Held {
    pub mode: LockMode,
    pub step: u64,
    /// `None` if the statement that took the lock has run again, and has not needed it since.
    pub since: Option<Timestamp>,
    /// It counts though its row may not be written, as that of a FOR UPDATE or a foreign key does.
    pub is_explicit: bool,
}

pub struct ShardBook {
    table: Arc<Table>,
    place: usize,
    /// The last step that was asked for here, whether or not it was granted.
    last_step: u64,
    /// Each key's locks, weakest first.
    keys: BTreeMap<Vec<u8>, Vec<Held>>,
    spans: Vec<(LockTarget, Held)>,
    /// Spans that have rows which were written without a lock, with the step and the snapshot of that.
    unlocked: Vec<(LockTarget, u64, Timestamp)>,
}

#[derive(Default)]
pub struct RowBook {
    shards: BTreeMap<ShardId, ShardBook>,
    key_bytes: usize,
}

fn cost(key: &[u8]) -> usize {
    key.len() + KEY_OVERHEAD_BYTES
}

impl Held {
    /// Has this lock stand for `wanted`, if it is strong enough.
    fn serve(&mut self, wanted: &Self) -> bool {
        if self.mode >= wanted.mode {
            self.since = self.since.or(wanted.since);
            self.is_explicit |= wanted.is_explicit;
        }
        self.mode >= wanted.mode
    }

    fn write_time(&self) -> Option<Timestamp> {
        self.since.filter(|_| self.mode >= LockMode::ForNoKeyUpdate)
    }
}

impl ShardBook {
    /// Whether a lock that is held serves for `key`.
    pub fn serves_key(&mut self, key: &[u8], wanted: &Held) -> bool {
        self.keys.get_mut(key).into_iter().flatten().any(|held| held.serve(wanted))
            || self.spans.iter_mut().any(|(span, held)| span.covers(key) && held.serve(wanted))
    }

    pub fn serves_span(&mut self, target: &LockTarget, wanted: &Held) -> bool {
        let encloses = |own: &LockTarget| {
            let spans = own.span.as_ref().zip(target.span.as_ref()).filter(|_| own.keys.is_empty());
            spans.is_some_and(|(own, other)| {
                own.first <= other.first
                    && own.last.as_ref().is_none_or(|last| other.last.as_ref().is_some_and(|it| it <= last))
            })
        };
        self.spans.iter_mut().any(|(span, held)| encloses(span) && held.serve(wanted))
    }

    pub fn has_room_for_span(&self) -> bool {
        self.spans.len() < SPANS_MAX
    }

    pub fn note_asked(&mut self, step: u64) {
        self.last_step = step;
    }

    fn span_times(&self) -> impl Iterator<Item = (&LockTarget, Timestamp)> {
        let locked = self.spans.iter().filter_map(|(span, held)| Some((span, held.write_time()?)));
        locked.chain(self.unlocked.iter().map(|(span, _, time)| (span, *time)))
    }

    /// Notes that rows in `span` are written without a lock.
    pub fn add_unlocked(&mut self, span: LockTarget, step: u64, since: Timestamp) {
        match self.unlocked.len() {
            ..SPANS_MAX => self.unlocked.push((span, step, since)),
            SPANS_MAX => self.unlocked.push((LockTarget::everything(), step, since)),
            _ => {}
        }
    }

    fn guard(&self, plain: &Guard) -> Guard {
        let mut guard =
            Guard { span_times: self.span_times().map(|(span, time)| (span.clone(), time)).collect(), ..plain.clone() };
        let mut claimed = BTreeMap::<_, Vec<_>>::new();
        for (key, all) in &self.keys {
            let written = all.iter().rev().find_map(Held::write_time);
            guard.key_times.extend(written.map(|time| (key.clone(), time)));
            for (held, since) in all.iter().filter_map(|held| Some((held, held.since?))) {
                // The write's own check starts at the strongest lock, and an earlier one covers the time before that.
                if held.is_explicit || written.is_some_and(|written| since < written) {
                    claimed.entry((held.mode, since)).or_default().push(key.clone());
                }
            }
        }
        let keys =
            claimed.into_iter().map(|((mode, since), keys)| RowLock::new(LockTarget::of_keys(keys), mode, since));
        let spans = self.spans.iter().filter(|(_, held)| held.is_explicit);
        guard.locks = spans
            .filter_map(|(span, held)| Some(RowLock::new(span.clone(), held.mode, held.since?)))
            .chain(keys)
            .collect();
        guard
    }
}

impl RowBook {
    pub fn shard(&mut self, table: &Arc<Table>, place: usize) -> &mut ShardBook {
        self.shards.entry(table.shards[place].id).or_insert_with(|| ShardBook {
            table: table.clone(),
            place,
            last_step: 0,
            keys: BTreeMap::new(),
            spans: Vec::new(),
            unlocked: Vec::new(),
        })
    }

    /// Bytes that are left for single keys, and what so many keys of this length would take.
    pub fn has_room_for(&self, count: usize, key_bytes: usize) -> bool {
        self.key_bytes + count * KEY_OVERHEAD_BYTES + key_bytes <= KEY_BYTES_MAX
    }

    /// Notes a lock that has been granted. `is_written` says whether the transaction has written a key before.
    pub fn add(
        &mut self,
        table: &Arc<Table>,
        place: usize,
        target: LockTarget,
        held: Held,
        is_written: &dyn Fn(&[u8]) -> bool,
    ) {
        let book = self.shard(table, place);
        if target.span.is_some() {
            return book.spans.push((target, held));
        }
        let mut bytes = 0;
        for key in target.keys {
            // A row that was written as one of many keeps the time of that.
            let earlier = book.span_times().filter(|(span, _)| span.covers(&key)).map(|(_, time)| time).min();
            let since = earlier.filter(|_| is_written(&key)).or(held.since);
            bytes += if book.keys.contains_key(&key) { 0 } else { cost(&key) };
            book.keys.entry(key).or_default().push(Held { since, ..held });
        }
        self.key_bytes += bytes;
    }

    /// As [`Locker::void_times_from`](super::Locker::void_times_from).
    pub fn void_times_from(&mut self, step: u64) {
        for book in self.shards.values_mut().filter(|book| book.last_step >= step) {
            let all = book.keys.values_mut().flatten().chain(book.spans.iter_mut().map(|(_, held)| held));
            all.filter(|held| held.step >= step).for_each(|held| held.since = None);
            book.unlocked.retain(|(_, own, _)| *own < step);
        }
    }

    pub fn has_any(&self, steps: &Steps) -> bool {
        self.shards.values().any(|book| {
            let mut all = book.keys.values().flatten().chain(book.spans.iter().map(|(_, held)| held));
            all.any(|held| steps.contains(&held.step))
        })
    }

    /// Forgets the locks of these steps, and returns the shards that may have any.
    pub fn release(&mut self, steps: &Steps) -> Vec<Arc<Route>> {
        let asked = self.shards.values().filter(|book| book.last_step >= steps.start.max(1));
        let routes = asked.map(|book| book.table.shards[book.place].clone()).collect();
        if steps.start == 0 {
            *self = Self::default();
        }
        for book in self.shards.values_mut().filter(|book| book.last_step >= steps.start) {
            book.spans.retain(|(_, held)| !steps.contains(&held.step));
            book.unlocked.retain(|(_, step, _)| !steps.contains(step));
            book.keys.retain(|key, all| {
                all.retain(|held| !steps.contains(&held.step));
                self.key_bytes -= if all.is_empty() { cost(key) } else { 0 };
                !all.is_empty()
            });
        }
        routes
    }

    /// Forgets a shard's locks as the transaction ends.
    pub fn forget(&mut self, shard: ShardId) {
        self.shards.remove(&shard);
    }

    pub fn guards(&self, plain: &Guard) -> BTreeMap<ShardId, (Arc<Table>, usize, Guard)> {
        self.shards.iter().map(|(id, book)| (*id, (book.table.clone(), book.place, book.guard(plain)))).collect()
    }

    /// For each table and mode, how many keys are locked; `None` if a span is.
    pub fn totals(&self) -> Vec<(Arc<Table>, LockMode, Option<u64>)> {
        let mut totals = BTreeMap::new();
        for book in self.shards.values() {
            let keys = book.keys.values().flatten().map(|held| (held.mode, Some(1)));
            for (mode, count) in keys.chain(book.spans.iter().map(|(_, held)| (held.mode, None))) {
                let (.., total) = totals.entry((book.table.id, mode)).or_insert((book.table.clone(), mode, Some(0)));
                *total = total.zip(count).map(|(total, count)| total + count);
            }
        }
        totals.into_values().collect()
    }
}
