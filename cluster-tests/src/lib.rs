//! Real `windrow` processes, driven from the outside, for tests and benchmarks.

mod cluster;
mod process;
mod session;

pub use cluster::{Cluster, eventually};
pub use process::{Finished, NodeProcess, skip, windrow};
pub use session::{Session, assert_mentions, refusal, tagged};
