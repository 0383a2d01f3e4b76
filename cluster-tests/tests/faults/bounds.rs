//! Statements that are large, or that ask for much. Each gets its answer or a refusal, and the node goes on.

use windrow_cluster_tests::{NodeProcess, Session};

async fn node_with_rows() -> (NodeProcess, Session) {
    let node = NodeProcess::start(&["--memory", "256MB"]).unwrap();
    let mut session = Session::open(&node).await.unwrap();
    session.sql("CREATE TABLE t AS SELECT i AS id FROM generate_series(1, 2000) AS i").await.unwrap();
    (node, session)
}

fn listed(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((1..=count).map(item)).join(separator)
}

#[tokio::test]
async fn long_statements_are_answered() {
    let (_node, mut session) = node_with_rows().await;
    let step = |n| {
        format!("s{n} AS (SELECT CASE WHEN x > 1 THEN x + 1 WHEN x < 0 THEN x - 1 ELSE x * x END AS x FROM s{})", n - 1)
    };
    for (sql, expected) in [
        (format!("SELECT max({}id{}) FROM t", "greatest(1, nullif(".repeat(26), ", 3))".repeat(26)), "2000"),
        (
            format!(
                "WITH s0 AS (SELECT id AS x FROM t), {} SELECT max(x) FROM s60 WHERE x > 3",
                listed(60, ", ", step)
            ),
            "2060",
        ),
        (format!("SELECT count(*) FROM t WHERE id IN ({})", listed(50_000, ", ", |n| (2 * n).to_string())), "1000"),
        (format!("SELECT count(*) FROM t WHERE {}", listed(30_000, " AND ", |n| format!("id > 1000 - {n}"))), "1001"),
        (
            format!(
                "SELECT count(*) FROM t a JOIN t b ON a.id < 9 AND {}",
                listed(5000, " AND ", |n| format!("a.id + {n} = b.id + {n}"))
            ),
            "8",
        ),
        (format!("SELECT max({}) FROM t", listed(180, " + ", |n| format!("id * {n}"))), "32580000"),
        (
            format!(
                "SELECT count(*) FROM ({}) AS q",
                listed(300, " UNION ", |n| format!("SELECT id FROM t WHERE id = {n}"))
            ),
            "300",
        ),
        ("SELECT 7;".repeat(40_000), "7"),
        ("SELECT length(max(repeat(id::text, 100000))) FROM t".into(), "300000"),
        (
            "SELECT max(n) FROM (SELECT row_number() OVER () AS n FROM generate_series(1, 3000000)) AS q".into(),
            "3000000",
        ),
    ] {
        assert_eq!(
            session.sql(sql.as_str()).await.map_err(|error| error.to_string()),
            Ok(vec![expected.into()]),
            "{sql:.80}"
        );
    }
}

#[tokio::test]
async fn endless_work_ends_at_the_timeout_or_at_the_memory_setting() {
    let (_node, mut session) = node_with_rows().await;
    let cube = format!("SELECT count(*) FROM t GROUP BY CUBE ({})", listed(24, ", ", |n| format!("id + {n}")));
    assert_eq!(session.sql(cube).await.unwrap_err().sqlstate(), Some("54001"));
    session.sql("SET statement_timeout = '1s'").await.unwrap();
    for sql in [
        "SELECT sum(length(repeat(i::text, 100000))) FROM generate_series(1, 100000000) AS i",
        "SELECT string_agg(i::text, ',') OVER (ORDER BY i) FROM generate_series(1, 2000000) AS i ORDER BY 1",
        "SELECT sum(i) OVER () FROM generate_series(1, 2000000000) AS i",
        "SELECT count(*) FROM pg_type a, pg_type b, pg_attribute c, pg_attribute d, pg_attribute e",
        "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
    ] {
        let refusal = session.sql(sql).await.unwrap_err();
        assert!(matches!(refusal.sqlstate(), Some("57014" | "53200")), "{sql}: {refusal}");
    }
    session.sql("RESET statement_timeout").await.unwrap();
    assert_eq!(session.sql("SELECT count(*) FROM t").await.unwrap(), ["2000"]);
}
