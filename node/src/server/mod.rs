//! Starting and stopping a node.

pub mod config;
mod data_dir;
mod machine;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use config::Config;
use data_dir::DataDir;
use futures::future::join_all;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use windrow_shard::consensus::{EngineLog, LogWriter};
use windrow_shard::{Env, OsDisk, Shard, Supervisor, Tuning};

use crate::catalog::{Catalog, CommitClock, Db, Host};
use crate::coordinator::Node;
use crate::doors::{frames, grpc};
use crate::sql::Engine;

/// Room for the deepest syntax tree and plan that the SQL limits let through. Only what is touched takes memory.
const STACK_BYTES: usize = 64 << 20;
/// How long requests in progress get to finish when the node stops.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(5);
const BACKLOG: u32 = 4096;

pub fn runtime(name: &str) -> Result<Runtime> {
    Builder::new_multi_thread()
        .enable_all()
        .thread_name(name)
        .thread_stack_size(STACK_BYTES)
        .build()
        .context("cannot start threads")
}

pub struct Server {
    pub frame_address: SocketAddr,
    node: Arc<Node>,
    stop: watch::Sender<()>,
    doors: JoinSet<()>,
    upkeep: JoinHandle<()>,
    _dir: DataDir,
}

/// Takes a port without listening on it yet.
fn bind(address: SocketAddr, flag: &str) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address).map_err(|error| port_error(error, address, flag))?;
    Ok(socket)
}

fn listen(socket: TcpSocket, flag: &str) -> Result<(SocketAddr, TcpListener)> {
    let address = socket.local_addr()?;
    Ok((address, socket.listen(BACKLOG).map_err(|error| port_error(error, address, flag))?))
}

fn port_error(error: std::io::Error, address: SocketAddr, flag: &str) -> anyhow::Error {
    match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!("{address} is already in use; stop the program that has it, or choose another port with {flag}")
        }
        ErrorKind::AddrNotAvailable => {
            anyhow!("this machine has no address {}; choose another with --host", address.ip())
        }
        _ => anyhow!("cannot listen on {address}: {error}; choose another port with {flag}"),
    }
}

impl Server {
    /// Returns once the node has recovered and serves. Queries run on `queries`.
    pub async fn start(config: &Config, queries: Handle) -> Result<Self> {
        let started = Instant::now();
        machine::raise_file_limit();
        let dir = DataDir::open(&config.data_dir)?;
        let frame_socket = bind((config.host, config.port).into(), "--port")?;
        let grpc_socket = bind((config.host, config.grpc_port).into(), "--grpc-port")?;

        let db = Db::open(&dir.catalog()).with_context(|| format!("cannot open {:?}", dir.catalog()))?;
        dir.create_layout()?;
        let log = LogWriter::start(Arc::new(EngineLog::open(&dir.log())?));
        let catalog = Catalog::open(db, &dir.catalog(), log.clone()).await?;
        let (clock, tuning) = (Arc::new(CommitClock(catalog.clone())), Tuning::for_memory(config.memory));
        let env = Env::new(
            Arc::new(OsDisk),
            log.clone(),
            clock,
            tuning,
            dir.staging(),
            uuid::Uuid::new_v4().as_u128() as u64,
        );
        catalog.start_shards(Host { env: env.clone(), supervisor: Supervisor::start(), dir: dir.shards() }).await?;
        let node = Node::new(
            catalog,
            env,
            Engine::new(queries, config.memory / 4, &dir.staging())?,
            config.auto_create_tables,
        );

        let shards = all_shards(&node);
        join_all(shards.iter().map(Shard::recovered)).await;
        dir.remove_dropped(&shards, &log).await?;
        node.tick().await;

        let (grpc_address, grpc_listener) = listen(grpc_socket, "--grpc-port")?;
        let (frame_address, frame_listener) = listen(frame_socket, "--port")?;
        let (stop, mut doors) = (watch::Sender::new(()), JoinSet::new());
        let service = grpc::Service { node: node.clone(), frame_address, grpc_address, started };
        doors.spawn(grpc::serve(grpc_listener, service, stop.subscribe()));
        doors.spawn(frames::serve(
            frame_listener,
            node.clone(),
            dir.staging().into(),
            config.max_connections,
            stop.subscribe(),
        ));
        if !config.host.is_loopback() {
            tracing::warn!("there are no passwords: anyone who can reach {} can read and change all data", config.host);
        }
        let (tables, memory_mb) = (node.catalog.tables().by_name.len(), config.memory >> 20);
        tracing::info!(frames = %frame_address, grpc = %grpc_address, data_dir = ?config.data_dir, tables, memory_mb, "ready in {:.0?}", started.elapsed());
        Ok(Self { frame_address, upkeep: tokio::spawn(node.clone().keep_up()), node, stop, doors, _dir: dir })
    }

    /// Lets requests finish, drops open streams, and saves each shard so that the next start replays nothing.
    pub async fn stop(mut self) {
        drop(self.stop);
        let drained = async { while self.doors.join_next().await.is_some() {} };
        if tokio::time::timeout(DRAIN_TIME_MAX, drained).await.is_err() {
            tracing::warn!("closing connections whose requests are still running");
            self.doors.shutdown().await;
        }
        self.upkeep.abort();
        join_all(all_shards(&self.node).iter().map(async |shard| {
            if shard.wants_tick()
                && let Err(error) = shard.checkpoint().await
            {
                tracing::warn!(shard = shard.id(), "the next start will replay its log: {error}");
            }
            shard.stop().await;
        }))
        .await;
        tracing::info!("stopped");
    }
}

fn all_shards(node: &Node) -> Vec<Shard> {
    node.catalog.tables().by_name.values().flat_map(|table| table.shards.iter().cloned()).collect()
}
