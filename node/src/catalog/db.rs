//! The catalog's state, in SQLite. Each log record is applied in one transaction, with its position.

use std::path::Path;

use anyhow::{Context, bail};
use rusqlite::{Connection, OptionalExtension, params};
use serde::{Deserialize, Serialize};
use windrow_codec::SqlState;
use windrow_codec::text::quoted;
use windrow_shard::consensus::Position;

use super::{Definition, NODE_ID, no_such_table};

const FORMAT_VERSION: u32 = 1;

const SCHEMA: &str = "
    CREATE TABLE state (
        cluster_id TEXT,
        applied_index INTEGER NOT NULL,
        applied_term INTEGER NOT NULL,
        voters TEXT NOT NULL,
        timestamps_reserved INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE tables (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        name TEXT NOT NULL UNIQUE,
        definition TEXT NOT NULL
    ) STRICT;
    CREATE TABLE shards (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        table_id INTEGER NOT NULL REFERENCES tables ON DELETE CASCADE,
        place INTEGER NOT NULL,
        UNIQUE (table_id, place)
    ) STRICT;";

/// A record of the catalog's log, stored as JSON.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Names the cluster, unless it has a name.
    Found {
        cluster_id: String,
    },
    /// Timestamps up to this one may be handed out.
    ReserveTimestamps {
        through: u64,
    },
    CreateTable(Definition),
    DropTables {
        names: Vec<String>,
        if_exists: bool,
    },
}

pub struct StoredTable {
    pub id: u64,
    pub definition: Definition,
    pub shard_ids: Vec<u64>,
}

pub struct State {
    pub cluster_id: Option<String>,
    pub position: Position,
    pub timestamps_reserved: u64,
}

pub struct Db(Connection);

impl Db {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let mut db = Connection::open(path)?;
        match db.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => {
                let setup = db.transaction()?;
                setup.execute_batch(SCHEMA)?;
                setup.execute("INSERT INTO state VALUES (NULL, 0, 0, ?1, 0)", [format!("[{NODE_ID}]")])?;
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
        db.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA foreign_keys = ON")?;
        Ok(Self(db))
    }

    pub fn state(&self) -> anyhow::Result<State> {
        let sql = "SELECT cluster_id, applied_index, applied_term, voters, timestamps_reserved FROM state";
        let (cluster_id, index, term, voters, timestamps_reserved): (_, _, _, String, _) =
            self.0.query_row(sql, [], |row| row.try_into())?;
        let position = Position { index, term, voters: serde_json::from_str(&voters)? };
        Ok(State { cluster_id, position, timestamps_reserved })
    }

    pub fn table_ids(&self) -> anyhow::Result<Vec<u64>> {
        Ok(self
            .0
            .prepare_cached("SELECT id FROM tables")?
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?)
    }

    pub fn table(&self, id: u64) -> anyhow::Result<StoredTable> {
        let json: String = self.0.query_row("SELECT definition FROM tables WHERE id = ?1", [id], |row| row.get(0))?;
        let definition = serde_json::from_str(&json).with_context(|| format!("table {id} cannot be read"))?;
        let mut shards = self.0.prepare_cached("SELECT id FROM shards WHERE table_id = ?1 ORDER BY place")?;
        Ok(StoredTable {
            id,
            definition,
            shard_ids: shards.query_map([id], |row| row.get(0))?.collect::<Result<_, _>>()?,
        })
    }

    /// The outer error is this node's own failure. The inner one is a refusal that every replica would give.
    pub fn apply(&mut self, command: Option<&Command>, at: &Position) -> anyhow::Result<windrow_codec::Result<()>> {
        let change = self.0.transaction()?;
        let answer = command.map_or(Ok(Ok(())), |command| execute(&change, command))?;
        change.execute("UPDATE state SET applied_index = ?1, applied_term = ?2", [at.index, at.term])?;
        change.commit()?;
        Ok(answer)
    }
}

fn execute(db: &Connection, command: &Command) -> anyhow::Result<windrow_codec::Result<()>> {
    let exists = |name: &str| db.query_row("SELECT 1 FROM tables WHERE name = ?1", [name], |_| Ok(())).optional();
    match command {
        Command::Found { cluster_id } => {
            db.execute("UPDATE state SET cluster_id = coalesce(cluster_id, ?1)", [cluster_id])?;
        }
        Command::ReserveTimestamps { through } => {
            db.execute("UPDATE state SET timestamps_reserved = max(timestamps_reserved, ?1)", [through])?;
        }
        Command::CreateTable(table) => {
            if exists(&table.name)?.is_some() {
                let taken = format!("table {} already exists", quoted(&table.name));
                return Ok(Err(SqlState::DUPLICATE_TABLE.error(taken)));
            }
            let json = serde_json::to_string(table)?;
            db.execute("INSERT INTO tables (name, definition) VALUES (?1, ?2)", [&table.name, &json])?;
            let id = db.last_insert_rowid();
            for place in 0..table.first_hashes.len() {
                db.execute("INSERT INTO shards (table_id, place) VALUES (?1, ?2)", params![id, place])?;
            }
        }
        Command::DropTables { names, if_exists } => {
            for name in names {
                if !if_exists && exists(name)?.is_none() {
                    return Ok(Err(no_such_table(name)));
                }
            }
            for name in names {
                db.execute("DELETE FROM tables WHERE name = ?1", [name])?;
            }
        }
    }
    Ok(Ok(()))
}
