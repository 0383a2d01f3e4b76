//! The `windrow` binary: a node, and the commands that talk to one.

mod catalog;
mod cli;
mod cluster;
mod coordinator;
mod doors;
mod error;
mod postgres;
mod server;
mod sql;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
