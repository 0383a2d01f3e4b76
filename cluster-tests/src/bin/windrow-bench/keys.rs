//! One row at a time: reads and inserts through pgbench and through frames, and reads during a load.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join_all;
use tpchgen::generators::OrderGenerator;
use windrow_cluster_tests::postgres::connect;
use windrow_cluster_tests::{Finished, NodeProcess, Session};
use windrow_codec::Value;
use windrow_codec::frame::{Input, Reply, Request};

use crate::analysis::other_tables;
use crate::files::Files;
use crate::standings::{Figures, Standings, Unit};
use crate::system::{Name, System};

pub const BY_KEY: &str = "SELECT * FROM lineitem WHERE l_orderkey = $1 AND l_linenumber = 1";
pub const SECONDS: u64 = 3;
pub const READERS: u64 = 8;
/// Requests that a connection sends before it reads their answers.
const PIPELINE: usize = 64;

fn orders(scale: f64) -> i64 {
    (1_500_000.0 * scale) as i64
}

pub fn some_order(scale: f64, random: &mut fastrand::Rng) -> i64 {
    OrderGenerator::make_order_key(random.i64(1..=orders(scale)))
}

/// Runs a script with prepared statements. Returns how often, and how often a second.
pub fn pgbench(system: &System, clients: u64, limit: &str, script: &str) -> Result<(u64, f64)> {
    let file = tempfile::NamedTempFile::new()?;
    // Without a line end, pgbench may send a stray byte.
    std::fs::write(&file, format!("{script}\n"))?;
    run_pgbench(system, clients, &[limit, &format!("--file={}", file.path().display())])
}

pub fn run_pgbench(system: &System, clients: u64, arguments: &[&str]) -> Result<(u64, f64)> {
    run_pgbench_at(&system.url()?, clients, arguments)
}

pub fn run_pgbench_at(url: &str, clients: u64, arguments: &[&str]) -> Result<(u64, f64)> {
    let mut command = Command::new("pgbench");
    let threads = (std::thread::available_parallelism()?.get() as u64).min(clients);
    command.args(["--no-vacuum", "--protocol=prepared", "--define=n=0", &format!("--client={clients}")]);
    command.arg(format!("--jobs={threads}")).args(arguments).arg(url);
    let printed = Finished::of(&mut command)?.success()?;
    let after = |words: &str| printed.split_once(words).and_then(|(_, rest)| rest.split([' ', '/', '\n']).next());
    let (count, rate) = after("actually processed: ").zip(after("tps = ")).context("pgbench gave no rate")?;
    ensure!(after("failed transactions: ").is_none_or(|failed| failed == "0"), "{printed}");
    Ok((count.parse()?, rate.parse()?))
}

pub fn for_a_while() -> String {
    format!("--time={SECONDS}")
}

/// Reads a second.
pub fn read_rate(system: &System, scale: f64) -> Result<f64> {
    read_orders(system, scale).map(|(_, rate)| rate)
}

/// Returns how many, and how many a second.
pub fn read_orders(system: &System, scale: f64) -> Result<(u64, f64)> {
    let key = format!("\\set i random(1, {})\n\\set k :i / 8 * 32 + :i % 8\n", orders(scale));
    let script = key + &BY_KEY.replace("$1", ":k");
    // With `\gset` a read that finds no row fails, and so does the division if it is another order's.
    let checked = format!("{script} \\gset\n\\set sure 1 / case when :l_orderkey = :k then 1 else 0 end");
    pgbench(system, 1, "--transactions=200", &checked)?;
    pgbench(system, READERS, &for_a_while(), &script)
}

async fn pipelined_rate(node: &NodeProcess, scale: f64, seed: u64) -> Result<f64> {
    let (mut session, mut random) = (Session::open(node).await?, fastrand::Rng::with_seed(seed));
    session.call(Request::Prepare { id: 1, sql: BY_KEY.into() }).await?;
    let (started, mut reads) = (Instant::now(), 0);
    while started.elapsed().as_secs() < SECONDS {
        let keys: [i64; PIPELINE] = std::array::from_fn(|_| some_order(scale, &mut random));
        keys.iter().try_for_each(|key| session.0.send(&Request::Execute { id: 1, parameters: vec![(*key).into()] }))?;
        for key in keys {
            let Reply::Result { rows, .. } = session.0.receive().await? else { bail!("a reply is no result") };
            ensure!(rows.count == 1 && Input(&rows.data).value()? == Value::Int(key), "order {key} is wrong");
        }
        reads += PIPELINE;
    }
    Ok(reads as f64 / started.elapsed().as_secs_f64())
}

