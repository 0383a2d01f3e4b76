//! What a protocol's handler and its coordinator share, so that neither need ask the other.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};
use windrow_access::Account;
use windrow_catalog::ObjectId;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::Timestamp;
use windrow_sql::Settings;

use super::Running;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Status {
    #[default]
    Idle,
    /// Statements of one request, or of one pipeline, share a transaction.
    Implicit,
    InTransaction,
    Failed,
}

/// Requests that have arrived together. A snapshot that is taken after that holds every write which was acknowledged
/// before any of them was sent, so their short reads can share it until the session does something else.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Pipeline {
    #[default]
    None,
    Waiting,
    Sharing(Timestamp),
}

#[derive(Default)]
pub struct SessionHandle {
    pub(crate) pipeline: Mutex<Pipeline>,
    /// Whether DataFusion had a part in the last statement that read or wrote rows.
    was_vectorized: std::sync::atomic::AtomicBool,
    /// The connection's random id, which PostgreSQL's clients take for a process id.
    pub id: i32,
    pub account: Account,
    pub running: Mutex<Option<Running>>,
    /// Rows that the session's latest statement or load has sent or loaded.
    pub rows: AtomicU64,
    pub status: Mutex<Status>,
    pub settings: ArcSwap<Settings>,
    /// Warnings and notices for the client. The protocol's handler takes them after each statement.
    pub notices: Mutex<Vec<Error>>,
    /// What `currval` gives for each sequence, by its origin, and the origin of the one that `lastval` is about.
    pub(crate) drawn: Mutex<(BTreeMap<ObjectId, i64>, Option<ObjectId>)>,
    /// The task that takes the session's last change to the schema out of the catalog.
    pub(crate) settling: Mutex<Option<JoinHandle<()>>>,
    /// When the last request ended; `None` during one.
    idle_since: Mutex<Option<Instant>>,
    /// Why the session has to end, if it does.
    fate: OnceLock<Error>,
    cancelled: AtomicBool,
    wake: Notify,
}

impl SessionHandle {
    pub(crate) fn note_executor(&self, is_vectorized: bool) {
        self.was_vectorized.store(is_vectorized, std::sync::atomic::Ordering::Relaxed);
    }

    /// The value of `windrow.last_executor`.
    pub(crate) fn last_executor(&self) -> &'static str {
        if self.was_vectorized.load(std::sync::atomic::Ordering::Relaxed) { "datafusion" } else { "interpreter" }
    }

    pub fn new(account: Account, has_postgres_isolation: bool) -> Arc<Self> {
        let settings = ArcSwap::from_pointee(Settings::of_user(&account.name, has_postgres_isolation));
        Arc::new(Self { was_vectorized: false.into(), id: fastrand::i32(1..), account, settings, ..Self::default() })
    }

    /// Call whenever input has been read from the client, and say whether several requests are now waiting.
    pub fn note_input(&self, is_pipeline: bool) {
        *self.pipeline.lock() = if is_pipeline { Pipeline::Waiting } else { Pipeline::None };
    }

    /// Makes the next read take a new snapshot, which has what the session has just written or seen.
    pub(crate) fn end_shared_snapshot(&self) {
        let mut pipeline = self.pipeline.lock();
        if *pipeline != Pipeline::None {
            *pipeline = Pipeline::Waiting;
        }
    }

    pub fn status(&self) -> Status {
        *self.status.lock()
    }

    pub(crate) fn note_busy(&self, is_busy: bool) {
        *self.idle_since.lock() = (!is_busy).then(Instant::now);
    }

    pub(crate) fn idle_time(&self) -> Option<Duration> {
        self.idle_since.lock().map(|since| since.elapsed())
    }

    pub(crate) fn running_text(&self) -> Option<String> {
        self.running.lock().as_ref().map(|running| super::without_secrets(&running.text))
    }

    /// Notes a value that the session has drawn from the sequence with this origin.
    pub(crate) fn note_drawn(&self, sequence: ObjectId, value: i64) {
        let (values, last) = &mut *self.drawn.lock();
        values.insert(sequence, value);
        *last = Some(sequence);
    }

    /// Ends the session with this error.
    pub(crate) fn terminate(&self, cause: Error) {
        self.fate.get_or_init(|| cause);
        self.wake.notify_waiters();
    }

    pub fn check_alive(&self) -> Result<()> {
        self.fate.get().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// Returns once the session has to end, with the reason.
    pub async fn terminated(&self) -> Error {
        loop {
            let woken = self.wake.notified();
            if let Err(cause) = self.check_alive() {
                return cause;
            }
            woken.await;
        }
    }

    /// Stops the statement that is running, unless it is committing.
    pub fn cancel(&self) {
        self.cancelled.store(true, SeqCst);
        self.wake.notify_waiters();
    }

    /// Clears any earlier cancellation, and returns the interrupt for a statement that begins now.
    pub fn interrupt(self: &Arc<Self>) -> Interrupt {
        self.cancelled.store(false, SeqCst);
        Interrupt {
            handle: self.clone(),
            deadline: self.settings.load().statement_timeout.map(|timeout| Instant::now() + timeout),
        }
    }
}

/// Tells one statement to stop, when it is cancelled or its timeout passes.
#[derive(Clone)]
pub struct Interrupt {
    handle: Arc<SessionHandle>,
    deadline: Option<Instant>,
}

impl Interrupt {
    /// Removes the statement timeout, for a load, which may take any time.
    pub fn untimed(self) -> Self {
        Self { deadline: None, ..self }
    }

    pub fn check(&self) -> Result<()> {
        self.handle.check_alive()?;
        match self.deadline {
            _ if self.handle.cancelled.load(SeqCst) => {
                Err(SqlState::CANCELLED.error("canceling statement due to user request"))
            }
            Some(deadline) if Instant::now() >= deadline => {
                Err(SqlState::CANCELLED.error("canceling statement due to statement timeout"))
            }
            _ => Ok(()),
        }
    }

    /// Runs `work` until it ends or the statement is stopped. It may be dropped midway, so it must commit nothing.
    pub async fn guard<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stopped = async {
            loop {
                let woken = self.handle.wake.notified();
                self.check()?;
                tokio::select! {
                    () = woken => {}
                    () = async { sleep_until(self.deadline.unwrap_or_else(Instant::now)).await }, if self.deadline.is_some() => {}
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            stopped = stopped => stopped,
        }
    }
}
