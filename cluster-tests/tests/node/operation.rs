//! Running a node, and the commands around it.

use windrow_cluster_tests::{Finished, NodeProcess, Session, tagged, windrow};
use windrow_codec::frame::Request;

use crate::{assert_mentions, names, node_with, refusal};

const NUMBERS: [&str; 2] = [
    "CREATE TABLE numbers (id INT PRIMARY KEY, word TEXT) WITH (shards = 2)",
    "INSERT INTO numbers VALUES (1, 'one'), (20, '二十'), (3, E'\\x1b[2J')",
];

fn admin(node: &NodeProcess, arguments: &[&str]) -> serde_json::Value {
    serde_json::from_str(&node.run("admin", &[arguments, &["--json"]].concat()).unwrap().success().unwrap()).unwrap()
}

#[tokio::test]
async fn a_signal_stops_the_node_cleanly_and_drops_open_streams() {
    let (mut node, _) = node_with(&NUMBERS).await;
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut session = Session::open(&node).await.unwrap();
        session.call(Request::StreamStart { table: "numbers".into(), columns: names(&["id"]) }).await.unwrap();
        session.call(Request::StreamRows(tagged([[9.into()]]))).await.unwrap();
        assert!(node.stop_with(signal).unwrap().success());
        assert!(node.log().contains("stopped") && !node.log().contains("WARN"));
        node.restart().unwrap();
        assert_eq!(Session::open(&node).await.unwrap().sql("SELECT count(*) FROM numbers").await.unwrap(), ["3"]);
    }
}

#[tokio::test]
async fn a_node_that_cannot_start_says_what_to_do() {
    let (mut node, _) = node_with(&NUMBERS).await;
    let (scratch, port) = (tempfile::tempdir().unwrap(), node.frames.rsplit(':').next().unwrap().to_owned());
    let (data_dir, typo) = (node.data_dir().display().to_string(), node.file("typo.toml", "prot = 1").unwrap());
    let serve = |flags: &[&str]| {
        let mut command = windrow();
        command
            .current_dir(&scratch)
            .env("WINDROW_PORT", "0")
            .args(["serve", "--grpc-port", "0", "--pg-port", "0", "--http-port", "0"])
            .args(flags);
        Finished::of(&mut command).unwrap().failure().unwrap()
    };
    assert_mentions(&serve(&["--port", &port]), &[&port, "in use", "--port"]);
    assert_mentions(&serve(&["--data-dir", &data_dir]), &["locked", "--data-dir"]);
    assert_mentions(&serve(&["--config", &typo]), &["typo.toml", "\"prot\"", "grpc_port"]);
    node.kill();
    std::fs::remove_file(node.data_dir().join("meta.db")).unwrap();
    assert_mentions(&serve(&["--data-dir", &data_dir]), &["meta.db", "missing"]);
}

#[tokio::test]
async fn admin_shows_and_compacts_tables() {
    let (node, mut session) = node_with(&NUMBERS).await;
    let status = admin(&node, &["status"]);
    assert_eq!((status["nodes"].as_array().unwrap().len(), &status["under_replicated_shards"]), (1, &0.into()));
    let compacted = admin(&node, &["compact", "numbers"]);
    assert_eq!((&compacted["rows"], &compacted["memtable_bytes"]), (&3.into(), &0.into()));
    assert_eq!(compacted["segment_bytes"], node.bytes_on_disk(".seg").unwrap());
    assert_eq!(admin(&node, &["tables"])[0]["primary_key"][0], "id");
    assert_eq!(admin(&node, &["shards", "numbers"])[1]["first_hash"], "8000000000000000");
    assert_mentions(&node.run("admin", &["tables"]).unwrap().success().unwrap(), &["numbers | id"]);
    assert_mentions(
        &node.run("admin", &["compact", "absent"]).unwrap().failure().unwrap(),
        &["\"absent\" does not exist"],
    );
    session.sql("DROP TABLE numbers").await.unwrap();
    assert_eq!(std::fs::read_dir(node.data_dir().join("shards")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_damaged_shard_is_named_and_other_tables_are_served() {
    let (mut node, _) = node_with(&[NUMBERS[0], NUMBERS[1], "CREATE TABLE other (a INT)"]).await;
    node.stop_with(libc::SIGTERM).unwrap();
    for shard in ["1", "2"] {
        std::fs::write(node.data_dir().join("shards").join(shard).join("manifest"), "damaged").unwrap();
    }
    node.restart().unwrap();
    let mut session = Session::open(&node).await.unwrap();
    assert_mentions(&refusal(session.sql("SELECT count(*) FROM numbers").await), &["XX001", "manifest"]);
    assert_eq!(session.sql("INSERT INTO other VALUES (1)").await.unwrap(), ["1"]);
    assert_eq!(admin(&node, &["status"])["under_replicated_shards"], 2);
    session.sql("DROP TABLE numbers").await.unwrap();
}

#[tokio::test]
async fn sql_prints_aligned_harmless_tables_and_stops_at_an_error() {
    let (node, _) = node_with(&NUMBERS).await;
    let plan = node.run("sql", &["-c", "EXPLAIN SELECT sum(id) FROM numbers"]).unwrap().success().unwrap();
    assert!(plan.lines().any(|line| line.contains("ScanExec") && !line.contains("AggregateExec")), "{plan}");
    let printed = node.run("sql", &["-c", "SELECT * FROM numbers ORDER BY id"]).unwrap().success().unwrap();
    assert!(
        printed.starts_with(" id | word\n----+-----------\n  1 | one\n  3 | \\u{1b}[2J\n 20 | 二十\n(3 rows, "),
        "{printed}"
    );

    let script = node.file("script.sql", "-- first\nSELECT ';' AS a;\nSELECT\n nothing;\nDROP TABLE numbers;").unwrap();
    let ran = node.run("sql", &["--format", "csv", "-f", &script]).unwrap();
    assert_eq!(ran.stdout, "a\n;\n");
    assert_mentions(&ran.failure().unwrap(), &["line 3", "42703"]);
    assert_eq!(admin(&node, &["status"])["tables"], 1);
}
