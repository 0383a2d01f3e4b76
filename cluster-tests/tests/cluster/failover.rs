//! Nodes that die, freeze and restart under writes.

use std::time::{Duration, Instant};

use windrow_cluster_tests::{Cluster, assert_mentions, refusal, tagged};
use windrow_codec::frame::Request;
use windrow_codec::scbf::{CellsBuilder, Field, RowGroup};
use windrow_proto::{Client, LoadMode, Type};

use crate::workload::{TABLES, Workload};
use crate::{FLAGS, assert_sound, cluster_with, column, session};

const NO_ERRORS: [&str; 0] = [];

#[tokio::test(flavor = "multi_thread")]
async fn each_node_is_killed_in_turn_and_requests_only_wait() {
    let (mut cluster, _) = cluster_with(3, &TABLES).await;
    let mut workload = Workload::start(cluster.hosts(0..3)).await;
    let rounds = std::env::var("KILLS").map_or(3, |kills| kills.parse().unwrap());
    for node in (0..3).cycle().take(rounds) {
        workload.progress().await;
        cluster.nodes[node].kill();
        workload.progress().await;
        cluster.nodes[node].restart().unwrap();
        assert_sound(&cluster);
    }
    assert_eq!(workload.finish().await, NO_ERRORS);
}

#[tokio::test(flavor = "multi_thread")]
async fn all_three_are_killed_at_once() {
    let (mut cluster, _) = cluster_with(3, &TABLES).await;
    let mut workload = Workload::start(cluster.hosts(0..3)).await;
    for _ in 0..2 {
        workload.progress().await;
        cluster.nodes.iter_mut().for_each(|node| node.signal(libc::SIGKILL).unwrap());
        cluster.restart(0..3).unwrap();
    }
    workload.progress().await;
    workload.finish().await;
    assert_sound(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_hands_leadership_over_and_back() {
    let (mut cluster, _) = cluster_with(3, &TABLES).await;
    let mut workload = Workload::start(cluster.hosts(0..3)).await;
    for node in 0..3 {
        workload.progress().await;
        assert!(cluster.nodes[node].stop_with(libc::SIGTERM).unwrap().success());
        assert!(!cluster.nodes[node].log().contains("take them over"));
        assert_eq!(cluster.admin_json(&["status"]).unwrap()["unavailable_shards"], 0);
        workload.progress().await;
        cluster.nodes[node].restart().unwrap();
        assert_eq!(column(&cluster.settle().unwrap()["nodes"], "leaders"), [3, 3, 3]);
    }
    assert_eq!(workload.finish().await, NO_ERRORS);
    assert_sound(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_rolls_to_the_next_protocol_version_under_load() {
    let flags = |version: u32| [&FLAGS.map(String::from)[..], &[format!("--peer-protocol={version}")]].concat();
    let mut cluster = Cluster::start(3, &Vec::from_iter(flags(3).iter().map(String::as_str))).unwrap();
    for sql in TABLES {
        session(&cluster, 0).await.sql(sql).await.unwrap();
    }
    cluster.settle().unwrap();
    let mut workload = Workload::start(cluster.hosts(0..3)).await;
    for (node, version) in [(0, 4), (1, 4), (1, 3), (2, 4), (1, 4)] {
        workload.progress().await;
        assert!(cluster.nodes[node].stop_with(libc::SIGTERM).unwrap().success());
        cluster.nodes[node].flags = flags(version);
        cluster.nodes[node].restart().unwrap();
        assert_eq!(cluster.nodes[node].metric("windrow_peer_protocol").unwrap(), f64::from(version));
        cluster.settle().unwrap();
    }
    workload.progress().await;
    assert_eq!(workload.finish().await, NO_ERRORS);
    assert!(cluster.nodes.iter().all(|node| !node.whole_log().contains("protocol version lacks")));
    session(&cluster, 0).await.sql("SELECT pg_advisory_lock(1)").await.unwrap();

    assert!(cluster.nodes[1].stop_with(libc::SIGTERM).unwrap().success());
    cluster.nodes[1].flags = flags(3);
    assert!(cluster.nodes[1].restart().is_err());
    assert!(cluster.nodes[1].whole_log().contains("has taken up protocol version 4, and cannot go back"));
    cluster.nodes[1].flags = flags(4);
    cluster.nodes[1].restart().unwrap();
    cluster.settle().unwrap();
    assert_sound(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_was_frozen_gives_no_stale_row() {
    let table = ["CREATE TABLE t (id INT PRIMARY KEY, n INT) WITH (shards = 1)", "INSERT INTO t VALUES (1, 0)"];
    let (mut cluster, mut frozen) = cluster_with(3, &table).await;
    for round in 1..=2 {
        for group in ["0", "1"] {
            cluster.admin(&["transfer-leadership", group, "1"]).unwrap().success().unwrap();
        }
        cluster.nodes[0].signal(libc::SIGSTOP).unwrap();
        session(&cluster, 1).await.sql(format!("UPDATE t SET n = {round} WHERE id = 1")).await.unwrap();
        // It is waiting in the socket when the node wakes.
        frozen.0.send(&Request::Query { sql: "SELECT n FROM t WHERE id = 1".into() }).unwrap();
        frozen.0.flush().await.unwrap();
        cluster.nodes[0].signal(libc::SIGCONT).unwrap();
        assert_eq!(frozen.reply().await.unwrap(), [round.to_string()]);
        assert_sound(&cluster);
    }
}

/// Sends 1,500 rows of 4 KB from `first` on, which is enough to travel as files.
async fn load(client: &mut Client, first: i64, id: [u8; 16], committing: impl FnOnce()) -> windrow_proto::Result<u64> {
    let fields = [Field::new("id", Type::BigInt), Field::new("pad", Type::Text)];
    let mut load = client.load("loaded", &fields, LoadMode::Insert, Some(id)).await?;
    let mut columns = fields.clone().map(|field| CellsBuilder::new(field.kind, 1500));
    for id in first..first + 1500 {
        columns[0].push(&id.into())?;
        columns[1]
            .push(&std::iter::repeat_with(fastrand::alphanumeric).take(40).collect::<String>().repeat(100).into())?;
    }
    load.send(&RowGroup { rows: 1500, columns: columns.map(CellsBuilder::finish).into() }).await?;
    committing();
    load.commit().await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_is_whole_or_absent_whichever_node_dies_and_its_retry_is_stored_once() {
    let (mut cluster, _) = cluster_with(3, &["CREATE TABLE loaded (id BIGINT PRIMARY KEY, pad TEXT)"]).await;
    let (hosts, mut random) = (cluster.hosts(0..3).join(","), fastrand::Rng::with_seed(1));
    // The first host is the coordinator.
    for (round, victim) in (0..).zip([0, 1, 0, 2, 0, 0]) {
        let (mut client, (begun, committing)) =
            (Client::connect(&hosts).await.unwrap(), tokio::sync::oneshot::channel());
        let (first, id) = (round * 1500, [round as u8 + 1; 16]);
        let (loaded, ()) = tokio::join!(load(&mut client, first, id, || begun.send(()).unwrap()), async {
            committing.await.unwrap();
            tokio::time::sleep(Duration::from_millis(random.u64(..60) * round as u64)).await;
            cluster.nodes[victim].kill();
        });
        let count = format!("SELECT count(pad) FROM loaded WHERE id >= {first}");
        let found = session(&cluster, (victim + 1) % 3).await.sql(&count).await.unwrap();
        assert!(found == ["1500"] || found == ["0"] && loaded.is_err(), "{found:?} after {loaded:?}");
        assert!(loaded.is_ok() || victim == 0, "{loaded:?}");
        assert_eq!(load(&mut client, first, id, || ()).await.unwrap(), 1500);
        cluster.nodes[victim].restart().unwrap();
        assert_eq!(session(&cluster, victim).await.sql(&count).await.unwrap(), ["1500"]);
        assert_sound(&cluster);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_key_is_named_by_its_row_on_whichever_node_finds_it() {
    let table = ["CREATE TABLE t (id INT PRIMARY KEY, pad TEXT) WITH (shards = 1)", "INSERT INTO t VALUES (7, '')"];
    let (cluster, _) = cluster_with(2, &table).await;
    for (node, size) in [(0, 10), (1, 10), (0, 1000), (1, 1000)] {
        let rows = tagged((0..size).rev().map(|id| [id.into(), "x".repeat(4000).into()]));
        let bulk = Request::Bulk { table: "t".into(), columns: vec!["id".into(), "pad".into()], rows, replace: false };
        let refused = refusal(session(&cluster, node).await.call(bulk).await);
        assert_mentions(&refused, &[&format!("23505 row {}: duplicate key (id)=(7)", size - 7)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_majority_a_request_fails_in_time_and_names_what_is_missing() {
    let tables = [
        "CREATE TABLE lone (id INT PRIMARY KEY) WITH (shards = 6, replicas = 1)",
        "INSERT INTO lone VALUES (1), (2), (3)",
    ];
    let (mut cluster, mut first) = cluster_with(3, &tables).await;
    for (node, missing) in [(2, ["of table \"lone\"", "also unavailable: shard"]), (1, ["the catalog", "node 2 ("])] {
        cluster.nodes[node].kill();
        let started = Instant::now();
        let refused = refusal(first.sql("SELECT id FROM lone").await);
        assert_mentions(&refused, &[&missing[..], &["57P03", &cluster.nodes[2].grpc]].concat());
        assert!(started.elapsed() < Duration::from_secs(30));
    }
    assert_eq!(cluster.admin(&["health"]).unwrap().status.code(), Some(3));
    assert_eq!(cluster.admin_json(&["status"]).unwrap()["unavailable_shards"], 5);
    cluster.restart(1..3).unwrap();
    assert_eq!(first.sql("SELECT id FROM lone ORDER BY id").await.unwrap(), ["1", "2", "3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_moves_on_to_the_next_host() {
    let (mut cluster, _) = cluster_with(3, &["CREATE TABLE t (id INT)"]).await;
    let mut client = Client::connect(&cluster.hosts(0..3).join(",")).await.unwrap();
    cluster.nodes[0].kill();
    client.query("INSERT INTO t VALUES (1)", &[]).await.unwrap();
    assert_eq!(client.query("SELECT id FROM t", &[]).await.unwrap().rows().unwrap(), [[1.into()]]);
}
