//! What a query sees.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use windrow_codec::{Result, SqlState};
use windrow_shard::{Draft, Env, Timestamp};

use crate::catalog::{Address, Namespace, Table};
use crate::postgres::Clock;

/// Names the table that an UPDATE or DELETE changes, with its hidden key in view.
pub const TARGET_TABLE: &str = "\u{1}target";
/// Name the [held](Scope::held) rows, which have the target's columns and their [number](ORDINAL).
pub const HELD_TABLES: [&str; 2] = ["\u{1}rows", "\u{1}other rows"];
pub const ORDINAL: &str = "\u{1}number";

/// What an open transaction has written to one table.
#[derive(Clone)]
pub struct TableDraft {
    /// As it was at the first write.
    pub table: Arc<Table>,
    pub shards: BTreeMap<usize, Draft>,
    pub env: Arc<Env>,
}

/// By table id.
pub type Drafts = BTreeMap<u64, Arc<TableDraft>>;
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

impl Table {
    /// Fails if its rows were copied after `snapshot`, which then cannot see them.
    pub fn check_readable(&self, snapshot: Timestamp) -> Result<()> {
        if snapshot < self.definition.filled_at {
            return Err(SqlState::CONFLICT.error("a table has been rewritten since the transaction began; try again"));
        }
        Ok(())
    }

    /// The record at `address`, as a transaction sees it.
    pub async fn get_with(&self, drafts: &Drafts, address: &Address, snapshot: Timestamp) -> Result<Option<Bytes>> {
        self.check_readable(snapshot)?;
        let draft = drafts.get(&self.id).and_then(|draft| draft.shards.get(&address.shard));
        match draft.map_or(Ok(None), |draft| draft.get(&address.key)).map_err(|error| self.explain(error))? {
            Some(own) => Ok(own),
            None => self.get(address, snapshot).await,
        }
    }
}
