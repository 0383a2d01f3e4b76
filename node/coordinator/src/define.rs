//! Statements that change the schema.
//!
//! Each edits a copy of the schema as its transaction sees it, locks what it has changed, and adds the difference to the
//! transaction's [draft](crate::schema_draft). A lone statement that needs no rows goes straight to the catalog.

use std::sync::Arc;

use windrow_catalog::{Definition, Object, ObjectId, Schema};
use windrow_cluster::{Catalog, Table, Tables};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::Op;
use windrow_shard::locks::LockMode;
use windrow_sql::ddl::Editor;
use windrow_sql::prepared::{Part, QueryPlace};
use windrow_syntax::ast;

use crate::RowSet;
use crate::load::{Mapping, Target};
use crate::locks::Object as Lockable;
use crate::retries::Retries;
use crate::schema_draft::SchemaDraft;
use crate::transaction::Transaction;
use crate::writer::push_row;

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

/// A statement's edit of the schema.
pub struct Edited {
    pub schema: Schema,
    /// The table that has been made or changed.
    pub table: Option<ObjectId>,
    /// That table as it was, if its rows must be checked or copied.
    pub source: Option<Arc<Table>>,
    /// It is a CREATE INDEX CONCURRENTLY, which keeps no writer out unless it has to.
    pub is_concurrent: bool,
    /// The transaction does nothing else.
    pub is_all: bool,
}

impl Edited {
    pub fn of(schema: Schema) -> Self {
        Self { schema, table: None, source: None, is_concurrent: false, is_all: false }
    }

    /// The tables of `seen` that get a constraint to keep, or are copied.
    fn fenced(&self, seen: &Tables) -> Vec<Arc<Table>> {
        let is_fenced = |table: &&Arc<Table>| match self.schema.tables.get(&table.id) {
            Some(new) => new.epoch > table.definition.epoch,
            None => self.source.as_ref().is_some_and(|source| source.id == table.id),
        };
        seen.by_id.values().filter(is_fenced).cloned().collect()
    }
}

/// The lock that PostgreSQL takes for such a change to a table.
fn usual_mode(old: &Definition, new: &Definition) -> LockMode {
    let rest = |table: &Definition| Definition {
        indexes: Vec::new(),
        foreign_keys: Vec::new(),
        epoch: 0,
        checked_at: old.checked_at,
        ..table.clone()
    };
    let only_adds = new.indexes.starts_with(&old.indexes) && new.foreign_keys.starts_with(&old.foreign_keys);
    match &new.indexes[old.indexes.len().min(new.indexes.len())..] {
        _ if !only_adds || rest(old) != rest(new) => LockMode::AccessExclusive,
        [] => LockMode::ShareRowExclusive,
        added if added.iter().any(|index| index.kind.is_constraint()) => LockMode::AccessExclusive,
        _ => LockMode::Share,
    }
}

impl Transaction {
    /// What an edit must lock: what it changes or drops, and the names that it takes.
    fn locks_for(&self, edited: &Edited, fenced: &[Arc<Table>]) -> Vec<(Lockable, LockMode)> {
        let seen = &self.scope.names.tables;
        let is_postgres = self.isolation.is_postgres && !edited.is_concurrent;
        // Under `snapshot` a change keeps out other changes, and never a reader. It keeps out writers if it checks their
        // rows, or if a later statement of its transaction may.
        let mildest = LockMode::ShareUpdateExclusive;
        let mut locks = Vec::new();
        let mut names = Vec::new();
        for (id, new) in edited.schema.changed_tables() {
            let old = seen.by_id.get(&id).map(|table| &*table.definition);
            if old.or(new.as_ref()).is_some_and(|table| table.made_for.is_some()) {
                continue;
            }
            names.extend(new.iter().flat_map(|new| {
                let own = new.indexes.iter().map(|index| &index.name).chain([&new.name]);
                own.map(|name| (new.schema.clone(), name.clone()))
            }));
            let Some(old) = old else { continue };
            let mode = match &new {
                Some(new) if is_postgres => usual_mode(old, new),
                None if is_postgres => LockMode::AccessExclusive,
                _ if !self.is_alone || fenced.iter().any(|table| table.id == id) => LockMode::ShareRowExclusive,
                _ => mildest,
            };
            locks.push((Lockable::Table(old.origin), mode));
        }
        for (id, new) in edited.schema.changed_objects() {
            locks.extend(
                seen.objects
                    .get(&id)
                    .map(|_| (Lockable::Table(id), if is_postgres { LockMode::AccessExclusive } else { mildest })),
            );
            names.extend(match new {
                Some(Object::Schema(name)) => Some((String::new(), name)),
                Some(Object::View(own)) => Some((own.schema, own.name)),
                Some(Object::Type(own)) => Some((own.schema, own.name)),
                Some(Object::Sequence(own)) => Some((own.schema, own.name)),
                _ => None,
            });
        }
        names.retain(|(schema, name)| seen.schemas.get(schema).is_none_or(|taken| !taken.contains_key(name)));
        locks.extend(names.into_iter().map(|(schema, name)| (Lockable::Name(schema, name), LockMode::Exclusive)));
        locks.sort();
        locks
    }

