//! Three nodes: what failover, replication, a spread query and idle shards cost.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use windrow_cluster_tests::tpch::{LINEITEM, query};
use windrow_cluster_tests::{Cluster, NodeProcess, Session};

use crate::lineitem::Lineitem;
use crate::report::{Report, Samples};

const FLAGS: [&str; 2] = ["--memory", "4GB"];
const KILLS: usize = 9;
const IDLE_SHARDS: usize = 1000;
const IDLE_TIME: Duration = Duration::from_secs(20);

pub async fn run(lineitem: &Lineitem, loads: u32, report: &mut Report) -> Result<()> {
    fail_over(report).await?;
    load_and_query(lineitem, loads, report).await?;
    idle(report).await
}

/// Kills a node that leads both the shard and the catalog, and times the next write through another.
async fn fail_over(report: &mut Report) -> Result<()> {
    let (mut cluster, mut pauses) = (Cluster::start(3, &FLAGS)?, Samples::default());
    Session::open(&cluster.nodes[0]).await?.sql("CREATE TABLE t (id INT PRIMARY KEY) WITH (shards = 1)").await?;
    for kill in 0..KILLS {
        let (victim, mut session) = (kill % 3, Session::open(&cluster.nodes[(kill + 1) % 3]).await?);
        for group in ["0", "1"] {
            cluster.admin(&["transfer-leadership", group, &(victim + 1).to_string()])?.success()?;
        }
        session.sql(format!("INSERT INTO t VALUES ({})", 2 * kill)).await?;
        let write = async {
            cluster.nodes[victim].signal(libc::SIGKILL)?;
            Ok(session.sql(format!("INSERT INTO t VALUES ({})", 2 * kill + 1)).await?)
        };
        pauses.time(write).await?;
        cluster.nodes[victim].restart()?;
        cluster.settle()?;
    }
    let count = Session::open(&cluster.nodes[0]).await?.sql("SELECT count(*) FROM t").await?;
    ensure!(count == [(2 * KILLS).to_string()], "{count:?} rows after the kills");
    report.at_most("From a leader's SIGKILL to the next write", &pauses, " s", 2.0);
    Ok(())
}

fn cpu_times(cluster: &Cluster) -> Result<Vec<Duration>> {
    cluster.nodes.iter().map(NodeProcess::cpu_time).collect()
}

/// All that has passed over loopback, this program's own traffic included.
fn loopback_bytes() -> Result<u64> {
    Ok(std::fs::read_to_string("/sys/class/net/lo/statistics/rx_bytes")?.trim().parse()?)
}

async fn load_and_query(lineitem: &Lineitem, loads: u32, report: &mut Report) -> Result<()> {
    let cluster = Cluster::start(3, &FLAGS)?;
    let (mut session, mut answers) = (Session::open(&cluster.nodes[0]).await?, Vec::new());
    let (mut cpu, mut wall): ([Samples; 2], [Samples; 2]) = Default::default();
    for (place, replicas) in (0..loads).flat_map(|_| [(1, 3), (0, 1)]) {
        session.sql("DROP TABLE IF EXISTS lineitem").await?;
        session.sql(format!("{LINEITEM} WITH (replicas = {replicas})")).await?;
        cluster.settle()?;
        let before: Duration = cpu_times(&cluster)?.iter().sum();
        wall[place].time(async { cluster.nodes[0].run("import", &["lineitem", &lineitem.csv])?.success() }).await?;
        // The slowest replica's share counts too.
        cluster.settle()?;
        cpu[place].0.push((cpu_times(&cluster)?.iter().sum::<Duration>() - before).as_secs_f64());
        answers.push(session.sql(query(1, 1.0)).await?);
    }
    ensure!(answers.iter().all(|answer| *answer == answers[0] && answer.len() == 4), "Q1 gives {answers:?}");
    report.own_costs("Load with 3 replicas against 1, the nodes' CPU time", &cpu[1], &cpu[0], Some(2.0));
    report.own_costs("The same, time until it is acknowledged", &wall[1], &wall[0], None);

    let before = loopback_bytes()?;
    session.sql(query(1, 1.0)).await?;
    report.size("Q1 with replicas = 1, all bytes on loopback", loopback_bytes()? - before, None, 1_000_000);
    let summary =
        session.sql(format!("EXPLAIN ANALYZE {}", query(1, 1.0))).await?.pop().context("EXPLAIN says nothing")?;
    ensure!(summary.contains("nodes=[1, 2, 3]"), "Q1 ran on {summary}");
    Ok(())
}

async fn idle(report: &mut Report) -> Result<()> {
    let cluster = Cluster::start(3, &FLAGS)?;
    let mut session = Session::open(&cluster.nodes[0]).await?;
    session.sql(format!("CREATE TABLE t (id INT PRIMARY KEY) WITH (shards = {IDLE_SHARDS})")).await?;
    cluster.settle()?;
    session.sql("INSERT INTO t SELECT * FROM generate_series(1, 20000)").await?;
    cluster.settle()?;
    // Each shard saves its state a few seconds after its last write.
    tokio::time::sleep(Duration::from_secs(20)).await;
    let (before, started) = (cpu_times(&cluster)?, Instant::now());
    tokio::time::sleep(IDLE_TIME).await;
    let used = cpu_times(&cluster)?.into_iter().zip(before).map(|(after, before)| after - before);
    let shares = Samples(used.map(|used| 100.0 * used.div_duration_f64(started.elapsed())).collect());
    ensure!(session.sql("SELECT count(id) FROM t WHERE id > 0").await? == ["20000"], "rows are missing");
    report.at_most("1,000 idle shards on each node, share of a core", &shares, "%", 1.0);
    Ok(())
}
