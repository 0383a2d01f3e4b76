//! The same statements on Windrow and on a real PostgreSQL.

use std::process::Command;

use windrow_cluster_tests::postgres::Postgres;
use windrow_cluster_tests::{Cluster, skip, tpch};

use crate::{client, cluster, has, in_crate, rows};

const QUICK: &str = "fsync = off\njit = off\nwork_mem = 64MB";

fn setting(name: &str, default: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| default.into())
}

#[test]
fn generated_statements_in_each_executor_and_on_three_nodes() {
    if !Postgres::is_installed() || !has("python3", &["-c", "import psycopg"]) {
        return skip("the comparison with PostgreSQL", "Debian's postgresql, and python3 with psycopg");
    }
    let [alone, three] = [1, 3].map(cluster);
    let postgres = Postgres::start(QUICK).unwrap();
    let mut command = Command::new("python3");
    command.args([&in_crate("compare/main.py"), "--postgres", &postgres.address(), "--keep-going"]);
    command.args(["--windrow", &alone.nodes[0].postgres, "--cluster", &three.nodes[0].postgres]);
    command.args(["--seed", &setting("SEED", "1"), "--statements", &setting("STATEMENTS", "1500")]);
    assert!(command.status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn tpch_on_three_nodes() {
    if !Postgres::is_installed() {
        return skip("TPC-H", "Debian's postgresql");
    }
    let scale: f64 = setting("TPCH_SCALE", "0.03").parse().unwrap();
    let (cluster, postgres) = (Cluster::start(3, &["--memory", "4GB"]).unwrap(), Postgres::start(QUICK).unwrap());
    let theirs = postgres.connect().await.unwrap();
    for client in [&client(&cluster, 0).await, &theirs] {
        tpch::load(client, scale).await.unwrap();
        rows(client, "CREATE INDEX ON lineitem (l_partkey, l_suppkey); CREATE INDEX ON orders (o_custkey); ANALYZE")
            .await;
    }
    cluster.settle().unwrap();
    for number in 1..=22 {
        // The order of these leaves ties.
        let sql = tpch::query(number, scale) + if [3, 10, 11, 18].contains(&number) { ", 1" } else { "" };
        let started = std::time::Instant::now();
        let (ours, took) = (rows(&client(&cluster, number).await, &sql).await, started.elapsed());
        let expected = rows(&theirs, &sql).await;
        println!("Q{number}: {} rows in {took:.2?}", ours.len());
        assert!(expected != ["NULL"] && tpch::same_answer(&ours, &expected), "Q{number}: {ours:?} for {expected:?}");
    }
}
