//! Values of sequences. A node reserves them from the catalog a stretch at a time, and loses the rest when it stops.

use std::collections::HashMap;

use tokio::sync::Mutex;
use windrow_catalog::{Command, Counter, ObjectId, Sequence, State, Stretch};
use windrow_codec::{Result, SqlState};

use crate::Catalog;

/// A node reserves as many values at a time as it has given out so far, within these bounds.
const RESERVED_MIN: u64 = 32;
const RESERVED_MAX: u64 = 4096;
/// How often a node tries to reserve values while other nodes get there first.
const TRIES_MAX: usize = 100;

/// The values that this node has reserved and not yet used.
struct Reserve {
    values: Stretch,
    /// The options, and the generation of the counter, that they were reserved under.
    sequence: Sequence,
    generation: u64,
    given: u64,
}

/// By the id of each counter.
#[derive(Default)]
pub struct Reserves(Mutex<HashMap<ObjectId, Reserve>>);

/// A sequence's counter, and the header's two entries that it follows from.
fn counter_in(state: &State, sequence: &Sequence) -> (Counter, Option<Counter>, u64) {
    let stored = state.header.counters.get(&sequence.id).copied();
    let positions = state.header.sequences.get(&sequence.id).copied().unwrap_or(0);
    (stored.unwrap_or_else(|| sequence.counter_after(positions)), stored, positions)
}

impl Reserve {
    fn serves(&self, sequence: &Sequence, generation: u64) -> bool {
        let terms = |it: &Sequence| (it.step, it.least(), it.most());
        self.values.count > 0 && self.generation >= generation && terms(&self.sequence) == terms(sequence)
    }

    /// The counter as it would be had this node reserved only what it has given, if no node has reserved any since.
    fn unwound(&self, counter: Counter) -> Option<Counter> {
        let is_top =
            self.values.count > 0 && self.generation == counter.generation && self.values.last() == counter.last;
        is_top.then_some(Counter { last: Stretch { count: 0, ..self.values }.last(), ..counter })
    }
}

impl Catalog {
    /// The next values of a sequence, whose type must be filled in: at most `count`, and none only if it is exhausted.
    ///
    /// They come after every `setval` that this node's copy of the catalog has.
    pub async fn next_values(&self, sequence: &Sequence, count: u64) -> Result<Stretch> {
        let mut reserves = self.sequences.0.lock().await;
        let generation = self.tables().generations.get(&sequence.id).copied().unwrap_or(0);
        if !reserves.get(&sequence.id).is_some_and(|reserve| reserve.serves(sequence, generation)) {
            let given = reserves.get(&sequence.id).map_or(0, |reserve| reserve.given);
            let wanted = count.max(given.clamp(RESERVED_MIN, RESERVED_MAX));
            let (values, generation) = Box::pin(self.reserve(sequence, wanted)).await?;
            let state = self.state();
            reserves.retain(|id, _| state.header.counters.contains_key(id) || state.header.sequences.contains_key(id));
            reserves.insert(sequence.id, Reserve { values, sequence: sequence.clone(), generation, given });
        }
        let reserve = reserves.get_mut(&sequence.id).ok_or_else(windrow_common::error::internal)?;
        let values = reserve.values.take(count);
        reserve.given += values.count;
        Ok(values)
    }

    /// Reserves up to `count` values, and returns them with the counter's generation.
    async fn reserve(&self, sequence: &Sequence, count: u64) -> Result<(Stretch, u64)> {
        let mut tries = 0;
        loop {
            let (counter, from, positions) = counter_in(&self.state(), sequence);
            let values = sequence.values_after(counter, count);
            if values.count == 0 {
                return Ok((values, counter.generation));
            }
            let to = Counter { last: values.last(), is_called: true, ..counter };
            let command = match self.has_locks() {
                true => Command::Draw { sequence: sequence.id, from, positions, to },
                false => Command::Take { sequence: sequence.id, values: positions..positions + values.count },
            };
            match self.propose(command).await {
                Ok(()) => return Ok((values, counter.generation)),
                // Values that are reserved and never used do no harm.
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
    }

    /// Returns the values that this node has reserved and not used, unless another node has reserved some since.
    pub async fn give_back(&self, sequence: &Sequence) {
        let mut reserves = self.sequences.0.lock().await;
        let (counter, from, positions) = counter_in(&self.state(), sequence);
        if let Some(to) = reserves.remove(&sequence.id).and_then(|reserve| reserve.unwound(counter))
            && self.has_locks()
        {
            // If this fails, they are only a gap.
            drop(self.propose(Command::Draw { sequence: sequence.id, from, positions, to }).await);
        }
    }

    /// A sequence's counter, less the values at its top that this node has reserved and not used.
    pub async fn counter(&self, sequence: &Sequence) -> Counter {
        let reserves = self.sequences.0.lock().await;
        let (counter, ..) = counter_in(&self.state(), sequence);
        reserves.get(&sequence.id).and_then(|reserve| reserve.unwound(counter)).unwrap_or(counter)
    }
}
