//! TRUNCATE. It hides a table's stored rows from its transaction, and the commit marks them all dead without reading
//! one. Earlier snapshots go on seeing them.

use std::sync::Arc;

use windrow_cluster::{ReadLog, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::Timestamp;
use windrow_shard::locks::LockMode;
use windrow_sql::ddl::Editor;
use windrow_syntax::ast;

use crate::RowSet;
use crate::deferred::Subject;
use crate::define::Edited;
use crate::isolation::run_again;
use crate::transaction::Transaction;

impl Transaction {
    /// The tables that are named, and those that refer to them.
    fn tables_to_truncate(&self, truncate: &ast::Truncate) -> Result<Vec<Arc<Table>>> {
        let names = &self.scope.names;
        let mut tables = truncate.tables.iter().map(|name| names.table(name)).collect::<Result<Vec<_>>>()?;
        let mut next = 0;
        while let Some(parent) = tables.get(next).cloned() {
            for child in names.tables.referrers(&parent.definition).iter().map(|referrer| &referrer.child) {
                if tables.iter().any(|table| table.id == child.id) {
                    continue;
                } else if !truncate.cascades {
                    let (parent, child) = (quoted(&parent.definition.name), quoted(&child.definition.name));
                    return Err(SqlState::NOT_SUPPORTED.error(format_args!(
                        "cannot truncate table {parent}, since table {child} refers to it; truncate both, or use CASCADE"
                    )));
                }
                tables.push(child.clone());
            }
            next += 1;
        }
        Ok(tables)
    }

    /// The time after which no other transaction may have written the tables, which are locked.
    async fn time_to_truncate_at(&mut self, tables: &[Arc<Table>]) -> Result<Timestamp> {
        let now = self.node().catalog.timestamp().await?;
        if self.isolation.is_postgres || self.running.is_fresh {
            return Ok(now);
        }
        // Rows that have come since the snapshot go only if the transaction might as well have seen them.
        let whole = ReadLog::default();
        tables.iter().for_each(|table| whole.note_shards(table, &Vec::from_iter(0..table.shards.len()), None));
        whole.end_statement();
        if !whole.is_unchanged(self.scope.snapshot, now, None).await? {
            self.move_snapshot().await?;
        }
        Ok(self.scope.snapshot)
    }

    pub(super) async fn truncate(&mut self, truncate: &ast::Truncate) -> Result<RowSet> {
        self.require_locks("TRUNCATE").await?;
        let tables = self.tables_to_truncate(truncate)?;
        let mode = if self.isolation.is_postgres { LockMode::AccessExclusive } else { LockMode::Exclusive };
        for table in &tables {
            if !(self.is_ready(table).await? && self.lock_table(table, mode).await?) {
                return Err(run_again());
            }
        }
        let time = self.time_to_truncate_at(&tables).await?;
        for table in &tables {
            let entries = table.definition.indexes.iter().filter_map(|index| index.entries);
            for own in entries.map(|id| self.entries(id)).chain([Ok(table.clone())]).collect::<Result<Vec<_>>>()? {
                self.pending.forget(Subject::Entries, own.id);
                let is_new = self.schema.as_ref().is_some_and(|schema| schema.has_made(own.id));
                let draft = self.draft_of(&own);
                draft.shards.clear();
                draft.cleared_at = draft.cleared_at.or((!is_new).then_some(time));
            }
        }
        if truncate.restarts_identity {
            let origins = Vec::from_iter(tables.iter().map(|table| table.definition.origin));
            let restart = |transaction: &Self| {
                let mut editor = Editor::new(transaction.scope.names.clone(), transaction.scope.clock, "");
                editor.restart_sequences(&origins).map(|()| (Edited::of(editor.schema), ()))
            };
            self.edit_schema(restart).await?;
        }
        Ok(RowSet::message("TRUNCATE TABLE"))
    }
}
