//! The cluster of `deploy/`, in containers.

use std::process::Command;

use anyhow::Result;
use windrow_cluster_tests::postgres::{connect_as, texts};
use windrow_cluster_tests::{Finished, eventually, skip, windrow};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");
const BIND_IP: &str = "127.0.0.77";
const PASSWORD: &str = "in-containers";

/// Its containers, volumes and image have this name, and go when it is dropped.
struct Project {
    name: String,
    compose: Vec<&'static str>,
}

impl Project {
    fn run(&self, words: &[&str]) -> Result<String> {
        let mut command = Command::new(words[0]);
        command.current_dir(DEPLOY).args(&words[1..]).env("BIND_IP", BIND_IP).env("NODE_MEMORY", "256MB");
        command.env("WINDROW_PASSWORD", PASSWORD).env("WINDROW_CLUSTER_KEY", "the containers' key");
        Finished::of(command.env("COMPOSE_PROJECT_NAME", &self.name).env("IMAGE", &self.name))?.success()
    }

    fn compose(&self, arguments: &[&str]) -> Result<String> {
        self.run(&[&self.compose[..], arguments].concat())
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{:?}", self.compose(&["logs"]).map(|logs| eprintln!("{logs}")));
        }
        drop(self.compose(&["down", "--volumes", "--timeout", "0"]));
        drop(self.run(&["docker", "image", "rm", &self.name]));
    }
}

fn client(command: &str, ports: &[u16], arguments: &[&str]) -> Result<String> {
    let hosts: Vec<_> = ports.iter().map(|port| format!("{BIND_IP}:{port}")).collect();
    Finished::of(
        windrow().env("WINDROW_PASSWORD", PASSWORD).args([command, "--host", &hosts.join(",")]).args(arguments),
    )?
    .success()
}

#[test]
fn a_container_is_killed_and_catches_up() {
    let works =
        |words: &[&str]| Command::new(words[0]).args(&words[1..]).output().is_ok_and(|run| run.status.success());
    let mut spellings = [vec!["docker", "compose"], vec!["docker-compose"]].into_iter();
    let Some(compose) =
        spellings.find(|words| works(&[words, &["version"][..]].concat())).filter(|_| works(&["docker", "info"]))
    else {
        return skip("the test of the compose cluster", "a running Docker, with Compose");
    };
    let project = Project { name: format!("windrow-test-{}", std::process::id()), compose };
    project.run(&[&format!("{DEPLOY}/up"), windrow().get_program().to_str().unwrap()]).unwrap();
    let container = project.compose(&["ps", "--quiet", "node1"]).unwrap();
    assert_eq!(
        project.run(&["docker", "inspect", "--format", "{{.Config.User}}", container.trim()]).unwrap(),
        "65532:65532\n"
    );

    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("rows.csv").display().to_string();
    std::fs::write(&file, (1..=20_000).fold("id,pad\n".to_owned(), |text, id| text + &format!("{id},{id:x>150}\n")))
        .unwrap();
    let (all, sql) =
        ([5050, 5060, 5070], |ports: &[u16], sql| client("sql", ports, &["--format", "csv", "-c", sql]).unwrap());
    client("import", &all, &["t", &file, "--key", "id"]).unwrap();
    eventually(|| client("admin", &[5061], &["status", "--check"])).unwrap();

    project.compose(&["kill", "node1"]).unwrap();
    assert_eq!(sql(&all, "SELECT count(pad) FROM t"), "count\n20000\n");
    sql(&all, "DELETE FROM t WHERE id > 100");
    sql(&all, "INSERT INTO t VALUES (0, 'written meanwhile')");
    assert!(client("admin", &[5061], &["status", "--check"]).is_err());

    project.compose(&["start", "node1"]).unwrap();
    eventually(|| client("admin", &[5051], &["status", "--check"])).unwrap();
    eventually(|| client("admin", &[5051], &["health"])).unwrap();
    assert_eq!(
        client("admin", &[5051], &["verify"]).unwrap(),
        "Checked 24 replicas of 8 shards, with 101 rows: 0 problems\n"
    );
    assert_eq!(sql(&[5050], "SELECT pad FROM t WHERE id = 0"), "pad\nwritten meanwhile\n");
    let counted = async {
        texts(&connect_as(&format!("windrow:{PASSWORD}"), &format!("{BIND_IP}:5435")).await?, "SELECT count(*) FROM t")
            .await
    };
    assert_eq!(tokio::runtime::Runtime::new().unwrap().block_on(counted).unwrap(), ["101"]);
}
