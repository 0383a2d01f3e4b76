//! The machines, and the loop that gives each its turn.
//!
//! A node has runtimes of its own with paused clocks, which move only in their turns. Dropping
//! them is a crash. The story that tells what happens to them has one too.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Notify;
use windrow_coordinator::Node;
use windrow_protocols::grpc::GrpcServer;
use windrow_rpc::Addresses;
use windrow_server::config::{Config, Settings};
use windrow_server::{Hardware, Opened};
use windrow_shard::Tuning;

use crate::disk::{Mishap, SimulatedDisk};
use crate::log::SimulatedLog;
use crate::network::{Network, Port};
use crate::watch;

pub const RESERVE_BYTES: u64 = 32 << 10;
/// A write of more travels as files.
pub const INLINE_BYTES: usize = 1 << 10;
pub const DAMAGE: [&str; 2] = ["58030", "XX001"];
/// A story that lasts longer is stuck.
const MILLISECONDS_MAX: u64 = 3_600_000;

thread_local! {
    static NOW: Cell<u64> = const { Cell::new(0) };
    /// The machine whose turn it is.
    static TURN: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Milliseconds since the story began.
pub fn now() -> u64 {
    NOW.get()
}

pub fn whose_turn() -> String {
    TURN.get().map_or("story    ".into(), Machine::address)
}

#[derive(Default)]
pub struct Life {
    /// Of the runtime for requests, and of the one for the network and all else.
    handle: Option<Handle>,
    network: Option<Handle>,
    grpc_server: Option<Arc<GrpcServer>>,
    node: Option<Arc<Node>>,
    /// Asks for a clean stop.
    pub stop: Arc<Notify>,
    /// It is not started before this time, and gets no turns before that one.
    pub down_until: u64,
    pub frozen_until: u64,
    /// Its requests get no turns before this time, while its network does.
    pub stuck_until: u64,
    /// Milliseconds that its clock is to leap.
    pub leap: u64,
    /// It has been decommissioned.
    pub is_gone: bool,
    /// Why it last failed to start.
    pub failure: Option<String>,
    /// It is killed after sending so many more packets.
    pub fuse: Option<u64>,
}

pub struct Machine {
    pub index: usize,
    pub config: Config,
    pub disk: SimulatedDisk,
    log: Arc<SimulatedLog>,
    pub life: Mutex<Life>,
}

impl Machine {
    fn address(index: usize) -> String {
        format!("machine:{index}")
    }

    pub fn index_of(address: &str) -> usize {
        address["machine:".len()..].parse().unwrap()
    }

    pub fn is_on(&self) -> bool {
        self.disk.0.lock().is_on
    }

    pub fn end(&self, mishap: Mishap) {
        self.disk.0.lock().end(mishap);
    }

    /// Comes before each packet.
    pub fn may_send(&self) -> bool {
        let fuse = &mut self.life.lock().fuse;
        if *fuse == Some(0) {
            tracing::info!("the network's fuse blows");
            self.end(if fastrand::bool() { Mishap::Kill } else { Mishap::PowerCut });
        }
        *fuse = fuse.and_then(|left| left.checked_sub(1));
        self.is_on()
    }

    /// The server for other nodes, and the runtime that one of their connections is served on.
    pub fn grpc_server(&self, is_for_requests: bool) -> Option<(Handle, Arc<GrpcServer>)> {
        let life = self.life.lock();
        let runtime = if is_for_requests { &life.handle } else { &life.network };
        runtime.clone().zip(life.grpc_server.clone())
    }

    /// Once it serves clients.
    pub fn node(&self) -> Option<(Handle, Arc<Node>)> {
        let life = self.life.lock();
        life.handle.clone().zip(life.node.clone())
    }

    /// Has the node do something. `None` if it is down, or stops meanwhile.
    pub async fn visit<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Node>) -> F,
    ) -> Option<T> {
        let (handle, node) = self.node()?;
        handle.spawn(work(node)).await.ok()
    }

    async fn live(&self, world: Arc<World>, network: Handle) -> Result<()> {
        let log = self.log.clone();
        let stop = self.life.lock().stop.clone();
        let hardware = Hardware {
            disk: Arc::new(self.disk.clone()),
            reserve_bytes: RESERVE_BYTES,
            open_log: Box::new(|_| Ok(log)),
            tuning: world.tuning.clone(),
            authenticator: windrow_access::Authenticator::new(None, None),
            dialer: Arc::new(Port { world, machine: self.index }),
            queries: network.clone(),
            control: network.clone(),
            network,
            panicking_function: Some(crate::panics::FUNCTION),
        };
        let opened = Opened::open(&self.config, hardware).await?;
        self.life.lock().grpc_server = Some(opened.grpc_server.clone());
        let address = Self::address(self.index);
        let mut member = opened.start(&self.config, Addresses { grpc: address.clone(), frames: address }).await?;
        self.life.lock().node = Some(member.node.clone());
        tracing::info!("ready as node {}", member.node.catalog.peers.me());
        tokio::select! {
            () = stop.notified() => {}
            () = member.dismissed() => self.life.lock().is_gone = true,
        }
        member.step_back().await;
        member.stop().await;
        Ok(())
    }

    fn take_turn(self: &Arc<Self>, world: &Arc<World>, process: &mut Option<Process>) {
        if process.is_some() && !self.is_on() {
            let life = &mut *self.life.lock();
            (life.handle, life.network, life.grpc_server, life.node, life.stop, life.frozen_until, life.stuck_until) =
                Default::default();
            life.down_until = life.down_until.max(now() + fastrand::u64(..world.downtime_max.load(SeqCst)));
        }
        drop(process.take_if(|_| !self.is_on()));
        let mut life = self.life.lock();
        if process.is_none() && !life.is_gone && now() >= life.down_until {
            self.disk.0.lock().power_on(&self.config.data_dir);
            let started = process.insert(Process { requests: paused_runtime(), network: paused_runtime(), lag: 0 });
            let machine = self.clone();
            let world = world.clone();
            let network = started.network.handle().clone();
            life.handle = Some(started.requests.handle().clone());
            life.network = Some(network.clone());
            started.requests.spawn(async move {
                let failure = machine.live(world, network).await.err().map(|error| format!("{error:#}"));
                tracing::info!("the process ends: {failure:?}");
                machine.life.lock().is_gone |= failure.as_ref().is_some_and(|cause| cause.contains("decommissioned"));
                machine.life.lock().failure = failure;
                machine.end(Mishap::Kill);
            });
        }
        let Some(process) = process else { return };
        if now() < life.frozen_until {
            life.leap += world.tick;
            return;
        }
        let leap = std::mem::take(&mut life.leap);
        let is_stuck = now() < life.stuck_until;
        drop(life);
        work_for(&process.network, leap, world.tick);
        if is_stuck {
            process.lag += leap + world.tick;
        } else {
            work_for(&process.requests, leap + std::mem::take(&mut process.lag), world.tick);
        }
    }
}

