//! Which of a segment's rows a snapshot sees.
//!
//! Births and deaths are kept by timestamp until the horizon passes them. After that a row costs
//! one bit at most. Marks only ever gain timestamps above every snapshot that has already looked,
//! so readers share them with the writer.

use roaring::{MultiOps, RoaringBitmap};

use super::timeline::Timeline;
use crate::{Result, ShardError, Timestamp};

#[derive(Clone, Default)]
pub struct Marks {
    /// Times up to this one have been forgotten.
    pub horizon: Timestamp,
    /// Every row that has died. Those not in `deaths` are seen by no snapshot.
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
        self.deaths.insert(row, time);
    }

    pub fn kill_all(&mut self, rows: &RoaringBitmap, time: Timestamp) {
        self.dead |= rows;
        self.deaths.insert_all(rows, time);
    }

    pub fn forget_through(&mut self, horizon: Timestamp) {
        self.horizon = horizon;
        self.births.forget_through(horizon);
        self.deaths.forget_through(horizon);
    }

    pub fn check(&self, snapshot: Timestamp) -> Result<()> {
        if snapshot < self.horizon { Err(ShardError::SnapshotTooOld) } else { Ok(()) }
    }

    pub fn is_visible(&self, row: u32, snapshot: Timestamp) -> Result<bool> {
        self.check(snapshot)?;
        let dead = self.dead.contains(row) && !self.deaths.is_after(row, snapshot);
        Ok(!dead && !self.births.is_after(row, snapshot))
    }

    /// Whether the row was born or died after `time`.
    pub fn changed_after(&self, row: u32, time: Timestamp) -> Result<bool> {
        self.check(time)?;
        Ok(self.births.is_after(row, time) || self.deaths.is_after(row, time))
    }

    /// The rows that `snapshot` does not see.
    pub fn hidden(&self, snapshot: Timestamp) -> Result<RoaringBitmap> {
        self.check(snapshot)?;
        Ok(self.dead_by(snapshot) | self.births.sets_after(snapshot).union())
    }

    fn dead_by(&self, time: Timestamp) -> RoaringBitmap {
        &self.dead - self.deaths.sets_after(time).union()
    }

    /// The rows that no snapshot can see any more.
    pub fn garbage(&self) -> RoaringBitmap {
        self.dead_by(self.horizon)
    }

    pub fn garbage_rows(&self) -> u64 {
        self.dead.len() - self.deaths.sets().map(|(_, rows)| rows.len()).sum::<u64>()
    }
}
