//! The catalog's state, in SQLite: a row of JSON for each node, table, other object and shard. Each change is
//! saved in one transaction, with its position in the log.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use windrow_shard::consensus::{NodeId, Position};

use super::State;

const FORMAT_VERSION: u32 = 1;

/// `own` has one row. All but its token is NULL until the node is in a cluster.
const SCHEMA: &str = "
    CREATE TABLE own (token TEXT NOT NULL, node INTEGER, position TEXT, header TEXT) STRICT;
    CREATE TABLE nodes (id INTEGER PRIMARY KEY, record TEXT NOT NULL) STRICT;
    CREATE TABLE tables (id INTEGER PRIMARY KEY, record TEXT NOT NULL) STRICT;
    CREATE TABLE objects (id INTEGER PRIMARY KEY, record TEXT NOT NULL) STRICT;
    CREATE TABLE shards (id INTEGER PRIMARY KEY, record TEXT NOT NULL) STRICT;";

/// This node's copy of the catalog.
pub struct Saved {
    pub node: NodeId,
    pub position: Position,
    pub state: State,
}

pub struct Db(Connection);

impl Db {
    pub fn open(path: &Path) -> Result<Self> {
        let mut db = Connection::open(path)?;
        match db.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => {
                let setup = db.transaction()?;
                setup.execute_batch(SCHEMA)?;
                setup.execute("INSERT INTO own (token) VALUES (?1)", [uuid::Uuid::new_v4().to_string()])?;
                setup.pragma_update(None, "user_version", FORMAT_VERSION)?;
                setup.commit()?;
            }
            FORMAT_VERSION => {}
            found => bail!(
                "it has format version {found}, but this build reads up to {FORMAT_VERSION}; \
                 start this node with the release that wrote it, or a later one"
            ),
        }
        // EXTRA syncs the directory too, so that a commit is durable before the log forgets it.
        db.execute_batch("PRAGMA synchronous = EXTRA")?;
        Ok(Self(db))
    }

    /// What tells this data directory from every other.
    pub fn token(&self) -> Result<String> {
        Ok(self.0.query_row("SELECT token FROM own", [], |row| row.get(0))?)
    }

    /// `None` until the node is in a cluster.
    pub fn load(&self) -> Result<Option<Saved>> {
        let own: (Option<NodeId>, Option<String>, Option<String>) =
            self.0.query_row("SELECT node, position, header FROM own", [], |row| row.try_into())?;
        let (Some(node), Some(position), Some(header)) = own else { return Ok(None) };
        let (nodes, tables, shards) = (self.records("nodes")?, self.records("tables")?, self.records("shards")?);
        let state =
            State { header: serde_json::from_str(&header)?, nodes, tables, objects: self.records("objects")?, shards };
        Ok(Some(Saved { node, position: serde_json::from_str(&position)?, state }))
    }

    fn records<T: DeserializeOwned>(&self, kind: &str) -> Result<BTreeMap<u64, T>> {
        let mut select = self.0.prepare(&format!("SELECT id, record FROM {kind}"))?;
        let rows = select.query_and_then([], |row| {
            let (id, json): (u64, String) = row.try_into()?;
            Ok((id, serde_json::from_str(&json).with_context(|| format!("row {id} of {kind} cannot be read"))?))
        });
        rows?.collect()
    }

    /// `before` is the state that it holds now.
    pub fn save(&mut self, node: NodeId, position: &Position, before: &State, state: &State) -> Result<()> {
        let change = self.0.transaction()?;
        let (position, header) = (serde_json::to_string(position)?, serde_json::to_string(&state.header)?);
        change.execute("UPDATE own SET node = ?1, position = ?2, header = ?3", params![node, position, header])?;
        save_changes(&change, "nodes", &before.nodes, &state.nodes)?;
        save_changes(&change, "tables", &before.tables, &state.tables)?;
        save_changes(&change, "objects", &before.objects, &state.objects)?;
        save_changes(&change, "shards", &before.shards, &state.shards)?;
        Ok(change.commit()?)
    }
}

fn save_changes<T: PartialEq + Serialize>(
    db: &Connection,
    kind: &str,
    before: &BTreeMap<u64, T>,
    now: &BTreeMap<u64, T>,
) -> Result<()> {
    for id in before.keys().filter(|id| !now.contains_key(id)) {
        db.prepare_cached(&format!("DELETE FROM {kind} WHERE id = ?1"))?.execute([id])?;
    }
    for (id, record) in now.iter().filter(|(id, record)| before.get(id) != Some(record)) {
        let sql = format!("INSERT OR REPLACE INTO {kind} VALUES (?1, ?2)");
        db.prepare_cached(&sql)?.execute(params![id, serde_json::to_string(record)?])?;
    }
    Ok(())
}
