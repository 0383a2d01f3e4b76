//! When rows were last locked by transactions that have committed.
//!
//! A lock leaves no new version of its row. So it leaves a mark, which a conflicting transaction from an earlier
//! snapshot meets as it would meet a write. Marks are in the log and the manifest, and go when the horizon passes them.

use std::collections::{BTreeMap, VecDeque};

use super::{LockMode, LockTarget, RowLock};
use crate::Timestamp;

/// Bytes of marked keys, and marked spans, that a shard keeps. Past either, the oldest count for every key.
const KEY_BYTES_MAX: usize = 1 << 20;
const SPANS_MAX: usize = 16;
const KEY_OVERHEAD_BYTES: usize = 64;

/// The latest commit for each of [`LockMode::OF_ROWS`].
#[derive(Clone, Copy, Default)]
struct Times([Timestamp; 4]);

impl Times {
    fn add(&mut self, mode: LockMode, time: Timestamp) {
        self.0[mode as usize] = self.0[mode as usize].max(time);
    }

    fn each(self) -> impl Iterator<Item = (LockMode, Timestamp)> {
        LockMode::OF_ROWS.into_iter().zip(self.0).filter(|(_, time)| *time > Timestamp::ZERO)
    }

    fn against(self, mode: LockMode) -> Timestamp {
        self.each().filter(|(own, _)| own.conflicts_with(mode)).map(|(_, time)| time).max().unwrap_or_default()
    }
}

#[derive(Default)]
pub struct LockMarks {
    keys: BTreeMap<Vec<u8>, Times>,
    key_bytes: usize,
    spans: VecDeque<RowLock>,
    /// The marks that count for every key.
    merged: Times,
    /// The time of the latest mark.
    pub newest: Timestamp,
    /// No row has been deleted after this.
    pub last_deletion: Timestamp,
}

impl LockMarks {
    pub fn add(&mut self, lock: &RowLock, time: Timestamp) {
        self.newest = self.newest.max(time);
        if lock.target.span.is_some() {
            self.spans.push_back(RowLock { time: time.0, ..lock.clone() });
            if self.spans.len() > SPANS_MAX
                && let Some(oldest) = self.spans.pop_front()
            {
                self.merged.add(oldest.mode(), Timestamp(oldest.time));
            }
            return;
        }
        for key in &lock.target.keys {
            if !self.keys.contains_key(key) {
                self.key_bytes += key.len() + KEY_OVERHEAD_BYTES;
            }
            self.keys.entry(key.clone()).or_default().add(lock.mode(), time);
        }
        if self.key_bytes > KEY_BYTES_MAX {
            self.merge_older_half();
        }
    }

    fn merge_older_half(&mut self) {
        let mut times = Vec::from_iter(self.keys.values().map(|times| times.against(LockMode::ForUpdate)));
        let middle = times.len() / 2;
        let through = *times.select_nth_unstable(middle).1;
        for (mode, time) in self.remove_keys_through(through).into_iter().flat_map(Times::each) {
            self.merged.add(mode, time);
        }
    }

    fn remove_keys_through(&mut self, time: Timestamp) -> Vec<Times> {
        let removed = self.keys.extract_if(.., |_, times| times.against(LockMode::ForUpdate) <= time);
        removed.inspect(|(key, _)| self.key_bytes -= key.len() + KEY_OVERHEAD_BYTES).map(|(_, times)| times).collect()
    }

    pub fn forget_through(&mut self, horizon: Timestamp) {
        self.remove_keys_through(horizon);
        self.spans.retain(|span| span.time > horizon.0);
        self.merged.0.iter_mut().filter(|time| **time <= horizon).for_each(|time| *time = Timestamp::ZERO);
    }

    fn of_spans(&self, mode: LockMode, meets: impl Fn(&LockTarget) -> bool) -> Timestamp {
        let spans = self.spans.iter().filter(|span| span.mode().conflicts_with(mode) && meets(&span.target));
        spans.map(|span| Timestamp(span.time)).fold(self.merged.against(mode), Timestamp::max)
    }

    /// The time of the latest mark on `key` that conflicts with `mode`; zero if there is none.
    pub fn on_key(&self, key: &[u8], mode: LockMode) -> Timestamp {
        let own = self.keys.get(key).map_or(Timestamp::ZERO, |times| times.against(mode));
        own.max(self.of_spans(mode, |span| span.covers(key)))
    }

    /// As [`Self::on_key`], for any key of `target`.
    pub fn on(&self, target: &LockTarget, mode: LockMode) -> Timestamp {
        let Some(span) = &target.span else {
            return target.keys.iter().map(|key| self.on_key(key, mode)).max().unwrap_or_default();
        };
        let covered = self.keys.range::<[u8], _>(span.bounds()).filter(|(key, _)| target.covers(key));
        covered.map(|(_, times)| times.against(mode)).fold(self.of_spans(mode, |own| own.meets(target)), Timestamp::max)
    }

    /// The marks as a manifest holds them. Adding each at its time restores them.
    pub fn saved(&self) -> Vec<RowLock> {
        let mut keys = BTreeMap::<_, Vec<_>>::new();
        for (key, times) in &self.keys {
            times.each().for_each(|mark| keys.entry(mark).or_default().push(key.clone()));
        }
        let keys = keys.into_iter().map(|((mode, time), keys)| RowLock::new(LockTarget::of_keys(keys), mode, time));
        let merged = self.merged.each().map(|(mode, time)| RowLock::new(LockTarget::everything(), mode, time));
        merged.chain(self.spans.iter().cloned()).chain(keys).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_mark_is_lost_to_the_limits_or_to_a_restart() {
        let mut marks = LockMarks::default();
        let key = |number: u64| number.to_be_bytes().repeat(20);
        for number in 1..20_000 {
            let span = super::super::KeySpan { first: key(number), last: Some(key(number)) };
            let target =
                if number % 500 == 0 { LockTarget::of_span(span) } else { LockTarget::of_keys(vec![key(number)]) };
            marks.add(&RowLock::new(target, LockMode::ForShare, Timestamp::ZERO), Timestamp(number));
            assert!(marks.key_bytes <= KEY_BYTES_MAX && marks.spans.len() <= SPANS_MAX);
        }
        let mut restored = LockMarks::default();
        marks.saved().iter().for_each(|mark| restored.add(mark, Timestamp(mark.time)));
        for marks in [&marks, &restored] {
            assert!((1..20_000).all(|number| marks.on_key(&key(number), LockMode::ForNoKeyUpdate).0 >= number));
            assert_eq!(marks.on_key(&key(19_990), LockMode::ForUpdate), Timestamp(19_990));
            assert_eq!(marks.on(&LockTarget::everything(), LockMode::ForShare), Timestamp::ZERO);
        }
        marks.forget_through(Timestamp(20_000));
        assert!(marks.saved().is_empty() && marks.key_bytes == 0);
    }
}
