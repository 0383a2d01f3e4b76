//! Backups, and what comes back from them.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use windrow_cluster_tests::{Cluster, Finished, assert_mentions, eventually, windrow};
use windrow_proto::Client;

use crate::{add_user, answer, client, guarded, options};

const BANK: &str = "CREATE SCHEMA bank;
    CREATE TABLE bank.accounts (id SERIAL PRIMARY KEY, name TEXT UNIQUE, gone INT, balance BIGINT CHECK (balance > -99999));
    INSERT INTO bank.accounts (name, balance) SELECT 'n' || i, 100 FROM generate_series(1, 50) i;
    CREATE TABLE notes (note CHAR(4)) WITH (shards = 2);
    INSERT INTO notes VALUES ('a'), ('a'), (NULL)";
const LATER: &str = "CREATE INDEX by_balance ON bank.accounts (balance);
    ALTER TABLE bank.accounts DROP COLUMN gone; ALTER TABLE bank.accounts ADD COLUMN kind TEXT DEFAULT 'plain';
    CREATE VIEW total AS SELECT count(kind), sum(balance) FROM bank.accounts";

fn admin(cluster: &Cluster, arguments: &[&str]) -> Finished {
    cluster.admin(arguments).unwrap()
}

fn offline(arguments: &[&str]) -> Finished {
    Finished::of(windrow().args(["admin", "--host", "127.0.0.1:1", "backups"]).args(arguments)).unwrap()
}

async fn run(client: &mut Client, script: &str) {
    for sql in script.split(';') {
        client.query(sql, &[]).await.unwrap();
    }
}

