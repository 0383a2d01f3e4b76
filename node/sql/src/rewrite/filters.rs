//! Pushing conditions down, as near to the scans as they can go.

use super::Rewriter;
use crate::expr::{Expr, Id, Ids, Op};
use crate::plan::{JoinKind, Node, Plan};

/// Nodes in an expression that is copied into a condition, in place of the column that has its value.
const INLINED_SIZE_MAX: usize = 12;
/// Nodes in a condition that is copied, or that others are copied into.
const COPIED_SIZE_MAX: usize = 400;

/// Whether the expression is NULL, and so no condition holds, when all of `columns` are.
fn is_null_with(expr: &Expr, columns: &Ids) -> bool {
    match &expr.op {
        Op::Column(id) => columns.contains(id),
        Op::Call(function) if function.is_strict => expr.args.iter().any(|arg| is_null_with(arg, columns)),
        Op::Cast(_) | Op::Compare(_) | Op::Not => expr.args.iter().any(|arg| is_null_with(arg, columns)),
        Op::InList => is_null_with(&expr.args[0], columns),
        _ => false,
    }
}

fn rejects_nulls(condition: &Expr, columns: &Ids) -> bool {
    let is_not_null_test = condition.op == Op::Not && condition.args[0].op == Op::IsNull;
    is_null_with(if is_not_null_test { &condition.args[0].args[0] } else { condition }, columns)
}

/// Whether a condition has a subquery that would run for each of these columns' rows.
pub fn is_correlated(condition: &Expr, columns: &Ids) -> bool {
    condition.has(&|expr| expr.as_subquery().is_some_and(|subquery| !subquery.outer.is_disjoint(columns)))
}

impl Rewriter<'_> {
    /// The rows of `plan` that pass the conditions, none of which is volatile.
    pub(super) fn push(&mut self, mut plan: Plan, mut conditions: Vec<Expr>) -> Plan {
        let made: Ids = plan.node.made().into_iter().collect();
        let mut take = |test: &mut dyn FnMut(&mut Expr) -> bool| {
            conditions.extract_if(.., |condition| test(condition)).collect::<Vec<_>>()
        };
        let below = match &mut plan.node {
            Node::Filter(own) => {
                let (volatile, others): (Vec<_>, Vec<_>) =
                    own.drain(..).flat_map(Expr::conjuncts).partition(Expr::is_volatile);
                if volatile.is_empty() {
                    return self.push(plan.inputs.remove(0), others.into_iter().chain(conditions).collect());
                }
                return self.push(plan.inputs.remove(0), others).filter(volatile).filter(conditions);
            }
            Node::Scan(scan) => {
                scan.filters.extend(take(&mut |condition| !is_correlated(condition, &made)));
                Vec::new()
            }
            Node::Join { .. } => return self.push_into_join(plan, conditions),
            Node::Map(items) if items.iter().all(|(_, expr)| !expr.is_volatile()) => take(&mut |condition| {
                let inlined = |id: Id| items.iter().find(|(own, _)| *own == id).map(|(_, expr)| expr);
                let is_small = |expr: &Expr| {
                    expr.size() <= INLINED_SIZE_MAX
                        && !expr.has_subquery()
                        && !expr.has(&|it| matches!(it.op, Op::Let(_) | Op::Any { .. }))
                };
                let used: Vec<_> = condition.columns().into_iter().filter_map(inlined).collect();
                let is_renaming = used.iter().all(|expr| expr.args.is_empty() && !expr.has_subquery());
                let can_pass = !is_correlated(condition, &made)
                    && (is_renaming || used.into_iter().all(is_small) && condition.size() <= COPIED_SIZE_MAX);
                if can_pass {
                    condition.substitute(&|id| inlined(id).cloned());
                }
                can_pass
            }),
            Node::Expand { .. } | Node::Sort { .. } | Node::Lock { .. } => {
                take(&mut |condition| !condition.uses_any(&made))
            }
            Node::Aggregate(aggregate) if aggregate.sets.is_none() && !aggregate.keys.is_empty() => {
                // Equal values may differ in ways that a condition can see.
                let kept =
                    aggregate.keys.iter().filter(|(id, key)| key.as_column() == Some(*id) && !key.ty.has_variants());
                let others = &made - &kept.map(|(id, _)| *id).collect();
                take(&mut |condition| !condition.uses_any(&others))
            }
            Node::Window { partition, .. } => {
                let whole = partition.iter().filter(|key| !key.ty.has_variants()).filter_map(Expr::as_column).collect();
                let others = &(&plan.inputs[0].outputs() | &made) - &whole;
                take(&mut |condition| !condition.uses_any(&others))
            }
            Node::Union { columns, sources } => {
                let passing = take(&mut |condition| !condition.has_subquery() && condition.size() <= COPIED_SIZE_MAX);
                for (input, source) in plan.inputs.iter_mut().zip(&*sources) {
                    let mut own = passing.clone();
                    let renamed = |id: Id| {
                        columns.iter().position(|column| *column == id).map(|place| self.types.column(source[place]))
                    };
                    own.iter_mut().for_each(|condition| condition.substitute(&renamed));
                    *input = self.push(input.take(), own);
                }
                return plan.filter(conditions);
            }
            Node::With { .. } => std::mem::take(&mut conditions),
            _ => Vec::new(),
        };
        let mut below = Some(below);
        for input in plan.inputs.iter_mut().rev() {
            *input = self.push(input.take(), below.take().unwrap_or_default());
        }
        plan.filter(conditions)
    }

    fn push_into_join(&mut self, mut plan: Plan, mut conditions: Vec<Expr>) -> Plan {
        let [left, right] = [0, 1].map(|side| plan.inputs[side].outputs());
        let Node::Join { kind, on } = &mut plan.node else { return plan };
        *on = std::mem::take(on).into_iter().flat_map(Expr::conjuncts).collect();
        if *kind == JoinKind::Left && conditions.iter().any(|condition| rejects_nulls(condition, &right)) {
            *kind = JoinKind::Inner;
        }
        let (to_left, to_right) = match kind {
            JoinKind::Inner => return self.order_joins(plan, conditions),
            JoinKind::Full => (Vec::new(), Vec::new()),
            _ => {
                let is_of_right = |condition: &mut Expr| !condition.uses_any(&left) && !condition.is_volatile();
                (
                    conditions.extract_if(.., |condition| !condition.uses_any(&right)).collect(),
                    on.extract_if(.., is_of_right).collect(),
                )
            }
        };
        for (input, own) in plan.inputs.iter_mut().zip([to_left, to_right]) {
            *input = self.push(input.take(), own);
        }
        plan.filter(conditions)
    }
}

/// If each branch of an OR says something of these `columns` alone: the OR of that. `all` are those of the whole join.
pub fn implied(condition: &Expr, columns: &Ids, all: &Ids) -> Option<Expr> {
    let others = all - columns;
    let own = |branch: &Expr| {
        let parts = if branch.op == Op::And { &branch.args[..] } else { std::slice::from_ref(branch) };
        let own: Vec<_> = parts
            .iter()
            .filter(|part| part.uses_any(columns) && !part.uses_any(&others) && !part.has_subquery())
            .cloned()
            .collect();
        (!own.is_empty()).then(|| Expr::all(own))
    };
    let is_worth_trying = condition.op == Op::Or && condition.size() <= COPIED_SIZE_MAX && condition.uses_any(&others);
    is_worth_trying.then(|| condition.args.iter().map(own).collect::<Option<_>>().map(Expr::any)).flatten()
}
