//! Reads. In this order: the caller takes a timestamp, the leader is confirmed, writes that could
//! land at or below the timestamp are waited for, and the view is taken.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::Shard;
use crate::replica::{Interest, Reservation};
use crate::{LoadId, Result, ShardError, Timestamp, View};

/// How long a read waits for a write that is committing, which may be a very large load.
const READ_WAIT_MAX: Duration = Duration::from_secs(600);
/// How often a waiting read checks whether that write's outcome has been reported unreachable.
const OBSTACLE_CHECK: Duration = Duration::from_millis(500);

impl Shard {
    /// The leader's present view, for sizes and counts. It may lack writes that are committing.
    pub async fn peek(&self) -> Result<Arc<View>> {
        Ok(self.leader().await?.view.load_full())
    }

    pub(super) async fn wait_for(&self, writer: &Reservation) -> Result<()> {
        let deadline = Instant::now() + READ_WAIT_MAX;
        while timeout(OBSTACLE_CHECK, writer.released()).await.is_err() {
            if let Some(cause) = writer.obstacle().or((Instant::now() > deadline).then(|| "it takes too long".into())) {
                return Err(ShardError::Unavailable(format!("shard {} awaits a commit's outcome: {cause}", self.id())));
            }
        }
        Ok(())
    }

    /// A view that holds every write at or below `snapshot` to the keys of interest.
    pub(super) async fn view_of(&self, snapshot: Timestamp, interest: Interest<'_>) -> Result<Arc<View>> {
        loop {
            let leader = self.leader().await?;
            if !leader.alone.load(SeqCst) {
                Box::pin(self.confirm(&leader)).await?;
            }
            for writer in leader.locks.blockers(snapshot, interest) {
                Box::pin(self.wait_for(&writer)).await?;
            }
            let view = leader.view.load_full();
            if !leader.retired.load(SeqCst) {
                return if snapshot < view.horizon { Err(ShardError::SnapshotTooOld) } else { Ok(view) };
            }
            tokio::task::yield_now().await;
        }
    }

    /// Waits for the writes that could land at or below `snapshot`, except those whose outcome is out of reach.
    /// With `keys`, it waits only for the writes of those.
    pub async fn await_earlier_writes(&self, snapshot: Timestamp, keys: Option<&[Vec<u8>]>) -> Result<()> {
        let leader = self.leader().await?;
        self.confirm(&leader).await?;
        let mut writers = leader.locks.blockers(snapshot, keys.map_or(Interest::All, Interest::Keys));
        writers.retain(|writer| writer.obstacle().is_none());
        // A write that stays undecided fails only those who want its keys, when they ask for them.
        join_all(writers.iter().map(|writer| self.wait_for(writer))).await;
        if leader.retired.load(SeqCst) { Err(ShardError::NotLeader(None)) } else { Ok(()) }
    }

    /// A view to scan at `snapshot`, which must be a timestamp that has already been issued.
    pub async fn view(&self, snapshot: Timestamp) -> Result<Arc<View>> {
        self.view_of(snapshot, Interest::All).await
    }

    /// The record that has `key` at `snapshot`, which must be a timestamp that has already been issued.
    pub async fn get(&self, key: &[u8], snapshot: Timestamp) -> Result<Option<Bytes>> {
        self.view_of(snapshot, Interest::Key(key)).await?.get(key, snapshot)
    }

    /// The records that `read` may want at `snapshot`; `None` if there are too many.
    pub async fn read(&self, read: &crate::scan::Read, snapshot: Timestamp) -> Result<Option<Vec<Bytes>>> {
        let view = self.view_of(snapshot, Interest::Ranges(&read.ranges())).await?;
        let indexes = self.shared.indexes.lock().clone().unwrap_or_default();
        view.read(snapshot, read, &indexes)
    }

    /// The row count of the committed load with this id, if this shard decided it.
    pub async fn loaded_rows(&self, id: LoadId) -> Result<Option<u64>> {
        self.visit_confirmed_leader(move |replica| replica.loaded_rows(&id)).await
    }
}
