//! Starting and stopping a node.

pub mod config;
mod data_dir;
mod machine;
mod membership;
mod ports;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use config::Config;
use data_dir::DataDir;
use futures::future::join_all;
pub use membership::recover;
use ports::Port;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use windrow_shard::consensus::{EngineLog, LogWriter};
use windrow_shard::{Env, OsDisk, Tuning};

use crate::catalog::{Catalog, CommitClock, Db, Host, Saved};
use crate::cluster::join::Greeting;
use crate::cluster::{Addresses, Identity, Peers, steward};
use crate::coordinator::Node;
use crate::doors::grpc::Door;
use crate::doors::{frames, listener, postgres};
use crate::sql::Engine;

/// Room for the deepest syntax tree and plan that the SQL limits let through. Only what is touched takes memory.
const STACK_BYTES: usize = 64 << 20;
/// How long each step of a stop gets: handing over, finishing requests, and saving shards.
const STEP_TIME_MAX: Duration = Duration::from_secs(5);
/// How long a node waits for a majority before it opens its frame port anyway, to say what is missing.
const MAJORITY_WAIT_MAX: Duration = Duration::from_secs(5);
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
const DISMISSED: &str = "this node has been decommissioned; empty its data directory to join again";

pub fn runtime(name: &str) -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name(name).thread_stack_size(STACK_BYTES).build().context("cannot start threads")
}

/// The threads that a node has beside those that its requests run on.
pub struct Threads {
    /// So that a long scan does not hold up reads by key.
    queries: Runtime,
    /// So that neither holds up heartbeats.
    network: Runtime,
}

impl Threads {
    pub fn start() -> Result<Self> {
        Ok(Self { queries: runtime("query")?, network: runtime("network")? })
    }

    pub fn stop(self) {
        self.queries.shutdown_background();
        self.network.shutdown_background();
    }
}

pub struct Server {
    pub frame_address: SocketAddr,
    pub grpc_address: SocketAddr,
    pub postgres_address: SocketAddr,
    node: Arc<Node>,
    stop: watch::Sender<()>,
    clients: JoinHandle<((), ())>,
    door: Arc<Door>,
    grpc: JoinHandle<()>,
    background: JoinSet<()>,
    _dir: DataDir,
}

impl Server {
    /// Returns once the node is in a cluster, has recovered and serves.
    pub async fn start(config: &Config, threads: &Threads) -> Result<Self> {
        let started = Instant::now();
        machine::raise_file_limit();
        let dir = DataDir::open(&config.data_dir)?;
        let frame_port = Port::bind((config.host, config.port).into(), "--port")?;
        let grpc_port = Port::bind((config.host, config.grpc_port).into(), "--grpc-port")?;
        let postgres_port = Port::bind((config.host, config.pg_port).into(), "--pg-port")?;
        let (frame_address, grpc_address, postgres_address) =
            (frame_port.address, grpc_port.address, postgres_port.address);
        let advertised = |address: SocketAddr| windrow_proto::with_port(&config.advertise, address.port());
        let addresses = Addresses { grpc: advertised(grpc_address), frames: advertised(frame_address) };

        let cannot_open = || format!("cannot open {:?}", dir.catalog());
        let mut db = Db::open(&dir.catalog()).with_context(cannot_open)?;
        let saved = db.load().with_context(cannot_open)?;
        if saved.as_ref().is_some_and(|saved| saved.state.is_removed(saved.node)) {
            bail!(DISMISSED);
        }
        dir.create_layout()?;
        let door = Door::new(match &saved {
            Some(saved) => Greeting::Member(identity(saved)),
            None => Greeting::Waiting { token: db.token()?, seeds: config.join.clone() },
        });
        door.set_serving(false).await;
        let serving = door.clone().serve(grpc_port.listen()?.into_std()?);
        let grpc = threads.network.spawn(async {
            serving.await.unwrap_or_else(|error| tracing::error!("the gRPC port has failed: {error:#}"));
        });
        let saved = match saved {
            Some(saved) => saved,
            None => membership::enter(&mut db, &addresses, &config.join).await?,
        };

        let peers = Peers::new(identity(&saved), addresses, config.dead_after, threads.network.handle().clone());
        membership::find_again(&peers, &saved.state, &config.join).await?;
        let node = open(config, threads, &dir, db, saved, peers).await?;
        let (catalog, mut background) = (&node.catalog, JoinSet::new());
        door.node.get_or_init(|| node.clone());
        background.spawn(wake_on_changes(catalog.clone()));
        background.spawn(steward::run(catalog.clone()));
        background.spawn(membership::keep_in_touch(catalog.clone(), config.join.clone()));
        join_all(catalog.replicas().iter().map(|shard| shard.recovered())).await;
        let has_majority = tokio::select! {
            time = timeout(MAJORITY_WAIT_MAX, catalog.timestamp()) => time.is_ok_and(|time| time.is_ok()),
            () = dismissed(catalog) => bail!(DISMISSED),
        };
        if !has_majority {
            tracing::warn!("no majority of the cluster has answered yet; requests wait for one, and fail without");
        }
        background.spawn(node.clone().keep_up());

        let (stop, room) = (watch::Sender::new(()), Arc::new(Semaphore::new(config.max_connections)));
        let (served, all) = (node.clone(), postgres::Cancellable::default());
        let converse =
            move |socket, refusal, stop| postgres::converse(socket, refusal, stop, served.clone(), all.clone());
        let postgres = listener::serve(postgres_port.listen()?, room.clone(), stop.subscribe(), converse);
        let (served, staging) = (node.clone(), Arc::<std::path::Path>::from(dir.staging()));
        let converse =
            move |socket, refusal, stop| frames::converse(socket, refusal, stop, served.clone(), staging.clone());
        let frames = listener::serve(frame_port.listen()?, room, stop.subscribe(), converse);
        door.set_serving(has_majority).await;
        background.spawn(report_health(door.clone(), catalog.clone()));
        if !config.host.is_loopback() {
            tracing::warn!("there are no passwords: anyone who can reach {} can read and change all data", config.host);
        }
        let (id, tables, memory_mb) = (catalog.peers.me(), catalog.tables().by_id.len(), config.memory >> 20);
        tracing::info!(node = id, frames = %frame_address, grpc = %grpc_address, postgres = %postgres_address, data_dir = ?config.data_dir, tables, memory_mb, "ready in {:.0?}", started.elapsed());
        Ok(Self {
            frame_address,
            grpc_address,
            postgres_address,
            clients: tokio::spawn(futures::future::join(frames, postgres)),
            node,
            stop,
            door,
            grpc,
            background,
            _dir: dir,
        })
    }

