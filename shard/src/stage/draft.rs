//! What an open transaction has written to one shard. It stays with the coordinator until the commit.
//!
//! A draft is a stack of immutable layers, so a copy is cheap and serves as a savepoint.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use roaring::RoaringBitmap;
use windrow_codec::key;

use super::{Changes, Stager};
use crate::scan::Morsel;
use crate::store::command::for_each_row;
use crate::{Env, Op, Result};

/// Rows of a layer in one morsel.
const MORSEL_ROWS: usize = 4096;
/// What a row in memory costs beside its key and record.
const ROW_OVERHEAD_BYTES: usize = 96;

enum Layer {
    /// By key, with the memory that they take.
    Rows(BTreeMap<Arc<[u8]>, (Op, Bytes)>, usize),
    Files(Op, Changes),
}

impl Layer {
    fn get(&self, key: &[u8]) -> Result<Option<(Op, Bytes)>> {
        match self {
            Self::Rows(rows, _) => Ok(rows.get(key).cloned()),
            Self::Files(op, Changes { files, .. }) => {
                let Some(file) = files.get(files.partition_point(|file| file.segment.last_key() < key)) else {
                    return Ok(None);
                };
                let found = file.segment.find(key, key::hash(key), |_| Ok(true))?;
                found.map(|found| Ok((*op, found.record()?))).transpose()
            }
        }
    }
}

/// Oldest first. A row's `op` is an insert only if its key was found free in the table.
#[derive(Clone, Default)]
pub struct Draft(Vec<Arc<Layer>>);

/// The sum of a draft: rows to write with `op`, and other rows to delete.
pub struct Net {
    pub op: Op,
    pub changes: Changes,
    pub deletions: Changes,
}

fn find(layers: &[Arc<Layer>], key: &[u8]) -> Result<Option<(Op, Bytes)>> {
    layers.iter().rev().find_map(|layer| layer.get(key).transpose()).transpose()
}

impl Draft {
    /// `op` is not a skip.
    pub fn add(&mut self, op: Op, changes: Changes, key_columns: &[usize]) -> Result<()> {
        if changes.has_files() {
            self.0.push(Layer::Files(op, changes).into());
            return Ok(());
        }
        let (mut rows, mut bytes) = (BTreeMap::new(), 0);
        for_each_row(&changes.rows, key_columns, |key, record| {
            bytes += key.len() + record.len() + ROW_OVERHEAD_BYTES;
            rows.insert(key.into(), (op, record));
            Ok(())
        })?;
        // Merging layers of like size keeps them few, and copies each row only now and then.
        while let Some(Layer::Rows(older, older_bytes)) = self.0.last().map(|layer| &**layer)
            && *older_bytes <= 2 * bytes
        {
            older.iter().for_each(|(key, row)| _ = rows.entry(Arc::clone(key)).or_insert_with(|| row.clone()));
            bytes += older_bytes;
            self.0.pop();
        }
        self.0.extend((!rows.is_empty()).then(|| Layer::Rows(rows, bytes).into()));
        Ok(())
    }

    /// `None` if the key has not been written, and `Some(None)` if its row has been deleted.
    pub fn get(&self, key: &[u8]) -> Result<Option<Option<Bytes>>> {
        Ok(find(&self.0, key)?.map(|(op, record)| (op != Op::Delete).then_some(record)))
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.iter().map(|layer| if let Layer::Rows(_, bytes) = **layer { bytes } else { 0 }).sum()
    }

