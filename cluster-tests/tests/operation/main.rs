//! Running a cluster for real: passwords, TLS, backups and the view inside.

mod access;
mod backups;
mod inside;
mod metrics;
mod released;

use std::io::{Read, Write};
use std::process::Stdio;

use windrow_cluster_tests::{Cluster, Finished, NodeProcess, windrow};
use windrow_proto::{Client, Options, Secret, Value};

const PASSWORD: &str = "correct-horse";
const KEY: &str = "battery-staple";

fn guarded(nodes: usize, flags: &[&str], variables: &[(&str, &str)]) -> Cluster {
    let mut cluster = Cluster::empty(&[&["--memory", "128MB"], flags].concat());
    let variables =
        [("WINDROW_PASSWORD", PASSWORD), ("WINDROW_CLUSTER_KEY", KEY)].into_iter().chain(variables.iter().copied());
    cluster.environment = variables.map(|(name, value)| (name.into(), value.into())).collect();
    (0..nodes).for_each(|_| cluster.grow().unwrap());
    cluster.settle().unwrap();
    cluster
}

fn options(user: &str, password: Option<&str>) -> Options {
    let mut options = Options::default();
    (options.user, options.password) = (user.into(), password.map(|password| Secret(password.into())));
    options
}

async fn client(node: &NodeProcess) -> Client {
    Client::connect_with(&node.frames, options("windrow", Some(PASSWORD))).await.unwrap()
}

/// Each row's values joined by `|`, or else the error.
async fn answer(client: &mut Client, sql: &str) -> Vec<String> {
    let joined = |row: &Vec<Value<'_>>| row.iter().map(Value::to_string).collect::<Vec<_>>().join("|");
    client
        .query(sql, &[])
        .await
        .map_or_else(|error| vec![error.to_string()], |result| result.rows().unwrap().iter().map(joined).collect())
}

/// Its password is its name, backwards.
fn add_user(node: &NodeProcess, name: &str, role: &str) {
    let mut command = windrow();
    let password = std::fs::File::open(node.file("password", name.chars().rev().collect::<String>()).unwrap()).unwrap();
    command
        .envs(node.environment.iter().cloned())
        .args(["admin", "--host", &node.grpc, "user", "add", name, "--role", role]);
    Finished::of(command.stdin(Stdio::from(password))).unwrap().success().unwrap();
}

/// The whole response, which is empty if the node has hung up.
fn get(node: &NodeProcess, path: &str, login: Option<(&str, &str)>) -> String {
    use base64::Engine;
    let encode = |(user, password)| base64::prelude::BASE64_STANDARD.encode(format!("{user}:{password}"));
    let header = login.map(|login| format!("Authorization: Basic {}\r\n", encode(login))).unwrap_or_default();
    let (mut socket, mut response) = (std::net::TcpStream::connect(&node.http).unwrap(), Vec::new());
    write!(socket, "GET {path} HTTP/1.1\r\nHost: {}\r\n{header}\r\n", node.http)
        .and_then(|()| socket.read_to_end(&mut response))
        .ok();
    String::from_utf8_lossy(&response).into()
}
