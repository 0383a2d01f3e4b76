//! A change to the schema holds on every node from when it is acknowledged.

use std::sync::Mutex;

use anyhow::{Result, anyhow};
use async_trait::async_trait;

use super::{Client, Failure, Workload, locked};

const UNDEFINED_TABLE: &str = "42P01";

pub struct Schema {
    trial: u64,
    /// The tables that may exist.
    made: Mutex<Vec<String>>,
}

impl Schema {
    pub fn new(trial: u64) -> Self {
        Self { trial, made: Mutex::default() }
    }
}

/// An error inside is a broken promise.
async fn live_and_die(client: &mut Client, table: &str) -> Result<Result<()>, Failure> {
    let select = format!("SELECT * FROM {table} WHERE added = 7 AND id < 2");
    for sql in [
        format!("CREATE TABLE {table} (id INT PRIMARY KEY) WITH (shards = 2)"),
        format!("INSERT INTO {table} VALUES (1), (2), (3)"),
        format!("ALTER TABLE {table} ADD COLUMN added INT DEFAULT 7"),
        format!("CREATE INDEX ON {table} (added)"),
    ] {
        client.sql(sql).await?;
        client.wander();
    }
    let rows = client.sql(&select).await?;
    if rows != [["1", "7"]] {
        return Ok(Err(anyhow!("{select} gave {rows:?}")));
    }
    client.sql(format!("DROP TABLE {table}")).await?;
    client.wander();
    client.expects = &[UNDEFINED_TABLE];
    let rows = client.sql(&select).await;
    client.expects = &[];
    Ok(rows.map_or(Ok(()), |rows| Err(anyhow!("{table} was dropped, and still has {rows:?}"))))
}

#[async_trait]
impl Workload for Schema {
    fn name(&self) -> &'static str {
        "schema"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        let table = format!("brief_{}_{}", self.trial, client.now());
        match live_and_die(client, &table).await {
            Ok(verdict) => verdict?,
            Err(_) => locked(&self.made).push(table),
        }
        Ok(60)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        let made = std::mem::take(&mut *locked(&self.made));
        for table in made {
            client.sql(format!("DROP TABLE IF EXISTS {table}")).await?;
        }
        Ok(())
    }
}
