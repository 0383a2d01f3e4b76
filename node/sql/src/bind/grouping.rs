//! GROUP BY, with its grouping sets.

use std::collections::BTreeSet;

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, Grouping};
use windrow_syntax::too_complex;
use windrow_values::{Array, Type, state};

use super::Binder;
use super::compare::require_comparable;
use super::scope::Clause;
use super::select::Item;
use crate::expr::{Expr, Id, Ids, Op};
use crate::plan::{Aggregate, AggregateCall, Node, Plan};

/// Grouping sets in one query, as in PostgreSQL. So a CUBE has at most 12 elements.
const SETS_MAX: usize = 4096;

/// The places of its keys.
type Set = BTreeSet<usize>;

#[derive(Default)]
pub struct Groups {
    keys: Vec<Expr>,
    /// Items of the select list that are constant and are named as keys. Each has become a column, since a set that
    /// lacks such a key makes only that item NULL, and no equal constant elsewhere.
    constants: Vec<(Id, Expr)>,
    sets: Vec<Set>,
}

/// Each of `sets` joined with each of `others`.
fn product(sets: &[Set], others: &[Set]) -> Result<Vec<Set>> {
    if sets.len() * others.len() > SETS_MAX {
        return Err(too_complex(format_args!("it has more than {SETS_MAX} grouping sets")));
    }
    Ok(sets.iter().flat_map(|set| others.iter().map(move |other| set | other)).collect())
}

