//! What a transaction has read, as a summary of bounded size.
//!
//! It lists keys, with or without a row, and reads of ranges and indexes. Past its limit it forgets the details of a
//! table, and takes all of the shards concerned to have been read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;
use windrow_catalog::{Address, ObjectId};
use windrow_codec::Result;
use windrow_shard::scan::Read;
use windrow_shard::{ShardReads, Timestamp, TxnId};

use crate::Table;
use crate::call::Recheck;

/// Bytes that the summary of one statement may take, and likewise that of all earlier ones.
const BYTES_MAX: usize = 512 << 10;
const KEY_OVERHEAD_BYTES: usize = 48;
const READ_OVERHEAD_BYTES: usize = 256;

#[derive(Default)]
struct ShardLog {
    keys: BTreeSet<Vec<u8>>,
    reads: Vec<Arc<Read>>,
    is_whole: bool,
}

struct TableLog {
    table: Arc<Table>,
    shards: BTreeMap<usize, ShardLog>,
    bytes: usize,
}

#[derive(Default)]
struct Summary(BTreeMap<ObjectId, TableLog>);

impl Summary {
    fn add(&mut self, table: &Arc<Table>, bytes: usize, add: impl FnOnce(&mut BTreeMap<usize, ShardLog>)) {
        let new = || TableLog { table: table.clone(), shards: BTreeMap::new(), bytes: 0 };
        let log = self.0.entry(table.id).or_insert_with(new);
        log.bytes += bytes;
        add(&mut log.shards);
        while self.0.values().map(|log| log.bytes).sum::<usize>() > BYTES_MAX
            && let Some(largest) = self.0.values_mut().max_by_key(|log| log.bytes)
        {
            largest.bytes = 0;
            largest.shards.values_mut().for_each(|shard| *shard = ShardLog { is_whole: true, ..ShardLog::default() });
        }
    }

    fn merge(&mut self, other: Self) {
        for TableLog { table, shards, bytes } in other.0.into_values() {
            self.add(&table, bytes, |own| {
                for (place, ShardLog { keys, reads, is_whole }) in shards {
                    let own = own.entry(place).or_default();
                    own.keys.extend(keys);
                    own.reads.extend(reads);
                    own.is_whole |= is_whole;
                }
            });
        }
    }
}

/// The reads of the running statement are kept apart, since it can be run again and the others cannot.
#[derive(Default)]
pub struct ReadLog {
    earlier: Mutex<Summary>,
    running: Mutex<Summary>,
}

impl ReadLog {
    pub fn note_keys<'a>(&self, table: &Arc<Table>, addresses: impl Iterator<Item = &'a Address> + Clone) {
        let bytes = addresses.clone().map(|address| address.key.len() + KEY_OVERHEAD_BYTES).sum();
        self.running.lock().add(table, bytes, |shards| {
            addresses.for_each(|address| _ = shards.entry(address.shard).or_default().keys.insert(address.key.clone()));
        });
    }

    /// Notes a read of the shards at `places`. Without `read`, it was of all their rows.
    pub fn note_shards(&self, table: &Arc<Table>, places: &[usize], read: Option<Read>) {
        let read = read.map(Arc::new);
        let bytes = read.as_ref().map_or(0, |read| read.key_bytes() + READ_OVERHEAD_BYTES + 8 * places.len());
        self.running.lock().add(table, bytes, |shards| {
            for place in places {
                let shard = shards.entry(*place).or_default();
                shard.is_whole |= read.is_none();
                shard.reads.extend(read.clone());
            }
        });
    }

    pub fn end_statement(&self) {
        let running = std::mem::take(&mut *self.running.lock());
        self.earlier.lock().merge(running);
    }

    pub fn forget_statement(&self) {
        self.running.lock().0.clear();
    }

    /// Each shard that the statements which have ended have read.
    pub fn shards(&self) -> Vec<(Arc<Table>, usize)> {
        let earlier = self.earlier.lock();
        earlier.0.values().flat_map(|log| log.shards.keys().map(|place| (log.table.clone(), *place))).collect()
    }

    /// Whether the statements that have ended would read at `later` what they have at `earlier`. A no may be wrong.
    /// A transaction that has prepared passes its id.
    pub async fn is_unchanged(&self, earlier: Timestamp, later: Timestamp, prepared: Option<TxnId>) -> Result<bool> {
        let mut checks = Vec::new();
        for TableLog { table, shards, .. } in self.earlier.lock().0.values() {
            for (place, log) in shards {
                let mut reads = ShardReads { is_whole: log.is_whole, ..ShardReads::default() };
                if !log.is_whole {
                    reads.keys.extend(log.keys.iter().cloned());
                    reads.reads.extend(log.reads.iter().map(|read| Read::clone(read)));
                }
                checks.push((table.clone(), *place, Recheck { reads: reads.into(), earlier, later, prepared }));
            }
        }
        let check = |(table, place, recheck): (Arc<Table>, usize, Recheck)| async move {
            match table.shards[place].call(recheck).await {
                _ if table.is_dropped() => Ok(false),
                answer => answer.map_err(|error| table.explain(error)),
            }
        };
        let checks = Vec::from_iter(checks.into_iter().map(check));
        join_all(checks).await.into_iter().try_fold(true, |all, one| Ok(all && one?))
    }
}
