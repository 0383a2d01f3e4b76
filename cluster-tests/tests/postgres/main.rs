//! The PostgreSQL port, from the outside.

mod comparison;
mod drivers;
mod errors;
mod foreign_keys;
mod joins;
mod locks;
mod meetings;
mod protocol;
mod races;
mod schema;
mod transactions;

use tokio_postgres::Client;
use windrow_cluster_tests::postgres::{connect, texts};
use windrow_cluster_tests::{Cluster, has};

fn cluster(nodes: usize) -> Cluster {
    Cluster::start(nodes, &["--memory", "256MB"]).unwrap()
}

/// A connection to one of the nodes, counted round and round.
async fn client(cluster: &Cluster, node: usize) -> Client {
    connect(&cluster.nodes[node % cluster.nodes.len()].postgres).await.unwrap()
}

async fn cluster_with(nodes: usize, script: &str) -> (Cluster, Client) {
    let cluster = cluster(nodes);
    let client = client(&cluster, 0).await;
    rows(&client, script).await;
    (cluster, client)
}

async fn rows(client: &Client, sql: &str) -> Vec<String> {
    texts(client, sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
}

/// The SQLSTATE of a failure, or `ok`.
fn state<T>(result: Result<T, tokio_postgres::Error>) -> String {
    result.map_or_else(|error| error.code().map_or(error.to_string(), |code| code.code().into()), |_| "ok".into())
}

async fn outcome(client: &Client, sql: &str) -> String {
    state(client.batch_execute(sql).await)
}

fn in_crate(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}
