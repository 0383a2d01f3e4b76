//! Reading few rows of a table as a transaction sees them.
//!
//! A snapshot's first read of a table goes to the leaders, in one round trip. Its second makes it likely that more
//! will follow, so that one brings the table's shards [home](crate::home).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use windrow_catalog::Address;
use windrow_codec::Result;
use windrow_shard::scan::Read;
use windrow_shard::{ShardError, Timestamp};

use crate::{Drafts, Table};

/// Shards are brought home in aligned blocks of this many, so that a table of thousands is not asked about whole.
const NEIGHBOURS: usize = 16;
/// Snapshots whose first read is remembered. One that is forgotten only goes to a leader once more.
const READERS_MAX: usize = 64;

/// The snapshots that have lately read a table away from home.
pub struct RecentReaders([AtomicU64; READERS_MAX]);

impl Default for RecentReaders {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; READERS_MAX])
    }
}

impl RecentReaders {
    /// Notes a read, and says whether the snapshot has made one before.
    fn note(&self, snapshot: Timestamp) -> bool {
        self.0[snapshot.0 as usize % READERS_MAX].swap(snapshot.0, Relaxed) == snapshot.0
    }
}

impl Table {
    /// Call before reading the shards at `places`.
    pub async fn expect_reads(&self, places: &[usize], snapshot: Timestamp) {
        let is_away = |place: &usize| !self.shards[*place].has_tried_home(snapshot);
        if places.iter().any(is_away) && self.recent_readers.note(snapshot) {
            let away = BTreeSet::from_iter(places.iter().copied().filter(is_away));
            Box::pin(self.bring_home(away, snapshot)).await;
        }
    }

    async fn bring_home(&self, wanted: BTreeSet<usize>, snapshot: Timestamp) {
        let blocks = BTreeSet::from_iter(wanted.iter().map(|place| place / NEIGHBOURS * NEIGHBOURS));
        let places =
            Vec::from_iter(blocks.into_iter().flat_map(|first| first..self.shards.len().min(first + NEIGHBOURS)));
        join_all(places.into_iter().map(|place| self.shards[place].bring_home(snapshot, wanted.contains(&place))))
            .await;
    }

    /// What the transaction itself has at `address`: a record, or `Some(None)` if it has deleted the row.
    fn drafted(&self, drafts: &Drafts, address: &Address) -> Result<Option<Option<Bytes>>> {
        let Some(drafts) = drafts.get(&self.id) else { return Ok(None) };
        let own = drafts.shards.get(&address.shard).map_or(Ok(None), |draft| draft.get(&address.key));
        Ok(own.map_err(|error| self.explain(error))?.or(drafts.cleared_at.map(|_| None)))
    }

    /// The record at `address`.
    pub async fn get(&self, drafts: &Drafts, address: &Address, snapshot: Timestamp) -> Result<Option<Bytes>> {
        self.check_readable(snapshot)?;
        if let Some(own) = self.drafted(drafts, address)? {
            return Ok(own);
        }
        self.expect_reads(&[address.shard], snapshot).await;
        self.shards[address.shard].get(&address.key, snapshot).await.map_err(|error| self.explain(error))
    }

    /// The record at each of `addresses`, with one call for each shard.
    pub async fn get_each(
        &self,
        drafts: &Drafts,
        addresses: &[Option<&Address>],
        snapshot: Timestamp,
    ) -> Result<Vec<Option<Bytes>>> {
        self.check_readable(snapshot)?;
        let mut records = vec![None; addresses.len()];
        // For each shard, the keys to ask it for and their positions among the addresses.
        let mut wanted = BTreeMap::<usize, (Vec<Vec<u8>>, Vec<usize>)>::new();
        for (position, address) in addresses.iter().enumerate() {
            let Some(address) = address else { continue };
            if let Some(own) = self.drafted(drafts, address)? {
                records[position] = own;
                continue;
            }
            let (keys, positions) = wanted.entry(address.shard).or_default();
            keys.push(address.key.clone());
            positions.push(position);
        }
        self.expect_reads(&Vec::from_iter(wanted.keys().copied()), snapshot).await;
        let reads =
            Vec::from_iter(wanted.iter().map(|(place, (keys, _))| self.shards[*place].get_many(keys, snapshot)));
        let found = try_join_all(reads).await.map_err(|error| self.explain(error))?;
        for ((_, positions), found) in wanted.values().zip(found) {
            positions.iter().zip(found).for_each(|(position, record)| records[*position] = record);
        }
        Ok(records)
    }

    /// The records that have these keys, in that order.
    pub async fn get_all(&self, drafts: &Drafts, addresses: &[Address], snapshot: Timestamp) -> Result<Vec<Bytes>> {
        if let [only] = addresses {
            return Ok(self.get(drafts, only, snapshot).await?.into_iter().collect());
        }
        let addresses = Vec::from_iter(addresses.iter().map(Some));
        Ok(Box::pin(self.get_each(drafts, &addresses, snapshot)).await?.into_iter().flatten().collect())
    }

    /// The records of these shards that `read` may want; `None` if there are too many.
    pub async fn read(
        &self,
        drafts: &Drafts,
        shards: &[usize],
        read: Read,
        snapshot: Timestamp,
    ) -> Result<Option<Vec<Bytes>>> {
        self.check_readable(snapshot)?;
        self.expect_reads(shards, snapshot).await;
        let mut records = Vec::new();
        let mut waiting = Vec::new();
        // A shard that can answer at once does, so that a read of too many rows ends early. The others go together.
        for place in shards {
            let mut reading = Box::pin(self.read_shard(drafts, *place, &read, snapshot));
            match futures::poll!(&mut reading)? {
                Poll::Pending => waiting.push(reading),
                Poll::Ready(Some(found)) if records.len() + found.len() <= read.most => records.extend(found),
                Poll::Ready(_) => return Ok(None),
            }
        }
        for found in try_join_all(waiting).await? {
            let Some(found) = found else { return Ok(None) };
            records.extend(found);
        }
        Ok(Some(records).filter(|records| records.len() <= read.most))
    }

    async fn read_shard(
        &self,
        drafts: &Drafts,
        place: usize,
        read: &Read,
        snapshot: Timestamp,
    ) -> Result<Option<Vec<Bytes>>> {
        let is_cleared = drafts.get(&self.id).is_some_and(|draft| draft.cleared_at.is_some());
        let Some(draft) = drafts.get(&self.id).and_then(|draft| draft.shards.get(&place)) else {
            if is_cleared {
                return Ok(Some(Vec::new()));
            }
            return self.shards[place].read(read, snapshot).await.map_err(|error| self.explain(error));
        };
        let overlaid = async {
            let Some(mut records) = draft.read(&read.ranges(), read.most, &self.definition.key)? else {
                return Ok(None);
            };
            if is_cleared {
                return Ok(Some(records));
            }
            let Some(stored) = self.shards[place].read(read, snapshot).await? else { return Ok(None) };
            for record in stored {
                if draft.get(&self.definition.address_of(&record)?.key)?.is_none() {
                    records.push(record);
                }
            }
            Ok::<_, ShardError>(Some(records))
        };
        overlaid.await.map_err(|error| self.explain(error))
    }
}
