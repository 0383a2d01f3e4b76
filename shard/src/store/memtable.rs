//! Recent rows, in memory, with every version of each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::{RwLock, RwLockReadGuard};

use crate::Timestamp;

/// Memory that a row takes beside its key and record.
const ROW_OVERHEAD_BYTES: usize = 112;
/// The `died` of a live row.
pub const NEVER: Timestamp = Timestamp::MAX;

pub struct Version {
    pub record: Bytes,
    pub born: Timestamp,
    pub died: Timestamp,
    previous: Option<u32>,
}

impl Version {
    pub fn is_visible(&self, snapshot: Timestamp) -> bool {
        self.born <= snapshot && snapshot < self.died
    }
}

#[derive(Default)]
pub struct Rows {
    /// In order of arrival. A row's number is its place here.
    pub versions: Vec<Version>,
    /// Each key's newest row.
    pub newest: BTreeMap<Box<[u8]>, u32>,
    pub live: u64,
}

impl Rows {
    /// A row and the earlier versions of its key, newest first.
    pub fn chain(&self, newest: Option<u32>) -> impl Iterator<Item = (u32, &Version)> {
        let version = |row: u32| &self.versions[row as usize];
        std::iter::successors(newest, move |row| version(*row).previous).map(move |row| (row, version(row)))
    }

    pub fn history(&self, key: &[u8]) -> impl Iterator<Item = (u32, &Version)> {
        self.chain(self.newest.get(key).copied())
    }
}

/// Rows are only added or given a time of death, so a reader at a snapshot can share it with the writer.
pub struct Memtable {
    rows: RwLock<Rows>,
    /// By their ids.
    pub(super) indexes: parking_lot::Mutex<BTreeMap<u64, super::memtable_index::MemtableIndex>>,
    bytes: AtomicUsize,
    node_bytes: Arc<AtomicUsize>,
}

impl Memtable {
    /// `node_bytes` counts the memory of all of a node's memtables.
    pub fn new(node_bytes: &Arc<AtomicUsize>) -> Arc<Self> {
        Arc::new(Self {
            rows: RwLock::default(),
            indexes: Default::default(),
            bytes: 0.into(),
            node_bytes: node_bytes.clone(),
        })
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Rows> {
        self.rows.read()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn add_bytes(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.node_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn insert(&self, key: &[u8], record: Bytes, born: Timestamp, died: Timestamp) {
        self.add_bytes(key.len() + record.len() + ROW_OVERHEAD_BYTES);
        let rows = &mut *self.rows.write();
        let previous = rows.newest.insert(key.into(), rows.versions.len() as u32);
        debug_assert!(previous.is_none_or(|row| rows.versions[row as usize].died != NEVER), "a key has two live rows");
        rows.versions.push(Version { record, born, died, previous });
        rows.live += u64::from(died == NEVER);
    }

    pub fn kill(&self, dying: impl IntoIterator<Item = u32>, time: Timestamp) {
        let rows = &mut *self.rows.write();
        for row in dying {
            let version = &mut rows.versions[row as usize];
            debug_assert_eq!(version.died, NEVER, "a row dies twice");
            debug_assert!(version.born <= time, "a row dies before it is born");
            version.died = time;
            rows.live -= 1;
        }
    }
}

impl Drop for Memtable {
    fn drop(&mut self) {
        self.node_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}
