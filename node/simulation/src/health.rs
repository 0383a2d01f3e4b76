//! What a cluster must come back to when the faults stop.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use windrow_catalog::Placement;
use windrow_cluster::inspect;
use windrow_coordinator::Node;
use windrow_coordinator::status::ClusterStatus;
use windrow_protocols::grpc::operate;

use crate::disk::Mishap;
use crate::world::{Machine, World, now};

/// Longer than the longest pause between two repairs.
const RECOVERY_MILLISECONDS_MAX: u64 = 400_000;

/// Ends every fault. A node whose disk has failed an operation is restarted, as its error asks.
pub fn end_faults(world: &World) {
    tracing::info!("the faults stop");
    world.downtime_max.store(1, SeqCst);
    let mut network = world.network.lock();
    network.cuts = Vec::new();
    network.noise = 0.0;
    network.lag = Default::default();
    for machine in world.machines() {
        let mut life = machine.life.lock();
        let mut disk = machine.disk.0.lock();
        life.down_until = 0;
        life.frozen_until = 0;
        life.stuck_until = 0;
        life.fuse = None;
        disk.fuse = None;
        disk.capacity = None;
        disk.is_slow = false;
        disk.hung_until = 0;
        if disk.has_failed {
            disk.end(Mishap::Kill);
        }
    }
}

/// The number of segments that each of the node's replicas has, by its directory.
async fn check_node(node: Arc<Node>) -> Result<BTreeMap<String, u64>> {
    let status = ClusterStatus::take(&node).await.status();
    let state = node.catalog.state();
    if let Some((shard, placement)) = state.shards.iter().find(|(_, placement)| placement.moving) {
        let reports = inspect::survey(&node.catalog).await.remove(shard);
        let target = placement.target(*shard);
        return Err(anyhow!("shard {shard} is moving to {target:?}: {:?}", reports.map(|reports| reports.0)));
    }
    let is_settled = [status.under_replicated_shards, status.unavailable_shards, status.moving_shards] == [0; 3];
    ensure!(is_settled && status.nodes.iter().all(|node| node.state == "up" && !node.draining), "{status:?}");
    ensure!(state.dropped_shards().next().is_none(), "a dropped table still has shards");
    let mut segments = BTreeMap::new();
    for (shard, report) in inspect::local_reports(&node.catalog).await {
        let report = report.map_err(|cause| anyhow!("shard {shard}: {cause}"))?;
        ensure!(report.unsettled == 0 && report.damage.is_none(), "shard {shard}: {report:?}");
        let member =
            state.shards.get(&shard).and_then(|it| it.member_on(node.catalog.peers.me())).context("it moves")?;
        segments.insert(Placement::slot(shard, member).to_string(), report.usage.segments);
    }
    Ok(segments)
}

async fn check_machine(machine: &Machine) -> Result<()> {
    let down = || anyhow!("it is down: {:?}", machine.life.lock().failure);
    let mut segments = machine.visit(check_node).await.ok_or_else(down)??;
    let files = machine.disk.0.lock().files();
    for file in &files {
        let parts: Vec<_> =
            file.strip_prefix(&machine.config.data_dir)?.iter().filter_map(|part| part.to_str()).collect();
        match (&parts[..], parts.get(1).and_then(|dir| segments.get_mut(*dir))) {
            (["reserve"], _) | (["shards", _, "manifest"], Some(_)) => {}
            (["shards", _, name], Some(left @ 1..)) if name.ends_with(".seg") => *left -= 1,
            (["shards", _, name], Some(_))
                if name.ends_with(".idx") && files.contains(&file.with_file_name(format!("{}.seg", &name[..32]))) => {}
            _ => return Err(anyhow!("{parts:?} is left over")),
        }
    }
    ensure!(segments.values().all(|left| *left == 0), "segments are missing: {segments:?}");
    Ok(())
}

async fn verify(node: Arc<Node>) -> Result<()> {
    let problems = operate::verify(&node, node.catalog.tables().by_id.values().cloned().collect()).await?.problems;
    ensure!(problems.is_empty(), "{problems:?}");
    Ok(())
}

async fn check(world: &World) -> Result<()> {
    for machine in world.machines() {
        check_machine(&machine).await.with_context(|| format!("on machine {}", machine.index))?;
    }
    world.machines()[0].visit(verify).await.context("it is down")?
}

/// Returns once every shard has all of its replicas and they are equal, no key is reserved and no file is left over.
pub async fn recovery(world: &World) -> Result<()> {
    let deadline = now() + RECOVERY_MILLISECONDS_MAX;
    let mut pause = Duration::from_millis(100);
    loop {
        tokio::time::sleep(pause).await;
        match check(world).await {
            Err(error) if now() < deadline && !error.to_string().contains("differ") => {
                tracing::debug!("not yet: {error:#}")
            }
            verdict => return verdict.context("the cluster has not recovered"),
        }
        pause = (pause * 2).min(Duration::from_secs(3));
    }
}
