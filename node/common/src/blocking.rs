//! Running blocking or CPU-heavy work inside an async task.

use tokio::runtime::{Handle, RuntimeFlavor};
use windrow_shard::TimeSlice;

/// Runs `work` on this thread, after moving the thread's other tasks to another one if the runtime has several.
pub fn in_place<T>(work: impl FnOnce() -> T) -> T {
    match Handle::current().runtime_flavor() {
        RuntimeFlavor::CurrentThread => work(),
        _ => tokio::task::block_in_place(|| TimeSlice::Bulk.during(work)),
    }
}

/// As [`in_place`] if the work `is_long`. Moving the thread's other tasks away costs more than short work.
pub fn in_place_if<T>(is_long: bool, work: impl FnOnce() -> T) -> T {
    if is_long { in_place(work) } else { work() }
}
