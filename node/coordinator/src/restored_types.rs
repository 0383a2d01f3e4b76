//! The enums and domains of a backup. Each gets an id of this cluster's, and with it another OID.

use std::collections::{BTreeMap, BTreeSet};

use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_catalog::{Column, Definition, Domain, Object, ObjectId, Schema, TypeKind, UserType, id_as_oid};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_sql::bind::stored;
use windrow_sql::ddl::uses_type;
use windrow_values::{Enum, Type};

use crate::backup::Contents;

#[derive(Default)]
pub struct RestoredTypes {
    /// For each type's id in the backup, the id and the definition that it has here.
    all: BTreeMap<ObjectId, (ObjectId, UserType)>,
    /// The types, and their schemas, that the cluster lacked.
    added: Vec<ObjectId>,
}

fn types(objects: &BTreeMap<ObjectId, Object>) -> impl Iterator<Item = (ObjectId, &UserType)> {
    objects.iter().filter_map(|(id, object)| if let Object::Type(own) = object { Some((*id, own)) } else { None })
}

fn namesake(schema: &Schema, own: &UserType) -> Option<(ObjectId, UserType)> {
    types(&schema.objects)
        .find(|(_, it)| it.schema == own.schema && it.name == own.name)
        .map(|(id, it)| (id, it.clone()))
}

/// Whether `later` is the enum `earlier`, with any labels that have been added since.
fn has_grown_from(later: &Enum, earlier: &Enum) -> bool {
    later.labels.iter().filter(|label| earlier.labels.contains(label)).eq(&earlier.labels)
}

impl RestoredTypes {
    /// A type whose name is taken gets the id of the one that has it. The others get new ones.
    fn reserve(schema: &mut Schema, contents: &Contents) -> Self {
        let mut restored = Self::default();
        let (enums, domains): (Vec<_>, Vec<_>) =
            types(&contents.objects).partition(|(_, own)| matches!(own.kind, TypeKind::Enum(_)));
        for (old, own) in enums.into_iter().chain(domains) {
            let existing = namesake(schema, own);
            let id = existing.as_ref().map_or_else(|| schema.new_id(), |(id, _)| *id);
            let kind = match (&own.kind, existing.map(|(_, it)| it.kind)) {
                (TypeKind::Enum(labels), Some(TypeKind::Enum(later))) if has_grown_from(&later, labels) => {
                    TypeKind::Enum(later)
                }
                (TypeKind::Enum(labels), _) => {
                    TypeKind::Enum(Enum { oid: id_as_oid(id), ..Enum::clone(labels) }.into())
                }
                (TypeKind::Domain(domain), _) => {
                    // The OIDs of its checks follow its own.
                    domain.checks.iter().for_each(|_| _ = schema.new_id());
                    TypeKind::Domain(Domain { oid: id_as_oid(id), base: restored.ty(&domain.base), ..domain.clone() })
                }
            };
            restored.all.insert(old, (id, UserType { kind, ..own.clone() }));
        }
        restored
    }

    /// The type that had this OID.
    fn find(&self, old: u32) -> Option<&TypeKind> {
        self.all.iter().find(|(id, _)| id_as_oid(**id) == old).map(|(_, (_, own))| &own.kind)
    }

    fn ty(&self, old: &Type) -> Type {
        match old {
            Type::Enum(labels) if let Some(TypeKind::Enum(new)) = self.find(labels.oid) => Type::Enum(new.clone()),
            Type::Array(element) => self.ty(element).array(),
            other => other.clone(),
        }
    }

    pub fn renumber(&self, column: &mut Column) {
        column.logical = column.logical.as_ref().map(|ty| self.ty(ty));
        if let Some(old) = &mut column.domain
            && let Some(TypeKind::Domain(new)) = self.find(old.oid)
        {
            *old = Domain { default: old.default.take(), ..new.clone() };
        }
    }

    /// Adds the types that `schema` lacks. One that it has must be defined alike.
    pub fn install(schema: &mut Schema, contents: &Contents) -> Result<Self> {
        let Self { all, mut added } = Self::reserve(schema, contents);
        for restored @ (id, own) in all.values() {
            let home = Object::Schema(own.schema.clone());
            if own.schema != DEFAULT_SCHEMA && !schema.objects.values().any(|object| *object == home) {
                let home_id = schema.new_id();
                schema.objects.insert(*added.push_mut(home_id), home);
            }
            match namesake(schema, own) {
                Some(existing) if existing == *restored => {}
                Some(_) => {
                    let name = quoted(&own.name);
                    return Err(SqlState::NOT_NOW.error(format_args!(
                        "type {name} exists with another definition, and nothing was restored; drop it first"
                    )));
                }
                None => _ = schema.objects.insert(*added.push_mut(*id), Object::Type(own.clone())),
            }
        }
        Ok(Self { all, added })
    }

    /// Each type's id in the backup, and here.
    pub fn new_ids(&self) -> Vec<(ObjectId, ObjectId)> {
        self.all.iter().map(|(old, (new, _))| (*old, *new)).collect()
    }

    /// Removes what [`Self::install`] added, unless a table or a view has come to use any of it.
    pub fn uninstall(&self, schema: &mut Schema) {
        let is_used = |id: &ObjectId| match schema.objects.get(id) {
            Some(Object::Type(own)) => schema.tables.values().any(|table| table_needs(table, *id, own)),
            Some(Object::Schema(name)) => schema.tables.values().any(|table| table.schema == *name),
            _ => false,
        };
        let is_needed_by = |(id, object): (&ObjectId, &Object)| {
            let is_added_schema = |name: &String| {
                self.added.iter().any(|id| schema.objects.get(id) == Some(&Object::Schema(name.clone())))
            };
            match object {
                Object::View(view) => {
                    is_added_schema(&view.schema) || view.reads.iter().any(|read| self.added.contains(&read.id))
                }
                Object::Type(own) => !self.added.contains(id) && is_added_schema(&own.schema),
                _ => false,
            }
        };
        if !self.added.iter().any(is_used) && !schema.objects.iter().any(is_needed_by) {
            schema.objects.retain(|id, _| !self.added.contains(id));
        }
    }
}

fn table_needs(table: &Definition, id: ObjectId, own: &UserType) -> bool {
    table.columns.iter().any(|column| uses_type(column, id))
        || stored::texts_of_table(table).any(|sql| stored::names_type(sql, own))
}

/// The types that the tables of a backup cannot do without.
pub fn needed_types(contents: &Contents) -> BTreeSet<ObjectId> {
    let mut needed = BTreeSet::new();
    let mut domains = Vec::<&Domain>::new();
    // A domain is made after the types that it needs, and so has a greater id.
    for (id, own) in Vec::from_iter(types(&contents.objects)).into_iter().rev() {
        let domain_needs = |domain: &&Domain| {
            uses_type(&Column::of_type(String::new(), &domain.base), id)
                || stored::texts_of_domain(domain).any(|sql| stored::names_type(sql, own))
        };
        if contents.tables.values().any(|table| table_needs(table, id, own)) || domains.iter().any(domain_needs) {
            needed.insert(id);
            domains.extend(if let TypeKind::Domain(domain) = &own.kind { Some(domain) } else { None });
        }
    }
    needed
}
