//! What a transaction that has taken locks asks of a shard when it commits.

use serde::{Deserialize, Serialize};

use super::{LockMode, LockTarget, Owner, Steps};
use crate::{LoadId, Timestamp};

/// A lock as a commit checks it and the log holds it. Tags are part of the stored format.
#[derive(Clone, PartialEq, prost::Message, Serialize, Deserialize)]
pub struct RowLock {
    #[prost(message, required, tag = "1")]
    pub target: LockTarget,
    #[prost(enumeration = "LockMode", tag = "2")]
    pub mode: i32,
    /// In a write, the time after which no conflicting change may have come. In a mark, the time of the commit.
    #[prost(uint64, tag = "3")]
    pub time: u64,
}

impl RowLock {
    pub fn new(target: LockTarget, mode: LockMode, time: Timestamp) -> Self {
        Self { target, mode: mode.into(), time: time.0 }
    }

    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        self.mode().conflicts_with(other.mode()) && self.target.meets(&other.target)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Guard {
    /// The locks to give up once the write has reserved its keys.
    pub owner: Owner,
    pub steps: Steps,
    /// Written keys whose conflicts are judged from a later time than the transaction's start, in order.
    pub key_times: Vec<(Vec<u8>, Timestamp)>,
    /// The same for the keys that are not listed there. The earliest that covers a key counts.
    pub span_times: Vec<(LockTarget, Timestamp)>,
    /// Locks that hold whether or not their rows are written. Each is checked, and leaves a mark.
    pub locks: Vec<RowLock>,
    /// The commit deletes every stored row first. One of `locks` must cover them all.
    pub clears: bool,
    /// The commit raises the shard's [fence](crate::Shard::fence) to this.
    pub fence: u64,
    /// A load id for the shard to remember, with its row count, though another group decides the commit.
    pub load: Option<(LoadId, u64)>,
}

impl Guard {
    pub(crate) fn conflict_time(&self, key: &[u8]) -> Option<Timestamp> {
        match self.key_times.binary_search_by(|(own, _)| own[..].cmp(key)) {
            Ok(place) => Some(self.key_times[place].1),
            Err(_) => self.span_times.iter().filter(|(target, _)| target.covers(key)).map(|(_, time)| *time).min(),
        }
    }

    /// Whether the commit must be logged as a prepare, since no other record can hold all of it.
    pub fn needs_prepare(&self) -> bool {
        self.clears || self.fence > 0 || self.load.is_some()
    }
}
