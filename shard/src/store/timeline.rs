//! When each of a segment's rows was born, or when each died.
//!
//! A row has one time at most. Scans ask for the rows after a time and reads by key for the time of a row, so both
//! directions are kept.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};

use roaring::RoaringBitmap;

use crate::Timestamp;

/// A set of this many rows or more is searched directly, not indexed by row. A segment has room for few such sets.
const LARGE_SET_ROWS: u64 = 4096;

#[derive(Clone, Default)]
pub struct Timeline {
    rows_by_time: BTreeMap<Timestamp, RoaringBitmap>,
    /// The time of every row that was not added in a large set. It may include times that have been forgotten.
    time_by_row: HashMap<u32, Timestamp>,
    /// The times at which a large set was added.
    large_sets: BTreeSet<Timestamp>,
}

impl Timeline {
    pub fn insert(&mut self, row: u32, time: Timestamp) {
        self.rows_by_time.entry(time).or_default().insert(row);
        self.time_by_row.insert(row, time);
    }

    pub fn insert_all(&mut self, rows: &RoaringBitmap, time: Timestamp) {
        if rows.is_empty() {
            return;
        }
        *self.rows_by_time.entry(time).or_default() |= rows;
        if rows.len() >= LARGE_SET_ROWS {
            self.large_sets.insert(time);
        } else {
            self.time_by_row.extend(rows.iter().map(|row| (row, time)));
        }
    }

    /// Each time with its rows, earliest first.
    pub fn sets(&self) -> impl Iterator<Item = (Timestamp, &RoaringBitmap)> {
        self.rows_by_time.iter().map(|(time, rows)| (*time, rows))
    }

    pub fn sets_after(&self, time: Timestamp) -> impl Iterator<Item = &RoaringBitmap> {
        self.rows_by_time.range((Excluded(time), Unbounded)).map(|(_, rows)| rows)
    }

    /// Whether the row's time is after `time`, which must not be before the last one forgotten.
    pub fn is_after(&self, row: u32, time: Timestamp) -> bool {
        if self.rows_by_time.last_key_value().is_none_or(|(latest, _)| *latest <= time) {
            return false;
        }
        if let Some(own) = self.time_by_row.get(&row) {
            return *own > time;
        }
        self.large_sets.range((Excluded(time), Unbounded)).any(|later| self.rows_by_time[later].contains(row))
    }

    pub fn forget_through(&mut self, horizon: Timestamp) {
        let kept = self.rows_by_time.split_off(&Timestamp(horizon.0 + 1));
        if kept.is_empty() {
            *self = Self::default();
            return;
        }
        for (time, rows) in std::mem::replace(&mut self.rows_by_time, kept) {
            if !self.large_sets.remove(&time) {
                for row in rows {
                    self.time_by_row.remove(&row);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_time_for_each_row() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut unused = Vec::from_iter(0..60_000);
        random.shuffle(&mut unused);
        let mut timeline = Timeline::default();
        let mut model = HashMap::new();
        let mut horizon = 0;
        while unused.len() > 5000 {
            let time = horizon + random.u64(1..20);
            let count = [1, 1, 30, 5000][random.usize(..4)];
            let rows = RoaringBitmap::from_iter(unused.drain(..count));
            model.extend(rows.iter().map(|row| (row, time)));
            match count {
                1 => timeline.insert(rows.min().unwrap(), Timestamp(time)),
                _ => timeline.insert_all(&rows, Timestamp(time)),
            }
            horizon += random.u64(..3);
            timeline.forget_through(Timestamp(horizon));
            let asked = horizon + random.u64(..20);
            for row in rows.iter().take(30).chain((0..500).map(|_| random.u32(..60_000))) {
                assert_eq!(timeline.is_after(row, Timestamp(asked)), model.get(&row).is_some_and(|time| *time > asked));
            }
        }
    }
}
