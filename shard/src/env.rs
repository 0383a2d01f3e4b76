//! What the shards of one node share, including everything that they use of the outside world.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::columns::ColumnCache;
use crate::consensus::LogWriter;
use crate::pool::Pool;
use crate::segment::{SegmentCommons, SegmentId};
use crate::stage::LoadBudget;
use crate::{Disk, Network, Progress, Result, ShardId, Space, Timestamp};

/// Files from other nodes that may be in memory at once.
const ARRIVING_FILES_MAX: usize = 4;

/// The source of commit timestamps.
pub trait Timestamps: Send + Sync {
    /// A timestamp above all that were handed out before this call.
    fn next(&self) -> BoxFuture<'static, Result<Timestamp>>;

    /// Whether the shard's table has been dropped. It is asked after [`Self::next`], and must know of every drop
    /// that came before that timestamp.
    fn is_dropped(&self, shard: ShardId) -> bool;
}

/// Sizes and thresholds. Tests shrink them to reach in kilobytes what takes gigabytes in use.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// A memtable is flushed at this size, and writers wait at twice it.
    pub memtable_bytes: usize,
    /// Past this total for the node, even small memtables are flushed.
    pub all_memtables_bytes: usize,
    /// Bytes of native rows at which a block is closed. A read by key checksums one whole block.
    pub block_bytes: usize,
    /// Rows in a zone, the unit of scanning, skipping and caching.
    pub zone_rows: usize,
    /// A segment file is closed at this size. It is built in memory.
    pub segment_bytes: usize,
    /// A write up to this size goes through the log; a larger one is staged as files.
    pub inline_bytes: usize,
    /// Bytes of unsorted rows that one load holds in memory.
    pub load_buffer_bytes: usize,
    /// Past this total for the node, each load holds less.
    pub all_load_buffers_bytes: usize,
    /// Writers are slowed once a shard has more than this many sorted runs, and wait at twice as many.
    pub runs_slowdown: usize,
    pub block_cache_bytes: usize,
    pub column_cache_bytes: usize,
    /// Bytes of segment indexes that are copied to memory. Further indexes are read from their mapped files.
    pub index_bytes: usize,
    pub cores: usize,
}

impl Tuning {
    /// Sizes that keep caches, memtables and loads to about two thirds of `memory` bytes.
    pub fn for_memory(memory: usize) -> Self {
        let load_buffer_bytes = (memory / 32).clamp(4 << 20, 128 << 20);
        Self {
            memtable_bytes: (memory / 256).clamp(1 << 20, 16 << 20),
            all_memtables_bytes: memory / 16,
            block_bytes: 32 << 10,
            zone_rows: 8192,
            segment_bytes: (memory / 64).clamp(4 << 20, 64 << 20),
            inline_bytes: 2 << 20,
            load_buffer_bytes,
            all_load_buffers_bytes: (memory / 8).max(4 * load_buffer_bytes),
            runs_slowdown: 28,
            block_cache_bytes: memory / 16,
            column_cache_bytes: memory / 4,
            index_bytes: memory / 16,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }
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
    pub(crate) arriving_files: Arc<tokio::sync::Semaphore>,
    pub(crate) segments: Arc<SegmentCommons>,
    pub(crate) columns: Arc<ColumnCache>,
    pub(crate) memtable_bytes: Arc<AtomicUsize>,
    random: Mutex<fastrand::Rng>,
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
        Arc::new(Self {
            log,
            network,
            timestamps,
            staging_dir,
            urgent: Pool::new(&disk, "storage", cores + 1, 2),
            compactions: [0, 1].map(|_| Pool::new(&disk, "compaction", cores.div_ceil(2), 10)),
            load_budget: Arc::default(),
            arriving_files: tokio::sync::Semaphore::new(ARRIVING_FILES_MAX).into(),
            segments: SegmentCommons::new(&tuning).into(),
            columns: ColumnCache::new(tuning.column_cache_bytes).into(),
            memtable_bytes: Arc::default(),
            random: fastrand::Rng::with_seed(seed).into(),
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
        self.segments.damage_found.notified().await;
    }

    /// Returns once a secondary index's file has been found damaged.
    /// [`Shard::set_indexes`](crate::Shard::set_indexes) rebuilds it.
    pub async fn index_damage_found(&self) {
        self.segments.index_damage_found.notified().await;
    }

    /// Frees the column cache and the block cache.
    pub fn empty_caches(&self) {
        self.columns.clear();
        self.segments.blocks.clear();
    }

    pub(crate) fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    pub(crate) fn new_segment_id(&self) -> SegmentId {
        SegmentId(self.random.lock().u128(..))
    }
}
