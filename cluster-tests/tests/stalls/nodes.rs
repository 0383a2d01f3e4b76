//! A node whose disk or whose request threads hang.

use std::time::{Duration, Instant};

use anyhow::ensure;
use windrow_cluster_tests::{Cluster, NodeProcess, Session, assert_mentions, eventually, has, skip};
use windrow_codec::frame::Request;

use crate::hang::Hang;
use crate::{FLAGS, TURN, assert_serve_in_time, fill};

fn assert_named(cluster: &Cluster, sick: usize, cause: &str) {
    let (victim, id) = (&cluster.nodes[sick], sick + 1);
    eventually(|| {
        ensure!(victim.run("admin", &["health"])?.stdout == "Not serving\n");
        Ok(())
    })
    .unwrap();
    assert_mentions(&victim.page("/readyz").unwrap(), &[&format!("node {id} has stalled"), cause]);
    for node in &cluster.nodes {
        let status = node.run("admin", &["status", "--check"]).unwrap();
        assert_eq!(status.status.code(), Some(3));
        let line = status.stdout.lines().find(|line| line.contains(&victim.frames)).unwrap();
        assert_mentions(line, &[&format!("stalled ({cause})")]);
        assert_eq!(status.stdout.matches("stalled").count(), 1, "{}", status.stdout);
        assert_eq!(node.metric(&format!("windrow_node_stalled{{node=\"{id}\",cause=\"{cause}\"}}")).unwrap(), 1.0);
    }
}

fn assert_stops(node: &mut NodeProcess, hung: Hang) {
    node.signal(libc::SIGTERM).unwrap();
    eventually(|| {
        ensure!(node.log().contains("stopped, and the next start will replay the log"));
        Ok(())
    })
    .unwrap();
    // Even a process that has exited is not gone until strace lets go of its threads.
    drop(hung);
    assert!(node.wait_for_exit().unwrap().success());
}

/// It befalls a follower of the catalog first, and then its leader.
async fn fail_over(hang: fn(&NodeProcess) -> Hang, cause: &str) {
    if !has("strace", &["-V"]) {
        return skip("a stalled node", "strace");
    }
    let _turn = TURN.lock().await;
    let mut cluster = Cluster::start(3, &FLAGS).unwrap();
    fill(&cluster).await;
    for (round, is_leader) in [false, true].into_iter().enumerate() {
        let leader = cluster.settle().unwrap()["catalog_leader"].as_u64().unwrap() as usize - 1;
        let sick = if is_leader { leader } else { (leader + 1) % 3 };
        let others = [&cluster.nodes[(sick + 1) % 3], &cluster.nodes[(sick + 2) % 3]];
        let hung = hang(&cluster.nodes[sick]);
        assert_serve_in_time(&others, round + 1).await;
        assert_named(&cluster, sick, cause);
        if is_leader {
            assert_stops(&mut cluster.nodes[sick], hung);
            cluster.nodes[sick].restart().unwrap();
        } else {
            drop(hung);
        }
        eventually(|| cluster.admin(&["status", "--check"])?.success()).unwrap();
        assert_serve_in_time(&[&cluster.nodes[sick]], round + 10).await;
    }
    cluster.settle().unwrap();
    cluster.admin(&["verify"]).unwrap().success().unwrap();
}

#[tokio::test]
async fn the_others_take_over_from_a_node_whose_syncs_hang() {
    fail_over(Hang::of_syncs, "disk").await;
}

#[tokio::test]
async fn the_others_take_over_from_a_node_whose_request_threads_are_stuck() {
    fail_over(Hang::of_request_threads, "threads").await;
}

#[tokio::test]
async fn a_transaction_that_is_undecided_for_a_minute_is_shown() {
    if !has("strace", &["-V"]) {
        return skip("an undecided transaction", "strace");
    }
    let turn = TURN.lock().await;
    let cluster = Cluster::start(3, &FLAGS).unwrap();
    let mut setup = Session::open(&cluster.nodes[0]).await.unwrap();
    setup.sql("CREATE TABLE lone (id INT) WITH (shards = 1, replicas = 1)").await.unwrap();
    setup.sql("CREATE TABLE held (id INT) WITH (shards = 1)").await.unwrap();
    cluster.settle().unwrap();
    let sick = cluster.admin_json(&["shards", "lone"]).unwrap()[0]["leader"].as_u64().unwrap() as usize - 1;
    let well = &cluster.nodes[(sick + 1) % 3];
    let undecided = || {
        let status: serde_json::Value = serde_json::from_str(&well.run("admin", &["status", "--json"])?.success()?)?;
        anyhow::Ok(status["undecided_transactions"].as_array().cloned().unwrap_or_default())
    };

    // The only replica of one of its shards cannot log its part.
    let mut session = Session::open(well).await.unwrap();
    session.sql("BEGIN; INSERT INTO lone VALUES (1); INSERT INTO held VALUES (1)").await.unwrap();
    let (hung, began) = (Hang::of_syncs(&cluster.nodes[sick]), Instant::now());
    session.0.send(&Request::Query { sql: "COMMIT".into() }).unwrap();
    session.0.flush().await.unwrap();
    drop(turn);
    tokio::time::sleep(Duration::from_secs(55)).await;
    let _turn = TURN.lock().await;
    let shown = eventually(|| undecided()?.pop().ok_or(anyhow::anyhow!("none is shown"))).unwrap();
    assert!((60..=began.elapsed().as_secs()).contains(&shown["seconds"].as_u64().unwrap()), "{shown}");
    assert_eq!(shown["tables"], serde_json::json!(["held"]));
    let checked = well.run("admin", &["status", "--check"]).unwrap();
    assert_eq!(checked.status.code(), Some(3));
    assert_mentions(&checked.stdout, &[&format!("Transaction {} has been undecided for", shown["id"]), "held"]);
    let counts = cluster.nodes.iter().map(|node| node.metric("windrow_undecided_transactions").unwrap());
    assert_eq!(counts.sum::<f64>(), 1.0);

    drop(hung);
    session.reply().await.unwrap();
    assert_eq!(session.sql("SELECT * FROM lone UNION ALL SELECT * FROM held").await.unwrap(), ["1", "1"]);
    eventually(|| cluster.admin(&["status", "--check"])?.success()).unwrap();
}
