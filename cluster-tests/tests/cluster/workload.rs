//! Writers and a reader that keep going whatever happens to the nodes, and remember what they were told.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use windrow_cluster_tests::{Session, tagged};
use windrow_codec::frame::Request;
use windrow_proto::{Connection, Error, Result};

/// `events` has no key, so a write that was applied twice would show.
pub const TABLES: [&str; 4] = [
    "CREATE TABLE events (batch BIGINT, pad TEXT) WITH (shards = 5)",
    "CREATE TABLE accounts (id INT PRIMARY KEY, balance INT) WITH (shards = 3)",
    "INSERT INTO accounts SELECT i, 0 FROM generate_series(1, 6) AS i",
    "CREATE TABLE counter (id INT PRIMARY KEY, n BIGINT) WITH (shards = 1)",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Stored,
    Refused,
    Unknown,
}

#[derive(Default)]
struct Shared {
    hosts: Mutex<Vec<String>>,
    stopping: AtomicBool,
    /// Each batch's rows, and what became of it.
    batches: Mutex<BTreeMap<i64, (i64, Outcome)>>,
    /// Errors that a node sent, as against connections that broke.
    errors: Mutex<Vec<String>>,
    successes: [AtomicI64; 4],
    /// Increments of the counter that were acknowledged, and that may have been stored.
    counted: AtomicI64,
    uncertain: AtomicI64,
}

pub struct Workload {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

impl Shared {
    /// Each request goes to any node.
    async fn connect(&self) -> Session {
        loop {
            let host = fastrand::choice(self.hosts.lock().unwrap().clone()).unwrap();
            match Connection::open(&host).await {
                Ok(connection) => return Session(connection),
                Err(_) => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    }

    fn judge<T>(&self, worker: usize, result: &Result<T>) -> Outcome {
        match result {
            Ok(_) => {
                self.successes[worker].fetch_add(1, SeqCst);
                Outcome::Stored
            }
            Err(error @ Error::Server(text)) => {
                self.errors.lock().unwrap().push(text.clone());
                if error.sqlstate() == Some("40003") { Outcome::Unknown } else { Outcome::Refused }
            }
            Err(_) => Outcome::Unknown,
        }
    }

    /// One row takes one log record, a few take a prepare on each shard, and many travel as files.
    async fn insert(&self, worker: usize, sizes: &[i64]) {
        let (size, mut session) = (*fastrand::choice(sizes).unwrap(), self.connect().await);
        let batch = {
            let mut batches = self.batches.lock().unwrap();
            let batch = batches.len() as i64;
            batches.insert(batch, (size, Outcome::Unknown));
            batch
        };
        let rows = tagged((0..size).map(|_| [batch.into(), "x".repeat(if size > 100 { 8000 } else { 10 }).into()]));
        let (table, columns) = ("events".into(), vec!["batch".into(), "pad".into()]);
        let outcome = self.judge(worker, &session.call(Request::Bulk { table, columns, rows, replace: false }).await);
        self.batches.lock().unwrap().insert(batch, (size, outcome));
    }

    /// Moves money between accounts on several shards, and checks that a scan sees all of a move or none.
    async fn transfer(&self, worker: usize) {
        let (from, to) = (fastrand::i32(1..=3), fastrand::i32(4..=6));
        let sql = format!(
            "UPDATE accounts SET balance = balance + CASE id WHEN {to} THEN 7 ELSE -7 END WHERE id IN ({from}, {to})"
        );
        self.judge(worker, &self.connect().await.sql(sql).await);
        let total = self.connect().await.sql("SELECT sum(balance), count(*) FROM accounts").await;
        if self.judge(worker, &total) == Outcome::Stored {
            assert_eq!(total.unwrap(), ["0|6"]);
        }
    }

    /// Counts up through one node, and reads through another at once.
    async fn count(&self, worker: usize) {
        match self.judge(worker, &self.connect().await.sql("UPDATE counter SET n = n + 1 WHERE id = 1").await) {
            Outcome::Stored => _ = self.counted.fetch_add(1, SeqCst),
            Outcome::Unknown => _ = self.uncertain.fetch_add(1, SeqCst),
            Outcome::Refused => {}
        }
        let read = self.connect().await.sql("SELECT n FROM counter WHERE id = 1").await;
        if self.judge(worker, &read) == Outcome::Stored {
            let (seen, counted) = (read.unwrap()[0].parse().unwrap(), self.counted.load(SeqCst));
            assert!((counted..=counted + self.uncertain.load(SeqCst)).contains(&seen), "read {seen} after {counted}");
        }
    }
}

impl Workload {
    /// The cluster has [`TABLES`].
    pub async fn start(hosts: Vec<String>) -> Self {
        let (shared, mut tasks) = (Arc::new(Shared { hosts: hosts.into(), ..Shared::default() }), JoinSet::new());
        shared.connect().await.sql("INSERT INTO counter VALUES (1, 0)").await.unwrap();
        for worker in 0..shared.successes.len() {
            let shared = shared.clone();
            tasks.spawn(async move {
                while !shared.stopping.load(SeqCst) {
                    match worker {
                        0 => shared.insert(worker, &[1, 1, 9]).await,
                        1 => shared.insert(worker, &[9, 9, 9, 300]).await,
                        2 => shared.transfer(worker).await,
                        _ => shared.count(worker).await,
                    }
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            });
        }
        Self { shared, tasks }
    }

    pub fn use_hosts(&self, hosts: Vec<String>) {
        *self.shared.hosts.lock().unwrap() = hosts;
    }

    /// Returns once every worker has had several more successes.
    pub async fn progress(&mut self) {
        let counts = || self.shared.successes.each_ref().map(|count| count.load(SeqCst));
        let (before, deadline) = (counts(), Instant::now() + Duration::from_secs(120));
        while counts().iter().zip(before).any(|(now, before)| *now < before + 6) {
            assert!(self.tasks.try_join_next().is_none(), "a worker has failed");
            assert!(Instant::now() < deadline, "no progress from {before:?}: {:?}", self.shared.errors.lock().unwrap());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Stops, checks that nothing was lost or doubled, and returns the errors that nodes sent.
    pub async fn finish(self) -> Vec<String> {
        self.shared.stopping.store(true, SeqCst);
        self.tasks.join_all().await;
        let found =
            self.shared.connect().await.sql("SELECT batch, count(*) FROM events GROUP BY 1 ORDER BY 1").await.unwrap();
        let batches = self.shared.batches.lock().unwrap();
        let whole = batches.iter().map(|(batch, (size, outcome))| (format!("{batch}|{size}"), *outcome));
        let expected = whole.filter(|(row, outcome)| {
            *outcome == Outcome::Stored || *outcome == Outcome::Unknown && found.contains(row)
        });
        assert_eq!(found, expected.map(|(row, _)| row).collect::<Vec<_>>());
        self.shared.errors.lock().unwrap().clone()
    }
}
