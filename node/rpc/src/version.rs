//! Versions of the protocol between nodes. One covers all that they exchange, query plans included.
//!
//! A node speaks its own version and the one before, so that an upgrade can go one node at a time. Whatever a new
//! version adds is sent only to nodes that [speak it](crate::Peers::speaks). Binary messages carry no field names, so
//! a request is never changed: a new one is added beside it.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use windrow_codec::{Error, SqlState};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u32);

impl Version {
    /// Release 0.1.0's, over gRPC. No later node speaks it.
    pub const GRPC: Self = Self(1);
    /// The binary transport, with votes, and the covers by which followers serve reads.
    pub const COVERS: Self = Self(3);
    /// Locks, and the records and catalog commands that rest on them. A cluster takes it up as a whole.
    pub const LOCKS: Self = Self(4);

    pub const OLDEST: Self = Self::COVERS;
    pub const NEWEST: Self = Self::LOCKS;

    /// The versions of a node that goes no further than this one.
    pub fn and_older(self) -> RangeInclusive<Self> {
        Self::OLDEST..=self
    }
}

fn spelled(versions: &RangeInclusive<Version>) -> String {
    match (versions.start(), versions.end()) {
        (oldest, newest) if oldest == newest => format!("version {}", newest.0),
        (oldest, newest) => format!("versions {} to {}", oldest.0, newest.0),
    }
}

/// The error for two nodes that have no version in common.
pub fn mismatch(callee: &RangeInclusive<Version>, caller: &RangeInclusive<Version>) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!(
        "the node there speaks protocol {}, and the caller {}; stop all nodes, and start them on one release",
        spelled(callee),
        spelled(caller)
    ))
}
