//! Changing tables and objects. A statement edits a copy, and the catalog takes the difference
//! unless something else has changed meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::ObjectId;
use windrow_shard::consensus::NodeId;

use crate::definition::check_name;
use crate::{Column, Definition, Edit, IndexKind, Object, SchemaChange};

/// The greatest id. Tools see ids as OIDs, which have 32 bits, and each id takes up several OIDs.
const ID_MAX: u64 = 1 << 28;
/// The most indexes that a table may have, and likewise the most CHECK constraints and foreign keys.
const PARTS_MAX: usize = 200;

/// A copy of all tables and objects for a statement to edit. It is not one SQL schema (a namespace).
#[derive(Clone)]
pub struct Schema {
    /// The schema version that was copied. The next two fields are its contents, for finding what has changed.
    version: u64,
    tables_before: BTreeMap<ObjectId, Arc<Definition>>,
    objects_before: BTreeMap<ObjectId, Object>,
    last_id: u64,
    pub tables: BTreeMap<ObjectId, Arc<Definition>>,
    pub objects: BTreeMap<ObjectId, Object>,
}

impl Schema {
    pub fn new(
        version: u64,
        last_id: u64,
        tables: BTreeMap<ObjectId, Arc<Definition>>,
        objects: BTreeMap<ObjectId, Object>,
    ) -> Self {
        Self { version, tables_before: tables.clone(), objects_before: objects.clone(), last_id, tables, objects }
    }

    /// The changes made to this copy; `None` if there are none. The shards of new tables go to `nodes`.
    pub fn into_edit(mut self, nodes: Vec<NodeId>) -> Result<Option<Edit>> {
        self.sweep();
        self.check()?;
        let tables = self.changed_tables();
        let objects = self.changed_objects();
        if tables.is_empty() && objects.is_empty() {
            return Ok(None);
        }
        Ok(Some(Edit {
            version: self.version,
            last_id: self.last_id,
            tables,
            objects,
            nodes,
            keeps_dropped_shards: true,
            commits: None,
            time: None,
        }))
    }

    /// The tables that are new or changed in this copy, and `None` for each that is gone.
    pub fn changed_tables(&self) -> Vec<(ObjectId, Option<Definition>)> {
        let changed = difference(self.tables_before.iter(), self.tables.iter()).into_iter();
        changed.map(|(id, table)| (id, table.map(Arc::unwrap_or_clone))).collect()
    }

    pub fn changed_objects(&self) -> Vec<(ObjectId, Option<Object>)> {
        difference(self.objects_before.iter(), self.objects.iter())
    }

    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Counts every id up to `last` as given out.
    pub fn skip_ids_through(&mut self, last: u64) {
        self.last_id = self.last_id.max(last);
    }

    pub fn new_id(&mut self) -> ObjectId {
        self.last_id += 1;
        ObjectId(self.last_id)
    }

    /// The table `id`, for changing. Panics if there is none.
    pub fn table(&mut self, id: ObjectId) -> &mut Definition {
        Arc::make_mut(self.tables.get_mut(&id).expect("the caller has found the table"))
    }

    /// The schema and name of every table, view, index and sequence object that users see.
    fn names(&self) -> impl Iterator<Item = (&str, &str)> {
        let tables = self.tables.values().filter(|table| table.made_for.is_none()).flat_map(|table| {
            let names = table.indexes.iter().map(|index| &index.name).chain([&table.name]);
            names.map(|name| (table.schema.as_str(), name.as_str()))
        });
        tables.chain(self.objects.values().filter_map(|object| match object {
            Object::View(view) => Some((view.schema.as_str(), view.name.as_str())),
            Object::Sequence(own) => Some((own.schema.as_str(), own.name.as_str())),
            Object::Schema(_) | Object::User(_) | Object::Type(_) | Object::Change(_) => None,
        }))
    }

    pub fn is_taken(&self, schema: &str, name: &str) -> bool {
        let mut neighbours = self.tables.values().filter(|table| table.made_for.is_none() && table.schema == schema);
        self.names().any(|taken| taken == (schema, name))
            || neighbours.any(|table| table.own_sequences(&self.objects).any(|own| own.name == name))
    }

