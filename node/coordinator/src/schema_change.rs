//! A transaction's change to the schema, as the catalog knows of it.
//!
//! Its first such statement adds a [`SchemaChange`] to the catalog. Each takes its ids there, and makes its new tables
//! as hidden ones, so that they have shards to prepare on. One edit then commits it all. If the transaction ends any
//! other way, the object is removed, and those tables with it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use windrow_catalog::{Column, Command, Definition, Object, ObjectId, Schema, SchemaChange};
use windrow_cluster::{Catalog, Tables};
use windrow_codec::{Result, SqlState};
use windrow_shard::consensus::Durability;
use windrow_shard::{ShardId, Timestamp, TxnId, Verdict};

use crate::SessionHandle;
use crate::commit::inform;
use crate::define::redefine;
use crate::indexing::build_indexes;
use crate::open_transactions::CommitGuard;
use crate::retries::Retries;
use crate::transaction::Transaction;

/// How long a commit waits for its shards to hear of it. Upkeep tells any that has not.
const INFORM_WAIT_MAX: Duration = Duration::from_secs(5);

/// Keeps a transaction's [`SchemaChange`] from being taken for an orphan. Dropping it ends the change.
pub struct OpenChange {
    catalog: Arc<Catalog>,
    handle: Arc<SessionHandle>,
    guard: Option<CommitGuard>,
    /// The catalog has had the object.
    has_begun: bool,
}

impl Drop for OpenChange {
    fn drop(&mut self) {
        if let (Some(guard), Ok(runtime)) = (self.guard.take(), tokio::runtime::Handle::try_current()) {
            let catalog = self.catalog.clone();
            // If this fails, upkeep finds the change.
            let settling = runtime.spawn(async move { drop(settle(&catalog, guard.txn()).await) });
            *self.handle.settling.lock() = Some(settling);
        }
    }
}

/// What is left to do after a commit.
pub struct Committed {
    dropped: BTreeSet<ObjectId>,
}

fn change_of(tables: &Tables, txn: TxnId) -> Option<(ObjectId, &SchemaChange)> {
    tables.changes.iter().find(|(_, change)| change.txn == txn).map(|(id, change)| (*id, change))
}

/// The outcome of a transaction that the catalog decides. One that has not committed is aborted first.
pub async fn outcome(catalog: &Catalog, txn: TxnId) -> Result<Verdict> {
    let is_open =
        |object: &Object| matches!(object, Object::Change(change) if change.txn == txn && change.committed.is_none());
    redefine(catalog, |schema| {
        schema.objects.retain(|_, object| !is_open(object));
        Ok(())
    })
    .await?;
    Ok(change_of(&catalog.tables(), txn).and_then(|(_, change)| Some(change.committed.as_ref()?.0)).into())
}

/// Tells the shards of a change that has committed, and says whether all of them know.
async fn inform_shards(catalog: &Catalog, txn: TxnId) -> bool {
    let Some((time, shards)) = change_of(&catalog.tables(), txn).and_then(|(_, it)| it.committed.clone()) else {
        return true;
    };
    let routes = Vec::from_iter(shards.iter().filter_map(|shard| catalog.route(*shard)));
    inform(txn, Verdict::Committed(time), &routes, Durability::Synced).await
}

/// Ends a change: aborts it, or removes it once its shards have heard of its commit.
pub async fn settle(catalog: &Catalog, txn: TxnId) -> Result<()> {
    if outcome(catalog, txn).await? != Verdict::Aborted && inform_shards(catalog, txn).await {
        let forget = |schema: &mut Schema| {
            schema.objects.retain(|_, object| !matches!(object, Object::Change(change) if change.txn == txn));
            Ok(())
        };
        redefine(catalog, forget).await?;
    }
    Ok(())
}

/// The hidden table that has the shards of `table` until the change with this id commits.
fn stand_in(table: &Definition, change: ObjectId) -> Definition {
    Definition {
        origin: table.origin,
        schema: table.schema.clone(),
        name: table.name.clone(),
        columns: table.columns.iter().map(|column| Column::new(column.name.clone(), column.ty)).collect(),
        key: table.key.clone(),
        shard_by: table.shard_by.clone(),
        replicas: table.replicas,
        first_hashes: table.first_hashes.clone(),
        made_for: Some(change),
        ..Definition::default()
    }
}

fn given_up() -> windrow_codec::Error {
    SqlState::CONFLICT
        .error("the transaction's change to the schema was given up while this node was out of reach; try again")
}

