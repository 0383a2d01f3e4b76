//! Choosing what runs each part of a plan, and how the interpreter reaches its rows.

use super::{Goal, Rewriter, prune, vector};
use crate::access::{Access, Quality};
use crate::expr::{Expr, Ids};
use crate::plan::{JoinKind, Node, Plan};

/// Operators on the longest path of one of DataFusion's parts. Its planning takes the square of that, and no timeout
/// can stop it.
const FRAGMENT_DEPTH_MAX: usize = 64;

/// Whether it is worth holding a plan's rows, rather than making them again.
fn is_costly(plan: &Plan) -> bool {
    !plan.is_volatile()
        && plan.has(&|plan| {
            matches!(plan.node, Node::Scan(_) | Node::System { .. } | Node::Stored { .. } | Node::Aggregate(_))
        })
}

impl Rewriter<'_> {
    /// `plan` is run again whenever one of the `varying` columns changes.
    pub(super) fn place(&mut self, mut plan: Plan, varying: &Ids) -> Plan {
        let is_correlated = !varying.is_empty() && !plan.outer_columns().is_disjoint(varying);
        if !varying.is_empty() && !is_correlated && is_costly(&plan) {
            return self.place(plan, &Ids::new()).then(Node::Lookup(Vec::new()));
        }
        let is_sort =
            matches!(plan.node, Node::Sort { .. }) && vector::can_compute_all(&plan) && !plan.inputs[0].is_ordered();
        if self.is_vectorized() && !is_correlated && vector::reaches_rows(if is_sort { &plan.inputs[0] } else { &plan })
        {
            return self.vectorize(plan, 1).then(Node::Vectorized);
        }
        match &mut plan.node {
            Node::Scan(scan) if is_correlated => {
                let (outer, own): (Vec<_>, _) =
                    scan.filters.iter().cloned().partition(|filter| filter.uses_any(varying));
                let access = Access::of(scan, self.context.clock.zone);
                if !outer.is_empty() && !access.is_narrowed_by(varying) || self.goal == Goal::AlwaysVectorized {
                    scan.filters = own;
                    scan.top.clear();
                    scan.order.clear();
                    let wanted = plan.columns.iter().copied().collect();
                    let mut filtered = plan.filter(outer);
                    prune::prune(&mut filtered, &wanted);
                    return self.place(filtered, varying);
                }
            }
            Node::Filter(conditions)
                if is_correlated
                    && is_costly(&plan.inputs[0])
                    && plan.inputs[0].outer_columns().is_disjoint(varying) =>
            {
                let keys = equalities(conditions, &plan.inputs[0].outputs(), varying);
                self.place_subqueries(&mut plan, varying);
                plan.inputs[0] = self.place(plan.inputs[0].take(), &Ids::new()).then(Node::Lookup(keys));
                return plan;
            }
            Node::Join { .. } => return self.place_join(plan, varying),
            _ => {}
        }
        self.place_subqueries(&mut plan, varying);
        let mut varying = varying.clone();
        for place in 0..plan.inputs.len() {
            // The rows of a recursive query's store change with each round, and those of a WITH with what it uses.
            match plan.node {
                Node::Recursive { store, .. } if place == 1 => _ = varying.insert(store),
                Node::With { store, .. } if place == 1 && is_correlated => _ = varying.insert(store),
                _ => {}
            }
            plan.inputs[place] = self.place(plan.inputs[place].take(), &varying);
        }
        self.with_access(plan)
    }

    fn with_access(&self, mut plan: Plan) -> Plan {
        if let Node::Scan(scan) = &mut plan.node {
            scan.access = Access::of(scan, self.context.clock.zone);
        }
        plan
    }

    fn place_subqueries(&mut self, plan: &mut Plan, varying: &Ids) {
        if plan.node.exprs().iter().any(|expr| expr.has_subquery()) {
            let own: Ids = plan
                .inputs
                .iter()
                .flat_map(Plan::outputs)
                .chain(plan.node.made())
                .chain(varying.iter().copied())
                .collect();
            plan.each_subquery_mut(&mut |subquery| {
                let mut rows = subquery.plan.take();
                if subquery.column.is_none() {
                    let one = |number: Option<i64>| Expr::constant(number, windrow_values::Type::Int8);
                    rows = rows.then(Node::Limit { limit: one(Some(1)), offset: one(None), ties: Vec::new() });
                }
                subquery.plan = self.rewrite(rows, subquery.column.as_slice(), &(&own & &subquery.outer));
            });
        }
    }

    /// The right side of a join is run for each left row if it uses that row, or if a key then leads to its rows.
    /// Otherwise the join holds it in a hash table.
    fn place_join(&mut self, mut plan: Plan, varying: &Ids) -> Plan {
        let left = plan.inputs[0].outputs();
        let Node::Join { kind, on } = &mut plan.node else { return plan };
        let prefers_keys = self.goal == Goal::Short || !varying.is_empty() && self.goal != Goal::AlwaysVectorized;
        let can_move =
            *kind != JoinKind::Full && on.iter().all(|condition| !condition.is_volatile() && !condition.has_subquery());
        let right = &mut plan.inputs[1];
        let own_quality = self.quality(right);
        if prefers_keys
            && can_move
            && own_quality > Quality::Key
            && !right.is_volatile()
            && let Some(mut keyed) = self.trial(right, on.clone())
            && self.quality(&keyed) < own_quality.min(Quality::Range)
        {
            prune::prune(&mut keyed, &right.columns.iter().copied().collect());
            *right = keyed;
            on.clear();
        }
        let is_lateral = !right.outer_columns().is_disjoint(&left);
        self.place_subqueries(&mut plan, varying);
        let [left_plan, right] = [0, 1].map(|side| plan.inputs[side].take());
        let is_fixed = right.outer_columns().is_disjoint(varying);
        let right_varying = if is_lateral {
            &left | varying
        } else if is_fixed {
            Ids::new()
        } else {
            varying.clone()
        };
        plan.inputs = vec![self.place(left_plan, varying), self.place(right, &right_varying)];
        plan
    }

    /// Marks where DataFusion's part ends.
    fn vectorize(&mut self, mut plan: Plan, depth: usize) -> Plan {
        self.place_subqueries(&mut plan, &Ids::new());
        if !matches!(plan.node, Node::Expand { .. }) {
            for input in &mut plan.inputs {
                *input = match input.take() {
                    own if depth < FRAGMENT_DEPTH_MAX && vector::reaches_rows(&own) => self.vectorize(own, depth + 1),
                    other => self.place(other, &Ids::new()).then(Node::Interpreted),
                };
            }
        }
        self.with_access(plan)
    }
}

/// The conditions that equate something of the `inner` columns alone with an outer value, as those two.
fn equalities(conditions: &[Expr], inner: &Ids, outer: &Ids) -> Vec<(Expr, Expr)> {
    let pairs = conditions
        .iter()
        .filter(|condition| !condition.has_subquery())
        .filter_map(|condition| condition.as_equality(inner));
    pairs.filter(|(key, _)| !key.uses_any(outer)).map(|(key, sought)| (key.clone(), sought.clone())).collect()
}