    /// Adds or replaces a table, and returns its id. Its sequences, indexes and constraints with no id get new ids, and each
    /// unique index that needs a hidden table of entries gets one.
    pub fn put(&mut self, id: Option<ObjectId>, mut table: Definition) -> ObjectId {
        let id = id.unwrap_or_else(|| self.new_id());
        let sequences = table.columns.iter_mut().flat_map(Column::sequences_mut).map(|sequence| &mut sequence.id);
        let indexes = table.indexes.iter_mut();
        let checks = table.checks.iter_mut();
        let parts = sequences.chain(indexes.map(|index| &mut index.id)).chain(checks.map(|check| &mut check.id));
        let parts = parts.chain(table.foreign_keys.iter_mut().map(|key| &mut key.id));
        parts.filter(|id| **id == ObjectId::NONE).for_each(|id| *id = self.new_id());
        table.origin = if table.origin == ObjectId::NONE { id } else { table.origin };
        // A new table that refers to itself has had no origin to name.
        table
            .foreign_keys
            .iter_mut()
            .filter(|key| key.parent == ObjectId::NONE)
            .for_each(|key| key.parent = table.origin);
        for place in 0..table.indexes.len() {
            let index = &table.indexes[place];
            let follows_from_key = !index.trims_jsonb
                && index.key_columns.is_empty()
                && table.key.iter().all(|slot| index.slots.contains(slot));
            if index.kind != IndexKind::Plain && !follows_from_key {
                let entries = index.entries.unwrap_or_else(|| self.new_id());
                let stored = |slot: &usize| Column::new(table.columns[*slot].name.clone(), table.columns[*slot].ty);
                let mut columns = index.key_columns.clone();
                if columns.is_empty() {
                    columns.extend(index.slots.iter().map(stored));
                }
                let key: Vec<_> = (0..columns.len()).collect();
                columns.extend(table.key.iter().map(stored));
                let definition = Definition {
                    origin: entries,
                    schema: table.schema.clone(),
                    name: index.name.clone(),
                    columns,
                    shard_by: key.clone(),
                    key,
                    replicas: table.replicas,
                    first_hashes: table.first_hashes.clone(),
                    made_for: Some(id),
                    ..Definition::default()
                };
                self.tables.insert(entries, definition.into());
                table.indexes[place].entries = Some(entries);
            }
        }
        self.tables.insert(id, table.into());
        id
    }

    /// Drops the hidden tables that nothing needs. Those of an open change, or a frozen table, are still being filled.
    pub fn sweep(&mut self) {
        loop {
            let is_needed = |id: ObjectId, owner: &Arc<Definition>| {
                owner.frozen_by.is_some() || owner.indexes.iter().any(|index| index.entries == Some(id))
            };
            let unneeded = self.tables.iter().find(|(id, table)| {
                table.made_for.is_some_and(|owner| {
                    !matches!(self.objects.get(&owner), Some(Object::Change(SchemaChange { committed: None, .. })))
                        && !self.tables.get(&owner).is_some_and(|owner| is_needed(**id, owner))
                })
            });
            let Some(id) = unneeded.map(|(id, _)| *id) else { return };
            self.tables.remove(&id);
        }
    }

    /// Fails if a name is invalid or taken twice, or if a limit is exceeded.
    pub fn check(&self) -> Result<()> {
        let mut seen = BTreeSet::new();
        for (schema, name) in self.names() {
            check_name(name)?;
            if !seen.insert((schema, name)) {
                return Err(
                    SqlState::DUPLICATE_TABLE.error(format!("table, view or index {} already exists", quoted(name)))
                );
            }
        }
        if self
            .tables
            .values()
            .any(|table| table.indexes.len().max(table.checks.len()).max(table.foreign_keys.len()) > PARTS_MAX)
        {
            let limit =
                format!("a table has at most {PARTS_MAX} indexes, and as many CHECK constraints and foreign keys");
            return Err(SqlState::LIMIT_EXCEEDED.error(limit));
        }
        if self.last_id > ID_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("the cluster has used up its {ID_MAX} ids")));
        }
        Ok(())
    }
}

/// The entries of `now` that are new or changed since `before`, and `None` for each id that is gone.
fn difference<'a, T: Clone + PartialEq + 'a>(
    before: impl Iterator<Item = (&'a ObjectId, &'a T)>,
    now: impl Iterator<Item = (&'a ObjectId, &'a T)>,
) -> Vec<(ObjectId, Option<T>)> {
    let mut before: BTreeMap<_, _> = before.collect();
    let changed = now.filter(|(id, new)| before.remove(id) != Some(new));
    let changed: Vec<_> = changed.map(|(id, new)| (*id, Some(new.clone()))).collect();
    before.into_keys().map(|id| (*id, None)).chain(changed).collect()
}