    /// Makes an edit of the schema, which had `stored` under it. Returns false if the edit must be made again.
    pub(super) async fn adopt(&mut self, stored: &Tables, mut edited: Edited) -> Result<bool> {
        let catalog = self.node().catalog.clone();
        edited.schema.sweep();
        edited.schema.check()?;
        let (tables, objects) = (edited.schema.changed_tables(), edited.schema.changed_objects());
        if tables.is_empty() && objects.is_empty() {
            return Ok(true);
        }
        let fenced = edited.fenced(&self.scope.names.tables);
        let is_direct = edited.is_all && fenced.is_empty();
        let is_new_kind = tables.iter().flat_map(|(_, table)| table).any(Definition::needs_locks)
            || objects.iter().any(|(_, object)| matches!(object, Some(Object::Sequence(_))));
        if catalog.has_locks() || !is_direct || is_new_kind {
            self.require_locks("this change to the schema").await?;
            for (object, mode) in self.locks_for(&edited, &fenced) {
                if !self.lock_object(object, mode).await? {
                    return Ok(false);
                }
            }
        }
        if is_direct {
            match catalog.define(edited.schema).await {
                Err(error) if error.state() == SqlState::CONFLICT => return Ok(false),
                result => result?,
            };
            self.new_indexes = edited.table.filter(|id| stored.by_id.contains_key(id)).map(|id| (id, stored.last_id));
            return Ok(true);
        }
        if !self.reserve(stored, &edited.schema).await? {
            return Ok(false);
        }
        let alters = tables.iter().any(|(id, _)| stored.by_id.contains_key(id));
        let time = match alters && self.can_move() {
            // The rows are checked as the statements see them. If that is out of date, the commit fails.
            true => self.move_snapshot().await.map(|_| self.scope.snapshot)?,
            false => catalog.timestamp().await?,
        };
        let none = SchemaDraft::default();
        self.schema = Some(self.schema.as_deref().unwrap_or(&none).with(stored, &edited.schema, &fenced, time).into());
        self.refresh_names()?;
        if let Some((source, id)) = edited.source.zip(edited.table) {
            Box::pin(self.check_rows(&source, id, time)).await?;
        }
        Ok(true)
    }

    /// Makes the edit that `edit` gives, again and again until it is one of the newest schema.
    pub(super) async fn edit_schema<T>(&mut self, edit: impl Fn(&Self) -> Result<(Edited, T)>) -> Result<T> {
        let mut retries = Retries::begin();
        let mut has_lost = false;
        loop {
            self.running.strong_releases = self.node().locks.objects.strong_releases();
            self.node().catalog.timestamp().await?;
            let stored = self.renew_schema()?;
            let refusal = match edit(self) {
                Ok((edited, result)) => match self.adopt(&stored, edited).await? {
                    true => return Ok(result),
                    // The statement may have waited for a lock, and that time does not count.
                    false if self.node().catalog.tables().version == stored.version => continue,
                    false => {
                        if !std::mem::replace(&mut has_lost, true) {
                            retries.extend();
                        }
                        SqlState::CONFLICT.error("the schema was changed at the same time; try again")
                    }
                },
                Err(refusal) => refusal,
            };
            if !retries.should_retry(&refusal) {
                return Err(refusal);
            }
            retries.back_off().await;
        }
    }

