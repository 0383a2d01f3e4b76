//! The enums and domains of a backup. Each gets an id of this cluster's, and with it another OID.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use windrow_catalog::{Column, Domain, Object, ObjectId, Schema, TypeKind, UserType, id_as_oid};
use windrow_cluster::Catalog;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_values::{Enum, Type};

use crate::backup::Contents;
use crate::define::redefine;

/// For each type's id in the backup, the one that it has here.
#[derive(Default)]
pub struct RestoredTypes(BTreeMap<ObjectId, ObjectId>);

fn types(objects: &BTreeMap<ObjectId, Object>) -> impl Iterator<Item = (ObjectId, &UserType)> {
    objects.iter().filter_map(|(id, object)| if let Object::Type(own) = object { Some((*id, own)) } else { None })
}

impl RestoredTypes {
    /// A type whose name is taken gets the id of the one that has it. The others get new ones.
    pub async fn reserve(catalog: &Catalog, contents: &Contents) -> Result<Self> {
        let ids = Mutex::new(BTreeMap::new());
        let reserve = |schema: &mut Schema| {
            for (old, own) in types(&contents.objects) {
                let namesake = types(&schema.objects)
                    .find(|(_, it)| it.schema == own.schema && it.name == own.name)
                    .map(|(id, _)| id);
                ids.lock().insert(old, namesake.unwrap_or_else(|| schema.new_id()));
                if let TypeKind::Domain(domain) = &own.kind {
                    domain.checks.iter().for_each(|_| _ = schema.new_id());
                }
            }
            Ok(())
        };
        if types(&contents.objects).next().is_some() {
            redefine(catalog, reserve).await?;
        }
        Ok(Self(ids.into_inner()))
    }

    fn oid(&self, old: u32) -> u32 {
        self.0.iter().find(|(id, _)| id_as_oid(**id) == old).map_or(old, |(_, new)| id_as_oid(*new))
    }

    fn labels(&self, old: &Enum) -> Arc<Enum> {
        Enum { oid: self.oid(old.oid), ..old.clone() }.into()
    }

    fn ty(&self, old: &Type) -> Type {
        match old {
            Type::Enum(labels) => Type::Enum(self.labels(labels)),
            Type::Array(element) => self.ty(element).array(),
            other => other.clone(),
        }
    }

    fn domain(&self, old: &Domain) -> Domain {
        Domain { oid: self.oid(old.oid), base: self.ty(&old.base), ..old.clone() }
    }

    pub fn renumber(&self, column: &mut Column) {
        column.logical = column.logical.as_ref().map(|ty| self.ty(ty));
        column.domain = column.domain.as_ref().map(|domain| self.domain(domain));
    }

    /// Adds the types that `schema` lacks, and returns all their ids. One that it has must be defined alike.
    pub fn install(&self, schema: &mut Schema, contents: &Contents) -> Result<BTreeMap<ObjectId, ObjectId>> {
        for (old, own) in types(&contents.objects) {
            let kind = match &own.kind {
                TypeKind::Enum(labels) => TypeKind::Enum(self.labels(labels)),
                TypeKind::Domain(domain) => TypeKind::Domain(self.domain(domain)),
            };
            let restored = UserType { kind, ..own.clone() };
            let differs = |(id, it): (ObjectId, &UserType)| {
                it.schema == own.schema && it.name == own.name && (id != self.0[&old] || *it != restored)
            };
            if types(&schema.objects).any(differs) {
                let name = quoted(&own.name);
                return Err(SqlState::NOT_NOW.error(format_args!(
                    "type {name} exists with another definition, and nothing was restored; drop it first"
                )));
            }
            schema.objects.insert(self.0[&old], Object::Type(restored));
        }
        Ok(self.0.clone())
    }
}
