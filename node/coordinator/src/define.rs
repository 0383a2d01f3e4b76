//! Changing the schema. Each change takes effect at once, whatever becomes of the transaction around it.

use std::sync::Arc;

use sqlparser::ast;
use windrow_analytics::Scope;
use windrow_catalog::{DefaultValue, Definition, ObjectId, Schema};
use windrow_cluster::{Catalog, Table};
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_common::error::unsupported;
use windrow_sql::ddl::{self, Changes, Editor};
use windrow_sql::{copies, parse};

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

    pub(super) async fn define(&mut self, statement: &ast::Statement, interrupt: &Interrupt) -> Result<RowSet> {
        self.admit_write()?;
        let mut retries = Retries::begin();
        loop {
            match self.try_define(statement, interrupt).await {
                Err(error) if !is_fill(statement) && retries.should_retry(&error) => {}
                result => return result,
            }
            retries.back_off().await;
            interrupt.check()?;
        }
    }

    async fn try_define(&mut self, statement: &ast::Statement, interrupt: &Interrupt) -> Result<RowSet> {
        self.node.catalog.timestamp().await?;
        let scope =
            Scope { names: self.names(), clock: self.clock(), user: Some(self.user.clone()), ..Scope::default() };
        let mut editor = Editor::new(scope.names.clone(), scope.clock.zone);
        let query = ddl::query_of(statement);
        let described = match &query {
            Some(query) => Some(self.node.engine.describe(copies::statement(query), scope.clone()).await?),
            None => None,
        };
        let tag = match (statement, described, &query) {
            (ast::Statement::CreateTable(create), Some(described), Some(query)) => {
                let table = Arc::new(ddl::from_query(create, &scope.names, &described.columns?)?);
                if editor.is_free(&table.schema, &table.name, create.if_not_exists)? {
                    let filled = self.write(Job::Fill(&table, query), interrupt).await;
                    return filled.inspect(|_| self.note_definition());
                }
                "CREATE TABLE AS"
            }
            (_, described, _) => editor.apply(statement, described)?,
        };
        if let Some(id) = editor.table {
            self.try_out(&mut editor, id, &Scope { user: None, ..scope.clone() }).await?;
        }
        let is_changed = match editor.source.zip(editor.table) {
            Some((source, id)) => self.constrain(editor.schema, source, id, interrupt).await.map(|()| true)?,
            None => self.node.catalog.define(editor.schema).await?,
        };
        if is_changed {
            self.note_definition();
        }
        if let Some(id) = editor.table.filter(|id| is_changed && scope.names.tables.by_id.contains_key(id))
            && let Err(error) = interrupt
                .guard(build_indexes(&self.node.catalog, &self.node.engine, id, scope.names.tables.last_id))
                .await
        {
            let later = format!("the index exists, and goes on being built in the background: {}", error.message());
            self.notify(SqlState::WARNING.error(later));
        }
        editor.notices.into_iter().for_each(|notice| self.notify(notice));
        Ok(RowSet::message(tag))
    }

    /// Evaluates a table's new defaults, and compiles its CHECK constraints and indexes, so that errors show now.
    async fn try_out(&self, editor: &mut Editor, id: ObjectId, scope: &Scope) -> Result<()> {
        let table = editor.schema.table(id);
        for (slot, fills) in &editor.defaults {
            let column = &mut table.columns[*slot];
            let (value, is_constant) = match &column.default {
                DefaultValue::Now => (Value::TimestampTz(scope.clock.now), false),
                DefaultValue::Expression(sql) => {
                    let expr = parse::expression(sql)?;
                    let is_constant = ddl::changes(&expr) == Changes::Never;
                    (self.node.engine.evaluate(vec![expr], &|query| query, scope).await?.swap_remove(0), is_constant)
                }
                _ => continue,
            };
            let value = scope
                .clock
                .zone
                .cast(value, column.ty, Rounding::Round)
                .map_err(|e| e.at(format_args!("the default of {:?}", column.name)))?;
            let text = (!value.is_null()).then(|| value.to_string());
            if *fills {
                column.missing.clone_from(&text);
            }
            if is_constant {
                column.default = text.map_or(DefaultValue::Null, DefaultValue::Constant);
            }
        }
        let mut unnumbered = table.clone();
        unnumbered.checks.iter_mut().for_each(|check| check.id = ObjectId::NONE);
        let trial = Table::new(id, unnumbered.into(), Vec::new());
        self.node.engine.checker(&trial)?;
        let mut new_indexes = trial.definition.indexes.iter().filter(|index| index.id.0 > scope.names.tables.last_id);
        new_indexes.try_for_each(|index| self.node.engine.try_index(&trial, index))?;
        // Existing rows need no check if there is no new index or CHECK, and every NOT NULL is known to hold already.
        let is_settled = |old: &Arc<Table>| {
            let is_met = |(slot, it): (usize, &windrow_catalog::Column)| {
                !it.not_null || old.definition.columns.get(slot).map_or(it.missing.is_some(), |old| old.not_null)
            };
            let is_old = |id: ObjectId| id.0 <= scope.names.tables.last_id;
            table.visible().all(is_met)
                && table.indexes.iter().all(|it| is_old(it.id))
                && table.checks.iter().all(|it| is_old(it.id))
        };
        editor.source.take_if(|old| is_settled(old));
        Ok(())
    }

    pub(super) async fn truncate(&mut self, statement: &ast::Statement, interrupt: &Interrupt) -> Result<RowSet> {
        let ast::Statement::Truncate(
            truncate @ ast::Truncate { partitions: None, on_cluster: None, if_exists: false, .. },
        ) = statement
        else {
            return Err(unsupported("TRUNCATE of this kind"));
        };
        let names: Vec<_> = truncate.table_names.iter().map(|table| parse::name_parts(&table.name)).collect();
        let restarts = truncate.identity == Some(ast::TruncateIdentityOption::Restart);
        if restarts && self.block.is_some() {
            return Err(unsupported(
                "RESTART IDENTITY in a transaction, whose ROLLBACK would bring back the old values,",
            ));
        }
        let result = self.write(Job::Truncate(&names), interrupt).await?;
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

/// Whether the statement is CREATE TABLE AS, which retries its own conflicts where it can.
pub(super) fn is_fill(statement: &ast::Statement) -> bool {
    matches!(statement, ast::Statement::CreateTable(create) if create.query.is_some())
}
