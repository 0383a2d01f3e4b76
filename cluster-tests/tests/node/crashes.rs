//! SIGKILL at random moments, under small writes, streams, flushes and compactions.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use tokio::sync::Notify;
use windrow_cluster_tests::{NodeProcess, Session, tagged};
use windrow_codec::frame::Request;
use windrow_proto::{Error, Result, admin};

use crate::names;

const KILLS: u64 = 12;
const COUNTERS: i64 = 20;

/// Work whose rows all carry one batch number: how many rows, and whether it was acknowledged.
type Batches = BTreeMap<i64, (i64, bool)>;

/// Only the kill may end a writer.
fn expect_disconnect(ended: Result<()>) {
    assert!(matches!(ended, Err(Error::Disconnected(_))), "{ended:?}");
}

/// Inserts of one row, which take one log record, and of several, which take a prepare on each shard.
async fn insert(mut session: Session, batches: &mut Batches, mut random: Rng) -> Result<()> {
    loop {
        let (batch, size) = (batches.len() as i64, if random.bool() { 1 } else { random.i64(2..12) });
        let rows: Vec<_> = (0..size).map(|n| format!("({batch}, {n}, '{}')", "x".repeat(300))).collect();
        batches.insert(batch, (size, false));
        session.sql(format!("INSERT INTO small VALUES {}", rows.join(", "))).await?;
        batches.insert(batch, (size, true));
    }
}

/// Streams that stay in the log, and streams that are staged as files. Each also rewrites the same
/// hundred rows of batch -1, so that there are rows to mark dead and to compact away.
async fn stream(mut session: Session, batches: &mut Batches, mut random: Rng, committing: &Notify) -> Result<()> {
    loop {
        let (batch, size) = (batches.len() as i64, if random.bool() { 300 } else { 2500 });
        batches.insert(batch, (size, false));
        session.call(Request::StreamStart { table: "streamed".into(), columns: names(&["batch", "n", "pad"]) }).await?;
        session
            .call(Request::StreamRows(tagged((0..100).map(|n| [(-1).into(), n.into(), batch.to_string().into()]))))
            .await?;
        for first in (0..size).step_by(100) {
            let rows = (first..first + 100).map(|n| [batch.into(), (n * 7 % size).into(), "y".repeat(2000).into()]);
            session.call(Request::StreamRows(tagged(rows))).await?;
        }
        committing.notify_waiters();
        session.call(Request::StreamCommit).await?;
        batches.insert(batch, (size, true));
    }
}

/// Counts up by key. `counted` has what was acknowledged; one more may have been stored.
async fn count(mut session: Session, counted: &mut i64) -> Result<()> {
    loop {
        session.sql(format!("UPDATE counters SET n = n + 1 WHERE id = {}", *counted % COUNTERS)).await?;
        *counted += 1;
    }
}

async fn compact(address: String, mut random: Rng, compacting: &Notify) {
    let Ok(mut admin) = admin::connect(&address, &Default::default()).await else { return };
    loop {
        tokio::time::sleep(Duration::from_millis(random.u64(..150))).await;
        compacting.notify_waiters();
        let table = ["small", "streamed", "counters"][random.usize(..3)].into();
        if admin.compact(admin::CompactRequest { table }).await.is_err() {
            return;
        }
    }
}

/// Checks the table, and settles each batch that was in doubt: from now on it must stay as it was found.
async fn check(session: &mut Session, table: &str, batches: &mut Batches) {
    let sql = format!("SELECT batch, count(*), count(DISTINCT n) FROM {table} WHERE batch >= 0 GROUP BY 1 ORDER BY 1");
    let found = session.sql(sql).await.unwrap();
    let whole = |batch: &i64, size: i64| format!("{batch}|{size}|{size}");
    for (batch, state) in batches.iter_mut().filter(|(_, (_, acknowledged))| !acknowledged) {
        *state = (if found.contains(&whole(batch, state.0)) { state.0 } else { 0 }, true);
    }
    let expected: Vec<_> =
        batches.iter().filter(|(_, (size, _))| *size > 0).map(|(batch, (size, _))| whole(batch, *size)).collect();
    assert_eq!(found, expected, "in {table}");
}

