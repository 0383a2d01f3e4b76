//! The tables that show the cluster from inside: each is a list of its [overview](crate::activity::overview).

use serde_json::Value;
use sqlparser::ast::{self, Expr};
use windrow_sql::parse::{function_name, name_parts};
use windrow_sql::walk::{each_expr, each_table};

use crate::World;
use crate::datum::{Datum, Rows};
use crate::expression::Column;

pub const PREFIX: &str = "windrow_";

pub fn needs_overview(query: &mut ast::Statement) -> bool {
    let mut needs = false;
    each_table(query, |factor| {
        if let ast::TableFactor::Table { name, .. } = factor {
            needs |= name_parts(name).pop().is_some_and(|name| name.starts_with(PREFIX) || name == "pg_stat_activity");
        }
    });
    each_expr(query, |expr| {
        needs |= matches!(expr, Expr::Function(call) if function_name(call) == "pg_cancel_backend")
    });
    needs
}

fn datum(value: &Value) -> Datum {
    match value {
        Value::Bool(truth) => (*truth).into(),
        Value::Number(number) => number.as_i64().into(),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => Datum::Array(items.iter().map(datum).collect()),
        _ => Datum::Null,
    }
}

impl World<'_> {
    fn listed(&self, list: &str) -> impl Iterator<Item = &Value> {
        self.surroundings
            .overview
            .iter()
            .filter_map(move |all| all[list].as_array())
            .flatten()
            .collect::<Vec<_>>()
            .into_iter()
    }

    pub(super) fn inside(&self, list: &str, columns: &[Column]) -> Rows {
        self.listed(list).map(|item| columns.iter().map(|column| datum(&item[&column.name])).collect()).collect()
    }

    /// Says whether the connection is busy with something that this user may see, and so cancel.
    pub(super) fn cancel(&self, id: i64) -> bool {
        let may = self.listed("queries").any(|query| query["id"] == id && query["query"].is_string());
        self.cancelled.borrow_mut().extend(i32::try_from(id).ok().filter(|_| may));
        may
    }
}
