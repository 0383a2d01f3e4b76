//! A node without its ports: what it opens, in which order, and what it does in the background.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures::future::join_all;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use windrow_access::Authenticator;
use windrow_analytics::{Engine, EngineConfig};
use windrow_catalog::{Db, Saved};
use windrow_cluster::join::Greeting;
use windrow_cluster::{Catalog, CommitClock, Host, dropped, mover, repair, watchdog};
use windrow_common::memory;
use windrow_common::supervise::restarting;
use windrow_coordinator::{Node, NodeConfig, indexing, locks, orphans, upkeep};
use windrow_protocols::grpc::GrpcServer;
use windrow_rpc::wire::Dialer;
use windrow_rpc::{Addresses, Identity, LinkSettings, Peers};
use windrow_shard::consensus::{Log, LogWriter};
use windrow_shard::{Disk, Env, ShardError, Space, Tuning};

use crate::config::Config;
use crate::data_dir::{ADVICE, DataDir};
use crate::{STEP_TIME_MAX, membership};

/// How long a node waits for a majority before it opens its frame port anyway, to say what is missing.
const MAJORITY_WAIT_MAX: Duration = Duration::from_secs(5);
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
const DISMISSED: &str = "this node has been decommissioned; empty its data directory to join again";
/// How often a node that is stopping tries again to transfer leadership of its groups.
const HAND_OVER_INTERVAL: Duration = Duration::from_millis(10);
/// How often the caches are emptied while memory is short.
const CACHE_EMPTYING_INTERVAL: Duration = Duration::from_millis(100);

type OpenLog = dyn FnOnce(&Path) -> Result<Arc<dyn Log>, ShardError> + Send;

/// What a node takes from its environment, except the catalog's file. Its clock is its runtime's.
pub struct Hardware {
    pub disk: Arc<dyn Disk>,
    /// Disk space that is kept free.
    pub reserve_bytes: u64,
    pub open_log: Box<OpenLog>,
    pub authenticator: Arc<Authenticator>,
    pub dialer: Arc<dyn Dialer>,
    pub tuning: Tuning,
    pub queries: Handle,
    pub network: Handle,
    pub control: Handle,
    /// See [`EngineConfig::panicking_function`].
    pub panicking_function: Option<&'static str>,
}

/// A node that has opened its directory and can answer a greeting through `grpc_server`, but has not started.
pub struct Opened {
    pub grpc_server: Arc<GrpcServer>,
    hardware: Hardware,
    dir: DataDir,
    space: Arc<Space>,
    db: Db,
    saved: Option<Saved>,
}

fn unreadable(path: &Path, error: anyhow::Error) -> anyhow::Error {
    match format!("{error:#}") {
        cause if cause.contains("format version") => anyhow!("cannot open {path:?}: {cause}"),
        cause => anyhow!("cannot open {path:?}: {cause}. If that cannot be mended: {ADVICE}"),
    }
}

fn identity(saved: &Saved) -> Identity {
    Identity { cluster_id: saved.state.header.cluster_id.clone(), node: saved.node }
}

impl Opened {
    pub async fn open(config: &Config, hardware: Hardware) -> Result<Self> {
        let dir = DataDir::open(&config.data_dir, hardware.disk.clone())?;
        let space = Space::new(hardware.disk.clone(), &config.data_dir, hardware.reserve_bytes);
        let mut db = Db::open(&dir.catalog()).map_err(|error| unreadable(&dir.catalog(), error))?;
        let saved = db.load().map_err(|error| unreadable(&dir.catalog(), error))?;
        if saved.as_ref().is_some_and(|saved| saved.state.is_removed(saved.node)) {
            bail!(DISMISSED);
        }
        db.upgrade().with_context(|| format!("cannot upgrade {:?}", dir.catalog()))?;
        dir.create_layout()?;
        let greeting = match &saved {
            Some(saved) => Greeting::Member(identity(saved)),
            None => Greeting::Waiting { token: db.token()?, seeds: config.join.clone() },
        };
        let grpc_server =
            GrpcServer::new(greeting, hardware.authenticator.clone(), config.peer_protocol, hardware.control.clone());
        grpc_server.set_serving(false).await;
        Ok(Self { grpc_server, hardware, dir, space, db, saved })
    }

