//! Joins with USING or NATURAL. PostgreSQL merges each pair of columns and puts those first.
//! DataFusion keeps both, and takes either one for the merged, whichever side may be NULL.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{Column, JoinConstraint, JoinType, Result};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, when};
use sqlparser::ast::{self, JoinOperator, SelectItem, TableFactor, TableWithJoins};
use windrow_sql::names::selects;
use windrow_sql::parse::{self, name, name_parts};
use windrow_sql::walk::each_expr;

use crate::errors::refuse;
use crate::operators::Rules;

/// The alias of a join that is planned here. Its columns are what the query mentions: `c`, `t.c`, `*` and `t.*`.
const MARK: &str = "\u{1}using";

fn merging(join: &ast::Join) -> Option<&ast::JoinConstraint> {
    use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    match &join.join_operator {
        Join(it) | Inner(it) | Left(it) | LeftOuter(it) | Right(it) | RightOuter(it) | FullOuter(it) => {
            matches!(it, ast::JoinConstraint::Using(_) | ast::JoinConstraint::Natural).then_some(it)
        }
        _ => None,
    }
}

fn merges(from: &TableWithJoins) -> bool {
    let is_nested = |factor: &TableFactor| matches!(factor, TableFactor::NestedJoin { table_with_joins, .. } if merges(table_with_joins));
    is_nested(&from.relation) || from.joins.iter().any(|join| merging(join).is_some() || is_nested(&join.relation))
}

pub fn mark(query: &mut ast::Query) {
    if !selects(&mut query.body).iter().flat_map(|select| &select.from).any(merges) {
        return;
    }
    let mut mentioned = BTreeSet::new();
    each_expr(query, |expr| match expr {
        ast::Expr::Identifier(column) => _ = mentioned.insert(name(column)),
        ast::Expr::CompoundIdentifier(parts) => {
            mentioned.insert(parts[parts.len().saturating_sub(2)..].iter().map(name).collect::<Vec<_>>().join("."));
        }
        _ => {}
    });
    for select in selects(&mut query.body) {
        let stars = select.projection.iter().filter_map(|item| match item {
            SelectItem::Wildcard(_) => Some("*".into()),
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(table), _) => {
                Some(name_parts(table).pop()? + ".*")
            }
            _ => None,
        });
        let alias = parse::alias(MARK, mentioned.iter().cloned().chain(stars));
        select.from.iter_mut().for_each(|from| mark_joins(from, &alias));
    }
}

fn mark_joins(from: &mut TableWithJoins, alias: &ast::TableAlias) {
    for factor in std::iter::once(&mut from.relation).chain(from.joins.iter_mut().map(|join| &mut join.relation)) {
        if let TableFactor::NestedJoin { table_with_joins, .. } = factor {
            mark_joins(table_with_joins, alias);
        }
    }
    for join in std::mem::take(&mut from.joins) {
        if merging(from.joins.push_mut(join)).is_some() {
            let table_with_joins = std::mem::replace(from, parse::table("", "")).into();
            from.relation = TableFactor::NestedJoin { table_with_joins, alias: Some(alias.clone()) };
        }
    }
}

impl RelationPlanner for Rules {
    fn plan_relation(&self, factor: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        match factor {
            TableFactor::NestedJoin { table_with_joins, alias: Some(alias) } if alias.name.value == MARK => {
                let listed = match table_with_joins.joins.last().and_then(merging) {
                    Some(ast::JoinConstraint::Using(names)) => Some(names.iter().flat_map(name_parts).collect()),
                    _ => None,
                };
                let plan = context.plan(TableFactor::NestedJoin { table_with_joins, alias: None })?;
                let plan =
                    self.merge(plan, listed, &|it| alias.columns.iter().any(|column| column.name.value == it))?;
                Ok(RelationPlanning::Planned(PlannedRelation { plan, alias: None }.into()))
            }
            TableFactor::Table { .. } | TableFactor::Derived { .. } if !self.is_handed_back.fetch_not(Relaxed) => {
                let mut plan = context.plan(factor)?;
                super::optimizer::forget_dependencies(&mut plan)?;
                Ok(RelationPlanning::Planned(PlannedRelation { plan, alias: None }.into()))
            }
            other => Ok(RelationPlanning::Original(other.into())),
        }
    }
}

impl Rules {
    fn merge(
        &self,
        plan: LogicalPlan,
        listed: Option<Vec<String>>,
        mentions: &dyn Fn(&str) -> bool,
    ) -> Result<LogicalPlan> {
        let LogicalPlan::Join(mut join) = plan else { return Ok(plan) };
        let (left, right) = (join.left.schema(), join.right.schema());
        let shared =
            left.fields().iter().map(|it| it.name().clone()).filter(|it| right.has_column_with_unqualified_name(it));
        let names = listed.unwrap_or_else(|| shared.collect());
        let of_its_table =
            |column: &Column, name: &str| column.relation.iter().any(|it| mentions(&format!("{}.{name}", it.table())));
        let is_wanted = |column: &Column| of_its_table(column, &column.name);
        let (mut merged, mut rest, mut hides) = (Vec::new(), join.schema.columns(), false);
        for name in &names {
            let pair = [left, right].map(|side| side.columns_with_unqualified_name(name));
            let ([l], [r]) = (&pair[0][..], &pair[1][..]) else {
                return Err(refuse("USING a column that one side has twice (use ON)"));
            };
            // The merged column takes the place of the side that it always equals.
            let kept = match join.join_type {
                JoinType::Inner => Some(if is_wanted(r) { r } else { l }),
                JoinType::Left => Some(l),
                JoinType::Right => Some(r),
                _ => None,
            };
            hides |= [l, r].into_iter().any(|side| is_wanted(side) && kept != Some(side) || of_its_table(side, "*"));
            let [mut a, mut b] = [l, r].map(|side| Expr::Column(side.clone()));
            let tag = self.choose_among(vec![&mut a, &mut b], &join.schema)?;
            let value = match kept {
                Some(side) => {
                    if side == l {
                        a
                    } else {
                        b
                    }
                }
                None => when(a.clone().is_null(), b).otherwise(a)?,
            };
            // Where the query names that side too, it keeps its own type.
            let own = kept.filter(|side| is_wanted(side)).cloned().map(Expr::Column);
            let value = own.unwrap_or_else(|| tag.into_iter().fold(value, super::cast::tagged));
            merged.push(value.alias_qualified(kept.unwrap_or(l).relation.clone(), name));
            rest.retain(|column| column != l && column != r);
        }
        if !hides {
            join.join_constraint = JoinConstraint::On;
            let columns = merged.into_iter().chain(rest.into_iter().map(Expr::Column));
            return LogicalPlanBuilder::new(LogicalPlan::Join(join)).project(columns)?.build();
        }
        let takes_left = matches!(join.join_type, JoinType::Inner | JoinType::Left);
        if mentions("*") || !takes_left && names.iter().any(|name| mentions(name)) {
            return Err(refuse("a column of USING, both merged and by its table's name (use ON),"));
        }
        Ok(LogicalPlan::Join(join))
    }
}
