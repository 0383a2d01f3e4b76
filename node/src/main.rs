//! The `windrow` binary: a node, and the commands that talk to one.

mod access;
mod activity;
mod blocking;
mod catalog;
mod cli;
mod cluster;
mod coordinator;
mod doors;
mod encoding;
mod error;
mod memory;
mod postgres;
mod server;
#[cfg(all(test, target_os = "linux"))]
mod simulation;
mod sql;
mod supervise;

#[global_allocator]
static ALLOCATOR: memory::Counting = memory::Counting;

fn main() -> std::process::ExitCode {
    cli::main()
}
