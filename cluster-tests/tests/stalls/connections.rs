//! A connection between two nodes that dies without a word.

use std::sync::{Arc, Mutex};

use anyhow::ensure;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use windrow_cluster_tests::{Cluster, assert_mentions, eventually};

use crate::{FLAGS, TURN, assert_serve_in_time, fill};

const RELAY_HOST: &str = "127.0.0.11";

/// For each connection so far, what makes it pass nothing more, in either direction, and stay open.
type Switches = Arc<Mutex<Vec<oneshot::Sender<()>>>>;

async fn relay(listener: TcpListener, target: String, switches: Switches) {
    loop {
        let (mut caller, _) = listener.accept().await.unwrap();
        let Ok(mut callee) = TcpStream::connect(&target).await else { continue };
        caller.set_nodelay(true).and(callee.set_nodelay(true)).unwrap();
        let (switch, silenced) = oneshot::channel();
        switches.lock().unwrap().push(switch);
        tokio::spawn(async move {
            tokio::select! {
                _ = tokio::io::copy_bidirectional(&mut caller, &mut callee) => {}
                Ok(()) = silenced => std::future::pending().await,
            }
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_one_connection_to_the_catalog_s_leader_may_go_silent() {
    let _turn = TURN.lock().await;
    let (mut cluster, switches) = (Cluster::empty(&FLAGS), Switches::default());
    let relayed = cluster.grpc_address(0).replace("127.0.0.1", RELAY_HOST);
    tokio::spawn(relay(TcpListener::bind(&relayed).await.unwrap(), cluster.grpc_address(0), switches.clone()));
    for flag in [format!("--advertise={RELAY_HOST}"), format!("--join={relayed}"), format!("--join={relayed}")] {
        let node = cluster.add(&[]).unwrap();
        node.flags = FLAGS.into_iter().map(String::from).chain([flag]).collect();
        node.restart().unwrap();
    }
    fill(&cluster).await;
    let others = [&cluster.nodes[1], &cluster.nodes[2]];
    assert_serve_in_time(&others, 0).await;
    assert_eq!(cluster.settle().unwrap()["catalog_leader"], 1);

    // Each of the two has one for heartbeats, one for replication, one for requests and one for bulk data.
    let mut connections = std::mem::take(&mut *switches.lock().unwrap());
    connections.retain(|switch| !switch.is_closed());
    assert_eq!(connections.len(), 8);
    // The last opened go first, since the loss of a node's heartbeats closes its other connections too.
    for (round, switch) in connections.into_iter().rev().enumerate() {
        let made = switches.lock().unwrap().len();
        switch.send(()).unwrap();
        assert_serve_in_time(&others, round + 1).await;
        eventually(|| {
            ensure!(switches.lock().unwrap().len() > made, "the connection has not been replaced");
            Ok(())
        })
        .unwrap();
        cluster.settle().unwrap();
    }
    for node in others {
        assert_eq!(node.metric("windrow_connections_replaced_total{node=\"1\"}").unwrap(), 3.0);
    }
    let status = cluster.admin(&["status"]).unwrap().success().unwrap();
    assert_mentions(&status, &["Node 2 has replaced 3 connections", "Node 3 has replaced 3 connections"]);
}
