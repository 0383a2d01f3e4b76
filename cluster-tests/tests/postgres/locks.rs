//! Locks under load, in numbers, and when nodes die. The [meetings](crate::meetings) have the rest.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::join_all;
use tokio_postgres::Client;
use windrow_cluster_tests::{Cluster, Finished, skip};
use windrow_proto::{Isolation, Options};

use crate::{client, cluster, cluster_with, has, outcome, rows};

const POSTGRES: &str = "SET windrow.isolation = postgres";

async fn postgres_client(cluster: &Cluster, node: usize) -> Client {
    let client = client(cluster, node).await;
    rows(&client, POSTGRES).await;
    client
}

#[test]
fn pgbench_has_no_failure_with_the_default_settings() {
    if !has("pgbench", &["--version"]) {
        return skip("pgbench", "Debian's postgresql");
    }
    let cluster = cluster(3);
    let pgbench = |node: usize, arguments: &[&str]| {
        let url = format!("postgresql://windrow@{}/windrow", cluster.nodes[node].postgres);
        Finished::of(Command::new("pgbench").args(arguments).arg(url)).unwrap().success().unwrap()
    };
    pgbench(0, &["--initialize", "--quiet", "--foreign-keys"]);
    let printed = pgbench(1, &["--client=8", "--transactions=25"]);
    assert!(printed.contains("processed: 200/200"), "{printed}");
}

#[tokio::test]
async fn eight_workers_drain_a_queue_each_job_once() {
    let setup = "CREATE TABLE jobs (id INT PRIMARY KEY); INSERT INTO jobs SELECT generate_series(1, 160)";
    let (cluster, owner) = cluster_with(3, setup).await;
    let take = "SELECT id FROM jobs ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED";
    for meaning in ["snapshot", "postgres"] {
        let work = async |worker: usize| {
            let (client, mut done) = (client(&cluster, worker).await, Vec::<i32>::new());
            rows(&client, &format!("SET windrow.isolation = {meaning}")).await;
            while let [id] = &rows(&client, &format!("BEGIN; {take}")).await[..] {
                assert_eq!(rows(&client, &format!("DELETE FROM jobs WHERE id = {id} RETURNING id")).await, [&id[..]]);
                rows(&client, "COMMIT").await;
                done.push(id.parse().unwrap());
                let at_once = format!("DELETE FROM jobs WHERE id = ({take}) RETURNING id");
                done.extend(rows(&client, &at_once).await.iter().map(|id| id.parse::<i32>().unwrap()));
            }
            done
        };
        let mut done = join_all((0..8).map(work)).await.concat();
        done.sort_unstable();
        assert_eq!(done, Vec::from_iter(1..=160), "under {meaning}");
        rows(&owner, "INSERT INTO jobs SELECT generate_series(1, 160)").await;
    }
}

#[tokio::test]
async fn a_wide_update_ends_beside_small_ones_through_another_node() {
    let setup = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t SELECT generate_series(1, 100000), 0";
    let (cluster, wide) = cluster_with(3, setup).await;
    let is_over = AtomicBool::new(false);
    let small = join_all((0..4).map(async |seed| {
        let (client, mut random, mut count) = (client(&cluster, 1).await, fastrand::Rng::with_seed(seed), 0);
        while !is_over.load(SeqCst) {
            rows(&client, &format!("UPDATE t SET n = n + 1 WHERE id = {}", random.u32(1..=100_000))).await;
            count += 1;
        }
        count
    }));
    let twice = async {
        rows(&wide, "UPDATE t SET n = n + 1").await;
        rows(&wide, "BEGIN; UPDATE t SET n = n + 1; COMMIT").await;
        is_over.store(true, SeqCst);
    };
    let (counts, ()) = tokio::join!(small, twice);
    assert_eq!(rows(&wide, "SELECT sum(n) FROM t").await, [(200_000 + counts.iter().sum::<u32>()).to_string()]);
}

#[tokio::test]
async fn a_wide_update_catches_up_with_writers_of_new_rows() {
    let setup = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t SELECT generate_series(1, 5000), 0;
        CREATE SEQUENCE runs";
    let (cluster, wide) = cluster_with(1, setup).await;
    let small = client(&cluster, 0).await;
    let endless = async {
        for id in 5001.. {
            rows(&small, &format!("INSERT INTO t VALUES ({id}, 0)")).await;
            rows(&small, &format!("UPDATE t SET n = 0 WHERE id = {}", id - 1)).await;
        }
    };
    let counted = "UPDATE t SET n = (SELECT nextval('runs'))";
    tokio::select! { () = endless => {}, _ = rows(&wide, counted) => {} }
    let runs: u32 = rows(&wide, "SELECT currval('runs')").await[0].parse().unwrap();
    assert!(runs <= 7, "it ran {runs} times");
}

#[tokio::test]
async fn an_upsert_by_a_unique_value_and_a_delete_never_deadlock() {
    let (cluster, _) = cluster_with(3, "CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, n INT)").await;
    let work = async |worker: usize| {
        let client = postgres_client(&cluster, worker).await;
        for id in (0..15).map(|round| 100 * worker + round) {
            rows(&client, &format!("INSERT INTO t VALUES ({id}, 1, 1) ON CONFLICT (u) DO UPDATE SET n = t.n + 1"))
                .await;
            rows(&client, "DELETE FROM t WHERE u = 1").await;
        }
    };
    join_all((0..4).map(work)).await;
    assert_eq!(rows(&client(&cluster, 0).await, "SELECT count(*) FROM t").await, ["0"]);
}

