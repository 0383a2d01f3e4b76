//! The enums and domains of a backup. Each gets an id of this cluster's, and with it another OID.

use std::collections::BTreeMap;

use windrow_catalog::{Column, Domain, Object, ObjectId, Schema, TypeKind, UserType, id_as_oid};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_values::{Enum, Type};

use crate::backup::Contents;

/// For each type's id in the backup, the id and the definition that it has here.
#[derive(Default)]
pub struct RestoredTypes(BTreeMap<ObjectId, (ObjectId, UserType)>);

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
    pub fn reserve(schema: &mut Schema, contents: &Contents) -> Self {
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
            restored.0.insert(old, (id, UserType { kind, ..own.clone() }));
        }
        restored
    }

    /// The type that had this OID.
    fn find(&self, old: u32) -> Option<&TypeKind> {
        self.0.iter().find(|(id, _)| id_as_oid(**id) == old).map(|(_, (_, own))| &own.kind)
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

    /// Adds the types that `schema` lacks, and returns each one's old and new id. One that it has must be defined alike.
    pub fn install(&self, schema: &mut Schema) -> Result<Vec<(ObjectId, ObjectId)>> {
        for restored @ (id, own) in self.0.values() {
            if namesake(schema, own).is_some_and(|existing| existing != *restored) {
                let name = quoted(&own.name);
                return Err(SqlState::NOT_NOW.error(format_args!(
                    "type {name} exists with another definition, and nothing was restored; drop it first"
                )));
            }
            schema.objects.insert(*id, Object::Type(own.clone()));
        }
        Ok(self.0.iter().map(|(old, (new, _))| (*old, *new)).collect())
    }
}
