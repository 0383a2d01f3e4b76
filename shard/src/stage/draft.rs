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
/// The fewest layers worth merging, so that a transaction of a few large statements rewrites its rows only once.
const MERGED_LAYERS_MIN: usize = 8;

/// The net effect of some layers: rows to write with `op`, and other rows to delete.
#[derive(Clone)]
pub struct Net {
    pub op: Op,
    pub changes: Changes,
    pub deletions: Changes,
}

#[derive(Default)]
struct Rows {
    by_key: BTreeMap<Arc<[u8]>, (Op, Bytes)>,
    /// The memory that the rows take.
    bytes: usize,
    /// Whether any is an upsert or a deletion.
    replaces: bool,
}

enum Layer {
    Rows(Rows),
    /// A layer whose rows are all in files.
    Files(Net),
}

impl Net {
    fn parts(&self) -> [(Op, &Changes); 2] {
        [(self.op, &self.changes), (Op::Delete, &self.deletions)]
    }
}

impl Layer {
    fn get(&self, key: &[u8]) -> Result<Option<(Op, Bytes)>> {
        let net = match self {
            Self::Rows(rows) => return Ok(rows.by_key.get(key).cloned()),
            Self::Files(net) => net,
        };
        for (op, Changes { files, .. }) in net.parts() {
            if let Some(file) = files.get(files.partition_point(|file| file.segment.last_key() < key))
                && let Some(found) = file.segment.find(key, key::hash(key), |_| Ok(true))?
            {
                return Ok(Some((op, found.record()?)));
            }
        }
        Ok(None)
    }

    /// Whether this layer may have keys that older layers have too.
    fn replaces(&self) -> bool {
        match self {
            Self::Rows(rows) => rows.replaces,
            Self::Files(net) => net.op != Op::Insert || net.deletions.has_files(),
        }
    }

    fn rows(&self) -> usize {
        match self {
            Self::Rows(rows) => rows.by_key.len(),
            Self::Files(net) => {
                net.changes.files.iter().chain(&net.deletions.files).map(|file| file.segment.rows() as usize).sum()
            }
        }
    }

    fn is_in_memory(&self) -> bool {
        matches!(self, Self::Rows(_))
    }
}

/// The layers, oldest first. A row's `op` is an insert only if its key was free in the table and is in no older layer.
#[derive(Clone, Default)]
pub struct Draft(Vec<Arc<Layer>>);

fn find(layers: &[Arc<Layer>], key: &[u8]) -> Result<Option<(Op, Bytes)>> {
    layers.iter().rev().find_map(|layer| layer.get(key).transpose()).transpose()
}

/// Each layer, with the newer ones that may replace some of its rows.
fn with_replacing(layers: &[Arc<Layer>]) -> Vec<(&Layer, Vec<Arc<Layer>>)> {
    let replacing = |number: usize| layers[number + 1..].iter().filter(|layer| layer.replaces()).cloned().collect();
    layers.iter().enumerate().map(|(number, layer)| (&**layer, replacing(number))).collect()
}

impl Draft {
    /// Adds a statement's changes as a layer. `op` must not be `Op::Skip`. Call [`Self::merge`] afterwards.
    pub fn add(&mut self, op: Op, changes: Changes, key_columns: &[usize]) -> Result<()> {
        if changes.has_files() {
            let net = match op {
                Op::Delete => Net { op: Op::Upsert, changes: Changes::default(), deletions: changes },
                _ => Net { op, changes, deletions: Changes::default() },
            };
            self.0.push(Layer::Files(net).into());
            return Ok(());
        }
        let mut rows = Rows { replaces: op != Op::Insert, ..Rows::default() };
        for_each_row(&changes.rows, key_columns, |key, record| {
            rows.bytes += key.len() + record.len() + ROW_OVERHEAD_BYTES;
            rows.by_key.insert(key.into(), (op, record));
            Ok(())
        })?;
        // Merging layers of like size keeps them few, and copies each row only now and then.
        while let Some(Layer::Rows(older)) = self.0.last().map(|layer| &**layer)
            && older.bytes <= 2 * rows.bytes
        {
            for (key, row) in &older.by_key {
                rows.by_key.entry(key.clone()).or_insert_with(|| row.clone());
            }
            rows.bytes += older.bytes;
            rows.replaces |= older.replaces;
            self.0.pop();
        }
        if !rows.by_key.is_empty() {
            self.0.push(Layer::Rows(rows).into());
        }
        Ok(())
    }

    /// Merges the newest layers into one of files, once many are of like size. A row's layer grows by half each time
    /// that it is merged again, so n rows take O(log n) layers, and are each written O(log n) times.
    pub async fn merge(&mut self, env: &Arc<Env>, key_columns: &[usize]) -> Result<()> {
        let mut first = self.0.len();
        let mut newer_rows = 0;
        while first > 0 && (newer_rows == 0 || self.0[first - 1].rows() <= 2 * newer_rows) {
            first -= 1;
            newer_rows += self.0[first].rows();
        }
        let newest = &self.0[first..];
        if newest.len() >= MERGED_LAYERS_MIN && !newest.iter().all(|layer| layer.is_in_memory()) {
            let merged = Box::pin(sum(newest, env, key_columns, true)).await?;
            self.0.truncate(first);
            self.0.push(Layer::Files(merged).into());
        }
        Ok(())
    }

    /// `None` if the key has not been written, and `Some(None)` if its row has been deleted.
    pub fn get(&self, key: &[u8]) -> Result<Option<Option<Bytes>>> {
        Ok(find(&self.0, key)?.map(|(op, record)| (op != Op::Delete).then_some(record)))
    }