    /// Returns once this node has been decommissioned.
    pub async fn dismissed(&self) {
        dismissed(&self.node.catalog).await;
    }

    /// Passes on the lead of every group that another node could lead.
    async fn hand_over(&self) {
        let catalog = &self.node.catalog;
        catalog.peers.stopping.store(true, SeqCst);
        catalog.retire();
        join_all(catalog.replicas().iter().map(|shard| shard.retire())).await;
        loop {
            let (state, mut heirs) = (catalog.state(), catalog.ready_nodes());
            let has_heir = |id, heirs: &[_]| {
                state.shards.get(&id).is_some_and(|it| it.nodes().iter().any(|node| heirs.contains(node)))
            };
            let mut led = catalog.replicas();
            led.retain(|shard| shard.is_serving() && has_heir(shard.id(), &heirs));
            let leads_catalog = catalog.leads() && has_heir(crate::catalog::GROUP_ID, &heirs);
            if led.is_empty() && !leads_catalog {
                return;
            }
            catalog.hand_over(heirs.clone()).await;
            for shard in led {
                heirs.rotate_left(1);
                drop(shard.hand_over(heirs.clone()).await);
            }
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// Hands over, lets requests finish, drops open streams, and saves each shard so that the next start replays nothing.
    pub async fn stop(mut self) {
        self.background.shutdown().await;
        self.door.set_serving(false).await;
        if timeout(STEP_TIME_MAX, self.hand_over()).await.is_err() {
            tracing::warn!("some shards found no node to take them over, and will elect one");
        }
        drop(self.stop);
        if timeout(STEP_TIME_MAX, &mut self.clients).await.is_err() {
            tracing::warn!("closing connections whose requests are still running");
            self.clients.abort();
        }
        let catalog = &self.node.catalog;
        self.door.close();
        drop(timeout(STEP_TIME_MAX / 5, &mut self.grpc).await);
        catalog.peers.close();
        catalog.stop().await;
        join_all(catalog.replicas().iter().map(async |shard| {
            if shard.wants_tick() && !matches!(timeout(STEP_TIME_MAX, shard.checkpoint()).await, Ok(Ok(()))) {
                tracing::warn!(shard = shard.id(), "it could not be saved, so the next start will replay its log");
            }
            shard.stop().await;
        }))
        .await;
        tracing::info!("stopped");
    }
}

fn identity(saved: &Saved) -> Identity {
    Identity { cluster_id: saved.state.header.cluster_id.clone(), node: saved.node }
}

/// Opens the log, and starts the catalog and the replicas that it gives this node.
async fn open(
    config: &Config,
    threads: &Threads,
    dir: &DataDir,
    db: Db,
    saved: Saved,
    peers: Arc<Peers>,
) -> Result<Arc<Node>> {
    let log = LogWriter::start(Arc::new(EngineLog::open(&dir.log())?));
    dir.remove_unwanted(&saved, &log).await?;
    let catalog = Catalog::new(peers.clone(), saved.state);
    let (clock, tuning) = (Arc::new(CommitClock(catalog.clone())), Tuning::for_memory(config.memory));
    let env = Env::new(
        Arc::new(OsDisk),
        log.clone(),
        peers,
        clock,
        tuning,
        dir.staging(),
        uuid::Uuid::new_v4().as_u128() as u64,
    );
    let started = catalog.start(db, saved.position, log, Host::new(env.clone(), dir.shards())).await;
    started.with_context(|| format!("cannot open {:?}", dir.catalog()))?;
    let engine = Engine::new(catalog.clone(), threads.queries.handle().clone(), config.memory / 4, &dir.staging())?;
    Ok(Node::new(catalog, env, engine, config.auto_create_tables))
}

async fn dismissed(catalog: &Catalog) {
    drop(catalog.peers.dismissed.subscribe().wait_for(|dismissed| *dismissed).await);
}

async fn wake_on_changes(catalog: Arc<Catalog>) {
    let mut changes = catalog.peers.changes.subscribe();
    loop {
        catalog.wake_all();
        drop(changes.changed().await);
    }
}

/// A node is healthy while it is in touch with a leader of the catalog.
async fn report_health(door: Arc<Door>, catalog: Arc<Catalog>) {
    let mut reported = None;
    loop {
        let is_healthy = catalog.leader().is_some();
        if reported.replace(is_healthy) != Some(is_healthy) {
            door.set_serving(is_healthy).await;
        }
        sleep(HEALTH_INTERVAL).await;
    }
}
