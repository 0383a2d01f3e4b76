//! Under PostgreSQL's READ COMMITTED, a lock is all that stands between a read and a lost update.
//!
//! Each counter is guarded in a way of its own. A transaction takes the lock, reads the counter, waits, and stores one
//! more. If a lock is lost and its holder still commits, two transactions store the same value.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use async_trait::async_trait;

use super::{Client, Failure, Outcome, Workload, locked};

const LOST_ADVISORY_LOCK: &str = "57P01";
/// Each counter's table and the statement that locks it. A counter's place here is its key.
const GUARDS: [(&str, &str); 4] = [
    ("counters", "SELECT id FROM mutexes WHERE id = 0 FOR UPDATE"),
    ("counters", "SELECT id FROM counters WHERE id = 1 FOR NO KEY UPDATE"),
    ("counters", "SELECT pg_advisory_xact_lock(2)"),
    ("whole_counters", "LOCK TABLE whole_counters IN EXCLUSIVE MODE"),
];

/// The values that one counter's commits have stored.
#[derive(Default)]
struct Counter {
    acknowledged: BTreeSet<u64>,
    /// From when its commit is sent, unless it is refused.
    possible: Vec<u64>,
}

pub struct Mutexes {
    pause: Duration,
    counters: [Mutex<Counter>; GUARDS.len()],
}

impl Counter {
    fn latest(&self) -> u64 {
        self.acknowledged.last().copied().unwrap_or(0)
    }

    /// `least` is the latest value from before the read was sent.
    fn check_read(&self, value: u64, least: u64) -> Result<()> {
        ensure!(value >= least, "a read gave {value} after {least} was acknowledged");
        let is_stored = value == 0 || self.acknowledged.contains(&value) || self.possible.contains(&value);
        ensure!(is_stored, "a read gave {value}, which no commit has stored");
        Ok(())
    }

    fn note_answer(&mut self, value: u64, outcome: Outcome) -> Result<()> {
        if let Some(place) = self.possible.iter().position(|it| *it == value).filter(|_| outcome != Outcome::Unknown) {
            self.possible.swap_remove(place);
        }
        ensure!(outcome != Outcome::Acknowledged || self.acknowledged.insert(value), "two commits have stored {value}");
        Ok(())
    }
}

impl Mutexes {
    pub fn new(pause: Duration) -> Self {
        Self { pause, counters: Default::default() }
    }

    /// An error inside is a broken promise.
    async fn read(&self, client: &mut Client, id: usize) -> Result<Result<u64>, Failure> {
        let least = locked(&self.counters[id]).latest();
        let rows = client.step(format!("SELECT n FROM {} WHERE id = {id}", GUARDS[id].0)).await?;
        let value = rows.first().and_then(|row| row[0].parse().ok()).ok_or_else(|| anyhow!("it is {rows:?}"));
        Ok(value.and_then(|value| locked(&self.counters[id]).check_read(value, least).map(|()| value)))
    }

    /// An error inside is a broken promise.
    async fn increment(&self, client: &mut Client, id: usize) -> Result<Result<()>, Failure> {
        let (table, lock) = GUARDS[id];
        client.begin("READ COMMITTED", "postgres").await?;
        client.step(lock).await?;
        let value = match self.read(client, id).await? {
            Ok(value) => value + 1,
            Err(broken) => return Ok(Err(broken)),
        };
        let pauses = client.pick(&[0.0, 1.0, 1.0, 10.0]) * client.random.f64();
        tokio::time::sleep(self.pause.mul_f64(pauses)).await;
        client.step(format!("UPDATE {table} SET n = {value} WHERE id = {id}")).await?;
        locked(&self.counters[id]).possible.push(value);
        let outcome = Outcome::of(&client.sql("COMMIT").await);
        Ok(locked(&self.counters[id]).note_answer(value, outcome))
    }
}

#[async_trait]
impl Workload for Mutexes {
    fn name(&self) -> &'static str {
        "mutexes"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[
            ("mutexes", "id INT PRIMARY KEY"),
            ("counters", "id INT PRIMARY KEY, n BIGINT"),
            ("whole_counters", "id INT PRIMARY KEY, n BIGINT"),
        ]
    }

    async fn fill(&self, client: &mut Client) -> Result<()> {
        client.sql("INSERT INTO mutexes VALUES (0)").await?;
        for (id, (table, _)) in GUARDS.iter().enumerate() {
            client.sql(format!("INSERT INTO {table} VALUES ({id}, 0)")).await?;
        }
        Ok(())
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        client.expects = &[LOST_ADVISORY_LOCK];
        let id = client.pick(&[0, 0, 0, 1, 2, 3]);
        let verdict = self.increment(client, id).await.unwrap_or(Ok(()));
        verdict.map(|()| 1).map_err(|broken| broken.context(format!("the counter under {}", GUARDS[id].1)))
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        // It would wait in vain for a lock that nobody has freed.
        for id in 0..GUARDS.len() {
            self.increment(client, id).await??;
        }
        Ok(())
    }
}

#[test]
fn a_lost_update_a_stale_read_and_a_dirty_read_are_caught() {
    let mut counter = Counter { possible: vec![1, 1, 2], ..Counter::default() };
    counter.note_answer(1, Outcome::Acknowledged).unwrap();
    counter.note_answer(2, Outcome::Refused).unwrap();
    assert!(counter.check_read(1, 1).is_ok());
    assert!(counter.check_read(0, 1).is_err());
    assert!(counter.check_read(2, 1).is_err());
    assert!(counter.note_answer(1, Outcome::Acknowledged).is_err());
}
