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
