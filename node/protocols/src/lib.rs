//! The protocols that a node speaks. A protocol only translates; the coordinator does the work.

pub mod frames;
pub mod grpc;
pub mod http;
pub mod listener;
pub mod postgres;

/// The most prepared statements on one connection, and the most bytes of their text.
const STATEMENTS_MAX: usize = 10_000;
const STATEMENT_BYTES_MAX: usize = 8 << 20;

fn too_many_statements() -> windrow_codec::Error {
    let limits = format!("a connection holds at most {STATEMENTS_MAX} prepared statements, or 8 MiB of them");
    windrow_codec::SqlState::LIMIT_EXCEEDED.error(limits)
}
