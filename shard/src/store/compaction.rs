//! Merging sorted runs, and dropping the rows that no snapshot can see.
//!
//! Runs fall into tiers by size, each four times the last, and four runs of a tier become one. A
//! large segment that overlaps no other is carried over unread, so keys that arrive in order are
//! written once.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use roaring::RoaringBitmap;

use super::view::{Run, run_bytes};
use super::{Marks, Part, Store};
use crate::segment::{Merge, RunWriter, Segment, overlapping_groups};
use crate::{Env, Result, ShardError};

/// Runs in one tier that trigger a merge.
const RUNS_TO_MERGE: usize = 4;
/// The most runs that one merge takes.
const RUNS_TO_MERGE_MAX: usize = 32;
/// A segment is rewritten once one row in this many is garbage.
const GARBAGE_RATIO: u64 = 4;

pub struct Compaction {
    pub runs: Vec<Run>,
    /// Rewrite every segment that has any garbage.
    thorough: bool,
    dir: Arc<Path>,
    key_columns: Arc<[usize]>,
}

/// The rows that went from one old segment to one new one. Both sets are in the same order.
struct Moved {
    output: usize,
    from: RoaringBitmap,
    to: RoaringBitmap,
}

impl Moved {
    fn translate(&self, rows: &RoaringBitmap) -> RoaringBitmap {
        let rows = rows & &self.from;
        if rows.len() == self.from.len() {
            self.to.clone()
        } else if rows.len() < self.from.len() / 64 {
            rows.iter().filter_map(|row| self.to.select(self.from.rank(row) as u32 - 1)).collect()
        } else {
            self.from.iter().zip(&self.to).filter(|(from, _)| rows.contains(*from)).map(|(_, to)| to).collect()
        }
    }
}

pub struct Compacted {
    runs: Vec<Run>,
    kept: Vec<Arc<Part>>,
    rewritten: Vec<(Arc<Part>, Vec<Moved>)>,
    pub outputs: Vec<Arc<Segment>>,
}

fn has_garbage(part: &Part, thorough: bool) -> bool {
    let garbage = part.marks.read().garbage_rows();
    garbage > 0 && (thorough || garbage * GARBAGE_RATIO >= part.segment.rows().into())
}

impl Compaction {
    /// The compaction pool to use: 0 for a small compaction, 1 for a large one.
    pub fn pool(&self, env: &Env) -> usize {
        usize::from(self.runs.iter().map(run_bytes).sum::<u64>() > env.tuning.segment_bytes as u64)
    }

    /// Merges the runs. Gives up soon after `cancelled` is set.
    pub fn run(self, env: &Env, cancelled: &AtomicBool) -> Result<Compacted> {
        let parts: Vec<_> = self.runs.iter().flat_map(|run| run.iter().cloned()).collect();
        let groups = overlapping_groups(parts, |part| &part.segment);
        let is_clean = |group: &[Arc<Part>]| matches!(group, [part] if !has_garbage(part, self.thorough));
        let large = env.tuning.segment_bytes as u64 / 16;
        let stays = |group: &[Arc<Part>]| is_clean(group) && group[0].segment.file_bytes() >= large;

        let bytes = self.runs.iter().map(run_bytes).sum::<u64>() as usize;
        let mut writer = RunWriter::new(&env.segments, &self.dir, &self.key_columns, bytes)?;
        let mut kept = Vec::new();
        let mut rewritten = Vec::new();
        for neighbours in groups.chunk_by(|a, b| !stays(a) && !stays(b)) {
            if let [group] = neighbours
                && is_clean(group)
            {
                kept.extend_from_slice(group);
                continue;
            }
            for group in neighbours {
                rewritten.extend(group.iter().cloned().zip(rewrite(group, &mut writer, cancelled)?));
            }
            // The next rows may lie beyond a segment that stays, and no output may span that one.
            writer.end_segment()?;
        }
        Ok(Compacted { outputs: writer.finish()?, runs: self.runs, kept, rewritten })
    }
}

