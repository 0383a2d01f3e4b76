//! Short reads outside a transaction. They change nothing in their session, so they skip its actor's mailbox.

use std::pin::pin;
use std::sync::Arc;

use windrow_catalog::Role;
use windrow_cluster::{Catalog, Namespace};
use windrow_codec::{Result, SqlState};
use windrow_interpreter::{KnownRow, Scope};
use windrow_sql::prepared::{Prepared, QueryPlace};
use windrow_sql::{Body, Parameters, Statement};
use windrow_values::Datum;

use crate::activity::session_handle::Pipeline;
use crate::activity::{Ending, Kind};
use crate::run::try_short;
use crate::session::now;
use crate::{Node, RowSet, SessionHandle, Status};

/// Gives `scope` a snapshot, or else the one row that the query reads, which takes a round trip less.
async fn look_at_present(
    catalog: &Catalog,
    handle: &SessionHandle,
    prepared: &Prepared,
    arguments: &[Datum],
    scope: &mut Scope,
) -> Result<()> {
    let pipeline = *handle.pipeline.lock();
    match pipeline {
        Pipeline::Sharing(snapshot) => scope.snapshot = snapshot,
        Pipeline::Waiting => {
            scope.snapshot = catalog.timestamp().await?;
            *handle.pipeline.lock() = Pipeline::Sharing(scope.snapshot);
        }
        Pipeline::None
            if !catalog.is_alone()
                && prepared.reads.len() == 1
                && let Some((table, address)) = prepared.only_key(|| Ok(arguments.into()), scope.clock) =>
        {
            let record = Box::pin(catalog.get_newest(&table, &address)).await?;
            scope.known_row = Some(KnownRow { table: table.id, key: address.key, record });
        }
        Pipeline::None => scope.snapshot = catalog.timestamp().await?,
    }
    Ok(())
}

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
    // These reads take no lock on their tables.
    if node.locks.objects.blocks_readers() {
        return Ok(None);
    }
    let mut scope = {
        let settings = handle.settings.load();
        let names = Namespace { tables: catalog.tables(), path: settings.path.clone() };
        let clock = settings.clock(now());
        Scope {
            names,
            clock,
            executor: settings.executor,
            spread: settings.spread,
            snapshot: Default::default(),
            drafts: Default::default(),
            surroundings: None,
            stores: Default::default(),
            known_row: None,
            reads: None,
            services: None,
        }
    };
    let Some(prepared) = statement.known_plan(&scope.names, scope.clock, parameters).filter(|it| it.is_short_read())
    else {
        return Ok(None);
    };
    // Yield now and then, since a pipeline of these reads might never wait for anything.
    tokio::task::coop::consume_budget().await;
    let watch = node.activity.watch(handle, Kind::Statement, statement.text.clone());
    let read = pin!(async {
        handle.account.require(Role::Read, catalog)?;
        // The session reports a bad argument, once it knows that the plan is current.
        let Ok(arguments) = statement.arguments(&prepared, parameters, scope.clock) else { return Ok(None) };
        let run = async {
            look_at_present(catalog, handle, &prepared, &arguments, &mut scope).await?;
            // Only now does this node's catalog have every change that came before the statement.
            if catalog.tables().version != scope.names.tables.version {
                return Ok(None);
            }
            try_short(node, &prepared, QueryPlace::MAIN, &arguments, &scope).await
        };
        match run.await {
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
    });
    let Some(result) = handle.interrupt().guard(read).await.transpose() else {
        watch.end(Ending::Withdrawn);
        return Ok(None);
    };
    handle.note_executor(false);
    RowSet::watched(result, watch).map(Some)
}
