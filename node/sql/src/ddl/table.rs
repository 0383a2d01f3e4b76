//! CREATE TABLE and CREATE INDEX, and the parts of a table that ALTER TABLE can add too.

use windrow_catalog::definition::{REPLICAS_MAX, SHARDS_MAX, check_name};
use windrow_catalog::{Check, Column, Definition, Index, IndexKind, Object, ObjectId};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_syntax::ast::{self, Constraint, Rule};
use windrow_values::{Type, unsupported};

use super::column::require_storable;
use super::{Editor, thawed};
use crate::bind::stored;
use crate::prepared::Prepared;

/// How PostgreSQL's storage parameters begin. They are accepted, and do nothing.
const STORAGE_PARAMETERS: [&str; 8] =
    ["autovacuum_", "fillfactor", "log_autovacuum", "oids", "parallel_workers", "toast", "user_catalog", "vacuum_"];

pub fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_TABLE_DEFINITION.error(cause)
}

/// Fails unless these slots can be unique. Their stored bytes must tell whether two values are equal.
fn require_keys(table: &Definition, slots: &[usize]) -> Result<()> {
    match slots
        .iter()
        .map(|slot| table.columns[*slot].sql_type())
        .find(|ty| !ty.is_comparable() || ty.element() == Some(&Type::Jsonb))
    {
        Some(ty) if ty.is_comparable() => Err(unsupported(format_args!("a key of type {ty}"))),
        Some(ty) => Err(SqlState::UNDEFINED_OBJECT.error(format_args!("type {ty} has no order for an index"))),
        None => Ok(()),
    }
}

fn has_jsonb(table: &Definition, slots: &[usize]) -> bool {
    slots.iter().any(|slot| table.columns[*slot].sql_type() == Type::Jsonb)
}

/// Whether rows can be stored under this column. They cannot if equal values have several spellings, as `1.0` and `1.00`
/// have. A primary key with such a column is enforced as a UNIQUE constraint is, over a hidden key.
pub fn can_address(column: &Column) -> bool {
    !column.logical.as_ref().is_some_and(Type::has_variants)
}

/// Of a table that exists, only `replicas` can change.
pub fn set_option(table: &mut Definition, (name, value): &(String, String), is_new: bool) -> Result<()> {
    let bad =
        |rule: &str| SqlState::INVALID_PARAMETER.error(format!("{}: {rule}", quoted(&format!("{name} = {value}"))));
    let unknown = || bad("the options of a table are shards = N, replicas = N and shard_by = 'column, …'");
    let count = |most| {
        value.parse().ok().filter(|n| (1..=most).contains(n)).ok_or_else(|| bad(&format!("it must be 1 to {most}")))
    };
    match name.as_str() {
        "shards" | "shard_by" if !is_new => return Err(unsupported("changing a table's shards")),
        "shards" => table.set_shards(count(SHARDS_MAX)?),
        "replicas" => table.replicas = count(REPLICAS_MAX)?,
        "shard_by" => {
            let names: Vec<_> = value.split(',').map(|name| name.trim().trim_matches('"').to_owned()).collect();
            table.shard_by = table.slots(&names, Definition::slot_or_folded)?;
            if !table.shard_by.iter().all(|slot| table.key.contains(slot)) {
                return Err(invalid(
                    "shard_by may name only columns of the primary key, and none if that has a bare NUMERIC or an INTERVAL",
                ));
            }
        }
        "oids" if !["false", "off", "0"].contains(&value.to_ascii_lowercase().as_str()) => {
            return Err(unsupported("a table with OIDs"));
        }
        other if STORAGE_PARAMETERS.iter().any(|start| other.starts_with(start)) => {}
        _ => return Err(unknown()),
    }
    Ok(())
}

