//! Real `windrow` processes, driven from the outside, for tests and benchmarks.

mod cluster;
pub mod overload;
pub mod postgres;
mod process;
mod session;
pub mod tpch;
pub mod trial;

pub use cluster::{Cluster, eventually};
pub use process::{Finished, NodeProcess, faketime, has, skip, windrow};
pub use session::{Session, assert_mentions, refusal, tagged};
