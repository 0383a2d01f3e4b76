//! UNION, INTERSECT and EXCEPT.

use windrow_codec::Result;
use windrow_syntax::ast::{self, SetOperator};
use windrow_syntax::syntax_error;
use windrow_values::Type;

use super::compare::require_comparable;
use super::scope::Column;
use super::select::Untyped;
use super::{Binder, Bound};
use crate::expr::{Comparison, Expr, Id, Op};
use crate::plan::{Aggregate, AggregateCall, Node, Plan};

/// Adds one side of a set operation. If both are unions, its own arms are added, so that a long chain is one operator.
fn add_arms(
    mut side: Plan,
    source: Vec<Id>,
    operation: &ast::SetOperation,
    arms: &mut Vec<Plan>,
    sources: &mut Vec<Vec<Id>>,
) {
    let is_union_of_source = |plan: &Plan| matches!(&plan.node, Node::Union { columns, .. } if *columns == source);
    let is_distinct = matches!(&side.node, Node::Aggregate(it) if it.calls.is_empty() && it.sets.is_none() && it.keys.iter().all(|(id, key)| key.as_column() == Some(*id)));
    if operation.operator == SetOperator::Union
        && !operation.is_all
        && is_distinct
        && is_union_of_source(&side.inputs[0])
    {
        side = side.inputs.remove(0);
    }
    match side.node {
        Node::Union { sources: own, columns } if columns == source => {
            arms.extend(side.inputs);
            sources.extend(own);
        }
        _ => {
            arms.push(side);
            sources.push(source);
        }
    }
}

impl Binder<'_> {
    pub(super) fn set_operation(&mut self, operation: &ast::SetOperation) -> Result<Bound> {
        self.count_relation()?;
        let left = self.query_with(&operation.left, Untyped::Kept)?;
        let right = self.query_with(&operation.right, Untyped::Kept)?;
        self.combine(left, right, operation)
    }

    /// The values that a side gives for the columns of these `names`.
    fn by_name(&self, side: &Bound, names: &[String]) -> Vec<Expr> {
        let value = |name: &String| {
            side.columns.iter().find(|column| column.name == *name).map(|column| self.types.column(column.id))
        };
        names.iter().map(|name| value(name).unwrap_or(Expr::null(Type::Unknown))).collect()
    }

    /// A side's columns. An untyped literal or parameter is given as it is, so that it can take the other side's type.
    pub(super) fn side_values(&self, side: &Bound) -> Vec<Expr> {
        let written = |id: Id| match &side.plan.node {
            Node::Map(items) => {
                items.iter().find(|(own, expr)| *own == id && expr.ty == Type::Unknown).map(|(_, expr)| expr.clone())
            }
            _ => None,
        };
        side.columns.iter().map(|column| written(column.id).unwrap_or_else(|| self.types.column(column.id))).collect()
    }

    pub(super) fn combine(&mut self, left: Bound, right: Bound, operation: &ast::SetOperation) -> Result<Bound> {
        let word = ["UNION", "INTERSECT", "EXCEPT"][operation.operator as usize];
        let mut names: Vec<_> = left.columns.iter().map(|column| column.name.clone()).collect();
        let [mut a, mut b] = if operation.is_by_name {
            names.extend(
                right
                    .columns
                    .iter()
                    .map(|column| column.name.clone())
                    .filter(|name| left.columns.iter().all(|it| it.name != *name)),
            );
            [&left, &right].map(|side| self.by_name(side, &names))
        } else {
            [&left, &right].map(|side| self.side_values(side))
        };
        if a.len() != b.len() {
            return Err(syntax_error(format_args!("each {word} query must have the same number of columns")));
        }
        let mut columns = Vec::new();
        for ((a, b), name) in a.iter_mut().zip(&mut b).zip(&names) {
            let may_be_null =
                |value: &Expr| value.ty == Type::Unknown && value.as_constant().is_none_or(|it| it.is_null());
            let ty = if may_be_null(a) && may_be_null(b) { Type::Unknown } else { self.unify(vec![a, b], word)? };
            if !(operation.is_all && operation.operator == SetOperator::Union) {
                require_comparable(&ty)?;
            }
            columns.push(self.new_column(name, ty));
        }
        let mut ids: Vec<_> = columns.iter().map(|column| column.id).collect();
        let side = self.types.add(Type::Bool);
        if operation.operator != SetOperator::Union {
            ids.push(side);
            a.push(Expr::constant(true, Type::Bool));
            b.push(Expr::constant(false, Type::Bool));
        }
        let mut inputs = Vec::new();
        let mut sources = Vec::new();
        for (plan, values) in [(left.plan, a), (right.plan, b)] {
            let (plan, source) = self.project(plan, values);
            add_arms(plan, source, operation, &mut inputs, &mut sources);
        }
        let united = Plan::new(Node::Union { columns: ids.clone(), sources }, inputs);
        let plan = match operation.operator {
            SetOperator::Union if operation.is_all => united,
            SetOperator::Union => self.distinct_rows(united, &ids),
            _ => self.by_counts(united, &columns, side, operation)?,
        };
        Ok(Bound { plan, columns })
    }

    /// INTERSECT or EXCEPT, from how often each side has a row. `is_left` tells the sides apart.
    fn by_counts(
        &mut self,
        united: Plan,
        columns: &[Column],
        is_left: Id,
        operation: &ast::SetOperation,
    ) -> Result<Plan> {
        let (function, args, ty) = self.resolve("count", Vec::new(), &[])?;
        let calls = [self.types.column(is_left), self.types.column(is_left).negated()].map(|filter| {
            let call = AggregateCall {
                function,
                args: args.clone(),
                is_distinct: false,
                order: Vec::new(),
                filter: Some(filter),
                ty: ty.clone(),
            };
            (self.types.add(ty.clone()), call)
        });
        let [left, right] = [0, 1].map(|side| self.types.column(calls[side].0));
        let keys = columns.iter().map(|column| (column.id, self.types.column(column.id))).collect();
        let counted = united.then(Node::Aggregate(Aggregate { keys, sets: None, calls: calls.into() }.into()));
        let number = |number: i64| Expr::constant(number, Type::Int8);
        let is_intersection = operation.operator == SetOperator::Intersect;
        if !operation.is_all {
            let in_right =
                Expr::compare(if is_intersection { Comparison::Greater } else { Comparison::Equal }, right, number(0));
            return Ok(counted.filter(vec![Expr::compare(Comparison::Greater, left, number(0)), in_right]));
        }
        let copies = match is_intersection {
            true => Expr::new(Op::Extreme { is_greatest: false }, vec![left, right], Type::Int8),
            false => self.operator("-", vec![left, right])?,
        };
        let series = self.function("generate_series", vec![number(1), copies])?;
        Ok(counted.then(Node::Expand { calls: vec![(self.types.add(Type::Int8), series)], ordinality: None }))
    }
}
