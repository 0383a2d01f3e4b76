//! What a node is doing, and has done: running statements and loads, counters, and the last minutes.

mod metrics;
pub mod session_handle;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use metrics::{Metrics, Sample};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use session_handle::SessionHandle;
use tokio::time::Instant;
use windrow_shard::consensus::NodeId;

/// Cuts a statement off after "password" if a quoted string may follow.
/// No statement of ours takes a password, but someone may try PostgreSQL's.
fn without_secrets(text: &str) -> String {
    const WORD: &str = "password";
    match text.to_ascii_lowercase().find(WORD).map(|start| start + WORD.len()) {
        Some(end) if text[end..].contains(['\'', '$', '"']) => format!("{} …", &text[..end]),
        _ => text.into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Statement,
    Load,
}

/// What a connection is busy with.
pub struct Running {
    kind: Kind,
    text: Arc<str>,
    started: Instant,
}

/// A running statement or load, as the system tables and the status page list it.
#[derive(Serialize, Deserialize)]
pub struct Query {
    pub id: i32,
    pub node: NodeId,
    pub user_name: String,
    pub kind: Kind,
    pub elapsed_ms: u64,
    pub rows: u64,
    pub query: Option<String>,
}

pub struct Activity {
    pub metrics: Metrics,
    /// Every connection that has logged in, keyed by the memory address of its handle.
    sessions: Mutex<BTreeMap<usize, Arc<SessionHandle>>>,
    slow: Duration,
}

impl Activity {
    /// A statement that takes `slow` or longer is logged.
    pub fn new(slow: Duration) -> Arc<Self> {
        Arc::new(Self { metrics: Metrics::default(), sessions: Mutex::default(), slow })
    }

    pub fn enter(&self, handle: &Arc<SessionHandle>) {
        self.sessions.lock().insert(Arc::as_ptr(handle).addr(), handle.clone());
    }

    pub fn leave(&self, handle: &Arc<SessionHandle>) {
        self.sessions.lock().remove(&Arc::as_ptr(handle).addr());
    }

    pub fn connections(&self) -> usize {
        self.sessions.lock().len()
    }

    pub fn queries(&self, node: NodeId) -> Vec<Query> {
        let describe = |handle: &Arc<SessionHandle>| {
            handle.running.lock().as_ref().map(|running| Query {
                id: handle.id,
                node,
                user_name: handle.account.name.clone(),
                kind: running.kind,
                elapsed_ms: running.started.elapsed().as_millis() as u64,
                rows: handle.rows.load(Relaxed),
                query: Some(without_secrets(&running.text)),
            })
        };
        self.sessions.lock().values().filter_map(describe).collect()
    }

    /// Cancels what connection `id` is running, and says whether it was busy. An `owner` must match its user.
    pub fn cancel(&self, id: i32, owner: Option<&str>) -> bool {
        let is_meant =
            |handle: &&Arc<SessionHandle>| handle.id == id && owner.is_none_or(|owner| owner == handle.account.name);
        let handle = self.sessions.lock().values().find(is_meant).cloned();
        handle.filter(|handle| handle.running.lock().is_some()).map(|handle| handle.cancel()).is_some()
    }

    /// Marks the session as running `text` until the returned [`Watch`] is dropped.
    pub fn watch(self: &Arc<Self>, handle: &Arc<SessionHandle>, kind: Kind, text: Arc<str>) -> Watch {
        let started = Instant::now();
        handle.rows.store(0, Relaxed);
        *handle.running.lock() = Some(Running { kind, text: text.clone(), started });
        Watch {
            activity: self.clone(),
            handle: handle.clone(),
            work: Running { kind, text, started },
            rows: 0,
            ending: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Read,
    Written,
    Failed,
    /// The statement is about to be run another way, and will be counted then.
    Withdrawn,
}

/// Tracks one running statement or load, and adds it to the metrics when dropped.
pub struct Watch {
    activity: Arc<Activity>,
    handle: Arc<SessionHandle>,
    work: Running,
    rows: u64,
    /// How the work ended. `None` at the drop means that the client abandoned it.
    ending: Option<Ending>,
}

impl Watch {
    pub fn add_rows(&mut self, rows: u64) {
        self.rows += rows;
        self.handle.rows.store(self.rows, Relaxed);
    }

    pub fn end(mut self, ending: Ending) {
        self.ending = Some(ending);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // A connection may have begun something else while a portal was open.
        self.handle.running.lock().take_if(|running| running.started == self.work.started);
        let unwanted = if self.work.kind == Kind::Load { Ending::Failed } else { Ending::Read };
        let time = self.work.started.elapsed();
        let ending = self.ending.unwrap_or(unwanted);
        if ending == Ending::Withdrawn {
            return;
        }
        self.activity.metrics.count(self.work.kind, ending, self.rows, time);
        if time >= self.activity.slow && self.work.kind == Kind::Statement {
            let ms = time.as_millis() as u64;
            let failed = ending == Ending::Failed;
            let query = without_secrets(&self.work.text);
            tracing::warn!(ms, rows = self.rows, failed, user = self.handle.account.name, query, "a slow query");
        }
    }
}
