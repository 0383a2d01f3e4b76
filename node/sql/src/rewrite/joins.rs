//! The order of inner joins.
//!
//! A short plan begins with the table that a key or an index narrows most, and goes on with those that the rows so far
//! lead to. A large one keeps the written order as far as that needs no cross product; DataFusion's part is ordered
//! again by samples, once its scans are open.

use super::filters::{implied, is_correlated};
use super::{Goal, Rewriter};
use crate::access::{Access, Quality};
use crate::expr::{Expr, Ids};
use crate::plan::{JoinKind, Node, Plan};

/// Tables that are tried in each place. Any further ones wait for their turn.
const CANDIDATES_MAX: usize = 12;

struct Relation {
    plan: Plan,
    columns: Ids,
    /// The columns of other relations that it uses, as under LATERAL.
    needs: Ids,
}

/// Takes a tree of inner joins apart.
fn flatten(plan: Plan, relations: &mut Vec<Plan>, conditions: &mut Vec<Expr>) {
    match plan.node {
        Node::Join { kind: JoinKind::Inner, on } => {
            plan.inputs.into_iter().for_each(|input| flatten(input, relations, conditions));
            conditions.extend(on.into_iter().flat_map(Expr::conjuncts));
        }
        _ => relations.push(plan),
    }
}

impl Rewriter<'_> {
    /// How well keys and indexes narrow the scans of `plan`: as well as the worst.
    pub(super) fn quality(&self, plan: &Plan) -> Quality {
        match &plan.node {
            Node::Scan(scan) => Access::of(scan, self.context.clock.zone).quality,
            _ => plan.inputs.iter().map(|input| self.quality(input)).max().unwrap_or(Quality::Key),
        }
    }

    /// A copy of `plan` with the conditions pushed into it, unless it is too large to try that.
    pub(super) fn trial(&mut self, plan: &Plan, conditions: Vec<Expr>) -> Option<Plan> {
        let mut joins = 0;
        plan.visit(&mut |plan| joins += usize::from(plan.inputs.len() > 1));
        (joins < 2).then(|| self.push(plan.clone(), conditions))
    }

    pub(super) fn order_joins(&mut self, join: Plan, above: Vec<Expr>) -> Plan {
        let mut plans = Vec::new();
        let mut conditions = Vec::new();
        flatten(join, &mut plans, &mut conditions);
        conditions.extend(above);
        let all: Ids = plans.iter().flat_map(Plan::outputs).collect();
        let last: Vec<_> = conditions.extract_if(.., |it| it.is_volatile() || is_correlated(it, &all)).collect();
        let mut conditions: Vec<_> =
            conditions.into_iter().map(|condition| (&condition.columns() & &all, condition)).collect();
        let mut waiting = Vec::new();
        for plan in plans {
            let columns = plan.outputs();
            let mut own: Vec<_> = conditions
                .extract_if(.., |(used, _)| used.is_subset(&columns))
                .map(|(_, condition)| condition)
                .collect();
            own.extend(conditions.iter().filter_map(|(_, condition)| implied(condition, &columns, &all)));
            let plan = self.push(plan, own);
            waiting.push(Relation { needs: &plan.outer_columns() & &all, plan, columns });
        }
        let mut joined: Option<Plan> = None;
        let mut known = Ids::new();
        while !waiting.is_empty() {
            let next = waiting.remove(self.choose(&waiting, &known, &conditions));
            known.extend(next.columns);
            let on =
                conditions.extract_if(.., |(used, _)| used.is_subset(&known)).map(|(_, condition)| condition).collect();
            joined = Some(match joined {
                Some(left) => left.join(JoinKind::Inner, next.plan, on),
                None => next.plan,
            });
        }
        joined.unwrap_or_else(Plan::unit).filter(last)
    }

    /// The place of the relation to join next to rows that have the `known` columns.
    fn choose(&mut self, waiting: &[Relation], known: &Ids, conditions: &[(Ids, Expr)]) -> usize {
        let ready =
            waiting.iter().enumerate().filter(|(_, relation)| relation.needs.is_subset(known)).take(CANDIDATES_MAX);
        let rank = |(place, relation): (usize, &Relation)| {
            let is_usable = |used: &Ids| used.iter().all(|id| known.contains(id) || relation.columns.contains(id));
            let on: Vec<_> =
                conditions.iter().filter(|(used, _)| is_usable(used)).map(|(_, condition)| condition.clone()).collect();
            let is_connected = !relation.needs.is_empty()
                || on.iter().any(|condition| condition.as_equality(&relation.columns).is_some());
            let quality = match self.goal {
                Goal::Short => self.trial(&relation.plan, on).map_or(Quality::Range, |plan| self.quality(&plan)),
                _ => Quality::Scan,
            };
            (quality == Quality::Scan, !is_connected, quality, place)
        };
        ready.map(rank).min().map_or(0, |(.., place)| place)
    }
}
