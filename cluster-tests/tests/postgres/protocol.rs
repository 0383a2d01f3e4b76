//! The protocol, as `tokio-postgres` speaks it.

use std::pin::pin;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use futures::{SinkExt, TryStreamExt};
use tokio_postgres::NoTls;
use tokio_postgres::binary_copy::{BinaryCopyInWriter, BinaryCopyOutStream};
use tokio_postgres::types::Type;
use windrow_cluster_tests::eventually;

use crate::{client, cluster_with, outcome, rows, state};

const NUMBERS: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, note TEXT); INSERT INTO t SELECT i, 'n' || i FROM generate_series(1, 10) AS i";

#[tokio::test]
async fn parameters_are_inferred_and_values_come_back_as_they_went() {
    let table = "CREATE TABLE t (id INT8 PRIMARY KEY, a BOOL, b INT2, c INT4, d REAL, e FLOAT8, f VARCHAR(9), g BYTEA, \
                 h TIMESTAMPTZ, i TEXT)";
    let (_cluster, client) = cluster_with(1, table).await;
    let insert = client.prepare("INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)").await.unwrap();
    let numbers = [Type::INT8, Type::BOOL, Type::INT2, Type::INT4, Type::FLOAT4, Type::FLOAT8];
    assert_eq!(insert.params(), [&numbers[..], &[Type::VARCHAR, Type::BYTEA, Type::TIMESTAMPTZ, Type::TEXT]].concat());
    let time = SystemTime::UNIX_EPOCH + Duration::from_micros(1_700_000_000_000_001);
    let v = (i64::MIN, true, -7i16, i32::MAX, 0.1f32, f64::INFINITY, "é'\\", &[0u8, 255][..], time, None::<&str>);
    let inserted = client.execute(&insert, &[&v.0, &v.1, &v.2, &v.3, &v.4, &v.5, &v.6, &v.7, &v.8, &v.9]).await;
    assert_eq!(inserted.unwrap(), 1);
    for sql in ["SELECT * FROM t WHERE id = $1", "SELECT * FROM t WHERE id <= $1"] {
        let r = client.query_one(sql, &[&v.0]).await.unwrap();
        assert_eq!(
            (r.get(0), r.get(1), r.get(2), r.get(3), r.get(4), r.get(5), r.get(6), r.get(7), r.get(8), r.get(9)),
            v
        );
    }
    let found = client.query("SELECT id FROM t WHERE c = ANY($1)", &[&vec![1, i32::MAX]]).await.unwrap();
    assert_eq!(found.len(), 1);
    let either = client.prepare_typed("SELECT coalesce($1, f), coalesce(f, $1) FROM t", &[Type::TEXT]).await.unwrap();
    assert_eq!(Vec::from_iter(either.columns().iter().map(|it| it.type_())), [&Type::TEXT, &Type::VARCHAR]);
    let series = client.query("SELECT $2::text || i, $2 FROM generate_series(1, $1) AS i", &[&3, &"n"]).await.unwrap();
    assert_eq!((series.len(), series[0].columns()[1].name()), (3, "?column?"));
}

#[tokio::test]
async fn a_portal_is_fetched_in_pieces_from_one_snapshot() {
    let (cluster, mut reader) = cluster_with(1, NUMBERS).await;
    let transaction = reader.transaction().await.unwrap();
    let portal = transaction.bind("SELECT id FROM t WHERE id > $1 ORDER BY id", &[&3]).await.unwrap();
    for expected in [&[4, 5, 6][..], &[7, 8, 9], &[10]] {
        let piece = transaction.query_portal(&portal, 3).await.unwrap();
        assert_eq!(piece.iter().map(|row| row.get(0)).collect::<Vec<i32>>(), expected);
        rows(&client(&cluster, 0).await, "DELETE FROM t").await;
    }
}

#[tokio::test]
async fn a_portal_ends_with_its_savepoint() {
    let (_cluster, mut client) = cluster_with(1, NUMBERS).await;
    let transaction = client.transaction().await.unwrap();
    let earlier = transaction.bind("SELECT id FROM t", &[]).await.unwrap();
    transaction.batch_execute("SAVEPOINT s; INSERT INTO t VALUES (11)").await.unwrap();
    let later = transaction.bind("SELECT id FROM t", &[]).await.unwrap();
    transaction.query_portal(&later, 1).await.unwrap();
    transaction.batch_execute("ROLLBACK TO s").await.unwrap();
    assert_eq!(transaction.query_portal(&earlier, 0).await.unwrap().len(), 10);
    assert_eq!(state(transaction.query_portal(&later, 0).await), "34000");
}

