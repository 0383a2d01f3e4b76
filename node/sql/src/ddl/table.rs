//! CREATE TABLE and CREATE INDEX, and the parts of a table that ALTER TABLE can add too.

use sqlparser::ast::{self, ColumnOption, Expr, TableConstraint};
use windrow_catalog::definition::{REPLICAS_MAX, SHARDS_MAX, check_name};
use windrow_catalog::{Check, Column, DefaultValue, Definition, Index, IndexKind, ObjectId};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState, Type, Value};
use windrow_common::error::unsupported;
use windrow_formats::postgres::types::{oid_of, spelled};

use super::{Editor, column, store, thawed};
use crate::ResultColumn;
use crate::operand::literal;
use crate::parse::{listed, name, name_parts, require_only};
use crate::types::column_type;

/// How PostgreSQL's storage parameters begin. They are accepted, and do nothing.
const STORAGE_PARAMETERS: [&str; 8] =
    ["autovacuum_", "fillfactor", "log_autovacuum", "oids", "parallel_workers", "toast", "user_catalog", "vacuum_"];

/// A constraint whose columns have yet to be looked up.
pub enum Constraint {
    Key(IndexKind, Vec<String>),
    Check(Box<Expr>),
}

pub type Constraints = Vec<(Option<String>, Constraint)>;

pub fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_TABLE_DEFINITION.error(cause)
}

fn unenforced(what: &dyn std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED
        .error(format_args!("{} is not supported: it would not be enforced", quoted(&what.to_string())))
}

fn plain_columns(columns: &[ast::IndexColumn]) -> Option<Vec<String>> {
    let plain = |column: &ast::IndexColumn| {
        if let Expr::Identifier(ident) = &column.column.expr { Some(name(ident)) } else { None }
    };
    columns.iter().map(plain).collect()
}

pub fn constraint(written: &TableConstraint) -> Result<(Option<String>, Constraint)> {
    let key = |kind, columns| plain_columns(columns).map(|columns| Constraint::Key(kind, columns));
    let (given, constraint) = match written {
        TableConstraint::PrimaryKey(it) if it.characteristics.is_none() => {
            (&it.name, key(IndexKind::PrimaryKey, &it.columns))
        }
        TableConstraint::Unique(it)
            if it.characteristics.is_none() && it.nulls_distinct != ast::NullsDistinctOption::NotDistinct =>
        {
            (&it.name, key(IndexKind::UniqueConstraint, &it.columns))
        }
        TableConstraint::Check(it) if it.enforced != Some(false) => {
            (&it.name, Some(Constraint::Check(it.expr.clone())))
        }
        _ => (&None, None),
    };
    Ok((given.as_ref().map(name), constraint.ok_or_else(|| unenforced(written))?))
}

/// Its constraints are added to `constraints`.
pub fn new_column(declared: &ast::ColumnDef, constraints: &mut Constraints) -> Result<Column> {
    let serial = column::serial_type(&declared.data_type);
    let mut new = Column::new(name(&declared.name), serial.map_or_else(|| column_type(&declared.data_type), Ok)?);
    if serial.is_some() {
        new.default = column::sequence(new.ty, None, &[])?;
    }
    for ast::ColumnOptionDef { name: given, option } in &declared.options {
        let mut add = |constraint| constraints.push((given.as_ref().map(name), constraint));
        match option {
            ColumnOption::Null => {}
            ColumnOption::NotNull => new.not_null = true,
            ColumnOption::Collation(collation) if name_parts(collation) == ["C"] => {}
            ColumnOption::PrimaryKey(it) if it.characteristics.is_none() => {
                add(Constraint::Key(IndexKind::PrimaryKey, vec![new.name.clone()]))
            }
            ColumnOption::Unique(it) if it.characteristics.is_none() => {
                add(Constraint::Key(IndexKind::UniqueConstraint, vec![new.name.clone()]))
            }
            ColumnOption::Check(it) if it.enforced != Some(false) => add(Constraint::Check(it.expr.clone())),
            ColumnOption::Default(_) | ColumnOption::Generated { .. } if new.default != DefaultValue::Null => {
                return Err(crate::parse::syntax(format_args!("column {} has several defaults", quoted(&new.name))));
            }
            ColumnOption::Default(expr) => new.default = column::default(expr, new.ty)?,
            ColumnOption::Generated { generated_as, sequence_options, generation_expr: None, .. } => {
                new.default =
                    column::sequence(new.ty, Some(generated_as), sequence_options.as_deref().unwrap_or_default())?;
            }
            other => return Err(unenforced(other)),
        }
    }
    new.not_null |= new.sequence().is_some();
    Ok(new)
}

