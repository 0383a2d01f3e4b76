//! One shard, driven through its handle, on a real disk.

mod files;
mod log;
mod model;
mod rig;
mod transactions;
