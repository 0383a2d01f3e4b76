//! Real `windrow` processes, driven from the outside, for tests and benchmarks.

mod process;
mod session;

pub use process::{Finished, NodeProcess, windrow};
pub use session::{Session, tagged};
