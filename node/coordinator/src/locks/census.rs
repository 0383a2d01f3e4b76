//! What every session in the cluster holds and waits for. Each node reports on its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use windrow_catalog::ObjectId;
use windrow_cluster::Table;
use windrow_rpc::version::Version;
use windrow_rpc::{Health, Method, Question, Request};
use windrow_shard::Timestamp;
use windrow_shard::consensus::NodeId;
use windrow_shard::locks::{LockMode, Owner, Steps};

use super::{FIRST_SESSION_STEP, Locker, Object};
use crate::{Node, Status};

/// How long a census serves the node's waiters, and how long another node gets to report.
const AGE_MAX: Duration = Duration::from_millis(50);
const ANSWER_TIME_MAX: Duration = Duration::from_millis(500);

/// What a lock is on.
#[derive(Clone, Serialize, Deserialize)]
pub enum Subject {
    /// Rows of the table with this origin, or of one of its unique indexes. `keys` is `None` for a span.
    Rows {
        table: ObjectId,
        keys: Option<u64>,
    },
    Object(Object),
}

impl Subject {
    pub fn rows_of(table: &Table, keys: Option<u64>) -> Self {
        Self::Rows { table: table.definition.made_for.unwrap_or(table.definition.origin), keys }
    }

    pub fn object(&self) -> Option<&Object> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Wait {
    pub step: u64,
    pub subject: Subject,
    pub mode: LockMode,
    pub waited: Duration,
    pub blockers: Vec<Owner>,
    /// None of the blockers is merely ahead in a queue.
    pub is_jumping: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub owner: Owner,
    /// That of the session's connection.
    pub id: i32,
    pub began: Timestamp,
    /// How long ago its last request ended; `None` during one.
    pub idle: Option<Duration>,
    pub is_passable: bool,
    /// The tables that it has locked by name, which nobody passes.
    pub firm: Vec<Object>,
    /// The steps of the locks that it may hold.
    pub live: Vec<Steps>,
    pub wait: Option<Wait>,
    pub details: Option<Details>,
}

/// What only the system tables need.
#[derive(Serialize, Deserialize)]
pub struct Details {
    pub user: String,
    pub application: String,
    pub state: String,
    pub query: Option<String>,
    pub held: Vec<(Subject, LockMode)>,
}

pub type Census = BTreeMap<Owner, Report>;

/// Asks a node about those of its sessions that may hold locks or, `with_details`, about all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct AskLockers {
    pub with_details: bool,
}

impl Request for AskLockers {
    const METHOD: Method = Method::Lockers;

    fn is_bulk(&self) -> bool {
        true
    }
}

impl Question for AskLockers {
    type Answer = Vec<Report>;
}

#[derive(Default)]
pub struct Cache(tokio::sync::Mutex<Option<(Instant, Arc<Census>)>>);

impl Locker {
    fn details(&self, held: Vec<(Subject, LockMode)>) -> Details {
        let handle = &self.handle;
        let query = handle.running_text();
        let state = match handle.status() {
            _ if query.is_some() => "active",
            Status::Idle => "idle",
            Status::Implicit | Status::InTransaction => "idle in transaction",
            Status::Failed => "idle in transaction (aborted)",
        };
        let application = handle.settings.load().show("application_name").map(|(_, name)| name).unwrap_or_default();
        Details { user: handle.account.name.clone(), application, state: state.into(), query, held }
    }

    fn report(&self, with_details: bool) -> Option<Report> {
        let state = self.state.lock();
        let has_locks = state.first_step <= state.last_step || !state.objects.is_empty();
        if !has_locks && !with_details {
            return None;
        }
        let lasting = state.objects.values().filter(|held| held.step >= FIRST_SESSION_STEP);
        let firm = state.objects.iter().filter(|(key, held)| held.is_firm && matches!(key.object, Object::Table(_)));
        let details = with_details.then(|| {
            let rows =
                state.rows.totals().into_iter().map(|(table, mode, keys)| (Subject::rows_of(&table, keys), mode));
            let objects = state.objects.iter().filter(|(_, held)| held.count > 0);
            self.details(objects.map(|(key, _)| (Subject::Object(key.object.clone()), key.mode)).chain(rows).collect())
        });
        Some(Report {
            owner: self.owner,
            id: self.handle.id,
            began: state.began,
            idle: self.handle.idle_time(),
            is_passable: state.is_passable,
            firm: firm.map(|(key, _)| key.object.clone()).collect(),
            live: lasting
                .map(|held| held.step..held.step + 1)
                .chain(std::iter::once(state.first_step..FIRST_SESSION_STEP))
                .collect(),
            wait: state.wait.clone(),
            details,
        })
    }
}

impl AskLockers {
    pub fn answer(self, node: &Node) -> Vec<Report> {
        node.locks.lockers().iter().filter_map(|locker| locker.report(self.with_details)).collect()
    }
}

impl Node {
    /// The nodes that can be asked about locks, this one among them, in order.
    pub(super) fn locking_nodes(&self) -> Vec<NodeId> {
        let peers = &self.catalog.peers;
        let answers = |(node, health): &(NodeId, Health)| {
            *node == peers.me()
                || matches!(health, Health::Up | Health::Stopping) && peers.speaks(*node, Version::LOCKS)
        };
        self.catalog.healths().into_iter().filter(answers).map(|(node, _)| node).collect()
    }

    /// The reports of each node that answers.
    pub(super) async fn reports(&self, ask: AskLockers) -> BTreeMap<NodeId, Vec<Report>> {
        let peers = &self.catalog.peers;
        let of_node = async |node: NodeId| match node == peers.me() {
            true => Some((node, ask.answer(self))),
            false => Some((node, timeout(ANSWER_TIME_MAX, peers.ask(node, &ask)).await.ok()?.ok()?)),
        };
        join_all(Vec::from_iter(self.locking_nodes().into_iter().map(of_node))).await.into_iter().flatten().collect()
    }

    pub(super) async fn census(&self, ask: AskLockers) -> Census {
        self.reports(ask).await.into_values().flatten().map(|report| (report.owner, report)).collect()
    }

    /// A census that all of this node's waiters share.
    pub(super) async fn recent_census(&self) -> Arc<Census> {
        let mut cached = self.locks.census.0.lock().await;
        match &*cached {
            Some((taken, census)) if taken.elapsed() < AGE_MAX => census.clone(),
            _ => {
                let census = Arc::new(self.census(AskLockers { with_details: false }).await);
                cached.insert((Instant::now(), census)).1.clone()
            }
        }
    }
}
