//! The order of a query's joins, and the side of each that is held in memory.
//!
//! DataFusion joins tables in the order in which they are written, and takes any filter to keep a fifth of
//! its rows. Where all of the rows are on this node, filters are tried on samples instead.

mod estimate;
mod order;
pub mod runtime_filter;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode};
use estimate::Estimator;

use crate::distributed::ShardScanExec;

type Plan = Arc<dyn ExecutionPlan>;

/// Rows for which one thread builds a join's table, times the cores that wait meanwhile, of which eight at most are
/// counted. Past this it pays to deal both sides round the cores.
const SHARED_TABLE_ROWS_MAX: f64 = 8e6;

/// Whether it reads only morsels that are here.
fn is_local(plan: &Plan) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<ShardScanExec>())).map(|found| !found)
}

fn mode_for(held_rows: f64, cores: usize) -> PartitionMode {
    if held_rows * cores.saturating_sub(1).min(8) as f64 <= SHARED_TABLE_ROWS_MAX {
        PartitionMode::CollectLeft
    } else {
        PartitionMode::Partitioned
    }
}

/// Takes the place of DataFusion's [`JoinSelection`].
#[derive(Debug)]
pub struct Arrange;

impl PhysicalOptimizerRule for Arrange {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        match is_local(&plan)? {
            true => {
                Arranger { estimator: Estimator::default(), cores: config.execution.target_partitions }.arrange(plan)
            }
            false => JoinSelection::new().optimize(plan, config),
        }
    }

    fn name(&self) -> &str {
        "join_selection"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

struct Arranger {
    estimator: Estimator,
    cores: usize,
}

impl Arranger {
    fn arrange(&mut self, plan: Plan) -> Result<Plan> {
        match order::Graph::of(&plan)? {
            Some(graph) => graph.join(self),
            None => {
                let plan = plan.map_children(|child| self.arrange(child).map(Transformed::yes)).data()?;
                self.hold_smaller_side(plan)
            }
        }
    }

    fn hold_smaller_side(&mut self, plan: Plan) -> Result<Plan> {
        let (true, [left, right]) = (plan.name().ends_with("JoinExec"), &plan.children()[..]) else { return Ok(plan) };
        let (left, right) = (self.estimator.of(left).rows, self.estimator.of(right).rows);
        if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            return match (join.null_aware, right < left && join.join_type().supports_swap()) {
                (true, _) => join.builder().with_partition_mode(PartitionMode::CollectLeft).build_exec(),
                (false, true) => join.swap_inputs(mode_for(right, self.cores)),
                (false, false) => join.builder().with_partition_mode(mode_for(left, self.cores)).build_exec(),
            };
        }
        match (plan.downcast_ref::<CrossJoinExec>(), plan.downcast_ref::<NestedLoopJoinExec>()) {
            (Some(join), _) if right < left => join.swap_inputs(),
            (_, Some(join)) if right < left && join.join_type().supports_swap() => join.swap_inputs(),
            _ => Ok(plan.clone()),
        }
    }
}
