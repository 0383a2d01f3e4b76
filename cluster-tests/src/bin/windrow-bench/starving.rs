//! A wide UPDATE on three nodes, alone and beside a stream of small ones through another node.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{MissedTickBehavior, interval};
use windrow_cluster_tests::{Cluster, Session};

use crate::report::{Report, Samples};

const ROWS: u64 = 100_000;
const SMALL_UPDATES_A_SECOND: u32 = 200;
const WIDE: &str = "UPDATE t SET wide = wide + 1";

/// Ends only with an error.
async fn update_rows(session: &mut Session, random: &mut fastrand::Rng) -> Result<()> {
    let mut ticks = interval(Duration::from_secs(1) / SMALL_UPDATES_A_SECOND);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        session.sql(format!("UPDATE t SET small = small + 1 WHERE id = {}", random.u64(1..=ROWS))).await?;
    }
}

pub async fn run(runs: u32, report: &mut Report) -> Result<()> {
    let cluster = Cluster::start(3, &["--memory", "4GB"])?;
    let (mut wide, mut random) = (Session::open(&cluster.nodes[0]).await?, fastrand::Rng::with_seed(1));
    wide.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, wide INT, small INT)").await?;
    wide.sql(format!("INSERT INTO t SELECT generate_series(1, {ROWS}), 0, 0")).await?;
    let (mut alone, mut beside) = (Samples::default(), Samples::default());
    for _ in 0..runs {
        cluster.settle()?;
        alone.time(async { Ok(wide.sql(WIDE).await?) }).await?;
        cluster.settle()?;
        let mut small = Session::open(&cluster.nodes[1]).await?;
        let timed = async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            beside.time(async { Ok(wide.sql(WIDE).await?) }).await.map(drop)
        };
        tokio::select! {
            failed = update_rows(&mut small, &mut random) => failed?,
            done = timed => done?,
        }
    }
    let total = wide.sql("SELECT sum(wide) FROM t").await?;
    ensure!(total == [(2 * u64::from(runs) * ROWS).to_string()], "the wide updates have left {total:?}");
    report.own_costs(
        "An UPDATE of 100,000 rows beside 200 small ones a second, and alone",
        &beside,
        &alone,
        " s",
        Some(5.0),
    );
    Ok(())
}
