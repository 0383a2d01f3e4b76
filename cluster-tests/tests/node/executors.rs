//! Short statements must give what DataFusion gives.

use windrow_cluster_tests::{NodeProcess, Session};
use windrow_codec::Value;
use windrow_codec::frame::Request;

use crate::node_with;

const KEYS: [(&str, &[&str]); 13] = [
    ("BOOLEAN", &["true"]),
    ("SMALLINT", &["1", "-1", "0"]),
    ("BIGINT", &["1", "9007199254740993", "-9223372036854775808"]),
    ("REAL", &["1", "0.1", "'NaN'"]),
    ("DOUBLE PRECISION", &["1", "0.1", "'-0'", "'NaN'"]),
    ("NUMERIC(6,2)", &["1", "1.5", "0.1"]),
    ("VARCHAR(3)", &["'1'", "'abc'", "''"]),
    ("CHAR(4)", &["'1'", "'abc'"]),
    ("BYTEA", &["'abc'", r"'\x00'"]),
    ("DATE", &["'2024-01-02'"]),
    ("TIMESTAMPTZ", &["'2024-01-02'", "'1970-01-01 00:00:00.000001'"]),
    ("UUID", &["'00000000-0000-0000-0000-00000000000a'"]),
    ("JSONB", &["'1'"]),
];

const LITERALS: [&str; 24] = [
    "1",
    "-1",
    "0",
    "1.0",
    "1.5",
    "1.499",
    "0.1",
    "65537",
    "9007199254740992",
    "9007199254740993",
    "-9223372036854775808",
    "18446744073709551615",
    "NULL",
    "true",
    "'1'",
    "'1.50'",
    "'abc'",
    "'abc  '",
    "''",
    "'NaN'",
    "'2024-01-02'",
    "'2024-01-02 01:00+01'",
    "DATE '2024-01-02'",
    "'00000000-0000-0000-0000-00000000000A'",
];

/// The rows, or the SQLSTATE.
async fn outcome(
    session: &mut Session,
    sql: String,
    parameter: Option<&Value<'static>>,
) -> Result<Vec<String>, String> {
    let result = match parameter {
        Some(parameter) => {
            session.call(Request::Prepare { id: 1, sql }).await.unwrap();
            session.call(Request::Execute { id: 1, parameters: vec![parameter.clone()] }).await
        }
        None => session.sql(sql).await,
    };
    result.map_err(|error| error.sqlstate().unwrap().to_owned())
}

fn planned_queries(node: &NodeProcess) -> f64 {
    node.metric("windrow_planned_queries_total").unwrap()
}

/// As [`outcome`], and whether the statement was planned for many rows.
async fn traced(
    node: &NodeProcess,
    session: &mut Session,
    sql: String,
    parameter: Option<&Value<'static>>,
) -> (Result<Vec<String>, String>, bool) {
    let before = planned_queries(node);
    let outcome = outcome(session, sql, parameter).await;
    (outcome, planned_queries(node) > before)
}

async fn vectorized_session(node: &NodeProcess) -> Session {
    let mut session = Session::open(node).await.unwrap();
    session.sql("SET windrow.executor = datafusion").await.unwrap();
    session
}

#[tokio::test]
async fn reads_by_key_agree_with_datafusion_and_with_a_full_scan() {
    let (node, mut session) = node_with(&[]).await;
    let mut vectorized = vectorized_session(&node).await;
    let parameters =
        [1.into(), 1.0.into(), 0.1.into(), f64::NAN.into(), Value::Unsigned(1), "abc ".into(), Value::Null];
    let (mut found_by_key, mut differences) = (0, Vec::new());
    for (ty, stored) in KEYS {
        session.sql(format!("CREATE TABLE t (k {ty} PRIMARY KEY, n INT) WITH (shards = 3)")).await.unwrap();
        for (n, key) in stored.iter().enumerate() {
            session.sql(format!("INSERT INTO t VALUES ({key}, {n})")).await.unwrap();
        }
        let literals = LITERALS.iter().map(|literal| (*literal, None));
        for (text, parameter) in literals.chain(parameters.iter().map(|value| ("$1", Some(value)))) {
            let sql = format!("SELECT * FROM t WHERE k = {text}");
            let (direct, is_large) = traced(&node, &mut session, sql, parameter).await;
            // The filter moves into the subquery, and on into the scan.
            let sql = format!("SELECT * FROM (SELECT * FROM t) AS t WHERE k = {text}");
            let (pushed, is_planned) = traced(&node, &mut vectorized, sql, parameter).await;
            assert!(is_planned || pushed.is_err(), "a short run would be compared with itself");
            // No filter moves below a LIMIT.
            let scanned = outcome(
                &mut session,
                format!("SELECT * FROM (SELECT * FROM t LIMIT 99) AS t WHERE k = {text}"),
                parameter,
            )
            .await;
            if !is_large {
                found_by_key += direct.iter().flatten().count();
            }
            if direct != pushed || direct != scanned {
                differences.push(format!("{ty} = {text} {parameter:?}: {direct:?}, {pushed:?}, {scanned:?}"));
            }
        }
        session.sql("DROP TABLE t").await.unwrap();
    }
    assert!(differences.is_empty() && found_by_key > 25, "{found_by_key} found\n{}", differences.join("\n"));
}

