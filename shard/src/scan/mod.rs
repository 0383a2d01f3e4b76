//! Scans: a view is cut into morsels, and each is decoded into Arrow on its own.
//!
//! Nothing is merged, since a key is live in one place only. A morsel is one zone of a segment
//! with a mask of its hidden rows, the rows that an index has picked from one, or some rows of a memtable.

mod keys;
pub(crate) mod read;
mod select;
mod summary;

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use arrow_array::ArrayRef;
use bytes::Bytes;
pub use keys::{KeySet, KeySetBuilder};
pub use read::Read;
use roaring::RoaringBitmap;
use windrow_codec::row::Cell;

pub use crate::columns::{Column, arrow_type};
use crate::columns::{ColumnCache, Decoder};
use crate::secondary::{self, Probe};
pub use crate::segment::Summary;
use crate::segment::{Segment, rank};
use crate::store::Memtable;
use crate::{Result, Timestamp, View};

/// Rows of a memtable in one morsel.
const MEMTABLE_MORSEL_ROWS: usize = 8192;

/// A hint that a scan needs only the rows whose column lies in an inclusive range.
/// Other rows may still be returned.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Bound {
    slot: usize,
    ranks: RangeInclusive<i128>,
}

impl Bound {
    /// The ends are cells of the column's type; a NULL leaves that end open.
    pub fn new(slot: usize, low: Cell<'_>, high: Cell<'_>) -> Self {
        Self { slot, ranks: rank(low).unwrap_or(i128::MIN)..=rank(high).unwrap_or(i128::MAX) }
    }
}

/// Merges the bounds on each column into one.
pub fn intersect(mut bounds: Vec<Bound>) -> Vec<Bound> {
    bounds.sort_by_key(|bound| bound.slot);
    bounds.dedup_by(|next, kept| {
        if next.slot == kept.slot {
            kept.ranks = *kept.ranks.start().max(next.ranks.start())..=*kept.ranks.end().min(next.ranks.end());
        }
        next.slot == kept.slot
    });
    // A range that is closed at both ends is likely to drop most rows, so it goes first.
    bounds.sort_by_key(|bound| *bound.ranks.start() == i128::MIN || *bound.ranks.end() == i128::MAX);
    bounds
}

/// A join's keys: a scan drops the rows whose value in `column` is not among them.
pub struct RuntimeFilter {
    /// A position among the columns being read, not a slot.
    pub column: usize,
    pub keys: Arc<KeySet>,
}

/// A piece of a scan that can be read on any thread, at any later time.
pub struct Morsel {
    rows: usize,
    source: Source,
}

/// Everything that narrows a scan: bounds on columns, and probes of secondary indexes.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Filter {
    pub bounds: Vec<Bound>,
    pub probes: Vec<Probe>,
}

enum Source {
    Zone { segment: Arc<Segment>, zone: usize, hidden: Arc<RoaringBitmap>, cache: Arc<ColumnCache> },
    Picked { segment: Arc<Segment>, zone: usize, rows: Vec<u32>, cache: Arc<ColumnCache> },
    Memtable { memtable: Arc<Memtable>, rows: Range<usize>, snapshot: Timestamp },
    Records(Vec<Bytes>),
}

impl View {
    /// The number of stored rows, dead ones included.
    pub fn stored_rows(&self) -> usize {
        let in_memory = self.memtables.iter().map(|memtable| memtable.read().versions.len());
        self.parts().map(|part| part.segment.rows() as usize).chain(in_memory).sum()
    }

    /// Morsels of every row that `snapshot` sees, except in zones that lie outside one of the `bounds`.
    pub fn morsels(&self, snapshot: Timestamp, bounds: &[Bound]) -> Result<Vec<Morsel>> {
        Ok(self.narrowed(snapshot, &Filter { bounds: bounds.into(), probes: Vec::new() })?.0)
    }

