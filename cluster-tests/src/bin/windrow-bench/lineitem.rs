//! TPC-H `lineitem`: the load, a restart, two scans, and reads by key.

use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use tpchgen::csv::LineItemCsv;
use tpchgen::generators::LineItemGenerator;
use windrow_cluster_tests::postgres::{Postgres, texts};
use windrow_cluster_tests::tpch::{LINEITEM, query, same_answer};
use windrow_cluster_tests::{NodeProcess, Session};
use windrow_codec::Value;
use windrow_codec::frame::{Input, Reply, Request};

use crate::memory::peak_heap;
use crate::report::{Report, Samples};

const BY_KEY: &str = "SELECT * FROM lineitem WHERE l_orderkey = $1 AND l_linenumber = $2";

const WARM_RUNS: usize = 7;
const READERS: u64 = 8;
const READ_ROUNDS: u64 = 3;
const READ_TIME: Duration = Duration::from_secs(4);

/// A row's key, and its part, by which a read is checked.
type Probe = (i64, i32, i32);

/// The table as a CSV file, which goes when this is dropped.
pub struct Lineitem {
    pub csv: String,
    probes: Vec<Probe>,
    _dir: tempfile::TempDir,
}

impl Lineitem {
    pub fn generate(scale: f64) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        std::fs::set_permissions(dir.path(), PermissionsExt::from_mode(0o755))?;
        let csv = dir.path().join("lineitem.csv");
        let (mut out, mut probes) = (BufWriter::new(std::fs::File::create(&csv)?), Vec::new());
        writeln!(out, "{}", LineItemCsv::header())?;
        for item in LineItemGenerator::new(scale, 1, 1).iter() {
            probes.push((item.l_orderkey, item.l_linenumber, item.l_partkey as i32));
            writeln!(out, "{}", LineItemCsv::new(item))?;
        }
        out.into_inner()?.sync_all()?;
        Ok(Self { csv: csv.display().to_string(), probes, _dir: dir })
    }
}

/// PostgreSQL, tuned for the machine and as durable as by default.
fn start_postgres() -> Result<Postgres> {
    Postgres::start(&format!(
        "shared_buffers = 4GB\nwork_mem = 256MB\nmaintenance_work_mem = 1GB\neffective_cache_size = 12GB\n\
         max_wal_size = 16GB\nwal_buffers = 64MB\nwal_level = minimal\nmax_wal_senders = 0\ncheckpoint_timeout = 1h\n\
         random_page_cost = 1.1\nmax_parallel_workers_per_gather = {}",
        std::thread::available_parallelism()?
    ))
}

pub async fn run(Lineitem { csv, probes, .. }: &Lineitem, loads: u32, report: &mut Report) -> Result<()> {
    let postgres = start_postgres()?;
    let client = postgres.connect().await?;
    eprintln!("{} rows; PostgreSQL {}", probes.len(), texts(&client, "SHOW server_version").await?.concat());

    let (mut ours, mut theirs, mut heap, mut loaded) = (Samples::default(), Samples::default(), 0, None);
    for _ in 0..loads {
        drop(loaded.take());
        let node = loaded.insert(NodeProcess::start(&[])?);
        Session::open(node).await?.sql(LINEITEM).await?;
        let import = ours.time(async { node.run("import", &["lineitem", csv])?.success() });
        heap = heap.max(peak_heap(node, import).await?.1);

        client.batch_execute(&format!("DROP TABLE IF EXISTS lineitem; {LINEITEM}")).await?;
        let copy = format!("COPY lineitem FROM '{}' (FORMAT csv, HEADER)", csv.replace('\'', "''"));
        theirs.time(async { Ok(client.batch_execute(&copy).await?) }).await?;
        // So that none of its work runs on into the next timing.
        for chore in ["VACUUM (FREEZE, ANALYZE) lineitem", "CHECKPOINT"] {
            client.batch_execute(chore).await?;
        }
    }
    let mut node = loaded.context("there was no load")?;
    report.times("Load from CSV, key enforced", &ours, &theirs, Some(3.0));
    report.size("The node's heap during the load, at its peak", heap, None, 1_000_000_000);
    node.run("admin", &["compact", "lineitem"])?.success()?;
    let their_bytes = texts(&client, "SELECT pg_total_relation_size('lineitem')").await?.concat().parse()?;
    report.size("Data directory, compacted", node.bytes_on_disk("")?, Some(their_bytes), 320_000_000);

    restart_and_scan(&mut node, &postgres, report).await?;
    let count = Session::open(&node).await?.sql("SELECT count(l_comment) FROM lineitem WHERE l_comment <> ''").await?;
    ensure!(count == [probes.len().to_string()], "Windrow holds {count:?} rows");
    read_by_key(&node, &postgres, probes, report).await?;
    crate::results::run(&node, &postgres, report).await
}

