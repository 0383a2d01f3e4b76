//! Statements that go by key must give what the planner gives.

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

/// As [`outcome`], and whether the planner ran the statement.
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

#[tokio::test]
async fn reads_by_key_agree_with_the_planner_and_with_a_full_scan() {
    let (node, mut session) = node_with(&[]).await;
    let parameters =
        [1.into(), 1.0.into(), 0.1.into(), f64::NAN.into(), Value::Unsigned(1), "abc ".into(), Value::Null];
    let (mut found_by_shortcut, mut differences) = (0, Vec::new());
    for (ty, stored) in KEYS {
        session.sql(format!("CREATE TABLE t (k {ty} PRIMARY KEY, n INT) WITH (shards = 3)")).await.unwrap();
        for (n, key) in stored.iter().enumerate() {
            session.sql(format!("INSERT INTO t VALUES ({key}, {n})")).await.unwrap();
        }
        let literals = LITERALS.iter().map(|literal| (*literal, None));
        for (text, parameter) in literals.chain(parameters.iter().map(|value| ("$1", Some(value)))) {
            let sql = format!("SELECT * FROM t WHERE k = {text}");
            let (direct, has_missed_shortcut) = traced(&node, &mut session, sql, parameter).await;
            // The filter moves into the subquery, and on into the scan.
            let sql = format!("SELECT * FROM (SELECT * FROM t) AS t WHERE k = {text}");
            let (pushed, is_planned) = traced(&node, &mut session, sql, parameter).await;
            assert!(is_planned || pushed.is_err(), "a shortcut would be compared with itself");
            // No filter moves below a LIMIT.
            let scanned = outcome(
                &mut session,
                format!("SELECT * FROM (SELECT * FROM t LIMIT 99) AS t WHERE k = {text}"),
                parameter,
            )
            .await;
            if !has_missed_shortcut {
                found_by_shortcut += direct.iter().flatten().count();
            }
            if direct != pushed || direct != scanned {
                differences.push(format!("{ty} = {text} {parameter:?}: {direct:?}, {pushed:?}, {scanned:?}"));
            }
        }
        session.sql("DROP TABLE t").await.unwrap();
    }
    assert!(differences.is_empty() && found_by_shortcut > 25, "{found_by_shortcut} found\n{}", differences.join("\n"));
}

#[tokio::test]
async fn writes_by_key_agree_with_the_planner() {
    let table = |name| {
        format!("CREATE TABLE {name} (k INT PRIMARY KEY, i SMALLINT NOT NULL DEFAULT 7, n NUMERIC(5,2), f FLOAT8)")
    };
    let (node, mut session) = node_with(&[&table("direct"), &table("planned")]).await;
    let mut shortcuts = 0;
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
        let (found, has_missed_shortcut) = traced(&node, &mut session, direct.clone(), None).await;
        let (expected, is_planned) = traced(&node, &mut session, planned, None).await;
        assert!(is_planned || expected.is_err(), "a shortcut would be compared with itself");
        assert_eq!(found, expected, "{direct}");
        shortcuts += usize::from(!has_missed_shortcut);
        let row = |table| format!("SELECT * FROM {table} WHERE k = {key}");
        assert_eq!(session.sql(row("direct")).await.unwrap(), session.sql(row("planned")).await.unwrap(), "{direct}");
    }
    assert!(shortcuts > 125, "only {shortcuts} took a shortcut");
}
