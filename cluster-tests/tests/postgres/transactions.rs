//! Transactions that meet, that are large, or that lose their connection.

use futures::future::join_all;
use windrow_cluster_tests::assert_mentions;

use crate::{client, cluster_with, outcome, rows};

const BANK: &str = "CREATE TABLE accounts (id INT PRIMARY KEY, balance INT NOT NULL, owner TEXT UNIQUE);
    CREATE TABLE moves (id SERIAL PRIMARY KEY, amount INT);
    INSERT INTO accounts SELECT i, 100 FROM generate_series(0, 9) AS i";

#[tokio::test]
async fn of_two_transactions_that_write_one_row_the_second_fails() {
    let (cluster, first) = cluster_with(3, BANK).await;
    let second = client(&cluster, 1).await;
    let update = "UPDATE accounts SET balance = balance + 1 WHERE id = 1";
    for (winner, loser) in [
        (update, update),
        ("SELECT * FROM accounts WHERE id < 3 FOR UPDATE", update),
        (update, "SELECT * FROM accounts WHERE id = 1 FOR UPDATE"),
        (update, "TRUNCATE accounts"),
        ("UPDATE accounts SET id = 20 WHERE id = 2", "DELETE FROM accounts WHERE id = 2"),
        ("INSERT INTO accounts VALUES (30, 0)", "INSERT INTO accounts VALUES (30, 1) ON CONFLICT DO NOTHING"),
        ("INSERT INTO accounts VALUES (40, 0, 'x')", "UPDATE accounts SET owner = 'x' WHERE id = 5"),
    ] {
        rows(&first, &format!("BEGIN; {winner}")).await;
        rows(&second, &format!("BEGIN; INSERT INTO moves (amount) VALUES (1); {loser}")).await;
        assert_eq!([outcome(&first, "COMMIT").await, outcome(&second, "COMMIT").await], ["ok", "40001"], "{loser}");
    }
    let totals = "SELECT count(*), sum(balance), count(owner), (SELECT count(*) FROM moves) FROM accounts";
    assert_eq!(rows(&second, totals).await, ["12|1003|1|0"]);
}

#[tokio::test]
async fn transfers_across_tables_and_nodes_are_whole_in_every_snapshot() {
    let (cluster, auditor) = cluster_with(3, BANK).await;
    let transfers = join_all((0..3).map(async |node| {
        let (client, mut random, mut done) = (client(&cluster, node).await, fastrand::Rng::with_seed(node as u64), 0);
        while done < 20 {
            let (id, amount) = (random.u8(..4), random.i32(1..9));
            let balance = rows(&client, &format!("BEGIN; SELECT balance FROM accounts WHERE id = {id}")).await;
            let left = balance[0].parse::<i32>().unwrap() - amount;
            let script = format!(
                "UPDATE accounts SET balance = {left} WHERE id = {id}; INSERT INTO moves (amount) VALUES ({amount})"
            );
            rows(&client, &script).await;
            match &outcome(&client, "COMMIT").await[..] {
                "ok" => done += 1,
                other => assert_eq!(other, "40001"),
            }
        }
    }));
    let audits = async {
        loop {
            let sums = "BEGIN; SELECT sum(balance) FROM accounts; SELECT coalesce(sum(amount), 0) FROM moves; COMMIT";
            assert_eq!(rows(&auditor, sums).await.iter().map(|sum| sum.parse::<i32>().unwrap()).sum::<i32>(), 1000);
        }
    };
    tokio::select! { _ = transfers => {}, () = audits => {} }
    assert_eq!(rows(&client(&cluster, 1).await, "SELECT count(*) FROM moves").await, ["60"]);
}

#[tokio::test]
async fn a_transaction_that_goes_to_files_reads_its_writes_and_survives_a_kill() {
    let (mut cluster, writer) = cluster_with(3, "CREATE TABLE t (id INT PRIMARY KEY, n INT, pad TEXT)").await;
    let insert = |ids: &str| format!("INSERT INTO t SELECT i, 1, repeat('x', 4000) FROM generate_series({ids}) AS i");
    let totals = "SELECT count(*), sum(n), min(id), max(id) FROM t";
    rows(&writer, &insert("1, 1000")).await;
    rows(&writer, &format!("BEGIN; {}", insert("1001, 3000"))).await;
    // Each of these stays in memory, until together they are too many.
    for first in (3001..9000).step_by(300) {
        rows(&writer, &insert(&format!("{first}, {}", first + 299))).await;
    }
    rows(&writer, "DELETE FROM t WHERE id % 3 = 0; UPDATE t SET n = 2 WHERE id % 3 = 1; SAVEPOINT s").await;
    assert_eq!(rows(&writer, &format!("TRUNCATE t; {totals}")).await, ["0|NULL|NULL|NULL"]);
    rows(&writer, "ROLLBACK TO s; UPDATE t SET id = -id WHERE id % 3 = 2").await;
    let upsert = " ON CONFLICT (id) DO UPDATE SET n = t.n + excluded.n";
    rows(&writer, &(insert("1, 1500") + upsert)).await;
    assert_eq!(rows(&writer, totals).await, ["7000|10500|-8999|8998"]);
    assert_eq!(rows(&client(&cluster, 1).await, totals).await, ["1000|1000|1|1000"]);
    rows(&writer, "COMMIT").await;
    cluster.nodes[0].kill();
    assert_eq!(rows(&client(&cluster, 1).await, totals).await, ["7000|10500|-8999|8998"]);
}

#[tokio::test]
async fn an_idle_transaction_is_ended() {
    let (cluster, idler) = cluster_with(1, BANK).await;
    rows(&idler, "SET idle_in_transaction_session_timeout = 50; BEGIN; DELETE FROM accounts").await;
    while !idler.is_closed() {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    assert_eq!(rows(&client(&cluster, 0).await, "SELECT count(*) FROM accounts").await, ["10"]);
}

#[tokio::test]
async fn the_rust_client_does_not_go_on_with_half_a_transaction() {
    let (mut cluster, _) = cluster_with(3, BANK).await;
    let mut own = windrow_proto::Client::connect(&cluster.hosts(0..3).join(",")).await.unwrap();
    for sql in ["BEGIN", "UPDATE accounts SET balance = 0 WHERE id = 1"] {
        own.query(sql, &[]).await.unwrap();
    }
    cluster.nodes[0].kill();
    own.query("SELECT 1", &[]).await.unwrap_err();
    for sql in ["UPDATE accounts SET balance = 200 WHERE id = 2", "COMMIT"] {
        assert_mentions(&own.query(sql, &[]).await.unwrap_err().to_string(), &["send ROLLBACK"]);
    }
    own.query("ROLLBACK", &[]).await.unwrap();
    let unchanged = own.query("SELECT count(*) FROM accounts WHERE balance = 100", &[]).await.unwrap();
    assert_eq!(unchanged.rows().unwrap(), [[10.into()]]);
}
