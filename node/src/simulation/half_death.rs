//! Faults under which a node's heartbeats go on, and how soon the cluster must serve in spite of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{sleep, timeout};
use windrow_cluster_tests::trial::Database;
use windrow_codec::frame::Request;

use super::health;
use super::sweep::sql;
use super::world::{Machine, World, now};
use crate::doors::grpc::describe::Picture;

const FAILOVER_MILLISECONDS_MAX: u64 = 5000;
/// What was sent on a dead connection arrives after this long, as when TCP gets through in the end.
const SILENT_MILLISECONDS: u64 = 12_000;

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
/// reads those of another. It also says which node has stalled.
pub async fn check_failover(world: &Arc<World>, kind: HalfDeath) -> Result<()> {
    let machines = world.machines();
    sql(world, format!("CREATE TABLE probed (id INT) WITH (shards = {})", machines.len())).await?;
    sql(world, "INSERT INTO probed SELECT * FROM generate_series(1, 20)".into()).await?;
    let victim = fastrand::choice(&machines).context("there is no machine")?;
    let sick = victim.node().context("it is down")?.1.catalog.peers.me();
    let asked = if kind == HalfDeath::DeadConnection { victim } else { &machines[(victim.index + 1) % machines.len()] };
    tracing::info!("{kind:?} on machine {}, and machine {} must serve", victim.index, asked.index);
    let over = now() + FAILOVER_MILLISECONDS_MAX + 500;
    kind.inflict(world, victim, over - now());

    let serve = async {
        // Statements that come a little later meet the fault, rather than slip by ahead of it.
        sleep(Duration::from_millis(100)).await;
        let write = insist(world, asked.index, "UPDATE probed SET id = id + 1");
        tokio::join!(write, insist(world, asked.index, "SELECT sum(balance) FROM accounts"));
    };
    if timeout(Duration::from_millis(FAILOVER_MILLISECONDS_MAX), serve).await.is_err() {
        bail!("machine {} does not serve after {kind:?} on machine {}", asked.index, victim.index);
    }
    if kind != HalfDeath::DeadConnection {
        let nodes = asked.visit(async |node| Picture::take(&node).await.nodes()).await.context("it is down")?;
        let stalled: Vec<_> = nodes.iter().filter(|node| !node.stall.is_empty()).map(|node| node.id).collect();
        ensure!(stalled == [sick], "after {kind:?} on node {sick}: {nodes:?}");
    }
    Ok(())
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