#[tokio::test]
async fn many_rows_are_locked_as_a_few_spans() {
    let setup = "CREATE TABLE t (id INT PRIMARY KEY) WITH (shards = 2); INSERT INTO t SELECT generate_series(1, 60000)";
    let (cluster, holder) = cluster_with(3, setup).await;
    let other = postgres_client(&cluster, 1).await;
    rows(&holder, "BEGIN; SELECT count(*) FROM (SELECT id FROM t WHERE id <= 50000 FOR UPDATE) locked").await;
    let held = "SELECT count(*), count(keys) FROM windrow_locks WHERE kind = 'tuple'";
    assert_eq!(rows(&other, held).await, ["1|0"]);
    for (id, expected) in [(1, "55P03"), (25_000, "55P03"), (50_000, "55P03"), (55_000, "ok")] {
        assert_eq!(outcome(&other, &format!("SELECT FROM t WHERE id = {id} FOR UPDATE NOWAIT")).await, expected);
    }
}

#[tokio::test]
async fn the_locks_of_a_dead_coordinator_are_freed() {
    let setup = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t SELECT generate_series(1, 20), 0;
        CREATE TABLE u (id INT)";
    let (mut cluster, holder) = cluster_with(3, setup).await;
    let locks = "UPDATE t SET n = 1; LOCK TABLE u; SELECT pg_advisory_lock(1), pg_advisory_xact_lock(2)";
    rows(&holder, &format!("{POSTGRES}; BEGIN; CREATE TABLE v (id INT); {locks}")).await;
    let other = postgres_client(&cluster, 1).await;
    assert_eq!(outcome(&other, "SELECT FROM t FOR UPDATE NOWAIT").await, "55P03");
    cluster.nodes[0].kill();
    rows(&other, &format!("BEGIN; CREATE TABLE v (name TEXT); {}; COMMIT", locks.replace("n = 1", "n = n + 2"))).await;
    assert_eq!(rows(&other, "SELECT sum(n), (SELECT count(name) FROM v) FROM t").await, ["40|0"]);
}

#[tokio::test]
async fn a_lock_that_went_with_its_leader_lets_only_one_holder_commit() {
    let setup = "CREATE TABLE mutex (id INT PRIMARY KEY) WITH (shards = 1); INSERT INTO mutex VALUES (1);
        CREATE TABLE entries (who TEXT)";
    let (cluster, first) = cluster_with(3, setup).await;
    let second = postgres_client(&cluster, 1).await;
    let lead = |node| cluster.admin(&["transfer-leadership", "1", node]).unwrap().success().unwrap();
    let enter = |who| format!("BEGIN; SELECT FROM mutex FOR UPDATE; INSERT INTO entries VALUES ('{who}')");
    lead("1");
    rows(&first, POSTGRES).await;
    rows(&first, &enter("first")).await;
    lead("3");
    rows(&second, &enter("second")).await;
    assert_eq!([outcome(&second, "COMMIT").await, outcome(&first, "COMMIT").await], ["ok", "40001"]);
    assert_eq!(rows(&first, "SELECT who FROM entries").await, ["second"]);
}

#[tokio::test]
async fn locks_outlast_the_balancing_of_leaders() {
    let setup = "CREATE TABLE t (id INT PRIMARY KEY) WITH (shards = 6); INSERT INTO t SELECT generate_series(1, 60)";
    let (mut cluster, holder) = cluster_with(3, setup).await;
    cluster.nodes[2].kill();
    rows(&holder, "BEGIN; SELECT FROM t FOR UPDATE").await;
    cluster.nodes[2].restart().unwrap();
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    let other = postgres_client(&cluster, 1).await;
    assert_eq!(rows(&other, "SELECT id FROM t FOR UPDATE SKIP LOCKED").await, [""; 0]);
}

#[tokio::test]
async fn isolation_is_set_for_a_server_a_connection_or_a_session() {
    let mut cluster = Cluster::start(3, &["--memory", "256MB", "--isolation", "postgres"]).unwrap();
    let show = "SHOW windrow.isolation";
    let session = client(&cluster, 0).await;
    assert_eq!(
        rows(&session, &format!("{show}; SET windrow.isolation = snapshot; {show}")).await,
        ["postgres", "snapshot"]
    );
    let url =
        format!("postgresql://windrow@{}/windrow?options=-cwindrow.isolation%3Dsnapshot", cluster.nodes[1].postgres);
    let (connected, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    assert_eq!(rows(&connected, &format!("RESET ALL; {show}")).await, ["snapshot"]);

    let mut options = Options::default();
    options.isolation = Some(Isolation::Snapshot);
    let mut own = windrow_proto::Client::connect_with(&cluster.hosts(0..3).join(","), options).await.unwrap();
    let setting = "SELECT current_setting('windrow.isolation')";
    assert_eq!(own.query(setting, &[]).await.unwrap().rows().unwrap(), [["snapshot".into()]]);
    cluster.nodes[0].kill();
    assert_eq!(own.query(setting, &[]).await.unwrap().rows().unwrap(), [["snapshot".into()]]);
}
