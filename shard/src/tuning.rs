//! The sizes that follow from a node's memory.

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
    /// Bytes that the node's locked keys may take. Past that, transactions lock spans of keys.
    pub lock_bytes: usize,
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
            lock_bytes: (memory / 32).max(4 << 20),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }
}
