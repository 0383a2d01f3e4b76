//! Statements that meet a change to the schema, or each other's loads.

use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::SinkExt;
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use tokio_postgres::Client;

use crate::{client, cluster_with, outcome, rows, state};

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

/// Rows of an id and about a hundred bytes of text.
fn lines(count: usize) -> Bytes {
    (0..count).map(|id| format!("{id}\t{id:0100}\n")).collect::<String>().into()
}

#[tokio::test]
async fn a_session_does_not_conflict_with_its_own_last_statement() {
    let (_cluster, client) = cluster_with(3, "CREATE TABLE t (id INT PRIMARY KEY, pad TEXT)").await;
    for round in 0..40 {
        rows(&client, "TRUNCATE t").await;
        let mut sink = pin!(client.copy_in("COPY t FROM STDIN").await.unwrap());
        sink.send(lines(50)).await.unwrap();
        assert_eq!(state(sink.finish().await), "ok", "in round {round}");
    }
}

#[tokio::test]
async fn large_writes_wait_neither_for_idle_loads_nor_for_each_other() {
    let tables = (0..4).map(|table| format!("CREATE TABLE t{table} (id INT PRIMARY KEY, pad TEXT) WITH (shards = 1);"));
    let (cluster, admin) = cluster_with(1, &tables.collect::<String>()).await;
    let upsert = async |table: usize| {
        let new = "SELECT i, repeat('x', 400) FROM generate_series(1, 15000) AS i";
        let sql = format!("INSERT INTO t{table} {new} ON CONFLICT (id) DO UPDATE SET pad = t{table}.pad || 'y'");
        outcome(&client(&cluster, 0).await, &sql).await
    };
    for _ in 0..2 {
        assert_eq!(timeout(HANG, join_all((0..4).map(upsert))).await.expect("they deadlock"), ["ok"; 4]);
    }

    let (loaders, mut sinks) = (join_all((0..4).map(|_| client(&cluster, 0))).await, Vec::new());
    rows(&admin, "CREATE TABLE loaded (id INT, pad TEXT) WITH (shards = 1)").await;
    for loader in &loaders {
        let sink = sinks.push_mut(Box::pin(loader.copy_in("COPY loaded FROM STDIN").await.unwrap()));
        sink.send(lines(50_000)).await.unwrap();
    }
    let waiting = "SELECT count(*) FROM windrow_queries WHERE kind = 'load' AND rows > 40000";
    while rows(&admin, waiting).await != ["4"] {
        sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(timeout(HANG, upsert(0)).await.expect("it waits for the idle loads"), "ok");
    for mut sink in sinks {
        assert_eq!(sink.as_mut().finish().await.unwrap(), 50_000);
    }
    assert_eq!(rows(&admin, "SELECT count(*), min(length(pad)) FROM t0").await, ["15000|402"]);
}
