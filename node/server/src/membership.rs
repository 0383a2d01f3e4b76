//! Becoming a member of a cluster, finding it again, and starting over when it is gone.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use windrow_catalog::{Command, Db, Definition, Edit, GROUP_ID, Index, ObjectId, Saved, State};
use windrow_cluster::Catalog;
use windrow_cluster::join::{self, Admission, Greeting};
use windrow_codec::SqlState;
use windrow_rpc::wire::Dialer;
use windrow_rpc::{Addresses, Health, Peers};
use windrow_shard::consensus::{Change, EngineLog, Log, NodeId, Position};

use crate::data_dir::DataDir;

const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Founds a cluster or joins one, and saves the catalog to start from.
pub async fn enter(dialer: &dyn Dialer, db: &mut Db, addresses: &Addresses, seeds: &[String]) -> Result<Saved> {
    let token = db.token()?;
    let saved = match join::join(dialer, &token, addresses, seeds).await? {
        Some(Admission { node, state, position }) => {
            Saved { node, state, position: Position { restored: true, ..position } }
        }
        None => {
            let state = State::found(uuid::Uuid::new_v4().to_string(), token, addresses.clone());
            Saved { node: NodeId(1), position: Position::founding(state.shards[&GROUP_ID].founders.clone()), state }
        }
    };
    db.save(saved.node, &saved.position, &State::default(), &saved.state)?;
    Ok(saved)
}

/// Learns from `seeds` where the other nodes are now, and refuses to go on if they lead to another cluster.
pub async fn find_again(peers: &Arc<Peers>, state: &State, seeds: &[String]) -> Result<()> {
    for (address, greeting) in
        seeds.iter().zip(join_all(seeds.iter().map(|seed| join::greet(&*peers.dialer, seed))).await)
    {
        // If the catalog knows this address, it is the node there that is in the wrong cluster, not this one.
        let is_known = state.nodes.values().any(|node| node.addresses.grpc == *address);
        match greeting {
            Ok(Greeting::Member(other)) if other.cluster_id == peers.identity.cluster_id => {
                peers.meet(other.node, address)
            }
            Ok(Greeting::Member(other)) if !is_known => bail!(
                "the data directory belongs to cluster {}, but {address} is in cluster {}; \
                 join with an empty directory, or leave --join out",
                peers.identity.cluster_id,
                other.cluster_id
            ),
            Err(error) if error.state() == SqlState::NOT_SUPPORTED => tracing::warn!("{address}: {}", error.message()),
            _ => {}
        }
    }
    Ok(())
}

/// Tells the catalog this node's addresses, and looks for nodes that are missing at those of `seeds`.
pub async fn keep_in_touch(catalog: Arc<Catalog>, seeds: Vec<String>) {
    let peers = &catalog.peers;
    loop {
        let state = catalog.state();
        if catalog.healths().values().any(|health| matches!(health, Health::Down(_) | Health::Dead)) {
            drop(find_again(peers, &state, &seeds).await);
        }
        if state.nodes.get(&peers.me()).is_some_and(|node| node.addresses != peers.addresses) {
            drop(catalog.propose(Command::Readdress(peers.me(), peers.addresses.clone())).await);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// What is left of a table after a recovery.
pub struct Remains {
    pub definition: Definition,
    /// How many of the table's shards start empty.
    pub lost_shards: usize,
    /// The unique indexes that were dropped.
    pub dropped: Vec<Index>,
}

/// Drops each unique index that has a hidden table, since the two may have lost different rows. Returns them by table.
fn drop_doubtful_indexes(state: &mut State) -> Result<BTreeMap<ObjectId, Vec<Index>>> {
    let mut dropped = BTreeMap::new();
    let mut tables = Vec::new();
    for (id, table) in state.tables.iter().filter(|(_, table)| table.definition.made_for.is_none()) {
        let mut definition = table.definition.clone();
        let indexes = Vec::from_iter(definition.indexes.extract_if(.., |index| index.entries.is_some()));
        tables.extend(indexes.iter().filter_map(|index| Some((index.entries?, None))).chain([(*id, Some(definition))]));
        dropped.insert(*id, indexes);
    }
    let version = state.header.schema_version;
    let last_id = state.header.last_id;
    let objects = Vec::new();
    let nodes = Vec::new();
    state.execute(Command::Define(Edit {
        version,
        last_id,
        tables,
        objects,
        nodes,
        keeps_dropped_shards: true,
        commits: None,
        time: None,
    }))?;
    Ok(dropped)
}

/// Makes a stopped node a new cluster of one. Unless `is_confirmed`, only reports what would be left.
pub fn recover(data_dir: &Path, is_confirmed: bool) -> Result<Vec<Remains>> {
    if !data_dir.is_dir() {
        bail!("there is no data directory at {data_dir:?}");
    }
    let dir = DataDir::open(data_dir, Arc::new(windrow_shard::OsDisk))?;
    let mut db = Db::open(&dir.catalog())?;
    let Saved { node, position, state: before } = db.load()?.context("this node has never been in a cluster")?;
    let mut state = before.clone();
    let dropped = drop_doubtful_indexes(&mut state)?;
    let emptied = state.force_single_node(node, uuid::Uuid::new_v4().to_string());
    if is_confirmed {
        db.upgrade()?;
        let position = Position { members: state.shards[&GROUP_ID].founders.clone(), restored: true, ..position };
        // The catalog's log is removed too: its entries past the saved state refer to nodes that are gone.
        db.save(node, &position, &before, &state)?;
        EngineLog::open(&dir.log())?.write(&[(GROUP_ID.0, Change::Remove)])?;
    }
    let remains = |(id, dropped): (ObjectId, Vec<Index>)| {
        let table = &state.tables[&id];
        let lost_shards = table.shards.iter().filter(|shard| emptied.contains(shard)).count();
        Remains { definition: table.definition.clone(), lost_shards, dropped }
    };
    Ok(dropped.into_iter().map(remains).collect())
}