pub async fn empty_events(system: &mut System) -> Result<()> {
    system.sql("DROP TABLE IF EXISTS events").await?;
    system.sql("CREATE TABLE events (id BIGINT PRIMARY KEY, amount INT, note TEXT)").await?;
    system.wait_for_replicas().await
}

/// Call [`empty_events`] first. Returns how many, and how many a second.
pub async fn insert_events(system: &mut System, clients: u64) -> Result<(u64, f64)> {
    let script = "\\set n :n + 1\n\\set id :n * 100 + :client_id\n\\set amount random(1, 100000)\n\
                  INSERT INTO events VALUES (:id, :amount, 'some forty bytes of text about this event')";
    let (count, rate) = pgbench(system, clients, &for_a_while(), script)?;
    let stored = system.sql("SELECT count(*) FROM events").await?.rows;
    ensure!(stored == [count.to_string()], "{} holds {stored:?} of {count} rows", system.name.shown());
    Ok((count, rate))
}

async fn insert_rate(system: &mut System, clients: u64) -> Result<f64> {
    empty_events(system).await?;
    Ok(insert_events(system, clients).await?.1)
}

/// The 99th percentile, in milliseconds, for a client that pauses for one between reads while `orders` is loaded.
pub async fn latency_during_load(system: &mut System, files: &Files, seed: u64) -> Result<f64> {
    let (_, definition) = other_tables().find(|(table, _)| *table == "orders").context("there are no orders")?;
    system.sql("DROP TABLE IF EXISTS incoming").await?;
    system.sql(&definition.replacen("orders", "incoming", 1)).await?;
    let (client, mut random, mut times) =
        (connect(&system.address()?).await?, fastrand::Rng::with_seed(seed), Vec::new());
    let statement = client.prepare(BY_KEY).await?;
    let mut load = system.loader("incoming", &files.tpch("orders")?)?;
    let load = std::thread::spawn(move || Finished::of(&mut load)?.success());
    while times.is_empty() || !load.is_finished() {
        let (key, started) = (some_order(files.scale, &mut random), Instant::now());
        ensure!(client.query_one(&statement, &[&key]).await?.get::<_, i64>(0) == key, "order {key} is wrong");
        times.push(started.elapsed());
        std::thread::sleep(Duration::from_millis(1));
    }
    load.join().expect("it has not failed")?;
    system.settle("incoming").await?;
    times.sort();
    Ok(times[times.len() * 99 / 100].as_secs_f64() * 1e3)
}

/// The systems are servers, and hold `lineitem`.
pub async fn run(systems: &mut [System], files: &Files, runs: u32, standings: &mut Standings) -> Result<()> {
    let [mut reads, mut pipelined, mut alone, mut together, mut latencies]: [Figures; 5] = Default::default();
    for run in 0..u64::from(runs) {
        for system in &mut *systems {
            reads.add(system.name, read_rate(system, files.scale)?);
            if let Some(node) = system.node() {
                let readers = (run * READERS..(run + 1) * READERS).map(|seed| pipelined_rate(node, files.scale, seed));
                pipelined.add(system.name, try_join_all(readers).await?.iter().sum());
            }
            alone.add(system.name, insert_rate(system, 1).await?);
            together.add(system.name, insert_rate(system, 32).await?);
            latencies.add(system.name, latency_during_load(system, files, run).await?);
        }
    }
    pipelined.set(Name::Postgresql, reads.of(Name::Postgresql));
    standings.add("Reads by key, 8 clients", Unit::PerSecond, reads).target(Name::Postgresql, 1.3).chart();
    standings.add("The same through pipelined frames", Unit::PerSecond, pipelined).target(Name::Postgresql, 5.0);
    standings.add("Single-row inserts, 1 client", Unit::PerSecond, alone).target(Name::Postgresql, 0.75);
    standings.add("Single-row inserts, 32 clients", Unit::PerSecond, together).target(Name::Postgresql, 1.0).chart();
    let median = |name| latencies.of(name).map(|samples| samples.median());
    let met = median(Name::Windrow).map(|ours| ours < 1.0 || Some(ours) <= median(Name::Postgresql));
    let latencies = standings.add("Reads by key during a load, p99", Unit::Milliseconds, latencies);
    latencies.judged("1 ms, or PostgreSQL's".into(), met);
    Ok(())
}
