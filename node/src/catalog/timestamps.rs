//! Timestamps: a counter, handed out from ranges that the catalog's log has reserved.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use futures::FutureExt;
use futures::future::BoxFuture;
use windrow_codec::Result;
use windrow_shard::{ShardError, Timestamp, Timestamps};

use super::Catalog;
use super::db::Command;

/// How many are reserved at a time. A restart skips what is left of them.
const RESERVATION: u64 = 1 << 24;

pub struct Counter {
    last: AtomicU64,
    reserved: AtomicU64,
    reserving: tokio::sync::Mutex<()>,
}

impl Counter {
    pub fn after(reserved: Timestamp) -> Self {
        Self { last: reserved.into(), reserved: reserved.into(), reserving: Default::default() }
    }
}

impl Catalog {
    /// The first of `count` consecutive numbers, above all that were handed out before this call.
    pub async fn timestamps(&self, count: u64) -> Result<Timestamp> {
        let counter = &self.counter;
        let last = counter.last.fetch_add(count, SeqCst) + count;
        if last > counter.reserved.load(SeqCst) {
            let _alone = counter.reserving.lock().await;
            if last > counter.reserved.load(SeqCst) {
                self.propose(Command::ReserveTimestamps { through: last + RESERVATION }).await?;
                counter.reserved.store(last + RESERVATION, SeqCst);
            }
        }
        Ok(last + 1 - count)
    }

    pub async fn timestamp(&self) -> Result<Timestamp> {
        self.timestamps(1).await
    }

    /// A time below every timestamp that is asked for from now on, also after a restart.
    pub fn recent_timestamp(&self) -> Timestamp {
        self.counter.last.load(SeqCst).min(self.counter.reserved.load(SeqCst))
    }
}

/// The catalog, as shards see it.
pub struct CommitClock(pub Arc<Catalog>);

impl Timestamps for CommitClock {
    fn next(&self) -> BoxFuture<'static, windrow_shard::Result<Timestamp>> {
        let catalog = self.0.clone();
        async move { catalog.timestamp().await.map_err(|error| ShardError::Unavailable(error.message().into())) }
            .boxed()
    }
}
