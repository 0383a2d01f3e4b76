//! DROP of tables, views, indexes, sequences, schemas and types.

use windrow_catalog::definition::DEFAULT_SCHEMA;
use windrow_catalog::{Object, Pinned};
use windrow_cluster::Named;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::unsupported;
use windrow_syntax::ast::ObjectKind;

use super::{Editor, thawed};

pub fn needed(what: &str, by: &str) -> Error {
    SqlState::STILL_NEEDED.error(format_args!("cannot drop {what}, since {} depends on it; use CASCADE", quoted(by)))
}

impl Editor<'_> {
    /// Drops the views with a read that `is_lost`, and those that read them. Without `cascade` there must be none.
    pub(super) fn drop_views(&mut self, what: &str, cascade: bool, is_lost: impl Fn(&Pinned) -> bool) -> Result<()> {
        let mut dropped = Vec::new();
        loop {
            let dependent = self.schema.objects.iter().find_map(|(id, object)| match object {
                Object::View(view) if view.reads.iter().any(|read| is_lost(read) || dropped.contains(&read.id)) => {
                    Some((*id, &view.name))
                }
                _ => None,
            });
            match dependent {
                Some((_, name)) if !cascade => return Err(needed(what, name)),
                Some((id, _)) => drop(self.schema.objects.remove(dropped.push_mut(id))),
                None => return Ok(()),
            }
        }
    }

    pub(super) fn drop(
        &mut self,
        kind: ObjectKind,
        names: &[Vec<String>],
        if_exists: bool,
        cascade: bool,
    ) -> Result<&'static str> {
        let tag = match kind {
            ObjectKind::Table => "DROP TABLE",
            ObjectKind::View => "DROP VIEW",
            ObjectKind::Index => "DROP INDEX",
            ObjectKind::Schema => "DROP SCHEMA",
            ObjectKind::Type => "DROP TYPE",
            ObjectKind::Domain => "DROP DOMAIN",
            ObjectKind::Sequence => "DROP SEQUENCE",
        };
        let word = tag["DROP ".len()..].to_lowercase();
        let mut going = Vec::new();
        let mut types = Vec::new();
        for parts in names {
            let name = parts.join(".");
            let missing = |state: SqlState| state.error(format_args!("{word} {} does not exist", quoted(&name)));
            match (kind, self.names.find(parts)) {
                (ObjectKind::Type | ObjectKind::Domain, _) => match self.names.find_type(parts) {
                    Some((_, own))
                        if kind == ObjectKind::Domain && matches!(own.kind, windrow_catalog::TypeKind::Enum(_)) =>
                    {
                        return Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("{} is no domain", quoted(&name))));
                    }
                    Some((id, _)) => types.push(id),
                    None => self.excuse(if_exists, super::types::no_such_type(parts))?,
                },
                (ObjectKind::Schema, _) => match self.names.tables.schemas.get(&name) {
                    None => self.excuse(if_exists, missing(SqlState::INVALID_SCHEMA))?,
                    Some(_) if name == DEFAULT_SCHEMA => return Err(unsupported("dropping the schema public")),
                    Some(members) => {
                        let own_types = self.names.tables.objects.iter().filter_map(|(id, object)| match object {
                            Object::Type(own) if own.schema == name => Some((*id, &own.name)),
                            _ => None,
                        });
                        types.extend(own_types.clone().map(|(id, _)| id));
                        if let Some(member) =
                            members.keys().chain(own_types.map(|(_, name)| name)).next().filter(|_| !cascade)
                        {
                            return Err(needed(&format!("schema {}", quoted(&name)), member));
                        }
                        going.extend(members.values().filter(|member| !matches!(member, Named::Index(..))).cloned());
                        self.schema.objects.retain(|_, object| *object != Object::Schema(name.clone()));
                    }
                },
                (ObjectKind::Table, Ok(named @ Named::Table(_)))
                | (ObjectKind::View, Ok(named @ Named::View(..)))
                | (ObjectKind::Sequence, Ok(named @ Named::Sequence(_)))
                | (ObjectKind::Index, Ok(named @ Named::Index(..))) => going.push(named),
                (_, Ok(_)) => {
                    return Err(SqlState::WRONG_OBJECT_TYPE.error(format_args!("{} is no {word}", quoted(&name))));
                }
                (ObjectKind::Index, Err(_)) => self.excuse(if_exists, missing(SqlState::UNDEFINED_OBJECT))?,
                (_, Err(_)) => self.excuse(if_exists, missing(SqlState::UNDEFINED_TABLE))?,
            }
        }
        for named in &going {
            match named {
                Named::Table(table) => drop(self.schema.tables.remove(&table.id)),
                Named::View(id, _) => drop(self.schema.objects.remove(id)),
                Named::Sequence(own) if self.names.tables.objects.contains_key(&named.origin()) => {
                    self.schema.objects.remove(&own.sequence.origin());
                }
                Named::Sequence(_) if kind == ObjectKind::Schema => {}
                // It is a column's own.
                Named::Sequence(own) => {
                    let owner =
                        own.owner.and_then(|(origin, slot)| Some((self.names.tables.table_by_origin(origin)?, slot)));
                    let (table, slot) = owner.ok_or_else(windrow_common::error::internal)?;
                    if !cascade || own.sequence.identity.is_some() {
                        return Err(needed("the sequence", &table.definition.name));
                    }
                    self.schema.table(table.id).columns[slot].default = windrow_catalog::DefaultValue::Null;
                }
                Named::Index(table, place) if table.definition.indexes[*place].kind.is_constraint() => {
                    return Err(
                        SqlState::STILL_NEEDED.error("the index is a constraint's; use ALTER TABLE … DROP CONSTRAINT")
                    );
                }
                Named::Index(table, _) => {
                    self.schema.table(thawed(table.clone())?.id).indexes.retain(|index| index.id != named.origin())
                }
            }
        }
        self.drop_views(&format!("the {word}"), cascade, |read| going.iter().any(|named| named.origin() == read.id))?;
        types.into_iter().try_for_each(|id| self.drop_type(id, cascade))?;
        self.drop_dependents(&format!("the {word}"), cascade)?;
        self.require_types_of_domains().map(|()| tag)
    }
}
