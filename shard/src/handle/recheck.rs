//! Checking that what a transaction has read at one time is the same at a later one.

use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use super::Shard;
use crate::replica::Interest;
use crate::scan::Read;
use crate::{Result, ShardError, Timestamp, TxnId, View};

/// What a transaction has read of one shard.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ShardReads {
    /// Keys that were looked up, whether or not they had a row.
    pub keys: Vec<Vec<u8>>,
    pub reads: Vec<Read>,
    /// Any row may have been read.
    pub is_whole: bool,
}

impl Shard {
    /// Whether `reads` give at `later`, which must have been issued, what they gave at `earlier`. A no may be wrong.
    ///
    /// A transaction that has prepared passes its id. It waits only for younger ones, as a prepare does.
    pub async fn recheck(
        &self,
        reads: &ShardReads,
        earlier: Timestamp,
        later: Timestamp,
        prepared: Option<TxnId>,
    ) -> Result<bool> {
        let leader = self.leader_for(later).await?;
        let ranges = Vec::from_iter(reads.reads.iter().flat_map(|read| read.ranges().into_owned()));
        let interests = match reads.is_whole {
            true => vec![Interest::All],
            false if ranges.is_empty() => vec![Interest::Keys(&reads.keys)],
            false => vec![Interest::Keys(&reads.keys), Interest::Ranges(&ranges)],
        };
        let writers = interests.into_iter().flat_map(|interest| leader.reservations.blockers(later, interest));
        for writer in Vec::from_iter(writers) {
            match prepared {
                Some(own) if own == writer.txn => {}
                Some(own) if own > writer.txn => return Ok(false),
                _ => self.wait_for(&writer).await?,
            }
        }
        let is_untouched = self.last_commit()? <= earlier;
        let view = leader.view.load_full();
        if leader.retired.load(SeqCst) {
            return Err(ShardError::NotLeader(None));
        } else if earlier < view.horizon {
            return Err(ShardError::SnapshotTooOld);
        }
        Ok(is_untouched || !reads.is_whole && self.are_alike(&view, reads, earlier, later).await?)
    }

    async fn are_alike(&self, view: &View, reads: &ShardReads, earlier: Timestamp, later: Timestamp) -> Result<bool> {
        for key in &reads.keys {
            if view.probe(key, Some(earlier))?.changed {
                return Ok(false);
            }
            tokio::task::coop::consume_budget().await;
        }
        for read in &reads.reads {
            let before = self.read_in(view, read, earlier)?;
            if before.is_none() || before != self.read_in(view, read, later)? {
                return Ok(false);
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(true)
    }
}
