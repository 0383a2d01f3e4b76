//! What every part of a node shares: the ceiling on the heap, long work, background jobs and the wording of errors.

pub mod blocking;
pub mod error;
pub mod memory;
pub mod supervise;
pub mod text;
pub mod units;
