//! Making a change to the schema.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use windrow_catalog::{Command, Edit, ObjectId, Schema, State};
use windrow_codec::Result;

use super::Catalog;

/// How long a statement waits for the shards of the tables that it has dropped to be deleted.
const DELETION_WAIT_MAX: Duration = Duration::from_secs(3);

impl Catalog {
    /// Makes all of the changes or none, and says whether there were any. It fails with a conflict if
    /// the schema has changed since it was copied.
    ///
    /// It returns once dropped tables' files on this node are gone, unless a transaction keeps their shards for long.
    pub async fn define(&self, schema: Schema) -> Result<bool> {
        let Some(edit) = self.edit_of(schema)? else { return Ok(false) };
        let dropped = edit.dropped_tables();
        self.propose(Command::Define(edit)).await?;
        self.await_deletion(&dropped).await;
        Ok(true)
    }

    /// The changes that have been made to `schema`, if there are any.
    pub fn edit_of(&self, schema: Schema) -> Result<Option<Edit>> {
        schema.into_edit(self.nodes_for_new_shards())
    }

    pub async fn await_deletion(&self, tables: &BTreeSet<ObjectId>) {
        if !tables.is_empty() {
            let are_deleted =
                |state: &Arc<State>| state.dropped_shards().all(|(_, placement)| !tables.contains(&placement.table));
            drop(timeout(DELETION_WAIT_MAX, self.watch().wait_for(are_deleted)).await);
            self.deletions.closed().await;
        }
    }
}
