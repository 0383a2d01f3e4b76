//! What a query sees.

use std::sync::Arc;

use bytes::Bytes;
use windrow_cluster::{Drafts, Namespace, Table};
use windrow_formats::postgres::Clock;
use windrow_shard::Timestamp;

/// Records of the target.
pub type Held = Arc<[Bytes]>;

#[derive(Clone, Default)]
pub struct Scope {
    pub names: Namespace,
    /// It must stay open until [`run`](super::Engine::run) returns, or longer if the result [says so](super::Batches::reads_later).
    pub snapshot: Timestamp,
    pub clock: Clock,
    /// `None` for what is stored with a table.
    pub user: Option<Arc<str>>,
    pub drafts: Drafts,
    pub target: Option<Arc<Table>>,
    pub held: Vec<Held>,
    /// Every table's hidden columns are in view.
    pub shows_hidden: bool,
}
