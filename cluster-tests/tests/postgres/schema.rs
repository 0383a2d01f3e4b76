//! Changes to the schema while others write, and across restarts.

use std::cell::Cell;

use crate::{client, cluster_with, outcome, rows};

#[tokio::test]
async fn no_write_is_lost_to_a_change_of_its_table() {
    let (cluster, admin) = cluster_with(3, "CREATE TABLE t (id INT, n INT, old TEXT) WITH (shards = 3)").await;
    let (written, is_over) = (Cell::new(0), Cell::new(false));
    let write = async |node: usize| {
        let writer = client(&cluster, node).await;
        for id in (node..).step_by(2).take_while(|_| !is_over.get()) {
            rows(&writer, &format!("INSERT INTO t (id, n) VALUES ({id}, {id})")).await;
            written.set(written.get() + 1);
        }
    };
    let alter = async {
        for change in [
            "ADD COLUMN added INT NOT NULL DEFAULT 7",
            "ADD PRIMARY KEY (id)",
            "ADD UNIQUE (n)",
            "DROP COLUMN old",
            "ADD CHECK (n > 0)",
            "SET (replicas = 2)",
        ] {
            let before = written.get();
            while written.get() < before + 5 {
                tokio::time::sleep(std::time::Duration::from_millis(5)).await;
            }
            rows(&admin, &format!("ALTER TABLE t {change}")).await;
        }
        is_over.set(true);
    };
    tokio::join!(write(1), write(2), alter);
    let expected = format!("{0}|{0}|{1}", written.get(), 7 * written.get());
    assert_eq!(rows(&admin, "SELECT count(*), count(DISTINCT id), sum(added) FROM t").await, [expected]);
    let repeats = "INSERT INTO t SELECT -id, n FROM t ON CONFLICT (n) DO NOTHING RETURNING id";
    assert_eq!(rows(&admin, repeats).await, [""; 0]);
}

#[tokio::test]
async fn an_open_transaction_cannot_slip_past_a_new_constraint() {
    let (cluster, admin) = cluster_with(3, "CREATE TABLE t (id INT, n INT); INSERT INTO t VALUES (1, 1)").await;
    let writer = client(&cluster, 1).await;
    for (row, change) in [
        ("2, -1", "ADD CHECK (n > 0)"),
        ("2, 1", "ADD UNIQUE (n)"),
        ("2, NULL", "ALTER n SET NOT NULL"),
        ("1, 2", "ADD PRIMARY KEY (id)"),
    ] {
        rows(&writer, &format!("BEGIN; INSERT INTO t VALUES ({row})")).await;
        rows(&admin, &format!("ALTER TABLE t {change}")).await;
        assert_eq!(outcome(&writer, "COMMIT").await, "40001", "{change}");
    }
    assert_eq!(rows(&admin, "SELECT * FROM t").await, ["1|1"]);
}

#[tokio::test]
async fn the_schema_and_its_sequences_outlive_a_kill() {
    let script = "CREATE SCHEMA s; CREATE TABLE s.t (id SERIAL PRIMARY KEY, a TEXT UNIQUE, b INT CHECK (b > 0));
        INSERT INTO s.t (a) VALUES ('one'); CREATE VIEW v AS SELECT id, a FROM s.t;
        ALTER TABLE s.t ADD COLUMN c INT DEFAULT 5; ALTER TABLE s.t RENAME a TO name; ALTER TABLE s.t RENAME TO u";
    let (mut cluster, _) = cluster_with(3, script).await;
    cluster.restart(0..3).unwrap();
    let client = client(&cluster, 0).await;
    assert_eq!(outcome(&client, "INSERT INTO s.u (name) VALUES ('one')").await, "23505");
    assert_eq!(outcome(&client, "INSERT INTO s.u (b) VALUES (0)").await, "23514");
    rows(&client, "INSERT INTO s.u (name, c) VALUES ('two', 6)").await;
    assert_eq!(rows(&client, "SELECT a, c FROM v JOIN s.u USING (id) ORDER BY id").await, ["one|5", "two|6"]);
}

#[tokio::test]
async fn a_prepared_write_whose_result_has_changed_fails_and_stores_nothing() {
    let tables = "CREATE SCHEMA other; CREATE TABLE t (n INT); CREATE TABLE other.t (n INT, note TEXT)";
    let (_cluster, client) = cluster_with(1, tables).await;
    let insert = client.prepare("INSERT INTO t (n) VALUES (1) RETURNING *").await.unwrap();
    for change in ["SET search_path = other", "RESET search_path; ALTER TABLE t ADD COLUMN more INT"] {
        rows(&client, change).await;
        assert_eq!(crate::state(client.query(&insert, &[]).await), "0A000", "{change}");
        assert_eq!(rows(&client, "SELECT count(*) FROM t").await, ["0"], "{change}");
    }
}