struct Process {
    requests: Runtime,
    network: Runtime,
    /// Milliseconds that the clock of `requests` is behind.
    lag: u64,
}

/// The runtime's clock first leaps. Both times are in milliseconds.
fn work_for(runtime: &Runtime, leap: u64, turn: u64) {
    runtime.block_on(async {
        if leap > 0 {
            tokio::time::advance(Duration::from_millis(leap)).await;
        }
        tokio::time::sleep(Duration::from_millis(turn)).await;
    });
}

fn paused_runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

pub struct World {
    pub seed: u64,
    machines: Mutex<Vec<Arc<Machine>>>,
    pub network: Mutex<Network>,
    /// Milliseconds for which a node that has stopped may stay down.
    pub downtime_max: AtomicU64,
    /// The SQLSTATEs that faults of the disks have given reason for. Without [`DAMAGE`], no repair is called for.
    pub excuses: Mutex<Vec<&'static str>>,
    /// Milliseconds in a turn.
    tick: u64,
    tuning: Tuning,
    dead_after: Duration,
    /// For the catalogs, whose SQLite needs real files.
    dir: tempfile::TempDir,
}

impl World {
    pub fn machine(&self, index: usize) -> Arc<Machine> {
        self.machines.lock()[index].clone()
    }

    /// Those that have not been decommissioned.
    pub fn machines(&self) -> Vec<Arc<Machine>> {
        self.machines.lock().iter().filter(|machine| !machine.life.lock().is_gone).cloned().collect()
    }

