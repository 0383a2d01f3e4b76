//! Queries, planned and run by DataFusion.
//!
//! They run on threads of their own, so that a long scan does not hold up reads by key. Only
//! queries ever reach DataFusion, and it is told of no table but ours, so SQL cannot touch files.
//!
//! Futures leave this crate boxed. Otherwise each crate that awaits one would compile it again, with its share of
//! DataFusion.

mod calls;
mod cast;
mod checked;
mod checks;
mod constants;
mod context;
mod decimals;
mod distributed;
mod documents;
mod errors;
mod find;
mod finish;
mod floats;
mod formats;
mod grouping;
mod indexes;
mod interruptible;
mod intervals;
mod job;
mod joins;
mod null_keys;
mod operators;
mod optimizer;
mod overlay;
mod pool;
mod provider;
mod query;
mod rewrite;
mod rows;
mod scalar;
mod scan;
mod scope;
mod stored;
mod unify;
mod unnest;
mod using;
mod windows;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
pub use checks::Checker;
use context::Context;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{ColumnarValue, Expr, LogicalPlan, ScalarUDF, SortExpr, Volatility, create_udf};
use datafusion::prelude::SessionConfig;
pub use distributed::{Work, Worker};
use errors::explain;
use futures::future::BoxFuture;
use query::Query;
pub use scope::Scope;
use sqlparser::ast;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use windrow_catalog::{Index, ObjectId, Pinned};
use windrow_cluster::{Catalog, Named, Table};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::{Result, SqlState, Type, Value};
use windrow_common::error;
use windrow_formats::arrow;
use windrow_shard::Timestamp;
use windrow_shard::secondary::Probe;
use windrow_sql::shortcut::Selection;
use windrow_sql::{Arguments, Description, ResultColumn, names, parse};

/// Batches that a query may make ahead of its reader.
const BATCHES_AHEAD_MAX: usize = 2;
/// The memory that must be free for a query to begin.
const QUERY_BYTES: usize = 32 << 20;
const YIELDING_ROWS: usize = 1024;
/// Expressions that one query evaluates for [`Engine::evaluate`].
const EXPRESSIONS_PER_QUERY: usize = 256;
/// Tables whose compiled CHECK constraints a node remembers.
const CHECKERS_MAX: usize = 1024;

pub struct Engine {
    state: Arc<SessionState>,
    /// For queries that other nodes take part in.
    distributed_state: Arc<SessionState>,
    pub worker: Arc<Worker>,
    pub runtime: Handle,
    /// Queries that have been planned to be run.
    pub runs: AtomicU64,
    /// By the ids of the constraints.
    checkers: quick_cache::sync::Cache<Vec<ObjectId>, Arc<Checker>>,
}

/// A running query. Dropping it stops the query.
pub struct Batches {
    pub columns: Arc<[ResultColumn]>,
    pub reads_later: bool,
    /// `Ok(None)` ends the result. Without it the task has died, and the result is not whole.
    batches: mpsc::Receiver<Result<Option<RecordBatch>>>,
    should_yield: bool,
    _task: AbortOnDropHandle<()>,
    _demand: job::Demand,
}

impl Batches {
    /// Each array [conforms](arrow::conform) to its column's type. Do not call again after `None`.
    /// A call that is given up loses nothing.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        // A reader that is slower than its query would otherwise never wait, and so never see a cancel.
        if std::mem::take(&mut self.should_yield) {
            tokio::task::yield_now().await;
        }
        let batch = self.batches.recv().await.unwrap_or_else(|| Err(error::internal()))?;
        self.should_yield = batch.as_ref().is_some_and(|batch| batch.num_rows() >= YIELDING_ROWS);
        Ok(batch)
    }
}

#[derive(Clone)]
pub struct EngineConfig {
    pub cores: usize,
    /// Bytes that sorts and aggregates share.
    pub memory: usize,
    /// Where they spill past that.
    pub spill_dir: PathBuf,
    /// A fault for the simulation to inject: this function of one number panics.
    pub panicking_function: Option<&'static str>,
}

