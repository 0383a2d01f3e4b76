//! Result columns, named as PostgreSQL names them.
//!
//! DataFusion wants distinct names, so a name that might repeat gets a suffix, which [`shown`] takes off.

use std::collections::HashSet;

use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem, SetExpr};

use super::parse::{name, name_parts};

const SUFFIX: char = '\u{1}';

pub fn shown(name: &str) -> &str {
    name.split(SUFFIX).next().unwrap_or(name)
}

fn implied(expr: &Expr) -> Option<String> {
    let type_name = |ty: &ast::DataType| {
        let spelled =
            super::ddl::column_type(ty).map_or_else(|_| ty.to_string().to_ascii_lowercase(), |ty| ty.to_string());
        match spelled.split('(').next().unwrap_or_default() {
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
        Expr::Function(function) => name_parts(&function.name).pop()?,
        Expr::Nested(inner) => return implied(inner),
        Expr::Cast { expr, data_type, .. } => implied(expr).unwrap_or_else(|| type_name(data_type)),
        Expr::TypedString(typed) => type_name(&typed.data_type),
        Expr::Subquery(query) => match query.body.as_select()?.projection.first()? {
            SelectItem::UnnamedExpr(expr) => return implied(expr),
            SelectItem::ExprWithAlias { alias, .. } => shown(&name(alias)).into(),
            _ => return None,
        },
        Expr::Case { .. } => "case".into(),
        Expr::Exists { .. } => "exists".into(),
        Expr::Extract { .. } => "extract".into(),
        Expr::Substring { shorthand, .. } => if *shorthand { "substr" } else { "substring" }.into(),
        Expr::Position { .. } => "position".into(),
        Expr::Trim { .. } => "btrim".into(),
        Expr::Ceil { .. } => "ceil".into(),
        Expr::Floor { .. } => "floor".into(),
        Expr::Interval(_) => "interval".into(),
        _ => return None,
    })
}

/// Names the items of `query`. In the `outermost` one nothing refers to them by name but ORDER BY.
pub fn assign(query: &mut ast::Query, outermost: bool) {
    let mut selects = Vec::new();
    let mut pending = vec![&mut *query.body];
    while let Some(body) = pending.pop() {
        match body {
            SetExpr::Select(select) => selects.push(select),
            SetExpr::SetOperation { left, right, .. } => pending.extend([&mut **right, &mut **left]),
            _ => {}
        }
    }
    let names: Vec<_> = selects.iter_mut().map(|select| assign_items(&mut select.projection, outermost)).collect();
    let (Some(order), Some(first)) = (&mut query.order_by, selects.first()) else { return };
    let ast::OrderByKind::Expressions(keys) = &mut order.kind else { return };
    for key in keys {
        let given =
            match &key.expr {
                Expr::Identifier(ident) => {
                    let mut alike = names[0].iter().filter(|given| shown(given) == name(ident));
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

fn assign_items(items: &mut [SelectItem], outermost: bool) -> Vec<String> {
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
        if !repeats && (is_written || is_column) {
            names.push(wanted);
            continue;
        }
        let given = if repeats || outermost { format!("{wanted}{SUFFIX}{place}") } else { wanted };
        *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: ast::Ident::with_quote('"', &given) };
        names.push(given);
    }
    names
}
