//! Each program in `drivers`, against three nodes.

use std::process::Command;

use windrow_cluster_tests::{Finished, skip};

use crate::{cluster, has, in_crate};

const JDBC: &str = "/usr/share/java/postgresql.jar";

fn drive(command: &mut Command) {
    let cluster = cluster(3);
    let (host, port) = cluster.nodes[1].postgres.rsplit_once(':').unwrap();
    Finished::of(command.args([host, port])).unwrap().success().unwrap();
}

fn script(name: &str, programs: &[&str], modules: &str) {
    if !programs.iter().all(|program| has(program, &["--version"])) {
        return skip(name, &programs.join(" and "));
    }
    if !has("python3", &["-c", &format!("import {modules}")]) {
        return skip(name, &format!("python3 with {modules}"));
    }
    drive(Command::new("python3").arg(in_crate(&format!("drivers/with_{name}.py"))));
}

#[test]
fn psql() {
    script("psql", &["psql"], "subprocess");
}

#[test]
fn pgbench() {
    script("pgbench", &["pgbench", "psql"], "subprocess");
}

#[test]
fn psycopg() {
    script("psycopg", &[], "psycopg");
}

#[test]
fn asyncpg() {
    script("asyncpg", &[], "asyncpg");
}

#[test]
fn pandas() {
    script("pandas", &[], "pandas, sqlalchemy, psycopg");
}

#[test]
fn adbc() {
    script("adbc", &[], "adbc_driver_postgresql, pyarrow");
}

#[test]
fn jdbc() {
    if !has("javac", &["--version"]) || !std::path::Path::new(JDBC).exists() {
        return skip("jdbc", "a JDK and Debian's libpostgresql-jdbc-java");
    }
    drive(Command::new("java").args(["-cp", JDBC, &in_crate("drivers/Jdbc.java")]));
}