/// Of a table that exists, only `replicas` can change.
pub fn set_option(table: &mut Definition, option: &ast::SqlOption, is_new: bool) -> Result<()> {
    let bad = |rule: &str| SqlState::INVALID_PARAMETER.error(format!("{}: {rule}", quoted(&option.to_string())));
    let unknown = || bad("the options of a table are shards = N, replicas = N and shard_by = 'column, …'");
    let ast::SqlOption::KeyValue { key, value } = option else { return Err(unknown()) };
    let value = if let Expr::Value(value) = value {
        literal(&value.value).unwrap_or(Value::Null).to_string()
    } else {
        value.to_string()
    };
    let count = |most| {
        value.parse().ok().filter(|n| (1..=most).contains(n)).ok_or_else(|| bad(&format!("it must be 1 to {most}")))
    };
    match name(key).as_str() {
        "shards" | "shard_by" if !is_new => return Err(unsupported("changing a table's shards")),
        "shards" => table.set_shards(count(SHARDS_MAX)?),
        "replicas" => table.replicas = count(REPLICAS_MAX)?,
        "shard_by" => {
            let names: Vec<_> = value.split(',').map(|name| name.trim().trim_matches('"').to_owned()).collect();
            table.shard_by = table.slots(&names, Definition::slot_or_folded)?;
            if !table.shard_by.iter().all(|slot| table.key.contains(slot)) {
                return Err(invalid("shard_by may name only columns of the primary key"));
            }
        }
        other if STORAGE_PARAMETERS.iter().any(|start| other.starts_with(start)) => {}
        _ => return Err(unknown()),
    }
    Ok(())
}

/// The table with these columns and this key, in its place and with its options.
fn outline(create: &ast::CreateTable, names: &Namespace, columns: Vec<Column>, key: &[String]) -> Result<Definition> {
    let options = if let ast::CreateTableOptions::With(options) = &create.table_options { &options[..] } else { &[] };
    let elements =
        create.columns.iter().map(ToString::to_string).chain(create.constraints.iter().map(ToString::to_string));
    let if_not_exists = if create.if_not_exists { "IF NOT EXISTS " } else { "" };
    let with = if options.is_empty() { String::new() } else { format!(" WITH ({})", listed(options)) };
    let rest = create
        .query
        .as_ref()
        .map_or_else(|| format!(" ({}){with}", listed(elements)), |query| format!("{with} AS {query}"));
    require_only(create, &format!("CREATE TABLE {if_not_exists}{}{rest}", create.name), "CREATE TABLE")?;
    let (schema, name) = names.place(&name_parts(&create.name))?;
    let mut table = Definition { schema, ..Definition::new(name, columns, key)? };
    options.iter().try_for_each(|option| set_option(&mut table, option, true)).map(|()| table)
}

/// The table of a CREATE TABLE AS.
pub fn from_query(create: &ast::CreateTable, names: &Namespace, columns: &[ResultColumn]) -> Result<Definition> {
    let stored = |ResultColumn { name, ty, oid }: &ResultColumn| match ty {
        _ if *oid != oid_of(*ty) => {
            Err(unsupported(format_args!("column {}, of type {},", quoted(name), spelled(*oid, -1))))
        }
        Type::Varchar(0) | Type::Char(0) => Ok(Column::new(name.clone(), Type::Text)),
        _ => Ok(Column::new(name.clone(), *ty)),
    };
    outline(create, names, columns.iter().map(stored).collect::<Result<_>>()?, &[])
}

