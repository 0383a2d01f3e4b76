//! Subqueries in expressions.

use std::hash::{DefaultHasher, Hash, Hasher};

use windrow_codec::Result;
use windrow_syntax::{ast, syntax_error};
use windrow_values::{Type, unsupported};

use super::expr::anonymous_row;
use super::rows::row_of;
use super::scope::Clause;
use super::{Binder, Bound};
use crate::expr::{Expr, Local, Op, Subquery, SubqueryKind};
use crate::plan::Plan;

impl Binder<'_> {
    fn bind_subquery(&mut self, query: &ast::Query) -> Result<Bound> {
        if self.level().clause == Clause::Stored {
            return Err(unsupported("a subquery in a default, a constraint or an index"));
        }
        self.count_relation()?;
        self.query(query)
    }

    /// The subquery whose one column is `value`.
    fn subquery_of(&mut self, plan: Plan, value: Option<Expr>, kind: SubqueryKind, span: &ast::Span) -> Expr {
        let ty = match (&value, kind) {
            (None, _) => Type::Bool,
            (Some(value), SubqueryKind::Scalar) => value.ty.clone(),
            (Some(value), _) => value.ty.bare().array(),
        };
        let (plan, ids) = self.project(plan, value);
        let mut hasher = DefaultHasher::new();
        windrow_syntax::hash_tokens(self.sql.get(span.clone()).unwrap_or_default(), &mut hasher);
        (self.first_level, ty.oid()).hash(&mut hasher);
        let subquery = Subquery {
            id: self.types.add(ty.clone()),
            kind,
            column: ids.first().copied(),
            outer: plan.outer_columns(),
            is_volatile: plan.is_volatile(),
            plan,
            text: hasher.finish(),
        };
        Expr::new(Op::Subquery(subquery.into()), Vec::new(), ty)
    }

    /// Its columns as one value, which is a row if `is_row`.
    fn single_value(&mut self, bound: &Bound, is_row: bool) -> Result<Expr> {
        let mut columns: Vec<_> = bound.columns.iter().map(|column| self.types.column(column.id)).collect();
        match columns.len() {
            _ if is_row => Ok(anonymous_row(columns)),
            1 => self.resolved(columns.remove(0)),
            _ => Err(syntax_error("subquery must return only one column")),
        }
    }

    pub(super) fn subquery(&mut self, query: &ast::Query, kind: SubqueryKind, span: &ast::Span) -> Result<Expr> {
        let bound = self.bind_subquery(query)?;
        let value = if kind == SubqueryKind::Exists { None } else { Some(self.single_value(&bound, false)?) };
        Ok(self.subquery_of(bound.plan, value, kind, span))
    }

    /// A subquery that gives one row of any width.
    pub(super) fn row_subquery(&mut self, query: &ast::Query, span: &ast::Span) -> Result<Expr> {
        let bound = self.bind_subquery(query)?;
        let row = self.single_value(&bound, true)?;
        Ok(self.subquery_of(bound.plan, Some(row), SubqueryKind::Scalar, span))
    }

    pub(super) fn quantified_subquery(
        &mut self,
        operand: Expr,
        operator: &str,
        is_all: bool,
        query: &ast::Query,
        span: &ast::Span,
    ) -> Result<Expr> {
        let bound = self.bind_subquery(query)?;
        let is_row = operand.op == Op::Row
            && !matches!(&bound.columns[..], [only] if matches!(self.types.0[only.id.0], Type::Record(_)));
        let value = self.single_value(&bound, is_row)?;
        let is_membership = operator == if is_all { "<>" } else { "=" };
        if is_row && is_membership && operand.args.len() == value.args.len() && !value.args.is_empty() {
            let pairs = operand.args.into_iter().zip(value.args).map(|(sought, own)| self.comparable(sought, "=", own));
            let mut pairs = pairs.collect::<Result<Vec<_>>>()?;
            let [sought, own] =
                [0, 1].map(|side| anonymous_row(pairs.iter_mut().map(|pair| pair[side].take()).collect()));
            let rows = self.subquery_of(bound.plan, Some(own), SubqueryKind::SortedRows, span);
            let found = Expr::test(Op::InRows, vec![sought, rows]);
            return Ok(if is_all { found.negated() } else { found });
        } else if !is_row && is_membership {
            let mut operands = self.comparable(operand, "=", value)?;
            let list = self.subquery_of(bound.plan, operands.pop(), SubqueryKind::SortedList, span);
            operands.push(list);
            let found = Expr::test(Op::InSorted, operands);
            return Ok(if is_all { found.negated() } else { found });
        }
        let mut element = Expr::local(Local::Element, value.ty.clone());
        if is_row {
            element = row_of(self.fields(&element)?);
        }
        let list = self.subquery_of(bound.plan, Some(value), SubqueryKind::List, span);
        self.any(operand, operator, is_all, list, element)
    }
}