    /// Returns once the node is in a cluster and has recovered.
    pub async fn start(self, config: &Config, addresses: Addresses) -> Result<Member> {
        let Self { grpc_server, hardware, dir, space, mut db, saved } = self;
        let Hardware { open_log, dialer, tuning, queries, network, panicking_function, .. } = hardware;
        let log = open_log(&dir.log()).map_err(|error| unreadable(&dir.log(), error.into()))?;
        let saved = match saved {
            Some(saved) => saved,
            // A new cluster's catalog would take all the log's groups for leftovers.
            None if !log.groups().is_empty() => {
                return Err(unreadable(&dir.catalog(), anyhow!("it is older than the log")));
            }
            None => membership::enter(&*dialer, &mut db, &addresses, &config.join).await?,
        };
        let links = LinkSettings {
            dialer,
            version: config.peer_protocol,
            dead_after: config.dead_after,
            network_runtime: network.clone(),
            request_runtime: Handle::current(),
        };
        let needed = saved.state.header.protocol.0;
        if config.peer_protocol.0 < needed {
            bail!("the cluster has taken up protocol version {needed}, and cannot go back; remove `peer_protocol`");
        }
        let peers = Peers::new(identity(&saved), addresses, links);
        membership::find_again(&peers, &saved.state, &config.join).await?;

        let log = LogWriter::start(log, space);
        dir.remove_unwanted(&saved, &log).await?;
        let catalog = Catalog::new(peers.clone(), saved.state);
        let cores = tuning.cores;
        let clock = Arc::new(CommitClock(catalog.clone()));
        let seed = uuid::Uuid::new_v4().as_u128() as u64;
        let env = Env::new(log.clone(), peers, clock, tuning, dir.staging(), seed);
        let started = catalog.start(db, saved.position, log, Host::new(env.clone(), dir.shards())).await;
        started.map_err(|error| unreadable(&dir.log(), error))?;
        let engine = EngineConfig { cores, memory: config.memory / 4, spill_dir: dir.staging(), panicking_function };
        let engine = Engine::new(catalog.clone(), queries, engine);
        let engine = engine.with_context(|| format!("cannot set up {:?}", dir.staging()))?;
        let settings = NodeConfig {
            slow_query: config.slow_query,
            auto_create_tables: config.auto_create_tables,
            has_postgres_isolation: config.has_postgres_isolation,
        };
        let node = Node::new(catalog.clone(), env.clone(), engine, grpc_server.authenticator.clone(), settings);

        // Hold the horizon before the first heartbeat, which would let the other nodes' horizons move.
        let horizon_hold = node.transactions.hold_horizon();
        grpc_server.node.get_or_init(|| node.clone());
        let mut lifelong = Jobs::new(&node);
        let requests = Handle::current();
        lifelong.start_on(&network, "stalls", move |node| {
            watchdog::watch(node.catalog.clone(), node.env.clone(), requests.clone())
        });
        lifelong.start("waking replicas", |node| wake_on_changes(node.catalog.clone()));
        let mut background = Jobs::new(&node);
        let seeds = config.join.clone();
        let scrub_interval = config.scrub_interval;
        background.start("indexes", |node| indexing::keep_indexes(node.catalog.clone(), node.env.clone()));
        background.start("placement", |node| mover::run(node.catalog.clone()));
        background.start("dropped tables", |node| dropped::run(node.catalog.clone()));
        background.start("membership", move |node| membership::keep_in_touch(node.catalog.clone(), seeds.clone()));
        join_all(catalog.replicas().iter().map(|shard| shard.recovered())).await;
        lifelong.tasks.spawn(orphans::keep_for_inherited_prepares(&catalog, horizon_hold).await);
        let has_majority = tokio::select! {
            time = timeout(MAJORITY_WAIT_MAX, catalog.timestamp()) => time.is_ok_and(|time| time.is_ok()),
            () = catalog.peers.dismissed.cancelled() => bail!(DISMISSED),
        };
        if !has_majority {
            tracing::warn!("no majority of the cluster has answered yet; requests wait for one, and fail without");
        }
        if has_majority {
            drop(timeout(MAJORITY_WAIT_MAX, catalog.raise_protocol()).await);
        }
        background.start("upgrade", |node| node.catalog.clone().await_upgrade());
        background
            .start("upkeep", |node| upkeep::run(node.catalog.clone(), node.env.clone(), node.transactions.clone()));
        lifelong.start("locks", locks::upkeep::run);
        background.start("repairs", |node| repair::run(node.catalog.clone(), node.env.clone()));
        background.start("scrubbing", move |node| repair::scrub(node.catalog.clone(), scrub_interval));
        background.start("caches", |node| empty_caches_on_shortage(node.env.clone()));
        background.start("metrics", async |node| node.activity.metrics.keep_samples(node.catalog.peers.me()).await);
        Ok(Member { node, grpc_server, dir, network, background, _lifelong: lifelong })
    }
}

