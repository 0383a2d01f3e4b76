//! What each release wrote, in `released/`, opens whole. Nothing there may change.

use std::path::{Path, PathBuf};
use std::process::Command;

use windrow_cluster_tests::postgres::{connect, texts};
use windrow_cluster_tests::{Finished, NodeProcess, assert_mentions};

fn releases() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("released")).unwrap();
    let releases = Vec::from_iter(entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()));
    assert!(!releases.is_empty());
    releases
}

/// A node that has not been started, with the archive's files beside its data directory or as that.
fn unpacked(archive: &Path) -> NodeProcess {
    let node = NodeProcess::new("127.0.0.1", [0, 0], vec!["--memory".into(), "256MB".into()]).unwrap();
    let mut tar = Command::new("tar");
    tar.arg("--no-same-owner").arg("-xzf").arg(archive).arg("-C").arg(node.data_dir().parent().unwrap());
    Finished::of(&mut tar).unwrap().success().unwrap();
    node
}

/// In `answers.txt` a line that starts with `>` is a statement, and its rows or its SQLSTATE follow.
async fn check(node: &NodeProcess, release: &Path) {
    let (client, answers) =
        (connect(&node.postgres).await.unwrap(), std::fs::read_to_string(release.join("answers.txt")));
    for section in format!("\n{}", answers.unwrap().trim_end()).split("\n> ").skip(1) {
        let (sql, expected) = section.split_once('\n').unwrap_or((section, ""));
        let found = texts(&client, sql).await.unwrap_or_else(|error| {
            vec![error.downcast::<tokio_postgres::Error>().unwrap().code().unwrap().code().into()]
        });
        assert_eq!(found, Vec::from_iter(expected.lines()), "{sql}");
    }
    let indexes = texts(&client, "SELECT indexname FROM pg_indexes").await.unwrap().join(" ");
    assert_mentions(&indexes, &["by_number", "by_two", "by_shop", "by_trigrams"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_release_s_data_directory_opens() {
    for release in releases() {
        let mut node = unpacked(&release.join("data.tar.gz"));
        node.restart().unwrap();
        check(&node, &release).await;
        node.run("admin", &["compact", "everything"]).unwrap().success().unwrap();
        node.restart().unwrap();
        check(&node, &release).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_release_s_backup_restores() {
    for release in releases() {
        let mut node = unpacked(&release.join("backup.tar.gz"));
        node.restart().unwrap();
        let backup = node.data_dir().with_file_name("backup").display().to_string();
        node.run("admin", &["restore", &backup]).unwrap().success().unwrap();
        check(&node, &release).await;
    }
}

/// `released/strand` has made it: a COMMIT over `a` and `b` raced `DROP TABLE a`, and left `b` waiting for good.
#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_0_1_0_left_without_its_deciding_shard_is_settled() {
    let mut node = unpacked(&Path::new(env!("CARGO_MANIFEST_DIR")).join("released/stranded-0.1.0.tar.gz"));
    node.restart().unwrap();
    let client = connect(&node.postgres).await.unwrap();
    client.batch_execute("SET statement_timeout = '50s'").await.unwrap();
    assert_eq!(texts(&client, "SELECT id FROM b").await.unwrap(), ["0"]);
    assert_mentions(&node.log(), &["is aborted: the table that was to decide it has been dropped"]);
    client.batch_execute("INSERT INTO b VALUES (1)").await.unwrap();
    node.run("admin", &["status", "--check"]).unwrap().success().unwrap();
}