    /// It starts in its next turn, and joins the others.
    pub fn add_machine(&self) -> Arc<Machine> {
        let mut machines = self.machines.lock();
        let index = machines.len();
        let config = Config {
            data_dir: self.dir.path().join(index.to_string()),
            join: (0..index).map(Machine::address).collect(),
            dead_after: self.dead_after,
            scrub_interval: Duration::from_secs(7),
            memory: 256 << 20,
            ..Settings::default().over(Settings::default()).expect("the defaults are valid")
        };
        let disk = SimulatedDisk::new(&config.data_dir);
        let log = SimulatedLog::new(disk.clone()).into();
        machines.push_mut(Arc::new(Machine { index, config, disk, log, life: Mutex::default() })).clone()
    }
}

/// Plays a story to its end, on a new thread.
pub fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    seed: u64,
    story: impl FnOnce(Arc<World>) -> F + Send,
) -> Result<T> {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
    let play = || {
        super::entropy::seed_thread(seed);
        watch::begin();
        let tuning = Tuning {
            memtable_bytes: 1 << fastrand::u32(11..16),
            block_bytes: 256,
            zone_rows: 16,
            segment_bytes: 1 << fastrand::u32(10..15),
            inline_bytes: INLINE_BYTES,
            load_buffer_bytes: 2 * INLINE_BYTES,
            cores: 2,
            ..Tuning::for_memory(16 << 20)
        };
        let world = Arc::new(World {
            seed,
            machines: Mutex::default(),
            network: Mutex::default(),
            downtime_max: 1.into(),
            excuses: Mutex::default(),
            tick: fastrand::u64(2..=6),
            tuning,
            dead_after: Duration::from_secs(if fastrand::bool() { 4 } else { 600 }),
            dir,
        });
        let teller = paused_runtime();
        let mut processes = Vec::new();
        let story = teller.spawn(story(world.clone()));
        while !story.is_finished() && now() < MILLISECONDS_MAX && !watch::has_panicked() {
            NOW.set(now() + world.tick);
            Network::deliver(&world.network);
            let machines = world.machines.lock().clone();
            processes.resize_with(machines.len(), || None);
            for (machine, process) in machines.iter().zip(&mut processes) {
                TURN.set(Some(machine.index));
                machine.take_turn(&world, process);
            }
            TURN.set(None);
            teller.block_on(async { tokio::time::sleep(Duration::from_millis(world.tick)).await });
        }
        world.machines.lock().iter().for_each(|machine| machine.end(Mishap::Kill));
        drop(processes);
        // Nodes hold the world, and are held in cycles of their own.
        std::fs::remove_dir_all(world.dir.path())?;
        ensure!(!watch::has_panicked(), "something has panicked at {} ms", now());
        // A repair would hide a sync that is missing.
        if let Some(damage) = watch::damage().filter(|_| !world.excuses.lock().contains(&DAMAGE[0])) {
            return Err(anyhow!("no fault explains this: {damage}"));
        }
        story.now_or_never().ok_or_else(|| anyhow!("the story is stuck"))??
    };
    std::thread::scope(|threads| {
        std::thread::Builder::new().stack_size(64 << 20).spawn_scoped(threads, play)?.join().unwrap()
    })
}
