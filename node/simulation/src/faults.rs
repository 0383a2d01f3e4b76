//! The story of a seed: a cluster at work while faults rain on it, and then its recovery.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::Result;
use fastrand::{choice, u64 as up_to};
use tokio::time::sleep;
use windrow_cluster_tests::trial::{Pace, Trial};
use windrow_coordinator::Node;
use windrow_protocols::grpc::operate;

use crate::disk::Mishap;
use crate::half_death::{self, HALF_DEATHS, HalfDeath};
use crate::health;
use crate::network::Lane;
use crate::world::{DAMAGE, INLINE_BYTES, Machine, RESERVE_BYTES, World, now};

const FAULTY_MILLISECONDS: u64 = 20_000;
pub const LANES: [Lane; 3] = [Lane::Heartbeats, Lane::Raft, Lane::Requests];

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Crash,
    Blackout,
    /// Between two operations of the disk, or two packets, and so between any two steps of a commit.
    DiskFuse,
    NetworkFuse,
    CleanStop,
    Freeze,
    ClockLeap,
    Partition,
    OneWayCut,
    /// One kind of connection stalls, so that a leader is given up and does not know it.
    StalledLane,
    /// A node loses the catalog's messages for a while, again and again, and then applies several changes at once.
    LaggingCatalog,
    Noise,
    SlowDisk,
    HalfDeath(HalfDeath),
    FullDisk,
    Damage,
    Join,
    Decommission,
    Move,
    Compact,
}

const FAULTS: [Fault; 22] = {
    use Fault::*;
    [
        Crash,
        Blackout,
        DiskFuse,
        NetworkFuse,
        CleanStop,
        Freeze,
        ClockLeap,
        Partition,
        OneWayCut,
        StalledLane,
        LaggingCatalog,
        Noise,
        SlowDisk,
        HalfDeath(HALF_DEATHS[0]),
        HalfDeath(HALF_DEATHS[1]),
        HalfDeath(HALF_DEATHS[2]),
        FullDisk,
        Damage,
        Join,
        Decommission,
        Move,
        Compact,
    ]
};

/// What an operator might ask of any node. It may well be refused.
pub async fn operate(node: Arc<Node>, fault: Fault) -> Option<()> {
    let catalog = &node.catalog;
    let state = node.catalog.state();
    let any_node = *choice(state.nodes.keys())?;
    let (shard, placement) = choice(&state.shards)?;
    let holder = choice(placement.nodes())?;
    match fault {
        Fault::Decommission if state.nodes.len() > 3 => operate::decommission(catalog, any_node).await.ok(),
        Fault::Move if placement.nodes().contains(&any_node) => {
            operate::transfer_leadership(catalog, *shard, any_node).await.ok()
        }
        Fault::Move => operate::move_replica(catalog, *shard, holder, any_node).await.ok(),
        _ => operate::compact(&node, &*choice(catalog.tables().by_id.values().cloned())?).await.ok(),
    }
}

pub async fn cut_for(world: &World, ways: Vec<(usize, usize, Lane)>, lasts: u64) {
    tracing::info!("cut: {ways:?}");
    world.network.lock().cuts.extend(&ways);
    sleep(Duration::from_millis(lasts)).await;
    world.network.lock().cuts.retain(|way| !ways.contains(way));
}

