//! Errors of storage and of other nodes, as a client hears them.

use std::io::{self, ErrorKind};

use parking_lot::Mutex;
use windrow_codec::{Error, SqlState};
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
        ShardError::Row(error) => error.state(),
        ShardError::Duplicate { .. } => SqlState::UNIQUE_VIOLATION,
        ShardError::Conflict | ShardError::Fenced => SqlState::CONFLICT,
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

/// The error that printed as `text`, on another node.
pub fn from_text(text: &str) -> Error {
    // Codes are static strings, so each that is met is kept for good. Ours are far fewer than this.
    const CODES_MAX: usize = 256;
    static CODES: Mutex<Vec<&'static str>> = Mutex::new(Vec::new());
    let (mut codes, parts) = (CODES.lock(), text.split_once(' '));
    let Some((code, message)) = parts.filter(|(code, _)| code.len() == 5 && codes.len() < CODES_MAX) else {
        return SqlState::INTERNAL.error(text);
    };
    let known = codes.iter().copied().find(|known| *known == code);
    SqlState(known.unwrap_or_else(|| *codes.push_mut(code.to_owned().leak()))).error(message)
}

pub fn unsupported(what: impl std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported"))
}

/// A task of ours panicked.
pub fn internal() -> Error {
    SqlState::INTERNAL.error("the request failed inside the node; its log has the details")
}
