//! Real nodes that are half alive: their heartbeats go on, and their work does not.
//!
//! These tests promise a time, so they have a program of their own and take turns.

mod connections;
mod hang;
mod nodes;

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use windrow_cluster_tests::{Cluster, NodeProcess, Session};

const FAILOVER_TIME_MAX: Duration = Duration::from_secs(5);
const FLAGS: [&str; 2] = ["--memory", "128MB"];

static TURN: Mutex<()> = Mutex::const_new(());

/// Gives every node shards to lead, and every shard rows.
async fn fill(cluster: &Cluster) {
    let mut session = Session::open(&cluster.nodes[0]).await.unwrap();
    session.sql("CREATE TABLE t (id INT PRIMARY KEY, n INT) WITH (shards = 6)").await.unwrap();
    session.sql("INSERT INTO t SELECT i, 0 FROM generate_series(1, 60) AS i").await.unwrap();
    cluster.settle().unwrap();
}

/// Sends the statement until it succeeds, as a client would.
async fn insist(node: &NodeProcess, sql: &str) -> Vec<String> {
    let mut session = Session::open(node).await.unwrap();
    loop {
        match session.sql(sql).await {
            Ok(rows) => return rows,
            Err(error) => eprintln!("{sql}: {error}"),
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// Writes `value` to every shard through the first of the nodes, and reads it back through each.
async fn assert_serve_in_time(nodes: &[&NodeProcess], value: usize) {
    let serve = async {
        assert_eq!(insist(nodes[0], &format!("UPDATE t SET n = {value}")).await, ["60"]);
        for node in nodes {
            assert_eq!(insist(node, "SELECT sum(n) FROM t").await, [(60 * value).to_string()]);
        }
    };
    let started = std::time::Instant::now();
    timeout(FAILOVER_TIME_MAX, serve).await.expect("some shard was not served in time");
    eprintln!("every shard was served after {:.1?}", started.elapsed());
}
