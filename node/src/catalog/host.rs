//! Starts and deletes this node's replicas to match the catalog, and keeps the routes to all shards.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::RwLock;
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
        let mut dropped: HashMap<_, _> = before.by_name.values().map(|table| (table.id, table.clone())).collect();
        let (mut by_name, mut routes, mut is_changed) = (BTreeMap::new(), HashMap::new(), false);
        for (id, record) in &state.tables {
            let (name, mut unwanted) = (&record.definition.name, Vec::new());
            let table = dropped.remove(id).unwrap_or_else(|| {
                is_changed = true;
                let shards =
                    record.shards.iter().map(|id| Route::new(*id, name, catalog.peers.clone()).into()).collect();
                Arc::new(Table {
                    id: *id,
                    definition: record.definition.clone().into(),
                    shards,
                    turn: RwLock::default(),
                })
            });
            for route in &table.shards {
                unwanted.extend(self.place(catalog, route, &state.shards[&route.id], &table).await);
                routes.insert(route.id, route.clone());
            }
            delete(catalog, unwanted);
            by_name.insert(name.clone(), table);
        }
        catalog.routes.store(routes.into());
        if is_changed || !dropped.is_empty() {
            catalog.tables.store(Tables { version: before.version + 1, by_name }.into());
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
