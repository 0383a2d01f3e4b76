//! The coordinator: turns a statement or a load into work on shards, and merges what returns.
//!
//! Each connection has a [`Coordinator`] actor of its own, whichever protocol it speaks. All of
//! them share one [`Node`].

// Proving that a statement's future is `Send` goes deeper than the default.
#![recursion_limit = "256"]

pub mod activity;
mod actor;
pub mod backup;
mod binding;
mod bulk;
mod commit;
mod commit_parts;
mod commit_plan;
mod conflict;
mod constrain;
mod defaults;
mod deferred;
mod define;
mod describe;
mod direct;
mod execute;
pub mod indexing;
mod isolation;
mod keyed;
mod load;
pub mod locks;
mod open_transactions;
pub mod orphans;
pub mod overview;
mod references;
pub mod restore;
mod restored_sequences;
mod restored_types;
mod result;
mod retries;
mod rewrites;
mod routing;
mod run;
mod schema_change;
mod schema_draft;
mod services;
mod session;
mod session_commands;
mod staging;
pub mod status;
mod stream;
mod suspects;
mod transaction;
mod truncate;
mod unique;
mod unread;
pub mod upkeep;
pub mod users;
mod write;
mod writer;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

pub use activity::session_handle::{SessionHandle, Status};
pub use actor::Coordinator;
pub use bulk::BulkRows;
pub use describe::Signature;
pub use execute::Source;
use open_transactions::OpenTransactions;
pub use result::{Outcome, RowSet};
pub use session::now;
pub use stream::{Feed, StreamFormat};
use windrow_access::Authenticator;
use windrow_analytics::Engine;
use windrow_cluster::{Catalog, Table, Tables};
use windrow_codec::{Result, SqlState};
pub use windrow_interpreter::Page;
use windrow_rpc::Heartbeat;
use windrow_shard::Env;
use windrow_sql::StatementCache;

use crate::activity::Activity;

/// Writers of one key queue on one of this many mutexes for their first try, which takes no lock.
const KEY_QUEUES: usize = 4096;

pub struct NodeConfig {
    /// A statement that takes this long is logged.
    pub slow_query: Duration,
    /// Whether a load into a table that does not exist creates it.
    pub auto_create_tables: bool,
    /// Whether `windrow.isolation` is `postgres` unless a session says otherwise.
    pub has_postgres_isolation: bool,
}

/// What the sessions of one node share.
pub struct Node {
    pub catalog: Arc<Catalog>,
    pub env: Arc<Env>,
    pub engine: Arc<Engine>,
    pub authenticator: Arc<Authenticator>,
    pub activity: Arc<Activity>,
    pub transactions: Arc<OpenTransactions>,
    pub started: Instant,
    auto_create_tables: bool,
    has_postgres_isolation: bool,
    locks: locks::NodeLocks,
    pub statements: StatementCache,
    key_queues: Vec<tokio::sync::Mutex<()>>,
}

// The compiler would find this out by itself, but for each gRPC method it would search all of DataFusion's
// types again, which doubles the time that the protocols take to build.
// SAFETY: every field is `Send`, as the function below checks.
unsafe impl Send for Node {}
// SAFETY: every field is `Sync`, as the function below checks.
unsafe impl Sync for Node {}

/// Fails to compile if a field of [`Node`] is left out, or may not be shared between threads.
const _: fn(Node) = |node| {
    fn check(_: impl Send + Sync) {}
    let Node {
        catalog,
        env,
        engine,
        authenticator,
        activity,
        transactions,
        started,
        auto_create_tables,
        has_postgres_isolation,
        locks,
        statements,
        key_queues,
    } = node;
    check((
        catalog,
        env,
        engine,
        authenticator,
        activity,
        transactions,
        started,
        (auto_create_tables, has_postgres_isolation),
        locks,
        statements,
        key_queues,
    ));
};

impl Node {
    pub fn new(
        catalog: Arc<Catalog>,
        env: Arc<Env>,
        engine: Engine,
        authenticator: Arc<Authenticator>,
        config: NodeConfig,
    ) -> Arc<Self> {
        Arc::new(Self {
            transactions: OpenTransactions::new(catalog.clone()),
            catalog,
            env,
            engine: engine.into(),
            authenticator,
            activity: Activity::new(config.slow_query),
            started: Instant::now(),
            auto_create_tables: config.auto_create_tables,
            has_postgres_isolation: config.has_postgres_isolation,
            locks: Default::default(),
            statements: StatementCache::default(),
            key_queues: (0..KEY_QUEUES).map(|_| tokio::sync::Mutex::new(())).collect(),
        })
    }

    pub fn heartbeat(&self) -> Heartbeat {
        Heartbeat {
            horizon: self.transactions.own_horizon(),
            latest: self.catalog.peers.latest_timestamp(),
            committing: self.transactions.committing(),
            reached: self.catalog.peers.reached(),
            room: self.env.space().room(),
            stopping: self.catalog.peers.stopping.load(SeqCst),
            stall: self.catalog.peers.own_stall(),
            is_lagging: self.catalog.peers.is_lagging.load(SeqCst),
            protocol: self.catalog.peers.version,
            connections_replaced: self.catalog.peers.connections_replaced().values().sum(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
        }
    }

    /// The table of this name; `None` if there is none and a load may create it.
    fn existing_table(&self, tables: &Tables, name: &str) -> Result<Option<Arc<Table>>> {
        match tables.get_or_folded(name) {
            Err(error) if self.auto_create_tables && error.state() == SqlState::UNDEFINED_TABLE => Ok(None),
            found => found.map(Some),
        }
    }
}
