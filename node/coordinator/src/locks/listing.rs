//! Sessions and their locks, as the system tables and the status page list them.

use serde_json::{Value, json};
use windrow_access::Account;
use windrow_catalog::{Role, id_as_oid};
use windrow_cluster::{Named, Tables};
use windrow_shard::locks::LockMode;

use super::Object;
use super::census::{AskLockers, Census, Report, Subject};
use crate::Node;

/// PostgreSQL's `locktype`, which is also its `wait_event`.
fn kind(subject: &Subject) -> &'static str {
    match subject {
        Subject::Rows { .. } => "tuple",
        Subject::Object(Object::Table(_)) => "relation",
        Subject::Object(Object::Name(..)) => "object",
        Subject::Object(Object::Advisory { .. }) => "advisory",
    }
}

/// PostgreSQL's name, which for a row is that of the lock that its waiters queue on.
fn mode_name(mode: LockMode) -> String {
    let shown = match mode {
        LockMode::ForKeyShare => LockMode::AccessShare,
        LockMode::ForShare => LockMode::RowShare,
        LockMode::ForNoKeyUpdate => LockMode::Exclusive,
        LockMode::ForUpdate => LockMode::AccessExclusive,
        of_table => of_table,
    };
    format!("{shown:?}Lock")
}

fn lock_row(report: &Report, subject: &Subject, mode: LockMode, is_granted: bool, tables: &Tables) -> Value {
    let mut row = json!({
        "id": report.id, "node": report.owner.node, "kind": kind(subject), "mode": mode_name(mode), "granted": is_granted,
    });
    match subject {
        Subject::Rows { table, .. } | Subject::Object(Object::Table(table)) => {
            let table = tables.by_id.get(table).map_or(*table, |own| own.definition.origin);
            row["relation"] = id_as_oid(table).into();
            if let Some(Named::Table(table)) = tables.by_origin(table) {
                row["table_name"] = table.definition.full_name().into();
            }
            if let Subject::Rows { keys, .. } = subject {
                row["keys"] = (*keys).into();
            }
        }
        Subject::Object(Object::Name(schema, name)) => row["table_name"] = format!("{schema}.{name}").into(),
        Subject::Object(Object::Advisory { key, is_pair }) => {
            row["classid"] = ((*key >> 32) as u32).into();
            row["objid"] = (*key as u32).into();
            row["objsubid"] = (1 + u8::from(*is_pair)).into();
        }
    }
    row
}

fn blockers(report: &Report, census: &Census) -> Vec<i32> {
    report.wait.iter().flat_map(|wait| &wait.blockers).filter_map(|owner| Some(census.get(owner)?.id)).collect()
}

/// The sessions that the one with this id waits for.
pub async fn blockers_of(node: &Node, id: i64) -> Vec<i32> {
    let census = node.census(AskLockers { with_details: false }).await;
    census.values().filter(|report| i64::from(report.id) == id).flat_map(|report| blockers(report, &census)).collect()
}

/// The lists of sessions and of locks. Only an admin sees the text of others' queries.
pub async fn listing(node: &Node, viewer: &Account) -> (Vec<Value>, Vec<Value>) {
    let census = node.census(AskLockers { with_details: true }).await;
    let tables = node.catalog.tables();
    let is_admin = viewer.require(Role::Admin, &node.catalog).is_ok();
    let mut sessions = std::collections::BTreeMap::new();
    let mut locks = Vec::new();
    for (report, details) in census.values().filter_map(|report| Some((report, report.details.as_ref()?))) {
        let wait = report.wait.as_ref();
        locks.extend(details.held.iter().map(|(subject, mode)| lock_row(report, subject, *mode, true, &tables)));
        locks.extend(wait.map(|wait| lock_row(report, &wait.subject, wait.mode, false, &tables)));
        // A load that is a transaction of its own has a second report, beside its session's.
        if wait.is_some() || !sessions.contains_key(&(report.owner.node, report.id)) {
            let session = json!({
                "id": report.id, "node": report.owner.node, "user_name": details.user,
                "application_name": details.application, "state": details.state,
                "waits_for": wait.map(|wait| kind(&wait.subject)), "waited_ms": wait.map(|wait| wait.waited.as_millis() as u64),
                "blocked_by": blockers(report, &census),
                "query": details.query.as_ref().filter(|_| is_admin || details.user == viewer.name),
            });
            sessions.insert((report.owner.node, report.id), session);
        }
    }
    (sessions.into_values().collect(), locks)
}
