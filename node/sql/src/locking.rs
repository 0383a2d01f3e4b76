//! SELECT … FOR UPDATE. The rows that it returns are written back as they are, so it conflicts as a write does.

use sqlparser::ast::{self, SelectItem};
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_common::error::unsupported;

use crate::parse::name_parts;
use crate::shortcut::Relation;
use crate::walk::each_expr;

pub fn unlock(statement: &mut ast::Statement) -> Result<Vec<ast::LockClause>> {
    let ast::Statement::Query(query) = statement else { return Ok(Vec::new()) };
    if query.locks.iter().any(|lock| lock.nonblock == Some(ast::NonBlock::SkipLocked)) {
        return Err(unsupported("SKIP LOCKED (no row is locked; a conflict shows at COMMIT)"));
    }
    Ok(std::mem::take(&mut query.locks))
}

/// Takes the clause off, and adds to the select list every stored column of each table to lock.
/// The query must be run with hidden columns in view.
pub fn widen(statement: &mut ast::Statement, names: &Namespace) -> Result<Vec<Relation>> {
    let (locks, mut has_windows) = (unlock(statement)?, false);
    each_expr(statement, |expr| has_windows |= matches!(expr, ast::Expr::Function(call) if call.over.is_some()));
    let refusal = || unsupported("FOR UPDATE on anything but tables and their joins");
    let ast::Statement::Query(query) = statement else { return Err(refusal()) };
    let ast::SetExpr::Select(select) = &mut *query.body else { return Err(refusal()) };
    let is_grouped = !matches!(&select.group_by, ast::GroupByExpr::Expressions(keys, _) if keys.is_empty());
    if is_grouped
        || has_windows
        || select.distinct.is_some()
        || query.with.is_some()
        || select.to_string().contains("NATURAL ")
    {
        return Err(refusal());
    }
    let (mut wanted, mut relations) =
        (locks.iter().map(|lock| lock.of.as_ref().map(name_parts)).collect::<Vec<_>>(), Vec::new());
    let locks_all = wanted.contains(&None);
    for factor in
        select.from.iter().flat_map(|from| from.joins.iter().map(|join| &join.relation).chain([&from.relation]))
    {
        match Relation::of(&ast::TableWithJoins { relation: factor.clone(), joins: Vec::new() }, names, "FOR UPDATE") {
            Ok(relation) if locks_all || wanted.contains(&Some(vec![relation.known_as.clone()])) => {
                wanted.retain(|name| *name != Some(vec![relation.known_as.clone()]));
                relations.push(relation);
            }
            Err(error) if locks_all => {
                return Err(if error.state() == SqlState::WRONG_OBJECT_TYPE { refusal() } else { error });
            }
            _ => {}
        }
    }
    if let Some(name) = wanted.into_iter().flatten().next() {
        return Err(
            SqlState::UNDEFINED_TABLE.error(format!("FOR UPDATE names {}, no table in FROM", quoted(&name.join("."))))
        );
    }
    let columns = relations.iter().flat_map(|it| (0..it.table.definition.columns.len()).map(|slot| it.column(slot)));
    let aliased = |(number, expr)| SelectItem::ExprWithAlias {
        expr,
        alias: ast::Ident::with_quote('"', format!("\u{1}lock {number}")),
    };
    select.projection.extend(columns.enumerate().map(aliased));
    Ok(relations)
}
