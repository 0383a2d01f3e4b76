//! Telling which queries are about the catalog or the session. The interpreter answers those.

use sqlparser::ast::{self, Expr};
use windrow_formats::postgres::types::{self, Oid, REGCLASS, REGNAMESPACE, REGTYPE};

use crate::parse::{function_name, name_parts};
use crate::walk::{each_expr, each_table};
use crate::{system_tables, system_views};

pub fn is_table(parts: &[String]) -> bool {
    match parts {
        [name] => system_tables::ALL.iter().any(|(table, ..)| table == name) || system_views::sql(name).is_some(),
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
            Expr::Function(call) => asks |= is_about_system(&function_name(call)),
            Expr::Identifier(word) => asks |= word.value.eq_ignore_ascii_case("current_schema"),
            Expr::Cast { data_type, .. } => {
                asks |= types::named(&data_type.to_string().to_ascii_lowercase()).is_some_and(is_name_of_object)
            }
            _ => {}
        });
    }
    has_ours || asks
}

fn is_about_system(function: &str) -> bool {
    ["version", "current_schema", "current_schemas", "current_setting", "set_config", "format_type"].contains(&function)
        || ["pg_", "to_reg", "has_", "obj_description", "col_description"]
            .iter()
            .any(|start| function.starts_with(start))
}

pub fn is_name_of_object(oid: Oid) -> bool {
    [REGCLASS, REGTYPE, REGNAMESPACE].contains(&oid)
}
