//! Statements that change the schema. Each edits a copy of it, and says what remains to be done.

mod alter;
mod column;
mod drop;
mod table;
mod view;

use std::sync::Arc;

pub use column::{Changes, changes};
use sqlparser::ast::{self, Expr};
pub use table::from_query;
use windrow_catalog::definition::check_name;
use windrow_catalog::{Definition, Object, ObjectId, Schema};
use windrow_cluster::{Namespace, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::unsupported;
use windrow_formats::postgres::Zone;

use crate::parse::{self, name, name_parts, printed, quote, require_only};
use crate::{Description, parameters, walk};

pub struct Editor {
    names: Namespace,
    zone: Zone,
    pub schema: Schema,
    pub notices: Vec<Error>,
    /// The table that has been made or changed.
    pub table: Option<ObjectId>,
    /// Its slots whose default is new, and whether the rows that it has are to take that.
    pub defaults: Vec<(usize, bool)>,
    /// The table as it was, whose rows must meet any new constraints. If its id is not `table`, they are copied there.
    pub source: Option<Arc<Table>>,
}

/// SQL about a table as it is stored, and the slots that it uses.
fn store(expr: &Expr, table: &Definition) -> Result<(String, Vec<usize>)> {
    if changes(expr) != Changes::Never {
        return Err(unsupported("a subquery, the time or chance in a constraint or an index"));
    }
    let (mut expr, mut slots, mut failure) = (expr.clone(), Vec::new(), Ok(()));
    walk::each_expr(&mut expr, |expr| {
        let column = match expr {
            Expr::Identifier(column) => name(column),
            Expr::CompoundIdentifier(parts) if parts.len() == 2 && name(&parts[0]) == table.name => name(&parts[1]),
            Expr::CompoundIdentifier(_) => expr.to_string(),
            _ => return,
        };
        match table.slot(&column) {
            Ok(slot) => {
                slots.extend(Some(slot).filter(|slot| !slots.contains(slot)));
                *expr = Expr::value(ast::Value::Placeholder(format!("${}", slot + 1)));
            }
            Err(error) => failure = Err(error),
        }
    });
    failure.map(|()| (printed(&expr), slots))
}

/// Stored SQL, with the names that its columns have now.
pub fn restore(sql: &str, table: &Definition) -> Result<Expr> {
    let ident =
        |name: &str| if quote(name) == name { ast::Ident::new(name) } else { ast::Ident::with_quote('"', name) };
    Ok(parameters::replace(parse::expression(sql)?, &|slot| {
        Some(Expr::Identifier(ident(&table.columns.get(slot)?.name)))
    }))
}

/// The query that must be described before the statement can be applied.
pub fn query_of(statement: &ast::Statement) -> Option<ast::Statement> {
    let query = match statement {
        ast::Statement::CreateView(create) => &create.query,
        ast::Statement::CreateTable(create) => create.query.as_ref()?,
        _ => return None,
    };
    Some(ast::Statement::Query(query.clone()))
}

impl Editor {
    pub fn new(names: Namespace, zone: Zone) -> Self {
        let (schema, (notices, table, defaults, source)) = (names.tables.edit(), Default::default());
        Self { names, zone, schema, notices, table, defaults, source }
    }

    /// With IF EXISTS or IF NOT EXISTS the error is only a notice.
    fn excuse(&mut self, is_excused: bool, error: Error) -> Result<()> {
        if !is_excused {
            return Err(error);
        }
        self.notices.push(SqlState::NOTICE.error(format_args!("{}, skipping", error.message())));
        Ok(())
    }

    /// Whether the name is free. If it is not, that is an error or a notice.
    pub fn is_free(&mut self, schema: &str, name: &str, if_not_exists: bool) -> Result<bool> {
        if !self.schema.is_taken(schema, name) {
            return Ok(true);
        }
        let taken = SqlState::DUPLICATE_TABLE.error(format!("table, view or index {} already exists", quoted(name)));
        self.excuse(if_not_exists, taken).map(|()| false)
    }

    /// Returns the statement's tag. `query` describes its [query](query_of).
    pub fn apply(&mut self, statement: &ast::Statement, query: Option<Description>) -> Result<&'static str> {
        match (statement, query) {
            (ast::Statement::CreateTable(create), None) => self.create_table(create).map(|()| "CREATE TABLE"),
            (ast::Statement::CreateView(create), Some(query)) => {
                self.create_view(create, query).map(|()| "CREATE VIEW")
            }
            (ast::Statement::CreateIndex(create), _) => self.create_index(create).map(|()| "CREATE INDEX"),
            (ast::Statement::AlterTable(alter), _) => self.alter_table(alter).map(|()| "ALTER TABLE"),
            (
                ast::Statement::Drop {
                    object_type,
                    if_exists,
                    names,
                    cascade,
                    temporary: false,
                    purge: false,
                    table: None,
                    ..
                },
                _,
            ) => self.drop(*object_type, names.iter().map(name_parts).collect(), *if_exists, *cascade),
            (ast::Statement::CreateSchema { schema_name: ast::SchemaName::Simple(object), if_not_exists, .. }, _) => {
                let excuse = if *if_not_exists { "IF NOT EXISTS " } else { "" };
                require_only(statement, &format!("CREATE SCHEMA {excuse}{object}"), "CREATE SCHEMA")?;
                self.create_schema(name_parts(object).join("."), *if_not_exists).map(|()| "CREATE SCHEMA")
            }
            (other, _) => Err(unsupported(format_args!("the statement {}", quoted(&other.to_string())))),
        }
    }

    fn create_schema(&mut self, name: String, if_not_exists: bool) -> Result<()> {
        check_name(&name)?;
        if self.names.tables.schemas.contains_key(&name) || name.starts_with("pg_") || name == "information_schema" {
            let taken =
                SqlState::DUPLICATE_SCHEMA.error(format!("schema {} already exists, or is reserved", quoted(&name)));
            return self.excuse(if_not_exists, taken);
        }
        let id = self.schema.new_id();
        self.schema.objects.insert(id, Object::Schema(name));
        Ok(())
    }
}

/// Refuses to touch a table while another statement checks a constraint of it. The caller tries again.
fn thawed(table: Arc<Table>) -> Result<Arc<Table>> {
    match table.definition.frozen_by {
        Some(_) => {
            Err(SqlState::CONFLICT
                .error(format!("table {} is being altered; try again", quoted(&table.definition.name))))
        }
        None => Ok(table),
    }
}
