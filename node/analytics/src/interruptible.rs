//! Making a plan stop when nobody wants its rows any more.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildrenPropertiesMode, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions,
};
use datafusion_distributed::NetworkBoundaryExt;
use futures::StreamExt;

use crate::distributed::ShardScanExec;
use crate::errors::{explain, external};
use crate::job::Job;

/// Batches that a join's filter may see on one thread, with none leaving the join, before other queries get that thread's turn.
const FRUITLESS_MAX: u32 = 256;

thread_local!(static FRUITLESS: Cell<u32> = const { Cell::new(0) });

/// Has each join and each scan of shards in one stage of a plan fail once its job has stopped.
/// Cancelling their tasks is not enough, since a join can make any number of rows without yielding.
///
/// A plan that `is_measured` keeps its shape and its text: it is shown, and metrics are matched to it by their place.
pub fn interruptible(
    plan: Arc<dyn ExecutionPlan>,
    job: &Arc<Job>,
    is_measured: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let enter = |node: Arc<dyn ExecutionPlan>| {
        let next = if node.is_network_boundary() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
        Ok(Transformed::new(node, false, next))
    };
    let leave = |node: Arc<dyn ExecutionPlan>| {
        if !node.name().ends_with("JoinExec") && !node.is::<ShardScanExec>() {
            return Ok(Transformed::no(node));
        }
        let shown_as = is_measured.then(|| node.clone());
        let input = with_watchful_filter(without_second_try(node, is_measured)?, job)?;
        Ok(Transformed::yes(Arc::new(InterruptibleExec { input, shown_as }) as _))
    };
    plan.transform_down_up(enter, leave).data()
}

/// A nested-loop join that sees DataFusion's error for a lack of memory reads its held side again, and then loses or
/// repeats rows. So it sees only errors of ours, here and from the [pool](super::pool).
fn without_second_try(join: Arc<dyn ExecutionPlan>, is_measured: bool) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(looped) = join.downcast_ref::<NestedLoopJoinExec>() else { return Ok(join) };
    let shown_as = is_measured.then(|| looped.left().clone());
    let held = Arc::new(InterruptibleExec { input: looped.left().clone(), shown_as });
    let again = NestedLoopJoinExecBuilder::new(held, looped.right().clone(), *looped.join_type());
    Ok(Arc::new(again.with_filter(looped.filter().cloned()).with_projection_ref(looped.projection().clone()).build()?))
}

/// A join whose filter lets nothing through gives no batch at which it could be stopped, so the filter looks too.
fn with_watchful_filter(join: Arc<dyn ExecutionPlan>, job: &Arc<Job>) -> Result<Arc<dyn ExecutionPlan>> {
    let watchful = |filter: &JoinFilter| -> Result<_> {
        let job = job.clone();
        let pass = Arc::new(move |verdicts: &[ColumnarValue]| {
            if FRUITLESS.replace((FRUITLESS.get() + 1) % FRUITLESS_MAX) + 1 == FRUITLESS_MAX {
                // The runtime moves its other tasks to a new thread meanwhile, and the join keeps this one.
                windrow_common::blocking::in_place(|| std::thread::sleep(std::time::Duration::from_millis(1)));
            }
            job.check().map(|()| verdicts[0].clone())
        });
        let function = create_udf("wanted", vec![DataType::Boolean], DataType::Boolean, Volatility::Volatile, pass);
        let arguments = vec![filter.expression().clone()];
        let expr = ScalarFunctionExpr::try_new(function.into(), arguments, filter.schema(), Default::default())?;
        Ok(Some(JoinFilter::new(Arc::new(expr), filter.column_indices().into(), filter.schema().clone())))
    };
    if let Some(looped) = join.downcast_ref::<NestedLoopJoinExec>()
        && let Some(filter) = looped.filter()
    {
        return Ok(Arc::new(NestedLoopJoinExecBuilder::from(looped).with_filter(watchful(filter)?).build()?));
    }
    match join.downcast_ref::<HashJoinExec>().and_then(|hashed| Some((hashed, hashed.filter()?))) {
        Some((hashed, filter)) => hashed.builder().with_filter(watchful(filter)?).build_exec(),
        None => Ok(join),
    }
}

#[derive(Debug)]
struct InterruptibleExec {
    input: Arc<dyn ExecutionPlan>,
    /// If present, this takes the place of `input` in the plan rather than one above it, and reads as given here.
    shown_as: Option<Arc<dyn ExecutionPlan>>,
}

impl DisplayAs for InterruptibleExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.shown_as {
            Some(shown) => shown.fmt_as(format, f),
            None => f.write_str(self.name()),
        }
    }
}

impl ExecutionPlan for InterruptibleExec {
    fn name(&self) -> &str {
        self.shown_as.as_ref().map_or("InterruptibleExec", |shown| shown.name())
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        self.shown_as.is_some().then_some(&*self.input)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.downcast_delegate()?.metrics()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        if self.shown_as.is_some() { self.input.children() } else { vec![&self.input] }
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
        let input = match self.shown_as {
            Some(_) => self.input.clone().replace_children(children, options)?,
            None => children.swap_remove(0),
        };
        Ok(Arc::new(Self { input, shown_as: self.shown_as.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let job = Job::of(context.session_config());
        let batches = self.input.execute(partition, context)?.map(move |batch| {
            FRUITLESS.set(0);
            job.check().and(batch.map_err(|error| external(explain(error))))
        });
        // It yields now and then too, so that other queries get their turn on the thread.
        Ok(Box::pin(datafusion::physical_plan::coop::cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        ))))
    }
}
