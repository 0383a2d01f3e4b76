//! WITH. A query that is read once takes the place of its name; one that is read more often runs once, into a store.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::ast::{self, SetOperator};
use windrow_values::{Type, state, unsupported};

use super::compare::require_comparable;
use super::scope::{Column, WithTable};
use super::select::Untyped;
use super::{Binder, Bound};
use crate::expr::{CastMode, Id, Ids};
use crate::plan::{JoinKind, Node, Plan};
use crate::prepared::{Action, Stage};

/// Times that a recursive query is bound anew, since its later rows have wider types than its first.
const ROUNDS_MAX: usize = 4;

#[derive(Clone)]
pub struct Definition {
    store: Id,
    bound: Bound,
    is_materialized: bool,
}

fn rename(columns: &mut [Column], with: &ast::WithQuery) -> Result<()> {
    if with.columns.len() > columns.len() {
        let counts = format!(
            "WITH query {} has {} columns available but {} columns specified",
            quoted(&with.name),
            columns.len(),
            with.columns.len()
        );
        return Err(SqlState::INVALID_REFERENCE.error(counts));
    }
    columns.iter_mut().zip(&with.columns).for_each(|(column, name)| column.name.clone_from(name));
    Ok(())
}

/// Fails if `plan` reads the rows of the last round in a way that has no meaning.
fn check_recursion(plan: &Plan, store: Id) -> Result<()> {
    let reads = |plan: &Plan| plan.outer_columns().contains(&store);
    let place = match &plan.node {
        node if node.exprs().iter().any(|expr| expr.columns().contains(&store)) => "a subquery",
        Node::Join { kind: JoinKind::Left | JoinKind::Full, .. } if reads(&plan.inputs[1]) => "an outer join",
        Node::Join { kind: JoinKind::Full, .. } if reads(&plan.inputs[0]) => "an outer join",
        Node::Aggregate(aggregate) if !aggregate.calls.is_empty() && reads(plan) => "an aggregate, INTERSECT or EXCEPT",
        _ => return plan.inputs.iter().try_for_each(|input| check_recursion(input, store)),
    };
    Err(state::INVALID_RECURSION.error(format_args!("a recursive reference must not appear within {place}")))
}