#[tokio::test]
async fn copy_refuses_input_that_it_would_misread() {
    let (_cluster, client) = cluster_with(1, "CREATE TABLE t (id INT, note TEXT)").await;
    for (options, data, expected) in [
        ("csv header", &b"id,note\r1,a\r"[..], "22P04"),
        ("", b"1\ta\\.\n", "22P04"),
        ("binary", b"PGCOPY\n\xFF\r\n\0\0\0\0\0\0\0\0\0\0\x02\xFF\xFF\xFF\xFE\xFF\xFF\xFF\xFF", "22P04"),
        ("", b"1\ta\\\r\n", "ok"),
    ] {
        let mut sink = pin!(client.copy_in(&format!("COPY t FROM STDIN {options}")).await.unwrap());
        sink.send(data).await.unwrap();
        assert_eq!(state(sink.finish().await), expected, "{data:?}");
    }
    assert_eq!(rows(&client, "SELECT * FROM t").await, ["1|a\r"]);
}

#[tokio::test]
async fn binary_copy_goes_in_whole_or_not_at_all() {
    let (_cluster, client) = cluster_with(3, NUMBERS).await;
    let types = [Type::INT4, Type::TEXT];
    for (first, finishes, expected, count) in
        [(10, true, "23505", "10"), (11, false, "", "10"), (11, true, "ok", "3000")]
    {
        let sink = client.copy_in("COPY t FROM STDIN (FORMAT binary)").await.unwrap();
        let mut writer = Box::pin(BinaryCopyInWriter::new(sink, &types));
        for id in first..=3000 {
            writer.as_mut().write(&[&id, &format!("n{id}")]).await.unwrap();
        }
        assert_eq!(if finishes { state(writer.as_mut().finish().await) } else { String::new() }, expected);
        drop(writer);
        assert_eq!(rows(&client, "SELECT count(*) FROM t").await, [count]);
    }
    let out = client.copy_out("COPY (SELECT * FROM t ORDER BY id) TO STDOUT (FORMAT binary)").await.unwrap();
    let copied: Vec<_> = pin!(BinaryCopyOutStream::new(out, &types)).try_collect().await.unwrap();
    assert!(copied.iter().map(|row| (row.get(0), row.get(1))).eq((1..=3000).map(|id| (id, format!("n{id}")))));
}

#[tokio::test]
async fn statements_in_one_string_are_one_transaction() {
    let (_cluster, client) = cluster_with(1, NUMBERS).await;
    assert_eq!(outcome(&client, "DELETE FROM t; SELECT 1 / 0; SELECT 1").await, "22012");
    assert_eq!(rows(&client, "SELECT count(*) FROM t; DELETE FROM t; SELECT count(*) FROM t").await, ["10", "0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancel_or_a_timeout_stops_a_join_that_finds_nothing() {
    let (cluster, client) = cluster_with(1, NUMBERS).await;
    let endless = "SELECT count(*) FROM generate_series(1, 1000000) a, generate_series(1, 1000000) b WHERE a + b = -7";
    let (node, token) = (&cluster.nodes[0], client.cancel_token());
    let before = node.cpu_time().unwrap();
    let cancel = async {
        while node.cpu_time().unwrap() < before + Duration::from_secs(1) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert_eq!(rows(&crate::client(&cluster, 0).await, "SELECT max(id) FROM t").await, ["10"]);
        token.cancel_query(NoTls).await.unwrap();
    };
    assert_eq!(tokio::join!(outcome(&client, endless), cancel).0, "57014");
    rows(&client, "SET statement_timeout = '1s'").await;
    assert_eq!(outcome(&client, endless).await, "57014");
    eventually(|| {
        let before = node.cpu_time()?;
        std::thread::sleep(Duration::from_millis(500));
        ensure!(node.cpu_time()? < before + Duration::from_millis(20), "the node is still at work");
        Ok(())
    })
    .unwrap();
    rows(&client, "RESET statement_timeout").await;
    assert_eq!(rows(&client, "SELECT count(*) FROM t").await, ["10"]);
}

#[tokio::test]
async fn every_node_gives_the_same_oids() {
    let (cluster, first) =
        cluster_with(3, &format!("{NUMBERS}; CREATE INDEX ON t (note); CREATE VIEW v AS SELECT 1")).await;
    let sql = "SELECT oid, relname FROM pg_class WHERE relnamespace = 'public'::regnamespace ORDER BY 2";
    let expected = rows(&first, sql).await;
    assert_eq!(expected.len(), 4, "{expected:?}");
    for node in [1, 2] {
        assert_eq!(rows(&client(&cluster, node).await, sql).await, expected);
    }
}
