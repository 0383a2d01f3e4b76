//! Metrics and health while things are amiss.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::ensure;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use windrow_cluster_tests::{Cluster, NodeProcess, Session, eventually};
use windrow_codec::frame::Request;

use crate::guarded;

const ROWS: &str = "windrow_table_rows{table=\"t\"}";

async fn filled(nodes: usize, rows: usize) -> (Cluster, Session) {
    let cluster = Cluster::start(nodes, &["--memory", "256MB"]).unwrap();
    let mut session = Session::open(&cluster.nodes[0]).await.unwrap();
    session.sql("CREATE TABLE t (id INT) WITH (shards = 4)").await.unwrap();
    session.sql(format!("INSERT INTO t SELECT * FROM generate_series(1, {rows})")).await.unwrap();
    cluster.settle().unwrap();
    (cluster, session)
}

#[tokio::test]
async fn sums_over_the_nodes_that_are_left_count_each_shard_once() {
    let (mut cluster, _) = filled(3, 100).await;
    let series = [ROWS, "windrow_under_replicated_shards", "windrow_unavailable_shards"];
    // The catalog's group counts among the shards.
    for (left, expected) in [(3, [100.0, 0.0, 0.0]), (2, [100.0, 5.0, 0.0]), (1, [100.0, 5.0, 5.0])] {
        cluster.nodes[..3 - left].iter_mut().for_each(NodeProcess::kill);
        eventually(|| {
            for (series, expected) in series.into_iter().zip(expected) {
                let values = cluster.nodes[3 - left..].iter().map(|node| node.metric(series));
                let sum = values.sum::<anyhow::Result<f64>>()?;
                ensure!(sum == expected, "{series} is {sum} with {left} nodes");
            }
            Ok(())
        })
        .unwrap();
    }
}

#[tokio::test]
async fn a_table_that_is_being_rewritten_has_each_series_once() {
    let (cluster, mut session) = filled(1, 100_000).await;
    let node = &cluster.nodes[0];
    session.0.send(&Request::Query { sql: "ALTER TABLE t ADD PRIMARY KEY (id)".into() }).unwrap();
    session.0.flush().await.unwrap();
    let mut scrapes_of_both = 0;
    while tokio::time::timeout(Duration::from_millis(5), session.0.receive()).await.is_err() {
        let metrics = node.page("/metrics").unwrap();
        let series = metrics.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap().0);
        assert_eq!(series.clone().count(), BTreeSet::from_iter(series).len(), "{metrics}");
        if metrics.contains("\nwindrow_replicas 9\n") && metrics.contains(&format!("\n{ROWS} 100000\n")) {
            scrapes_of_both += 1;
        }
    }
    assert!(scrapes_of_both > 0);
}

#[tokio::test]
async fn a_watch_of_health_needs_no_password_and_lasts() {
    let mut cluster = guarded(1, &[], &[]);
    let channel = windrow_proto::admin::channel(&cluster.nodes[0].grpc, &Default::default()).await.unwrap();
    let mut statuses = HealthClient::new(channel).watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(statuses.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    // Twice the time that a caller gets to log in.
    tokio::time::timeout(Duration::from_secs(22), statuses.message()).await.unwrap_err();
    cluster.nodes[0].signal(libc::SIGTERM).unwrap();
    assert_eq!(statuses.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert!(cluster.nodes[0].wait_for_exit().unwrap().success());
}
