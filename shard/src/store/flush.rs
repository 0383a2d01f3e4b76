//! Turning memtables into segments.

use std::path::Path;
use std::sync::Arc;

use super::memtable::NEVER;
use super::{Marks, Memtable, Part, Store};
use crate::segment::{RunWriter, Segment};
use crate::{Env, Result, Timestamp};

/// A planned flush. Its memtables take no more rows, though their rows may still be marked dead.
pub struct Flush {
    memtables: Vec<Arc<Memtable>>,
    horizon: Timestamp,
    dir: Arc<Path>,
    key_columns: Arc<[usize]>,
}

pub struct Flushed {
    memtables: Vec<Arc<Memtable>>,
    pub segments: Vec<Arc<Segment>>,
    /// For each row written, in order: its memtable, and its row there.
    origins: Vec<(usize, u32)>,
}

impl Flush {
    pub fn run(self, env: &Env) -> Result<Flushed> {
        // Copied out, so that the writer is not locked out of the memtables while the disk works.
        let mut keys = Vec::new();
        let mut rows = Vec::new();
        for (number, memtable) in self.memtables.iter().enumerate() {
            let memtable = memtable.read();
            for (key, newest) in &memtable.newest {
                keys.extend_from_slice(key);
                let first = rows.len();
                for (row, version) in memtable.chain(Some(*newest)).take_while(|(_, v)| v.died > self.horizon) {
                    rows.push((keys.len() - key.len()..keys.len(), version.record.clone(), (number, row)));
                }
                // Look-ups walk a key's versions from the last, and mostly want the newest.
                rows[first..].reverse();
            }
        }
        rows.sort_by(|a, b| keys[a.0.clone()].cmp(&keys[b.0.clone()]));
        let mut writer =
            RunWriter::new(&env.segments, &self.dir, &self.key_columns, rows.iter().map(|row| row.1.len()).sum())?;
        for (key, record, _) in &rows {
            writer.push(&keys[key.clone()], record)?;
        }
        let origins = rows.into_iter().map(|(.., origin)| origin).collect();
        Ok(Flushed { segments: writer.finish()?, memtables: self.memtables, origins })
    }
}

impl Store {
    /// Closes the current memtable, if it has rows.
    pub fn close_memtable(&mut self) {
        if self.view.active_memtable().bytes() > 0 {
            let fresh = Memtable::new(&self.env.memtable_bytes);
            self.change_view(|view| view.memtables.insert(0, fresh));
        }
    }

    /// The flush of all closed memtables, if there are any.
    pub fn plan_flush(&self) -> Option<Flush> {
        (self.view.memtables.len() > 1).then(|| Flush {
            memtables: self.view.memtables[1..].to_vec(),
            horizon: self.view.horizon,
            dir: self.dir.clone(),
            key_columns: self.key_columns.clone(),
        })
    }

    /// Replaces the memtables with their segments, carrying over the rows' current birth and death times.
    pub fn install_flush(&mut self, flushed: Flushed) {
        let horizon = self.view.horizon;
        let memtables: Vec<_> = flushed.memtables.iter().map(|memtable| memtable.read()).collect();
        let mut versions = flushed.origins.iter().map(|(number, row)| &memtables[*number].versions[*row as usize]);
        let part = |segment: &Arc<Segment>| {
            let mut marks = Marks::new(horizon);
            for (row, version) in (0..segment.rows()).zip(&mut versions) {
                if version.born > horizon {
                    marks.births.insert(row, version.born);
                }
                if version.died != NEVER {
                    marks.kill(row, version.died);
                }
            }
            marks.forget_through(horizon);
            Part::new(segment.clone(), marks)
        };
        let run: super::Run = flushed.segments.iter().map(part).collect();
        self.change_view(|view| {
            view.memtables.retain(|memtable| !flushed.memtables.iter().any(|gone| Arc::ptr_eq(gone, memtable)));
            view.runs.extend((!run.is_empty()).then_some(run));
        });
    }
}
