//! A table's rows in `pg_constraint`.

use windrow_catalog::{Deferral, Definition, ForeignKey, IndexKind, ObjectId};
use windrow_codec::Result;
use windrow_values::Datum;

use super::objects::{Objects, constraint_oid, number_of, oid};
use super::rows::row;
use crate::bind::stored::restored;
use crate::ddl::action_words;

fn numbers(table: &Definition, slots: &[usize]) -> Datum {
    slots.iter().map(|slot| number_of(table, *slot)).collect()
}

/// The columns from `condeferrable` to `conislocal`.
fn flags(deferral: Deferral, is_unvalidated: bool) -> Vec<Datum> {
    row![deferral != Deferral::Never, deferral == Deferral::Initially, false, !is_unvalidated, true]
}

/// The OID of the index that a foreign key refers to, or 0 if the parent has a key without one.
fn parent_index(key: &ForeignKey, parent: &Definition) -> i64 {
    let serves = |index: &&windrow_catalog::Index| {
        index.is_unique_on_columns()
            && index.slots.len() == key.slots.len()
            && index.slots.iter().all(|slot| key.parent_slots.contains(slot))
    };
    parent.indexes.iter().find(serves).map_or(0, |index| oid(index.id))
}

pub fn rows(table: &Definition, schema: i64, objects: &Objects) -> Result<Vec<Vec<Datum>>> {
    let start = |id: ObjectId, name: &str, kind: &str, index: i64, slots: &[usize]| {
        row![constraint_oid(id), name, schema, kind, oid(table.origin), index, numbers(table, slots)]
    };
    let mut rows = Vec::new();
    for index in table.indexes.iter().filter(|index| index.kind.is_constraint()) {
        let kind = if index.kind == IndexKind::PrimaryKey { "p" } else { "u" };
        let start = start(index.id, &index.name, kind, oid(index.id), &index.slots);
        rows.push([start, row![Datum::Null, 0, Datum::Null, 0, 0], flags(index.deferral, false)].concat());
    }
    for check in &table.checks {
        let start = start(check.id, &check.name, "c", 0, &check.slots);
        let middle = row![restored(&check.sql, table)?, 0, Datum::Null, 0, 0];
        rows.push([start, middle, flags(Deferral::Never, check.is_unvalidated)].concat());
    }
    for (key, parent) in table.foreign_keys.iter().filter_map(|key| Some((key, objects.parent(key)?))) {
        let start = start(key.id, &key.name, "f", parent_index(key, parent), &key.slots);
        let middle = row![Datum::Null, 0, numbers(parent, &key.parent_slots), 0, oid(key.parent)];
        let to_set = (!key.slots_to_set.is_empty()).then(|| numbers(table, &key.slots_to_set));
        let matching = if key.matches_full { "f" } else { "s" };
        let end = row![action_words(key.on_update).1, action_words(key.on_delete).1, matching, 0, to_set];
        rows.push([start, middle, flags(key.deferral, key.is_unvalidated), end].concat());
    }
    Ok(rows)
}
