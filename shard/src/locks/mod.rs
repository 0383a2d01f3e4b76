//! Locks, which make writers wait for each other.
//!
//! A [`LockTable`] lives in memory, so a leader's locks are lost with its term. No promise rests on them: a commit
//! checks again that nothing has changed under its locks, as its [`Guard`] says, and fails if something has.

mod guard;
mod marks;
mod mode;
mod table;
mod target;

pub use guard::{Guard, RowLock};
pub(crate) use marks::LockMarks;
pub use mode::LockMode;
use serde::{Deserialize, Serialize};
pub use table::{Blocked, Grant, LockBudget, LockRequest, LockTable};
pub use target::{KeySpan, LockTarget};

use crate::consensus::NodeId;

/// The session that holds a lock, or waits for one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Owner {
    pub node: NodeId,
    /// A random number, so that a node which has restarted owns none of its earlier locks.
    pub session: u64,
}

/// An owner numbers its requests in rising order, and gives locks up by a range of those numbers.
pub type Steps = std::ops::Range<u64>;
