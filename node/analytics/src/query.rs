//! Running a planned query, and running it again if a node is lost before any row has left.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::datatypes::Schema;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_distributed::{DistributedExt, DistributedMetricsFormat, explain_analyze};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use windrow_codec::{Result, SqlState};
use windrow_common::memory;
use windrow_common::text::listed;
use windrow_formats::arrow;
use windrow_sql::ResultColumn;

use crate::errors::explain;
use crate::interruptible::interruptible;
use crate::job::{Interest, Job};
use crate::joins::runtime_filter;

/// Runs of one query. The later ones need only their coordinator to reach each node.
const SPREAD_RUNS_MAX: usize = 2;
const RUNS_MAX: usize = 4;
/// Time for the loss of a node to be noticed everywhere.
const RERUN_PAUSE: Duration = Duration::from_millis(100);

pub struct Query {
    pub state: SessionState,
    pub plan: LogicalPlan,
    pub columns: Arc<[ResultColumn]>,
    /// Whether there are other nodes, and whether `state` can give them tasks.
    pub in_cluster: bool,
    pub is_distributed: bool,
    pub unwanted: Arc<AtomicBool>,
}

pub struct Run {
    batches: SendableRecordBatchStream,
    interest: Interest,
}

impl Run {
    /// Whether it has yet to take its views of some shards, so that its snapshot must stay open.
    pub fn reads_later(&self) -> bool {
        !self.interest.0.nodes.lock().is_empty()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let mut failure = self.interest.0.failure.subscribe();
        tokio::select! {
            biased;
            batch = self.batches.try_next() => batch.map_err(explain),
            Ok(failure) = failure.wait_for(Option::is_some) => Err(failure.clone().unwrap_or_else(windrow_common::error::internal)),
        }
    }
}

impl Query {
    pub async fn start(&mut self) -> Result<Run> {
        self.plan_and_start().await.map_err(explain)
    }

    async fn plan_and_start(&mut self) -> datafusion::common::Result<Run> {
        let interest = Interest::until(&self.unwanted);
        self.state.config_mut().set_extension(interest.0.clone());
        let (plan, analyzes) = match &self.plan {
            LogicalPlan::Analyze(analyze) if self.in_cluster => (&*analyze.input, true),
            plan => (plan, false),
        };
        let physical = if self.is_distributed {
            self.state.set_distributed_metrics_collection(analyzes)?;
            self.state.query_planner().create_physical_plan(plan, &self.state).await?
        } else {
            DefaultPhysicalPlanner::default().create_physical_plan(plan, &self.state).await?
        };
        let is_alone = interest.0.nodes.lock().is_empty();
        let physical = if is_alone { runtime_filter::attach(super::decimals::quicken(physical)?)? } else { physical };
        let physical = interruptible(physical, &interest.0, matches!(self.plan, LogicalPlan::Analyze(_)))?;
        let context = self.state.task_ctx();
        let batches = match &self.plan {
            LogicalPlan::Analyze(analyze) if analyzes => {
                let (schema, job) = (analyze.schema.inner().clone(), interest.0.clone());
                let report = futures::stream::once(analysis(physical, context, job, schema.clone()));
                Box::pin(RecordBatchStreamAdapter::new(schema, report))
            }
            _ => execute_stream(physical, context)?,
        };
        Ok(Run { batches, interest })
    }

    /// `Ok(None)` ends the result.
    pub async fn forward(mut self, mut run: Run, sender: mpsc::Sender<Result<Option<RecordBatch>>>) {
        let fields: Vec<_> = self.columns.iter().map(|column| arrow::field(&column.name, column.ty, true)).collect();
        let (schema, columns) = (Arc::new(Schema::new(fields)), self.columns.clone());
        let conform = |batch: RecordBatch| {
            let arrays = batch.columns().iter().zip(&*columns).map(|(array, column)| arrow::conform(array, column.ty));
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            RecordBatch::try_new_with_options(schema.clone(), arrays.collect::<Result<_, _>>()?, &options)
        };
        let mut runs = 1;
        loop {
            let next = match run.next().await.and_then(|batch| memory::check(0).map(|()| batch)) {
                Ok(Some(batch)) if batch.num_rows() == 0 => continue,
                Ok(batch) => batch.map(conform).transpose().map_err(|error| explain(error.into())),
                // A task does not know which of its columns are constant, and may refuse a plan that counts on that.
                Err(refusal)
                    if refusal.state() == SqlState::NOT_SUPPORTED && self.is_distributed && runs < RUNS_MAX =>
                {
                    drop(run);
                    self.is_distributed = false;
                    match self.start().await {
                        Ok(again) => run = again,
                        Err(error) => return drop(sender.send(Err(error)).await),
                    }
                    continue;
                }
                Err(lost) if lost.state() == SqlState::NODE_LOST && runs < RUNS_MAX => {
                    tracing::debug!("running a query again: {}", lost.message());
                    drop(run);
                    tokio::time::sleep(RERUN_PAUSE).await;
                    (self.is_distributed, runs) = (self.is_distributed && runs < SPREAD_RUNS_MAX, runs + 1);
                    match self.start().await {
                        Ok(again) => run = again,
                        Err(error) => return drop(sender.send(Err(error)).await),
                    }
                    continue;
                }
                Err(error) => Err(error),
            };
            let more = matches!(next, Ok(Some(_)));
            runs = RUNS_MAX;
            if sender.send(next).await.is_err() || !more {
                return;
            }
        }
    }
}

/// EXPLAIN ANALYZE in a cluster: the plan with every node's metrics, and what the query touched.
async fn analysis(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    job: Arc<Job>,
    schema: Arc<Schema>,
) -> datafusion::common::Result<RecordBatch> {
    let me = super::distributed::catalog(context.session_config())?.peers.me();
    execute_stream(plan.clone(), context)?.map(|batch| batch.map(drop)).try_collect::<()>().await?;
    let plan = explain_analyze(plan, DistributedMetricsFormat::Aggregated).await?;
    let nodes: std::collections::BTreeSet<_> = job.nodes.lock().iter().copied().chain([me]).collect();
    let (shards, bytes) = (job.shards.load(Relaxed), job.bytes_moved.load(Relaxed));
    let summary = format!("shards={shards}, nodes=[{}], bytes_moved={bytes}", listed(nodes).replace(" and", ","));
    let column = |cells: [&str; 2]| Arc::new(StringArray::from(cells.to_vec())) as _;
    Ok(RecordBatch::try_new(schema, vec![column(["Plan with Metrics", "Cluster"]), column([&plan, &summary])])?)
}
