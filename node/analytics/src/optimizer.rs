//! DataFusion's physical rules, without the steps that give wrong answers.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::aggregate_statistics::AggregateStatistics;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// Answers a count of a whole table from its scan's statistics.
///
/// DataFusion's own rule also trusts those of other operators, and they call guesses exact: `WHERE a = 5` is said to
/// leave one distinct value, even if it leaves no row.
#[derive(Debug)]
struct CountFromScan;

impl PhysicalOptimizerRule for CountFromScan {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let guesses = |node: &Arc<dyn ExecutionPlan>| {
            Ok(match node.downcast_ref::<AggregateExec>() {
                Some(aggregate) => {
                    !aggregate.group_expr().is_empty()
                        || aggregate.aggr_expr().iter().any(|call| call.is_distinct() || call.fun().name() != "count")
                }
                None => node.name() == "FilterExec" || node.children().len() > 1,
            })
        };
        if plan.exists(guesses)? { Ok(plan) } else { AggregateStatistics::new().optimize(plan, config) }
    }

    fn name(&self) -> &str {
        "count_from_scan"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

pub fn configure(builder: &mut SessionStateBuilder) {
    let physical = builder.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new);
    // It takes columns of one name for each other, and its bounds on join keys lose floats. Our rewriter has pushed
    // filters down already.
    physical.rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    let selections = physical.rules.iter_mut().filter(|rule| rule.name() == "join_selection");
    selections.for_each(|rule| *rule = Arc::new(super::joins::Arrange));
    let answers = physical.rules.iter_mut().filter(|rule| rule.name() == "aggregate_statistics");
    answers.for_each(|rule| *rule = Arc::new(CountFromScan));
    // A second pass meets filters that the first has given a projection, and mixes up their columns.
    let mut passes = 0..;
    physical.rules.retain(|rule| rule.name() != "ProjectionPushdown" || passes.next() == Some(0));
}
