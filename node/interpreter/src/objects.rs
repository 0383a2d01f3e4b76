//! Our tables, views, indexes and sequences, with OIDs and definitions as PostgreSQL has them.
//!
//! An OID follows from an id in the catalog, so it is the same on every node.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_catalog::{Column, DefaultValue, Definition, Index, IndexKind, Object, ObjectId, View};
use windrow_cluster::{Named, Namespace};
use windrow_codec::{Result, Type};
use windrow_formats::postgres::types::{self, Oid, REGCLASS, REGTYPE};
use windrow_sql::ddl::restore;
use windrow_sql::parse::{self, listed, printed, quote, quote_text};
use windrow_sql::system_tables;

pub const CATALOG_SCHEMA: i64 = 11;

pub fn oid(id: ObjectId) -> i64 {
    16_384 + 2 * id.0 as i64
}

/// That of the constraint which an index or a check is.
pub fn constraint_oid(id: ObjectId) -> i64 {
    oid(id) + 1
}

pub enum Kind {
    System,
    Table(Arc<Definition>),
    View(Arc<View>),
    /// These two with the place of the index, and the slot of the column.
    Index(Arc<Definition>, usize),
    Sequence(Arc<Definition>, usize),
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

fn sequence_name(table: &Definition, column: &Column) -> String {
    format!("{}_{}_seq", table.name, column.name)
}

/// Each key's SQL, and its column if it is just that.
pub fn keys(table: &Definition, index: &Index) -> Result<Vec<(String, Option<usize>)>> {
    index
        .keys
        .iter()
        .map(|(sql, _)| Ok((printed(&restore(sql, table)?), windrow_sql::parameters::index(sql))))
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
            let mut add =
                |id, name: String, kind| relations.insert(oid(id), Relation { schema: schema.clone(), name, kind });
            let kind = match named {
                Named::View(_, view) => Kind::View(view.clone()),
                Named::Index(table, place) => Kind::Index(table.definition.clone(), *place),
                Named::Table(table) => {
                    let table = &table.definition;
                    for (slot, column, sequence) in
                        table.visible().filter_map(|(slot, it)| Some((slot, it, it.sequence()?)))
                    {
                        add(sequence.id, sequence_name(table, column), Kind::Sequence(table.clone(), slot));
                    }
                    Kind::Table(table.clone())
                }
            };
            add(named.origin(), name.clone(), kind);
        }
        Self { names: names.clone(), schemas, relations }
    }

    pub fn tables(&self) -> impl Iterator<Item = (i64, &Arc<Definition>)> {
        self.relations
            .iter()
            .filter_map(|(oid, it)| if let Kind::Table(table) = &it.kind { Some((*oid, table)) } else { None })
    }

    /// What a text means as a `regclass`, a `regtype` or a `regnamespace`.
    pub fn find(&self, text: &str, ty: Oid) -> Option<i64> {
        if ty == REGTYPE {
            return types::named(&text.trim().to_ascii_lowercase()).map(i64::from);
        }
        let mut parts = parse::dotted(text).ok()?;
        let name = parts.pop()?;
        if ty != REGCLASS {
            return self.schemas.get(&name).copied();
        }
        let path =
            parts.pop().map_or_else(|| [&["pg_catalog".to_owned()], &*self.names.path].concat(), |schema| vec![schema]);
        path.iter()
            .find_map(|schema| self.relations.iter().find(|(_, it)| it.schema == *schema && it.name == name))
            .map(|(oid, _)| *oid)
    }

    /// Whether its bare name finds it.
    pub fn is_visible(&self, wanted: i64) -> Option<bool> {
        let relation = self.relations.get(&wanted)?;
        Some(match relation.kind {
            Kind::System => true,
            Kind::Sequence(..) => self.names.path.contains(&relation.schema),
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
        let table = self.names.table(&parse::dotted(table).ok()?).ok()?.definition.clone();
        let column = Some(&table.columns[table.slot(column).ok()?]).filter(|column| column.sequence().is_some())?;
        Some(format!("{}.{}", quote(&table.schema), quote(&sequence_name(&table, column))))
    }

    pub fn default(&self, column: &Column) -> Option<String> {
        Some(match (&column.default, column.ty) {
            (DefaultValue::Constant(text), Type::Boolean) => (text == "t").to_string(),
            (DefaultValue::Constant(text), ty)
                if types::known(types::oid_of(ty))?.category == 'N'
                    && text.starts_with(|c: char| c.is_ascii_digit()) =>
            {
                text.clone()
            }
            (DefaultValue::Constant(text), ty) => {
                format!("{}::{}", quote_text(text), types::spelled(types::oid_of(ty), -1))
            }
            (DefaultValue::Now, _) => "now()".into(),
            (DefaultValue::RandomUuid, _) => "gen_random_uuid()".into(),
            (DefaultValue::Expression(sql), _) => sql.clone(),
            (DefaultValue::Sequence(it), _) if it.identity.is_none() => {
                format!("nextval({}::regclass)", quote_text(&self.name_of(oid(it.id))?))
            }
            _ => return None,
        })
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
        let predicate = index
            .predicate
            .as_ref()
            .map(|sql| restore(sql, table).map(|it| format!(" WHERE {}", printed(&it))))
            .transpose()?;
        let (unique, on) = (
            if index.kind == IndexKind::Plain { "" } else { "UNIQUE " },
            format!("{}.{}", quote(schema), quote(&table.name)),
        );
        Ok(Some(format!(
            "CREATE {unique}INDEX {} ON {on} USING {} ({keys}){}",
            quote(name),
            index.method,
            predicate.unwrap_or_default()
        )))
    }

    pub fn constraint_definition(&self, oid: i64) -> Result<Option<String>> {
        if let Some(Relation { kind: Kind::Index(table, place), .. }) = self.relations.get(&oid.saturating_sub(1)) {
            let index = &table.indexes[*place];
            let word = if index.kind == IndexKind::PrimaryKey { "PRIMARY KEY" } else { "UNIQUE" };
            return Ok(Some(format!("{word} ({})", listed(keys(table, index)?.into_iter().map(|(sql, _)| sql)))));
        }
        let mut checks = self.tables().flat_map(|(_, table)| table.checks.iter().map(move |check| (table, check)));
        let found = checks.find(|(_, check)| constraint_oid(check.id) == oid);
        found.map(|(table, check)| Ok(format!("CHECK ({})", printed(&restore(&check.sql, table)?)))).transpose()
    }
}
