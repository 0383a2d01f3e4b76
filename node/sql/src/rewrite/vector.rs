//! Which operators DataFusion can run. It is trusted with no order but that of a sort at the very top of its part.

use windrow_functions::Code;
use windrow_values::{Datum, Type};

use crate::expr::{Expr, Ids, Op};
use crate::plan::{JoinKind, Node, Plan};

/// A series of at least so many numbers is worth DataFusion's start, and may need its spilling.
const SERIES_ROWS_MIN: i64 = 100_000;

/// The first and last number and the step, if `plan` is a long `generate_series` of constant integers.
pub fn as_series(plan: &Plan) -> Option<[i64; 3]> {
    let Node::Expand { calls, ordinality: None } = &plan.node else { return None };
    let [(_, call)] = &calls[..] else { return None };
    (plan.inputs[0].is_unit() && call.function_name() == "generate_series" && call.ty.is_integer()).then_some(())?;
    let number = |arg: &Expr| arg.as_constant().filter(|value| !value.is_null()).map(Datum::int);
    let [first, last, step] = match call.args.iter().map(number).collect::<Option<Vec<_>>>()?[..] {
        [first, last] => [first, last, 1],
        [first, last, step] => [first, last, step],
        _ => return None,
    };
    (last.checked_sub(first)?.checked_div(step)? >= SERIES_ROWS_MIN && last.checked_add(step).is_some())
        .then_some([first, last, step])
}

/// Whether DataFusion can compute an expression over these `columns`. Any part that uses none of them, and is not
/// volatile, is computed beforehand.
fn can_compute(expr: &Expr, columns: &Ids) -> bool {
    let needs_interpreter = |part: &Expr| part.asks_session() || part.as_subquery().is_some();
    let is_constant =
        |part: &Expr| !part.uses_any(columns) && !part.is_volatile() && !part.has(&|it| matches!(it.op, Op::Local(_)));
    !expr.has(&|part| needs_interpreter(part) && !is_constant(part))
}

/// Whether DataFusion can run this operator, whatever runs its inputs.
pub fn can_run(plan: &Plan) -> bool {
    let keeps_order = || plan.inputs.first().is_some_and(Plan::is_ordered);
    let is_supported = match &plan.node {
        Node::Scan(_) => true,
        Node::Expand { .. } => as_series(plan).is_some(),
        Node::Filter(_) | Node::Map(_) => !keeps_order(),
        Node::Union { .. } => !plan.is_ordered(),
        Node::Join { kind, .. } => {
            let is_lateral = !plan.inputs[1].outer_columns().is_disjoint(&plan.inputs[0].outputs());
            let is_sorted = |plan: &Plan| plan.is_ordered() && plan.has(&|it| matches!(it.node, Node::Sort { .. }));
            !is_lateral && (*kind == JoinKind::Full || !is_sorted(&plan.inputs[0]))
        }
        Node::Aggregate(aggregate) => {
            let is_mergeable = |call: &crate::plan::AggregateCall| match call.function.code {
                Code::Aggregate(code) if call.is_distinct => {
                    !code.is_ordered && call.args.len() == 1 && call.function.name == "count"
                }
                Code::Aggregate(code) => !code.is_ordered,
                _ => false,
            };
            aggregate.sets.is_none()
                && aggregate.calls.iter().all(|(_, call)| is_mergeable(call))
                && !(aggregate.keys.is_empty() && aggregate.calls.is_empty())
        }
        _ => false,
    };
    is_supported && can_compute_all(plan)
}

pub fn can_compute_all(plan: &Plan) -> bool {
    let exprs = plan.node.exprs();
    if !exprs.iter().any(|expr| expr.has(&|part| part.asks_session() || part.as_subquery().is_some())) {
        return true;
    }
    let columns = plan.inputs.iter().flat_map(Plan::outputs).chain(plan.node.made()).collect();
    exprs.iter().all(|expr| can_compute(expr, &columns))
}

/// Whether DataFusion can run `plan` from the top down to a table or a long series.
pub fn reaches_rows(plan: &Plan) -> bool {
    can_run(plan) && (matches!(plan.node, Node::Scan(_) | Node::Expand { .. }) || plan.inputs.iter().any(reaches_rows))
}

/// Whether a type's values are arrays of Arrow's own for DataFusion. Those of any other are packed into bytes.
pub fn is_native(ty: &Type) -> bool {
    ty.native().is_some()
}
