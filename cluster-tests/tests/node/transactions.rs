use futures::future::join_all;
use windrow_cluster_tests::{Session, tagged};
use windrow_codec::frame::Request;

use crate::{assert_mentions, names, node_with, refusal};

const ACCOUNTS: [&str; 2] = [
    "CREATE TABLE accounts (id INT PRIMARY KEY, balance INT NOT NULL)",
    "INSERT INTO accounts SELECT i, 100 FROM generate_series(0, 9) AS i",
];

#[tokio::test]
async fn every_snapshot_holds_whole_transfers() {
    let (node, mut reader) = node_with(&ACCOUNTS).await;
    let transfers = join_all((0..4).map(async |seed| {
        let (mut session, mut random) = (Session::open(&node).await.unwrap(), fastrand::Rng::with_seed(seed));
        for _ in 0..25 {
            let from = random.u8(..10);
            let to = (from + random.u8(1..10)) % 10;
            let sql = format!("UPDATE accounts SET balance = balance + CASE id WHEN {to} THEN 7 ELSE -7 END WHERE id IN ({from}, {to})");
            assert_eq!(session.sql(sql).await.unwrap(), ["2"]);
        }
    }));
    let audits = async {
        loop {
            assert_eq!(reader.sql("SELECT sum(balance), count(*) FROM accounts").await.unwrap(), ["1000|10"]);
        }
    };
    tokio::select! { _ = transfers => {}, () = audits => {} }
    assert_eq!(Session::open(&node).await.unwrap().sql("SELECT sum(balance) FROM accounts").await.unwrap(), ["1000"]);
}

#[tokio::test]
async fn no_update_is_lost_and_a_wide_one_is_not_starved() {
    let (node, mut reader) = node_with(&ACCOUNTS).await;
    join_all((0..6).map(async |writer| {
        let mut session = Session::open(&node).await.unwrap();
        let (condition, times) = if writer == 0 { ("", 10) } else { (" WHERE id = 3", 100) };
        for _ in 0..times {
            session.sql(format!("UPDATE accounts SET balance = balance + 1{condition}")).await.unwrap();
        }
    }))
    .await;
    assert_eq!(
        reader.sql("SELECT balance FROM accounts WHERE id IN (2, 3) ORDER BY id").await.unwrap(),
        ["110", "610"]
    );
}

#[tokio::test]
async fn of_racing_inserts_of_the_same_keys_one_wins() {
    let (node, mut reader) = node_with(&ACCOUNTS[..1]).await;
    for round in 0..10 {
        let results = join_all((0..6).map(async |writer| {
            let rows: Vec<_> = (0..=writer).map(|i| format!("({}, {writer})", round * 10 + i)).collect();
            Session::open(&node).await.unwrap().sql(format!("INSERT INTO accounts VALUES {}", rows.join(", "))).await
        }))
        .await;
        let (won, lost): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
        lost.into_iter().for_each(|result| assert_mentions(&refusal(result), &["23505"]));
        let stored = reader.sql(format!("SELECT count(*) FROM accounts WHERE id >= {}", round * 10)).await.unwrap();
        assert_eq!(won.into_iter().map(Result::unwrap).collect::<Vec<_>>(), [stored]);
    }
}

#[tokio::test]
async fn a_stream_blocks_nobody_and_loses_to_a_write_that_overtook_it() {
    let (node, mut other) = node_with(&ACCOUNTS).await;
    let mut streamer = Session::open(&node).await.unwrap();
    streamer.call(Request::StreamStart { table: "accounts".into(), columns: names(&["id", "balance"]) }).await.unwrap();
    streamer.call(Request::StreamRows(tagged((0..20).map(|id| [id.into(), 0.into()])))).await.unwrap();
    other.sql("UPDATE accounts SET balance = 101 WHERE id = 4").await.unwrap();
    node.run("admin", &["compact", "accounts"]).unwrap().success().unwrap();
    assert_mentions(&refusal(streamer.call(Request::StreamCommit).await), &["40001"]);
    assert_eq!(other.sql("SELECT sum(balance), count(*) FROM accounts").await.unwrap(), ["1001|10"]);
}

#[tokio::test]
async fn a_stream_into_a_dropped_table_never_reaches_its_namesake() {
    let (_node, mut session) = node_with(&ACCOUNTS).await;
    session.call(Request::StreamStart { table: "accounts".into(), columns: names(&["id", "balance"]) }).await.unwrap();
    session.call(Request::StreamRows(tagged((0..20).map(|id| [id.into(), 0.into()])))).await.unwrap();
    session.sql("DROP TABLE accounts").await.unwrap();
    session.sql(ACCOUNTS[0]).await.unwrap();
    assert_mentions(&refusal(session.call(Request::StreamCommit).await), &["42P01"]);
    assert_eq!(session.sql("SELECT count(*) FROM accounts").await.unwrap(), ["0"]);
}
