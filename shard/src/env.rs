//! What the shards of one node share, including everything that they use of the outside world.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use futures::future::BoxFuture;

use crate::columns::ColumnCache;
use crate::consensus::LogWriter;
use crate::load_budget::LoadBudget;
use crate::locks::LockBudget;
use crate::pool::Pool;
use crate::segment::SegmentFiles;
use crate::{Disk, Network, Progress, Result, ShardId, Space, Timestamp, Tuning};

/// Files from other nodes that may be in memory at once.
const ARRIVING_FILES_MAX: usize = 4;

/// The source of commit timestamps.
pub trait Timestamps: Send + Sync {
    /// A timestamp above all that were handed out before this call.
    fn next(&self) -> BoxFuture<'static, Result<Timestamp>>;

    /// Whether the shard's table has been dropped. It is asked after [`Self::next`], and must know of every drop
    /// that came before that timestamp.
    fn is_dropped(&self, shard: ShardId) -> bool;

    /// The version of the schema. It is asked after [`Self::next`] too, and must be as recent.
    fn schema_version(&self) -> u64;
}

pub struct Env {
    pub(crate) disk: Arc<dyn Disk>,
    pub log: LogWriter,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) timestamps: Arc<dyn Timestamps>,
    pub(crate) tuning: Tuning,
    /// Where loads stage their files. It is on the shards' file system, and emptied at each start.
    pub(crate) staging_dir: PathBuf,
    /// The pool for work that a caller waits on: flushes, checkpoints and loads.
    pub(crate) urgent: Pool,
    /// Small and large compactions have a pool each, so that a large one never holds up the small.
    pub(crate) compactions: [Pool; 2],
    pub(crate) load_budget: Arc<LoadBudget>,
    pub(crate) lock_budget: Arc<LockBudget>,
    pub(crate) arriving_files: Arc<tokio::sync::Semaphore>,
    pub(crate) segments: SegmentFiles,
    pub(crate) columns: Arc<ColumnCache>,
    pub(crate) memtable_bytes: Arc<AtomicUsize>,
}

impl Env {
    /// `seed` names new files, so it must differ from one start to the next.
    pub fn new(
        log: LogWriter,
        network: Arc<dyn Network>,
        timestamps: Arc<dyn Timestamps>,
        tuning: Tuning,
        staging_dir: PathBuf,
        seed: u64,
    ) -> Arc<Self> {
        let cores = tuning.cores;
        let disk = log.space.disk.clone();
        let segments = SegmentFiles::new(log.space.clone(), tuning.clone(), seed);
        Arc::new(Self {
            log,
            network,
            timestamps,
            staging_dir,
            urgent: Pool::new(&disk, "storage", cores + 1, 2),
            compactions: [0, 1].map(|_| Pool::new(&disk, "compaction", cores.div_ceil(2), 10)),
            load_budget: Arc::default(),
            lock_budget: LockBudget::new(tuning.lock_bytes),
            arriving_files: tokio::sync::Semaphore::new(ARRIVING_FILES_MAX).into(),
            segments,
            columns: ColumnCache::new(tuning.column_cache_bytes).into(),
            memtable_bytes: Arc::default(),
            tuning,
            disk,
        })
    }

    pub fn space(&self) -> &Arc<Space> {
        &self.log.space
    }

    /// The progress of the pool that runs flushes, checkpoints and loads, for detecting a stall.
    pub fn file_progress(&self) -> &Progress {
        &self.urgent.progress
    }

    /// Returns once a file has been found damaged since the last call.
    /// [`Shard::damage`](crate::Shard::damage) tells which shard has it.
    pub async fn damage_found(&self) {
        self.segments.commons.damage_found.notified().await;
    }

    /// Returns once a secondary index's file has been found damaged.
    /// [`Shard::set_indexes`](crate::Shard::set_indexes) rebuilds it.
    pub async fn index_damage_found(&self) {
        self.segments.commons.index_damage_found.notified().await;
    }

    /// Frees the column cache and the block cache.
    pub fn empty_caches(&self) {
        self.columns.clear();
        self.segments.commons.blocks.clear();
    }

    pub(crate) fn random(&self) -> u64 {
        self.segments.new_id().0 as u64
    }
}
