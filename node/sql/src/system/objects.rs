//! Our tables, views, indexes and sequences, with OIDs and definitions as PostgreSQL has them.
//!
//! An OID follows from an id in the catalog, so it is the same on every node.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::{
    Column, DefaultValue, Deferral, Definition, Index, IndexKind, NamedSequence, Object, ObjectId, TypeKind, UserType,
    View, id_as_oid,
};
use windrow_cluster::{Named, Namespace};
use windrow_codec::Result;
use windrow_formats::postgres::USER;
use windrow_syntax::{dotted_name, quote_name as quote, quote_text};
use windrow_values::{Category, Datum, Reg, Type};

use super::tables as system_tables;
use crate::bind::stored::restored;

/// The OID of the default user.
const OWNER: i64 = 10;
pub const CATALOG_SCHEMA: i64 = 11;

pub fn oid(id: ObjectId) -> i64 {
    id_as_oid(id).into()
}

/// That of the constraint which an index or a check is.
pub fn constraint_oid(id: ObjectId) -> i64 {
    oid(id) + 1
}

/// A domain takes one id for itself and one for each of its checks, which this gives the place of.
fn domain_check_place(constraint: i64, domain: i64) -> Option<usize> {
    usize::try_from(constraint - domain - 3).ok().filter(|offset| offset % 2 == 0).map(|offset| offset / 2)
}