async fn restart_and_scan(node: &mut NodeProcess, postgres: &Postgres, report: &mut Report) -> Result<()> {
    let (mut restarts, mut first_runs): ([Samples; 2], [Samples; 2]) = Default::default();
    for _ in 0..3 {
        restarts[0].time(async { node.stop_with(libc::SIGTERM).and_then(|_| node.restart()) }).await?;
        first_runs[0].time(async { Ok(Session::open(node).await?.sql(query(1, 1.0)).await?) }).await?;
        restarts[1].time(async { postgres.restart() }).await?;
        first_runs[1].time(async { texts(&postgres.connect().await?, &query(1, 1.0)).await }).await?;
    }
    report.times("Stop and start", &restarts[0], &restarts[1], None);
    report.times("Q1, first run after that", &first_runs[0], &first_runs[1], None);

    let (mut session, client) = (Session::open(node).await?, postgres.connect().await?);
    for (name, sql) in [("Q1, warm", &query(1, 1.0)), ("Q6, warm", &query(6, 1.0))] {
        let (mut ours, mut theirs) = (Samples::default(), Samples::default());
        let (answer, expected) = (session.sql(sql).await?, texts(&client, sql).await?);
        ensure!(same_answer(&answer, &expected), "{name}: Windrow gives {answer:?}, and PostgreSQL {expected:?}");
        for _ in 0..WARM_RUNS {
            ensure!(ours.time(async { Ok(session.sql(sql).await?) }).await? == answer, "{name}: the answer changed");
            theirs.time(texts(&client, sql)).await?;
        }
        report.times(name, &ours, &theirs, Some(5.0));
    }
    Ok(())
}

/// Reads random keys for a while, one at a time, and returns how many a second.
async fn read_rate(probes: &[Probe], seed: u64, mut part_of: impl AsyncFnMut(i64, i32) -> Result<i32>) -> Result<f64> {
    let (started, mut random, mut reads) = (Instant::now(), fastrand::Rng::with_seed(seed), 0);
    while started.elapsed() < READ_TIME {
        let (order, line, part) = probes[random.usize(..probes.len())];
        ensure!(part_of(order, line).await? == part, "the row at ({order}, {line}) is wrong");
        reads += 1;
    }
    Ok(f64::from(reads) / started.elapsed().as_secs_f64())
}

async fn read_by_key(node: &NodeProcess, postgres: &Postgres, probes: &[Probe], report: &mut Report) -> Result<()> {
    let from_windrow = async |seed| {
        let mut session = Session::open(node).await?;
        session.call(Request::Prepare { id: 1, sql: BY_KEY.into() }).await?;
        read_rate(probes, seed, async |order, line| {
            let reply =
                session.0.call(&Request::Execute { id: 1, parameters: vec![order.into(), line.into()] }).await?;
            let Reply::Result { rows, .. } = reply else { anyhow::bail!("unexpected reply {reply:?}") };
            let mut row = Input(&rows.data);
            let (_, Value::Int(part)) = (row.value()?, row.value()?) else { anyhow::bail!("l_partkey is no integer") };
            Ok(part as i32)
        })
        .await
    };
    let from_postgres = async |seed| {
        let client = postgres.connect().await?;
        let statement = client.prepare(BY_KEY).await?;
        read_rate(probes, seed, async |order, line| Ok(client.query_one(&statement, &[&order, &line]).await?.get(1)))
            .await
    };
    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for round in 0..READ_ROUNDS {
        let seeds = round * READERS..(round + 1) * READERS;
        ours.0.push(try_join_all(seeds.clone().map(&from_windrow)).await?.iter().sum());
        theirs.0.push(try_join_all(seeds.map(&from_postgres)).await?.iter().sum());
    }
    report.rates("Reads by key, prepared, 8 connections", &ours, &theirs);
    Ok(())
}
