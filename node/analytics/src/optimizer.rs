//! DataFusion's optimizers, without the steps that give wrong answers.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, FunctionalDependencies, JoinType, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{Expr, FetchType, Limit, LogicalPlan, Projection};
use datafusion::optimizer::single_distinct_to_groupby::SingleDistinctToGroupBy;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;

use crate::cast::varying;
use crate::null_keys::PlainKeys;

/// The rules that go by which columns determine others.
const TRUSTING: [&str; 4] =
    ["replace_distinct_aggregate", "eliminate_duplicated_expr", "eliminate_join", "optimize_projections"];

pub fn configure(builder: &mut SessionStateBuilder) {
    let guarded = |rule: Arc<dyn OptimizerRule + Send + Sync>| {
        let rule = if rule.name() == SingleDistinct.name() { Arc::new(SingleDistinct) } else { rule };
        let rule = if rule.name() == PlainKeys.name() { Arc::new(PlainKeys) } else { rule };
        TRUSTING.contains(&rule.name()).then(|| Arc::new(ForgetDependencies) as _).into_iter().chain([rule])
    };
    let optimizer = builder.optimizer().get_or_insert_with(Optimizer::new);
    optimizer.rules = std::mem::take(&mut optimizer.rules).into_iter().flat_map(guarded).collect();
    // It takes columns of one name for each other, and its bounds on join keys lose floats. Filters have
    // been pushed down in the logical plan by then.
    let physical = builder.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new);
    physical.rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    let selections = physical.rules.iter_mut().filter(|rule| rule.name() == "join_selection");
    selections.for_each(|rule| *rule = Arc::new(super::joins::Arrange));
    // A second pass meets filters that the first has given a projection, and mixes up their columns.
    let mut passes = 0..;
    physical.rules.retain(|rule| rule.name() != "ProjectionPushdown" || passes.next() == Some(0));
}

/// DataFusion's rule, except where it would make a sum of sums, which has more digits than the plan above expects.
#[derive(Debug)]
struct SingleDistinct;

impl OptimizerRule for SingleDistinct {
    fn name(&self) -> &str {
        "single_distinct_aggregation_to_group_by"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_sum =
            |expr: &Expr| matches!(expr, Expr::AggregateFunction(it) if !it.params.distinct && it.func.name() == "sum");
        match &plan {
            LogicalPlan::Aggregate(it) if it.aggr_expr.iter().any(is_sum) => Ok(Transformed::no(plan)),
            _ => SingleDistinctToGroupBy::new().rewrite(plan, config),
        }
    }
}

/// DataFusion holds that a subquery's key determines every column of a later GROUP BY that has it, and then
/// drops keys of sorts and groups. So it is told of no such dependency. Says whether `plan` had any.
pub fn forget_dependencies(plan: &mut LogicalPlan) -> Result<bool> {
    let schema = match plan {
        LogicalPlan::Aggregate(it) => &mut it.schema,
        LogicalPlan::Join(it) => &mut it.schema,
        LogicalPlan::Projection(it) => &mut it.schema,
        LogicalPlan::SubqueryAlias(it) => &mut it.schema,
        LogicalPlan::Window(it) => &mut it.schema,
        _ => return Ok(false),
    };
    if schema.functional_dependencies().is_empty() {
        return Ok(false);
    }
    *schema = schema.as_ref().clone().with_functional_dependencies(FunctionalDependencies::empty())?.into();
    Ok(true)
}

#[derive(Debug)]
struct ForgetDependencies;

impl OptimizerRule for ForgetDependencies {
    fn name(&self) -> &str {
        "forget_dependencies"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        plan.transform_up_with_subqueries(|mut plan| {
            forget_dependencies(&mut plan).map(|had_any| Transformed::new_transformed(plan, had_any))
        })
    }
}

/// For an optimized plan. Puts each OFFSET that has no LIMIT right on its sort, which DataFusion would drop if a
/// projection between them left out its keys.
pub fn lower_offsets(plan: LogicalPlan) -> Result<LogicalPlan> {
    let lower = |plan: LogicalPlan| match &plan {
        LogicalPlan::Limit(limit)
            if matches!(*limit.input, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_))
                && matches!(limit.get_fetch_type()?, FetchType::Literal(None)) =>
        {
            let limited = |input: LogicalPlan| LogicalPlan::Limit(Limit { input: input.into(), ..limit.clone() });
            LogicalPlan::clone(&limit.input).map_children(|input| Ok(Transformed::yes(limited(input))))
        }
        _ => Ok(Transformed::no(plan)),
    };
    plan.transform_down_with_subqueries(lower).data()
}

/// For an optimized plan. A column that is constant below an outer join may be NULL above it, where
/// DataFusion would still take it for constant, and neither sort nor group by it. One that is constant
/// in each arm of a union is left out of the arms' top-N sorts, which then share one cut-off.
pub fn hide_constants(plan: LogicalPlan) -> Result<LogicalPlan> {
    let hide = |plan: LogicalPlan| {
        let (schema, all) = (plan.schema().clone(), plan.schema().fields().len());
        let hidden = match &plan {
            LogicalPlan::Join(join) if join.join_type == JoinType::Left => join.left.schema().fields().len()..all,
            LogicalPlan::Join(join) if join.join_type == JoinType::Right => 0..join.left.schema().fields().len(),
            LogicalPlan::Join(join) if join.join_type == JoinType::Full => 0..all,
            LogicalPlan::Union(_) => 0..all,
            _ => return Ok(Transformed::no(plan)),
        };
        let item = |(place, column): (usize, Column)| match hidden.contains(&place) {
            true => varying(Expr::Column(column.clone())).alias_qualified(column.relation, column.name),
            false => Expr::Column(column),
        };
        let items = schema.columns().into_iter().enumerate().map(item).collect();
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new_with_schema(items, plan.into(), schema)?)))
    };
    plan.transform_up_with_subqueries(hide).data()
}
