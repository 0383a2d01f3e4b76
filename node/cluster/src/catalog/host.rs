//! Starts and deletes this node's replicas to match the catalog, and keeps the routes to all shards.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use windrow_catalog::state::TableRecord;
use windrow_catalog::{Definition, Placement, State};
use windrow_codec::{Error, SqlState};
use windrow_shard::consensus::{MemberId, node_of};
use windrow_shard::{Env, Shard, ShardConfig, ShardId};

use crate::{Catalog, Route, Table, Tables, no_such_table};

pub struct Host {
    env: Arc<Env>,
    dir: PathBuf,
    members: HashMap<ShardId, MemberId>,
}

impl Host {
    pub fn new(env: Arc<Env>, dir: PathBuf) -> Self {
        Self { env, dir, members: HashMap::new() }
    }

    /// Makes the tables, routes and local replicas match `state`.
    /// `state` must be durable, so that no restart can ask for a replica that this deletes.
    pub(super) async fn follow(&mut self, catalog: &Catalog, state: &State) {
        let before = catalog.tables();
        let old_routes = catalog.routes.load_full();
        let route_of = |id: ShardId, table: &str| {
            old_routes.get(&id).cloned().unwrap_or_else(|| Route::new(id, table, catalog.peers.clone()).into())
        };
        let mut by_id = BTreeMap::new();
        let mut routes = HashMap::new();
        let mut unwanted = Vec::new();
        for (id, TableRecord { definition, shards }) in &state.tables {
            let table = match before.by_id.get(id) {
                Some(table) if *table.definition == *definition => table.clone(),
                _ => {
                    let shards = shards.iter().map(|shard| route_of(*shard, &definition.full_name())).collect();
                    Table::new(*id, definition.clone().into(), shards)
                }
            };
            for route in &table.shards {
                unwanted.extend(self.place(catalog, route, &state.shards[&route.id], &definition.key).await);
                routes.insert(route.id, route.clone());
            }
            by_id.insert(*id, table);
        }
        for (id, placement) in &state.shards {
            let Some(table) = &placement.dropped else { continue };
            let route = route_of(*id, &table.name);
            if !old_routes.contains_key(id) {
                route.dropped.get_or_init(|| no_such_table(&table.name));
            }
            unwanted.extend(self.place(catalog, &route, placement, &table.key).await);
            routes.insert(*id, route);
        }
        catalog.routes.store(routes.into());
        if before.version != state.header.schema_version || before.schemas.is_empty() {
            catalog.tables.store(Tables::new(state, by_id).into());
        }
        // Mark dropped tables only now, so that a statement which fails on one and retries finds the new tables.
        for table in before.by_id.values().filter(|table| !state.tables.contains_key(&table.id)) {
            let error = error_after_drop(&table.definition, state);
            table.shards.iter().for_each(|route| _ = route.dropped.set(error.clone()));
        }
        for route in old_routes.values().filter(|route| !state.shards.contains_key(&route.id)) {
            route.locator.gone.store(true, SeqCst);
            self.members.remove(&route.id);
            unwanted.extend(route.local.swap(None));
        }
        delete(catalog, unwanted);
    }

    /// Applies `placement` to `route`, starting this node's replica if needed. Returns a replica to delete, if any.
    async fn place(
        &mut self,
        catalog: &Catalog,
        route: &Route,
        placement: &Placement,
        key: &[usize],
    ) -> Option<Arc<Shard>> {
        route.locator.set_members(placement.running.iter().copied().map(node_of).collect(), placement.settled_nodes());
        let id = route.id;
        let member = placement.member_on(catalog.peers.me());
        if self.members.get(&id).copied() == member {
            return None;
        }
        let Some(member) = member else {
            self.members.remove(&id);
            return route.local.swap(None);
        };
        self.members.insert(id, member);
        let slot = Placement::slot(id, member);
        let founders = placement.founders.clone();
        let dir = self.dir.join(slot.to_string());
        let key_columns = key.into();
        let config = ShardConfig { id, member, slot, founders, dir, key_columns };
        route.local.swap(Some(Shard::start(&catalog.supervisor, self.env.clone(), config).await.into()))
    }
}

/// The error for a statement that still uses `table`, which `state` no longer has.
fn error_after_drop(table: &Definition, state: &State) -> Error {
    if table.made_for.is_some() {
        SqlState::CONFLICT.error("the table's constraints have just changed; try again")
    } else if state.tables.values().any(|other| other.definition.origin == table.origin) {
        SqlState::CONFLICT.error("a table has been rewritten since the transaction began; try again")
    } else {
        no_such_table(&table.full_name())
    }
}

/// Deletes replicas in the background, since removing files may take a while and timestamps must not wait.
fn delete(catalog: &Catalog, replicas: impl IntoIterator<Item = Arc<Shard>>) {
    for shard in replicas {
        let catalog_waits = catalog.deletions.subscribe();
        let id = shard.id();
        tokio::spawn(async move {
            if let Err(error) = shard.destroy().await {
                tracing::warn!(shard = id.0, "its files stay until the next start: {error}");
            }
            drop(catalog_waits);
        });
    }
}
