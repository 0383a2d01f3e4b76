//! Statements that meet a change to the schema, or each other's loads.

use std::cell::Cell;
use std::pin::Pin;
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use futures::SinkExt;
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, CopyInSink};
use windrow_cluster_tests::{Finished, has, skip};

use crate::{client, cluster_with, outcome, rows};

/// What takes longer than this has hung.
const HANG: Duration = Duration::from_secs(50);

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_races_the_drop_of_its_deciding_table_is_whole() {
    for nodes in [1, 3] {
        let (cluster, admin) = cluster_with(nodes, "SELECT 1").await;
        let writer = client(&cluster, 1).await;
        for round in 0..40 {
            rows(&admin, "CREATE TABLE a (id INT) WITH (shards = 1); CREATE TABLE b (id INT) WITH (shards = 2)").await;
            rows(&writer, "BEGIN; INSERT INTO a VALUES (1); INSERT INTO b VALUES (1), (2), (3)").await;
            let after = async |milliseconds: u64, client: &Client, sql| {
                sleep(Duration::from_millis(milliseconds)).await;
                outcome(client, sql).await
            };
            let (committed, dropped) =
                tokio::join!(after(4, &writer, "COMMIT"), after(round % 10, &admin, "DROP TABLE a"));
            let count = timeout(HANG, rows(&admin, "SELECT count(*) FROM b")).await.expect("the table hangs");
            assert!(
                matches!((&*committed, &*dropped, &*count[0]), ("ok", "ok", "3") | ("42P01", "ok", "0")),
                "{committed}, {dropped}, {count:?}"
            );
            rows(&admin, "DROP TABLE b").await;
        }
    }
}

#[tokio::test]
async fn inserts_go_on_while_a_unique_constraint_is_dropped() {
    let (cluster, admin) = cluster_with(1, "CREATE TABLE t (id INT PRIMARY KEY, n INT) WITH (shards = 2)").await;
    let (written, is_over) = (Cell::new(0), Cell::new(false));
    let write = async |first: usize| {
        let writer = client(&cluster, 0).await;
        for id in (first..).step_by(4).take_while(|_| !is_over.get()) {
            rows(&writer, &format!("INSERT INTO t VALUES ({id}, {id})")).await;
            written.set(written.get() + 1);
        }
    };
    let alter = async {
        for change in ["ADD CONSTRAINT u UNIQUE (n)", "DROP CONSTRAINT u"].repeat(8) {
            let before = written.get();
            while written.get() < before + 8 {
                sleep(Duration::from_millis(1)).await;
            }
            rows(&admin, &format!("ALTER TABLE t {change}")).await;
        }
        is_over.set(true);
    };
    tokio::join!(join_all((0..4).map(write)), alter);
    assert_eq!(rows(&admin, "SELECT count(*) FROM t").await, [written.get().to_string()]);

    // So does a transaction that wrote the constraint's entries before it went.
    let writer = client(&cluster, 0).await;
    rows(&admin, "ALTER TABLE t ADD CONSTRAINT u UNIQUE (n)").await;
    rows(&writer, "BEGIN; INSERT INTO t VALUES (-1, -1)").await;
    rows(&admin, "ALTER TABLE t DROP CONSTRAINT u").await;
    rows(&writer, "INSERT INTO t VALUES (-2, -2); COMMIT").await;
    assert_eq!(rows(&admin, "SELECT id FROM t WHERE id < 0 ORDER BY id").await, ["-2", "-1"]);
}

/// Sends rows of an id and a hundred bytes of text, in pieces as clients do, and leaves the COPY open.
async fn start_copy(client: &Client, table: &str, count: usize) -> Pin<Box<CopyInSink<Bytes>>> {
    let mut sink = Box::pin(client.copy_in(&format!("COPY {table} FROM STDIN")).await.unwrap());
    for first in (0..count).step_by(500) {
        let ids = first..count.min(first + 500);
        sink.send(Bytes::from(ids.map(|id| format!("{id}\t{id:0100}\n")).collect::<String>())).await.unwrap();
    }
    sink
}

#[tokio::test]
async fn a_session_does_not_conflict_with_its_own_last_statement() {
    // psql sends its COPY as a simple query, which is then a load of its own and no part of a transaction.
    if !has("psql", &["--version"]) {
        return skip("TRUNCATE and then COPY", "psql");
    }
    let tables = "CREATE TABLE small (id INT PRIMARY KEY) WITH (shards = 1);
        CREATE TABLE t (id TEXT PRIMARY KEY) WITH (shards = 2)";
    let (cluster, client) = cluster_with(1, tables).await;
    // The small table decides the TRUNCATE at once. The large one's keys are in files, and are held while each is
    // looked up.
    let round = "INSERT INTO small VALUES (1);
        INSERT INTO t SELECT repeat('x', 200) || i FROM generate_series(1, 14000) AS i ON CONFLICT DO NOTHING;
        TRUNCATE small, t;
        COPY t FROM STDIN;\n";
    let keys: String = (1..=8).map(|number| format!("{}{number}\n", "x".repeat(200))).collect();
    let node = &cluster.nodes[0];
    let script = node.file("rounds.sql", format!("{round}{keys}\\.\n").repeat(3)).unwrap();
    let url = format!("postgres://windrow@{}/windrow", node.postgres);
    let mut psql = Command::new("psql");
    psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file", &script, &url]);
    Finished::of(&mut psql).unwrap().success().unwrap();
    assert_eq!(rows(&client, "SELECT count(*) FROM t").await, ["8"]);
}

/// Writes 10 MB, which is staged in files. With 256 MB, a node has room for four such loads' buffers.
async fn upsert(client: &Client, table: &str) -> String {
    let new = "SELECT i, repeat('x', 400) FROM generate_series(1, 25000) AS i";
    outcome(client, &format!("INSERT INTO {table} {new} ON CONFLICT (id) DO UPDATE SET pad = {table}.pad || 'y'")).await
}

#[tokio::test]
async fn large_upserts_do_not_wait_for_each_other() {
    let (cluster, admin) = cluster_with(1, "SELECT 1").await;
    let twice = async |table: &str| {
        let client = client(&cluster, 0).await;
        rows(&client, &format!("CREATE TABLE {table} (id INT PRIMARY KEY, pad TEXT) WITH (shards = 1)")).await;
        [upsert(&client, table).await, upsert(&client, table).await]
    };
    assert_eq!(join_all(["a", "b", "c", "d"].map(twice)).await, [["ok"; 2]; 4]);
    assert_eq!(rows(&admin, "SELECT count(*), min(length(pad)) FROM a").await, ["25000|401"]);
}

#[tokio::test]
async fn a_large_write_does_not_wait_for_idle_loads() {
    let tables = "CREATE TABLE t (id INT PRIMARY KEY, pad TEXT); CREATE TABLE loaded (id INT, pad TEXT)";
    let (cluster, admin) = cluster_with(1, tables).await;
    let loaders = join_all((0..4).map(|_| client(&cluster, 0))).await;
    let sinks = join_all(loaders.iter().map(|loader| start_copy(loader, "loaded", 50_000))).await;
    let waiting = "SELECT count(*) FROM windrow_queries WHERE kind = 'load' AND rows > 40000";
    while rows(&admin, waiting).await != ["4"] {
        sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(upsert(&admin, "t").await, "ok");
    for mut sink in sinks {
        assert_eq!(sink.as_mut().finish().await.unwrap(), 50_000);
    }
}
