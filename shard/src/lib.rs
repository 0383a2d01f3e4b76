//! One replica of one shard: its rows, its Raft group and its actor. It knows nothing of SQL.
//!
//! A [`Shard`] is the way in. Writes are gathered by a [`Stager`], pass through the actor and the
//! node's shared log, and are applied to a memtable and immutable segment files. Reads take a
//! [`View`] and never enter the mailbox.

mod actor;
pub mod backup;
mod blob;
mod columns;
pub mod consensus;
mod disk;
mod env;
mod error;
mod file;
#[doc(hidden)]
pub mod fuzzing;
mod handle;
mod ids;
mod load_budget;
pub mod locks;
mod mapping;
mod pool;
mod progress;
mod replica;
pub mod scan;
pub mod secondary;
mod segment;
mod space;
mod stage;
mod store;
mod time_slice;
mod transfer;
mod tuning;

pub use actor::Supervisor;
pub use blob::Blob;
pub use disk::{Disk, DiskFile, OsDisk};
pub use env::{Env, Timestamps};
pub use error::{Result, ShardError};
pub use handle::{Cover, LockAnswer, Meeting, Report, Shard, ShardReads};
pub use ids::{ObjectId, ShardId, Timestamp, TxnId};
pub use progress::Progress;
pub use replica::{Interest, OpenPrepare, Premises, ShardConfig, Unsettled, Write};
pub use space::Space;
pub use stage::{Changes, Draft, Net, Row, Stager};
pub use store::{Digest, LoadId, Op, Usage, Verdict, View};
pub use time_slice::TimeSlice;
pub use transfer::{Network, Packets, Wanted};
pub use tuning::Tuning;
