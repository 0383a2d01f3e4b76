//! A transaction that changes the schema and writes rows is whole or absent.
//!
//! Each migration makes a table from a query, adds a column to another, fills and constrains it, replaces the rows of
//! a third, and records its own number. Some roll back.

use std::sync::Mutex;

use anyhow::{Result, anyhow, ensure};
use async_trait::async_trait;

use super::{Client, Failure, Outcome, Workload, locked};

/// What a reader gets for a table and for a column that do not exist.
const ABSENT: [&str; 2] = ["42P01", "42703"];

pub struct Migrations {
    trial: u64,
    /// Those whose tables may exist. The outcome is `None` if there is nothing left to check.
    open: Mutex<Vec<(u64, Option<Outcome>)>>,
}

/// Whether a query gives `expected`. It is false only if what it names does not exist.
async fn finds(client: &mut Client, sql: String, expected: &str) -> Result<Result<bool>, Failure> {
    client.expects = &ABSENT;
    let rows = client.sql(&sql).await;
    client.expects = &[];
    match rows {
        Ok(rows) if rows == [[expected]] => Ok(Ok(true)),
        Ok(rows) => Ok(Err(anyhow!("{sql} gave {rows:?}"))),
        Err(failure) if ABSENT.iter().any(|state| failure.is(state)) => Ok(Ok(false)),
        Err(failure) => Err(failure),
    }
}

impl Migrations {
    pub fn new(trial: u64) -> Self {
        Self { trial, open: Mutex::default() }
    }

    /// The table that a migration alters, and the one that it makes.
    fn names(&self, number: u64) -> [String; 2] {
        ["altered", "made"].map(|kind| format!("{kind}_{}_{number}", self.trial))
    }

    async fn prepare(&self, client: &mut Client, number: u64) -> Result<(), Failure> {
        let [altered, _] = self.names(number);
        client.sql(format!("CREATE TABLE {altered} (id INT PRIMARY KEY) WITH (shards = 2)")).await?;
        client.sql(format!("INSERT INTO {altered} VALUES (1), (2), (3)")).await.map(drop)
    }

    async fn migrate(&self, client: &mut Client, number: u64) -> Result<(), Failure> {
        let [altered, made] = self.names(number);
        for sql in [
            "BEGIN".into(),
            format!("ALTER TABLE {altered} ADD COLUMN twice INT"),
            format!("UPDATE {altered} SET twice = 2 * id"),
            format!("ALTER TABLE {altered} ALTER twice SET NOT NULL"),
            format!("CREATE TABLE {made} WITH (shards = 2) AS SELECT twice FROM {altered}"),
            "TRUNCATE latest".into(),
            format!("INSERT INTO latest VALUES (1, {number}), (2, {number}), (3, {number})"),
            format!("INSERT INTO migrations VALUES ({number})"),
        ] {
            client.step(sql).await?;
        }
        if client.random.u8(..5) == 0 {
            return client.step("ROLLBACK").await.and(Err(Failure::Refused("it was rolled back".into())));
        }
        client.sql("COMMIT").await.map(drop)
    }

    /// Looks for each part in turn, twice over. Once one is there, all must be. An error inside is a broken promise.
    async fn inspect(&self, client: &mut Client, number: u64, outcome: Outcome) -> Result<Result<()>, Failure> {
        let [altered, made] = self.names(number);
        let mut found = Vec::new();
        for _ in 0..2 {
            found.push(Ok(!client.sql(format!("SELECT id FROM migrations WHERE id = {number}")).await?.is_empty()));
            found.push(finds(client, format!("SELECT sum(twice) FROM {altered}"), "12").await?);
            found.push(finds(client, format!("SELECT sum(twice) FROM {made}"), "12").await?);
            client.wander();
        }
        let sql = "SELECT count(*), count(*) FILTER (WHERE number = (SELECT max(id) FROM migrations)) FROM latest";
        let latest = client.sql(sql).await?;
        let verdict = || {
            ensure!(latest == [["3", "3"]], "the latest migration has left {latest:?}");
            let found = found.into_iter().collect::<Result<Vec<_>>>()?;
            let is_right = match outcome {
                Outcome::Acknowledged => !found.contains(&false),
                Outcome::Refused => !found.contains(&true),
                Outcome::Unknown => found.is_sorted(),
            };
            ensure!(is_right, "migration {number} is {outcome:?}, and its parts were found so: {found:?}");
            Ok(())
        };
        Ok(verdict())
    }

    /// Inspects the open migrations and drops their tables. An error inside is a broken promise.
    async fn close(&self, client: &mut Client) -> Result<Result<()>, Failure> {
        loop {
            let Some((number, outcome)) = locked(&self.open).first().copied() else { return Ok(Ok(())) };
            if let Some(outcome) = outcome
                && let Err(broken) = self.inspect(client, number, outcome).await?
            {
                return Ok(Err(broken));
            }
            locked(&self.open)[0].1 = None;
            client.sql(format!("DROP TABLE IF EXISTS {}", self.names(number).join(", "))).await?;
            locked(&self.open).remove(0);
        }
    }
}

#[async_trait]
impl Workload for Migrations {
    fn name(&self) -> &'static str {
        "migrations"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[("migrations", "id BIGINT PRIMARY KEY"), ("latest", "id INT PRIMARY KEY, number BIGINT")]
    }

    async fn fill(&self, client: &mut Client) -> Result<()> {
        let sql = "INSERT INTO migrations VALUES (-1); INSERT INTO latest VALUES (1, -1), (2, -1), (3, -1)";
        Ok(client.sql(sql).await.map(drop)?)
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        let number = client.now();
        let outcome = match self.prepare(client, number).await {
            Ok(()) => Some(Outcome::of(&self.migrate(client, number).await)),
            Err(_) => None,
        };
        locked(&self.open).push((number, outcome));
        self.close(client).await.unwrap_or(Ok(())).map(|()| 30)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        self.close(client).await?
    }
}