async fn backup_under_transfers(cluster: &Cluster, dir: &str) {
    let (is_over, transfers) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let mut tellers = tokio::task::JoinSet::new();
    for seed in 0..3 {
        let (mut client, mut random) =
            (client(&cluster.nodes[seed % cluster.nodes.len()]).await, fastrand::Rng::with_seed(seed as u64));
        let (is_over, transfers) = (is_over.clone(), transfers.clone());
        tellers.spawn(async move {
            while !is_over.load(SeqCst) {
                let [from, to] = ["-", "+"].map(|sign| {
                    format!("UPDATE bank.accounts SET balance = balance {sign} 7 WHERE id = {}", random.u8(1..=50))
                });
                transfers.fetch_add(client.query(&format!("{from}; {to}"), &[]).await.is_ok().into(), SeqCst);
            }
        });
    }
    tokio::task::block_in_place(|| {
        eventually(|| (transfers.load(SeqCst) > 20).then_some(()).ok_or(anyhow::anyhow!("too few transfers"))).unwrap();
        admin(cluster, &["backup", dir]).success().unwrap();
    });
    is_over.store(true, SeqCst);
    tellers.join_all().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_transfers_goes_from_three_nodes_to_one_and_back() {
    let (scratch, mut from) = (tempfile::tempdir().unwrap(), guarded(3, &[], &[]));
    let dir = scratch.path().to_str().unwrap();
    run(&mut client(&from.nodes[0]).await, &format!("{BANK}; {LATER}")).await;
    add_user(&from.nodes[0], "reader", "read");
    for (nodes, accounts) in [(1, 50), (3, 51)] {
        backup_under_transfers(&from, dir).await;
        drop(from);
        let to = guarded(nodes, &[], &[]);
        assert_mentions(&admin(&to, &["restore", dir]).success().unwrap(), &["2 tables"]);
        let mut reader =
            Client::connect_with(&to.nodes[nodes - 1].frames, options("reader", Some("redaer"))).await.unwrap();
        assert_eq!(answer(&mut reader, "SELECT * FROM total").await, [format!("{accounts}|5000")]);
        assert_eq!(answer(&mut reader, "SELECT * FROM notes ORDER BY 1 LIMIT 2").await, ["a   "; 2]);
        let indexes = "SELECT indexname FROM pg_indexes WHERE schemaname = 'bank' ORDER BY 1";
        assert_eq!(answer(&mut reader, indexes).await, ["accounts_name_key", "accounts_pkey", "by_balance"]);
        let mut writer = client(&to.nodes[0]).await;
        assert_eq!(
            answer(&mut writer, "INSERT INTO bank.accounts (balance) VALUES (0) RETURNING id > 50").await,
            ["t"]
        );
        assert_eq!(answer(&mut writer, "INSERT INTO notes VALUES ('b'), ('c')").await, ["2"]);
        assert_mentions(&answer(&mut writer, "INSERT INTO bank.accounts (name) VALUES ('n7')").await[0], &["23505"]);
        to.settle().unwrap();
        admin(&to, &["verify"]).success().unwrap();
        from = to;
    }
}

fn largest_file(dir: &Path) -> std::path::PathBuf {
    let files = std::fs::read_dir(dir.join("files")).unwrap().map(|entry| entry.unwrap().path());
    files.max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

#[tokio::test]
async fn a_second_backup_copies_little_and_a_damaged_one_restores_nothing() {
    let (scratch, cluster) = (tempfile::tempdir().unwrap(), guarded(1, &[], &[]));
    let (dir, mut client) = (scratch.path().to_str().unwrap(), client(&cluster.nodes[0]).await);
    let fill = "INSERT INTO t SELECT i, 0, md5(i::text) FROM generate_series(1, 60000) i";
    run(
        &mut client,
        &format!("CREATE TABLE t (id INT PRIMARY KEY, n INT, pad TEXT); {fill}; CREATE TABLE other (a INT)"),
    )
    .await;
    admin(&cluster, &["compact", "t"]).success().unwrap();
    let first = cluster.admin_json(&["backup", dir]).unwrap();
    run(&mut client, "UPDATE t SET n = 1 WHERE id % 1000 = 0; INSERT INTO other VALUES (1)").await;
    let second = cluster.admin_json(&["backup", dir]).unwrap();
    let [whole, copied] = [&first, &second].map(|backup| backup["copied_bytes"].as_u64().unwrap());
    assert!(copied > 0 && copied < whole / 10 && second["rows"] == 60_001, "{first} {second}");

    // What an interrupted backup leaves harms nothing.
    std::fs::write(scratch.path().join("files/.tmpAbCdEf"), "half a file").unwrap();
    assert_mentions(&offline(&["list", dir]).success().unwrap(), &["60,000", "60,001"]);
    assert_mentions(&admin(&cluster, &["restore", dir]).failure().unwrap(), &["exists already", "--replace"]);
    admin(&cluster, &["restore", dir, "--backup", "1", "--table", "t", "--replace"]).success().unwrap();
    let state = "SELECT count(*), sum(n), (SELECT count(*) FROM other) FROM t";
    assert_eq!(answer(&mut client, state).await, ["60000|0|1"]);

    for path in [largest_file(scratch.path()), scratch.path().join("backups/2.json")] {
        let whole = std::fs::read(&path).unwrap();
        let mut damaged = whole.clone();
        damaged[whole.iter().rposition(u8::is_ascii_digit).unwrap()] ^= 1;
        std::fs::write(&path, damaged).unwrap();
        assert_mentions(
            &admin(&cluster, &["restore", dir, "--replace"]).failure().unwrap(),
            &["nothing was restored", "damaged"],
        );
        assert_eq!(offline(&["verify", dir]).status.code(), Some(3));
        offline(&["prune", dir, "--keep", "1"]).failure().unwrap();
        std::fs::write(&path, whole).unwrap();
    }
    assert_eq!(answer(&mut client, state).await, ["60000|0|1"]);
    assert_eq!(answer(&mut client, "SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'restoring%'").await, ["0"]);

    assert_mentions(&offline(&["prune", dir, "--keep", "1"]).success().unwrap(), &["1 backup"]);
    assert!(!scratch.path().join("files/.tmpAbCdEf").exists());
    offline(&["verify", dir]).success().unwrap();
    admin(&cluster, &["restore", dir, "--replace"]).success().unwrap();
    assert_eq!(answer(&mut client, state).await, ["60000|60|1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn enums_and_domains_come_back_with_the_tables_that_need_them() {
    let (scratch, from) = (tempfile::tempdir().unwrap(), guarded(1, &[], &[]));
    let dir = scratch.path().to_str().unwrap();
    let script = "CREATE SCHEMA kinds; CREATE TYPE kinds.size AS ENUM ('s', 'm', 'l'); CREATE TYPE spare AS ENUM ('x');
        CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN large AS TEXT CHECK (VALUE::kinds.size > 's');
        CREATE TABLE t (n NUMERIC PRIMARY KEY, moods mood[], size large, span INTERVAL, word TEXT CHECK (word::mood > 'sad'));
        INSERT INTO t VALUES (1.50, '{glad,NULL}', 'l', '1 mon 2 hours', 'glad')";
    run(&mut client(&from.nodes[0]).await, script).await;
    admin(&from, &["backup", dir]).success().unwrap();
    let types = "SELECT typname FROM pg_type WHERE typtype IN ('e', 'd') ORDER BY 1";
    for (arguments, restored_types) in [
        (&["restore", dir][..], &["large", "mood", "size", "spare"][..]),
        (&["restore", dir, "--table", "t"], &["large", "mood", "size"]),
    ] {
        let to = guarded(1, &[], &[]);
        admin(&to, arguments).success().unwrap();
        let mut client = client(&to.nodes[0]).await;
        assert_eq!(answer(&mut client, "SELECT * FROM t").await, ["1.50|{glad,NULL}|l|1 mon 02:00:00|glad"]);
        assert_eq!(answer(&mut client, types).await, restored_types);
        for (row, state) in [("(1.5)", "23505"), ("(2, NULL, 's')", "23514"), ("(2, NULL, 'm', NULL, 'sad')", "23514")]
        {
            let refusal = client.query(&format!("INSERT INTO t VALUES {row}"), &[]).await.map(drop).unwrap_err();
            assert_eq!(refusal.sqlstate(), Some(state), "{row}");
        }
    }
}