impl Binder<'_> {
    /// `None` if the query has no GROUP BY.
    pub(super) fn groups(&mut self, select: &ast::Select, items: &mut [Item]) -> Result<Option<Groups>> {
        let mut groups = Groups { sets: vec![Set::new()], ..Groups::default() };
        if select.groups_by_all {
            let level = self.level();
            let windows = level.windows.iter().flat_map(|it| &it.calls).map(|(id, _)| *id);
            let computed: Ids = level.aggregates.iter().map(|(id, _)| *id).chain(windows).collect();
            groups.keys = items
                .iter()
                .map(|item| item.expr.clone())
                .filter(|it| !it.uses_any(&computed) && it.as_constant().is_none())
                .collect();
            groups.sets = vec![(0..groups.keys.len()).collect()];
        } else if select.groups.is_empty() {
            return Ok(None);
        }
        for grouping in &select.groups {
            let sets = self.sets_of(grouping, &mut groups, items)?;
            groups.sets = product(&groups.sets, &sets)?;
        }
        if select.has_distinct_sets {
            groups.sets.sort();
            groups.sets.dedup();
        }
        Ok(Some(groups))
    }

    fn sets_of(&mut self, grouping: &Grouping, groups: &mut Groups, items: &mut [Item]) -> Result<Vec<Set>> {
        let mut set_of = |binder: &mut Self, written: &Vec<ast::Expr>| {
            let place = |key| {
                let key = binder.group_key(key, items, &mut groups.constants)?;
                let keys = &mut groups.keys;
                Ok(keys.iter().position(|earlier| *earlier == key).unwrap_or_else(|| {
                    keys.push(key);
                    keys.len() - 1
                }))
            };
            written.iter().map(place).collect::<Result<Set>>()
        };
        match grouping {
            Grouping::Keys(written) => Ok(vec![set_of(self, written)?]),
            Grouping::Rollup(elements) => elements.iter().try_fold(vec![Set::new()], |mut sets, element| {
                sets.insert(0, &sets[0] | &set_of(self, element)?);
                product(&sets, &[Set::new()])
            }),
            Grouping::Cube(elements) => elements
                .iter()
                .try_fold(vec![Set::new()], |sets, element| product(&sets, &[set_of(self, element)?, Set::new()])),
            Grouping::Sets(groupings) => groupings.iter().try_fold(Vec::new(), |mut sets, grouping| {
                sets.extend(self.sets_of(grouping, groups, items)?);
                if sets.len() > SETS_MAX { product(&sets, &[Set::new()]) } else { Ok(sets) }
            }),
        }
    }

    /// A name here is a table's column before it is an item's.
    fn group_key(&mut self, key: &ast::Expr, items: &mut [Item], constants: &mut Vec<(Id, Expr)>) -> Result<Expr> {
        let is_input = matches!(&key.kind, ast::ExprKind::Name(name) if name.len() == 1 && matches!(Self::column_at(self.level(), &name[0]), Ok(Some(_))));
        let bound = match if is_input { None } else { self.item_meant(key, items, "GROUP BY")? } {
            Some(place) => {
                let item = &mut items[place].expr;
                if item.columns().is_empty() && item.is_immutable() {
                    let constant = self.resolved(item.take())?;
                    let id = self.types.add(constant.ty.clone());
                    constants.push((id, constant));
                    *item = self.types.column(id);
                }
                self.repeat(item)?
            }
            None => self.within(Clause::GroupBy, |binder| binder.value(key))?,
        };
        let used = bound.columns();
        let level = self.level();
        if level.aggregates.iter().any(|(id, _)| used.contains(id)) {
            return Err(SqlState::GROUPING_ERROR.error("aggregate functions are not allowed in GROUP BY"));
        } else if level.windows.iter().flat_map(|it| &it.calls).any(|(id, _)| used.contains(id)) {
            return Err(state::WINDOWING_ERROR.error("window functions are not allowed in GROUP BY"));
        }
        require_comparable(&bound.ty).map(|()| bound)
    }

    /// Puts the grouping operator on top of `plan`, and has `exprs`, and this level's windows and sets, use its columns.
    pub(super) fn plan_groups(
        &mut self,
        mut plan: Plan,
        groups: Option<Groups>,
        exprs: Vec<&mut Expr>,
    ) -> Result<Plan> {
        let Groups { keys, constants, sets } = groups.unwrap_or(Groups { sets: vec![Set::new()], ..Groups::default() });
        for argument in self.level().groupings.iter_mut().flat_map(|(_, arguments)| arguments) {
            if let Some((id, constant)) = constants.iter().find(|(_, constant)| constant == argument) {
                *argument = Expr::column(*id, constant.ty.clone());
            }
        }
        plan = plan.map(constants);
        let in_keys: Ids = keys.iter().flat_map(Expr::columns).collect();
        if self.level().sets.iter().flatten().any(|(id, _)| in_keys.contains(id)) {
            plan = self.plan_sets_of_keys(plan, in_keys);
        }
        let inputs = plan.outputs();
        let mut id_of = |key: &Expr| {
            key.as_column().filter(|id| inputs.contains(id)).unwrap_or_else(|| self.types.add(key.ty.clone()))
        };
        let keys: Vec<_> = keys.into_iter().map(|key| (id_of(&key), key)).collect();
        let mut level = std::mem::take(self.level());
        let windows = level.windows.iter_mut().flat_map(|it| {
            let calls = it.calls.iter_mut().flat_map(|(_, call)| call.exprs_mut());
            it.partition.iter_mut().chain(it.order.iter_mut().map(|key| &mut key.expr)).chain(calls)
        });
        let calls = level.sets.iter_mut().flatten().map(|(_, call)| call);
        let mut used = Ids::new();
        for expr in exprs.into_iter().chain(windows).chain(calls).chain(&mut level.must_be_grouped) {
            use_keys(expr, &keys);
            expr.add_columns(&mut used);
        }
        *self.level() = level;
        let mut calls = std::mem::take(&mut self.level().aggregates);
        let always: Ids = keys
            .iter()
            .enumerate()
            .filter(|(place, _)| sets.iter().all(|set| set.contains(place)))
            .map(|(_, (id, _))| *id)
            .collect();
        for id in used.intersection(&inputs).filter(|id| keys.iter().all(|(key, _)| key != *id)) {
            calls.push((*id, self.determined(*id, &always)?));
        }
        let set_id = self.types.add(Type::Int4);
        let groupings = std::mem::take(&mut self.level().groupings).into_iter();
        let masks =
            groupings.map(|(id, written)| Ok((id, mask(&written, &keys, &sets, set_id)?))).collect::<Result<_>>()?;
        let has_key = |set: &Set| (0..keys.len()).map(|place| set.contains(&place)).collect();
        let sets = (sets.len() > 1).then(|| (set_id, sets.iter().map(has_key).collect()));
        Ok(plan.then(Node::Aggregate(Aggregate { keys, sets, calls }.into())).map(masks))
    }

    /// Puts the set-returning calls that the keys need on top of `plan`. The others run after the grouping.
    fn plan_sets_of_keys(&mut self, plan: Plan, mut needed: Ids) -> Plan {
        let mut early = Vec::new();
        for calls in self.level().sets.iter_mut().rev() {
            let own = Vec::from_iter(calls.extract_if(.., |(id, _)| needed.contains(id)));
            own.iter().for_each(|(_, call)| call.add_columns(&mut needed));
            early.extend((!own.is_empty()).then_some(own));
        }
        self.level().sets.retain(|calls| !calls.is_empty());
        early.into_iter().rev().fold(plan, |plan, calls| plan.then(Node::Expand { calls, ordinality: None }))
    }

    /// The aggregate for a column that is no key. It is an error unless the keys have its table's primary key.
    fn determined(&mut self, id: Id, keys: &Ids) -> Result<AggregateCall> {
        let relations = &self.level().relations;
        let mut tables = relations.iter().filter_map(|relation| relation.table.as_ref());
        if !tables.any(|(table, ids)| {
            ids.contains(&id) && table.definition.primary_key().iter().all(|slot| keys.contains(&ids[*slot]))
        }) {
            let name = relations
                .iter()
                .flat_map(|relation| &relation.columns)
                .find(|column| column.id == id)
                .map_or("*", |column| &column.name);
            let rule = "must appear in the GROUP BY clause or be used in an aggregate function";
            return Err(SqlState::GROUPING_ERROR.error(format_args!("column {} {rule}", quoted(name))));
        }
        let column = self.types.column(id);
        let (function, ..) = self.resolve("_any", vec![column.clone()], &[])?;
        Ok(AggregateCall {
            function,
            ty: column.ty.clone(),
            args: vec![column],
            is_distinct: false,
            order: Vec::new(),
            filter: None,
        })
    }
}

