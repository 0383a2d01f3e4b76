//! The control plane, and the commands on it.

use futures::StreamExt;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};
use windrow_cluster_tests::{Finished, NodeProcess, assert_mentions, windrow};

use crate::{FLAGS, assert_sound, cluster_with, column, session};

const LONE: [&str; 2] =
    ["CREATE TABLE lone (id INT PRIMARY KEY) WITH (shards = 1, replicas = 1)", "INSERT INTO lone VALUES (1), (2)"];

#[tokio::test(flavor = "multi_thread")]
async fn replicas_and_leaders_go_where_they_are_put_and_stay() {
    let (cluster, mut first) =
        cluster_with(3, &["CREATE TABLE t (id INT) WITH (shards = 3, replicas = 2)", "INSERT INTO t VALUES (1)"]).await;
    let nodes = |shard: usize| column(&cluster.admin_json(&["shards"]).unwrap()[shard]["replicas"], "node");
    assert_eq!(nodes(0), [1, 2]);
    cluster.admin(&["move-replica", "1", "1", "3"]).unwrap().success().unwrap();
    cluster.admin(&["transfer-leadership", "1", "2"]).unwrap().success().unwrap();
    assert_sound(&cluster);
    assert_eq!((nodes(0), &cluster.admin_json(&["shards"]).unwrap()[0]["leader"]), (vec![2, 3], &2.into()));
    // Back again, as a new member.
    cluster.admin(&["move-replica", "1", "2", "1"]).unwrap().success().unwrap();
    assert_eq!((nodes(0), first.sql("SELECT id FROM t").await.unwrap()), (vec![1, 3], vec!["1".into()]));

    for (arguments, cause) in [
        (&["move-replica", "1", "2", "3"][..], "is on node"),
        (&["move-replica", "77", "1", "2"], "no shard 77"),
        (&["transfer-leadership", "1", "2"], "only one of those"),
        (&["decommission", "9"], "no node \"9\""),
    ] {
        assert_mentions(&cluster.admin(arguments).unwrap().failure().unwrap(), &[cause]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn decommission_refuses_to_lose_rows() {
    let (mut cluster, _) = cluster_with(1, &LONE).await;
    assert_mentions(&cluster.admin(&["decommission", "1"]).unwrap().failure().unwrap(), &["rows would be lost"]);
    (0..2).for_each(|_| cluster.grow().unwrap());
    cluster.settle().unwrap();
    cluster.nodes[0].kill();
    assert_mentions(
        &cluster.admin(&["decommission", "1"]).unwrap().failure().unwrap(),
        &["rows would be lost", "shard 1"],
    );
    assert_eq!(cluster.admin(&["status", "--check"]).unwrap().status.code(), Some(3));
    cluster.nodes[0].restart().unwrap();
    cluster.admin(&["decommission", "1"]).unwrap().success().unwrap();
    assert_eq!(session(&cluster, 2).await.sql("SELECT count(id) FROM lone").await.unwrap(), ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_finds_a_damaged_file_and_replicas_that_differ() {
    let tables = ["a", "b"].map(|name| format!("CREATE TABLE {name} (id INT PRIMARY KEY) WITH (shards = 1)"));
    let (mut cluster, _) =
        cluster_with(2, &[&tables[0], &tables[1], "INSERT INTO a VALUES (1)", "INSERT INTO b VALUES (2)"]).await;
    cluster.admin(&["compact", "a"]).unwrap().success().unwrap();
    assert_eq!(cluster.admin_json(&["verify"]).unwrap()["replicas"], 4);
    assert!(cluster.nodes[1].stop_with(libc::SIGTERM).unwrap().success());

    let shards = cluster.nodes[1].data_dir().join("shards");
    let mut files = std::fs::read_dir(shards.join("1")).unwrap().map(|entry| entry.unwrap().path());
    let segment = files.find(|path| path.extension().is_some_and(|kind| kind == "seg")).unwrap();
    let mut bytes = std::fs::read(&segment).unwrap();
    bytes[33] ^= 1;
    std::fs::write(&segment, bytes).unwrap();
    // The row of `b`, which rides in the manifest, gets another id, and the file new checksums.
    let mut manifest = std::fs::read(shards.join("2/manifest")).unwrap();
    let row = manifest.windows(6).rposition(|field| field == [0x0A, 4, 3, 1, 1, 2]).unwrap();
    manifest[row + 5] = 3;
    for (at, covered) in [(12, 32..manifest.len()), (28, 0..28)] {
        let crc = crc32fast::hash(&manifest[covered]);
        manifest[at..at + 4].copy_from_slice(&crc.to_le_bytes());
    }
    std::fs::write(shards.join("2/manifest"), manifest).unwrap();

    cluster.nodes[1].restart().unwrap();
    let verified = cluster.admin(&["verify"]).unwrap();
    assert_mentions(
        &verified.stdout,
        &["on node 2", segment.to_str().unwrap(), "table \"b\": its replicas differ", "2 problems"],
    );
    assert_eq!(verified.status.code(), Some(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_made_or_dropped_on_one_node_is_so_on_the_next_at_once() {
    let (cluster, mut first) = cluster_with(3, &[]).await;
    let (mut second, mut third) = (session(&cluster, 1).await, session(&cluster, 2).await);
    for round in 0..5 {
        first
            .sql(format!("CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT {round}) WITH (shards = 2)"))
            .await
            .unwrap();
        second.sql("INSERT INTO t (id) VALUES (1)").await.unwrap();
        assert_eq!(third.sql("SELECT n FROM t WHERE id = 1").await.unwrap(), [round.to_string()]);
        second.sql("DROP TABLE t").await.unwrap();
    }
}

#[tokio::test]
async fn the_port_has_health_checks_and_reflection() {
    let mut node = NodeProcess::start(&FLAGS).unwrap();
    assert_eq!(node.run("admin", &["health"]).unwrap().success().unwrap(), "Serving\n");
    let request = ServerReflectionRequest {
        message_request: Some(MessageRequest::ListServices(String::new())),
        ..Default::default()
    };
    let mut client =
        ServerReflectionClient::new(windrow_proto::admin::channel(&node.grpc, &Default::default()).await.unwrap());
    let mut replies = client.server_reflection_info(futures::stream::iter([request])).await.unwrap().into_inner();
    assert_mentions(&format!("{:?}", replies.next().await), &["windrow.v1.Admin", "grpc.health.v1.Health"]);
    node.kill();
    assert_eq!(node.run("admin", &["status"]).unwrap().status.code(), Some(4));
}

#[test]
fn the_demo_runs_a_cluster() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("crops.csv"), "name\nhay\nhay\n").unwrap();
    let shown = Finished::of(windrow().current_dir(&dir).args(["demo", "--nodes", "3", "crops.csv"])).unwrap();
    assert_eq!(shown.stderr, "");
    assert_mentions(&shown.success().unwrap(), &["cluster of 3 nodes", " hay  |     2"]);
}
