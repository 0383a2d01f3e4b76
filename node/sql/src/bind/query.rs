//! A query's body, with the clauses that go round it.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::{ast, syntax_error};
use windrow_values::{Type, unsupported};

use super::scope::{Clause, Relation};
use super::select::{Item, Untyped};
use super::{Binder, Bound};
use crate::expr::Expr;
use crate::plan::{Node, Plan, SortKey};

/// The level of a statement's own query. Before it come the binder's first, and that of the statement's WITH.
const TOP_LEVEL: usize = 2;

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Bound> {
        self.query_with(query, Untyped::Text)
    }

    pub(super) fn query_with(&mut self, query: &ast::Query, untyped: Untyped<'_>) -> Result<Bound> {
        self.nested(|binder| {
            let definitions = binder.with(query, None)?;
            let bound = binder.body(query, untyped)?;
            Ok(Bound { plan: binder.attach(definitions, bound.plan), ..bound })
        })
    }

    /// All of a query but its WITH.
    pub(super) fn body(&mut self, query: &ast::Query, untyped: Untyped<'_>) -> Result<Bound> {
        let (mut bound, order) = self.nested(|binder| {
            let mut rows = match &query.body {
                ast::Body::Select(select) => return binder.select(select, query, untyped),
                ast::Body::Values(rows) => binder.values(rows)?,
                ast::Body::Nested(inner) => binder.query_with(inner, untyped)?,
                ast::Body::Set(operation) => binder.set_operation(operation)?,
                ast::Body::Write(_) => {
                    return Err(unsupported("a write anywhere but at the top of a statement, or in its WITH,"));
                }
            };
            if query.order.is_empty() && query.locks.is_empty() {
                return Ok((rows, Vec::new()));
            }
            let items = rows
                .columns
                .iter()
                .map(|column| Item { name: column.name.clone(), expr: binder.types.column(column.id), domain: None })
                .collect();
            binder.add_relation(Relation { columns: std::mem::take(&mut rows.columns), ..Relation::default() })?;
            binder.finish_select(rows.plan, items, &ast::Select::default(), query)
        })?;
        if query.limit.is_some() || query.offset.is_some() {
            bound.plan = self.nested(|binder| binder.limit(bound.plan.take(), query, order))?;
        }
        Ok(bound)
    }

    fn limit(&mut self, plan: Plan, query: &ast::Query, order: Vec<SortKey>) -> Result<Plan> {
        self.level().clause = Clause::Limit;
        let mut count = |written: &Option<ast::Expr>, place| {
            let bound =
                written.as_ref().map_or(Ok(Expr::null(Type::Int8)), |count| self.integer(count, &Type::Int8, place));
            bound.map_err(|error| match error.state() {
                SqlState::UNDEFINED_COLUMN => {
                    SqlState::INVALID_REFERENCE.error(format_args!("{place} must not contain variables"))
                }
                _ => error,
            })
        };
        let limit = count(&query.limit, "argument of LIMIT")?;
        let offset = count(&query.offset, "argument of OFFSET")?;
        let ties = order.into_iter().filter(|_| query.with_ties).map(|key| key.expr).collect();
        Ok(plan.then(Node::Limit { limit, offset, ties }))
    }

    fn values(&mut self, written: &[Vec<ast::Expr>]) -> Result<Bound> {
        self.level().clause = Clause::Values;
        let mut rows = Vec::new();
        for row in written {
            let row = self
                .expanded(row)?
                .into_iter()
                .map(|value| if matches!(value.ty, Type::Record(_)) { self.resolved(value) } else { Ok(value) });
            rows.push(row.collect::<Result<Vec<_>>>()?);
        }
        if rows.iter().any(|row| row.len() != rows[0].len()) {
            return Err(syntax_error("VALUES lists must all be the same length"));
        }
        let mut columns = Vec::new();
        for place in 0..rows[0].len() {
            let ty = self.unify(rows.iter_mut().map(|row| &mut row[place]).collect(), "VALUES")?;
            columns.push(self.new_column(&format!("column{}", place + 1), ty));
        }
        Ok(Bound {
            plan: Plan::new(
                Node::Values { columns: columns.iter().map(|column| column.id).collect(), rows },
                Vec::new(),
            ),
            columns,
        })
    }

    /// For FOR UPDATE, every stored column of each table to lock.
    pub(super) fn locked_columns(&mut self, query: &ast::Query) -> Result<Vec<Expr>> {
        if query.locks.is_empty() {
            return Ok(Vec::new());
        } else if self.levels.len() - 1 != TOP_LEVEL {
            return Err(unsupported("FOR UPDATE in a subquery"));
        }
        let relations = self.level().relations.clone();
        if let Some(name) =
            query.locks.iter().flatten().find(|name| relations.iter().all(|it| it.name.as_ref() != Some(name)))
        {
            return Err(
                SqlState::UNDEFINED_TABLE.error(format_args!("FOR UPDATE names {}, no table in FROM", quoted(name)))
            );
        }
        let is_locked = |it: &&Relation| {
            query
                .locks
                .iter()
                .any(|names| names.is_empty() || it.name.as_ref().is_some_and(|name| names.contains(name)))
        };
        let mut columns = Vec::new();
        for relation in relations.iter().filter(is_locked).filter(|_| self.request.locks_rows) {
            match &relation.table {
                Some((table, ids)) => {
                    self.locks.push(table.clone());
                    columns.extend(ids.iter().map(|id| self.types.column(*id)));
                }
                None if relation.name.is_none()
                    && relation.witness.is_none()
                    && matches!(query.body, ast::Body::Select(_)) => {}
                None => return Err(unsupported("FOR UPDATE on anything but tables and their joins")),
            }
        }
        Ok(columns)
    }
}
