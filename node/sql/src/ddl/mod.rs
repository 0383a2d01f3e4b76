//! Statements that change the schema. Each edits a copy of it, and says what remains to be done.

mod alter;
mod column;
mod dependents;
mod drop;
mod foreign_key;
mod index;
mod sequence;
mod table;
mod types;
mod view;

pub use foreign_key::{action_words, definition_of_foreign_key};
pub use types::uses_type;

use std::sync::Arc;

use windrow_catalog::definition::check_name;
use windrow_catalog::{Object, ObjectId, Schema};
use windrow_cluster::{Namespace, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::Timestamp;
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
    /// The table as it was, if its rows must be checked against new constraints. If its id is not `table`, they are copied there.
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
            Definition::Sequence { name, if_not_exists, options } => {
                self.create_sequence(name, *if_not_exists, options).map(|()| "CREATE SEQUENCE")
            }
            Definition::AlterSequence { name, if_exists, options } => {
                self.alter_sequence(name, *if_exists, options).map(|()| "ALTER SEQUENCE")
            }
            Definition::AlterTable { name, if_exists, changes } => {
                self.alter_table(name, *if_exists, changes).map(|()| "ALTER TABLE")
            }
            Definition::AddLabel { name, label, if_not_exists, neighbour, is_before } => {
                self.add_label(name, label, *if_not_exists, neighbour.as_ref(), *is_before).map(|()| "ALTER TYPE")
            }
            Definition::Drop { kind, names, if_exists, cascades } => self.drop(*kind, names, *if_exists, *cascades),
        }?;
        self.table.map_or(Ok(()), |id| self.try_out(id).map(|()| self.raise_epochs(id))).map(|()| tag)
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
        Ok(())
    }

    /// Raises the epoch of each table whose writers have a new constraint to keep, and keeps `source` only if the rows
    /// that it has must be checked.
    fn raise_epochs(&mut self, id: ObjectId) {
        let table = self.schema.tables[&id].clone();
        let last_id = self.names.tables.last_id;
        let is_new = |id: ObjectId| id.0 > last_id;
        let was_valid = self.source.as_ref().map(|old| valid_constraints(&old.definition)).unwrap_or_default();
        let is_fresh = |key: &&windrow_catalog::ForeignKey| {
            is_new(key.id) || self.source.is_some() && !key.is_unvalidated && !was_valid.contains(&key.id)
        };
        let parents = Vec::from_iter(table.foreign_keys.iter().filter(is_fresh).map(|key| key.parent));
        for parent in parents.into_iter().filter_map(|origin| self.names.tables.table_by_origin(origin)) {
            if parent.definition.origin != table.origin {
                self.schema.table(parent.id).epoch += 1;
            }
        }
        let Some(old) = self.source.as_ref().map(|old| &old.definition) else { return };
        let is_met = |(slot, it): (usize, &windrow_catalog::Column)| match old.columns.get(slot) {
            Some(old) => !it.not_null || old.not_null,
            None => (!it.not_null || it.missing.is_some()) && it.domain.is_none(),
        };
        let must_check = !table.visible().all(is_met)
            || table.indexes.iter().any(|index| is_new(index.id))
            || !valid_constraints(&table).is_subset(&was_valid);
        let is_constrained =
            table.checks.iter().map(|it| it.id).chain(table.foreign_keys.iter().map(|it| it.id)).any(is_new);
        if must_check || is_constrained {
            self.schema.table(id).epoch += 1;
        }
        if must_check {
            self.schema.table(id).checked_at = Timestamp::MAX;
        } else {
            self.source = None;
        }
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

/// The ids of the checks and foreign keys that every row of the table is known to keep.
pub fn valid_constraints(table: &windrow_catalog::Definition) -> std::collections::BTreeSet<ObjectId> {
    let checks = table.checks.iter().filter(|it| !it.is_unvalidated).map(|it| it.id);
    checks.chain(table.foreign_keys.iter().filter(|it| !it.is_unvalidated).map(|it| it.id)).collect()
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
