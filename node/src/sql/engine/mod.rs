//! Queries, planned and run by DataFusion.
//!
//! They run on threads of their own, so that a long scan does not hold up reads by key. Only
//! queries ever reach DataFusion, and it is told of no table but ours, so SQL cannot touch files.

mod cast;
mod context;
mod errors;
mod job;
mod operators;
mod provider;
mod query;
mod rewrite;
mod scan;
mod spread;
mod unify;

use std::path::Path;
use std::sync::Arc;

pub use cast::{UNSIGNED, cast_call};
use context::Context;
pub use context::TARGET_TABLE;
use datafusion::arrow::array::RecordBatch;
use datafusion::execution::context::SQLOptions;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Analyzer;
use datafusion::prelude::SessionConfig;
use datafusion::sql::planner::SqlToRel;
use datafusion::sql::sqlparser::ast;
use errors::explain;
use query::Query;
pub use spread::{Work, Worker};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::{Result, SqlState, Type, Value};
use windrow_shard::Timestamp;

use super::{ResultColumn, arrow, names, parse};
use crate::catalog::{Catalog, Table, Tables};
use crate::error;

/// Batches that a query may make ahead of its reader.
const BATCHES_AHEAD_MAX: usize = 2;
/// Expressions that one query evaluates for [`Engine::evaluate`].
const EXPRESSIONS_PER_QUERY: usize = 256;

/// What a query sees.
#[derive(Clone)]
pub struct Scope {
    pub tables: Arc<Tables>,
    /// It must stay open until [`Engine::run`] returns, or longer if the result [says so](Batches::reads_later).
    pub snapshot: Timestamp,
    /// The table that [`TARGET_TABLE`] names.
    pub target: Option<Arc<Table>>,
}

pub struct Engine {
    state: Arc<SessionState>,
    /// For queries that other nodes take part in.
    spreading: Arc<SessionState>,
    pub worker: Arc<Worker>,
    pub runtime: Handle,
}

/// A running query. Dropping it stops the query.
pub struct Batches {
    pub columns: Arc<[ResultColumn]>,
    pub reads_later: bool,
    /// `Ok(None)` ends the result. Without it the task has died, and the result is not whole.
    batches: mpsc::Receiver<Result<Option<RecordBatch>>>,
    _task: AbortOnDrop<()>,
}

struct AbortOnDrop<T>(tokio::task::JoinHandle<T>);

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Batches {
    /// Each array [conforms](arrow::conform) to its column's type. Do not call again after `None`.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.batches.recv().await.unwrap_or_else(|| Err(error::internal()))
    }
}