impl Engine {
    /// Queries run on `runtime`.
    pub fn new(catalog: Arc<Catalog>, runtime: Handle, settings: EngineConfig) -> anyhow::Result<Self> {
        let spill =
            DiskManagerBuilder::default().with_mode(DiskManagerMode::Directories(vec![settings.spill_dir.clone()]));
        let environment =
            RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool::Pool(FairSpillPool::new(settings.memory))));
        let environment = environment.with_disk_manager_builder(spill).build_arc()?;
        let session = || {
            let config = SessionConfig::new()
                .with_target_partitions(settings.cores)
                .with_create_default_catalog_and_schema(false);
            let builder = SessionStateBuilder::new().with_config(config).with_runtime_env(environment.clone());
            configure(builder.with_default_features(), &catalog, &settings)
        };
        let (task_catalog, task_settings) = (catalog.clone(), settings.clone());
        let worker = Worker::new(catalog.clone(), environment.clone(), move |task| {
            configure(task, &task_catalog, &task_settings)
        });
        let distributed_state = distributed::coordinate(session(), &worker)?.build().into();
        Ok(Self {
            state: session().build().into(),
            distributed_state,
            worker,
            runtime,
            runs: 0.into(),
            checkers: quick_cache::sync::Cache::new(CHECKERS_MAX),
        })
    }

    async fn on_own_threads<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        AbortOnDropHandle::new(self.runtime.spawn(work)).await.map_err(|_| error::internal())?
    }

    /// Resolves a query's names and types, and no more.
    pub fn describe(&self, query: ast::Statement, scope: Scope) -> BoxFuture<'_, Result<Description>> {
        Box::pin(async move {
            let state = self.state.clone();
            self.on_own_threads(async move {
                let scope = Scope { snapshot: Timestamp::MAX, ..scope };
                let context = Context::new(&state, &scope);
                let columns = context.plan(query).map_err(explain).and_then(|plan| Ok(analyze(&state, plan)?.1));
                let pin = |(written, named): (_, Named)| Pinned {
                    written,
                    id: named.origin(),
                    columns: context::columns_of(&named, false),
                };
                let hints = std::mem::take(&mut *context.rules.hints.lock());
                Ok(Description { columns, hints, reads: context.reads.take().into_iter().map(pin).collect() })
            })
            .await
        })
    }

    /// For a table with CHECK constraints. Those that have no id yet are compiled each time.
    pub fn checker(&self, table: &Arc<Table>) -> Result<Arc<Checker>> {
        let ids: Vec<_> = table.definition.checks.iter().map(|check| check.id).collect();
        let compile = || Checker::compile(&self.state, table).map(Arc::new);
        if ids.contains(&ObjectId::NONE) { compile() } else { self.checkers.get_or_insert_with(&ids, compile) }
    }

    pub fn indexes<'a>(&self, table: &'a Arc<Table>) -> &'a [indexes::Compiled] {
        indexes::of_table(&self.state, table)
    }

    /// What the table's indexes can be asked about rows that pass the `filters`. With an `order`, only the
    /// first so many `rows` are wanted.
    pub fn probes(&self, table: &Arc<Table>, filters: &[Expr], order: Vec<SortExpr>, rows: usize) -> Vec<Probe> {
        let order = Some(indexes::Order { keys: order, rows }).filter(|order| !order.keys.is_empty());
        indexes::probes(self.indexes(table), filters, order.as_ref())
    }

    /// The records that an index finds for `selection`. `None` if the statement must be [run](Self::run) instead.
    pub fn find<'a>(
        &'a self,
        selection: &'a Selection,
        arguments: Arguments<'a>,
        snapshot: Timestamp,
    ) -> BoxFuture<'a, Option<Vec<Bytes>>> {
        Box::pin(async move { find::Find { selection }.records(self, arguments, snapshot).await })
    }

    pub fn try_index(&self, table: &Arc<Table>, index: &Index) -> Result<()> {
        indexes::compile(&self.state, table, index).map(drop)
    }

    /// Starts a query, or an EXPLAIN of one.
    pub fn run(&self, query: ast::Statement, scope: Scope) -> BoxFuture<'_, Result<Batches>> {
        Box::pin(async move {
            windrow_common::memory::admit(QUERY_BYTES).await?;
            self.runs.fetch_add(1, Relaxed);
            let (local, distributed_state) = (self.state.clone(), self.distributed_state.clone());
            let in_cluster = self.worker.catalog.state().nodes.len() > 1;
            self.on_own_threads(async move {
                let logical = Context::new(&local, &scope).plan(query).map_err(explain)?;
                let is_distributed = in_cluster && scope.held.is_empty() && distributed::can_distribute(&logical);
                let mut state = SessionState::clone(if is_distributed { &distributed_state } else { &local });
                state.mark_start_execution();
                let (plan, columns) = optimize(&state, logical)?;
                let demand = job::Demand::default();
                let mut query = Query {
                    state,
                    plan,
                    columns: columns.clone(),
                    in_cluster,
                    is_distributed,
                    unwanted: demand.0.clone(),
                };
                let (run, (sender, batches)) = (query.start().await?, mpsc::channel(BATCHES_AHEAD_MAX));
                let (reads_later, task) =
                    (run.reads_later(), AbortOnDropHandle::new(tokio::spawn(query.forward(run, sender))));
                Ok(Batches { columns, reads_later, batches, should_yield: false, _task: task, _demand: demand })
            })
            .await
        })
    }

    /// The value of each of `expressions`, which read no column. `complete` gets each query that is made of them.
    pub fn evaluate<'a>(
        &'a self,
        expressions: Vec<ast::Expr>,
        complete: &'a (dyn Fn(ast::Statement) -> ast::Statement + Sync),
        scope: &'a Scope,
    ) -> BoxFuture<'a, Result<Vec<Value<'static>>>> {
        Box::pin(async move {
            let mut values = Vec::new();
            for some in expressions.chunks(EXPRESSIONS_PER_QUERY) {
                let mut result = self.run(complete(parse::select(some.to_vec(), |_| ())), scope.clone()).await?;
                let batch = result.next().await?.filter(|batch| batch.num_rows() == 1);
                let batch = batch.ok_or_else(|| error::unsupported("an expression that gives several rows or none"))?;
                let arrays = batch.columns().iter().zip(&*result.columns);
                values.extend(arrays.map(|(array, column)| arrow::value(array, 0, column.ty).into_owned()));
            }
            Ok(values)
        })
    }
}