/// Background jobs. Each starts again after a panic, and all end when this is dropped.
struct Jobs {
    node: Arc<Node>,
    tasks: JoinSet<()>,
}

impl Jobs {
    fn new(node: &Arc<Node>) -> Self {
        Self { node: node.clone(), tasks: JoinSet::new() }
    }

    fn start<F>(&mut self, name: &'static str, job: impl Fn(Arc<Node>) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.start_on(&Handle::current(), name, job);
    }

    fn start_on<F>(&mut self, runtime: &Handle, name: &'static str, job: impl Fn(Arc<Node>) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let node = self.node.clone();
        self.tasks.spawn_on(restarting(name, move || job(node.clone())), runtime);
    }
}

/// A running node, without its ports.
pub struct Member {
    pub node: Arc<Node>,
    pub grpc_server: Arc<GrpcServer>,
    pub dir: DataDir,
    network: Handle,
    /// Jobs that end at the first step of a stop. Those in `_lifelong` run until its last.
    background: Jobs,
    _lifelong: Jobs,
}

impl Member {
    /// Starts reporting the node's health. Call once clients can connect.
    pub async fn report_health(&mut self) {
        let grpc_server = self.grpc_server.clone();
        grpc_server.set_serving(is_healthy(&self.node.catalog)).await;
        self.background
            .start_on(&self.network, "health", move |node| report_health(grpc_server.clone(), node.catalog.clone()));
    }

    /// Returns once this node has been decommissioned.
    pub async fn dismissed(&self) {
        self.node.catalog.peers.dismissed.cancelled().await;
    }

    /// Transfers leadership of every group that another node could lead.
    async fn hand_over(&self) {
        let catalog = &self.node.catalog;
        catalog.peers.stopping.store(true, SeqCst);
        catalog.retire();
        join_all(catalog.replicas().iter().map(|shard| shard.retire())).await;
        loop {
            let state = catalog.state();
            let mut heirs = catalog.ready_nodes();
            let has_heir = |id, heirs: &[_]| {
                state.shards.get(&id).is_some_and(|it| it.nodes().iter().any(|node| heirs.contains(node)))
            };
            let mut led = catalog.replicas();
            led.retain(|shard| shard.is_serving() && has_heir(shard.id(), &heirs));
            let leads_catalog = catalog.leads() && has_heir(windrow_catalog::GROUP_ID, &heirs);
            if led.is_empty() && !leads_catalog {
                return;
            }
            catalog.hand_over(heirs.clone()).await;
            for shard in led {
                heirs.rotate_left(1);
                drop(shard.hand_over(heirs.clone()).await);
            }
            sleep(HAND_OVER_INTERVAL).await;
        }
    }

    /// The first step of a stop. Requests are still served after it.
    pub async fn step_back(&mut self) {
        self.background.tasks.shutdown().await;
        self.grpc_server.set_serving(false).await;
        if timeout(STEP_TIME_MAX, self.hand_over()).await.is_err() {
            tracing::warn!("some shards found no node to take them over, and will elect one");
        }
    }

    /// The last step of a stop: checkpoints and stops the replicas.
    pub async fn stop(self) {
        let catalog = &self.node.catalog;
        catalog.peers.close();
        catalog.stop().await;
        join_all(catalog.replicas().iter().map(async |shard| {
            if shard.wants_tick() && !matches!(timeout(STEP_TIME_MAX, shard.checkpoint()).await, Ok(Ok(()))) {
                tracing::warn!(shard = shard.id().0, "it could not be saved, so the next start will replay its log");
            }
            shard.stop().await;
        }))
        .await;
        self.dir.clear(catalog.peers.dismissed.is_cancelled());
        tracing::info!("stopped");
    }
}

async fn wake_on_changes(catalog: Arc<Catalog>) {
    let mut changes = catalog.peers.changes.subscribe();
    loop {
        catalog.wake_all();
        drop(changes.changed().await);
    }
}

fn is_healthy(catalog: &Catalog) -> bool {
    catalog.leader().is_some() && catalog.peers.own_stall().is_none()
}

async fn report_health(grpc_server: Arc<GrpcServer>, catalog: Arc<Catalog>) {
    let mut reported = None;
    loop {
        let is_healthy = is_healthy(&catalog);
        if reported.replace(is_healthy) != Some(is_healthy) {
            grpc_server.set_serving(is_healthy).await;
        }
        sleep(HEALTH_INTERVAL).await;
    }
}

/// Empties the caches whenever work finds too little memory.
async fn empty_caches_on_shortage(env: Arc<Env>) {
    loop {
        memory::shortage().await;
        env.empty_caches();
        sleep(CACHE_EMPTYING_INTERVAL).await;
    }
}
