//! Reading few rows of a table as a transaction sees them.

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};
use windrow_catalog::Address;
use windrow_codec::Result;
use windrow_shard::scan::Read;
use windrow_shard::{ShardError, Timestamp};

use crate::{Drafts, Table};

/// Reads by key that may be in flight at once.
const LOOKUPS_AT_ONCE: usize = 64;

impl Table {
    /// The records that have these keys, in that order.
    pub async fn get_all(&self, drafts: &Drafts, addresses: &[Address], snapshot: Timestamp) -> Result<Vec<Bytes>> {
        if let [only] = addresses {
            return Ok(self.get_with(drafts, only, snapshot).await?.into_iter().collect());
        }
        let lookups: Vec<_> = addresses.iter().map(|address| self.get_with(drafts, address, snapshot)).collect();
        let found: Vec<_> = Box::pin(futures::stream::iter(lookups).buffered(LOOKUPS_AT_ONCE).try_collect()).await?;
        Ok(found.into_iter().flatten().collect())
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
        let mut records = Vec::new();
        let mut elsewhere = Vec::new();
        // A shard that is led here is read at once, so that a read of too many rows ends early.
        for place in shards {
            if self.shards[*place].leading().is_none() {
                elsewhere.push(self.read_shard(drafts, *place, &read, snapshot));
                continue;
            }
            match self.read_shard(drafts, *place, &read, snapshot).await? {
                Some(found) if records.len() + found.len() <= read.most => records.extend(found),
                _ => return Ok(None),
            }
        }
        for found in try_join_all(elsewhere).await? {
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
        let Some(draft) = drafts.get(&self.id).and_then(|draft| draft.shards.get(&place)) else {
            return self.shards[place].read(read, snapshot).await.map_err(|error| self.explain(error));
        };
        let overlaid = async {
            let Some(mut records) = draft.read(&read.ranges(), read.most, &self.definition.key)? else {
                return Ok(None);
            };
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
