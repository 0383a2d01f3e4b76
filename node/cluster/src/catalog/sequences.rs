//! Values of sequences. A node takes them from the catalog a range at a time, and loses the rest when it stops.

use std::collections::HashMap;
use std::ops::Range;

use tokio::sync::Mutex;
use windrow_catalog::{Command, ObjectId};
use windrow_codec::{Result, SqlState};

use crate::Catalog;

/// A node reserves as many values at a time as the sequence has given out so far, within these bounds.
const TAKEN_MIN: u64 = 32;
const TAKEN_MAX: u64 = 4096;
/// How often a node tries to reserve values while other nodes get there first.
const TRIES_MAX: usize = 100;

/// The values that this node has reserved and not yet used, by sequence id.
#[derive(Default)]
pub struct Taken(Mutex<HashMap<ObjectId, Range<u64>>>);

impl Catalog {
    /// Reserves `count` consecutive positions in a sequence, and returns the first. Positions count from 0.
    pub async fn next_values(&self, sequence: ObjectId, count: u64) -> Result<u64> {
        let mut taken = self.sequences.0.lock().await;
        let mut tries = 0;
        while taken.get(&sequence).is_none_or(|left| left.end - left.start < count) {
            let state = self.state();
            taken.retain(|id, _| state.header.sequences.contains_key(id));
            let start = state.header.sequences.get(&sequence).copied().unwrap_or(0);
            let end = start + count.max(start.clamp(TAKEN_MIN, TAKEN_MAX));
            match self.propose(Command::Take { sequence, values: start..end }).await {
                Ok(()) => {
                    let left = taken.get(&sequence).filter(|left| left.end == start);
                    let start = left.map_or(start, |left| left.start);
                    taken.insert(sequence, start..end);
                }
                // Values that are taken and never used do no harm.
                Err(error) if [SqlState::CONFLICT, SqlState::OUTCOME_UNKNOWN].contains(&error.state()) => {
                    tries += 1;
                    if tries == TRIES_MAX {
                        return Err(SqlState::CONFLICT.error(error.message()));
                    }
                    self.timestamp().await?;
                }
                Err(error) => return Err(error),
            }
        }
        let left = taken.entry(sequence).or_default();
        left.start += count;
        Ok(left.start - count)
    }
}
