//! Which of a segment's rows a snapshot sees.
//!
//! Births and deaths are kept by timestamp until the horizon passes them. After that a row costs
//! one bit at most. Marks only ever gain timestamps above every snapshot that has already looked,
//! so readers share them with the writer.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use roaring::RoaringBitmap;

use crate::{Result, ShardError, Timestamp};

/// Rows, by the time that something happened to them.
#[derive(Clone, Default)]
pub struct Timeline(pub BTreeMap<Timestamp, RoaringBitmap>);

impl Timeline {
    pub fn at(&mut self, time: Timestamp) -> &mut RoaringBitmap {
        self.0.entry(time).or_default()
    }

    fn after(&self, time: Timestamp) -> impl Iterator<Item = &RoaringBitmap> {
        self.0.range((Excluded(time), Unbounded)).map(|(_, rows)| rows)
    }

    fn has_after(&self, time: Timestamp, row: u32) -> bool {
        self.after(time).any(|rows| rows.contains(row))
    }
}

#[derive(Clone, Default)]
pub struct Marks {
    /// Times up to this one have been forgotten.
    pub horizon: Timestamp,
    /// Every row that is dead by now. Those not in `deaths` are seen by no snapshot.
    pub dead: RoaringBitmap,
    pub births: Timeline,
    pub deaths: Timeline,
}

impl Marks {
    pub fn new(horizon: Timestamp) -> Self {
        Self { horizon, ..Self::default() }
    }

    pub fn kill(&mut self, row: u32, time: Timestamp) {
        self.dead.insert(row);
        self.deaths.at(time).insert(row);
    }

    pub fn kill_all(&mut self, rows: &RoaringBitmap, time: Timestamp) {
        self.dead |= rows;
        *self.deaths.at(time) |= rows;
    }

    pub fn forget_through(&mut self, horizon: Timestamp) {
        self.horizon = horizon;
        for timeline in [&mut self.births, &mut self.deaths] {
            timeline.0 = timeline.0.split_off(&(horizon + 1));
        }
    }

    pub fn check(&self, snapshot: Timestamp) -> Result<()> {
        if snapshot < self.horizon { Err(ShardError::SnapshotTooOld) } else { Ok(()) }
    }

    pub fn is_visible(&self, row: u32, snapshot: Timestamp) -> Result<bool> {
        self.check(snapshot)?;
        let dead = self.dead.contains(row) && !self.deaths.has_after(snapshot, row);
        Ok(!dead && !self.births.has_after(snapshot, row))
    }

    /// Whether the row was born or died after `time`.
    pub fn changed_after(&self, row: u32, time: Timestamp) -> Result<bool> {
        self.check(time)?;
        Ok(self.births.has_after(time, row) || self.deaths.has_after(time, row))
    }

    /// The rows that `snapshot` does not see.
    pub fn hidden(&self, snapshot: Timestamp) -> Result<RoaringBitmap> {
        self.check(snapshot)?;
        let mut hidden = self.dead_by(snapshot);
        self.births.after(snapshot).for_each(|rows| hidden |= rows);
        Ok(hidden)
    }

    fn dead_by(&self, time: Timestamp) -> RoaringBitmap {
        let mut dead = self.dead.clone();
        self.deaths.after(time).for_each(|rows| dead -= rows);
        dead
    }

    /// The rows that no snapshot can see any more.
    pub fn garbage(&self) -> RoaringBitmap {
        self.dead_by(self.horizon)
    }

    pub fn garbage_rows(&self) -> u64 {
        self.dead.len() - self.deaths.0.values().map(RoaringBitmap::len).sum::<u64>()
    }
}
