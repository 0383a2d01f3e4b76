//! A query's body, with the clauses that go round it.

use windrow_codec::{Result, SqlState};
use windrow_syntax::{ast, syntax_error};
use windrow_values::{Type, unsupported};

use super::locks::Lockable;
use super::scope::{Clause, Relation};
use super::select::{Item, Untyped};
use super::{Binder, Bound};
use crate::expr::Expr;
use crate::plan::{Node, Plan, RowLocking, SortKey};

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
        let ((mut bound, order), locks) = self.nested(|binder| {
            let rows = binder.sorted_rows(query, untyped)?;
            Ok((rows, binder.row_locks(query)?))
        })?;
        if query.limit.is_some() || query.offset.is_some() {
            bound.plan = self.nested(|binder| binder.limit(bound.plan.take(), query, order, locks))?;
        } else {
            bound.plan = self.lock(bound.plan.take(), locks, Vec::new());
        }
        Ok(bound)
    }

    /// A query's rows before any lock or limit, and the keys that they are sorted by.
    fn sorted_rows(&mut self, query: &ast::Query, untyped: Untyped<'_>) -> Result<(Bound, Vec<SortKey>)> {
        let mut rows = match &query.body {
            ast::Body::Select(select) => return self.select(select, query, untyped),
            ast::Body::Values(rows) => self.values(rows)?,
            ast::Body::Nested(inner) => self.query_with(inner, untyped)?,
            ast::Body::Set(operation) => self.set_operation(operation)?,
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
            .map(|column| Item { name: column.name.clone(), expr: self.types.column(column.id), domain: None })
            .collect();
        self.level().locks_rows = !query.locks.is_empty() && matches!(query.body, ast::Body::Nested(_));
        let lockable = self.level().locks_rows.then(|| Lockable::of(&rows.plan));
        self.add_relation(Relation { columns: std::mem::take(&mut rows.columns), lockable, ..Relation::default() })?;
        self.finish_select(rows.plan, items, &ast::Select::default(), query)
    }

    fn limit(&mut self, plan: Plan, query: &ast::Query, order: Vec<SortKey>, locks: Vec<RowLocking>) -> Result<Plan> {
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
        let top = if query.with_ties || locks.is_empty() { Vec::new() } else { vec![limit.clone(), offset.clone()] };
        Ok(self.lock(plan, locks, top).then(Node::Limit { limit, offset, ties }))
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
}