    /// How many keys have been written, at most.
    pub fn rows(&self) -> usize {
        self.0.iter().map(|layer| layer.rows()).sum()
    }

    /// The rows in these ranges of the key that have been written and not deleted since; `None` if over `most`.
    pub fn read(
        &self,
        ranges: &[crate::secondary::KeyRange],
        most: usize,
        key_columns: &[usize],
    ) -> Result<Option<Vec<Bytes>>> {
        let mut records = Vec::new();
        for (layer, newer) in with_replacing(&self.0) {
            let mut found = crate::scan::read::Found { records: Vec::new(), room: most.saturating_sub(records.len()) };
            for range in ranges {
                let has_room = match (layer, range.span()) {
                    (_, None) => true,
                    (Layer::Rows(rows), Some((start, end))) => {
                        let within = rows.by_key.range::<[u8], _>((
                            std::ops::Bound::Included(&start[..]),
                            std::ops::Bound::Excluded(&end[..]),
                        ));
                        within
                            .filter(|(_, (op, _))| *op != Op::Delete)
                            .all(|(_, (_, record))| found.push(record.clone()))
                    }
                    (Layer::Files(net), _) => net.changes.files.iter().try_fold(true, |has_room, file| {
                        Ok::<_, crate::ShardError>(
                            has_room
                                && file.segment.read_range(
                                    range,
                                    &|_| true,
                                    false,
                                    usize::MAX,
                                    &|_| Ok(true),
                                    &mut found,
                                )?,
                        )
                    })?,
                };
                if !has_room {
                    return Ok(None);
                }
            }
            for record in found.records {
                let mut key = Vec::new();
                key::push_columns(windrow_codec::row::Record::new(&record)?, key_columns, &mut key)?;
                if find(&newer, &key)?.is_none() {
                    records.push(record);
                }
            }
        }
        Ok(Some(records))
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.iter().map(|layer| if let Layer::Rows(rows) = &**layer { rows.bytes } else { 0 }).sum()
    }

    /// The rows that have been written and not deleted since.
    pub fn morsels(&self, env: &Env) -> Result<Vec<Morsel>> {
        let mut morsels = Vec::new();
        for (layer, newer) in with_replacing(&self.0) {
            match layer {
                Layer::Rows(rows) => {
                    let mut records = Vec::new();
                    for (key, (op, record)) in &rows.by_key {
                        if *op != Op::Delete && find(&newer, key)?.is_none() {
                            records.push(record.clone());
                        }
                    }
                    morsels.extend(records.chunks(MORSEL_ROWS).map(|records| Morsel::of_records(records.into())));
                }
                Layer::Files(net) => {
                    for file in &net.changes.files {
                        let mut hidden = RoaringBitmap::new();
                        if !newer.is_empty() {
                            file.segment.any_key(|row, key| {
                                hidden.extend(find(&newer, key)?.map(|_| row));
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
        let mut spilled = Self::default();
        for alike in self.0.chunk_by(|a, b| a.is_in_memory() == b.is_in_memory()).collect::<Vec<_>>() {
            if alike[0].is_in_memory() {
                spilled.0.push(Layer::Files(sum(alike, env, key_columns, true).await?).into());
            } else {
                spilled.0.extend_from_slice(alike);
            }
        }
        spilled.merge(env, key_columns).await?;
        *self = spilled;
        Ok(())
    }

    /// The net effect of all layers, which is what a commit writes.
    pub async fn net(&self, env: &Arc<Env>, key_columns: &[usize]) -> Result<Net> {
        match &self.0[..] {
            [only] if let Layer::Files(net) = &**only => Ok(net.clone()),
            layers => sum(layers, env, key_columns, false).await,
        }
    }
}

/// The newest row of each key. The rows to write are gathered first, and then those to delete.
async fn sum(layers: &[Arc<Layer>], env: &Arc<Env>, key_columns: &[usize], as_files: bool) -> Result<Net> {
    let mut parts = [Changes::default(), Changes::default()];
    let mut all_new = true;
    let layers = with_replacing(layers);
    for (part, deletes) in parts.iter_mut().zip([false, true]) {
        let mut stager = Stager::new(env.clone(), Op::Upsert, key_columns.into(), 1);
        for (layer, newer) in &layers {
            let mut push = |stager: &mut Stager, op: Op, key: &[u8], record: &[u8]| -> Result<()> {
                if (op == Op::Delete) == deletes && find(newer, key)?.is_none() {
                    all_new &= op != Op::Upsert;
                    stager.push(0, key, record, 0);
                }
                Ok(())
            };
            match layer {
                Layer::Rows(rows) => {
                    rows.by_key.iter().try_for_each(|(key, (op, record))| push(&mut stager, *op, key, record))?;
                }
                Layer::Files(net) => {
                    let (op, changes) = net.parts()[usize::from(deletes)];
                    for piece in changes.pieces(key_columns) {
                        piece?.iter().try_for_each(|row| push(&mut stager, op, &row.key, &row.record))?;
                        stager.spill_if_needed().await?;
                        tokio::task::consume_budget().await;
                    }
                }
            }
        }
        if as_files {
            stager.use_files();
        }
        *part = stager.finish().await?.pop().map(|(_, changes)| changes).unwrap_or_default();
    }
    let [changes, deletions] = parts;
    Ok(Net { op: if all_new { Op::Insert } else { Op::Upsert }, changes, deletions })
}
