//! The scripted meetings of two and three sessions, each session on a node of its own.

use std::process::Command;

use windrow_cluster_tests::postgres::Postgres;
use windrow_cluster_tests::{NodeProcess, skip};

use crate::{cluster, has, in_crate};

fn can_meet() -> bool {
    let has_driver = has("python3", &["-c", "import psycopg"]);
    if !has_driver {
        skip("the meetings", "python3 with psycopg");
    }
    has_driver
}

fn meet(flag: &str, addresses: &str) {
    let mut command = Command::new("python3");
    assert!(command.args([&in_crate("meetings/main.py"), flag, addresses]).status().unwrap().success());
}

fn meet_on(nodes: usize, flag: &str, address: fn(&NodeProcess) -> &str) {
    if can_meet() {
        let cluster = cluster(nodes);
        meet(flag, &Vec::from_iter(cluster.nodes.iter().map(address)).join(","));
    }
}

#[test]
fn postgresql_itself_does_as_the_scripts_say() {
    if !Postgres::is_installed() {
        skip("the check of the meetings' scripts", "Debian's postgresql");
    } else if can_meet() {
        let postgres = Postgres::start("fsync = off").unwrap();
        meet("--postgres", &postgres.address());
    }
}

#[test]
fn on_one_node() {
    meet_on(1, "--windrow", |node| &node.postgres);
}

#[test]
fn on_three_nodes() {
    meet_on(3, "--windrow", |node| &node.postgres);
}

#[test]
fn through_frames() {
    meet_on(3, "--frames", |node| &node.frames);
}
