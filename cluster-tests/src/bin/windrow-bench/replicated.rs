//! Short statements on three nodes, beside PostgreSQL with two synchronous standbys.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use windrow_cluster_tests::tpch::LINEITEM;
use windrow_codec::Value;
use windrow_proto::Client;

use crate::files::Files;
use crate::keys::{self, BY_KEY, READERS, SECONDS};
use crate::overhead::{Counters, Overhead};
use crate::standings::{Figures, Standings, Unit};
use crate::system::{Name, System};

/// Reads that a client asks for at a time.
const PIPELINE: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Reads,
    PipelinedReads,
    Inserts { clients: u64 },
}

/// Each with the least that our rate should be, as a multiple of PostgreSQL's.
const WORKS: [(Work, &str, f64); 4] = [
    (Work::Reads, "Three nodes: reads by key, 8 clients", 0.5),
    (Work::PipelinedReads, "Three nodes: the same in the Rust client's pipelines", 3.0),
    (Work::Inserts { clients: 1 }, "Three nodes: inserts, 1 client", 0.7),
    (Work::Inserts { clients: 32 }, "Three nodes: inserts, 32 clients", 1.0),
];

async fn read_in_pipelines(address: &str, scale: f64, seed: u64) -> Result<(u64, f64)> {
    let (mut client, mut random) = (Client::connect(address).await?, fastrand::Rng::with_seed(seed));
    let (started, mut reads) = (Instant::now(), 0);
    while started.elapsed().as_secs() < SECONDS {
        let keys: [[Value; 1]; PIPELINE] = std::array::from_fn(|_| [keys::some_order(scale, &mut random).into()]);
        for (result, [key]) in client.query_many(BY_KEY, &keys).await.into_iter().zip(keys) {
            ensure!(matches!(&result?.rows()?[..], [row] if row[0] == key), "order {key} is wrong");
        }
        reads += PIPELINE as u64;
    }
    Ok((reads, reads as f64 / started.elapsed().as_secs_f64()))
}

async fn fill(system: &mut System, files: &Files) -> Result<()> {
    system.create(LINEITEM, false).await?;
    system.load("lineitem", &files.tpch("lineitem")?).await?;
    system.settle("lineitem").await
}

/// Returns how many operations ended, and how many a second.
async fn perform(work: Work, system: &mut System, scale: f64, run: u64) -> Result<(u64, f64)> {
    match work {
        Work::Reads => keys::read_orders(system, scale),
        Work::PipelinedReads => {
            let address = &system.node().context("only Windrow has frames")?.frames;
            let readers = (run * READERS..(run + 1) * READERS).map(|seed| read_in_pipelines(address, scale, seed));
            Ok(try_join_all(readers).await?.into_iter().fold((0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1)))
        }
        Work::Inserts { clients } => keys::insert_events(system, clients).await,
    }
}

pub async fn run(has_peer: bool, files: &Files, runs: u32, standings: &mut Standings) -> Result<()> {
    let mut systems = vec![System::windrow_cluster().await?];
    if has_peer {
        systems.push(System::replicated_postgres().await?);
    }
    for system in &mut systems {
        fill(system, files).await?;
    }
    let mut rates: [Figures; WORKS.len()] = Default::default();
    let (mut overheads, mut latencies): ([Overhead; WORKS.len()], Figures) = Default::default();
    for run in 0..u64::from(runs) {
        for (((work, ..), rates), overhead) in WORKS.into_iter().zip(&mut rates).zip(&mut overheads) {
            for system in systems.iter_mut().filter(|it| work != Work::PipelinedReads || it.name == Name::Windrow) {
                if matches!(work, Work::Inserts { .. }) {
                    keys::empty_events(system).await?;
                }
                let before = Counters::of(system)?;
                let (operations, rate) = perform(work, system, files.scale, run).await?;
                rates.add(system.name, rate);
                if system.name == Name::Windrow {
                    overhead.add(system, before, operations)?;
                }
                system.wait_for_replicas().await?;
            }
        }
        for system in &mut systems {
            latencies.add(system.name, keys::latency_during_load(system, files, run).await?);
        }
    }
    let [reads, pipelined, ..] = &mut rates;
    pipelined.set(Name::Postgresql, reads.of(Name::Postgresql));
    for ((_, title, target), rates) in WORKS.into_iter().zip(rates) {
        standings.add(title, Unit::PerSecond, rates).target(Name::Postgresql, target);
    }
    standings.add("Three nodes: reads during a load, p99", Unit::Milliseconds, latencies).target(Name::Postgresql, 1.0);
    Overhead::print(WORKS.into_iter().map(|(_, title, _)| title).zip(overheads));
    Ok(())
}
