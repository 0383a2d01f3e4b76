//! A table as an open transaction sees it, with the rows that it has not yet committed.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::ObjectId;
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
    /// Set by TRUNCATE, which hides every stored row: the time after which no other transaction may have written one.
    pub cleared_at: Option<Timestamp>,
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
}
