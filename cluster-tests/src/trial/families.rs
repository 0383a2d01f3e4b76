//! No snapshot has a row whose parent is missing, while parents come, go and change their keys.

use std::time::Duration;

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Client, Failure, Workload};

const PARENTS: u8 = 5;
const FOREIGN_KEY_VIOLATION: &str = "23503";
/// `children` follow their parent, and `wards` hold theirs back.
const CHILD_TABLES: [&str; 2] = ["children", "wards"];

pub struct Families {
    pause: Duration,
}

fn any_write(client: &mut Client) -> String {
    let (parent, other) = (client.random.u8(..PARENTS), client.random.u8(..PARENTS));
    let table = client.pick(&["children", "children", "wards"]);
    match client.random.u8(..12) {
        0..3 => format!("INSERT INTO parents VALUES ({parent}) ON CONFLICT DO NOTHING"),
        3 | 4 => format!("DELETE FROM parents WHERE id = {parent}"),
        5 => format!("UPDATE parents SET id = {other} WHERE id = {parent}"),
        6 => format!("UPDATE {table} SET parent = {other} WHERE parent = {parent}"),
        7 => "DELETE FROM wards".into(),
        _ => format!("INSERT INTO {table} VALUES ({}, {parent})", client.now()),
    }
}

/// An error inside is a broken promise.
async fn look_for_orphans(client: &mut Client, table: &str) -> Result<Result<()>, Failure> {
    let orphans = client.sql(format!("SELECT * FROM {table} WHERE parent NOT IN (SELECT id FROM parents)")).await?;
    let verdict = || {
        ensure!(orphans.is_empty(), "{table} has rows without a parent: {orphans:?}");
        Ok(())
    };
    Ok(verdict())
}

impl Families {
    pub fn new(pause: Duration) -> Self {
        Self { pause }
    }

    async fn write(&self, client: &mut Client) -> Result<(), Failure> {
        if client.random.bool() {
            let sql = any_write(client);
            return client.sql(sql).await.map(drop);
        }
        let level = client.pick(&["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]);
        let meaning = client.pick(&["snapshot", "postgres"]);
        client.begin(level, meaning).await?;
        if client.random.u8(..4) == 0 {
            client.step("SET CONSTRAINTS ALL DEFERRED").await?;
        }
        for _ in 0..client.random.u8(1..=2) {
            let sql = any_write(client);
            client.step(sql).await?;
            let pauses = client.pick(&[0.0, 1.0, 1.0, 10.0]) * client.random.f64();
            tokio::time::sleep(self.pause.mul_f64(pauses)).await;
        }
        client.sql("COMMIT").await.map(drop)
    }
}

#[async_trait]
impl Workload for Families {
    fn name(&self) -> &'static str {
        "families"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("parents", "id INT PRIMARY KEY"),
            ("children", "id BIGINT PRIMARY KEY, parent INT REFERENCES parents ON DELETE CASCADE ON UPDATE CASCADE"),
            ("wards", "id BIGINT PRIMARY KEY, parent INT REFERENCES parents DEFERRABLE"),
        ]
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        client.expects = &[FOREIGN_KEY_VIOLATION];
        if client.random.u8(..3) == 0 {
            let table = client.pick(&CHILD_TABLES);
            look_for_orphans(client, table).await.unwrap_or(Ok(()))?;
        } else {
            drop(self.write(client).await);
        }
        Ok(1)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        for table in CHILD_TABLES {
            look_for_orphans(client, table).await??;
        }
        client.sql("DELETE FROM wards; DELETE FROM parents").await?;
        look_for_orphans(client, "children").await?
    }
}
