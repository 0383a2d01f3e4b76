//! This node's part in a cluster: its copy of the catalog, the timestamps, the routes to every shard, and the
//! background jobs that place, move and repair replicas.

mod answer;
pub mod balance;
pub mod call;
mod catalog;
mod drafts;
pub mod dropped;
mod home;
pub mod inspect;
pub mod join;
pub mod mover;
mod names;
mod newest;
mod read;
mod read_log;
pub mod repair;
mod route;
mod table;
mod votes;
pub mod watchdog;

pub use answer::answer_peer;
pub use catalog::{Catalog, CatalogCall, CommitClock, CopyCatalog, Host};
pub use drafts::{Drafts, TableDraft};
pub use names::{Named, Namespace, Referrer, Tables, no_such_table};
pub use read_log::ReadLog;
pub use route::{Answered, Route};
pub use table::Table;
