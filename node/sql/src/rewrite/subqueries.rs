//! Turning subqueries into joins, where that provably gives the same rows, so that DataFusion can run them. Likewise
//! grouping sets become one plain grouping.

use windrow_functions::Code;
use windrow_values::Type;

use super::Rewriter;
use crate::expr::{Comparison, Expr, Id, Ids, Op, Subquery, SubqueryKind};
use crate::plan::{Aggregate, JoinKind, Node, Plan};

/// Takes the conditions that use `outer` columns out of the filters at the top of `plan`.
fn pull_up(plan: &mut Plan, outer: &Ids, pulled: &mut Vec<Expr>) {
    match &mut plan.node {
        Node::Filter(conditions) | Node::Join { kind: JoinKind::Inner, on: conditions } => {
            pulled.extend(conditions.extract_if(.., |condition| condition.uses_any(outer)));
        }
        Node::Map(_) | Node::Sort { .. } => {}
        _ => return,
    }
    plan.inputs.iter_mut().for_each(|input| pull_up(input, outer, pulled));
}

/// `plan` without its conditions on `outer` columns, and those. `None` if it uses such a column in another way.
fn decorrelated(plan: &Plan, outer: &Ids) -> Option<(Plan, Vec<Expr>)> {
    let mut plan = plan.clone();
    let mut pulled = Vec::new();
    pull_up(&mut plan, outer, &mut pulled);
    (plan.outer_columns().is_disjoint(outer) && !plan.is_volatile()).then_some((plan, pulled))
}

fn reads_table(subquery: &Subquery) -> bool {
    !subquery.is_volatile && subquery.plan.has(&|plan| matches!(plan.node, Node::Scan(_)))
}

/// The semi or anti join that a condition of a WHERE is the same as.
fn as_join(condition: &Expr, outer: &Ids) -> Option<(JoinKind, Plan, Vec<Expr>)> {
    let (kind, test) =
        if condition.op == Op::Not { (JoinKind::Anti, &condition.args[0]) } else { (JoinKind::Semi, condition) };
    let subquery = test
        .as_subquery()
        .or_else(|| test.args.get(1)?.as_subquery())
        .filter(|it| reads_table(it) && !test.is_volatile())?;
    let mut plan = subquery.plan.clone();
    super::prune::prune(&mut plan, &subquery.column.into_iter().collect());
    let (plan, mut on) = decorrelated(&plan, outer)?;
    let column = |ty: &Type| subquery.column.map(|id| Expr::column(id, ty.clone()));
    match (&test.op, kind) {
        (Op::Subquery(_), _) if subquery.kind == SubqueryKind::Exists && !on.is_empty() => {}
        (Op::InSorted, JoinKind::Semi) => {
            on.push(Expr::compare(Comparison::Equal, test.args[0].clone(), column(&Type::Unknown)?))
        }
        (Op::InRows, JoinKind::Semi) => {
            // The subquery's top makes its row, whose fields the join compares.
            let Node::Map(items) = &plan.node else { return None };
            let (_, row) = items.iter().find(|(id, row)| Some(*id) == subquery.column && row.op == Op::Row)?;
            (test.args[0].op == Op::Row).then_some(())?;
            let pairs = test.args[0].args.iter().zip(&row.args);
            on.extend(pairs.map(|(sought, own)| Expr::compare(Comparison::Equal, sought.clone(), own.clone())));
        }
        (Op::Any { is_all: false }, JoinKind::Semi)
            if subquery.kind == SubqueryKind::List
                && !test.args[2].has(&|it| matches!(it.op, Op::Let(_) | Op::Any { .. })) =>
        {
            let mut check = test.args[2].clone();
            check.visit_mut(&mut |part| match part.op {
                Op::Local(crate::expr::Local::Operand) => *part = test.args[0].clone(),
                Op::Local(_) => *part = column(&part.ty).unwrap_or_else(|| part.take()),
                _ => {}
            });
            on.extend(check.conjuncts());
        }
        _ => return None,
    }
    on.iter().all(|condition| !condition.has_subquery()).then_some((kind, plan, on))
}

