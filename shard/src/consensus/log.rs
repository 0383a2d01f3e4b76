//! The shared log, and the one thread that writes it.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use raft::eraftpb::{Entry, HardState};

use crate::Result;

/// Changes that may wait for the writer. A group has one append outstanding at most.
const QUEUED_CHANGES_MAX: usize = 1 << 16;
/// Bytes of entries after which a group commit takes no more changes.
const COMMIT_BYTES_MAX: usize = 32 << 20;
/// How often a busy writer gives the space of truncated entries back.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(250);

/// One group's part of a write to the log.
#[derive(Debug)]
pub enum Change {
    /// Entries replace any from their first index on.
    Append { entries: Vec<Entry>, state: HardState },
    /// Drops the entries up to and including this index.
    Truncate(u64),
    /// Drops all of the entries.
    Reset(HardState),
    /// Forgets the group.
    Remove,
    /// Nothing; a way to wait for the changes before it.
    Barrier,
}

/// What the log holds for a group.
#[derive(Debug, Default)]
pub struct Stored {
    pub state: HardState,
    pub entries: Range<u64>,
}

pub trait Log: Send + Sync {
    fn groups(&self) -> Vec<u64>;
    fn stored(&self, group: u64) -> Result<Stored>;
    /// Stops after about `bytes_max`, with one entry at least.
    fn entries(&self, group: u64, range: Range<u64>, bytes_max: Option<usize>) -> Result<Vec<Entry>>;
    /// Writes all of the changes or none, and syncs. Only the writer thread calls this.
    fn write(&self, changes: &[(u64, Change)]) -> Result<()>;
    /// Frees the space of truncated entries. Only the writer thread calls this.
    fn reclaim(&self) -> Result<()>;
}

type Done = Box<dyn FnOnce() + Send>;

/// Group commit: whatever arrives during one sync shares the next. The thread ends with the last clone.
#[derive(Clone)]
pub struct LogWriter {
    log: Arc<dyn Log>,
    queue: Sender<(u64, Change, Done)>,
}

impl LogWriter {
    pub fn start(log: Arc<dyn Log>) -> Self {
        let (queue, changes) = crossbeam_channel::bounded(QUEUED_CHANGES_MAX);
        let written = log.clone();
        let work = move || {
            // After a failed write or sync nobody knows what the log holds, so nothing may go on.
            match catch_unwind(AssertUnwindSafe(|| write_all(&*written, &changes))) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => tracing::error!("stopping, because the log failed: {error}"),
                Err(_) => tracing::error!("stopping, because the log failed"),
            }
            std::process::abort();
        };
        std::thread::Builder::new().name("log".into()).spawn(work).expect("threads can be made at start-up");
        Self { log, queue }
    }

    pub fn log(&self) -> &Arc<dyn Log> {
        &self.log
    }

    /// Calls `done`, on the writer's thread, once the change is durable.
    pub fn submit(&self, group: u64, change: Change, done: impl FnOnce() + Send + 'static) {
        self.queue.send((group, change, Box::new(done))).expect("the writer outlives its senders");
    }

    /// Returns once the change is durable.
    pub async fn write(&self, group: u64, change: Change) {
        let (done, written) = tokio::sync::oneshot::channel();
        self.submit(group, change, move || _ = done.send(()));
        written.await.expect("the writer answers or aborts the process");
    }
}

fn write_all(log: &dyn Log, queue: &Receiver<(u64, Change, Done)>) -> Result<()> {
    let (mut changes, mut waiting, mut reclaimed) = (Vec::new(), Vec::new(), Instant::now());
    while let Ok(first) = queue.recv() {
        let mut bytes = 0;
        for (group, change, done) in std::iter::once(first).chain(queue.try_iter()) {
            if let Change::Append { entries, .. } = &change {
                bytes += entries.iter().map(|entry| entry.data.len()).sum::<usize>();
            }
            changes.push((group, change));
            waiting.push(done);
            if bytes >= COMMIT_BYTES_MAX {
                break;
            }
        }
        log.write(&changes)?;
        waiting.drain(..).for_each(|done| done());
        let truncated = changes.drain(..).any(|(_, change)| matches!(change, Change::Truncate(_) | Change::Remove));
        if truncated || reclaimed.elapsed() >= RECLAIM_INTERVAL {
            log.reclaim()?;
            reclaimed = Instant::now();
        }
    }
    Ok(())
}