    /// As [`Self::morsels`], but also without rows that an index rules out. Returns the ids of the indexes used, too.
    pub fn narrowed(&self, snapshot: Timestamp, filter: &Filter) -> Result<(Vec<Morsel>, BTreeSet<u64>)> {
        let mut morsels = Vec::new();
        let mut used = BTreeSet::new();
        for part in self.parts() {
            let segment = &part.segment;
            let hidden = part.marks.read().hidden(snapshot)?;
            let Some((index, picked)) = secondary::candidates(segment, &filter.probes, &hidden, u64::MAX) else {
                Morsel::push_zones(segment, hidden, &self.columns, &filter.bounds, &mut morsels);
                continue;
            };
            used.insert(index);
            if picked.is_empty() {
                continue;
            }
            for zone in 0..segment.zones() {
                let rows: Vec<_> = picked.range(segment.zone_rows(zone)).collect();
                if !rows.is_empty() && filter.bounds.iter().all(|it| segment.zone_may_hold(zone, it.slot, &it.ranks)) {
                    let segment = segment.clone();
                    let cache = self.columns.clone();
                    morsels.push(Morsel { rows: rows.len(), source: Source::Picked { segment, zone, rows, cache } });
                }
            }
        }
        for memtable in self.memtables.iter().rev() {
            for (number, versions) in memtable.read().versions.chunks(MEMTABLE_MORSEL_ROWS).enumerate() {
                let start = number * MEMTABLE_MORSEL_ROWS;
                morsels.push(Morsel {
                    rows: versions.iter().filter(|version| version.is_visible(snapshot)).count(),
                    source: Source::Memtable {
                        memtable: memtable.clone(),
                        rows: start..start + versions.len(),
                        snapshot,
                    },
                });
            }
        }
        morsels.retain(|morsel| morsel.rows > 0);
        Ok((morsels, used))
    }
}

impl Morsel {
    /// Adds the zones that have a row which is not `hidden`, and lie outside none of the `bounds`.
    pub(crate) fn push_zones(
        segment: &Arc<Segment>,
        hidden: RoaringBitmap,
        cache: &Arc<ColumnCache>,
        bounds: &[Bound],
        morsels: &mut Vec<Self>,
    ) {
        let hidden = Arc::new(hidden);
        for zone in 0..segment.zones() {
            let all = segment.zone_rows(zone);
            let rows = all.len() - hidden.range_cardinality(all) as usize;
            if rows > 0 && bounds.iter().all(|bound| segment.zone_may_hold(zone, bound.slot, &bound.ranks)) {
                let segment = segment.clone();
                let hidden = hidden.clone();
                let cache = cache.clone();
                morsels.push(Self { rows, source: Source::Zone { segment, zone, hidden, cache } });
            }
        }
    }

    /// A morsel of records that were found by key.
    pub fn of_records(records: Vec<Bytes>) -> Self {
        Self { rows: records.len(), source: Source::Records(records) }
    }

    /// The exact number of rows that [`Self::read`] returns when given no bounds.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// One array for each of `columns`, of its [`arrow_type`]. Rows outside the `bounds` may be left out.
    pub fn read(&self, columns: &[Column], bounds: &[Bound]) -> Result<Vec<ArrayRef>> {
        self.read_filtered(columns, bounds, &[])
    }

    /// As [`Self::read`], and without any row that fails one of the `runtime_filters`.
    pub fn read_filtered(
        &self,
        columns: &[Column],
        bounds: &[Bound],
        runtime_filters: &[RuntimeFilter],
    ) -> Result<Vec<ArrayRef>> {
        let decode = |records: &[Bytes]| {
            let mut decoder = Decoder::new(columns, records.len());
            decoder.push(records.iter().map(|record| windrow_codec::row::Record::new(record)))?;
            decoder.finish()
        };
        let arrays = match &self.source {
            _ if columns.is_empty() => return Ok(Vec::new()),
            Source::Records(records) => decode(records)?,
            Source::Picked { segment, zone, rows, cache } => {
                let places = || rows.iter().map(|row| row - segment.zone_rows(*zone).start).collect();
                match cache.peek(segment, *zone, columns) {
                    Some(arrays) => select::take(&arrays, places()),
                    None if rows.len() > segment.zone_blocks(*zone).len() => {
                        select::take(&cache.read(segment, *zone, columns)?, places())
                    }
                    None => decode(&rows.iter().map(|row| segment.record(*row)).collect::<Result<Vec<_>>>()?)?,
                }
            }
            Source::Memtable { memtable, rows, snapshot } => {
                let locked = memtable.read();
                let visible = locked.versions[rows.clone()].iter().filter(|version| version.is_visible(*snapshot));
                let records: Vec<_> = visible.map(|version| version.record.clone()).collect();
                drop(locked);
                decode(&records)?
            }
            Source::Zone { segment, zone, hidden, cache } => {
                let rules_out = |RuntimeFilter { column, keys }: &RuntimeFilter| {
                    let Column { slot, missing, .. } = &columns[*column];
                    missing.is_none() && !segment.zone_may_hold(*zone, *slot, &keys.ranks())
                };
                if runtime_filters.iter().any(rules_out) {
                    return decode(&[]);
                }
                let arrays = cache.read(segment, *zone, columns)?;
                let all = segment.zone_rows(*zone);
                let hidden = hidden.range(all.clone()).map(|row| row - all.start);
                return Ok(select::narrow(arrays, hidden, columns, bounds, runtime_filters));
            }
        };
        Ok(select::narrow(arrays, std::iter::empty(), columns, &[], runtime_filters))
    }
}
