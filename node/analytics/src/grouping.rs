//! A query that groups by a table's primary key may use its other columns. They are added to the GROUP BY.

use std::collections::HashSet;

use sqlparser::ast::{self, Expr, SelectItem, TableFactor};
use windrow_cluster::Named;
use windrow_codec::Result;
use windrow_sql::parse::{self, name, name_parts};
use windrow_sql::walk::{Visitor, each_expr, walk};

use crate::unify::is_wrapper;

/// What a name means, with the slots and names of its columns.
pub type Lookup<'a> = &'a dyn Fn(&[String]) -> Option<(Named, Vec<(usize, String)>)>;

/// Says whether it has added any.
pub fn widen(statement: &mut ast::Statement, lookup: Lookup<'_>) -> bool {
    let mut widener = Widener { lookup, shadowed: HashSet::new(), mentioned: HashSet::new(), has_added: false };
    each_expr(statement, |expr| widener.mentioned.extend(column(expr).map(|(_, column)| column)));
    walk(statement, &mut widener).is_ok() && widener.has_added
}

struct Widener<'a> {
    lookup: Lookup<'a>,
    /// The names of WITH queries.
    shadowed: HashSet<String>,
    mentioned: HashSet<String>,
    has_added: bool,
}

fn column(expr: &Expr) -> Option<(Option<String>, String)> {
    match expr {
        Expr::Identifier(column) => Some((None, name(column))),
        Expr::CompoundIdentifier(parts) if let [.., table, column] = &parts[..] => {
            Some((Some(name(table)), name(column)))
        }
        Expr::BinaryOp { left, op, .. } if is_wrapper(op) => column(left),
        _ => None,
    }
}

/// The tables of a FROM, each with the name that it goes by.
fn tables(from: &ast::TableWithJoins, found: &mut Vec<(Vec<String>, String)>) {
    for factor in std::iter::once(&from.relation).chain(from.joins.iter().map(|join| &join.relation)) {
        match factor {
            TableFactor::Table { name: table, alias, args: None, .. }
                if alias.iter().all(|it| it.columns.is_empty()) =>
            {
                let parts = name_parts(table);
                let known_as = alias.as_ref().map(|alias| name(&alias.name)).or(parts.last().cloned());
                found.extend(known_as.map(|known_as| (parts, known_as)));
            }
            TableFactor::NestedJoin { table_with_joins, .. } => tables(table_with_joins, found),
            _ => {}
        }
    }
}

impl Visitor for Widener<'_> {
    fn query(&mut self, query: &mut ast::Query) -> Result<()> {
        self.shadowed.extend(query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| name(&cte.alias.name)));
        Ok(())
    }

    fn select(&mut self, select: &mut ast::Select) -> Result<()> {
        let ast::GroupByExpr::Expressions(keys, _) = &mut select.group_by else { return Ok(()) };
        if keys.iter().any(|key| matches!(key, Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_))) {
            return Ok(());
        }
        let has_star = select
            .projection
            .iter()
            .any(|it| matches!(it, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
        let meaning = |key: &Expr| match key {
            Expr::Value(place) if !has_star => {
                match select.projection.get(place.to_string().parse::<usize>().ok()?.checked_sub(1)?)? {
                    SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => column(expr),
                    _ => None,
                }
            }
            other => column(other),
        };
        let (grouped, mut found): (Vec<_>, _) = (keys.iter().filter_map(meaning).collect(), Vec::new());
        select.from.iter().for_each(|from| tables(from, &mut found));
        for (parts, known_as) in found.iter().filter(|(parts, _)| !self.shadowed.contains(&parts.join("."))) {
            let Some((Named::Table(table), columns)) = (self.lookup)(parts) else { continue };
            let is_grouped =
                |name: &String| grouped.iter().any(|(of, it)| it == name && of.iter().all(|of| of == known_as));
            if table.definition.key.iter().all(|key| columns.iter().any(|(slot, name)| slot == key && is_grouped(name)))
            {
                for (_, name) in
                    columns.iter().filter(|(_, it)| !is_grouped(it) && (has_star || self.mentioned.contains(it)))
                {
                    keys.push(parse::column(known_as, name));
                    self.has_added = true;
                }
            }
        }
        Ok(())
    }
}
