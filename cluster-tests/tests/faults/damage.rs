//! A bit flipped in each kind of file, the file cut short, and the file gone.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use windrow_cluster_tests::{Cluster, NodeProcess, Session, assert_mentions, eventually, refusal};

const TABLES: [&str; 4] = [
    "CREATE TABLE hurt (id INT PRIMARY KEY, pad TEXT) WITH (shards = 1)",
    "INSERT INTO hurt SELECT i, md5(i::text) FROM generate_series(1, 3000) AS i",
    "CREATE TABLE other (id INT PRIMARY KEY) WITH (shards = 1)",
    "INSERT INTO other VALUES (7)",
];
const SUM: &str = "SELECT sum(id), sum(length(pad)) FROM hurt";
const RIGHT_SUM: [&str; 1] = ["4501500|96000"];

#[derive(Clone, Copy, Debug)]
enum Damage {
    /// At so many hundredths of the file.
    Flip(usize),
    Truncate,
    Delete,
}

const DAMAGES: [Damage; 4] = [Damage::Flip(30), Damage::Flip(99), Damage::Truncate, Damage::Delete];

impl Damage {
    /// In place, so that a node which has the file mapped sees it too.
    fn inflict(self, path: &Path) {
        let (bytes, file) = (std::fs::read(path).unwrap(), std::fs::File::options().write(true).open(path).unwrap());
        match self {
            Self::Flip(share) => {
                file.write_all_at(&[bytes[bytes.len() * share / 100] ^ 4], (bytes.len() * share / 100) as u64)
            }
            Self::Truncate => file.set_len(bytes.len() as u64 / 2),
            Self::Delete => std::fs::remove_file(path),
        }
        .unwrap();
    }
}

async fn fill(node: &NodeProcess) {
    let mut session = Session::open(node).await.unwrap();
    for sql in TABLES {
        session.sql(sql).await.unwrap();
    }
    node.run("admin", &["compact", "hurt"]).unwrap().success().unwrap();
}

/// Of the first table's only shard.
fn file(node: &NodeProcess, suffix: &str) -> PathBuf {
    node.files("shards/1").into_iter().find(|path| path.to_string_lossy().ends_with(suffix)).unwrap()
}

#[tokio::test]
async fn a_lone_node_names_the_file_and_serves_its_other_tables() {
    let mut node = NodeProcess::start(&[]).unwrap();
    fill(&node).await;
    for (suffix, damage) in [".seg", "manifest"].into_iter().flat_map(|suffix| DAMAGES.map(|damage| (suffix, damage))) {
        node.stop_with(libc::SIGTERM).unwrap();
        let path = file(&node, suffix);
        let whole = std::fs::read(&path).unwrap();
        damage.inflict(&path);
        node.restart().unwrap();
        let mut session = Session::open(&node).await.unwrap();
        assert_mentions(&refusal(session.sql(SUM).await), &[path.to_str().unwrap()]);
        assert_eq!(session.sql("SELECT * FROM other").await.unwrap(), ["7"], "{damage:?}");

        node.stop_with(libc::SIGTERM).unwrap();
        std::fs::write(&path, whole).unwrap();
        node.restart().unwrap();
        assert_eq!(Session::open(&node).await.unwrap().sql(SUM).await.unwrap(), RIGHT_SUM, "{damage:?}");
    }
}

#[tokio::test]
async fn a_damaged_log_or_catalog_stops_the_start_and_says_what_to_do() {
    let mut node = NodeProcess::start(&[]).unwrap();
    fill(&node).await;
    for name in ["meta.db", "log/0000000000000001.raftlog"] {
        for damage in 0..3 {
            Session::open(&node).await.unwrap().sql(format!("UPDATE other SET id = {damage}")).await.unwrap();
            node.kill();
            let saved: Vec<_> = node.files("").into_iter().map(|path| (std::fs::read(&path).unwrap(), path)).collect();
            let path = node.data_dir().join(name);
            let mut bytes = std::fs::read(&path).unwrap();
            // Both files have unused space, where damage is none.
            let used = bytes.iter().rposition(|byte| *byte != 0).unwrap() - 9;
            match damage {
                0 => bytes[used] ^= 1,
                _ => bytes.truncate(used),
            }
            if damage < 2 { std::fs::write(&path, bytes) } else { std::fs::remove_file(&path) }.unwrap();
            for _ in 0..2 {
                let complaint = node.restart().expect_err(name).to_string();
                assert_mentions(&complaint, &[&name[..3], "empty its data directory", "restore the directory"]);
            }
            saved.into_iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
            node.restart().unwrap();
            assert_eq!(
                Session::open(&node).await.unwrap().sql("SELECT * FROM other").await.unwrap(),
                [damage.to_string()]
            );
        }
    }
}

#[tokio::test]
async fn a_replica_is_repaired_from_another_before_any_query_meets_the_damage() {
    let mut cluster = Cluster::start(3, &["--memory", "128MB", "--scrub-interval", "3s"]).unwrap();
    fill(&cluster.nodes[0]).await;
    let cases = [(".seg", true), (".seg", false), ("manifest", false)];
    for (round, (damage, (suffix, is_running))) in
        DAMAGES.into_iter().flat_map(|it| cases.map(|case| (it, case))).enumerate()
    {
        cluster.settle().unwrap();
        let node = &mut cluster.nodes[(round + round / 3) % 3];
        let repairs = |node: &NodeProcess| node.whole_log().matches("has been repaired").count();
        let before = repairs(node);
        if !is_running {
            node.stop_with(libc::SIGTERM).unwrap();
        }
        damage.inflict(&file(node, suffix));
        if !is_running {
            node.restart().unwrap();
        }
        eventually(|| {
            (repairs(node) > before).then_some(()).with_context(|| format!("{damage:?} {suffix}: {}", node.log()))
        })
        .unwrap();
        assert_eq!(Session::open(node).await.unwrap().sql(SUM).await.unwrap(), RIGHT_SUM);
        cluster.settle().unwrap();
        cluster.admin(&["verify"]).unwrap().success().unwrap();
    }
}

#[tokio::test]
async fn a_scrub_on_a_lone_node_writes_a_manifest_again_and_reports_a_segment() {
    let mut node = NodeProcess::start(&["--scrub-interval", "3s"]).unwrap();
    fill(&node).await;
    node.restart().unwrap();
    let (manifest, segment) = (file(&node, "manifest"), file(&node, ".seg"));
    Damage::Delete.inflict(&manifest);
    Damage::Flip(30).inflict(&segment);
    eventually(|| {
        let shards = node.run("admin", &["shards", "--json"])?.stdout;
        ensure!(manifest.exists() && shards.contains(segment.to_str().unwrap()), "{shards}");
        Ok(())
    })
    .unwrap();
    assert_mentions(&node.run("admin", &["shards"]).unwrap().stdout, &[segment.to_str().unwrap()]);
    assert_mentions(&node.log(), &[segment.to_str().unwrap(), "fails its hash"]);
}
