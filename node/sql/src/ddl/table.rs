//! CREATE TABLE, and the parts of a table that ALTER TABLE can add too.

use windrow_catalog::definition::{REPLICAS_MAX, SHARDS_MAX, check_name};
use windrow_catalog::{Check, Column, Deferral, Definition, Index, IndexKind, ObjectId};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_syntax::ast::{self, Constraint, Rule};
use windrow_values::{Type, unsupported};

use super::Editor;
use super::column::require_storable;
use crate::bind::stored;
use crate::prepared::Prepared;

/// How PostgreSQL's storage parameters begin. They are accepted, and do nothing.
const STORAGE_PARAMETERS: [&str; 8] =
    ["autovacuum_", "fillfactor", "log_autovacuum", "oids", "parallel_workers", "toast", "user_catalog", "vacuum_"];

pub fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_TABLE_DEFINITION.error(cause)
}

/// Fails unless values of this type can be unique. Their stored bytes must tell whether two are equal.
pub fn require_key_type(ty: &Type) -> Result<()> {
    if !ty.is_comparable() {
        return Err(SqlState::UNDEFINED_OBJECT.error(format_args!("type {ty} has no order for an index")));
    }
    if ty.element() == Some(&Type::Jsonb) { Err(unsupported(format_args!("a key of type {ty}"))) } else { Ok(()) }
}

pub fn require_keys(table: &Definition, slots: &[usize]) -> Result<()> {
    slots.iter().try_for_each(|slot| require_key_type(&table.columns[*slot].sql_type()))
}

pub fn has_jsonb(table: &Definition, slots: &[usize]) -> bool {
    slots.iter().any(|slot| table.columns[*slot].sql_type() == Type::Jsonb)
}

pub fn deferral(options: ast::ConstraintOptions) -> Deferral {
    match options {
        ast::ConstraintOptions { is_deferred: true, .. } => Deferral::Initially,
        ast::ConstraintOptions { is_deferrable: true, .. } => Deferral::Allowed,
        _ => Deferral::Never,
    }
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
        &mut self,
        create: &ast::CreateTable,
        (query, names): &(ast::Query, Vec<String>),
    ) -> Result<(Definition, Prepared)> {
        if query.writes() {
            return Err(unsupported("a write in CREATE TABLE AS"));
        }
        let query = self.binder().statement(query)?;
        let mut columns = Self::columns_of(&query, names)?;
        for (column, result) in columns.iter_mut().zip(query.columns.iter().flat_map(|all| all.iter())) {
            if let Some(domain) = result.domain.and_then(|oid| self.domain_with_oid(oid)).cloned() {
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
        // The rows cannot be stored under a key that may be shared until the transaction ends.
        let mut immediate = constraints().filter(|it| !it.options.is_deferrable);
        let key = immediate.find_map(|it| if let Rule::PrimaryKey(key) = &it.rule { Some(&key[..]) } else { None });
        let key = key.filter(|key| columns.iter().all(|column| !key.contains(&column.name) || can_address(column)));
        let mut table = self.outline(create, columns, key.unwrap_or_default())?;
        if self.is_free(&table.schema, &table.name, create.if_not_exists)? {
            // A foreign key may refer to a key of the table itself that comes later.
            let (foreign, own): (Vec<_>, Vec<_>) = constraints().partition(|it| matches!(it.rule, Rule::ForeignKey(_)));
            own.into_iter().chain(foreign).try_for_each(|constraint| self.add_constraint(&mut table, constraint))?;
            table.checks.iter_mut().for_each(|check| check.is_unvalidated = false);
            table.foreign_keys.iter_mut().for_each(|key| key.is_unvalidated = false);
            self.name_new_sequences(&mut table)?;
            self.table = Some(self.schema.put(None, table));
        }
        Ok(())
    }

    /// SQL about a table as it is stored, and the slots that it uses.
    pub(super) fn store(&self, expr: &ast::Expr, table: &Definition) -> Result<(String, Vec<usize>)> {
        stored::text(expr, self.sql, |name| match name {
            [own, column] if *own == table.name => table.slot(column),
            _ => table.slot(&name.join(".")),
        })
    }

    pub(super) fn store_condition(&self, expr: &ast::Expr, table: &Definition) -> Result<(String, Vec<usize>)> {
        let (sql, slots) = self.store(expr, table)?;
        Ok((stored::pinned_condition(&sql, stored::slots(table), &self.names, self.clock)?, slots))
    }

    /// A name of the kind that PostgreSQL would choose.
    pub(super) fn free_name(&self, table: &Definition, slots: &[usize], suffix: &str) -> String {
        let parts = std::iter::once(&table.name).chain(slots.iter().map(|slot| &table.columns[*slot].name));
        let stem = parts.map(String::as_str).collect::<Vec<_>>().join("_");
        let numbers = std::iter::once(String::new()).chain((1u32..).map(|number| number.to_string()));
        let mut names = numbers.map(|number| format!("{}_{suffix}{number}", &stem[..stem.floor_char_boundary(200)]));
        names
            .find(|name| !has_constraint(table, name) && !self.schema.is_taken(&table.schema, name))
            .unwrap_or_default()
    }

    /// A primary key is only named here. The caller makes it the table's key.
    pub(super) fn add_constraint(
        &self,
        table: &mut Definition,
        Constraint { name, rule, options }: &Constraint,
    ) -> Result<()> {
        let name = name.clone();
        if let Some(name) = name.as_ref().filter(|name| has_constraint(table, name)) {
            return Err(SqlState::DUPLICATE_OBJECT.error(format_args!("constraint {} already exists", quoted(name))));
        }
        name.as_deref().map_or(Ok(()), check_name)?;
        match rule {
            Rule::Check(_) if options.is_deferrable => {
                return Err(unsupported("a CHECK constraint that is DEFERRABLE"));
            }
            Rule::PrimaryKey(_) | Rule::Unique(_) if options.is_unvalidated => {
                return Err(unsupported("a key or a UNIQUE constraint that is NOT VALID"));
            }
            Rule::ForeignKey(references) => {
                let key = self.foreign_key(table, name, references, *options)?;
                table.foreign_keys.push(key);
            }
            Rule::Check(expr) => {
                let (sql, slots) = self.store_condition(expr, table)?;
                let name =
                    name.unwrap_or_else(|| self.free_name(table, if slots.len() == 1 { &slots } else { &[] }, "check"));
                table.checks.push(Check {
                    id: ObjectId::NONE,
                    name,
                    sql,
                    slots,
                    zone: self.clock.zone.to_string(),
                    is_unvalidated: options.is_unvalidated,
                });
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
                    key_columns: Vec::new(),
                    equates_nulls: options.equates_nulls,
                    deferral: deferral(*options),
                });
            }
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
        .chain(table.foreign_keys.iter().map(|key| &key.name))
        .any(|taken| taken == name)
}
