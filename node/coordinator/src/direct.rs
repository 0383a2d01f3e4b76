//! Short reads outside a transaction. They change nothing in their session, so they skip its actor's mailbox.

use std::sync::Arc;

use windrow_catalog::Role;
use windrow_cluster::Namespace;
use windrow_codec::{Result, SqlState};
use windrow_interpreter::Scope;
use windrow_sql::prepared::QueryPlace;
use windrow_sql::{Body, Parameters, Statement};

use crate::activity::{Ending, Kind};
use crate::run::try_short;
use crate::session::now;
use crate::{Node, RowSet, SessionHandle, Status};

/// Runs a query that has a short plan already. `None` if the session has to run it.
pub(super) async fn read_alone(
    node: &Node,
    handle: &Arc<SessionHandle>,
    statement: &Statement,
    parameters: &Parameters,
) -> Result<Option<RowSet>> {
    let catalog = &*node.catalog;
    let (Body::Query(_), Status::Idle, Ok(statement)) =
        (statement.body(), handle.status(), statement.taking(parameters.count()))
    else {
        return Ok(None);
    };
    let mut scope = {
        let settings = handle.settings.load();
        let names = Namespace { tables: catalog.tables(), path: settings.path.clone() };
        let clock = settings.clock(now());
        Scope {
            names,
            clock,
            executor: settings.executor,
            snapshot: Default::default(),
            drafts: Default::default(),
            surroundings: None,
            stores: Default::default(),
        }
    };
    let Some(prepared) = statement.known_plan(&scope.names, scope.clock, parameters).filter(|it| it.is_short_read())
    else {
        return Ok(None);
    };
    // Yield now and then, since a pipeline of these reads might never wait for anything.
    tokio::task::coop::consume_budget().await;
    let watch = node.activity.watch(handle, Kind::Statement, statement.text.clone());
    let read = async {
        handle.account.require(Role::Read, catalog)?;
        scope.snapshot = catalog.timestamp().await?;
        // Only now does this node's catalog have every change that came before the snapshot.
        if catalog.tables().version != scope.names.tables.version {
            return Ok(None);
        }
        let arguments = statement.arguments(&prepared, parameters, scope.clock)?;
        match try_short(node, &prepared, QueryPlace::MAIN, &arguments, &scope).await {
            // The snapshot is not registered, which would slow every read. The rare read that the horizon overtakes, or
            // whose table is dropped or rewritten, is run again the slow way.
            Err(error)
                if [SqlState::SNAPSHOT_TOO_OLD, SqlState::CONFLICT].contains(&error.state())
                    || prepared.reads.iter().any(|table| table.is_dropped()) =>
            {
                Ok(None)
            }
            rows => Ok(rows?.map(|rows| RowSet::of_rows(&prepared, rows, scope.clock.zone, None))),
        }
    };
    let Some(result) = handle.interrupt().guard(read).await.transpose() else {
        watch.end(Ending::Withdrawn);
        return Ok(None);
    };
    handle.note_executor(false);
    RowSet::watched(result, watch).map(Some)
}