fn use_keys(expr: &mut Expr, keys: &[(Id, Expr)]) {
    match keys.iter().find(|(_, key)| key == expr) {
        Some((id, key)) => *expr = Expr::column(*id, key.ty.clone()),
        None => expr.args.iter_mut().for_each(|arg| use_keys(arg, keys)),
    }
}

/// The value of GROUPING, which has a bit for each of its arguments that the row's set lacks.
fn mask(arguments: &[Expr], keys: &[(Id, Expr)], sets: &[Set], set_id: Id) -> Result<Expr> {
    let places =
        arguments.iter().map(|argument| keys.iter().position(|(_, key)| key == argument)).collect::<Option<Vec<_>>>();
    let places = places.ok_or_else(|| {
        SqlState::GROUPING_ERROR
            .error("arguments to GROUPING must be grouping expressions of the associated query level")
    })?;
    if sets.len() == 1 {
        return Ok(Expr::constant(0, Type::Int4));
    }
    let masks =
        sets.iter().map(|set| places.iter().fold(0, |mask, place| mask << 1 | i64::from(!set.contains(place))).into());
    let by_set = Expr::constant(Array::vector(masks.collect()), Type::Int4.array());
    Ok(Expr::new(Op::Element { assigns: false }, vec![by_set, Expr::column(set_id, Type::Int4)], Type::Int4))
}
