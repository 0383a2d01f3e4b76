//! Nodes that join, leave, move and come back as something else.

use anyhow::{Context, ensure};
use windrow_cluster_tests::{Cluster, Finished, NodeProcess, Session, assert_mentions, eventually, windrow};
use windrow_proto::peer::{Packet, peer_client::PeerClient};

use crate::workload::{TABLES, Workload};
use crate::{FLAGS, assert_sound, cluster_with, column, session};

const NUMBERS: [&str; 2] = [
    "CREATE TABLE numbers (id INT PRIMARY KEY) WITH (shards = 4)",
    "INSERT INTO numbers SELECT * FROM generate_series(1, 1000)",
];

async fn assert_has_numbers(cluster: &Cluster, node: usize) {
    assert_eq!(session(cluster, node).await.sql("SELECT sum(id) FROM numbers").await.unwrap(), ["500500"]);
}

/// Replicas differ by one at most. Only a node with a replica can lead, so leaders are as even as that allows.
#[track_caller]
fn assert_even(cluster: &Cluster, nodes: usize, replicas: u64) {
    let counts = column(&cluster.settle().unwrap()["nodes"], "replicas");
    let spread = counts.iter().max().unwrap() - counts.iter().min().unwrap();
    assert!(counts.len() == nodes && counts.iter().sum::<u64>() == replicas && spread <= 1, "{counts:?}");
    let shards = cluster.admin_json(&["shards"]).unwrap().as_array().unwrap().clone();
    for shard in &shards {
        let leads = |node: u64| {
            let led = || shards.iter().filter(|other| other["leader"] == node);
            [led().filter(|other| other["table"] == shard["table"]).count(), led().count()].map(|count| count as i64)
        };
        let leader = leads(shard["leader"].as_u64().unwrap());
        for other in column(&shard["replicas"], "node").into_iter().map(leads) {
            assert!([leader[0] - other[0], leader[1] - other[1]] < [1, 2], "{leader:?} against {other:?} for {shard}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_data_grows_to_three_and_five_and_shrinks_to_three() {
    let lone = [
        "CREATE TABLE lone (id INT PRIMARY KEY) WITH (shards = 6, replicas = 1)",
        "INSERT INTO lone SELECT * FROM generate_series(1, 99)",
    ];
    let (mut cluster, mut first) = cluster_with(1, &[&TABLES[..], &lone].concat()).await;
    let mut workload = Workload::start(cluster.hosts(0..1)).await;
    workload.progress().await;
    first.sql("INSERT INTO lone VALUES (100)").await.unwrap();
    for nodes in [3, 5] {
        while cluster.nodes.len() < nodes {
            cluster.grow().unwrap();
        }
        workload.use_hosts(cluster.hosts(0..nodes));
        assert_even(&cluster, nodes, 9 * 3 + 6);
        assert_sound(&cluster);
        workload.progress().await;
    }
    // The founder goes too, and is asked to remove itself.
    for (node, name) in [(0, "1".into()), (3, cluster.nodes[3].host.clone())] {
        cluster.admin(&["decommission", &name]).unwrap().success().unwrap();
        assert!(cluster.nodes[node].wait_for_exit().unwrap().success());
        assert_eq!(cluster.nodes[node].bytes_on_disk(".seg").unwrap(), 0);
    }
    assert_even(&cluster, 3, 9 * 3 + 6);
    workload.progress().await;
    assert_eq!(workload.finish().await, [""; 0]);
    assert_sound(&cluster);
    assert_eq!(session(&cluster, 4).await.sql("SELECT sum(id) FROM lone").await.unwrap(), ["5050"]);
    assert_mentions(&cluster.nodes[0].restart().unwrap_err().to_string(), &["decommissioned"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_start_together_form_one_cluster() {
    let lists: [[&[usize]; 3]; 2] = [[&[0, 1, 2]; 3], [&[1], &[2], &[]]];
    for seeds in lists {
        let mut cluster = Cluster::empty(&FLAGS);
        seeds.iter().for_each(|seeds| _ = cluster.add(seeds).unwrap());
        cluster.restart(0..3).unwrap();
        for (node, sql) in NUMBERS.iter().enumerate() {
            session(&cluster, node).await.sql(*sql).await.unwrap();
        }
        assert_has_numbers(&cluster, 2).await;
        assert_even(&cluster, 3, 12);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_stays_dead_is_replaced_and_may_still_return() {
    let mut cluster = Cluster::start(4, &[&FLAGS[..], &["--dead-after", "3s"]].concat()).unwrap();
    for sql in NUMBERS {
        session(&cluster, 0).await.sql(sql).await.unwrap();
    }
    cluster.nodes[0].kill();
    let status = cluster.settle().unwrap();
    assert_eq!(
        (column(&status["nodes"], "replicas"), &status["nodes"][0]["state"]),
        (vec![0, 4, 4, 4], &"dead".into())
    );
    // What was rebuilt counts: a second node can go.
    cluster.nodes[1].kill();
    assert_has_numbers(&cluster, 2).await;
    cluster.restart(0..2).unwrap();
    assert_even(&cluster, 4, 12);
    assert_sound(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_come_back_at_new_addresses() {
    let (mut cluster, _) = cluster_with(3, &NUMBERS).await;
    cluster.nodes[2].host = "127.0.0.13".into();
    cluster.nodes[2].restart().unwrap();
    assert_has_numbers(&cluster, 2).await;

    // Now all at once, with one seed between them.
    cluster.nodes.iter_mut().for_each(NodeProcess::kill);
    let seed = format!("--join={}", cluster.grpc_address(20));
    for (number, node) in (21..).zip(&mut cluster.nodes) {
        (node.host, node.flags[2]) = (format!("127.0.0.{number}"), seed.clone());
    }
    cluster.restart(0..3).unwrap();
    assert_has_numbers(&cluster, 1).await;
    eventually(|| {
        let nodes = cluster.admin_json(&["nodes"])?;
        ensure!((0..3).all(|node| nodes[node]["grpc_address"] == cluster.nodes[node].grpc), "{nodes:#}");
        Ok(())
    })
    .unwrap();
    assert_sound(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_joins_as_a_new_one() {
    let (mut cluster, _) = cluster_with(3, &NUMBERS).await;
    cluster.nodes[2].kill();
    std::fs::remove_dir_all(cluster.nodes[2].data_dir()).unwrap();
    cluster.nodes[2].restart().unwrap();
    let status = cluster.settle().unwrap();
    assert_eq!(
        (column(&status["nodes"], "id"), column(&status["nodes"], "replicas")),
        (vec![1, 2, 3, 4], vec![4, 4, 0, 4])
    );
    cluster.admin(&["decommission", "3"]).unwrap().success().unwrap();
    assert_sound(&cluster);
    cluster.nodes[0].kill();
    assert_has_numbers(&cluster, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_of_another_cluster_is_never_taken_for_a_member() {
    let (mut cluster, _) = cluster_with(3, &NUMBERS).await;
    let mut stranger = NodeProcess::start(&FLAGS).unwrap();
    stranger.flags.push(format!("--join={}", cluster.nodes[1].grpc));
    assert_mentions(&stranger.restart().unwrap_err().to_string(), &["belongs to cluster", "empty directory"]);

    // Wiped and without --join, the founder founds a new cluster at its old address, and has id 1 again.
    cluster.nodes[0].kill();
    std::fs::remove_dir_all(cluster.nodes[0].data_dir()).unwrap();
    cluster.nodes[0].restart().unwrap();
    eventually(|| cluster.nodes[1].log().find("in another cluster").context("it has not noticed")).unwrap();
    cluster.nodes[1].restart().unwrap();
    assert_has_numbers(&cluster, 1).await;
    assert_eq!(cluster.admin_json(&["status"]).unwrap()["tables"], 0);
}

#[tokio::test]
async fn a_node_of_the_first_release_is_told_that_its_protocol_version_differs() {
    let node = NodeProcess::start(&FLAGS).unwrap();
    let mut request = tonic::Request::new(futures::stream::iter([Packet::default()]));
    request.metadata_mut().insert("windrow-protocol", "1".parse().unwrap());
    let mut client = PeerClient::new(windrow_proto::admin::channel(&node.grpc, &Default::default()).await.unwrap());
    let refusal = client.exchange(request).await.unwrap().into_inner().message().await.unwrap().unwrap().end.unwrap();
    assert_mentions(&refusal, &["protocol versions 3 to 4", "the caller version 1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_node_left_starts_over_with_what_it_has() {
    let lone = [
        "CREATE TABLE lone (id INT) WITH (shards = 3, replicas = 1)",
        r#"CREATE TABLE codes (id INT PRIMARY KEY, "A code" INT UNIQUE, other INT) WITH (shards = 3, replicas = 1)"#,
        "CREATE UNIQUE INDEX by_other ON codes (other)",
        "INSERT INTO codes SELECT id, id * 7, -id FROM numbers",
    ];
    let (mut cluster, _) = cluster_with(3, &[&NUMBERS[..], &lone].concat()).await;
    assert_sound(&cluster);
    cluster.nodes.iter_mut().for_each(NodeProcess::kill);
    let recover = |flags: &[&str]| {
        Finished::of(windrow().args(["recover", "--data-dir"]).arg(cluster.nodes[1].data_dir()).args(flags)).unwrap()
    };
    let preview = recover(&[]);
    assert_mentions(
        &preview.stdout,
        &["numbers: this node has 4 of 4 shards\n", "lone: this node has 1 of 3 shards; the rows"],
    );
    assert_mentions(&preview.failure().unwrap(), &["nothing was changed"]);
    let printed = recover(&["--accept-data-loss"]).success().unwrap();

    cluster.nodes[1].flags.pop();
    cluster.nodes[1].restart().unwrap();
    let mut survivor = Session::open(&cluster.nodes[1]).await.unwrap();
    survivor.sql("INSERT INTO lone SELECT id FROM numbers").await.unwrap();
    for statement in printed.lines().filter(|line| line.starts_with("  ")) {
        survivor.sql(statement).await.unwrap();
    }
    // Exactly the values of the lost rows are free.
    let kept: u32 = survivor.sql("SELECT count(*) FROM codes").await.unwrap()[0].parse().unwrap();
    assert!((200..500).contains(&kept), "{kept}");
    for values in ["id + 1000, id * 7, NULL::int", "id + 2000, NULL::int, -id"] {
        survivor.sql(format!("INSERT INTO codes SELECT {values} FROM numbers ON CONFLICT DO NOTHING")).await.unwrap();
    }
    let counts = r#"SELECT count("A code"), count(DISTINCT "A code"), count(other), count(DISTINCT other) FROM codes"#;
    assert_eq!(survivor.sql(counts).await.unwrap(), ["1000|1000|1000|1000"]);
    survivor.sql("DROP TABLE codes").await.unwrap();
    cluster.add(&[1]).unwrap().restart().unwrap();
    assert_even(&cluster, 2, 4 * 2 + 3);
    assert_sound(&cluster);
    assert_eq!(session(&cluster, 3).await.sql("SELECT sum(id) FROM lone").await.unwrap(), ["500500"]);
}
