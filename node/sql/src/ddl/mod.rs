//! Statements that change the schema. Each edits a copy of it, and says what remains to be done.

mod alter;
mod column;
mod drop;
mod table;
mod types;
mod view;

pub use types::uses_type;

use std::sync::Arc;

use windrow_catalog::definition::check_name;
use windrow_catalog::{Object, ObjectId, Schema};
use windrow_cluster::{Namespace, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_syntax::ast::Definition;
use windrow_values::Clock;

use crate::checks::Checker;

pub struct Editor<'a> {
    names: Namespace,
    clock: Clock,
    /// The statement's text.
    sql: &'a str,
    pub schema: Schema,
    pub notices: Vec<Error>,
    /// The table that has been made or changed.
    pub table: Option<ObjectId>,
    /// The table as it was, whose rows must meet any new constraints. If its id is not `table`, they are copied there.
    pub source: Option<Arc<Table>>,
}

impl<'a> Editor<'a> {
    pub fn new(names: Namespace, clock: Clock, sql: &'a str) -> Self {
        Self { schema: names.tables.edit(), names, clock, sql, notices: Vec::new(), table: None, source: None }
    }

    /// With IF EXISTS or IF NOT EXISTS the error is only a notice.
    fn excuse(&mut self, is_excused: bool, error: Error) -> Result<()> {
        if !is_excused {
            return Err(error);
        }
        self.notices.push(SqlState::NOTICE.error(format_args!("{}, skipping", error.message())));
        Ok(())
    }

    /// Whether the name is free. If it is not, that is an error or a notice.
    pub fn is_free(&mut self, schema: &str, name: &str, if_not_exists: bool) -> Result<bool> {
        if !self.schema.is_taken(schema, name) {
            return Ok(true);
        }
        let taken = SqlState::DUPLICATE_TABLE.error(format!("table, view or index {} already exists", quoted(name)));
        self.excuse(if_not_exists, taken).map(|()| false)
    }

    /// Returns the statement's tag. It must not be a CREATE TABLE AS.
    pub fn apply(&mut self, definition: &Definition) -> Result<&'static str> {
        let tag = match definition {
            Definition::Schema { name, if_not_exists } => {
                self.create_schema(name.clone(), *if_not_exists).map(|()| "CREATE SCHEMA")
            }
            Definition::Table(create) => self.create_table(create).map(|()| "CREATE TABLE"),
            Definition::View(create) => self.create_view(create).map(|()| "CREATE VIEW"),
            Definition::Index(create) => self.create_index(create).map(|()| "CREATE INDEX"),
            Definition::Enum { name, labels } => self.create_enum(name, labels).map(|()| "CREATE TYPE"),
            Definition::Domain { name, column } => self.create_domain(name, column).map(|()| "CREATE DOMAIN"),
            Definition::AlterTable { name, if_exists, changes } => {
                self.alter_table(name, *if_exists, changes).map(|()| "ALTER TABLE")
            }
            Definition::AddLabel { name, label, if_not_exists, neighbour, is_before } => {
                self.add_label(name, label, *if_not_exists, neighbour.as_ref(), *is_before).map(|()| "ALTER TYPE")
            }
            Definition::Drop { kind, names, if_exists, cascades } => self.drop(*kind, names, *if_exists, *cascades),
        }?;
        self.table.map_or(Ok(()), |id| self.try_out(id)).map(|()| tag)
    }

    /// Compiles a table's CHECK constraints and new indexes, so that errors show now.
    fn try_out(&mut self, id: ObjectId) -> Result<()> {
        let table = &self.schema.tables[&id];
        let is_old = |id: ObjectId| id.0 <= self.names.tables.last_id;
        Checker::compile(table, &self.names)?;
        table
            .indexes
            .iter()
            .filter(|index| !is_old(index.id))
            .try_for_each(|index| crate::indexes::compile(table, index).map(drop))?;
        // Existing rows need no check if there is no new index, CHECK or domain, and every NOT NULL is known to hold.
        let is_settled = |old: &mut Arc<Table>| {
            let is_met = |(slot, it): (usize, &windrow_catalog::Column)| match old.definition.columns.get(slot) {
                Some(old) => !it.not_null || old.not_null,
                None => (!it.not_null || it.missing.is_some()) && it.domain.is_none(),
            };
            table.visible().all(is_met)
                && table.indexes.iter().all(|it| is_old(it.id))
                && table.checks.iter().all(|it| is_old(it.id))
        };
        self.source.take_if(is_settled);
        Ok(())
    }

    fn create_schema(&mut self, name: String, if_not_exists: bool) -> Result<()> {
        check_name(&name)?;
        if self.names.tables.schemas.contains_key(&name) || name.starts_with("pg_") || name == "information_schema" {
            let taken =
                SqlState::DUPLICATE_SCHEMA.error(format!("schema {} already exists, or is reserved", quoted(&name)));
            return self.excuse(if_not_exists, taken);
        }
        let id = self.schema.new_id();
        self.schema.objects.insert(id, Object::Schema(name));
        Ok(())
    }
}

/// Refuses to touch a table while another statement checks a constraint of it. The caller tries again.
fn thawed(table: Arc<Table>) -> Result<Arc<Table>> {
    match table.definition.frozen_by {
        Some(_) => {
            Err(SqlState::CONFLICT
                .error(format!("table {} is being altered; try again", quoted(&table.definition.name))))
        }
        None => Ok(table),
    }
}
