//! Queries of many rows. DataFusion runs their scans, joins, groups and sorts, on one node or on several.
//!
//! They run on threads of their own, so that a long scan does not hold up reads by key. DataFusion never sees SQL: it
//! is given plans whose meaning the binder has fixed, and is told of no table but ours.
//!
//! Futures leave this crate boxed. Otherwise each crate that awaits one would compile it again, with its share of
//! DataFusion.

mod distributed;
mod engine;
mod errors;
mod interruptible;
mod job;
mod joins;
mod lower;
mod optimizer;
mod overlay;
mod pool;
mod provider;
mod query;
mod scan;
mod udf;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::functions_aggregate::{count, min_max, sum};
use datafusion::prelude::SessionConfig;
pub use distributed::{Work, Worker};
pub use engine::{Pages, Task};
use tokio::runtime::Handle;
use windrow_cluster::Catalog;

pub struct Engine {
    state: Arc<SessionState>,
    /// For queries that other nodes take part in.
    distributed_state: Arc<SessionState>,
    pub worker: Arc<Worker>,
    pub runtime: Handle,
    /// Queries that have been run here, and not as short ones.
    pub runs: AtomicU64,
    panicking_function: Option<&'static str>,
}

#[derive(Clone)]
pub struct EngineConfig {
    pub cores: usize,
    /// Bytes that sorts and aggregates share.
    pub memory: usize,
    /// Where they spill past that.
    pub spill_dir: PathBuf,
    /// A fault for the simulation to inject: a query that calls this function panics.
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
            configure(builder, &catalog, &settings)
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
            panicking_function: settings.panicking_function,
        })
    }
}

/// What the session of a query and those of its tasks have in common.
fn configure(mut builder: SessionStateBuilder, catalog: &Arc<Catalog>, settings: &EngineConfig) -> SessionStateBuilder {
    optimizer::configure(&mut builder);
    let config = builder.config().get_or_insert_default();
    config.set_extension(catalog.clone());
    let options = config.options_mut();
    options.execution.time_zone = Some("+00:00".into());
    // Whether a column may be NULL is passed on by different rules in logical and physical plans.
    options.execution.skip_physical_aggregate_schema_check = true;
    options.execution.sort_spill_reservation_bytes =
        options.execution.sort_spill_reservation_bytes.min(settings.memory / 32);
    builder.with_aggregate_functions(vec![
        count::count_udaf(),
        sum::sum_udaf(),
        min_max::min_udaf(),
        min_max::max_udaf(),
    ])
}

/// For the simulation. DataFusion's first hash map fixes the order of all later ones, by an address on the heap.
pub fn fix_hash_order() {
    std::hint::black_box(datafusion::common::HashMap::<u8, u8>::default());
}
