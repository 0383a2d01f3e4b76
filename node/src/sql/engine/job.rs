//! One run of a query, or of one of its tasks: what it has touched, and whether anyone still wants it.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::NetworkBoundaryExt;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use windrow_codec::{Error, SqlState};
use windrow_shard::consensus::NodeId;

use super::errors::{explain, external};
use super::spread::ShardScanExec;

/// Batches that a join's filter may see on one thread, with none leaving the join, before other queries get that thread's turn.
const FRUITLESS_MAX: u32 = 256;

thread_local!(static FRUITLESS: Cell<u32> = const { Cell::new(0) });

/// An extension of the session that the plan runs in.
#[derive(Default)]
pub struct Job {
    stopped: AtomicBool,
    /// Set by the query's reader, since the task that has the job's [`Interest`] may be too busy to end.
    unwanted: Arc<AtomicBool>,
    /// From other nodes.
    pub bytes_moved: AtomicU64,
    pub shards: AtomicU64,
    /// Where its tasks run, the coordinator first. Empty while every shard that it reads is led here.
    pub nodes: Mutex<Vec<NodeId>>,
    /// A task could not be handed to its node, or that node has gone.
    pub failure: watch::Sender<Option<Error>>,
}

impl Job {
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        config.get_extension().unwrap_or_default()
    }

    fn check(&self) -> Result<()> {
        match self.stopped.load(Relaxed) || self.unwanted.load(Relaxed) {
            true => Err(external(SqlState::NODE_LOST.error("the query's coordinator has gone"))),
            false => Ok(()),
        }
    }

    pub fn add_nodes(&self, more: impl Iterator<Item = NodeId>) {
        let mut nodes = self.nodes.lock();
        for node in more {
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
    }
}

/// Stops the job when it is dropped.
#[derive(Default)]
pub struct Interest(pub Arc<Job>);

impl Interest {
    pub fn until(unwanted: &Arc<AtomicBool>) -> Self {
        Self(Job { unwanted: unwanted.clone(), ..Job::default() }.into())
    }
}

/// Stops every run of a query when it is dropped.
#[derive(Default)]
pub struct Demand(pub Arc<AtomicBool>);

impl Drop for Demand {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.stopped.store(true, Relaxed);
    }
}

/// Has each join and each scan of shards in one stage of a plan fail once its job has stopped.
/// Cancelling their tasks is not enough, since a join can make any number of rows without yielding.
pub fn interruptible(plan: Arc<dyn ExecutionPlan>, job: &Arc<Job>) -> Result<Arc<dyn ExecutionPlan>> {
    let enter = |node: Arc<dyn ExecutionPlan>| {
        let next = if node.is_network_boundary() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
        Ok(Transformed::new(node, false, next))
    };
    let leave = |node: Arc<dyn ExecutionPlan>| match node.name().ends_with("JoinExec") || node.is::<ShardScanExec>() {
        true => Ok(Transformed::yes(
            Arc::new(InterruptibleExec(with_watchful_filter(without_second_try(node)?, job)?)) as _,
        )),
        false => Ok(Transformed::no(node)),
    };
    plan.transform_down_up(enter, leave).data()
}

/// A nested-loop join that sees DataFusion's error for a lack of memory reads its held side again, and then loses or
/// repeats rows. So it sees only errors of ours, here and from the [pool](super::pool).
fn without_second_try(join: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(looped) = join.downcast_ref::<NestedLoopJoinExec>() else { return Ok(join) };
    let held = Arc::new(InterruptibleExec(looped.left().clone()));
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
                crate::blocking::in_place(|| std::thread::sleep(std::time::Duration::from_millis(1)));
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
struct InterruptibleExec(Arc<dyn ExecutionPlan>);

impl DisplayAs for InterruptibleExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for InterruptibleExec {
    fn name(&self) -> &str {
        "InterruptibleExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.0]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self(children.swap_remove(0))))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let job = Job::of(context.session_config());
        let batches = self.0.execute(partition, context)?.map(move |batch| {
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
