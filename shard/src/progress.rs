//! Telling a disk that hangs from one that is only busy.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The operations of one writer, which does one at a time.
#[derive(Default)]
pub struct Progress {
    /// Rises when an operation begins and again when it ends, so it is odd in between.
    steps: AtomicU64,
}

/// Ends its operation when it is dropped.
pub struct Operation<'a>(&'a Progress);

impl Progress {
    pub fn begin(&self) -> Operation<'_> {
        self.steps.fetch_add(1, Relaxed);
        Operation(self)
    }

    /// A number that no other operation has, for the one that is under way.
    pub fn current(&self) -> Option<u64> {
        let steps = self.steps.load(Relaxed);
        (steps % 2 == 1).then_some(steps)
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        self.0.steps.fetch_add(1, Relaxed);
    }
}
