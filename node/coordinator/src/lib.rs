//! The coordinator: turns a statement or a load into work on shards, and merges what returns.
//!
//! Each connection has a [`Coordinator`] actor of its own, whichever protocol it speaks. All of
//! them share one [`Node`].

pub mod activity;
mod actor;
mod backup;
mod bulk;
mod commit;
mod conflict;
mod constrain;
mod defaults;
mod define;
mod describe;
mod direct;
mod execute;
mod indexing;
mod load;
mod orphans;
pub mod overview;
mod restore;
mod result;
mod session;
mod snapshots;
pub mod status;
mod stream;
mod transaction;
mod unique;
mod upkeep;
mod users;
mod write;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use activity::session_handle::{SessionHandle, Status};
pub use actor::Coordinator;
pub use backup::ShardCopy;
pub use bulk::BulkRows;
pub use describe::Signature;
pub use execute::Source;
use parking_lot::Mutex;
pub use result::{Outcome, Page, RowSet};
use snapshots::Snapshots;
pub use stream::{Feed, StreamFormat};
use windrow_access::Authenticator;
use windrow_analytics::Engine;
use windrow_cluster::Catalog;
use windrow_shard::{Env, TxnId};
use windrow_sql::ShapeCache;

use crate::activity::Activity;

/// Writers of one key queue on one of this many locks, rather than race and retry.
const KEY_QUEUES: usize = 4096;

pub struct NodeConfig {
    /// A statement that takes this long is logged.
    pub slow_query: Duration,
    /// Whether a load into a table that does not exist creates it.
    pub auto_create_tables: bool,
}

pub struct Node {
    pub catalog: Arc<Catalog>,
    pub env: Arc<Env>,
    pub engine: Engine,
    pub authenticator: Arc<Authenticator>,
    pub activity: Arc<Activity>,
    pub started: Instant,
    auto_create_tables: bool,
    pub shapes: ShapeCache,
    snapshots: Arc<Snapshots>,
    /// Transactions of several shards that this node is taking through their commit.
    committing: Mutex<HashSet<TxnId>>,
    key_queues: Vec<tokio::sync::Mutex<()>>,
}

impl Node {
    pub fn new(
        catalog: Arc<Catalog>,
        env: Arc<Env>,
        engine: Engine,
        authenticator: Arc<Authenticator>,
        config: NodeConfig,
    ) -> Arc<Self> {
        let (shapes, snapshots, committing) = Default::default();
        let key_queues = (0..KEY_QUEUES).map(|_| Default::default()).collect();
        Arc::new(Self {
            catalog,
            env,
            engine,
            authenticator,
            activity: Activity::new(config.slow_query),
            started: Instant::now(),
            auto_create_tables: config.auto_create_tables,
            shapes,
            snapshots,
            committing,
            key_queues,
        })
    }
}
