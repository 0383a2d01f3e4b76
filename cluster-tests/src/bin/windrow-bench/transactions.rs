//! Transactions of several statements, on one node beside PostgreSQL, and on three beside it with two standbys.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use windrow_cluster_tests::Finished;

use crate::keys;
use crate::overhead::{Counters, Overhead};
use crate::standings::{Figures, Standings, Unit};
use crate::system::{Name, System};
use crate::tpcc;

const CLIENTS: u64 = 8;
const HOT_ROW_CLIENTS: u64 = 16;
const TIME: &str = "--time=5";

#[derive(Clone, Copy)]
enum Work {
    Tpcc,
    Pgbench,
    Sysbench,
    HotRow,
}

const WORKS: [(Work, &str); 4] = [
    (Work::Tpcc, "TPC-C, 8 clients"),
    (Work::Pgbench, "pgbench's own script, 8 clients"),
    (Work::Sysbench, "sysbench's `oltp_read_write`, 8 clients"),
    (Work::HotRow, "updates of one row, 16 clients"),
];

fn sysbench(system: &System, scale: f64, arguments: &[&str]) -> Result<String> {
    let address = system.address()?;
    let (host, port) = address.split_once(':').context("the address has no port")?;
    let mut command = Command::new("sysbench");
    command.args(["--db-driver=pgsql", "--pgsql-user=windrow", "--pgsql-db=windrow"]);
    command.args([format!("--pgsql-host={host}"), format!("--pgsql-port={port}")]);
    // The workload expects ids from 1 without gaps, which our SERIAL does not promise.
    command.args(["--auto-inc=off", &format!("--table-size={}", (1e6 * scale) as u64), "oltp_read_write"]);
    Finished::of(command.args(arguments)).context("it needs Debian's `sysbench`")?.success()
}

async fn fill(system: &mut System, scale: f64) -> Result<()> {
    tpcc::load(system).await?;
    Finished::of(Command::new("pgbench").args(["--initialize", "--scale=10", "--quiet", &system.url()?]))?.success()?;
    sysbench(system, scale, &["prepare"])?;
    system.sql("CREATE TABLE hot (id INT PRIMARY KEY, n BIGINT)").await?;
    system.sql("INSERT INTO hot VALUES (1, 0)").await?;
    for table in ["pgbench_accounts", "sbtest1"] {
        system.settle(table).await?;
    }
    system.wait_for_replicas().await
}

/// Returns how many transactions ended, and how many a second.
fn perform(work: Work, system: &System, scale: f64) -> Result<(u64, f64)> {
    match work {
        Work::Tpcc => tpcc::run(system, CLIENTS, TIME),
        Work::Pgbench => keys::run_pgbench(system, CLIENTS, &[TIME]),
        Work::Sysbench => {
            let report = sysbench(system, scale, &[TIME, &format!("--threads={CLIENTS}"), "run"])?;
            let (_, rest) = report.split_once("transactions:").context("sysbench gave no rate")?;
            let mut words = rest.split([' ', '(']).filter(|word| !word.is_empty());
            let (count, rate) = words.next().zip(words.next()).context("sysbench gave no rate")?;
            Ok((count.parse()?, rate.parse()?))
        }
        Work::HotRow => keys::pgbench(system, HOT_ROW_CLIENTS, TIME, "UPDATE hot SET n = n + 1 WHERE id = 1"),
    }
}

/// pgbench adds each amount to an account, a teller and a branch, and notes it in the history.
async fn check_pgbench(system: &mut System) -> Result<()> {
    let mut totals = Vec::new();
    for (column, table) in
        [("abalance", "accounts"), ("tbalance", "tellers"), ("bbalance", "branches"), ("delta", "history")]
    {
        totals.push(system.sql(&format!("SELECT sum({column}) FROM pgbench_{table}")).await?.rows);
    }
    ensure!(
        totals.iter().all(|total| *total == totals[0]),
        "{}'s books do not add up: {totals:?}",
        system.name.shown()
    );
    Ok(())
}

/// Checks what a run of so many `transactions` has left.
async fn check(work: Work, system: &mut System, transactions: u64) -> Result<()> {
    match work {
        Work::Tpcc => tpcc::check(system),
        Work::Pgbench => check_pgbench(system).await,
        Work::Sysbench => Ok(()),
        Work::HotRow => {
            let stored = system.sql("SELECT n FROM hot").await?.rows;
            ensure!(stored == [transactions.to_string()], "{transactions} updates have left {stored:?}");
            system.sql("UPDATE hot SET n = 0").await.map(drop)
        }
    }
}

/// `target` is the least that our rates should be, as a multiple of PostgreSQL's.
async fn compare(
    (setup, target): (&str, f64),
    mut systems: Vec<System>,
    scale: f64,
    runs: u32,
    standings: &mut Standings,
) -> Result<()> {
    for system in &mut systems {
        fill(system, scale).await?;
    }
    let (mut rates, mut overheads): ([Figures; WORKS.len()], [Overhead; WORKS.len()]) = Default::default();
    for _ in 0..runs {
        for (((work, _), rates), overhead) in WORKS.into_iter().zip(&mut rates).zip(&mut overheads) {
            for system in &mut systems {
                let before = Counters::of(system)?;
                let (transactions, rate) = perform(work, system, scale)?;
                rates.add(system.name, rate);
                if system.name == Name::Windrow {
                    overhead.add(system, before, transactions)?;
                }
                check(work, system, transactions).await?;
                system.wait_for_replicas().await?;
            }
        }
    }
    let titles = WORKS.map(|(_, title)| format!("{setup}: {title}"));
    for (title, rates) in titles.iter().zip(rates) {
        standings.add(title, Unit::PerSecond, rates).target(Name::Postgresql, target);
    }
    Overhead::print(titles.iter().map(String::as_str).zip(overheads));
    Ok(())
}

pub async fn run(has_peer: bool, scale: f64, runs: u32, standings: &mut Standings) -> Result<()> {
    let mut systems = vec![System::start(Name::Windrow).await?];
    if has_peer {
        systems.push(System::start(Name::Postgresql).await?);
    }
    compare(("One node", 1.0), systems, scale, runs, standings).await?;
    let mut systems = vec![System::windrow_cluster().await?];
    if has_peer {
        systems.push(System::replicated_postgres().await?);
    }
    compare(("Three nodes", 0.5), systems, scale, runs, standings).await
}