    fn editor<'a>(&self, sql: &'a str) -> Editor<'a> {
        Editor::new(self.scope.names.clone(), self.scope.clock, sql)
    }

    pub(super) async fn define(&mut self, definition: &ast::Definition, sql: &str) -> Result<RowSet> {
        if let ast::Definition::Table(create) = definition
            && create.query.is_some()
        {
            return Box::pin(self.create_filled(create, sql)).await;
        }
        if let ast::Definition::AlterSequence { name, .. } = definition
            && let Ok(own) = self.scope.names.sequence(name)
        {
            self.node().catalog.give_back(&own.sequence).await;
        }
        let edit = |transaction: &Self| {
            let mut editor = transaction.editor(sql);
            let tag = editor.apply(definition)?;
            let is_concurrent = matches!(definition, ast::Definition::Index(index) if index.is_concurrent);
            let Editor { schema, table, source, notices, .. } = editor;
            Ok((Edited { schema, table, source, is_concurrent, is_all: transaction.is_alone }, (tag, notices)))
        };
        let (tag, notices) = self.edit_schema(edit).await?;
        self.caller.handle.notices.lock().extend(notices);
        Ok(RowSet::message(tag))
    }

    /// Creates the table for a load. With `is_shared`, an identical table that another load has made is used instead.
    pub(super) async fn create_for_load(&mut self, new: &Definition, is_shared: bool) -> Result<Arc<Table>> {
        let create = |transaction: &Self| {
            let mut schema = transaction.scope.names.tables.edit();
            if !(is_shared && schema.is_taken(&new.schema, &new.name)) {
                schema.put(None, new.clone());
            }
            Ok((Edited::of(schema), ()))
        };
        self.edit_schema(create).await?;
        let found = self.scope.names.table(&[new.schema.clone(), new.name.clone()]).ok();
        let same =
            found.filter(|table| !is_shared || *table.definition == Definition { origin: table.id, ..new.clone() });
        let name = quoted(&new.name);
        same.ok_or_else(|| {
            SqlState::CONFLICT.error(format_args!("table {name} was created differently during the load; try again"))
        })
    }

    /// Runs CREATE TABLE AS.
    async fn create_filled(&mut self, create: &ast::CreateTable, sql: &str) -> Result<RowSet> {
        let query = create.query.as_ref().ok_or_else(windrow_common::error::internal)?;
        self.require_locks("CREATE TABLE AS").await?;
        self.node().catalog.timestamp().await?;
        self.refresh_names()?;
        let (schema, name) = self.scope.names.place(&create.name)?;
        self.lock_object(Lockable::Name(schema.clone(), name.clone()), LockMode::Exclusive).await?;
        let (table, prepared) = loop {
            let mut editor = self.editor(sql);
            if !editor.is_free(&schema, &name, create.if_not_exists)? {
                self.caller.handle.notices.lock().extend(editor.notices);
                return Ok(RowSet::message("CREATE TABLE AS"));
            }
            let (table, prepared) = editor.table_of_query(create, query)?;
            if self.lock_tables_of(&prepared).await? {
                break (Arc::new(table), prepared);
            }
        };
        let run = self.run_of(prepared).await;
        let types: Vec<_> = run.column_types(None, Part::Source).cloned().collect();
        let Mapping(inputs) = Mapping::new(&table, &table.visible().map(|(slot, _)| slot).collect::<Vec<_>>());
        let target = Target::New { definition: table.clone(), is_shared: false };
        let mut load = self.sql_load(target, Op::Insert, |slot| inputs[slot].is_none())?;
        let mut rows = self.caller.start(&run, QueryPlace::MAIN).await?;
        while let Some(page) = rows.next().await? {
            load.make_room(self.node(), page.rows()).await?;
            (0..page.rows()).try_for_each(|row| push_row(&mut load, &table, &page, row, &inputs, &types))?;
        }
        self.lock_selected_by(&run).await?;
        let count = load.rows;
        self.add_load(load, true).await.map(|()| RowSet::affected("SELECT", count))
    }
}
