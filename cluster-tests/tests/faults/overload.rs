//! More work than there is memory for. `windrow-bench memory` measures the heap under the same.

use windrow_cluster_tests::{NodeProcess, Session, overload};

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_never_read_are_cut_off_and_others_are_served() {
    let node = NodeProcess::start(&["--memory", "256MB"]).unwrap();
    overload::deaf_clients(&node, 40).await.unwrap();
    assert!(node.log().contains("has stalled"), "{}", node.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_connections_are_served() {
    let node = NodeProcess::start(&["--memory", "256MB"]).unwrap();
    overload::connections(&node, 3000).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn many_loads_at_once_are_stored_or_refused() {
    let node = NodeProcess::start(&["--memory", "64MB"]).unwrap();
    assert!(overload::loads(&node, 60, 4).await.unwrap() >= 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_spills_and_a_join_that_cannot_is_refused() {
    let node = NodeProcess::start(&["--memory", "64MB"]).unwrap();
    let rows = overload::stream(&node, 80 << 20).await.unwrap();
    overload::sort(&node, rows).await.unwrap();
    overload::joins(&node, rows, 3).await.unwrap();
    assert_eq!(Session::open(&node).await.unwrap().sql("SELECT count(*) FROM huge").await.unwrap(), [rows.to_string()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_without_keys_that_does_not_fit_is_refused_and_not_answered_wrongly() {
    let node = NodeProcess::start(&["--memory", "64MB"]).unwrap();
    let mut session = Session::open(&node).await.unwrap();
    for sql in [
        "CREATE TABLE wide AS SELECT n, repeat(md5(n::text), 20000) AS note FROM generate_series(1, 100) AS g(n)",
        "CREATE TABLE spans AS SELECT n AS low, n + 2 AS high FROM generate_series(0, 20000) AS g(n)",
    ] {
        session.sql(sql).await.unwrap();
    }
    let unmatched = |what| {
        format!("SELECT {what} FROM wide WHERE NOT EXISTS (SELECT 1 FROM spans WHERE low < n AND n < high AND low > 0)")
    };
    let refusal = session.sql(unmatched("count(*), max(note)")).await.unwrap_err();
    assert_eq!(refusal.sqlstate(), Some("53200"), "{refusal}");
    assert_eq!(session.sql(unmatched("n")).await.unwrap(), ["1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_holds_neither_a_long_series_nor_the_pairs_of_a_common_key() {
    let node = NodeProcess::start(&["--memory", "64MB"]).unwrap();
    let mut session = Session::open(&node).await.unwrap();
    for sql in [
        "CREATE TABLE people AS SELECT n AS id, 'city ' || n * 7919 % 600 AS city FROM generate_series(1, 60000) AS g(n)",
        "CREATE TABLE calls AS SELECT n % 60000 + 1 AS a, n % 60000 + 1 AS b FROM generate_series(1, 120000) AS g(n)",
    ] {
        session.sql(sql).await.unwrap();
    }
    let with_series = "SELECT count(*) FROM people JOIN generate_series(1, 10000000) AS g(n) ON n = id";
    assert_eq!(session.sql(with_series).await.unwrap(), ["60000"]);
    let local = "SELECT count(*) FROM calls JOIN people x ON a = x.id JOIN people y ON b = y.id AND x.city = y.city";
    assert_eq!(session.sql(local).await.unwrap(), ["120000"]);
}