impl Engine {
    /// Sorts and aggregates share `memory` bytes, and spill to `spill_dir` past that.
    pub fn new(catalog: Arc<Catalog>, runtime: Handle, memory: usize, spill_dir: &Path) -> anyhow::Result<Self> {
        let spill = DiskManagerBuilder::default().with_mode(DiskManagerMode::Directories(vec![spill_dir.into()]));
        let environment = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(FairSpillPool::new(memory)));
        let environment = environment.with_disk_manager_builder(spill).build_arc()?;
        let session = || {
            let config = SessionConfig::new().with_create_default_catalog_and_schema(false);
            let builder = SessionStateBuilder::new().with_config(config).with_runtime_env(environment.clone());
            let mut rules = Analyzer::new().rules;
            rules.insert(0, Arc::new(unify::Unify));
            rules.push(Arc::new(unify::KeepFloats));
            let mut builder = configure(builder.with_default_features(), &catalog, memory).with_analyzer_rules(rules);
            builder.expr_planners().get_or_insert_default().insert(0, Arc::new(operators::Operators));
            builder
        };
        let for_tasks = catalog.clone();
        let worker = Worker::new(catalog.clone(), environment.clone(), move |task| configure(task, &for_tasks, memory));
        let spreading = spread::coordinate(session(), &worker)?.build().into();
        Ok(Self { state: session().build().into(), spreading, worker, runtime })
    }

    async fn on_own_threads<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let mut task = AbortOnDrop(self.runtime.spawn(work));
        (&mut task.0).await.map_err(|_| error::internal())?
    }

    /// Resolves a query's names and types, and no more.
    pub async fn check(&self, query: ast::Statement, scope: Scope) -> Result<()> {
        let state = self.state.clone();
        self.on_own_threads(async move { plan(&state, query, &scope).map(drop) }).await
    }

    /// Starts a query, or an EXPLAIN of one.
    pub async fn run(&self, query: ast::Statement, scope: Scope) -> Result<Batches> {
        let (local, spreading) = (self.state.clone(), self.spreading.clone());
        let in_cluster = self.worker.catalog.state().nodes.len() > 1;
        self.on_own_threads(async move {
            let logical = plan(&local, query, &scope)?;
            let spreads = in_cluster && spread::can_spread(&logical);
            let mut state = SessionState::clone(if spreads { &spreading } else { &local });
            state.mark_start_execution();
            let (plan, columns) = optimize(&state, logical)?;
            let mut query = Query { state, plan, columns: columns.clone(), in_cluster, spreads };
            let (run, (sender, batches)) = (query.start().await?, mpsc::channel(BATCHES_AHEAD_MAX));
            let (reads_later, task) = (run.reads_later(), AbortOnDrop(tokio::spawn(query.forward(run, sender))));
            Ok(Batches { columns, reads_later, batches, _task: task })
        })
        .await
    }

    /// The value of each of `expressions`, which read no column.
    pub async fn evaluate(&self, expressions: Vec<ast::Expr>, scope: &Scope) -> Result<Vec<Value<'static>>> {
        let mut values = Vec::new();
        for some in expressions.chunks(EXPRESSIONS_PER_QUERY) {
            let mut result = self.run(parse::select(some.to_vec(), |_| ()), scope.clone()).await?;
            let batch = result.next().await?.filter(|batch| batch.num_rows() == 1);
            let batch = batch.ok_or_else(|| error::unsupported("an expression that gives several rows or none"))?;
            let arrays = batch.columns().iter().zip(&*result.columns);
            values.extend(arrays.map(|(array, column)| arrow::value(array, 0, column.ty).into_owned()));
        }
        Ok(values)
    }
}

/// What the session of a query and those of its tasks have in common.
fn configure(mut builder: SessionStateBuilder, catalog: &Arc<Catalog>, memory: usize) -> SessionStateBuilder {
    let config = builder.config().get_or_insert_default();
    config.set_extension(catalog.clone());
    let options = config.options_mut();
    options.sql_parser.parse_float_as_decimal = true;
    options.execution.time_zone = Some("+00:00".into());
    // Our fields carry metadata, which the logical and physical plans pass on by different rules.
    options.execution.skip_physical_aggregate_schema_check = true;
    options.execution.sort_spill_reservation_bytes = options.execution.sort_spill_reservation_bytes.min(memory / 32);
    builder.scalar_functions().get_or_insert_default().extend(cast::functions());
    builder
}

fn plan(state: &SessionState, mut query: ast::Statement, scope: &Scope) -> Result<LogicalPlan> {
    rewrite::rewrite(&mut query)?;
    let plan = SqlToRel::new(&Context { state, scope }).sql_statement_to_plan(query).map_err(explain)?;
    // SELECT … INTO, and a write inside WITH, are queries to the parser.
    let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(&plan).map_err(|_| error::unsupported("a query that writes"))?;
    Ok(plan)
}

/// The columns are taken between the two steps: before coercion a UNION has the types of its first
/// part, and optimizing may lose the metadata that tells our types apart.
fn optimize(state: &SessionState, plan: LogicalPlan) -> Result<(LogicalPlan, Arc<[ResultColumn]>)> {
    if matches!(plan, LogicalPlan::Explain(_)) {
        return Ok((state.optimize(&plan).map_err(explain)?, result_columns(&plan)?));
    }
    let analyzed = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| ()).map_err(explain)?;
    let columns = result_columns(&analyzed)?;
    Ok((state.optimizer().optimize(analyzed, state, |_, _| ()).map_err(explain)?, columns))
}

fn result_columns(plan: &LogicalPlan) -> Result<Arc<[ResultColumn]>> {
    let fields = plan.schema().fields();
    if fields.len() > COLUMNS_MAX {
        return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("a result has at most {COLUMNS_MAX} columns")));
    }
    let column = |field| ResultColumn {
        ty: arrow::type_of(field).unwrap_or(Type::Text),
        name: names::shown(field.name()).into(),
    };
    Ok(fields.iter().map(|field| column(field)).collect())
}
