//! Result columns, named as PostgreSQL names them.
//!
//! DataFusion wants distinct names, so a name that might repeat gets a suffix, which [`shown`] takes off.

use std::collections::HashSet;

use sqlparser::ast::{self, Expr, SelectItem, SetExpr};
use windrow_codec::Result;

use crate::parse::{self, name, name_parts};
use crate::walk::each_expr;

const SUFFIX: char = '\u{1}';

pub fn shown(name: &str) -> &str {
    name.split(SUFFIX).next().unwrap_or(name)
}

/// A name that wins over that of a cast or a CASE around it.
fn firm(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => firm(inner),
        Expr::Case { else_result, .. } => firm(else_result.as_deref()?),
        Expr::TypedString(_) | Expr::Interval(_) => None,
        other => implied(other),
    }
}

pub fn implied(expr: &Expr) -> Option<String> {
    let type_name = |ty: &ast::DataType| {
        let spelled =
            crate::types::column_type(ty).map_or_else(|_| ty.to_string().to_ascii_lowercase(), |ty| ty.to_string());
        match spelled.trim_start_matches("pg_catalog.").split(['(', '[']).next().unwrap_or_default() {
            "text" if !ty.to_string().to_ascii_lowercase().ends_with("text") => "varchar".into(),
            "decimal" => "numeric".into(),
            "boolean" => "bool".into(),
            "smallint" => "int2".into(),
            "integer" => "int4".into(),
            "bigint" => "int8".into(),
            "real" => "float4".into(),
            "double precision" => "float8".into(),
            "char" => "bpchar".into(),
            other => other.to_owned(),
        }
    };
    Some(match expr {
        Expr::Identifier(ident) => name(ident),
        Expr::CompoundIdentifier(parts) => name(parts.last()?),
        Expr::Function(function) => name_parts(&function.name).pop().filter(|name| !name.starts_with("windrow_"))?,
        Expr::Nested(inner) => return implied(inner),
        Expr::Cast { expr, data_type, .. } => firm(expr).unwrap_or_else(|| type_name(data_type)),
        Expr::Collate { expr, .. } => return implied(expr),
        Expr::TypedString(typed) => type_name(&typed.data_type),
        Expr::Subquery(query) => match query.body.as_select()?.projection.first()? {
            SelectItem::UnnamedExpr(expr) => implied(expr).unwrap_or_else(|| "?column?".into()),
            SelectItem::ExprWithAlias { alias, .. } => shown(&name(alias)).into(),
            _ => return None,
        },
        Expr::Case { .. } => firm(expr).unwrap_or_else(|| "case".into()),
        Expr::AtTimeZone { .. } => "timezone".into(),
        Expr::Array(_) => "array".into(),
        Expr::Overlay { .. } => "overlay".into(),
        Expr::Exists { negated: false, .. } => "exists".into(),
        Expr::Extract { .. } => "extract".into(),
        Expr::Substring { shorthand, .. } => if *shorthand { "substr" } else { "substring" }.into(),
        Expr::Position { .. } => "position".into(),
        Expr::Trim { trim_where: Some(ast::TrimWhereField::Leading), .. } => "ltrim".into(),
        Expr::Trim { trim_where: Some(ast::TrimWhereField::Trailing), .. } => "rtrim".into(),
        Expr::Trim { .. } => "btrim".into(),
        Expr::Ceil { .. } => "ceil".into(),
        Expr::Floor { .. } => "floor".into(),
        Expr::Interval(_) => "interval".into(),
        _ => return None,
    })
}

/// The SELECTs of a set operation, from left to right.
pub fn selects(body: &mut SetExpr) -> Vec<&mut ast::Select> {
    let (mut selects, mut pending) = (Vec::new(), vec![body]);
    while let Some(body) = pending.pop() {
        match body {
            SetExpr::Select(select) => selects.push(&mut **select),
            SetExpr::SetOperation { left, right, .. } => pending.extend([&mut **right, &mut **left]),
            _ => {}
        }
    }
    selects
}

