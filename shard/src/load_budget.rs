//! The memory that a node's large loads share for their unsorted rows.
//!
//! No load waits for another, since one may be idle for minutes and a statement may have several at once. When the
//! budget is spent, loads write their rows out sooner.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Tuning;

/// Past the budget, a load keeps an even share divided by this. Idle loads, which give nothing back, then hold
/// under twice the budget even when there are a hundred.
const OVERDRAWN_SHARE_DIVISOR: usize = 4;

#[derive(Default)]
pub struct LoadBudget {
    loads: AtomicUsize,
    bytes: AtomicUsize,
}

/// One load's part of the budget, which it gives back when dropped.
pub struct Share {
    budget: Arc<LoadBudget>,
    bytes: usize,
}

impl Share {
    pub fn new(budget: &Arc<LoadBudget>) -> Self {
        budget.loads.fetch_add(1, Relaxed);
        Self { budget: budget.clone(), bytes: 0 }
    }

    /// Notes that the load holds `bytes` now, and returns the most that it may keep.
    pub fn update(&mut self, bytes: usize, tuning: &Tuning) -> usize {
        self.budget.bytes.fetch_add(bytes, Relaxed);
        self.budget.bytes.fetch_sub(std::mem::replace(&mut self.bytes, bytes), Relaxed);
        if self.budget.bytes.load(Relaxed) <= tuning.all_load_buffers_bytes {
            return tuning.load_buffer_bytes;
        }
        let even = tuning.all_load_buffers_bytes / self.budget.loads.load(Relaxed);
        (even / OVERDRAWN_SHARE_DIVISOR).max(tuning.inline_bytes).min(tuning.load_buffer_bytes)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.bytes.fetch_sub(self.bytes, Relaxed);
        self.budget.loads.fetch_sub(1, Relaxed);
    }
}
