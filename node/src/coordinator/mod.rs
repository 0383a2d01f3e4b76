//! The coordinator: turns a statement or a load into work on shards, and merges what returns.
//!
//! Each connection has a [`Coordinator`] actor of its own, whichever door it came through. All of
//! them share one [`Node`].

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
mod link;
mod load;
mod orphans;
mod restore;
mod result;
mod session;
mod settings;
mod snapshots;
mod stream;
mod transaction;
mod unique;
mod upkeep;
mod write;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

pub use actor::Coordinator;
pub use backup::ShardCopy;
pub use bulk::BulkRows;
pub use describe::Signature;
pub use execute::Source;
pub use link::{Link, Status};
use parking_lot::Mutex;
pub use result::{Outcome, Page, RowSet};
pub use settings::Settings;
use snapshots::Snapshots;
pub use stream::{Feed, StreamFormat};
use windrow_shard::{Env, TxnId};

use crate::access::Gate;
use crate::activity::Activity;
use crate::catalog::Catalog;
use crate::server::config::Config;
use crate::sql::{Engine, ShapeCache};

/// Writers of one key queue on one of this many locks, rather than race and retry.
const KEY_QUEUES: usize = 4096;

pub struct Node {
    pub catalog: Arc<Catalog>,
    pub env: Arc<Env>,
    pub engine: Engine,
    pub gate: Arc<Gate>,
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
    pub fn new(catalog: Arc<Catalog>, env: Arc<Env>, engine: Engine, gate: Arc<Gate>, config: &Config) -> Arc<Self> {
        let (shapes, snapshots, committing) = Default::default();
        let key_queues = (0..KEY_QUEUES).map(|_| Default::default()).collect();
        Arc::new(Self {
            catalog,
            env,
            engine,
            gate,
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
