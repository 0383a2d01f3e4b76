//! A table as an open transaction sees it, with the rows that it has not yet committed.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Address, ObjectId};
use windrow_codec::{Result, SqlState};
use windrow_shard::{Draft, Env, Timestamp};

use crate::Table;

/// What an open transaction has written to one table.
#[derive(Clone)]
pub struct TableDraft {
    /// The table as it was at the transaction's first write to it.
    pub table: Arc<Table>,
    pub shards: BTreeMap<usize, Draft>,
    pub env: Arc<Env>,
}

/// All that an open transaction has written, by table id.
pub type Drafts = BTreeMap<ObjectId, Arc<TableDraft>>;

impl Table {
    /// Fails if the table was rewritten after `snapshot`, which then cannot see its rows.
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