fn rewrite(parts: &[Arc<Part>], writer: &mut RunWriter<'_>, cancelled: &AtomicBool) -> Result<Vec<Vec<Moved>>> {
    let garbage: Vec<_> = parts.iter().map(|part| part.marks.read().garbage()).collect();
    let mut moves: Vec<Vec<Moved>> = parts.iter().map(|_| Vec::new()).collect();
    if parts.iter().zip(&garbage).all(|(part, garbage)| garbage.len() == u64::from(part.segment.rows())) {
        return Ok(moves);
    }
    Merge::new(parts.iter().map(|part| &*part.segment))?.for_each(|input, cursor| {
        if cancelled.load(Ordering::Relaxed) {
            return Err(ShardError::stopped());
        }
        if !garbage[input].contains(cursor.row()) {
            let (output, row) = writer.push(cursor.key(), cursor.record())?;
            if moves[input].last().is_none_or(|moved| moved.output != output) {
                moves[input].push(Moved { output, from: RoaringBitmap::new(), to: RoaringBitmap::new() });
            }
            let moved = moves[input].last_mut().expect("one was just pushed");
            moved.from.try_push(cursor.row()).and(moved.to.try_push(row)).expect("rows come in rising order");
        }
        Ok(())
    })?;
    Ok(moves)
}

impl Store {
    fn compaction_of(&self, runs: Vec<Run>, thorough: bool) -> Compaction {
        Compaction { runs, thorough, dir: self.dir.clone(), key_columns: self.key_columns.clone() }
    }

    /// The compaction that leaves one run with no garbage.
    pub fn plan_full_compaction(&self) -> Compaction {
        self.compaction_of(self.view.runs.clone(), true)
    }

    /// The compactions worth doing among the runs that are not `busy`, smallest first. They may share runs.
    pub fn plan_compactions(&self, busy: &[Run]) -> Vec<Compaction> {
        let idle = self.view.runs.iter().filter(|run| !busy.iter().any(|busy| Arc::ptr_eq(busy, run)));
        let smallest_tier = (self.env.tuning.segment_bytes as u64 / 256).max(1);
        let mut idle: Vec<_> = idle.map(|run| ((run_bytes(run) / smallest_tier).max(1).ilog2() / 2, run)).collect();
        idle.sort_by_key(|(tier, _)| *tier);
        let crowded = idle.chunk_by(|a, b| a.0 == b.0).filter(|tier| tier.len() >= RUNS_TO_MERGE);
        let littered = idle.chunks(1).filter(|run| run[0].1.iter().any(|part| has_garbage(part, false)));
        let runs =
            |chosen: &[(u32, &Run)]| chosen.iter().take(RUNS_TO_MERGE_MAX).map(|(_, run)| Run::clone(run)).collect();
        crowded.chain(littered).map(|chosen| self.compaction_of(runs(chosen), false)).collect()
    }

    /// Swaps the new run in, with the marks that its rows have now.
    pub fn install_compaction(&mut self, compacted: Compacted) {
        let mut marks: Vec<_> = compacted.outputs.iter().map(|_| Marks::new(self.view.horizon)).collect();
        for (part, moves) in &compacted.rewritten {
            let old = part.marks.read();
            for moved in moves {
                let new = &mut marks[moved.output];
                new.dead |= moved.translate(&old.dead);
                for (old, new) in [(&old.births, &mut new.births), (&old.deaths, &mut new.deaths)] {
                    old.sets().for_each(|(time, rows)| new.insert_all(&moved.translate(rows), time));
                }
            }
            self.garbage.push(part.segment.id());
        }
        let mut parts = compacted.kept;
        parts.extend(compacted.outputs.into_iter().zip(marks).map(|(segment, marks)| Part::new(segment, marks)));
        parts.sort_by(|a, b| a.segment.first_key().cmp(b.segment.first_key()));
        self.change_view(|view| {
            let merged = |run: &Run| compacted.runs.iter().any(|gone| Arc::ptr_eq(gone, run));
            let place = view.runs.iter().position(merged).unwrap_or(0);
            view.runs.retain(|run| !merged(run));
            if !parts.is_empty() {
                view.runs.insert(place, parts.into());
            }
        });
    }
}