/// What the session of a query and those of its tasks have in common.
fn configure(mut builder: SessionStateBuilder, catalog: &Arc<Catalog>, settings: &EngineConfig) -> SessionStateBuilder {
    optimizer::configure(&mut builder);
    let config = builder.config().get_or_insert_default();
    config.set_extension(catalog.clone());
    let options = config.options_mut();
    options.sql_parser.parse_float_as_decimal = true;
    options.execution.time_zone = Some("+00:00".into());
    // Our fields carry metadata, which the logical and physical plans pass on by different rules.
    options.execution.skip_physical_aggregate_schema_check = true;
    options.execution.sort_spill_reservation_bytes =
        options.execution.sort_spill_reservation_bytes.min(settings.memory / 32);
    builder
        .scalar_functions()
        .get_or_insert_default()
        .extend(cast::functions().into_iter().chain(floats::functions()).chain(intervals::functions()));
    builder.scalar_functions().get_or_insert_default().extend(settings.panicking_function.map(panicking));
    builder
}

/// For the simulation. DataFusion's first hash map fixes the order of all later ones, by an address on the heap.
pub fn fix_hash_order() {
    std::hint::black_box(datafusion::common::HashMap::<u8, u8>::default());
}

fn panicking(name: &str) -> Arc<ScalarUDF> {
    let panic = |_: &[ColumnarValue]| std::panic::resume_unwind(Box::new("a panic that the test asked for"));
    create_udf(name, vec![DataType::Float64], DataType::Float64, Volatility::Volatile, Arc::new(panic)).into()
}

/// The columns are taken before optimizing, which may lose the metadata that tells our types apart.
fn analyze(state: &SessionState, plan: LogicalPlan) -> Result<(LogicalPlan, Arc<[ResultColumn]>)> {
    let analyzed = match plan {
        LogicalPlan::Explain(_) => plan,
        plan => state.analyzer().execute_and_check(plan, state.config_options(), |_, _| ()).map_err(explain)?,
    };
    result_columns(&analyzed).map(|columns| (analyzed, columns))
}

fn optimize(state: &SessionState, plan: LogicalPlan) -> Result<(LogicalPlan, Arc<[ResultColumn]>)> {
    let (plan, columns) = analyze(state, plan)?;
    let optimized = match plan {
        LogicalPlan::Explain(_) => state.optimize(&plan),
        plan => state.optimizer().optimize(plan, state, |_, _| ()),
    };
    let mended = optimized.and_then(|plan| null_keys::restore(plan, state)).and_then(optimizer::lower_offsets);
    Ok((mended.and_then(indexes::push_down_orders).and_then(optimizer::hide_constants).map_err(explain)?, columns))
}

fn result_columns(plan: &LogicalPlan) -> Result<Arc<[ResultColumn]>> {
    let fields = plan.schema().fields();
    if fields.len() > COLUMNS_MAX {
        return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("a result has at most {COLUMNS_MAX} columns")));
    }
    let column = |field| ResultColumn {
        ty: arrow::type_of(field).unwrap_or(Type::Text),
        oid: arrow::oid_of(field),
        name: names::shown(field.name()).into(),
    };
    Ok(fields.iter().map(|field| column(field)).collect())
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{ArrayRef, NullArray};
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn calls_that_are_given_up_lose_no_batch() {
        let (sender, batches) = mpsc::channel(4);
        let large = RecordBatch::try_from_iter([("n", Arc::new(NullArray::new(YIELDING_ROWS)) as ArrayRef)]).unwrap();
        for _ in 0..3 {
            sender.try_send(Ok(Some(large.clone()))).unwrap();
        }
        let (_task, _demand) = (AbortOnDropHandle::new(tokio::spawn(async {})), job::Demand::default());
        let mut batches =
            Batches { columns: [].into(), reads_later: false, batches, should_yield: false, _task, _demand };
        assert_eq!((0..10).filter_map(|_| batches.next().now_or_never()).count(), 3);
    }
}