fn listed(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

pub enum Kind {
    System,
    Table(Arc<Definition>),
    View(Arc<View>),
    /// With the place of the index.
    Index(Arc<Definition>, usize),
    Sequence(Arc<NamedSequence>),
}

pub struct Relation {
    pub schema: String,
    pub name: String,
    pub kind: Kind,
}

pub struct Objects {
    names: Namespace,
    pub schemas: BTreeMap<String, i64>,
    pub relations: BTreeMap<i64, Relation>,
}

/// A column's `attnum`.
pub fn number_of(table: &Definition, slot: usize) -> usize {
    table.visible().take_while(|(earlier, _)| *earlier < slot).count() + 1
}

/// Each key's SQL, and its column if it is just that.
pub fn keys(table: &Definition, index: &Index) -> Result<Vec<(String, Option<usize>)>> {
    index
        .keys
        .iter()
        .map(|(sql, _)| {
            Ok((
                restored(sql, table)?,
                sql.strip_prefix('$').and_then(|number| number.parse::<usize>().ok()).map(|number| number - 1),
            ))
        })
        .collect()
}

impl Objects {
    pub fn of(names: &Namespace) -> Self {
        let mut schemas = BTreeMap::from(
            [("pg_catalog", CATALOG_SCHEMA), ("public", 2200), ("information_schema", 13_000)]
                .map(|(name, oid)| (name.to_owned(), oid)),
        );
        schemas.extend(
            names.tables.objects.iter().filter_map(|(id, it)| {
                if let Object::Schema(name) = it { Some((name.clone(), oid(*id))) } else { None }
            }),
        );
        let system = system_tables::ALL.iter().map(|(name, oid, _)| {
            (*oid, Relation { schema: "pg_catalog".into(), name: name.to_string(), kind: Kind::System })
        });
        let mut relations: BTreeMap<_, _> = system.collect();
        for (schema, (name, named)) in
            names.tables.schemas.iter().flat_map(|(schema, all)| all.iter().map(move |it| (schema, it)))
        {
            let kind = match named {
                Named::View(_, view) => Kind::View(view.clone()),
                Named::Index(table, place) => Kind::Index(table.definition.clone(), *place),
                Named::Table(table) => Kind::Table(table.definition.clone()),
                Named::Sequence(own) => Kind::Sequence(own.clone()),
            };
            relations.insert(oid(named.origin()), Relation { schema: schema.clone(), name: name.clone(), kind });
        }
        Self { names: names.clone(), schemas, relations }
    }

    pub fn tables(&self) -> impl Iterator<Item = (i64, &Arc<Definition>)> {
        self.relations
            .iter()
            .filter_map(|(oid, it)| if let Kind::Table(table) = &it.kind { Some((*oid, table)) } else { None })
    }

    /// The enums and domains, by OID.
    pub fn types(&self) -> impl Iterator<Item = (i64, &UserType)> {
        self.names
            .tables
            .objects
            .iter()
            .filter_map(|(id, it)| if let Object::Type(own) = it { Some((oid(*id), own)) } else { None })
    }

    pub fn role_name(&self, wanted: i64) -> Option<&str> {
        let own = self.names.tables.users().find(|(id, _)| oid(*id) == wanted).map(|(_, user)| user.name.as_str());
        own.or((wanted == OWNER).then_some(USER))
    }

    /// A type as `format_type` spells it.
    pub fn type_name(&self, wanted: i64, modifier: Option<i64>) -> Option<String> {
        if let Some(ty) = Type::of_oid(wanted as u32) {
            return Some(match (ty, modifier) {
                (Type::Char(_), Some(..0)) => "bpchar".into(),
                (ty, modifier) => ty.with_modifier(modifier.unwrap_or(-1) as i32).to_string(),
            });
        }
        let (own_oid, own) = self.types().find(|(own, _)| (*own..=own + 1).contains(&wanted))?;
        let is_visible =
            self.names.find_type(std::slice::from_ref(&own.name)).is_some_and(|(id, _)| oid(id) == own_oid);
        let schema = if is_visible { String::new() } else { quote(&own.schema) + "." };
        Some(format!("{schema}{}{}", quote(&own.name), if own_oid == wanted { "" } else { "[]" }))
    }

    /// The value of a `reg` type that has this OID.
    pub fn named(&self, oid: i64, kind: Reg) -> Datum {
        let name = match kind {
            _ if oid == 0 => Some("-".into()),
            Reg::Type => self.type_name(oid, None),
            Reg::Role => self.role_name(oid).map(quote),
            Reg::Class | Reg::Namespace => self.name_of(oid),
            Reg::Proc | Reg::Procedure => {
                super::rows::routines().into_iter().find(|(own, _)| *own == oid).map(|(_, name)| name)
            }
        };
        Datum::named(oid, name.unwrap_or_else(|| oid.to_string()))
    }

    /// The OID that a text means as a value of a `reg` type.
    pub fn find(&self, text: &str, kind: Reg) -> Option<i64> {
        if kind == Reg::Type {
            let declared = crate::bind::types::resolve(&windrow_syntax::type_name(text).ok()?, &self.names).ok()?;
            return Some(declared.domain.map_or(declared.ty.oid(), |domain| domain.oid).into());
        }
        let mut parts = dotted_name(text).ok()?;
        if let (Reg::Class, Ok(named), None) = (kind, self.names.find(&parts), super::find(&parts, &[])) {
            return Some(oid(named.origin()));
        }
        let name = parts.pop()?;
        match kind {
            Reg::Namespace => self.schemas.get(&name).copied(),
            Reg::Role => self
                .names
                .tables
                .users()
                .find(|(_, user)| user.name == name)
                .map(|(id, _)| oid(id))
                .or((name == USER).then_some(OWNER)),
            Reg::Class => {
                let path = parts
                    .pop()
                    .map_or_else(|| [&["pg_catalog".to_owned()], &*self.names.path].concat(), |schema| vec![schema]);
                path.iter()
                    .find_map(|schema| self.relations.iter().find(|(_, it)| it.schema == *schema && it.name == name))
                    .map(|(oid, _)| *oid)
            }
            _ => super::rows::routines().into_iter().find(|(_, own)| *own == name).map(|(oid, _)| oid),
        }
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, wanted: i64) -> Option<bool> {
        let relation = self.relations.get(&wanted)?;
        Some(match relation.kind {
            Kind::System => true,
            _ => self.names.find(std::slice::from_ref(&relation.name)).is_ok_and(|named| oid(named.origin()) == wanted),
        })
    }

    /// Of a relation or a schema.
    pub fn name_of(&self, oid: i64) -> Option<String> {
        let Some(Relation { schema, name, .. }) = self.relations.get(&oid) else {
            return self.schemas.iter().find(|(_, known)| **known == oid).map(|(name, _)| quote(name));
        };
        Some(if self.is_visible(oid)? { quote(name) } else { format!("{}.{}", quote(schema), quote(name)) })
    }

    pub fn serial_sequence(&self, table: &str, column: &str) -> Option<String> {
        let table = self.names.table(&dotted_name(table).ok()?).ok()?.definition.clone();
        let owner = Some((table.origin, table.slot(column).ok()?));
        let own = self.names.tables.sequences().find(|own| own.owner == owner)?;
        Some(format!("{}.{}", quote(&own.schema), quote(&own.name)))
    }

    pub fn default(&self, column: &Column) -> Option<String> {
        Some(match (&column.default, column.sql_type()) {
            _ if column.domain.as_ref().is_some_and(|domain| domain.default.is_some()) => return None,
            (DefaultValue::Constant(text), Type::Bool) => (text == "t").to_string(),
            (DefaultValue::Constant(text), ty)
                if ty.category() == Category::Number && text.starts_with(|c: char| c.is_ascii_digit()) =>
            {
                text.clone()
            }
            (DefaultValue::Constant(text), ty) => {
                format!("{}::{}", quote_text(text), self.type_name(ty.oid().into(), Some(-1))?)
            }
            (DefaultValue::Now, _) => "now()".into(),
            (DefaultValue::RandomUuid, _) => "gen_random_uuid()".into(),
            (DefaultValue::Expression(sql), _) => sql.clone(),
            (DefaultValue::Sequence(it), _) if it.identity.is_none() => self.call_of_nextval(it.origin()),
            (DefaultValue::Drawing { sql, sequences }, _) => {
                windrow_syntax::replace_parameters(sql, |place| self.call_of_nextval(sequences[place].origin())).ok()?
            }
            _ => return None,
        })
    }

    fn call_of_nextval(&self, sequence: ObjectId) -> String {
        format!("nextval({}::regclass)", quote_text(&self.name_of(oid(sequence)).unwrap_or_default()))
    }

    /// The table that a foreign key refers to.
    pub fn parent(&self, key: &windrow_catalog::ForeignKey) -> Option<&Definition> {
        self.names.tables.table_by_origin(key.parent).map(|table| &*table.definition)
    }

    pub fn view_definition(&self, oid: i64) -> Option<String> {
        if let Kind::View(view) = &self.relations.get(&oid)?.kind { Some(format!(" {};", view.sql)) } else { None }
    }

    /// The whole of it, or with a `key` from 1 up, that key.
    pub fn index_definition(&self, oid: i64, key: i64) -> Result<Option<String>> {
        let Some(Relation { kind: Kind::Index(table, place), schema, name }) = self.relations.get(&oid) else {
            return Ok(None);
        };
        let (index, keys) = (&table.indexes[*place], keys(table, &table.indexes[*place])?);
        if key > 0 {
            return Ok(keys.into_iter().nth(key as usize - 1).map(|(sql, _)| sql));
        }
        let keys = listed(keys.iter().zip(&index.keys).map(|((sql, _), (_, options))| format!("{sql}{options}")));
        let predicate =
            index.predicate.as_ref().map(|sql| restored(sql, table).map(|sql| format!(" WHERE {sql}"))).transpose()?;
        let (unique, on) = (
            if index.kind == IndexKind::Plain { "" } else { "UNIQUE " },
            format!("{}.{}", quote(schema), quote(&table.name)),
        );
        Ok(Some(format!(
            "CREATE {unique}INDEX {} ON {on} USING {} ({keys}){}{}",
            quote(name),
            index.method,
            if index.equates_nulls { " NULLS NOT DISTINCT" } else { "" },
            predicate.unwrap_or_default()
        )))
    }

    pub fn constraint_definition(&self, oid: i64) -> Result<Option<String>> {
        if let Some(Relation { kind: Kind::Index(table, place), .. }) = self.relations.get(&oid.saturating_sub(1)) {
            let index = &table.indexes[*place];
            let word = if index.kind == IndexKind::PrimaryKey { "PRIMARY KEY" } else { "UNIQUE" };
            let nulls = if index.equates_nulls { " NULLS NOT DISTINCT" } else { "" };
            let deferral = match index.deferral {
                Deferral::Never => "",
                Deferral::Allowed => " DEFERRABLE",
                Deferral::Initially => " DEFERRABLE INITIALLY DEFERRED",
            };
            let keys = listed(keys(table, index)?.into_iter().map(|(sql, _)| sql));
            return Ok(Some(format!("{word}{nulls} ({keys}){deferral}")));
        }
        let mut foreign = self.tables().flat_map(|(_, table)| table.foreign_keys.iter().map(move |key| (table, key)));
        if let Some((table, key)) = foreign.find(|(_, key)| constraint_oid(key.id) == oid) {
            let parent = self.parent(key).zip(self.name_of(self::oid(key.parent)));
            return Ok(parent.map(|(parent, name)| crate::ddl::definition_of_foreign_key(key, table, parent, &name)));
        }
        if let Some((own, TypeKind::Domain(domain))) = self.types().map(|(own, it)| (own, &it.kind)).find(|(own, kind)| matches!(kind, TypeKind::Domain(it) if domain_check_place(oid, *own).is_some_and(|place| place < it.checks.len()))) {
            let check = domain_check_place(oid, own).and_then(|place| domain.checks.get(place));
            return check.map(|(_, sql)| Ok(format!("CHECK ({})", windrow_syntax::replace_parameters(sql, |_| "VALUE".into())?))).transpose();
        }
        let mut checks = self.tables().flat_map(|(_, table)| table.checks.iter().map(move |check| (table, check)));
        let found = checks.find(|(_, check)| constraint_oid(check.id) == oid);
        let Some((table, check)) = found else { return Ok(None) };
        let validity = if check.is_unvalidated { " NOT VALID" } else { "" };
        Ok(Some(format!("CHECK ({}){validity}", restored(&check.sql, table)?)))
    }
}