impl Editor<'_> {
    /// The table with these columns and this key, in its place and with its options.
    fn outline(&self, create: &ast::CreateTable, columns: Vec<Column>, key: &[String]) -> Result<Definition> {
        let (schema, name) = self.names.place(&create.name)?;
        let mut table = Definition { schema, ..Definition::new(name, columns, key)? };
        create.options.iter().try_for_each(|option| set_option(&mut table, option, true)).map(|()| table)
    }

    /// The table of a CREATE TABLE AS, and the query that fills it.
    pub fn table_of_query(
        &self,
        create: &ast::CreateTable,
        (query, names): &(ast::Query, Vec<String>),
    ) -> Result<(Definition, Prepared)> {
        if query.writes() {
            return Err(unsupported("a write in CREATE TABLE AS"));
        }
        let query = self.binder().statement(query)?;
        let mut columns = Self::columns_of(&query, names)?;
        for (column, result) in columns.iter_mut().zip(query.columns.iter().flat_map(|all| all.iter())) {
            if let Some(domain) = result.domain.and_then(|oid| self.domain_with_oid(oid)) {
                *column = Column { domain: Some(domain.clone()), ..Column::of_type(column.name.clone(), &domain.base) };
                if let Some(sql) = &domain.default {
                    column.default = self.default_of_sql(sql, column)?;
                }
            }
        }
        columns.iter().try_for_each(|column| require_storable(&column.name, &column.sql_type()))?;
        Ok((self.outline(create, columns, &[])?, query))
    }

    pub(super) fn create_table(&mut self, create: &ast::CreateTable) -> Result<()> {
        let columns = create.columns.iter().map(|declared| self.new_column(declared)).collect::<Result<Vec<_>>>()?;
        let constraints = || create.columns.iter().flat_map(|column| &column.constraints).chain(&create.constraints);
        let key = constraints().find_map(|it| if let Rule::PrimaryKey(key) = &it.rule { Some(&key[..]) } else { None });
        let key = key.filter(|key| columns.iter().all(|column| !key.contains(&column.name) || can_address(column)));
        let mut table = self.outline(create, columns, key.unwrap_or_default())?;
        if self.is_free(&table.schema, &table.name, create.if_not_exists)? {
            constraints().try_for_each(|constraint| self.add_constraint(&mut table, constraint))?;
            self.table = Some(self.schema.put(None, table));
        }
        Ok(())
    }

    /// SQL about a table as it is stored, and the slots that it uses.
    fn store(&self, expr: &ast::Expr, table: &Definition) -> Result<(String, Vec<usize>)> {
        stored::text(expr, self.sql, |name| match name {
            [own, column] if *own == table.name => table.slot(column),
            _ => table.slot(&name.join(".")),
        })
    }

    fn store_condition(&self, expr: &ast::Expr, table: &Definition) -> Result<(String, Vec<usize>)> {
        let (sql, slots) = self.store(expr, table)?;
        Ok((stored::pinned_condition(&sql, stored::slots(table), &self.names, self.clock)?, slots))
    }

    /// A name of the kind that PostgreSQL would choose.
    fn free_name(&self, table: &Definition, slots: &[usize], suffix: &str) -> String {
        let parts = std::iter::once(&table.name).chain(slots.iter().map(|slot| &table.columns[*slot].name));
        let stem = parts.map(String::as_str).collect::<Vec<_>>().join("_");
        let numbers = std::iter::once(String::new()).chain((1u32..).map(|number| number.to_string()));
        let mut names = numbers.map(|number| format!("{}_{suffix}{number}", &stem[..stem.floor_char_boundary(200)]));
        names
            .find(|name| !has_constraint(table, name) && !self.schema.is_taken(&table.schema, name))
            .unwrap_or_default()
    }

    /// A primary key is only named here. The caller makes it the table's key.
    pub(super) fn add_constraint(&self, table: &mut Definition, Constraint { name, rule }: &Constraint) -> Result<()> {
        let name = name.clone();
        if let Some(name) = name.as_ref().filter(|name| has_constraint(table, name)) {
            return Err(SqlState::DUPLICATE_OBJECT.error(format_args!("constraint {} already exists", quoted(name))));
        }
        name.as_deref().map_or(Ok(()), check_name)?;
        match rule {
            Rule::Check(expr) => {
                let (sql, slots) = self.store_condition(expr, table)?;
                let name =
                    name.unwrap_or_else(|| self.free_name(table, if slots.len() == 1 { &slots } else { &[] }, "check"));
                table.checks.push(Check { id: ObjectId::NONE, name, sql, slots, zone: self.clock.zone.to_string() });
            }
            Rule::PrimaryKey(columns) | Rule::Unique(columns) => {
                let is_primary = matches!(rule, Rule::PrimaryKey(_));
                let kind = if is_primary { IndexKind::PrimaryKey } else { IndexKind::UniqueConstraint };
                let slots = table.slots(columns, Definition::slot)?;
                require_keys(table, &slots)?;
                slots.iter().for_each(|slot| table.columns[*slot].not_null |= is_primary);
                if is_primary && table.indexes.iter().any(|index| index.kind == kind) {
                    return Err(invalid("a table has one primary key at most"));
                }
                let name = name.unwrap_or_else(|| {
                    if is_primary { self.free_name(table, &[], "pkey") } else { self.free_name(table, &slots, "key") }
                });
                let keys = slots.iter().map(|slot| (format!("${}", slot + 1), String::new())).collect();
                table.indexes.push(Index {
                    id: ObjectId::NONE,
                    name,
                    kind,
                    method: "btree".into(),
                    keys,
                    predicate: None,
                    trims_jsonb: has_jsonb(table, &slots),
                    slots,
                    entries: None,
                });
            }
        }
        Ok(())
    }

    pub(super) fn create_index(&mut self, create: &ast::CreateIndex) -> Result<()> {
        let old = thawed(self.names.table(&create.table)?)?;
        let mut table = Definition::clone(&old.definition);
        let is_plain =
            create.keys.iter().all(|(key, _)| matches!(key.kind, ast::ExprKind::Name(_))) && create.predicate.is_none();
        if create.is_unique && !is_plain {
            return Err(SqlState::NOT_SUPPORTED
                .error("UNIQUE on an expression or with WHERE is not supported: it would not be enforced"));
        }
        table.slots(&create.included, Definition::slot)?;
        let mut keys = Vec::new();
        let mut slots = Vec::new();
        for (key, options) in &create.keys {
            let (sql, used) = self.store(key, &table)?;
            let mut own_types = self.names.tables.objects.values();
            if own_types.any(|object| matches!(object, Object::Type(own) if stored::names_type(&sql, own))) {
                return Err(unsupported("a cast to an enum or a domain in the key of an index"));
            }
            keys.push((sql, options.clone()));
            slots.extend(used.into_iter().filter(|slot| !slots.contains(slot)).collect::<Vec<_>>());
        }
        require_keys(&table, if create.is_unique { &slots } else { &[] })?;
        let name = create.name.clone().unwrap_or_else(|| self.free_name(&table, &slots, "idx"));
        let (predicate, used): (_, Option<Vec<_>>) =
            create.predicate.as_ref().map(|it| self.store_condition(it, &table)).transpose()?.unzip();
        slots.extend(used.into_iter().flatten());
        let method = create.method.clone().unwrap_or_else(|| "btree".into());
        if !Index::METHODS.iter().any(|(known, _)| *known == method) {
            return Err(
                SqlState::UNDEFINED_OBJECT.error(format_args!("access method {} does not exist", quoted(&method)))
            );
        }
        if !["gin", "gist"].contains(&method.as_str())
            && keys.iter().any(|(_, it)| it.to_ascii_lowercase().contains("_trgm_ops"))
        {
            return Err(SqlState::UNDEFINED_OBJECT
                .error(format_args!("{method} has no trigram operator class; write USING gin")));
        }
        if keys.len() > Index::KEYS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("an index has at most {} keys", Index::KEYS_MAX)));
        }
        if self.is_free(&table.schema, &name, create.if_not_exists)? {
            let kind = if create.is_unique { IndexKind::Unique } else { IndexKind::Plain };
            let trims_jsonb = create.is_unique && has_jsonb(&table, &slots);
            let index = table.indexes.push_mut(Index {
                trims_jsonb,
                id: ObjectId::NONE,
                name,
                kind,
                method,
                keys,
                predicate,
                slots,
                entries: None,
            });
            if index.usage().is_none() && index.method != "brin" {
                let idle = "only btree, hash and trigram indexes speed up queries; this one is just recorded";
                self.notices.push(SqlState::NOTICE.error(idle));
            }
            (self.table, self.source) = (Some(self.schema.put(Some(old.id), table)), create.is_unique.then_some(old));
        }
        Ok(())
    }
}

pub fn has_constraint(table: &Definition, name: &str) -> bool {
    table
        .indexes
        .iter()
        .map(|index| &index.name)
        .chain(table.checks.iter().map(|check| &check.name))
        .any(|taken| taken == name)
}
