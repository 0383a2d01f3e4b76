//! One real node, from the outside.

mod bulk;
mod bypass;
mod crashes;
mod import;
mod operation;
mod protocol;
mod slt;
mod transactions;

use windrow_cluster_tests::{NodeProcess, Session};

async fn node_with(statements: &[&str]) -> (NodeProcess, Session) {
    let node = NodeProcess::start(&["--memory", "256MB"]).unwrap();
    let mut session = Session::open(&node).await.unwrap();
    for sql in statements {
        session.sql(*sql).await.unwrap();
    }
    (node, session)
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| name.to_string()).collect()
}

/// The text of the error frame that a request got.
fn refusal<T: std::fmt::Debug>(result: windrow_proto::Result<T>) -> String {
    match result {
        Err(windrow_proto::Error::Server(text)) => text,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[track_caller]
fn assert_mentions(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}