impl Binder<'_> {
    /// Binds a WITH at this level. With `stages`, each query becomes one, which runs before the statement's own.
    pub(super) fn with(&mut self, query: &ast::Query, mut stages: Option<&mut Vec<Stage>>) -> Result<Vec<Definition>> {
        let mut definitions = Vec::new();
        if let Some((_, twice)) = query
            .with
            .iter()
            .enumerate()
            .find(|(place, it)| query.with[..*place].iter().any(|other| other.name == it.name))
        {
            return Err(state::DUPLICATE_ALIAS
                .error(format_args!("WITH query name {} specified more than once", quoted(&twice.name))));
        }
        // Under RECURSIVE a query may read a later one, so one that names an unknown table waits for the others.
        let mut waiting: std::collections::VecDeque<_> = query.with.iter().collect();
        let mut failures = 0;
        while let Some(with) = waiting.pop_front() {
            self.count_relation()?;
            let store = self.types.add(Type::Int8);
            let columns = match (&with.query.body, &mut stages) {
                (ast::Body::Write(write), Some(stages)) => {
                    let (write, mut columns) = self.nested(|binder| binder.write(&with.query, write, stages))?;
                    columns.iter_mut().try_for_each(|columns| rename(columns, with))?;
                    stages.push(Stage { store, action: Action::Write(write.into()) });
                    columns
                }
                _ => {
                    let bound = match self.with_query(with, query.is_recursive) {
                        Err(error)
                            if query.is_recursive
                                && error.state() == SqlState::UNDEFINED_TABLE
                                && failures < waiting.len() =>
                        {
                            failures += 1;
                            waiting.push_back(with);
                            continue;
                        }
                        bound => bound?,
                    };
                    let columns = bound.columns.clone();
                    match &mut stages {
                        Some(stages) => stages.push(Stage { store, action: Action::Query(bound.into_query().into()) }),
                        None => definitions.push(Definition {
                            store,
                            bound,
                            is_materialized: with.is_materialized == Some(true),
                        }),
                    }
                    Some(columns)
                }
            };
            failures = 0;
            let table =
                WithTable { name: with.name.clone(), store, columns: columns.map(|columns| self.described(&columns)) };
            self.level().with.push(table);
        }
        Ok(definitions)
    }

    fn described(&self, columns: &[Column]) -> Vec<(String, Type)> {
        columns.iter().map(|column| (column.name.clone(), self.types.0[column.id.0].clone())).collect()
    }

    fn with_query(&mut self, with: &ast::WithQuery, is_recursive: bool) -> Result<Bound> {
        let not_recursive = |binder: &mut Self, bind: &dyn Fn(&mut Self) -> Result<Bound>| {
            binder.nested(|binder| {
                // Its own name has no columns here, and so cannot be read.
                let table = WithTable { name: with.name.clone(), store: Id(usize::MAX), columns: None };
                binder.level().with.extend(is_recursive.then_some(table));
                bind(binder)
            })
        };
        let mut bound = match &with.query.body {
            ast::Body::Set(union) if is_recursive && union.operator == SetOperator::Union => self.nested(|binder| {
                let definitions = binder.with(&with.query, None)?;
                let mut first = not_recursive(binder, &|binder| binder.query_with(&union.left, Untyped::Text))?;
                rename(&mut first.columns, with)?;
                Ok(match binder.recursive(first, with, union)? {
                    Some(bound) => Bound { plan: binder.attach(definitions, bound.plan), ..bound },
                    None => not_recursive(binder, &|binder| binder.query(&with.query))?,
                })
            })?,
            _ => not_recursive(self, &|binder| binder.query(&with.query))?,
        };
        rename(&mut bound.columns, with).map(|()| bound)
    }

    /// `None` if the query does not read itself after all.
    fn recursive(&mut self, first: Bound, with: &ast::WithQuery, union: &ast::SetOperation) -> Result<Option<Bound>> {
        let mut described = self.described(&first.columns);
        for _ in 0..ROUNDS_MAX {
            let store = self.types.add(Type::Int8);
            let later = self.nested(|binder| {
                binder.level().with.push(WithTable {
                    name: with.name.clone(),
                    store,
                    columns: Some(described.clone()),
                });
                binder.query_with(&union.right, Untyped::Kept)
            })?;
            match self.uses.get(&store) {
                None => return Ok(None),
                Some(1) => check_recursion(&later.plan, store)?,
                Some(_) => {
                    return Err(state::INVALID_RECURSION.error("a recursive reference must not appear more than once"));
                }
            }
            if !with.query.order.is_empty() || with.query.limit.is_some() || with.query.offset.is_some() {
                return Err(unsupported("ORDER BY, LIMIT or OFFSET in a recursive query"));
            } else if later.columns.len() != described.len() {
                return Err(windrow_syntax::syntax_error("each UNION query must have the same number of columns"));
            }
            let mut has_grown = false;
            for ((_, ty), value) in described.iter_mut().zip(self.side_values(&later)) {
                let own = crate::expr::Expr::column(store, ty.clone());
                let wider = if value.ty == *ty { value.ty } else { self.common_type(&[&own, &value], "UNION")? };
                let wider = if wider != *ty && matches!(wider, Type::Numeric(_)) {
                    Type::Numeric(widened(&wider))
                } else {
                    wider
                };
                has_grown |= std::mem::replace(ty, wider.clone()) != wider;
            }
            if !has_grown {
                return self.recursive_plan([first, later], &described, store, !union.is_all).map(Some);
            }
        }
        Err(SqlState::TYPE_MISMATCH.error("the types of a recursive query keep growing; cast its columns"))
    }

    fn recursive_plan(
        &mut self,
        sides: [Bound; 2],
        described: &[(String, Type)],
        store: Id,
        is_distinct: bool,
    ) -> Result<Bound> {
        described.iter().filter(|_| is_distinct).try_for_each(|(_, ty)| require_comparable(ty))?;
        let mut inputs = Vec::new();
        let mut sources = Vec::new();
        for side in sides {
            let values = self
                .side_values(&side)
                .into_iter()
                .zip(described)
                .map(|(value, (_, ty))| self.convert_exactly(value, ty, CastMode::Implicit));
            let values = values.collect::<Result<Vec<_>>>()?;
            let (plan, ids) = self.project(side.plan, values);
            inputs.push(plan);
            sources.push(ids);
        }
        let columns: Vec<_> = described.iter().map(|(name, ty)| self.new_column(name, ty.clone())).collect();
        let ids = columns.iter().map(|column| column.id).collect();
        Ok(Bound { plan: Plan::new(Node::Recursive { store, columns: ids, sources, is_distinct }, inputs), columns })
    }

    /// A write's RETURNING and DO UPDATE run apart from its source. If they read its WITH, as `read_later` tells, each
    /// volatile query of that becomes a stage, and so runs once. Returns the others.
    pub(super) fn stage_volatile(
        &mut self,
        definitions: Vec<Definition>,
        read_later: &Ids,
        stages: &mut Vec<Stage>,
    ) -> Vec<Definition> {
        if !definitions.iter().any(|definition| read_later.contains(&definition.store)) {
            return definitions;
        }
        let mut others = Vec::new();
        for mut definition in definitions {
            if definition.bound.plan.is_volatile() {
                definition.bound.plan = self.attach(others.clone(), definition.bound.plan.take());
                stages.push(Stage {
                    store: definition.store,
                    action: Action::Query(definition.bound.into_query().into()),
                });
            } else {
                others.push(definition);
            }
        }
        others
    }

    /// Gives `plan` the queries of a WITH that it reads.
    pub(super) fn attach(&mut self, definitions: Vec<Definition>, mut plan: Plan) -> Plan {
        for Definition { store, bound, is_materialized } in definitions.into_iter().rev() {
            let source: Vec<_> = bound.columns.iter().map(|column| column.id).collect();
            let mut readers = 0;
            each_reader(&mut plan, store, &mut |_| readers += 1);
            match readers {
                0 => {}
                1 if !is_materialized && !bound.plan.is_volatile() => {
                    let mut definition = bound.plan;
                    each_reader(&mut plan, store, &mut |reader| {
                        let Node::Stored { columns, .. } = &reader.node else { return };
                        *reader = definition
                            .take()
                            .map(columns.iter().map(|(id, place)| (*id, self.types.column(source[*place]))).collect());
                    });
                }
                _ => plan = Plan::new(Node::With { store, source }, vec![bound.plan, plan]),
            }
        }
        plan
    }
}

/// The digits of a NUMERIC that changes from round to round.
fn widened(ty: &Type) -> windrow_values::Digits {
    let shown = if let Type::Numeric(digits) = ty { digits.fixed().map(|(_, scale)| scale) } else { None };
    windrow_values::Digits::Free { shown }
}

fn each_reader(plan: &mut Plan, store: Id, visit: &mut dyn FnMut(&mut Plan)) {
    plan.visit_mut(&mut |plan| match plan.node {
        Node::Stored { store: own, .. } if own == store => visit(plan),
        _ => plan.each_subquery_mut(&mut |subquery| {
            if subquery.outer.contains(&store) {
                each_reader(&mut subquery.plan, store, visit);
                subquery.outer = subquery.plan.outer_columns();
            }
        }),
    });
}
