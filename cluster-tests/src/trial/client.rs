//! One client, which talks to any node and gives up on one that does not answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use windrow_codec::frame::Request;

use super::{Outcome, Shared, locked};

/// The SQLSTATEs that faults and other clients can cause.
const EXPECTED: [&str; 8] = ["08006", "23505", "40001", "40003", "40P01", "53000", "57P03", "72000"];

/// Each row's values as text. A write or a load gives its count.
pub type Rows = Vec<Vec<String>>;

#[derive(Clone, Debug)]
pub enum Failure {
    /// Nothing was stored.
    Refused(String),
    Unknown(String),
}

impl Failure {
    /// Of an error that a node has sent.
    pub fn of_error(text: String) -> Self {
        if text.starts_with("40003") { Self::Unknown(text) } else { Self::Refused(text) }
    }

    pub fn is(&self, sqlstate: &str) -> bool {
        matches!(self, Self::Refused(text) if text.starts_with(sqlstate))
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}

impl std::error::Error for Failure {}

#[async_trait]
pub trait Connection: Send {
    /// Sends the request so many `times` at once. Gives the first failure, or else the last answer.
    async fn call_times(&mut self, request: Request, times: usize) -> Result<Rows, Failure>;

    async fn call(&mut self, request: Request) -> Result<Rows, Failure> {
        self.call_times(request, 1).await
    }
}

#[async_trait]
pub trait Database: Send + Sync {
    /// To the node that `choice` picks, unless that is down.
    async fn connect(&self, choice: usize) -> Option<Box<dyn Connection>>;

    /// The further SQLSTATEs that faults of the disks have given reason for.
    fn excuses(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

pub struct Client {
    pub random: Rng,
    shared: Arc<Shared>,
    connection: Option<Box<dyn Connection>>,
    patience: Duration,
    /// Further SQLSTATEs that are no surprise.
    pub expects: &'static [&'static str],
    /// The workload that it works for.
    pub(super) crew: Option<&'static str>,
    is_in_transaction: bool,
    /// Whether rows have been written since the last commit.
    has_written: bool,
}

impl Client {
    pub(super) fn new(shared: &Arc<Shared>, random: Rng) -> Self {
        let (connection, patience, expects, crew, is_in_transaction, has_written) = Default::default();
        Self { random, shared: shared.clone(), connection, patience, expects, crew, is_in_transaction, has_written }
    }

    pub(super) fn patient(shared: &Arc<Shared>, random: Rng) -> Self {
        Self { patience: Duration::from_secs(120), ..Self::new(shared, random) }
    }

    /// Between two operations. Some outlast the node's own patience, to hear what it has to say.
    pub fn wander(&mut self) {
        self.connection.take_if(|_| self.random.u8(..3) == 0);
        self.patience = Duration::from_secs([1, 1, 1, 3, 3, 12][self.random.usize(..6)]);
    }

    /// A number above all that were given before.
    pub fn now(&self) -> u64 {
        self.shared.clock.fetch_add(1, SeqCst)
    }

    /// A failure ends the connection, and with it any transaction or load.
    pub async fn call(&mut self, request: Request) -> Result<Rows, Failure> {
        self.call_times(request, 1).await
    }

    /// The last answer to a read that is sent so many `times` in one pipeline.
    pub async fn read_in_pipeline(&mut self, sql: String, times: usize) -> Result<Rows, Failure> {
        self.call_times(Request::Query { sql }, times).await
    }

    async fn call_times(&mut self, request: Request, times: usize) -> Result<Rows, Failure> {
        if self.connection.is_none() {
            let connect = self.shared.database.connect(self.random.u32(..) as usize);
            self.connection = tokio::time::timeout(self.patience, connect).await.ok().flatten();
        }
        let Some(connection) = &mut self.connection else { return Err(Failure::Refused("the node is down".into())) };
        let answer = tokio::time::timeout(self.patience, connection.call_times(request.clone(), times)).await;
        let answer = answer.unwrap_or_else(|_| Err(Failure::Unknown("no answer came".into())));
        self.shared.counts[Outcome::of(&answer) as usize].fetch_add(1, SeqCst);
        if let Err(refusal @ Failure::Refused(text)) = &answer
            && !EXPECTED
                .into_iter()
                .chain(self.expects.iter().copied())
                .chain(self.shared.database.excuses())
                .any(|sqlstate| refusal.is(sqlstate))
        {
            locked(&self.shared.surprises).push(text.clone());
        }
        match answer {
            Ok(_) => self.note_acknowledged(&request),
            Err(_) => (self.connection, self.is_in_transaction, self.has_written) = (None, false, false),
        }
        answer
    }

    /// Notes when the crew has committed rows.
    fn note_acknowledged(&mut self, request: &Request) {
        let verb = if let Request::Query { sql } = request { sql.split(' ').next() } else { None };
        match (verb, request) {
            (Some("BEGIN"), _) => self.is_in_transaction = true,
            (Some("COMMIT"), _) => self.is_in_transaction = false,
            (Some("ROLLBACK"), _) => (self.is_in_transaction, self.has_written) = (false, false),
            (Some("INSERT" | "UPDATE" | "DELETE"), _) | (_, Request::StreamCommit) => self.has_written = true,
            _ => {}
        }
        if !self.is_in_transaction && std::mem::take(&mut self.has_written) {
            locked(&self.shared.productive).extend(self.crew);
        }
    }

    pub async fn sql(&mut self, sql: impl Into<String>) -> Result<Rows, Failure> {
        self.call(Request::Query { sql: sql.into() }).await
    }

    /// Begins a transaction at this level, with the meaning `snapshot` or `postgres`.
    pub async fn begin(&mut self, level: &str, meaning: &str) -> Result<Rows, Failure> {
        self.step(format!("BEGIN ISOLATION LEVEL {level}; SET LOCAL windrow.isolation = {meaning}")).await
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// For a step before the commit, whose failure stores nothing however it comes about.
    pub async fn step(&mut self, sql: impl Into<String>) -> Result<Rows, Failure> {
        self.sql(sql).await.map_err(|failure| Failure::Refused(failure.to_string()))
    }
}
