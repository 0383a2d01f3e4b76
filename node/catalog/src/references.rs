//! Whether all that the schema's tables and objects refer to exists.
//!
//! Each statement keeps that true by itself. But two transactions may each be right on the schema that they saw, and
//! wrong together, as when one drops the table that the other's new view reads.

use std::collections::{BTreeMap, BTreeSet};

use crate::definition::DEFAULT_SCHEMA;
use crate::{Column, Definition, Object, ObjectId, Schema, TypeKind, id_as_oid};

struct Known<'a> {
    schemas: BTreeSet<&'a str>,
    tables: BTreeMap<ObjectId, &'a Definition>,
    objects: &'a BTreeMap<ObjectId, Object>,
    types: BTreeMap<u32, &'a TypeKind>,
}

impl Known<'_> {
    fn has_type(&self, ty: &windrow_values::Type) -> bool {
        match ty.element().unwrap_or(ty) {
            windrow_values::Type::Enum(own) => {
                matches!(self.types.get(&own.oid), Some(TypeKind::Enum(known)) if known.labels == own.labels)
            }
            _ => true,
        }
    }

    fn suits_column(&self, column: &Column) -> bool {
        let is_current = |copy: &crate::Sequence| match self.objects.get(&copy.origin()) {
            Some(Object::Sequence(known)) => known.sequence == *copy,
            _ => true,
        };
        column.logical.iter().all(|ty| self.has_type(ty))
            && column.domain.iter().all(|domain| self.types.contains_key(&domain.oid))
            && column.sequences().iter().all(is_current)
    }

    fn suits_table(&self, table: &Definition) -> bool {
        let has_parent = |key: &crate::ForeignKey| {
            self.tables.get(&key.parent).is_some_and(|parent| parent.parent_key(&key.parent_slots).is_some())
        };
        self.schemas.contains(table.schema.as_str())
            && table.foreign_keys.iter().all(has_parent)
            && table.visible().all(|(_, column)| self.suits_column(column))
    }

    fn has_column(&self, table: ObjectId, slot: usize) -> bool {
        self.tables.get(&table).and_then(|table| table.columns.get(slot)).is_some_and(|column| !column.is_hidden())
    }

    fn suits_object(&self, object: &Object) -> bool {
        let has_read = |read: &crate::Pinned| match self.tables.contains_key(&read.id) {
            true => read.columns.iter().all(|(slot, _)| !read.uses(*slot) || self.has_column(read.id, *slot)),
            false => self.objects.contains_key(&read.id),
        };
        match object {
            Object::View(view) => self.schemas.contains(view.schema.as_str()) && view.reads.iter().all(has_read),
            Object::Type(own) => self.schemas.contains(own.schema.as_str()),
            Object::Sequence(own) => {
                self.schemas.contains(own.schema.as_str())
                    && own.owner.is_none_or(|(table, slot)| self.has_column(table, slot))
            }
            Object::Schema(_) | Object::User(_) | Object::Change(_) => true,
        }
    }
}

impl Schema {
    /// The tables and objects that refer to something which is gone, or has changed without them.
    pub fn dangling(&self) -> BTreeSet<ObjectId> {
        let tables = self.tables.iter().filter(|(_, table)| table.made_for.is_none());
        let mut known = Known {
            schemas: [DEFAULT_SCHEMA].into(),
            tables: tables.clone().map(|(_, table)| (table.origin, &**table)).collect(),
            objects: &self.objects,
            types: BTreeMap::new(),
        };
        for (id, object) in &self.objects {
            match object {
                Object::Schema(name) => _ = known.schemas.insert(name),
                Object::Type(own) => _ = known.types.insert(id_as_oid(*id), &own.kind),
                _ => {}
            }
        }
        let tables = tables.filter(|(_, table)| !known.suits_table(table)).map(|(id, _)| *id);
        tables.chain(self.objects.iter().filter(|(_, object)| !known.suits_object(object)).map(|(id, _)| *id)).collect()
    }
}
