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

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datum::Rows;
pub use inside::needs_overview;
use objects::Objects;
use sqlparser::ast;
use windrow_cluster::Namespace;
use windrow_codec::{Result, SqlState, Value};
use windrow_formats::postgres::types::Oid;
use windrow_sql::{ResultColumn, Settings};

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

/// With `only_describes` it gives no rows, and may have parameters.
pub fn run(statement: &ast::Statement, surroundings: &Surroundings<'_>, only_describes: bool) -> Result<Answer> {
    let ast::Statement::Query(query) = statement else { return Err(windrow_common::error::internal()) };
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
