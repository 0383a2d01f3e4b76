//! Starts and deletes this node's replicas to match the catalog, and keeps the routes to all shards.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use windrow_shard::consensus::{MemberId, node_of};
use windrow_shard::{Env, Shard, ShardConfig, ShardId};

use super::{Catalog, Placement, State, Table, Tables};
use crate::cluster::Route;

pub struct Host {
    env: Arc<Env>,
    dir: PathBuf,
    members: HashMap<ShardId, MemberId>,
}

impl Host {
    pub fn new(env: Arc<Env>, dir: PathBuf) -> Self {
        Self { env, dir, members: HashMap::new() }
    }

    /// `state` is durable, so no restart can ask for a replica that this deletes.
    pub(super) async fn follow(&mut self, catalog: &Catalog, state: &State) {
        let before = catalog.tables();
        let (mut dropped, mut by_id, mut routes) = (before.by_id.clone(), BTreeMap::new(), HashMap::new());
        for (id, record) in &state.tables {
            let (definition, mut unwanted) = (&record.definition, Vec::new());
            let table = match dropped.remove(id) {
                Some(table) if *table.definition == *definition => table,
                old => {
                    let route = |id: &ShardId| Route::new(*id, &definition.full_name(), catalog.peers.clone()).into();
                    let shards =
                        old.map_or_else(|| record.shards.iter().map(route).collect(), |old| old.shards.clone());
                    Table::new(*id, definition.clone().into(), shards)
                }
            };
            for route in &table.shards {
                route.epoch.store(if definition.frozen_by.is_some() { u64::MAX } else { definition.epoch }, SeqCst);
                unwanted.extend(self.place(catalog, route, &state.shards[&route.id], &table).await);
                routes.insert(route.id, route.clone());
            }
            delete(catalog, unwanted);
            by_id.insert(*id, table);
        }
        catalog.routes.store(routes.into());
        if before.version != state.header.schema_version || before.schemas.is_empty() {
            catalog.tables.store(Tables::new(state, by_id).into());
        }
        for route in dropped.values().flat_map(|table| &table.shards) {
            route.seeker.gone.store(true, SeqCst);
            self.members.remove(&route.id);
            delete(catalog, route.local.swap(None));
        }
    }

    /// Returns the replica that this node is no longer to have.
    async fn place(
        &mut self,
        catalog: &Catalog,
        route: &Route,
        placement: &Placement,
        table: &Table,
    ) -> Option<Arc<Shard>> {
        let nodes: Vec<_> = placement.running.iter().copied().map(node_of).collect();
        if **route.seeker.nodes.load() != nodes {
            route.seeker.nodes.store(nodes.into());
        }
        let (id, member) = (route.id, placement.member_on(catalog.peers.me()));
        if self.members.get(&id).copied() == member {
            return None;
        }
        let Some(member) = member else {
            self.members.remove(&id);
            return route.local.swap(None);
        };
        self.members.insert(id, member);
        let (slot, founders) = (Placement::slot(id, member), placement.founders.clone());
        let (dir, key_columns) = (self.dir.join(slot.to_string()), table.definition.key.as_slice().into());
        let config = ShardConfig { id, member, slot, founders, dir, key_columns };
        route.local.swap(Some(Shard::start(&catalog.supervisor, self.env.clone(), config).await.into()))
    }
}

/// Deleting files may take a while, and timestamps must not wait for it.
fn delete(catalog: &Catalog, replicas: impl IntoIterator<Item = Arc<Shard>>) {
    for shard in replicas {
        let (catalog_waits, id) = (catalog.deletions.subscribe(), shard.id());
        tokio::spawn(async move {
            if let Err(error) = shard.destroy().await {
                tracing::warn!(shard = id, "its files stay until the next start: {error}");
            }
            drop(catalog_waits);
        });
    }
}
