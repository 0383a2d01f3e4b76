//! The catalog's state, in SQLite: a row of JSON for each node, table, other object and shard. Each change is
//! saved in one transaction, with its position in the log.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use windrow_shard::consensus::{NodeId, Position};

use crate::State;

/// Version 2 keeps the shards of dropped tables for a while, which version 1 would not start. Version 3 has enums,
/// domains and columns of types that storage lacks, which an earlier one would take for text. Version 4 has foreign keys,
/// sequences as objects and open changes to the schema, and its log has locks.
const FORMAT_VERSION: u32 = 4;

/// `own` has one row. All but its token is NULL until the node is in a cluster. SQLite keeps no
/// checksums, so `sum` is the XOR of every row's [`hash`].
const SCHEMA: &str = "
    CREATE TABLE own (token TEXT NOT NULL, node INTEGER, position TEXT, header TEXT, sum INTEGER) STRICT;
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

/// The hash of each row but `own`, by its table and id.
type Hashes = BTreeMap<(&'static str, u64), u64>;

/// The catalog's SQLite file.
pub struct Db {
    connection: Connection,
    hashes: Hashes,
}

fn hash(kind: &str, id: u64, text: &str) -> u64 {
    windrow_codec::key::hash(format!("{kind} {id} {text}").as_bytes())
}

fn sum(hashes: &Hashes, node: NodeId, own: [&str; 3]) -> i64 {
    hashes.values().fold(hash("own", node.0, &own.join(" ")), |sum, hash| sum ^ hash) as i64
}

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
            1..=FORMAT_VERSION => {}
            found => bail!(
                "it has format version {found}, but this build reads up to {FORMAT_VERSION}; \
                 start this node with the release that wrote it, or a later one"
            ),
        }
        let verdict: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        ensure!(verdict == "ok", "it is damaged: {verdict}");
        // EXTRA syncs the directory too, so that a commit is durable before the log forgets it.
        db.execute_batch("PRAGMA synchronous = EXTRA")?;
        Ok(Self { connection: db, hashes: Hashes::new() })
    }

    /// Makes earlier releases refuse the directory. Call it before anything is written that they cannot read.
    pub fn upgrade(&mut self) -> Result<()> {
        if self.connection.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? < FORMAT_VERSION {
            self.connection.pragma_update(None, "user_version", FORMAT_VERSION)?;
        }
        Ok(())
    }

    /// The random id that tells this data directory from every other.
    pub fn token(&self) -> Result<String> {
        Ok(self.connection.query_row("SELECT token FROM own", [], |row| row.get(0))?)
    }

    /// Reads the saved catalog and verifies its checksum. `None` until the node is in a cluster.
    pub fn load(&mut self) -> Result<Option<Saved>> {
        let own = self.connection.query_row("SELECT node, position, header, sum FROM own", [], |row| row.try_into())?;
        let (node, position, header, saved_sum): (_, String, String, i64) = match own {
            (None, None, None, None) => return Ok(None),
            (Some(node), Some(position), Some(header), Some(sum)) => (NodeId(node), position, header, sum),
            _ => bail!("it is damaged: its own row is not whole"),
        };
        let nodes = self.records("nodes")?;
        let tables = self.records("tables")?;
        let shards = self.records("shards")?;
        let objects = self.records("objects")?;
        let found_sum = sum(&self.hashes, node, [&self.token()?, &position, &header]);
        ensure!(found_sum == saved_sum, "it is damaged: it fails its checksum");
        let state = State { header: serde_json::from_str(&header)?, nodes, tables, objects, shards };
        Ok(Some(Saved { node, position: serde_json::from_str(&position)?, state }))
    }

    fn records<Id: From<u64> + Ord, T: DeserializeOwned>(&mut self, kind: &'static str) -> Result<BTreeMap<Id, T>> {
        let mut select = self.connection.prepare(&format!("SELECT id, record FROM {kind}"))?;
        let rows = select.query_and_then([], |row| {
            let (id, json): (u64, String) = row.try_into()?;
            self.hashes.insert((kind, id), hash(kind, id, &json));
            Ok((id.into(), serde_json::from_str(&json).with_context(|| format!("row {id} of {kind} cannot be read"))?))
        });
        rows?.collect()
    }

    /// Writes what differs between `state` and `before`, which must be the state as [loaded](Self::load) or last saved.
    /// After an error this `Db` must be dropped.
    pub fn save(&mut self, node: NodeId, position: &Position, before: &State, state: &State) -> Result<()> {
        let token = self.token()?;
        let change = self.connection.transaction()?;
        let hashes = &mut self.hashes;
        save_changes(&change, hashes, "nodes", &before.nodes, &state.nodes)?;
        save_changes(&change, hashes, "tables", &before.tables, &state.tables)?;
        save_changes(&change, hashes, "objects", &before.objects, &state.objects)?;
        save_changes(&change, hashes, "shards", &before.shards, &state.shards)?;
        let position = serde_json::to_string(position)?;
        let header = serde_json::to_string(&state.header)?;
        let own = params![node.0, position, header, sum(hashes, node, [&token, &position, &header])];
        change.execute("UPDATE own SET node = ?1, position = ?2, header = ?3, sum = ?4", own)?;
        Ok(change.commit()?)
    }
}

fn save_changes<Id: Copy + Ord + Into<u64>, T: PartialEq + Serialize>(
    db: &Connection,
    hashes: &mut Hashes,
    kind: &'static str,
    before: &BTreeMap<Id, T>,
    now: &BTreeMap<Id, T>,
) -> Result<()> {
    for id in before.keys().filter(|id| !now.contains_key(id)) {
        let id: u64 = (*id).into();
        db.prepare_cached(&format!("DELETE FROM {kind} WHERE id = ?1"))?.execute([id])?;
        hashes.remove(&(kind, id));
    }
    for (id, record) in now.iter().filter(|(id, record)| before.get(id) != Some(record)) {
        let id: u64 = (*id).into();
        let sql = format!("INSERT OR REPLACE INTO {kind} VALUES (?1, ?2)");
        let json = serde_json::to_string(record)?;
        db.prepare_cached(&sql)?.execute(params![id, json])?;
        hashes.insert((kind, id), hash(kind, id, &json));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use windrow_rpc::Addresses;

    #[test]
    fn no_flipped_bit_and_no_cut_gives_another_catalog() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("meta.db");
        let state =
            State::found("cluster".into(), "token".into(), Addresses { grpc: "a:1".into(), frames: "a:2".into() });
        Db::open(&path).unwrap().save(NodeId(1), &Position::default(), &State::default(), &state).unwrap();
        let whole = std::fs::read(&path).unwrap();
        let mut refused = 0;
        for place in (0..whole.len()).filter(|place| whole[*place] != 0) {
            let mut flipped = whole.clone();
            flipped[place] ^= 1 << (place % 8);
            for bytes in [&flipped[..], &whole[..place.max(2)]] {
                std::fs::write(&path, bytes).unwrap();
                match Db::open(&path).and_then(|mut db| db.load()) {
                    Ok(saved) => {
                        assert!(saved.is_some_and(|saved| saved.node == NodeId(1) && saved.state == state), "{place}")
                    }
                    Err(_) => refused += 1,
                }
            }
        }
        assert!(refused > 1000);
    }
}