/// Returns when the fault is over.
async fn inflict(world: Arc<World>, fault: Fault, victim: Arc<Machine>) {
    let machines = world.machines();
    let lasts = up_to(200..6000);
    let over = sleep(Duration::from_millis(lasts));
    let mishap = if fastrand::bool() { Mishap::Kill } else { Mishap::PowerCut };
    tracing::info!("{fault:?} on machine {}, for {lasts} ms or by {mishap:?}", victim.index);
    let others = || machines.iter().map(|machine| machine.index).filter(|other| *other != victim.index);
    let all_lanes = |(from, to)| LANES.map(|lane| (from, to, lane));
    match fault {
        Fault::Crash => victim.end(mishap),
        Fault::Blackout => machines.iter().for_each(|machine| machine.end(Mishap::PowerCut)),
        Fault::DiskFuse if fastrand::u8(..3) > 0 => victim.disk.0.lock().fuse = Some((up_to(..100), mishap)),
        Fault::DiskFuse => {
            world.excuses.lock().extend(DAMAGE);
            victim.disk.0.lock().fuse = Some((up_to(..100), Mishap::Error));
        }
        Fault::NetworkFuse => victim.life.lock().fuse = Some(up_to(..200)),
        Fault::CleanStop => victim.life.lock().stop.notify_one(),
        Fault::Freeze => victim.life.lock().frozen_until = now() + lasts,
        Fault::ClockLeap => victim.life.lock().leap = lasts * choice([1, 10, 1000]).unwrap(),
        Fault::Partition => {
            let (mut inside, outside): (Vec<_>, Vec<_>) = others().partition(|_| fastrand::u8(..4) == 0);
            inside.push(victim.index);
            let pairs = inside.iter().flat_map(|a| outside.iter().flat_map(|b| [(*a, *b), (*b, *a)]));
            cut_for(&world, Vec::from_iter(pairs.flat_map(all_lanes)), lasts).await;
        }
        Fault::OneWayCut => {
            let is_deaf = fastrand::bool();
            let some = others().filter(|_| fastrand::u8(..4) > 0);
            let pairs = some.map(|other| if is_deaf { (other, victim.index) } else { (victim.index, other) });
            cut_for(&world, Vec::from_iter(pairs.flat_map(all_lanes)), lasts).await;
        }
        Fault::StalledLane => {
            let lane = choice([Lane::Heartbeats, choice(LANES).unwrap()]).unwrap();
            cut_for(&world, Vec::from_iter(others().map(|other| (victim.index, other, lane))), lasts).await;
        }
        Fault::LaggingCatalog => {
            for _ in 0..lasts / 300 {
                world.network.lock().lag.machines.insert(victim.index);
                sleep(Duration::from_millis(up_to(300..1200))).await;
                world.network.lock().lag.machines.remove(&victim.index);
                sleep(Duration::from_millis(up_to(100..400))).await;
            }
        }
        Fault::Noise => {
            world.network.lock().noise = choice([0.01, 0.05, 0.2]).unwrap();
            over.await;
            world.network.lock().noise = 0.0;
        }
        Fault::SlowDisk => {
            victim.disk.0.lock().is_slow = true;
            over.await;
            victim.disk.0.lock().is_slow = false;
        }
        Fault::HalfDeath(kind) => kind.inflict(&world, &victim, lasts),
        Fault::FullDisk => {
            world.excuses.lock().push("53100");
            let used = victim.disk.0.lock().used();
            let free = choice([0, up_to(..3 * RESERVE_BYTES)]).unwrap();
            victim.disk.0.lock().capacity = Some((used + free).saturating_sub(choice([0, 0, RESERVE_BYTES]).unwrap()));
            over.await;
            victim.disk.0.lock().capacity = None;
        }
        // Always on the first machine, and only in a cluster that began with copies to mend it from.
        Fault::Damage if initial_nodes(&world) > 1 => {
            world.excuses.lock().extend(DAMAGE);
            let machine = world.machine(0);
            let mut disk = machine.disk.0.lock();
            let shards = machine.config.data_dir.join("shards");
            if let Some(file) =
                choice(Vec::from_iter(disk.files().into_iter().filter(|file| file.starts_with(&shards))))
            {
                tracing::info!("damaged: {file:?}");
                disk.damage(&file, fastrand::u8(..3));
            }
        }
        Fault::Join if machines.len() < 6 => drop(world.add_machine()),
        _ => drop(victim.visit(|node| operate(node, fault)).await),
    }
}

fn initial_nodes(world: &World) -> usize {
    [1, 3, 3, 3, 4, 5][world.seed as usize % 6]
}

pub async fn story(world: Arc<World>) -> Result<String> {
    (0..initial_nodes(&world)).for_each(|_| drop(world.add_machine()));
    health::recovery(&world).await?;
    let pace = Pace { pause: Duration::from_millis(100), bulk_bytes: 4 * INLINE_BYTES };
    let mut trial = Trial::start(world.clone(), pace, world.seed).await?;

    if initial_nodes(&world) > 1 && fastrand::u8(..4) == 0 {
        half_death::check_failover(&world, choice(HALF_DEATHS).unwrap()).await?;
    }

    if initial_nodes(&world) > 1 && fastrand::bool() {
        world.network.lock().lag.at_changes = Some(fastrand::usize(1..initial_nodes(&world)));
    }

    // Each seed has a few kinds of fault, since all at once would leave little working.
    let kinds = fastrand::choose_multiple(FAULTS, fastrand::usize(2..8));
    let end = now() + FAULTY_MILLISECONDS;
    let gap_max = up_to(800..4000);
    let mut faults = tokio::task::JoinSet::new();
    world.downtime_max.store(choice([50, 2000, 8000]).unwrap(), SeqCst);
    // Damage is mended only where the sound replicas are a majority, so three nodes must then be left.
    let has_damage = kinds.iter().any(|kind| matches!(kind, Fault::Damage));
    let mut decommissions_left = if has_damage { initial_nodes(&world).saturating_sub(3) } else { usize::MAX };
    while now() < end {
        sleep(Duration::from_millis(up_to(..gap_max))).await;
        let fault = *choice(&kinds).unwrap();
        let victim = choice(world.machines()).unwrap();
        if matches!(fault, Fault::Decommission) {
            let Some(left) = decommissions_left.checked_sub(1) else { continue };
            decommissions_left = left;
        }
        faults.spawn(inflict(world.clone(), fault, victim));
    }
    sleep(Duration::from_millis(500)).await;
    faults.shutdown().await;
    health::end_faults(&world);
    trial.stop().await?;
    health::recovery(&world).await?;
    let [acknowledged, refused, unknown] = trial.check().await?;

    // Damage that only a start would meet must not be lying in wait.
    world.machines().iter().for_each(|machine| machine.end(Mishap::PowerCut));
    health::recovery(&world).await?;
    let nodes = world.machines().len();
    let trace = world.network.lock().trace();
    Ok(format!(
        "{nodes} nodes, {acknowledged} acknowledged, {refused} refused, {unknown} unknown, {} s, trace {trace:016x}, {kinds:?}",
        now() / 1000
    ))
}