impl Transaction {
    /// Gives the scope this node's newest schema, with the transaction's own changes. Returns the former.
    pub(super) fn renew_schema(&mut self) -> Result<Arc<Tables>> {
        let stored = self.node().catalog.tables();
        self.scope.names.tables = self.schema.as_ref().map_or(Ok(stored.clone()), |own| own.laid_over(&stored))?;
        Ok(stored)
    }

    pub(super) fn refresh_names(&mut self) -> Result<()> {
        self.renew_schema().map(drop)
    }

    /// Takes the ids of `edited` from the catalog, and makes the shards of its new tables. `stored` is the schema that
    /// the statement has started from. Returns false if that is out of date.
    pub(super) async fn reserve(&mut self, stored: &Tables, edited: &Schema) -> Result<bool> {
        let catalog = self.caller.node.catalog.clone();
        let txn = self.snapshot.txn();
        let new = || OpenChange {
            catalog: catalog.clone(),
            handle: self.caller.handle.clone(),
            guard: Some(CommitGuard::new(self.snapshot.clone())),
            has_begun: false,
        };
        let open = self.change.get_or_insert_with(new);
        let mut schema = stored.edit();
        schema.skip_ids_through(edited.last_id());
        let (id, statements) = match change_of(stored, txn) {
            Some((id, change)) => (id, change.statements + 1),
            None if open.has_begun => return Err(given_up()),
            None => (schema.new_id(), 1),
        };
        schema.objects.insert(id, Object::Change(SchemaChange { txn, statements, committed: None }));
        for (own, table) in edited.tables.iter().filter(|(own, _)| !stored.by_id.contains_key(own)) {
            schema.tables.insert(*own, stand_in(table, id).into());
        }
        match catalog.define(schema).await {
            Ok(_) => open.has_begun = true,
            Err(error) if error.state() == SqlState::CONFLICT => return Ok(false),
            // Nothing that users see has been stored, whatever has become of the edit.
            Err(error) if error.state() == SqlState::OUTCOME_UNKNOWN => {
                return Err(SqlState::UNAVAILABLE.error("the catalog does not answer; try again"));
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Has the catalog commit the transaction, which these shards have prepared. `check` must pass on the very schema
    /// that the changes are applied to.
    pub(super) async fn commit_schema(
        &self,
        prepared: Vec<ShardId>,
        check: impl Fn() -> Result<()>,
    ) -> Result<Committed> {
        let catalog = &self.node().catalog;
        let draft = self.schema.as_ref().ok_or_else(windrow_common::error::internal)?;
        let mut retries = Retries::begin();
        loop {
            catalog.timestamp().await?;
            let stored = catalog.tables();
            let (id, change) = change_of(&stored, self.snapshot.txn()).ok_or_else(given_up)?;
            check()?;
            let mut schema = draft.applied_to(&stored)?;
            schema.objects.remove(&id);
            if !prepared.is_empty() {
                let committed = Some((Timestamp::MAX, prepared.clone()));
                schema.objects.insert(id, Object::Change(SchemaChange { committed, ..change.clone() }));
            }
            let mut edit = catalog.edit_of(schema)?.ok_or_else(windrow_common::error::internal)?;
            edit.commits = Some(id);
            let dropped = edit.dropped_tables();
            match catalog.propose(Command::Define(edit)).await {
                Err(error) if retries.should_retry(&error) => retries.back_off().await,
                result => return result.map(|()| Committed { dropped }),
            }
        }
    }

    /// Waits for what a committed change leads to: its rows, its indexes, and the deletion of what it has dropped.
    pub(super) async fn finish_schema(&mut self, committed: Committed) {
        let catalog = self.node().catalog.clone();
        drop(timeout(INFORM_WAIT_MAX, inform_shards(&catalog, self.snapshot.txn())).await);
        self.change = None;
        // No writer need wait for an index to be built.
        self.caller.locker.release_from(0).await;
        for (table, last_id) in self.schema.iter().flat_map(|draft| draft.altered()).collect::<Vec<_>>() {
            self.await_indexes(table, last_id).await;
        }
        catalog.await_deletion(&committed.dropped).await;
    }

    /// Waits for those of a table's indexes whose ids are above `last_id`, unless the session is cancelled.
    pub(super) async fn await_indexes(&self, table: ObjectId, last_id: u64) {
        let handle = &self.caller.handle;
        if let Err(error) = handle.interrupt().guard(build_indexes(&self.node().catalog, table, last_id)).await {
            let later = format!("the index exists, and goes on being built in the background: {}", error.message());
            handle.notices.lock().push(SqlState::WARNING.error(later));
        }
    }
}
