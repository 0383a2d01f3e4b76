//! Joins on keys whose NULLs are equal, as for IS NOT DISTINCT FROM.
//!
//! That is a setting of a whole join, which DataFusion's rules pass on to other keys and other joins. So while they run,
//! such keys are plain conditions, and they become keys at the end.

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Operator, binary_expr};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

fn with_conditions(filter: Option<Expr>, keys: &[(Expr, Expr)], operator: Operator) -> Option<Expr> {
    conjunction(filter.into_iter().chain(keys.iter().map(|(a, b)| binary_expr(a.clone(), operator, b.clone()))))
}

/// The join with the keys that DataFusion finds in its filter, if it finds any.
fn with_keys_found(join: Join, config: &dyn OptimizerConfig) -> Result<Option<Join>> {
    Ok(match ExtractEquijoinPredicate::new().rewrite(LogicalPlan::Join(join), config)? {
        Transformed { data: LogicalPlan::Join(join), transformed: true, .. } => Some(join),
        _ => None,
    })
}

fn equates_nulls(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
}

/// Takes the place of [`ExtractEquijoinPredicate`], which comes just before inner joins are merged.
#[derive(Debug)]
pub struct PlainKeys;

impl OptimizerRule for PlainKeys {
    fn name(&self) -> &str {
        "extract_equijoin_predicate"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
        let loses_keys = equates_nulls(&join) && join.join_type == JoinType::Inner;
        if loses_keys {
            join.filter = with_conditions(join.filter, &std::mem::take(&mut join.on), Operator::IsNotDistinctFrom);
            join.null_equality = NullEquality::NullEqualsNothing;
        }
        let found = join.filter.is_some().then(|| with_keys_found(join.clone(), config)).transpose()?.flatten();
        Ok(match found.filter(|found| !equates_nulls(found)) {
            Some(found) => Transformed::yes(LogicalPlan::Join(found)),
            None => Transformed::new_transformed(LogicalPlan::Join(join), loses_keys),
        })
    }
}

/// For an optimized plan.
pub fn restore(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<LogicalPlan> {
    let restore = |plan: LogicalPlan| {
        let LogicalPlan::Join(join @ Join { filter: Some(_), null_aware: false, .. }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let found = with_keys_found(Join { on: Vec::new(), ..join.clone() }, config)?;
        let Some(mut found) = found.filter(|found| equates_nulls(found) && !equates_nulls(join)) else {
            return Ok(Transformed::no(plan));
        };
        // The keys that it had must still not match NULLs.
        found.filter = with_conditions(found.filter, &join.on, Operator::Eq);
        found.on.extend(join.on.iter().cloned());
        Ok(Transformed::yes(LogicalPlan::Join(found)))
    };
    plan.transform_up_with_subqueries(restore).data()
}