#[tokio::test]
async fn acknowledged_writes_survive_a_kill_and_streams_are_whole_or_absent() {
    let mut node = NodeProcess::start(&["--memory", "64MB"]).unwrap();
    let mut session = Session::open(&node).await.unwrap();
    for table in ["small", "streamed"] {
        session
            .sql(format!("CREATE TABLE {table} (batch INT, n INT, pad TEXT, PRIMARY KEY (n, batch)) WITH (shards = 3)"))
            .await
            .unwrap();
    }
    session.sql("CREATE TABLE counters (id INT PRIMARY KEY, n INT)").await.unwrap();
    session
        .sql(format!("INSERT INTO counters SELECT i - 1, 0 FROM generate_series(1, {COUNTERS}) AS i"))
        .await
        .unwrap();

    let kills = std::env::var("KILLS").map_or(KILLS, |kills| kills.parse().unwrap());
    let (mut small, mut streamed, mut counted, mut random) = (Batches::new(), Batches::new(), 0, Rng::with_seed(1));
    for kill in 0..kills {
        let [a, b, c] =
            futures::future::try_join_all([0; 3].map(|_| Session::open(&node))).await.unwrap().try_into().ok().unwrap();
        let (committing, compacting) = (Notify::new(), Notify::new());
        let work = async |address, mut random: Rng| {
            let inserts = insert(a, &mut small, random.fork());
            let streams = stream(b, &mut streamed, random.fork(), &committing);
            let ended = tokio::join!(inserts, streams, count(c, &mut counted), compact(address, random, &compacting));
            [ended.0, ended.1, ended.2].map(expect_disconnect)
        };
        tokio::join!(work(node.grpc.clone(), random.fork()), async {
            tokio::time::sleep(Duration::from_millis(random.u64(..1200))).await;
            // Commits and compactions are short, so two kills in three aim at one.
            if let Some(begun) = [&committing, &compacting].get(kill as usize % 3) {
                begun.notified().await;
                tokio::time::sleep(Duration::from_micros(1 << random.u32(9..18))).await;
            }
            node.kill();
        });
        assert!(!node.log().contains("ERROR") && !node.log().contains("panicked"));
        if kill % 2 == 1 {
            node.spawn().unwrap();
            tokio::time::sleep(Duration::from_millis(random.u64(..100))).await;
        }
        node.restart().unwrap();

        let mut session = Session::open(&node).await.unwrap();
        check(&mut session, "small", &mut small).await;
        check(&mut session, "streamed", &mut streamed).await;
        let newest = streamed.iter().rfind(|(_, (size, _))| *size > 0).map(|(batch, _)| format!("{batch}|100"));
        let rewritten = session.sql("SELECT pad, count(*) FROM streamed WHERE batch = -1 GROUP BY 1").await.unwrap();
        assert_eq!(rewritten, Vec::from_iter(newest));
        let total: i64 = session.sql("SELECT sum(n) FROM counters").await.unwrap()[0].parse().unwrap();
        assert!(total == counted || total == counted + 1, "{total} stored, {counted} acknowledged");
        counted = total;
    }
    let stored = |batches: &Batches| batches.values().filter(|(size, _)| *size > 0).count();
    println!("{} inserts, {} of {} streams, {counted} updates", stored(&small), stored(&streamed), streamed.len());
    assert!(stored(&small) > 0 && stored(&streamed) > 0 && counted > 0);

    // Nothing that a crash left behind is still on disk.
    let mut admin = admin::connect(&node.grpc, &Default::default()).await.unwrap();
    let mut live_bytes = 0;
    for table in ["small", "streamed", "counters"] {
        live_bytes += admin
            .compact(admin::CompactRequest { table: table.into() })
            .await
            .unwrap()
            .into_inner()
            .usage
            .unwrap()
            .segment_bytes;
    }
    assert!(node.stop_with(libc::SIGTERM).unwrap().success());
    assert_eq!(node.bytes_on_disk(".seg").unwrap(), live_bytes);
}
