//! The shared log, in memory. A write that is cut off is there whole or not at all.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;
use windrow_shard::consensus::{Change, Entry, Log, Stored};
use windrow_shard::{Result, ShardError};

use crate::disk::SimulatedDisk;

#[derive(Default)]
struct Group {
    stored: Stored,
    entries: Vec<Entry>,
}

pub struct SimulatedLog(SimulatedDisk, Mutex<BTreeMap<u64, Group>>);

impl SimulatedLog {
    pub fn new(disk: SimulatedDisk) -> Self {
        Self(disk, Mutex::default())
    }

    fn step(&self) -> Result<()> {
        self.0.0.lock().step().map_err(|error| ShardError::Unavailable(error.to_string()))
    }
}

impl Log for SimulatedLog {
    fn groups(&self) -> Vec<u64> {
        self.1.lock().keys().copied().collect()
    }

    fn stored(&self, group: u64) -> Result<Stored> {
        Ok(self.1.lock().get(&group).map_or_else(Stored::default, |Group { stored, entries }| Stored {
            state: stored.state.clone(),
            entries: entries.first().map_or(0..0, |first| first.index..first.index + entries.len() as u64),
        }))
    }

    fn entries(&self, group: u64, range: Range<u64>, bytes_max: Option<usize>) -> Result<Vec<Entry>> {
        let groups = self.1.lock();
        let mut found: Vec<_> =
            groups[&group].entries.iter().filter(|entry| range.contains(&entry.index)).cloned().collect();
        assert_eq!(found.len(), range.clone().count(), "the log of {group} lacks some of {range:?}");
        found.truncate(bytes_max.map_or(usize::MAX, |_| fastrand::usize(1..100)));
        Ok(found)
    }

    fn write(&self, changes: &[(u64, Change)]) -> Result<()> {
        self.step()?;
        let mut groups = self.1.lock();
        for (id, change) in changes {
            match change {
                Change::Append { entries, state } => {
                    let group = groups.entry(*id).or_default();
                    if let Some(first) = entries.first() {
                        group.entries.retain(|entry| entry.index < first.index);
                        let last = group.entries.last().map(|last| last.index);
                        assert!(last.is_none_or(|last| last + 1 == first.index), "a gap in the log of {id}");
                    }
                    group.entries.extend_from_slice(entries);
                    group.stored.state = state.clone();
                }
                Change::Truncate(index) => groups.entry(*id).or_default().entries.retain(|entry| entry.index > *index),
                Change::Reset(state) => {
                    groups.insert(
                        *id,
                        Group { stored: Stored { state: state.clone(), entries: 0..0 }, entries: Vec::new() },
                    );
                }
                Change::Remove => drop(groups.remove(id)),
                Change::Barrier => {}
            }
        }
        self.step()
    }

    fn reclaim(&self, _: u64) -> Result<()> {
        Ok(())
    }
}
