//! The catalog as plain data: nodes, tables, users and the placement of shards, the commands that change them, and
//! their file. The `cluster` crate replicates it.

mod address;
mod db;
pub mod definition;
mod errors;
mod foreign_key;
mod objects;
mod placement;
mod references;
mod schema;
pub mod scram;
mod sequence;
pub mod state;
mod tally;
mod users;

pub use address::Address;
pub use db::{Db, Saved};
pub use definition::{Column, DefaultValue, Definition};
pub use foreign_key::{Action, ForeignKey, ParentKey};
pub use objects::{
    Check, Deferral, Domain, Index, IndexKind, IndexUse, Object, Pinned, SchemaChange, TypeKind, UserType, View,
    id_as_oid,
};
pub use placement::Placement;
pub use schema::Schema;
pub use sequence::{Counter, Identity, NamedSequence, Sequence, Stretch};
pub use state::{Command, Edit, Move, NodeRecord, State, no_such_node};
pub use tally::Tally;
pub use users::{Role, User};
pub use windrow_shard::ObjectId;
use windrow_shard::ShardId;

/// The catalog's Raft group. Shards are numbered from 1.
pub const GROUP_ID: ShardId = ShardId(0);
/// The name of the only database.
pub const DATABASE: &str = "windrow";