#[tokio::test]
async fn writes_by_key_agree_with_datafusion() {
    let table = |name| {
        format!("CREATE TABLE {name} (k INT PRIMARY KEY, i SMALLINT NOT NULL DEFAULT 7, n NUMERIC(5,2), f FLOAT8)")
    };
    let (node, mut session) = node_with(&[&table("direct"), &table("planned")]).await;
    let mut vectorized = vectorized_session(&node).await;
    let mut short_runs = 0;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..250 {
        let (key, column) = (random.u8(..4), ["i", "n", "f"][random.usize(..3)]);
        let value = ["1", "-3", "2.5", "0.005", "600", "32767", "NULL", "'4'", "'x'"][random.usize(..9)];
        let [direct, planned] = match random.u8(..8) {
            0 | 1 => [
                format!("INSERT INTO direct VALUES ({key}, 1, 1, 1)"),
                format!("INSERT INTO planned SELECT {key}, 1, 1, 1"),
            ],
            kind => [("direct", ""), ("planned", " AND true")].map(|(table, more)| match kind {
                2 => format!("DELETE FROM {table} WHERE k = {key}{more}"),
                3 => format!("UPDATE {table} SET {column} = {value} WHERE k = {key}{more}"),
                4 => format!("UPDATE {table} SET {column} = DEFAULT WHERE k = {key}{more}"),
                5 => format!("UPDATE {table} SET {column} = {column} - {value} WHERE k = {key}{more}"),
                _ => format!("UPDATE {table} SET {column} = {column} + {value} WHERE k = {key}{more}"),
            }),
        };
        let (found, is_large) = traced(&node, &mut session, direct.clone(), None).await;
        let (expected, is_planned) = traced(&node, &mut vectorized, planned, None).await;
        assert!(is_planned || expected.is_err(), "a short run would be compared with itself");
        assert_eq!(found, expected, "{direct}");
        short_runs += usize::from(!is_large);
        let row = |table| format!("SELECT * FROM {table} WHERE k = {key}");
        assert_eq!(session.sql(row("direct")).await.unwrap(), session.sql(row("planned")).await.unwrap(), "{direct}");
    }
    assert!(short_runs > 125, "only {short_runs} were short");
}

#[tokio::test]
async fn short_statements_need_no_large_plan_whether_rows_are_fresh_or_stored() {
    let (node, mut session) = node_with(&[
        "CREATE TABLE t (id INT PRIMARY KEY, k INT, note TEXT)",
        "CREATE INDEX ON t (k)",
        "INSERT INTO t SELECT i, i / 3, 'n' || i FROM generate_series(1, 20000) AS i",
    ])
    .await;
    let statements = [
        ("SELECT sum(k) FROM t WHERE id BETWEEN 300 AND 302", "300"),
        ("SELECT note FROM t WHERE id IN (7, -1)", "n7"),
        ("SELECT count(*) FROM t WHERE k = 50", "3"),
        ("SELECT min(id), max(k) FROM t", "1|6666"),
        ("SELECT b.note FROM t a JOIN t b ON b.id = a.k WHERE a.id = 30", "n10"),
        ("SELECT count(*) FROM t a JOIN t b ON b.k = a.id WHERE a.id < 4", "9"),
        ("SELECT id FROM t ORDER BY id DESC LIMIT 1 OFFSET 2", "19998"),
        ("UPDATE t SET note = note WHERE id BETWEEN 1000 AND 1299", "300"),
        ("DELETE FROM t WHERE k BETWEEN 7000 AND 7100", "0"),
    ];
    for _ in 0..2 {
        for (sql, expected) in statements {
            assert_eq!(
                traced(&node, &mut session, sql.into(), None).await,
                (Ok(vec![expected.into()]), false),
                "{sql}"
            );
        }
        node.run("admin", &["compact", "t"]).unwrap().success().unwrap();
    }
    let many = "SELECT count(*) FROM t WHERE id > 5";
    assert_eq!(traced(&node, &mut session, many.into(), None).await, (Ok(vec!["19995".into()]), true));
}

#[tokio::test]
async fn ranges_of_keys_that_are_stored_as_text_need_no_large_plan() {
    let (node, mut session) = node_with(&[
        "CREATE TABLE t (address INET PRIMARY KEY, code CHAR(5))",
        "CREATE INDEX ON t (code)",
        "INSERT INTO t SELECT '10.0.0.0'::inet + i, i FROM generate_series(1, 20000) AS i",
    ])
    .await;
    let statements = [
        ("SELECT count(*) FROM t WHERE address BETWEEN '10.0.0.9' AND '10.0.0.100'", "92"),
        ("SELECT min(address), max(address), max(code)::text FROM t", "10.0.0.1|10.0.78.32|9999"),
    ];
    for _ in 0..2 {
        for (sql, expected) in statements {
            let found = traced(&node, &mut session, sql.into(), None).await;
            assert_eq!(found, (Ok(vec![expected.into()]), false), "{sql}");
        }
        node.run("admin", &["compact", "t"]).unwrap().success().unwrap();
    }
}
