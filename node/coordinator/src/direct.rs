//! Reads by key or by index, which need no plan.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
use windrow_analytics::Engine;
use windrow_catalog::Role;
use windrow_cluster::{Catalog, Drafts, Namespace, Table};
use windrow_codec::row::Record;
use windrow_codec::{Result, SqlState, Value};
use windrow_common::error;
use windrow_formats::postgres::Clock;
use windrow_shard::Timestamp;
use windrow_sql::shortcut::Shortcut;
use windrow_sql::{Arguments, Parameters, ResultColumn, Statement};

use crate::activity::{Ending, Kind};
use crate::session::now;
use crate::{Node, Page, RowSet, SessionHandle, Status};

fn selected(
    table: &Table,
    slots: &[usize],
    columns: &Arc<[ResultColumn]>,
    records: impl IntoIterator<Item = bytes::Bytes>,
) -> Result<RowSet> {
    let row = |record: bytes::Bytes| {
        let record = Record::new(&record)?;
        let mut values = Vec::with_capacity(slots.len());
        for slot in slots {
            values.push(table.definition.value(record, *slot).map(Value::into_owned)?);
        }
        Ok(Page::Row(values))
    };
    Ok(RowSet::of_pages("SELECT", columns.clone(), records.into_iter().map(row).collect::<Result<_>>()?))
}

fn current_shortcut(catalog: &Catalog, statement: &Statement, path: &Arc<[String]>) -> Option<Arc<Shortcut>> {
    statement.shortcut(&Namespace { tables: catalog.tables(), path: path.clone() })
}

/// Runs a read by its shortcut; `None` if the statement, with these arguments, needs the planner.
/// `own` has the open transaction's snapshot and drafts, if there is one.
pub(super) async fn read_directly(
    catalog: &Catalog,
    engine: &Engine,
    statement: &Statement,
    arguments: Arguments<'_>,
    path: &Arc<[String]>,
    own: Option<(Timestamp, Drafts)>,
) -> Result<Option<RowSet>> {
    let (is_alone, (snapshot, drafts)) = match own {
        Some(own) => (false, own),
        None => (true, (catalog.timestamp().await?, Drafts::new())),
    };
    // Only now does this node's catalog have every change that came before the snapshot.
    let shortcut = current_shortcut(catalog, statement, path);
    let get = match shortcut.as_deref() {
        Some(Shortcut::Get(get)) => get,
        Some(Shortcut::Find(find)) if !drafts.contains_key(&find.table.id) => {
            find.table.check_readable(snapshot)?;
            let records = engine.find(find, arguments, snapshot).await;
            return records.map(|records| selected(&find.table, &find.slots, &find.columns, records)).transpose();
        }
        _ => return Ok(None),
    };
    let Some(address) = get.address(arguments) else { return Ok(None) };
    match get.table.get_with(&drafts, &address, snapshot).await {
        // The snapshot is not registered, which would slow every read. The rare read that the horizon overtakes, or
        // whose table is dropped, is run again the slow way.
        Err(error) if is_alone && (error.state() == SqlState::SNAPSHOT_TOO_OLD || get.table.is_dropped()) => Ok(None),
        record => selected(&get.table, &get.slots, &get.columns, record?).map(Some),
    }
}

/// Runs a read by key outside a transaction; `None` for any other statement.
/// Such a read changes nothing in its session, so it skips the actor's mailbox.
pub(super) async fn read_alone(
    node: &Node,
    handle: &Arc<SessionHandle>,
    statement: &Statement,
    parameters: &Parameters,
) -> Result<Option<RowSet>> {
    let catalog = &*node.catalog;
    let (zone, path) = {
        let settings = handle.settings.load();
        (settings.zone, settings.path.clone())
    };
    if handle.status() != Status::Idle
        || !matches!(current_shortcut(catalog, statement, &path).as_deref(), Some(Shortcut::Get(_)))
    {
        return Ok(None);
    }
    // Yield now and then, since a pipeline of these reads might never wait for anything.
    tokio::task::coop::consume_budget().await;
    let watch = node.activity.watch(handle, Kind::Statement, statement.text.clone());
    let read = async {
        handle.account.require(Role::Read, catalog)?;
        read_directly(
            catalog,
            &node.engine,
            statement,
            statement.arguments(parameters, Clock { zone, now: now() })?,
            &path,
            None,
        )
        .await
    };
    let read = AssertUnwindSafe(read).catch_unwind().map(|read| read.unwrap_or_else(|_| Err(error::internal())));
    let Some(result) = handle.interrupt().guard(read).await.transpose() else {
        watch.end(Ending::Withdrawn);
        return Ok(None);
    };
    RowSet::watched(result, watch).map(Some)
}
