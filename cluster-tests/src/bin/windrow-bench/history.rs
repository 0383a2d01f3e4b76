//! Costs that follow the length of a row's history, or of a transaction. None may grow faster than n log n.

use anyhow::{Result, ensure};
use windrow_cluster_tests::{NodeProcess, Session};
use windrow_codec::frame::Request;

use crate::report::{Report, Samples};

const FACTOR: usize = 10;
const UPDATES: usize = 3200;
/// Updates that are sent before their answers are read.
const PIPELINED: usize = 400;
const INSERTS: usize = 20;
/// Enough for each insert to be held as files.
const INSERT_ROWS: usize = 50_000;

/// How many times as much `FACTOR` times `n` may cost.
fn n_log_n(n: usize) -> f64 {
    let cost = |n: usize| n as f64 * (n as f64).ln();
    (10.0 * cost(FACTOR * n) / cost(n)).round() / 10.0
}

/// Times a scan and a read by key, at a snapshot from before so many updates of the row.
async fn read_old_snapshot(updates: usize, times: &mut Samples) -> Result<()> {
    let node = NodeProcess::start(&[])?;
    let (mut reader, mut writer) = (Session::open(&node).await?, Session::open(&node).await?);
    writer.sql("CREATE TABLE t (id INT PRIMARY KEY, n INT) WITH (shards = 1); INSERT INTO t VALUES (1, 0)").await?;
    reader.sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT sum(n) FROM t").await?;
    for _ in 0..updates / PIPELINED {
        for _ in 0..PIPELINED {
            writer.0.send(&Request::Query { sql: "UPDATE t SET n = n + 1 WHERE id = 1".into() })?;
        }
        for _ in 0..PIPELINED {
            writer.reply().await?;
        }
    }
    node.run("admin", &["compact", "t"])?.success()?;
    let read = async {
        Ok([reader.sql("SELECT n FROM t WHERE id = 1").await?, reader.sql("SELECT sum(n) FROM t").await?].concat())
    };
    let found = times.time(read).await?;
    ensure!(found == ["0", "0"], "the old snapshot gave {found:?}");
    Ok(())
}

#[derive(Default)]
struct LongTransaction {
    inserts: Samples,
    count: Samples,
    commit: Samples,
}

async fn run_long_transaction(inserts: usize, times: &mut LongTransaction) -> Result<()> {
    let node = NodeProcess::start(&[])?;
    let mut session = Session::open(&node).await?;
    session.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT)").await?;
    session.sql("BEGIN").await?;
    let insert_all = async {
        for insert in 0..inserts {
            // Each insert's keys lie among those of all the others.
            let rows = format!("SELECT i * {inserts} + {insert}, i FROM generate_series(1, {INSERT_ROWS}) AS i");
            session.sql(format!("INSERT INTO t {rows}")).await?;
        }
        Ok(())
    };
    times.inserts.time(insert_all).await?;
    let (count, expected) = ("SELECT count(*) FROM t", [(inserts * INSERT_ROWS).to_string()]);
    ensure!(times.count.time(async { Ok(session.sql(count).await?) }).await? == expected, "the count is wrong");
    times.commit.time(async { Ok(session.sql("COMMIT").await?) }).await?;
    ensure!(session.sql(count).await? == expected, "the commit has lost rows");
    Ok(())
}

pub async fn run(runs: u32, report: &mut Report) -> Result<()> {
    let (mut few, mut many) = Default::default();
    let (mut short, mut long) = <(LongTransaction, LongTransaction)>::default();
    for _ in 0..runs {
        read_old_snapshot(UPDATES, &mut few).await?;
        read_old_snapshot(FACTOR * UPDATES, &mut many).await?;
        run_long_transaction(INSERTS, &mut short).await?;
        run_long_transaction(FACTOR * INSERTS, &mut long).await?;
    }
    let work = format!("An old snapshot's reads, after {} updates against {UPDATES}", FACTOR * UPDATES);
    report.own_costs(&work, &many, &few, " s", Some(n_log_n(UPDATES)));
    let (work, most) = (format!("A transaction of {} inserts against {INSERTS}", FACTOR * INSERTS), n_log_n(INSERTS));
    report.own_costs(&format!("{work}: the inserts"), &long.inserts, &short.inserts, " s", Some(most));
    report.own_costs("Counting its rows", &long.count, &short.count, " s", Some(most));
    report.own_costs("Committing it", &long.commit, &short.commit, " s", Some(most));
    Ok(())
}
