use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use windrow_cluster_tests::{NodeProcess, Session};
use windrow_codec::Value;
use windrow_codec::frame::{Reply, Request};
use windrow_codec::scbf::{Event, Reader};
use windrow_proto::Client;

use crate::{assert_mentions, names, node_with, refusal};

const USERS: [&str; 2] = [
    "CREATE TABLE users (id INT PRIMARY KEY, name TEXT, seen TIMESTAMP)",
    "INSERT INTO users SELECT i, 'user' || i, NULL FROM generate_series(1, 100) AS i",
];

async fn exchange(socket: &mut TcpStream, kind: u8, payload: &[u8]) -> (u8, Vec<u8>) {
    socket.write_all(&[&(payload.len() as u32 + 1).to_le_bytes()[..], &[kind], payload].concat()).await.unwrap();
    read_frame(socket).await
}

async fn read_frame(socket: &mut TcpStream) -> (u8, Vec<u8>) {
    let mut frame = vec![0; socket.read_u32_le().await.unwrap() as usize];
    socket.read_exact(&mut frame).await.unwrap();
    (frame.remove(0), frame)
}

fn execute(id: u32, parameters: &[Value<'static>]) -> Request {
    Request::Execute { id, parameters: parameters.into() }
}

#[tokio::test]
async fn the_bytes_are_those_of_the_contract() {
    let (node, _) = node_with(&[]).await;
    let mut socket = TcpStream::connect(&node.frames).await.unwrap();
    let sql = b"SELECT 1 AS a, TIMESTAMP '1970-01-01 00:00:00.000002' AS b, DATE '1970-01-01' AS c, NULL AS d";
    let row = b"\x01\x01\0\0\0\0\0\0\0\x05\x02\0\0\0\0\0\0\0\x03\x0A\0\0\x001970-01-01\0";
    for kind in [0x01, 0x07] {
        let expected = [&b"\x04\0\x01\0a\x01\0b\x01\0c\x01\0d\x01\0\0\0"[..], row].concat();
        assert_eq!(exchange(&mut socket, kind, sql).await, (0x02, expected));
    }
    assert!(exchange(&mut socket, 0x01, b"CREATE TABLE t (a INT)").await.1.starts_with(b"\x01\0\x07\0message"));
    assert!(exchange(&mut socket, 0x01, b"DELETE FROM t").await.1.starts_with(b"\x01\0\x0D\0affected_rows"));
}

#[tokio::test]
async fn bad_frames_are_answered_and_only_an_oversized_one_ends_the_connection() {
    let (node, mut other) = node_with(&[]).await;
    let mut socket = TcpStream::connect(&node.frames).await.unwrap();
    let cases: [(u8, &[u8], &str); 6] = [
        (0x7F, b"?", "unknown message type"),
        (0x02, b"", "unknown message type"),
        (0x01, b"SELECT '\xFF'", "22021"),
        (0x06, b"\x01\0t\x01\0\x01\0a\xFF\xFF\xFF\xFF", "08P01"),
        (0x06, b"\x01\0t\0\0\x01\0\0\0\0", "08P01"),
        (0x0D, b"\x01\0\0\0\xFF\xFF\xFF\x7F", "08P01"),
    ];
    for (kind, payload, start) in cases {
        let (kind, text) = exchange(&mut socket, kind, payload).await;
        assert!(kind == 0x03 && text.starts_with(start.as_bytes()), "{}", String::from_utf8_lossy(&text));
    }
    socket.write_all(&[0, 0, 0, 0, 1, 0, 0, 4]).await.unwrap();
    assert_eq!(read_frame(&mut socket).await.1, b"unknown message type");
    assert!(read_frame(&mut socket).await.1.starts_with(b"54000"));
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(other.sql("SELECT 1").await.unwrap(), ["1"]);
}

#[tokio::test]
async fn sql_past_its_limits_is_refused_and_within_them_runs() {
    let (_node, mut session) = node_with(&USERS).await;
    type OfSize = fn(usize) -> String;
    let shapes: [(OfSize, usize); 5] = [
        (|n| format!("SELECT {}1{}", "(".repeat(n), ")".repeat(n)), 50),
        (|n| format!("SELECT id{} FROM users WHERE id = 1", " * 1".repeat(n)), 190),
        (|n| format!("SELECT 1{}", " UNION SELECT 1".repeat(n)), 100),
        (|n| format!("{}SELECT 1 AS a{}", "SELECT a FROM (".repeat(n), ") AS s".repeat(n)), 45),
        (|n| format!("SELECT id{} FROM users WHERE id = 1", "::int".repeat(n)), 150),
    ];
    for (shape, allowed) in shapes {
        assert_eq!(session.sql(shape(allowed)).await.unwrap(), ["1"]);
        assert_mentions(&refusal(session.sql(shape(20_000)).await), &["54001"]);
    }
    let choices = format!("SELECT id FROM users WHERE id = 1{}", " OR id = 1".repeat(20_000));
    assert_eq!(session.sql(choices).await.unwrap(), ["1"]);
    // Each of these queries is read twice, and is bound and run once.
    let doubling: String =
        (0..50).map(|n| format!(", a{} AS (SELECT * FROM a{n} UNION SELECT * FROM a{n})", n + 1)).collect();
    assert_eq!(session.sql(format!("WITH a0 AS (SELECT 1 x){doubling} SELECT * FROM a50")).await.unwrap(), ["1"]);
    // `order` may be a column's name, and `when` may not.
    for (word, state) in [("order", "54001"), ("when", "42601")] {
        let chain = format!("SELECT CASE WHEN true THEN {word}{} END", format!("+{word}").repeat(500_000));
        assert_mentions(&refusal(session.sql(chain).await), &[state]);
    }
    assert_mentions(&refusal(session.sql(" ".repeat(5 << 20)).await), &["54000", "4 MiB"]);
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order() {
    let (_node, mut session) = node_with(&USERS).await;
    for id in 1..=100 {
        let sql = if id % 2 == 0 { format!("SELECT id FROM users WHERE id = {id}") } else { format!("SELECT {id}") };
        session.0.send(&Request::Query { sql }).unwrap();
    }
    for id in 1..=100 {
        let Reply::Result { rows, .. } = session.0.receive().await.unwrap() else { panic!("no result") };
        assert_eq!(Session::texts(&rows, 1).unwrap(), [id.to_string()]);
    }
}

#[tokio::test]
async fn prepared_statements_take_placeholders_or_their_own_literals() {
    let (node, mut session) = node_with(&USERS).await;
    let prepare = |id, sql: &str| Request::Prepare { id, sql: sql.into() };
    assert_eq!(session.call(prepare(1, "UPDATE users SET name = $2, seen = $3 WHERE id = $1")).await.unwrap(), ["3"]);
    let hostile = "x'); DROP TABLE users; --";
    assert_eq!(session.call(execute(1, &[7.into(), hostile.into(), Value::Unsigned(5)])).await.unwrap(), ["1"]);
    session.call(prepare(1, "SELECT name FROM users WHERE seen = $1 LIMIT $2")).await.unwrap();
    assert_eq!(session.call(execute(1, &[Value::Unsigned(5), 1.into()])).await.unwrap(), [hostile]);

    let ranged = "SELECT id, 'a' FROM users WHERE id > -1 AND id < 3 ORDER BY 1 DESC LIMIT 2 OFFSET 0";
    assert_eq!(session.call(prepare(2, ranged)).await.unwrap(), ["3"]);
    assert_eq!(session.call(execute(2, &[])).await.unwrap(), ["2|a", "1|a"]);
    assert_eq!(session.call(execute(2, &["b".into(), 8.into(), 10.into()])).await.unwrap(), ["9|b"]);
    assert_eq!(refusal(session.call(execute(2, &[1.into()])).await), "prepared param count mismatch");
    assert_eq!(refusal(Session::open(&node).await.unwrap().call(execute(2, &[])).await), "unknown prepared stmt_id");
    session.0.send(&Request::Deallocate { id: 2 }).unwrap();
    assert_eq!(refusal(session.call(Request::Deallocate { id: 2 }).await), "unknown prepared stmt_id");
    assert_mentions(&refusal(session.call(prepare(3, "SELECT nothing FROM users")).await), &["42703"]);

    session.call(prepare(4, "INSERT INTO users (id) VALUES ($1)")).await.unwrap();
    assert_mentions(&refusal(session.call(execute(4, &[200.5.into()])).await), &["22000", "\"id\""]);
}

#[tokio::test]
async fn a_prepared_statement_is_planned_again_after_ddl() {
    let (_node, mut session) = node_with(&USERS).await;
    session.call(Request::Prepare { id: 1, sql: "SELECT * FROM users WHERE id = 1".into() }).await.unwrap();
    assert_eq!(session.call(execute(1, &[2.into()])).await.unwrap(), ["2|user2|NULL"]);
    session.sql("DROP TABLE users").await.unwrap();
    assert_mentions(&refusal(session.call(execute(1, &[])).await), &["42P01"]);
    session.sql("CREATE TABLE users (age INT, id BIGINT PRIMARY KEY)").await.unwrap();
    session.sql("INSERT INTO users VALUES (40, 1)").await.unwrap();
    assert_eq!(session.call(execute(1, &[])).await.unwrap(), ["40|1"]);
}

#[tokio::test]
async fn a_cursor_reads_the_snapshot_of_its_declaration() {
    let (node, mut session) = node_with(&USERS).await;
    let declare = |id, sql: &str| Request::DeclareCursor { id, sql: sql.into() };
    let declared =
        session.0.call(&declare(0, "SELECT id, repeat('x', 20000) AS wide FROM users ORDER BY id")).await.unwrap();
    assert_eq!(declared, Reply::Cursor { id: 0, columns: names(&["id", "wide"]), total_rows: 100 });
    assert_mentions(&refusal(session.0.call(&declare(1, "DELETE FROM users")).await), &["0A000"]);
    assert_eq!(session.sql("DELETE FROM users").await.unwrap(), ["100"]);
    node.run("admin", &["compact", "users"]).unwrap().success().unwrap();

    for (most, expected, more) in [(60, 1..61, true), (0, 0..0, true), (60, 61..101, false), (60, 0..0, false)] {
        let Reply::Batch { has_more, rows, .. } = session.0.call(&Request::Fetch { id: 0, rows: most }).await.unwrap()
        else {
            panic!("no batch")
        };
        let ids: Vec<u32> = Session::texts(&rows, 2)
            .unwrap()
            .iter()
            .map(|row| row.split('|').next().unwrap().parse().unwrap())
            .collect();
        assert_eq!((ids, has_more), (expected.collect(), more));
    }
    for id in (0..16).chain([3]) {
        session.0.call(&declare(id, "SELECT 1")).await.unwrap();
    }
    assert_eq!(refusal(session.0.call(&declare(16, "SELECT 1")).await), "cursor limit exceeded");
    session.0.send(&Request::CloseCursor { id: 3 }).unwrap();
    assert_eq!(refusal(session.0.call(&Request::Fetch { id: 3, rows: 1 }).await), "unknown cursor_id");
    assert_eq!(refusal(session.0.call(&Request::CloseCursor { id: 3 }).await), "unknown cursor_id");
}

#[tokio::test]
async fn columnar_results_keep_to_the_group_size() {
    let (_node, mut session) = node_with(&USERS).await;
    let sql = "SELECT id FROM users WHERE id > $1 ORDER BY id".into();
    session.0.send(&Request::QueryColumnar { flags: 0, group_rows: 40, sql, parameters: vec![10.into()] }).unwrap();
    let (mut reader, mut groups) = (Reader::default(), Vec::new());
    let done = loop {
        let mut chunk = match session.0.receive().await.unwrap() {
            Reply::Chunk(chunk) => chunk,
            other => break other,
        };
        while let Some(event) = reader.read(&mut chunk).unwrap() {
            if let Event::Group(group) = event {
                groups.push((group.rows, group.columns[0].value(0).unwrap().to_string()));
            }
        }
    };
    assert_eq!((done, reader.is_finished()), (Reply::Done { rows: 90 }, true));
    assert_eq!(groups, [(40, "11".into()), (40, "51".into()), (10, "91".into())]);
}

#[tokio::test]
async fn a_result_too_large_for_a_frame_points_to_what_can_carry_it() {
    let (node, mut session) = node_with(&USERS).await;
    let sql = "SELECT repeat('x', 700000 + id) FROM users";
    assert_mentions(&refusal(session.sql(sql).await), &["54000", "cursor", "0x22"]);
    let mut client = Client::connect(&node.frames).await.unwrap();
    assert_eq!(client.query(sql, &[]).await.unwrap().rows().unwrap().len(), 100);
    drop(client.stream(sql, &[]).await.unwrap());
    assert_eq!(client.query("SELECT 1 / 0", &[]).await.unwrap_err().sqlstate(), Some("22012"));
    assert_eq!(client.query("SELECT $1", &["ok".into()]).await.unwrap().rows().unwrap(), [["ok".into()]]);
}

#[tokio::test]
async fn connections_past_the_limit_are_told_so() {
    let node = NodeProcess::start(&["--max-connections", "1"]).unwrap();
    let mut first = Session::open(&node).await.unwrap();
    first.sql("SELECT 1").await.unwrap();
    assert_mentions(&refusal(Session::open(&node).await.unwrap().sql("SELECT 1").await), &["53300", "max_connections"]);
}

#[tokio::test]
async fn sql_cannot_reach_files() {
    let (node, mut session) = node_with(&USERS).await;
    let (secret, target) = (node.file("secret.csv", "a\nhidden\n").unwrap(), node.data_dir().join("out.csv"));
    for sql in [
        format!("SELECT * FROM '{secret}'"),
        format!("SELECT * FROM \"{secret}\""),
        format!("SELECT * FROM read_csv('{secret}')"),
        format!("CREATE EXTERNAL TABLE s (a TEXT) STORED AS CSV LOCATION '{secret}'"),
        format!("COPY users FROM '{secret}'"),
        format!("COPY users TO '{}'", target.display()),
        format!("EXPLAIN ANALYZE COPY users TO '{}'", target.display()),
        format!("SET datafusion.runtime.temp_directory = '{}'", target.display()),
        "SELECT * INTO copied FROM users".into(),
    ] {
        let text = refusal(session.sql(&sql).await);
        assert!(text.starts_with("0A000") || text.starts_with("42"), "{sql}: {text}");
    }
    assert!(!target.exists());
}

#[tokio::test]
async fn filters_limits_and_columns_reach_the_scan() {
    let (node, mut session) = node_with(&[
        "CREATE TABLE t (a INT, b INT, c TEXT, d TEXT, PRIMARY KEY (a, b)) WITH (shards = 4, shard_by = 'a')",
        "INSERT INTO t SELECT i / 10, i % 10, 'c', 'd' FROM generate_series(0, 99999) AS i",
    ])
    .await;
    node.run("admin", &["compact", "t"]).unwrap().success().unwrap();
    for (rest, scan, rows) in [
        ("WHERE a = 5 AND b IN (1, 2, 2, 3, 77)", "keys=4, rows=3, columns=[a, b, c]", 3),
        ("WHERE a = 5", "shards=1/4, rows=8192,", 10),
        ("WHERE a < 100", "shards=4/4, rows=32768, columns=[a, c]", 1000),
        ("WHERE d > 'e'", "rows=0,", 0),
        ("LIMIT 3", "rows=8192, columns=[c]", 3),
    ] {
        assert_mentions(&session.sql(format!("EXPLAIN SELECT c FROM t {rest}")).await.unwrap().concat(), &[scan]);
        assert_eq!(session.sql(format!("SELECT c FROM t {rest}")).await.unwrap().len(), rows);
    }
}
