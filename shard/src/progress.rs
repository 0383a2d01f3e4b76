//! Progress counters, which distinguish a worker that hangs from one that is just always busy.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Counts the operations of a writer, or of a pool.
#[derive(Default)]
pub struct Progress {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// Ends its operation when it is dropped.
pub struct Operation(Arc<Progress>);

impl Progress {
    pub fn begin(self: &Arc<Self>) -> Operation {
        self.begun.fetch_add(1, SeqCst);
        Operation(self.clone())
    }

    /// A number that changes whenever an operation ends. `None` while no operation is under way.
    pub fn current(&self) -> Option<u64> {
        let ended = self.ended.load(SeqCst);
        (self.begun.load(SeqCst) > ended).then_some(ended)
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
    }
}
