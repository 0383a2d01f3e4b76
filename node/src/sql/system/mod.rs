//! Queries of `pg_catalog` and `information_schema`.
//!
//! Tools ask these with arrays, `regclass` casts and correlated subqueries everywhere, which
//! DataFusion lacks. The tables are small, so a plain interpreter answers them, a row at a time.

mod datum;
mod expression;
mod from;
mod functions;
mod inside;
mod objects;
mod query;
mod tables;
mod views;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{self, Expr};
use datum::Rows;
pub use inside::needs_overview;
use objects::Objects;
use windrow_codec::{Result, SqlState, Value};

use super::ResultColumn;
use super::parse::{function_name, name_parts};
use super::walk::{each_expr, each_table};
use crate::catalog::Namespace;
use crate::coordinator::Settings;
use crate::postgres::types::{self, Oid};

/// Pairs of rows that one query may look at, and rows that any step of it may hold.
const STEPS_MAX: u64 = 100_000_000;
const ROWS_MAX: usize = 2_000_000;

pub struct Surroundings<'a> {
    pub names: Namespace,
    pub settings: &'a Settings,
    pub process: i32,
    pub user: &'a str,
    /// Present if the query [needs it](needs_overview).
    pub overview: Option<serde_json::Value>,
}

pub struct Answer {
    pub columns: Arc<[ResultColumn]>,
    pub rows: Vec<Vec<Value<'static>>>,
    /// Types for the parameters that had none.
    pub hints: Vec<(usize, Oid)>,
    /// What `set_config` has asked for: a name, a value, and whether it is local.
    pub settings: Vec<(String, String, bool)>,
    /// The connections that `pg_cancel_backend` has named.
    pub cancelled: Vec<i32>,
}

/// What one query shares.
struct World<'a> {
    surroundings: &'a Surroundings<'a>,
    objects: Objects,
    tables: RefCell<HashMap<String, Rc<Rows>>>,
    steps: Cell<u64>,
    hints: RefCell<Vec<(usize, Oid)>>,
    settings: RefCell<Vec<(String, String, bool)>>,
    cancelled: RefCell<Vec<i32>>,
}

impl World<'_> {
    /// `held` is how many rows the caller has.
    fn step(&self, held: usize) -> Result<()> {
        self.steps.set(self.steps.get() + 1);
        if self.steps.get() > STEPS_MAX || held > ROWS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error("the query of the catalog looks at too many rows"));
        }
        Ok(())
    }
}

pub fn is_table(parts: &[String]) -> bool {
    match parts {
        [name] => tables::columns(name).is_some() || views::sql(name).is_some(),
        [.., schema, _] => schema == "pg_catalog" || schema == "information_schema",
        [] => false,
    }
}

/// Whether a query reads the catalog, or reads no table and asks about the catalog or the session.
pub fn is_meant(query: &mut ast::Statement) -> bool {
    let (mut has_ours, mut has_others, mut asks) = (false, false, false);
    each_table(query, |factor| {
        if let ast::TableFactor::Table { name, args: None, .. } = factor {
            *if is_table(&name_parts(name)) { &mut has_ours } else { &mut has_others } = true;
        }
    });
    if !has_ours && !has_others {
        each_expr(query, |expr| match expr {
            Expr::Function(call) => asks |= functions::is_about_system(&function_name(call)),
            Expr::Identifier(word) => asks |= word.value.eq_ignore_ascii_case("current_schema"),
            Expr::Cast { data_type, .. } => {
                asks |= types::named(&data_type.to_string().to_ascii_lowercase()).is_some_and(datum::is_name_of_object)
            }
            _ => {}
        });
    }
    has_ours || asks
}

/// With `only_describes` it gives no rows, and may have parameters.
pub fn run(statement: &ast::Statement, surroundings: &Surroundings<'_>, only_describes: bool) -> Result<Answer> {
    let ast::Statement::Query(query) = statement else { return Err(crate::error::internal()) };
    let ((tables, steps, hints, settings, cancelled), objects) = (Default::default(), Objects::of(&surroundings.names));
    let world = World { surroundings, objects, tables, steps, hints, settings, cancelled };
    let plan = query::compile(query, &expression::Scope::top(&world))?;
    let rows = if only_describes { Vec::new() } else { (plan.run)(&datum::Env::top(&world))? };
    let column = |column: &expression::Column| datum::result_column(&column.name, column.oid);
    let columns: Arc<[_]> = plan.columns.iter().map(column).collect();
    let row = |row: Vec<_>| row.into_iter().zip(&*columns).map(|(datum, column)| world.value(datum, column)).collect();
    let rows = rows.into_iter().map(row).collect::<Result<_>>()?;
    Ok(Answer {
        columns,
        rows,
        hints: world.hints.take(),
        settings: world.settings.take(),
        cancelled: world.cancelled.take(),
    })
}