impl Editor {
    pub(super) fn create_table(&mut self, create: &ast::CreateTable) -> Result<()> {
        let mut constraints = Vec::new();
        let columns =
            create.columns.iter().map(|declared| new_column(declared, &mut constraints)).collect::<Result<_>>()?;
        constraints.extend(create.constraints.iter().map(constraint).collect::<Result<Vec<_>>>()?);
        let key = constraints.iter().find_map(|(_, it)| {
            if let Constraint::Key(IndexKind::PrimaryKey, key) = it { Some(&key[..]) } else { None }
        });
        let mut table = outline(create, &self.names, columns, key.unwrap_or_default())?;
        if self.is_free(&table.schema, &table.name, create.if_not_exists)? {
            self.defaults = table.visible().map(|(slot, _)| (slot, false)).collect();
            constraints
                .into_iter()
                .try_for_each(|(name, constraint)| self.add_constraint(&mut table, name, constraint))?;
            self.table = Some(self.schema.put(None, table));
        }
        Ok(())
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
    pub(super) fn add_constraint(
        &self,
        table: &mut Definition,
        name: Option<String>,
        constraint: Constraint,
    ) -> Result<()> {
        if let Some(name) = name.as_ref().filter(|name| has_constraint(table, name)) {
            return Err(SqlState::DUPLICATE_OBJECT.error(format_args!("constraint {} already exists", quoted(name))));
        }
        name.as_deref().map_or(Ok(()), check_name)?;
        match constraint {
            Constraint::Check(expr) => {
                let (sql, slots) = store(&expr, table)?;
                let name =
                    name.unwrap_or_else(|| self.free_name(table, if slots.len() == 1 { &slots } else { &[] }, "check"));
                table.checks.push(Check { id: ObjectId::NONE, name, sql, slots, zone: self.zone.to_string() });
            }
            Constraint::Key(kind, columns) => {
                let (slots, is_primary) = (table.slots(&columns, Definition::slot)?, kind == IndexKind::PrimaryKey);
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
                    slots,
                    entries: None,
                });
            }
        }
        Ok(())
    }

    pub(super) fn create_index(&mut self, create: &ast::CreateIndex) -> Result<()> {
        let old = thawed(self.names.table(&name_parts(&create.table_name))?)?;
        let (mut table, mut keys, mut slots) = (Definition::clone(&old.definition), Vec::new(), Vec::new());
        let is_plain = plain_columns(&create.columns).is_some()
            && create.predicate.is_none()
            && create.nulls_distinct != Some(false);
        if create.unique && !is_plain {
            return Err(unenforced(&"UNIQUE on an expression, with WHERE or NULLS NOT DISTINCT"));
        }
        if !create.index_options.is_empty() || !create.alter_options.is_empty() {
            return Err(unsupported("an index with these options"));
        }
        table.slots(&create.include.iter().map(name).collect::<Vec<_>>(), Definition::slot)?;
        for ast::IndexColumn { column, operator_class } in &create.columns {
            let (sql, used) = store(&column.expr, &table)?;
            let class = operator_class.as_ref().map(|class| format!(" {class}")).unwrap_or_default();
            keys.push((sql, format!("{class}{}", column.options)));
            slots.extend(used.into_iter().filter(|slot| !slots.contains(slot)).collect::<Vec<_>>());
        }
        let given = create.name.as_ref().map(|name| name_parts(name).join("."));
        let name = given.unwrap_or_else(|| self.free_name(&table, &slots, "idx"));
        let (predicate, used): (_, Option<Vec<_>>) =
            create.predicate.as_ref().map(|it| store(it, &table)).transpose()?.unzip();
        slots.extend(used.into_iter().flatten());
        let method = create.using.as_ref().map_or("btree".into(), |method| method.to_string().to_ascii_lowercase());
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
            let kind = if create.unique { IndexKind::Unique } else { IndexKind::Plain };
            let index = table.indexes.push_mut(Index {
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
            (self.table, self.source) = (Some(self.schema.put(Some(old.id), table)), create.unique.then_some(old));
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
