//! Turning storage errors into the SQL errors that clients receive.

use std::io::{self, ErrorKind};

use windrow_codec::{Diagnostics, Error, SqlState};
use windrow_shard::ShardError;

fn io_state(error: &io::Error) -> SqlState {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => SqlState::DISK_FULL,
        _ => SqlState::IO_ERROR,
    }
}

pub fn from_io(action: &str, error: &io::Error) -> Error {
    io_state(error).error(format_args!("cannot {action}: {error}"))
}

pub fn from_shard(error: ShardError) -> Error {
    let state = match &error {
        ShardError::Row(error) => return error.clone(),
        ShardError::Duplicate { .. } => SqlState::UNIQUE_VIOLATION,
        ShardError::Conflict | ShardError::Fenced => {
            let hint = Some("Nothing was stored. Run the whole transaction again.".into());
            return SqlState::CONFLICT.error(error).with(Diagnostics { hint, ..Diagnostics::default() });
        }
        ShardError::SnapshotTooOld => SqlState::SNAPSHOT_TOO_OLD,
        ShardError::OutcomeUnknown => SqlState::OUTCOME_UNKNOWN,
        ShardError::NoRoom(_) => SqlState::DISK_FULL,
        ShardError::Overloaded => SqlState::OUT_OF_RESOURCES,
        ShardError::Unavailable(_) | ShardError::NotLeader(_) => SqlState::UNAVAILABLE,
        ShardError::Io { cause, .. } | ShardError::SyncFailed { cause, .. } => io_state(cause),
        ShardError::Corrupt { .. } | ShardError::VersionTooNew { .. } => SqlState::CORRUPT,
    };
    state.error(error)
}

pub fn unsupported(what: impl std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported"))
}

/// The error for a bug inside the node, such as a task that panicked.
pub fn internal() -> Error {
    SqlState::INTERNAL.error("the request failed inside the node; its log has the details")
}
