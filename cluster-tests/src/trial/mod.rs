//! Workloads that remember what they were told, and the checks of that history against Windrow's promises.
//!
//! They know nothing of faults, nor of whether the cluster is simulated or real.

mod bank;
mod changes;
mod client;
mod families;
mod lists;
mod loads;
mod migrations;
mod mutexes;
mod registers;
mod schema;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
pub use client::{Client, Connection, Database, Failure, Rows};
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::Instant;

const FIRST_WRITE_WAIT_MAX: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Acknowledged,
    Refused,
    Unknown,
}

impl Outcome {
    pub fn of<T>(result: &Result<T, Failure>) -> Self {
        match result {
            Ok(_) => Self::Acknowledged,
            Err(Failure::Refused(_)) => Self::Refused,
            Err(Failure::Unknown(_)) => Self::Unknown,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Pace {
    /// The longest pause between two of a client's operations by key. Scans and loads pause for longer.
    pub pause: Duration,
    /// A load of this many bytes travels as files.
    pub bulk_bytes: usize,
}

#[async_trait]
trait Workload: Send + Sync {
    fn name(&self) -> &'static str;
    /// Each table's name and columns, parents first.
    fn tables(&self) -> &'static [(&'static str, &'static str)];
    async fn fill(&self, _: &mut Client) -> Result<()> {
        Ok(())
    }
    /// One operation. Gives the pause after it, in units of [`Pace::pause`]. An error is a broken promise.
    async fn step(&self, client: &mut Client) -> Result<u32>;
    /// Once the faults are over, and so with no excuse for a failure.
    async fn check(&self, client: &mut Client) -> Result<()>;
}

/// What all of a trial's clients share.
struct Shared {
    database: Arc<dyn Database>,
    /// Puts events in order.
    clock: AtomicU64,
    /// Requests, by [`Outcome`].
    counts: [AtomicU64; 3],
    /// Errors that no fault explains.
    surprises: Mutex<Vec<String>>,
    /// The workloads that have had a write of rows acknowledged.
    productive: Mutex<BTreeSet<&'static str>>,
    stopping: AtomicBool,
}

/// A workload, and how many clients run it.
type Crew = (Arc<dyn Workload>, usize);

pub struct Trial {
    shared: Arc<Shared>,
    workloads: Vec<Arc<dyn Workload>>,
    clients: JoinSet<Result<()>>,
}

impl Trial {
    /// The cluster must be healthy, and have none of the tables.
    pub async fn start(database: Arc<dyn Database>, pace: Pace, seed: u64) -> Result<Self> {
        let crews: Vec<Crew> = vec![
            (Arc::new(registers::Registers::default()), 4),
            (Arc::new(bank::Bank), 2),
            (Arc::new(lists::Lists::new(lists::Level::Snapshot)), 3),
            (Arc::new(lists::Lists::new(lists::Level::Serializable)), 3),
            (Arc::new(mutexes::Mutexes::new(pace.pause)), 3),
            (Arc::new(families::Families::new(pace.pause)), 3),
            (Arc::new(migrations::Migrations::new(seed)), 1),
            (Arc::new(loads::Loads::new(pace.bulk_bytes)), 2),
            (Arc::new(schema::Schema::new(seed)), 1),
            (Arc::new(changes::Changes::new(seed, pace.pause)), 4),
        ];
        Self::start_crews(database, pace, seed, crews).await
    }

    /// As [`Self::start`], with only the transactions that meet changes to their tables.
    pub async fn start_changes(database: Arc<dyn Database>, pace: Pace, seed: u64) -> Result<Self> {
        let changes = Arc::new(changes::Changes::new(seed, pace.pause));
        Self::start_crews(database, pace, seed, vec![(changes, 4)]).await
    }

    /// As [`Self::start`], with only the workloads that notice a stale read soonest.
    pub async fn start_reads(database: Arc<dyn Database>, pace: Pace, seed: u64) -> Result<Self> {
        let crews: Vec<Crew> = vec![(Arc::new(registers::Registers::default()), 6), (Arc::new(bank::Bank), 2)];
        Self::start_crews(database, pace, seed, crews).await
    }

    /// As [`Self::start`], with only the workloads that rest on locks.
    pub async fn start_locks(database: Arc<dyn Database>, pace: Pace, seed: u64) -> Result<Self> {
        let mutexes = Arc::new(mutexes::Mutexes::new(pace.pause));
        let families = Arc::new(families::Families::new(pace.pause));
        Self::start_crews(database, pace, seed, vec![(mutexes, 8), (families, 4)]).await
    }

    async fn start_crews(database: Arc<dyn Database>, pace: Pace, seed: u64, crews: Vec<Crew>) -> Result<Self> {
        let (clock, counts, surprises, productive, stopping) = Default::default();
        let shared = Arc::new(Shared { database, clock, counts, surprises, productive, stopping });
        let mut random = Rng::with_seed(seed);
        let (mut owner, mut clients) = (Client::patient(&shared, random.fork()), JoinSet::new());
        // A group has fewer voters if there are fewer nodes.
        let replicas = [3, 3, 5][random.usize(..3)];
        for (workload, _) in &crews {
            for (name, columns) in workload.tables() {
                let placement = format!("shards = {}, replicas = {replicas}", random.u8(1..=3));
                owner.sql(format!("CREATE TABLE {name} ({columns}) WITH ({placement})")).await?;
            }
            workload.fill(&mut owner).await?;
        }
        for workload in crews.iter().flat_map(|(workload, count)| std::iter::repeat_n(workload.clone(), *count)) {
            let (mut client, shared) = (Client::new(&shared, random.fork()), shared.clone());
            client.crew = Some(workload.name());
            clients.spawn(async move {
                while !shared.stopping.load(SeqCst) {
                    client.wander();
                    let pauses = workload.step(&mut client).await?;
                    tokio::time::sleep((pace.pause * pauses).mul_f64(client.random.f64())).await;
                }
                Ok(())
            });
        }
        Ok(Self { shared, workloads: crews.into_iter().map(|(workload, _)| workload).collect(), clients })
    }

    /// The workloads that have yet to commit a row. Their checks would prove nothing.
    fn idle_workloads(&self) -> Vec<&'static str> {
        let productive = locked(&self.shared.productive);
        self.workloads.iter().map(|workload| workload.name()).filter(|name| !productive.contains(name)).collect()
    }

    /// Call when the faults have stopped. It returns once every workload has written, or has had ample time to,
    /// and every client has ended its operation.
    pub async fn stop(&mut self) -> Result<()> {
        let deadline = Instant::now() + FIRST_WRITE_WAIT_MAX;
        while !self.idle_workloads().is_empty() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.shared.stopping.store(true, SeqCst);
        while let Some(ended) = self.clients.join_next().await {
            ended??;
        }
        Ok(())
    }

    /// The cluster must be healthy again. Gives the number of requests of each [`Outcome`].
    pub async fn check(&self) -> Result<[u64; 3]> {
        let (counts, mut client) = (
            self.shared.counts.each_ref().map(|count| count.load(SeqCst)),
            Client::patient(&self.shared, Rng::with_seed(0)),
        );
        for workload in &self.workloads {
            workload.check(&mut client).await.with_context(|| format!("checking the workload {}", workload.name()))?;
        }
        ensure!(self.idle_workloads().is_empty(), "no write was acknowledged to {:?}", self.idle_workloads());
        let surprises = locked(&self.shared.surprises);
        ensure!(surprises.is_empty(), "errors that no fault explains: {surprises:#?}");
        Ok(counts)
    }

    pub async fn drop_tables(self) -> Result<()> {
        let mut client = Client::patient(&self.shared, Rng::with_seed(0));
        for (name, _) in self.workloads.iter().flat_map(|workload| workload.tables()).rev() {
            client.sql(format!("DROP TABLE {name}")).await?;
        }
        Ok(())
    }
}

/// For a history, which is of no use after a panic.
fn locked<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().expect("no client has panicked")
}
