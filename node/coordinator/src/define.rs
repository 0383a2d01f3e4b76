//! Changing the schema. Each change takes effect at once, whatever becomes of the transaction around it.

use std::sync::Arc;

use windrow_catalog::{DefaultValue, Definition, ObjectId, Schema};
use windrow_cluster::{Catalog, Table};
use windrow_codec::{Result, SqlState};
use windrow_common::error::unsupported;
use windrow_sql::ddl::Editor;
use windrow_syntax::ast;

use crate::RowSet;
use crate::activity::session_handle::Interrupt;
use crate::indexing::build_indexes;
use crate::retries::Retries;
use crate::session::Session;
use crate::transaction::Job;

/// Applies `edit` to the latest schema and commits it, retrying if another change gets there first.
pub async fn redefine(catalog: &Catalog, edit: impl Fn(&mut Schema) -> Result<()>) -> Result<()> {
    let mut retries = Retries::begin();
    loop {
        catalog.timestamp().await?;
        let mut schema = catalog.tables().edit();
        edit(&mut schema)?;
        match catalog.define(schema).await {
            Err(error) if retries.should_retry(&error) => {}
            result => return result.map(drop),
        }
        retries.back_off().await;
    }
}

/// Creates the table for a load. With `is_shared`, an identical table that another load has made is used instead.
pub(super) async fn create_for_load(catalog: &Catalog, new: &Definition, is_shared: bool) -> Result<Arc<Table>> {
    let create = |schema: &mut Schema| {
        if !(is_shared && schema.is_taken(&new.schema, &new.name)) {
            schema.put(None, new.clone());
        }
        Ok(())
    };
    redefine(catalog, create).await?;
    let names = windrow_cluster::Namespace { tables: catalog.tables(), ..Default::default() };
    let found = names.table(&[new.schema.clone(), new.name.clone()]).ok();
    let same = found.filter(|table| *table.definition == Definition { origin: table.id, ..new.clone() });
    same.ok_or_else(|| SqlState::CONFLICT.error("the table was created differently during the load; try again"))
}

impl Session {
    fn note_definition(&mut self) {
        self.block.iter_mut().for_each(|block| block.definitions += 1);
        self.forget_dropped();
    }

    /// Discards the open transaction's drafts for tables that have been dropped.
    pub(super) fn forget_dropped(&mut self) {
        let (tables, Some(block)) = (self.node.catalog.tables(), &mut self.block) else { return };
        if let Some(transaction) = &mut block.transaction {
            transaction.scope.drafts.retain(|id, draft| {
                tables.by_id.contains_key(id) || tables.by_origin(draft.table.definition.origin).is_some()
            });
        }
    }

    pub(super) async fn define(
        &mut self,
        definition: &ast::Definition,
        sql: &str,
        interrupt: &Interrupt,
    ) -> Result<RowSet> {
        self.admit_write()?;
        if let ast::Definition::Table(create) = definition
            && create.query.is_some()
        {
            return self.create_filled(create, sql, interrupt).await;
        }
        let mut retries = Retries::begin();
        loop {
            match self.try_define(definition, sql, interrupt).await {
                Err(error) if retries.should_retry(&error) => {}
                result => return result,
            }
            retries.back_off().await;
            interrupt.check()?;
        }
    }

    /// Runs CREATE TABLE AS.
    async fn create_filled(&mut self, create: &ast::CreateTable, sql: &str, interrupt: &Interrupt) -> Result<RowSet> {
        self.node.catalog.timestamp().await?;
        let (schema, name) = self.names().place(&create.name)?;
        let mut editor = Editor::new(self.names(), self.clock(), sql);
        if editor.is_free(&schema, &name, create.if_not_exists)? {
            return self.write(Job::Fill(create, sql), interrupt).await.inspect(|_| self.note_definition());
        }
        editor.notices.into_iter().for_each(|notice| self.notify(notice));
        Ok(RowSet::message("CREATE TABLE AS"))
    }

    async fn try_define(&mut self, definition: &ast::Definition, sql: &str, interrupt: &Interrupt) -> Result<RowSet> {
        self.node.catalog.timestamp().await?;
        let names = self.names();
        let mut editor = Editor::new(names.clone(), self.clock(), sql);
        let tag = editor.apply(definition)?;
        let is_changed = match editor.source.zip(editor.table) {
            Some((source, id)) => self.constrain(editor.schema, source, id, interrupt).await.map(|()| true)?,
            None => self.node.catalog.define(editor.schema).await?,
        };
        if is_changed {
            self.note_definition();
        }
        if let Some(id) = editor.table.filter(|id| is_changed && names.tables.by_id.contains_key(id))
            && let Err(error) = interrupt.guard(build_indexes(&self.node.catalog, id, names.tables.last_id)).await
        {
            let later = format!("the index exists, and goes on being built in the background: {}", error.message());
            self.notify(SqlState::WARNING.error(later));
        }
        editor.notices.into_iter().for_each(|notice| self.notify(notice));
        Ok(RowSet::message(tag))
    }

    pub(super) async fn truncate(
        &mut self,
        names: &[ast::Name],
        restarts: bool,
        interrupt: &Interrupt,
    ) -> Result<RowSet> {
        if restarts && self.block.is_some() {
            return Err(unsupported(
                "RESTART IDENTITY in a transaction, whose ROLLBACK would bring back the old values,",
            ));
        }
        let result = self.write(Job::Truncate(names), interrupt).await?;
        if restarts {
            let ids = names.iter().map(|name| Ok(self.names().table(name)?.id)).collect::<Result<Vec<_>>>()?;
            let restart = |schema: &mut Schema| {
                for (id, mut table) in ids
                    .iter()
                    .filter_map(|id| Some((*id, Definition::clone(schema.tables.get(id)?))))
                    .collect::<Vec<_>>()
                {
                    for column in &mut table.columns {
                        if let DefaultValue::Sequence(sequence) = &mut column.default {
                            sequence.id = ObjectId::NONE;
                        }
                    }
                    schema.put(Some(id), table);
                }
                Ok(())
            };
            redefine(&self.node.catalog, restart).await?;
        }
        Ok(result)
    }
}
