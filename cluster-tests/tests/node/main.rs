//! One real node, from the outside.

mod bulk;
mod clients;
mod crashes;
mod executors;
mod export;
mod forms;
mod import;
mod indexes;
mod operation;
mod protocol;
mod slt;
mod transactions;

use windrow_cluster_tests::{NodeProcess, Session, assert_mentions, refusal};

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
