//! The catalog: which tables there are, and the source of timestamps. It is a Raft group like a
//! shard's, applied to SQLite.

mod actor;
mod db;
pub mod definition;
mod table;
mod timestamps;

use std::path::Path;
use std::sync::Arc;

pub use actor::Host;
use actor::{CatalogActor, Propose, ReadState, StartShards};
use anyhow::{Context, anyhow};
use arc_swap::ArcSwap;
use db::Command;
pub use db::Db;
pub use definition::{Column, DefaultValue, Definition};
use kameo::actor::{ActorRef, Spawn};
pub use table::{Address, Table, Tables, no_such_table};
pub use timestamps::CommitClock;
use timestamps::Counter;
use windrow_codec::{Result, SqlState};
use windrow_shard::consensus::LogWriter;

/// The founding node's id, which is also its id in each Raft group.
pub const NODE_ID: u64 = 1;
/// The catalog's Raft group. Shards are numbered from 1.
pub const GROUP_ID: u64 = 0;
/// Messages that may wait for the catalog. Further senders wait.
const MAILBOX_MESSAGES_MAX: usize = 64;

pub struct Catalog {
    pub cluster_id: String,
    actor: ActorRef<CatalogActor>,
    tables: Arc<ArcSwap<Tables>>,
    counter: Counter,
}

async fn propose(actor: &ActorRef<CatalogActor>, command: Command) -> Result<()> {
    let (reply, answer) = tokio::sync::oneshot::channel();
    drop(actor.tell(Propose(command, reply)).await);
    answer.await.unwrap_or_else(|_| Err(SqlState::OUTCOME_UNKNOWN.error("the catalog stopped before it answered")))
}

impl Catalog {
    /// Returns once the catalog's log is applied. It has no tables until [`Self::start_shards`].
    pub async fn open(db: Db, path: &Path, log: LogWriter) -> anyhow::Result<Arc<Self>> {
        let tables = Arc::<ArcSwap<Tables>>::default();
        let actor = CatalogActor::open(db, log, tables.clone()).with_context(|| format!("cannot open {path:?}"))?;
        let actor = CatalogActor::spawn_with_mailbox(actor, kameo::mailbox::bounded(MAILBOX_MESSAGES_MAX));
        propose(&actor, Command::Found { cluster_id: uuid::Uuid::new_v4().to_string() }).await?;
        let state = actor.ask(ReadState).await.map_err(|error| anyhow!("cannot read {path:?}: {error}"))?;
        let (cluster_id, counter) = (state.cluster_id.unwrap_or_default(), Counter::after(state.timestamps_reserved));
        Ok(Arc::new(Self { cluster_id, actor, tables, counter }))
    }

    pub async fn start_shards(&self, host: Host) -> anyhow::Result<()> {
        self.actor.ask(StartShards(host)).await.map_err(|error| anyhow!("cannot read the catalog: {error}"))
    }

    async fn propose(&self, command: Command) -> Result<()> {
        propose(&self.actor, command).await
    }

    pub fn tables(&self) -> Arc<Tables> {
        self.tables.load_full()
    }

    pub async fn create_table(&self, definition: Definition) -> Result<()> {
        self.propose(Command::CreateTable(definition)).await
    }

    /// Drops all of the tables or none, and returns once their files are gone.
    pub async fn drop_tables(&self, names: Vec<String>, if_exists: bool) -> Result<()> {
        self.propose(Command::DropTables { names, if_exists }).await
    }
}
