//! Real `windrow` processes, driven from the outside, for tests and benchmarks.

mod cluster;
pub mod postgres;
mod process;
mod session;
pub mod tpch;

pub use cluster::{Cluster, eventually};
pub use process::{Finished, NodeProcess, skip, windrow};
pub use session::{Session, assert_mentions, refusal, tagged};
