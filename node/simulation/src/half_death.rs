//! Faults under which a node's heartbeats go on, and how soon the cluster must serve in spite of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{sleep, timeout};
use windrow_catalog::{Command, GROUP_ID, Move};
use windrow_cluster::inspect;
use windrow_cluster_tests::trial::Database;
use windrow_codec::frame::Request;
use windrow_coordinator::Node;
use windrow_coordinator::status::ClusterStatus;
use windrow_rpc::Stall;
use windrow_shard::consensus::NodeId;

use crate::disk::Mishap;
use crate::health;
use crate::sweep::sql;
use crate::world::{Machine, World, now};

const FAILOVER_MILLISECONDS_MAX: u64 = 5000;
/// What was sent on a dead connection arrives after this long, as when TCP gets through in the end.
const SILENT_MILLISECONDS: u64 = 12_000;
/// Of tables that have transactions, and loads of files, under way.
const SCANS: [&str; 3] =
    ["SELECT sum(balance) FROM accounts", "SELECT count(*) FROM loads", "SELECT count(*) FROM versions"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HalfDeath {
    HungDisk,
    StuckThreads,
    DeadConnection,
}

pub const HALF_DEATHS: [HalfDeath; 3] = [HalfDeath::HungDisk, HalfDeath::StuckThreads, HalfDeath::DeadConnection];

impl HalfDeath {
    pub fn inflict(self, world: &World, victim: &Machine, milliseconds: u64) {
        match self {
            Self::HungDisk => victim.disk.0.lock().hung_until = now() + milliseconds,
            Self::StuckThreads => victim.life.lock().stuck_until = now() + milliseconds,
            Self::DeadConnection => {
                if let Some(connection) = fastrand::choice(world.network.lock().connections_from(victim.index)) {
                    connection.silent_until.store(now() + SILENT_MILLISECONDS, SeqCst);
                }
            }
        }
    }
}

/// Sends the statement until it succeeds.
async fn insist(world: &World, machine: usize, sql: &str) {
    loop {
        if let Some(mut session) = world.connect(machine).await
            && session.call(Request::Query { sql: sql.into() }).await.is_ok()
        {
            return;
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// A cluster of three or more that is at work, and has no other fault, soon writes to every shard of a table and
/// reads those of others. It also says which node has stalled.
pub async fn check_failover(world: &Arc<World>, kind: HalfDeath) -> Result<()> {
    let machines = world.machines();
    sql(world, format!("CREATE TABLE probed (id INT) WITH (shards = {})", machines.len())).await?;
    sql(world, "INSERT INTO probed SELECT * FROM generate_series(1, 20)".into()).await?;
    let victim = fastrand::choice(&machines).context("there is no machine")?;
    let sick = victim.node().context("it is down")?.1.catalog.peers.me();
    let asked = if kind == HalfDeath::DeadConnection { victim } else { &machines[(victim.index + 1) % machines.len()] };
    tracing::info!("{kind:?} on machine {}, and machine {} must serve", victim.index, asked.index);
    let limit = now() + FAILOVER_MILLISECONDS_MAX;
    let over = limit + 500;
    kind.inflict(world, victim, over - now());

    let serve = async {
        // Statements that come a little later meet the fault, rather than slip by ahead of it.
        sleep(Duration::from_millis(100)).await;
        let write = insist(world, asked.index, "UPDATE probed SET id = id + 1");
        let scans = SCANS.map(|scan| insist(world, asked.index, scan));
        tokio::join!(write, futures::future::join_all(scans));
    };
    if timeout(Duration::from_millis(FAILOVER_MILLISECONDS_MAX), serve).await.is_err() {
        let survey = async |node: Arc<Node>| {
            let groups = inspect::survey(&node.catalog).await.into_iter();
            Vec::from_iter(groups.map(|(shard, reports)| format!("shard {shard}: {:?}", reports.0))).join("\n")
        };
        let reports = asked.visit(survey).await.unwrap_or_default();
        bail!("machine {} does not serve after {kind:?} on machine {}\n{reports}", asked.index, victim.index);
    }
    if kind == HalfDeath::DeadConnection {
        return Ok(());
    }
    // The statements may be served before the stall has lasted long enough to count, if they can do without that node.
    loop {
        let nodes = asked.visit(async |node| ClusterStatus::take(&node).await.nodes()).await.context("it is down")?;
        let stalled: Vec<_> = nodes.iter().filter(|node| !node.stall.is_empty()).map(|node| node.id).collect();
        if !stalled.is_empty() || now() >= limit {
            ensure!(stalled == [sick.0], "after {kind:?} on node {sick}: {nodes:?}");
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
    }
}

#[test]
fn a_node_whose_catalog_panics_stops_and_recovers() {
    let story = async |world: Arc<World>| {
        let machine = world.add_machine();
        health::recovery(&world).await?;
        machine.visit(async |node| node.catalog.panic_in_actor()).await;
        sleep(Duration::from_secs(1)).await;
        Ok(sql(&world, "CREATE TABLE t (id INT)".into()).await?)
    };
    super::world::run(1, story).unwrap();
}

/// Three idle nodes, and a table with a few rows.
async fn start(world: &World, shards: usize) -> Result<()> {
    (0..3).for_each(|_| drop(world.add_machine()));
    health::recovery(world).await?;
    sql(world, format!("CREATE TABLE t (id INT PRIMARY KEY, pad TEXT) WITH (shards = {shards})")).await?;
    sql(world, "INSERT INTO t VALUES (-1, 'a'), (-2, 'b'), (-3, 'c')".into()).await?;
    health::recovery(world).await
}

/// It travels as files.
const LOAD: &str = "INSERT INTO t SELECT i, repeat('x', 200) || i FROM generate_series(1, 40) AS i";

fn send(world: &Arc<World>, machine: usize, sql: &'static str) {
    let world = world.clone();
    tokio::spawn(async move { world.connect(machine).await?.call(Request::Query { sql: sql.into() }).await.ok() });
}

async fn within(milliseconds: u64, world: &World, machine: usize, sql: &str) -> Result<()> {
    let served = timeout(Duration::from_millis(milliseconds), insist(world, machine, sql)).await;
    served.with_context(|| format!("{sql} is not served"))
}

#[test]
fn a_leader_s_threads_may_stick_at_any_moment_of_a_load() {
    for delay in (0..160).step_by(16) {
        let story = async move |world: Arc<World>| {
            start(&world, 1).await?;
            let leads = |machine: &Arc<Machine>| {
                machine.node().is_some_and(|(_, node)| node.catalog.replicas().iter().any(|shard| shard.is_serving()))
            };
            let leader = world.machines().into_iter().find(leads).context("none leads")?;
            let other = (leader.index + 1) % 3;
            send(&world, other, LOAD);
            sleep(Duration::from_millis(delay)).await;
            HalfDeath::StuckThreads.inflict(&world, &leader, 60_000);
            within(FAILOVER_MILLISECONDS_MAX, &world, other, "UPDATE t SET pad = 'new' WHERE id < 0").await
        };
        super::world::run(1, story).with_context(|| format!("after {delay} ms")).unwrap();
    }
}

#[test]
fn a_hung_disk_is_noticed_under_loads_that_never_reach_its_log() {
    let story = async |world: Arc<World>| {
        start(&world, 3).await?;
        sleep(Duration::from_secs(20)).await;
        HalfDeath::HungDisk.inflict(&world, &world.machine(2), 60_000);
        within(FAILOVER_MILLISECONDS_MAX, &world, 0, LOAD).await
    };
    super::world::run(1, story).unwrap();
}

#[test]
fn a_table_is_freed_when_the_disk_of_the_node_that_alters_it_hangs() {
    let story = async |world: Arc<World>| {
        start(&world, 3).await?;
        sql(&world, LOAD.into()).await?;
        let victim = world.machine(2);
        let node = world.machine(2).node().context("it is down")?.1;
        send(&world, 2, "ALTER TABLE t ADD UNIQUE (pad)");
        while node.catalog.tables().changes.is_empty() {
            sleep(Duration::from_millis(1)).await;
        }
        HalfDeath::HungDisk.inflict(&world, &victim, 60_000);
        within(12_000, &world, 0, "INSERT INTO t VALUES (-4, 'd')").await
    };
    super::world::run(1, story).unwrap();
}

#[test]
fn a_node_has_stalled_while_one_of_its_replicas_is_stuck_in_a_step() {
    let story = async |world: Arc<World>| {
        start(&world, 3).await?;
        let node = world.machine(2).node().context("it is down")?.1;
        let replica = node.catalog.replicas().pop().context("it has no replica")?;
        // One thread runs everything here, so no step can really hang. A stopped actor takes no further steps either.
        let stuck = replica.clone();
        world.machine(2).visit(async move |_| stuck.stop().await).await;
        let step = replica.progress().begin();
        sleep(Duration::from_secs(4)).await;
        assert_eq!(node.catalog.peers.own_stall(), Some(Stall::Threads));
        assert!(!node.catalog.replicas().iter().any(|shard| shard.is_serving()));
        drop(step);
        sleep(Duration::from_secs(5)).await;
        assert_eq!(node.catalog.peers.own_stall(), None);
        Ok(())
    };
    super::world::run(1, story).unwrap();
}

#[test]
fn a_stuck_leader_is_given_up_while_its_shard_moves_to_a_node_that_is_down() {
    let story = async |world: Arc<World>| {
        (0..5).for_each(|_| drop(world.add_machine()));
        health::recovery(&world).await?;
        for number in 0..5 {
            sql(&world, format!("CREATE TABLE t{number} (id INT PRIMARY KEY) WITH (shards = 1)")).await?;
        }
        health::recovery(&world).await?;
        let catalog_of = |machine: &Machine| machine.node().expect("it is up").1.catalog.clone();
        let machine_of = |id| world.machines().into_iter().find(|machine| catalog_of(machine).peers.me() == id);

        // The catalog must keep its leader and its majority, so that the move begins before the stall is noticed.
        let asked = world.machines().into_iter().find(|machine| catalog_of(machine).leads()).context("none leads")?;
        let catalog = catalog_of(&asked);
        let state = catalog.state();
        let voters = state.shards[&GROUP_ID].nodes();
        let spare = |nodes: &[NodeId]| {
            let is_needed = |node: &NodeId| *node == catalog.peers.me() || voters.len() < 5 && voters.contains(node);
            state.nodes.keys().copied().find(|node| !nodes.contains(node) && !is_needed(node))
        };
        let (shard, placement, joiner) = state
            .table_shards()
            .filter(|(_, placement)| placement.nodes()[0] != catalog.peers.me())
            .find_map(|(id, placement)| Some((*id, placement, spare(&placement.nodes())?)))
            .context("no shard can move")?;
        let mut nodes = placement.nodes();
        let leader = machine_of(nodes[0]).context("no machine leads it")?;
        let lost = machine_of(joiner).context("no machine joins it")?;
        nodes[2] = joiner;
        let table = &state.tables[&placement.table].definition.name;
        // This also has the node learn where the shard's leader is.
        within(1000, &world, asked.index, &format!("INSERT INTO {table} VALUES (1)")).await?;
        sleep(Duration::from_secs(2)).await;

        lost.life.lock().down_until = now() + 60_000;
        lost.end(Mishap::Kill);
        HalfDeath::StuckThreads.inflict(&world, &leader, 60_000);
        let moves = vec![Move { shard, version: placement.version, nodes, pinned: true }];
        asked.visit(async |node| node.catalog.propose(Command::Place(moves)).await).await.context("it is down")??;
        within(10_000, &world, asked.index, &format!("INSERT INTO {table} VALUES (2)")).await
    };
    super::world::run(1, story).unwrap();
}

/// Both survivors hear of the loss at the same moment, and so often campaign in the same tick.
#[test]
fn no_election_is_lost_to_a_split_vote() {
    let terms = async |node: Arc<Node>| {
        let reports = inspect::local_reports(&node.catalog).await.into_iter();
        Vec::from_iter(reports.map(|(_, report)| report.expect("the replica is up").group.term))
    };
    let story = async move |world: Arc<World>| {
        start(&world, 90).await?;
        let before = world.machine(0).visit(terms).await.context("it is down")?;
        world.machine(2).life.lock().down_until = now() + 60_000;
        world.machine(2).end(Mishap::Kill);
        sleep(Duration::from_secs(3)).await;
        let after = world.machine(0).visit(terms).await.context("it is down")?;
        Ok(Vec::from_iter(after.iter().zip(before).map(|(after, before)| after - before)))
    };
    let elections = super::world::run(1, story).unwrap();
    assert_eq!(elections.iter().max(), Some(&1), "{elections:?}");
}