/// Names the items of `query`. In the `outermost` one nothing refers to them by name but ORDER BY.
pub fn assign(query: &mut ast::Query, outermost: bool) -> Result<()> {
    // Inside an expression of ORDER BY a name is a table's column, and DataFusion would take it for an item.
    let mut inputs = HashSet::new();
    if let (Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), .. }), SetExpr::Select(_)) =
        (&mut query.order_by, &*query.body)
    {
        for key in keys.iter_mut().filter(|key| !matches!(key.expr, Expr::Identifier(_))) {
            each_expr(&mut key.expr, |expr| {
                if let Expr::Identifier(column) = expr {
                    inputs.insert(name(column));
                }
            });
        }
    }
    let mut selects = selects(&mut query.body);
    let is_suffixed =
        |item: &SelectItem| matches!(item, SelectItem::ExprWithAlias { alias, .. } if alias.value.ends_with(SUFFIX));
    // The walk comes to it a second time, inside the query that gives its items their names back.
    let is_renamed = selects.iter().flat_map(|select| &select.projection).any(is_suffixed);
    let names: Vec<_> =
        selects.iter_mut().map(|select| assign_items(&mut select.projection, outermost, &inputs)).collect();
    let (Some(order), Some(first)) = (&mut query.order_by, selects.first()) else { return Ok(()) };
    order_by_items(order, first, &names[0]);
    let unhidden = |given: &String| given.strip_suffix(SUFFIX).filter(|name| inputs.contains(*name)).map(String::from);
    if names[0].iter().any(|given| unhidden(given).is_some()) && !is_renamed {
        if names[0].len() != first.projection.len() {
            return Err(windrow_common::error::unsupported(
                "an item beside `*` that is named like a column in a subquery's ORDER BY",
            ));
        }
        let names = names[0].iter().map(|given| unhidden(given).unwrap_or(given.clone()));
        *query = parse::select_from(query.clone(), parse::alias("\u{1}ordered", names));
    }
    Ok(())
}

fn order_by_items(order: &mut ast::OrderBy, first: &ast::Select, names: &[String]) {
    let ast::OrderByKind::Expressions(keys) = &mut order.kind else { return };
    for key in keys {
        let given =
            match &key.expr {
                Expr::Identifier(ident) => {
                    let mut alike = names.iter().filter(|given| shown(given) == name(ident));
                    alike.next().filter(|_| alike.next().is_none()).cloned()
                }
                Expr::Value(_) => None,
                // SELECT DISTINCT may be ordered only by its items, which DataFusion does not see through an alias.
                sorted => first.projection.iter().filter(|_| first.distinct == Some(ast::Distinct::Distinct)).find_map(
                    |item| match item {
                        SelectItem::ExprWithAlias { expr, alias } if expr == sorted => Some(name(alias)),
                        _ => None,
                    },
                ),
            };
        if let Some(given) = given {
            key.expr = Expr::Identifier(ast::Ident::with_quote('"', given));
        }
    }
}

fn assign_items(items: &mut [SelectItem], outermost: bool, inputs: &HashSet<String>) -> Vec<String> {
    let has_wildcard =
        items.iter().any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let (mut taken, mut names) = (HashSet::new(), Vec::new());
    for (place, item) in items.iter_mut().enumerate() {
        let (expr, wanted, is_written) = match item {
            SelectItem::ExprWithAlias { expr, alias } => (&*expr, name(alias), true),
            SelectItem::UnnamedExpr(expr) => (&*expr, implied(expr).unwrap_or_else(|| "?column?".into()), false),
            _ => continue,
        };
        let is_column = matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let repeats = !taken.insert(wanted.clone()) || is_column && !is_written && has_wildcard;
        let hides = inputs.contains(&wanted) && !(is_column && implied(expr).as_ref() == Some(&wanted));
        if !repeats && !hides && (is_written || is_column) {
            names.push(wanted);
            continue;
        }
        let given = match (repeats || outermost, hides) {
            (true, _) => format!("{wanted}{SUFFIX}{place}"),
            (_, true) => format!("{wanted}{SUFFIX}"),
            _ => wanted,
        };
        *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: ast::Ident::with_quote('"', &given) };
        names.push(given);
    }
    names
}