impl Rewriter<'_> {
    pub(super) fn unnest(&mut self, plan: &mut Plan) {
        match &mut plan.node {
            Node::Filter(conditions) if conditions.iter().any(Expr::has_subquery) => {
                let mut input = plan.inputs[0].take();
                let outer = input.outputs();
                let mut kept = Vec::new();
                for mut condition in std::mem::take(conditions).into_iter().flat_map(Expr::conjuncts) {
                    match as_join(&condition, &outer) {
                        Some((kind, right, mut on)) => {
                            on.iter_mut().for_each(|it| it.visit_mut(&mut |part| self.retype(part)));
                            input = input.join(kind, right, on);
                        }
                        None => {
                            self.join_aggregates(&mut condition, &mut input, &outer);
                            kept.push(condition);
                        }
                    }
                }
                *conditions = kept;
                plan.inputs[0] = input;
            }
            Node::Map(items) if items.iter().any(|(_, expr)| expr.has_subquery()) && !plan.inputs[0].is_ordered() => {
                let outer = plan.inputs[0].outputs();
                items.iter_mut().for_each(|(_, expr)| self.join_aggregates(expr, &mut plan.inputs[0], &outer));
            }
            Node::Aggregate(aggregate)
                if aggregate.sets.is_some() && !plan.inputs[0].is_volatile() && !plan.inputs[0].is_ordered() =>
            {
                *plan = self.without_sets(*aggregate.clone(), plan.inputs[0].take());
            }
            _ => {}
        }
        plan.inputs.iter_mut().for_each(|input| self.unnest(input));
    }

    fn retype(&self, expr: &mut Expr) {
        if let Some(id) = expr.as_column() {
            *expr = self.types.column(id);
        }
    }

    /// Replaces each subquery that aggregates the rows which equal some `outer` values, by a join with all such groups.
    fn join_aggregates(&mut self, expr: &mut Expr, input: &mut Plan, outer: &Ids) {
        match &expr.op {
            Op::Subquery(subquery) if subquery.kind == SubqueryKind::Scalar && reads_table(subquery) => {
                if let Some((groups, on, value)) = self.grouped(subquery, outer) {
                    *input = input.take().join(JoinKind::Left, groups, on);
                    *expr = value;
                }
            }
            // Under any other operator, the subquery may not be reached.
            Op::Compare(_) | Op::Call(_) | Op::Cast(_) => {
                expr.args.iter_mut().for_each(|arg| self.join_aggregates(arg, input, outer))
            }
            _ => {}
        }
    }

    fn grouped(&mut self, subquery: &Subquery, outer: &Ids) -> Option<(Plan, Vec<Expr>, Expr)> {
        let mut value = self.types.column(subquery.column?);
        let mut plan = &subquery.plan;
        if let Node::Map(items) = &plan.node {
            value.substitute(&|id| items.iter().find(|(own, _)| *own == id).map(|(_, expr)| expr.clone()));
            plan = &plan.inputs[0];
        }
        let Node::Aggregate(aggregate) = &plan.node else { return None };
        let is_plain = aggregate.keys.is_empty() && aggregate.sets.is_none() && !value.has_subquery();
        // These give NULL for no rows, or 0 for a count. They raise no error for a group that nothing asks for.
        let is_known = |(_, call): &(Id, crate::plan::AggregateCall)| {
            matches!(call.function.code, Code::Aggregate(it) if !it.is_ordered)
                && call.exprs().all(|expr| !expr.uses_any(outer) && !expr.has_subquery())
        };
        (is_plain && aggregate.calls.iter().all(is_known)).then_some(())?;
        let (rows, conditions) =
            decorrelated(&plan.inputs[0], outer).filter(|(_, conditions)| !conditions.is_empty())?;
        let inner = rows.outputs();
        let mut keys = Vec::new();
        let mut on = Vec::new();
        for condition in &conditions {
            let (key, sought) =
                condition.as_equality(&inner).filter(|(key, _)| !key.uses_any(outer) && !condition.has_subquery())?;
            let id = keys.push_mut((self.types.add(key.ty.clone()), key.clone())).0;
            on.push(Expr::compare(Comparison::Equal, self.types.column(id), sought.clone()));
        }
        let count = |id: Id| {
            aggregate.calls.iter().find(|(own, call)| *own == id && call.function.name.ends_with("count"))?;
            Some(Expr::new(Op::Coalesce, vec![self.types.column(id), Expr::constant(0, Type::Int8)], Type::Int8))
        };
        value.substitute(&count);
        Some((
            rows.then(Node::Aggregate(Aggregate { keys, sets: None, calls: aggregate.calls.clone() }.into())),
            on,
            value,
        ))
    }

    /// Gives each row once for each grouping set, with NULL for the keys that the set lacks. A set without keys has a
    /// row even if there are no others, so it is grouped apart.
    fn without_sets(&mut self, Aggregate { keys, sets, calls }: Aggregate, input: Plan) -> Plan {
        let Some((set_id, sets)) = sets else { return input };
        let columns: Vec<_> =
            keys.iter().map(|(id, _)| *id).chain([set_id]).chain(calls.iter().map(|(id, _)| *id)).collect();
        let number = |number: usize| Expr::constant(number, Type::Int4);
        let (empty, others): (Vec<_>, Vec<_>) = (0..sets.len()).partition(|set| !sets[*set].contains(&true));
        let mut inputs = Vec::new();
        let mut sources = Vec::new();
        for numbers in [others, empty].into_iter().filter(|numbers| !numbers.is_empty()) {
            let own_set = self.types.add(Type::Int4);
            let listed = Plan::new(
                Node::Values { columns: vec![own_set], rows: numbers.iter().map(|set| vec![number(*set)]).collect() },
                Vec::new(),
            );
            let mut own_keys = Vec::new();
            for (place, (_, key)) in keys.iter().enumerate() {
                let having: Vec<_> = numbers.iter().filter(|set| sets[**set][place]).map(|set| number(*set)).collect();
                let null = Expr::null(key.ty.clone());
                let is_in_set = Expr::test(
                    Op::InList,
                    [self.types.column(own_set)].into_iter().chain(having.iter().cloned()).collect(),
                );
                own_keys.push((
                    self.types.add(key.ty.clone()),
                    if having.is_empty() {
                        null
                    } else {
                        Expr::new(Op::Case, vec![is_in_set, key.clone(), null], key.ty.clone())
                    },
                ));
            }
            let own_calls: Vec<_> =
                calls.iter().map(|(_, call)| (self.types.add(call.ty.clone()), call.clone())).collect();
            sources.push(
                own_keys
                    .iter()
                    .map(|(id, _)| *id)
                    .chain([own_set])
                    .chain(own_calls.iter().map(|(id, _)| *id))
                    .collect(),
            );
            let group =
                |rows: Plan, keys| rows.then(Node::Aggregate(Aggregate { keys, sets: None, calls: own_calls }.into()));
            inputs.push(if sets[numbers[0]].contains(&true) {
                own_keys.push((own_set, self.types.column(own_set)));
                group(listed.join(JoinKind::Inner, input.clone(), Vec::new()), own_keys)
            } else {
                group(input.clone(), Vec::new()).join(JoinKind::Inner, listed, Vec::new()).map(own_keys)
            });
        }
        Plan::new(Node::Union { columns, sources }, inputs)
    }
}
