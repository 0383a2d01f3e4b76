//! Real nodes on failing disks, under too much work, and under the faults of `windrow-faults`.

mod bounds;
mod damage;
mod full_disk;
mod overload;
mod syncs;

use std::process::Command;

use windrow_cluster_tests::{faketime, skip};

/// Whether this may make namespaces, which are what keeps mounts and routes to a test.
fn can_unshare() -> bool {
    Command::new("unshare")
        .args(["--map-root-user", "--net", "--mount", "true"])
        .output()
        .is_ok_and(|run| run.status.success())
}

fn trial(nodes: &str, seed: &str) {
    if !can_unshare() || faketime().is_none() || Command::new("ip").arg("-V").output().is_err() {
        return skip("the run under faults", "user namespaces, and Debian's iproute2 and libfaketime");
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_windrow-faults"));
    command.args(["--nodes", nodes, "--seed", seed, "--seconds", "50", "--round-seconds", "25", "--pause-ms", "200"]);
    assert!(command.status().unwrap().success());
}

#[test]
fn three_nodes_keep_their_promises_under_faults() {
    trial("3", "1");
}

#[test]
fn five_nodes_keep_their_promises_under_faults() {
    trial("5", "2");
}