    /// The rows that have been written and not deleted since.
    pub fn morsels(&self, env: &Env) -> Result<Vec<Morsel>> {
        let mut morsels = Vec::new();
        for (number, layer) in self.0.iter().enumerate() {
            let newer = &self.0[number + 1..];
            match &**layer {
                Layer::Files(Op::Delete, _) => {}
                Layer::Rows(rows, _) => {
                    let mut records = Vec::new();
                    for (key, (op, record)) in rows {
                        records.extend((*op != Op::Delete && find(newer, key)?.is_none()).then(|| record.clone()));
                    }
                    morsels.extend(records.chunks(MORSEL_ROWS).map(|records| Morsel::of_records(records.into())));
                }
                Layer::Files(_, changes) => {
                    for file in &changes.files {
                        let mut hidden = RoaringBitmap::new();
                        if !newer.is_empty() {
                            file.segment.any_key(|row, key| {
                                hidden.extend(find(newer, key)?.map(|_| row));
                                Ok(false)
                            })?;
                        }
                        Morsel::push_zones(&file.segment, hidden, &env.columns, &[], &mut morsels);
                    }
                }
            }
        }
        Ok(morsels)
    }

    /// Moves the rows that are in memory to files.
    pub async fn spill(&mut self, env: &Arc<Env>, key_columns: &[usize]) -> Result<()> {
        let in_memory = |layer: &Arc<Layer>| matches!(**layer, Layer::Rows(..));
        let mut layers = Vec::new();
        for alike in self.0.chunk_by(|a, b| in_memory(a) == in_memory(b)).collect::<Vec<_>>() {
            if !in_memory(&alike[0]) {
                layers.extend_from_slice(alike);
                continue;
            }
            let Net { op, changes, deletions } = sum(alike, env, key_columns, true).await?;
            let parts = [(op, changes), (Op::Delete, deletions)].into_iter().filter(|(_, part)| part.has_files());
            layers.extend(parts.map(|(op, part)| Layer::Files(op, part).into()));
        }
        self.0 = layers;
        Ok(())
    }

    pub async fn net(&self, env: &Arc<Env>, key_columns: &[usize]) -> Result<Net> {
        let none = Changes::default;
        match self.0.first().map(|layer| &**layer).filter(|_| self.0.len() == 1) {
            Some(Layer::Files(Op::Delete, all)) => Ok(Net { op: Op::Upsert, changes: none(), deletions: all.clone() }),
            Some(Layer::Files(op, all)) => Ok(Net { op: *op, changes: all.clone(), deletions: none() }),
            _ => sum(&self.0, env, key_columns, false).await,
        }
    }
}

/// One part at a time, so that it never holds one turn to stage files while it waits for another.
async fn sum(layers: &[Arc<Layer>], env: &Arc<Env>, key_columns: &[usize], as_files: bool) -> Result<Net> {
    let (mut parts, mut all_new) = ([Changes::default(), Changes::default()], true);
    for (part, deletes) in parts.iter_mut().zip([false, true]) {
        let mut stager = Stager::new(env.clone(), Op::Upsert, key_columns.into(), 1);
        for (number, layer) in layers.iter().enumerate() {
            let mut push = |stager: &mut Stager, op: Op, key: &[u8], record: &[u8]| -> Result<()> {
                if (op == Op::Delete) == deletes && find(&layers[number + 1..], key)?.is_none() {
                    all_new &= op != Op::Upsert;
                    stager.push(0, key, record, 0);
                }
                Ok(())
            };
            match &**layer {
                Layer::Rows(rows, _) => {
                    rows.iter().try_for_each(|(key, (op, record))| push(&mut stager, *op, key, record))?;
                }
                Layer::Files(op, _) if (*op == Op::Delete) != deletes => {}
                Layer::Files(op, changes) => {
                    for piece in changes.pieces(key_columns) {
                        piece?.iter().try_for_each(|row| push(&mut stager, *op, &row.key, &row.record))?;
                        stager.relieve().await?;
                        tokio::task::consume_budget().await;
                    }
                }
            }
        }
        if as_files {
            stager.take_turn().await?;
        }
        *part = stager.finish().await?.pop().map(|(_, changes)| changes).unwrap_or_default();
    }
    let [changes, deletions] = parts;
    Ok(Net { op: if all_new { Op::Insert } else { Op::Upsert }, changes, deletions })
}
