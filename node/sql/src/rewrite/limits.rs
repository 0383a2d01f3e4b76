//! Telling sorts and scans that only their first rows are wanted.

use windrow_values::Type;

use super::{Goal, Rewriter};
use crate::expr::Expr;
use crate::plan::{Aggregate, JoinKind, Node, Plan, SortKey};

/// Gives `top` and `order` to the sort or the scan below `plan`, if nothing in between drops or adds rows.
fn push_top(plan: &mut Plan, top: &[Expr], mut order: Vec<SortKey>) {
    match &mut plan.node {
        Node::Sort { keys, top: own } if order.is_empty() => {
            *own = top.into();
            push_top(&mut plan.inputs[0], top, keys.clone());
        }
        Node::Map(items) if items.iter().all(|(_, expr)| !expr.is_volatile()) => {
            let item = |id| items.iter().find(|(own, _)| *own == id).map(|(_, expr)| expr.clone());
            for key in &mut order {
                match key.expr.as_column().and_then(item) {
                    Some(expr) if !expr.has_subquery() => key.expr = expr,
                    _ if key.expr.columns().into_iter().any(|id| item(id).is_some()) => return,
                    _ => {}
                }
            }
            push_top(&mut plan.inputs[0], top, order);
        }
        // Each row of the left side gives at least one.
        Node::Join { kind: JoinKind::Left, .. }
            if order.iter().all(|key| !key.expr.uses_any(&plan.inputs[1].outputs())) =>
        {
            push_top(&mut plan.inputs[0], top, order);
        }
        Node::Scan(scan) => {
            scan.top = top.into();
            scan.order = order;
        }
        _ => {}
    }
}

impl Rewriter<'_> {
    pub(super) fn push_limits(&mut self, plan: &mut Plan) {
        plan.inputs.iter_mut().for_each(|input| self.push_limits(input));
        match &plan.node {
            Node::Limit { limit, offset, ties }
                if ties.is_empty() && [limit, offset].iter().all(|it| !it.is_volatile() && !it.has_subquery()) =>
            {
                push_top(&mut plan.inputs[0], &[limit.clone(), offset.clone()], Vec::new());
            }
            Node::Aggregate(aggregate) if self.goal == Goal::Short && matches!(plan.inputs[0].node, Node::Scan(_)) => {
                if let Some(ends) = extremes(aggregate, &plan.inputs[0]) {
                    *plan = ends;
                }
            }
            _ => {}
        }
    }
}

/// For `min` and `max` alone: one aggregate for each, of the first row in its order.
fn extremes(aggregate: &Aggregate, scan: &Plan) -> Option<Plan> {
    const CALLS_MAX: usize = 8;
    (aggregate.keys.is_empty() && aggregate.sets.is_none() && aggregate.calls.len() <= CALLS_MAX).then_some(())?;
    let mut plans = Vec::new();
    for (id, call) in &aggregate.calls {
        let is_descending = call.function.name == "max";
        let is_extreme = is_descending || call.function.name == "min";
        let value = call
            .args
            .first()
            .filter(|value| is_extreme && call.filter.is_none() && !value.is_volatile() && !value.has_subquery())?;
        let mut first = scan.clone();
        let Node::Scan(own) = &mut first.node else { return None };
        own.filters.push(value.clone().null_test().negated());
        own.order = vec![SortKey { expr: value.clone(), is_descending, nulls_first: false }];
        own.top = vec![Expr::constant(1, Type::Int8), Expr::null(Type::Int8)];
        plans.push(
            first.then(Node::Aggregate(Aggregate { calls: vec![(*id, call.clone())], ..Aggregate::default() }.into())),
        );
    }
    plans.into_iter().reduce(|left, right| left.join(JoinKind::Inner, right, Vec::new()))
}
