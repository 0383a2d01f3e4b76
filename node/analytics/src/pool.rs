//! The memory that sorts, aggregates and joins share.

use std::fmt;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use windrow_common::memory;

use crate::errors::{explain, external};

/// What any one of them may have while the heap has room. With less than a few batches it would
/// fail rather than spill, and an even share falls below that when many run at once.
const SHARE_MIN: usize = 16 << 20;

#[derive(Debug)]
pub struct Pool(pub FairSpillPool);

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.0.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.0.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, more: usize) {
        self.0.grow(reservation, more);
    }

    fn shrink(&self, reservation: &MemoryReservation, less: usize) {
        self.0.shrink(reservation, less);
    }

    fn try_grow(&self, reservation: &MemoryReservation, more: usize) -> Result<()> {
        self.0.try_grow(reservation, more).or_else(|refusal| {
            // It holds a few batches of each input, and begins when the sorts below it have taken the whole pool.
            let is_last_merge = reservation.consumer().name().starts_with("SortPreservingMerge");
            let is_modest = match is_last_merge {
                true => memory::check(more).is_ok(),
                false => reservation.size() + more <= SHARE_MIN && !memory::is_short(),
            };
            let would_try_again = reservation.consumer().name().starts_with("NestedLoopJoinLoad");
            let refuse = || if would_try_again { external(explain(refusal)) } else { refusal };
            is_modest.then(|| self.0.grow(reservation, more)).ok_or_else(refuse)
        })
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.0.memory_limit()
    }
}
