//! Health, metrics, system tables, cancelling, logs and the status page.

use std::process::Command;

use windrow_cluster_tests::{Cluster, Finished, assert_mentions, eventually, has, skip, windrow};
use windrow_proto::{Client, LoadMode};

use crate::{PASSWORD, add_user, answer, client, get, guarded, options};

/// It runs until it is cancelled, and costs nothing while nobody reads it.
const ENDLESS: &str = "SELECT '<b>bold</b>', i FROM generate_series(1, 9000000000) i";

fn until(cluster: &Cluster, arguments: &[&str], holds: impl Fn(&serde_json::Value) -> bool) -> serde_json::Value {
    eventually(|| Some(cluster.admin_json(arguments)?).filter(&holds).ok_or(anyhow::anyhow!("not yet"))).unwrap()
}

#[tokio::test]
async fn queries_and_loads_are_listed_counted_logged_and_cancelled_from_any_node() {
    let cluster = guarded(2, &["--log-format", "json", "--slow-query", "1ms"], &[]);
    let (here, there) = (&cluster.nodes[0], &cluster.nodes[1]);
    let (mut admin, mut querier, mut loader) = (client(here).await, client(there).await, client(there).await);
    answer(&mut admin, r#"CREATE TABLE "a""b" (a INT) WITH (shards = 1); INSERT INTO "a""b" VALUES (1), (2)"#).await;
    add_user(here, "reader", "read");
    let mut reader = Client::connect_with(&here.frames, options("reader", Some("redaer"))).await.unwrap();
    let (mut rows, load) =
        (querier.stream(ENDLESS, &[]).await.unwrap(), loader.load("a\"b", &[], LoadMode::Insert, None).await.unwrap());

    let listed = "SELECT kind, user_name, query FROM windrow_queries WHERE node = 2 ORDER BY 1";
    assert_eq!(answer(&mut admin, listed).await, ["load|windrow|a\"b".into(), format!("statement|windrow|{ENDLESS}")]);
    assert_eq!(answer(&mut reader, listed).await, ["load|windrow|NULL", "statement|windrow|NULL"]);
    let cancel = "SELECT pg_cancel_backend(id) FROM windrow_queries WHERE node = 2 AND kind = 'statement'";
    assert_eq!([answer(&mut reader, cancel).await, answer(&mut admin, cancel).await], [["f"], ["t"]]);
    let stopped = loop {
        if let Err(error) = rows.next().await.map(Option::unwrap) {
            break error;
        }
    };
    let id = until(&cluster, &["queries"], |all| all.as_array().unwrap().len() == 1)[0]["id"].to_string();
    here.run("admin", &["cancel", &id]).unwrap().success().unwrap();
    assert_eq!([stopped.sqlstate(), load.commit().await.unwrap_err().sqlstate()], [Some("57014"); 2]);

    assert_eq!(answer(&mut reader, "SELECT id, state FROM windrow_nodes ORDER BY 1").await, ["1|up", "2|up"]);
    let shards = "SELECT name, t.rows, nodes FROM windrow_tables t JOIN windrow_shards ON table_name = name";
    assert_eq!(answer(&mut reader, shards).await, ["a\"b|2|{1,2}"]);
    let errors = ["--format", "csv", "-c", "SELECT sum(errors) FROM windrow_metrics WHERE node = 2"];
    eventually(|| {
        Some(here.run("sql", &errors)?.stdout).filter(|it| it == "sum\n2\n").ok_or(anyhow::anyhow!("not yet"))
    })
    .unwrap();
    let metrics = get(there, "/metrics", Some(("reader", "redaer")));
    assert_mentions(
        &metrics,
        &["\nwindrow_errors_total 2\n", "windrow_table_rows{table=\"a\\\"b\"}", "seconds_bucket{le=\"+Inf\"} 1\n"],
    );

    let lines: Vec<serde_json::Value> = there.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines
            .iter()
            .any(|line| line["message"] == "a slow query" && line["query"] == ENDLESS && line["failed"] == true)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_status_page_shows_a_node_that_is_down_and_names_as_text() {
    if !has("chromium", &["--version"]) {
        return skip("the status page", "Debian's chromium");
    }
    let mut cluster = guarded(3, &[], &[]);
    let mut client = client(&cluster.nodes[0]).await;
    client.query(r#"CREATE TABLE "<script>" AS SELECT * FROM generate_series(1, 3)"#, &[]).await.unwrap();
    client.query(r#"CREATE TABLE "<img src=x onerror=document.title='hit'>" (a INT)"#, &[]).await.unwrap();
    cluster.settle().unwrap();
    cluster.nodes[2].kill();
    until(&cluster, &["status"], |status| status["nodes"][2]["state"] == "down" && status["unavailable_shards"] == 0);
    let _running = client.stream(ENDLESS, &[]).await.unwrap();
    let (mut holder, mut waiter) = (crate::client(&cluster.nodes[1]).await, crate::client(&cluster.nodes[0]).await);
    holder.query("SELECT pg_advisory_lock(1)", &[]).await.unwrap();
    let waiting = tokio::spawn(async move { waiter.query("SELECT pg_advisory_lock(1)", &[]).await.is_ok() });
    let (driver, url) = (
        concat!(env!("CARGO_MANIFEST_DIR"), "/drivers/with_chromium.py"),
        format!("http://windrow:{PASSWORD}@{}/", cluster.nodes[0].http),
    );
    Finished::of(Command::new("python3").args([driver, &url])).unwrap().success().unwrap();
    drop(holder);
    assert!(waiting.await.unwrap());

    // Without a majority it is alive, and not ready.
    cluster.nodes[1].kill();
    eventually(|| {
        get(&cluster.nodes[0], "/readyz", None).contains(" 503 ").then_some(()).ok_or(anyhow::anyhow!("it is ready"))
    })
    .unwrap();
    assert_mentions(&get(&cluster.nodes[0], "/livez", None), &[" 200 "]);
}

#[test]
fn each_command_has_examples_and_completions() {
    let printed = |arguments: &[&str]| Finished::of(windrow().args(arguments)).unwrap().success().unwrap();
    for command in ["serve", "demo", "sql", "import", "export", "admin", "certs", "completions", "recover"] {
        assert_mentions(&printed(&[command, "--help"]), &[&format!("Examples:\n  windrow {command}")]);
    }
    ["bash", "zsh", "fish"]
        .into_iter()
        .for_each(|shell| assert_mentions(&printed(&["completions", shell]), &["dry-run"]));
}
