//! The changes that a transaction has made to the schema, which only it sees until it commits.
//!
//! They are laid over the newest schema, for as long as nobody else has changed the same tables and objects.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use windrow_catalog::{Definition, Object, ObjectId, Schema};
use windrow_cluster::{Table, Tables};
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::Timestamp;

/// A table or an object as the transaction has found it, and as it leaves it. `None` where there is none.
#[derive(Clone)]
struct Change<T> {
    before: Option<T>,
    after: Option<T>,
}

#[derive(Default)]
pub struct SchemaDraft {
    tables: BTreeMap<ObjectId, Change<Arc<Definition>>>,
    objects: BTreeMap<ObjectId, Change<Object>>,
    /// The stored tables that have got a constraint or been copied, each with the time that their rows were read at.
    fenced: BTreeMap<ObjectId, (Arc<Table>, Timestamp)>,
    /// The result of [`Self::laid_over`], with the version of the schema that it was for.
    view: Mutex<Option<(u64, Arc<Tables>)>>,
}

pub fn changed_meanwhile() -> Error {
    SqlState::CONFLICT.error("another transaction has changed the same part of the schema; try again")
}

impl SchemaDraft {
    /// This draft with the changes in `edited`, which is a copy of `stored` as the draft shows it.
    /// No other transaction may write the tables of `fenced` after `time`.
    pub fn with(&self, stored: &Tables, edited: &Schema, fenced: &[Arc<Table>], time: Timestamp) -> Self {
        let mut new = Self {
            tables: self.tables.clone(),
            objects: self.objects.clone(),
            fenced: self.fenced.clone(),
            view: Mutex::default(),
        };
        for (id, after) in edited.changed_tables() {
            let before = stored.by_id.get(&id).map(|table| table.definition.clone());
            new.tables.entry(id).or_insert(Change { before, after: None }).after = after.map(Arc::new);
        }
        for (id, after) in edited.changed_objects() {
            new.objects.entry(id).or_insert(Change { before: stored.objects.get(&id).cloned(), after: None }).after =
                after;
        }
        for table in fenced.iter().filter(|table| !self.has_made(table.id)) {
            new.fenced.entry(table.id).or_insert((table.clone(), time));
        }
        new
    }

    /// Whether the table is one that the transaction has created, and so has no stored row.
    pub fn has_made(&self, id: ObjectId) -> bool {
        self.tables.get(&id).is_some_and(|change| change.before.is_none())
    }

    fn remaining_tables(&self) -> impl Iterator<Item = (ObjectId, &Arc<Definition>)> {
        self.tables.iter().filter_map(|(id, change)| Some((*id, change.after.as_ref()?)))
    }

    /// Whether the transaction has dropped the table, other than a stored one for a copy of it.
    pub fn has_discarded(&self, table: &Table) -> bool {
        let is_copied = || self.remaining_tables().any(|(_, other)| other.origin == table.definition.origin);
        self.tables
            .get(&table.id)
            .is_some_and(|change| change.after.is_none() && (change.before.is_none() || !is_copied()))
    }

    /// Each stored table that no other may have written since a time, with that time and the epoch that it gets.
    pub fn fenced(&self) -> impl Iterator<Item = (Arc<Table>, Timestamp, u64)> {
        self.fenced.iter().map(|(id, (table, time))| {
            let epoch = self.tables.get(id).and_then(|change| change.after.as_ref()).map_or(0, |after| after.epoch);
            (table.clone(), *time, epoch)
        })
    }

    /// The stored tables that it has changed, with the greatest id of the indexes that each had.
    pub fn altered(&self) -> Vec<(ObjectId, u64)> {
        let last_index = |table: &Definition| table.indexes.iter().map(|index| index.id.0).max().unwrap_or(0);
        let kept = self.tables.iter().filter(|(_, change)| change.after.is_some());
        kept.filter_map(|(id, change)| Some((*id, last_index(change.before.as_ref()?)))).collect()
    }

    fn require_fit(&self, stored: &Tables) -> Result<()> {
        let tables = self.tables.iter().filter_map(|(id, change)| Some((id, change.before.as_ref()?)));
        let mut objects = self.objects.iter();
        let fits = tables
            .into_iter()
            .all(|(id, before)| stored.by_id.get(id).is_some_and(|table| table.definition == *before))
            && objects.all(|(id, change)| stored.objects.get(id) == change.before.as_ref());
        if fits { Ok(()) } else { Err(changed_meanwhile()) }
    }

    /// The schema as the transaction sees it.
    pub fn laid_over(&self, stored: &Tables) -> Result<Arc<Tables>> {
        let mut view = self.view.lock();
        if let Some((_, tables)) = view.as_ref().filter(|(version, _)| *version == stored.version) {
            return Ok(tables.clone());
        }
        self.require_fit(stored)?;
        let tables = self.tables.iter().map(|(id, change)| (*id, change.after.as_ref()));
        let objects = self.objects.iter().map(|(id, change)| (*id, change.after.as_ref()));
        Ok(view.insert((stored.version, stored.with_changes(tables, objects)?.into())).1.clone())
    }

    /// A copy of `stored` with the changes, for the commit.
    pub fn applied_to(&self, stored: &Tables) -> Result<Schema> {
        self.laid_over(stored)?;
        let mut schema = stored.edit();
        let dangling = schema.dangling();
        for (id, Change { after, .. }) in &self.tables {
            schema.tables.remove(id);
            schema.tables.extend(after.clone().map(|table| (*id, table)));
        }
        for (id, Change { after, .. }) in &self.objects {
            schema.objects.remove(id);
            schema.objects.extend(after.clone().map(|object| (*id, object)));
        }
        // A snapshot from before the commit lacks the rows of a copy.
        for (id, table) in self.remaining_tables().filter(|(id, _)| self.has_made(*id)) {
            if stored.table_by_origin(table.origin).is_some() {
                schema.table(id).filled_at = Timestamp::MAX;
            }
        }
        let mut names = std::collections::BTreeSet::new();
        let are_distinct = schema.objects.values().all(|object| match object {
            Object::Schema(name) => names.insert((None, name)),
            Object::Type(own) => names.insert((Some(&own.schema), &own.name)),
            _ => true,
        });
        let is_whole = are_distinct && schema.check().is_ok() && schema.dangling().is_subset(&dangling);
        if is_whole { Ok(schema) } else { Err(changed_meanwhile()) }
    }
}
