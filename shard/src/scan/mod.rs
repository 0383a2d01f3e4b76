//! Scans: a view is cut into morsels, and each is decoded into Arrow on its own.
//!
//! Nothing is merged, since a key is live in one place only. A morsel is one zone of a segment
//! with a mask of its hidden rows, the rows that an index has picked from one, or some rows of a memtable.

mod cache;
mod decode;
mod select;
mod summary;

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use arrow_array::ArrayRef;
use bytes::Bytes;
pub(crate) use cache::ColumnCache;
use decode::Decoder;
pub use decode::arrow_type;
pub(crate) use decode::decode_zone;
use roaring::RoaringBitmap;
pub use summary::Summary;
use windrow_codec::Type;
use windrow_codec::row::Cell;

use crate::secondary::{self, Probe};
use crate::segment::{Segment, rank};
use crate::store::Memtable;
use crate::{Result, Timestamp, View};

/// Rows of a memtable in one morsel.
const MEMTABLE_MORSEL_ROWS: usize = 8192;
/// Rows in memory that [`View::find`] looks through. It runs on a thread that others are waiting for.
const FOUND_MEMTABLE_ROWS_MAX: usize = 1 << 15;

/// A column to read: its place in the record, and its type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub slot: usize,
    pub ty: Type,
    /// A record of one cell, which stands in where a row ends before this column. Zones know nothing
    /// of it, so such a column must have no [`Bound`].
    pub missing: Option<Bytes>,
}

/// Says that only rows whose column lies in a range, ends included, are of interest.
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

/// Makes one bound of all that are on the same column.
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

/// A piece of a scan that can be read on any thread, at any later time.
pub struct Morsel {
    rows: usize,
    source: Source,
}

/// All that narrows a scan.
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
    /// Every row that `snapshot` sees, less zones that lie outside one of the `bounds`.
    pub fn morsels(&self, snapshot: Timestamp, bounds: &[Bound]) -> Result<Vec<Morsel>> {
        Ok(self.narrowed(snapshot, &Filter { bounds: bounds.into(), probes: Vec::new() })?.0)
    }

    /// As [`Self::morsels`], and less rows that an index rules out. Also gives the indexes that were of use.
    pub fn narrowed(&self, snapshot: Timestamp, filter: &Filter) -> Result<(Vec<Morsel>, BTreeSet<u64>)> {
        let (mut morsels, mut used) = (Vec::new(), BTreeSet::new());
        for part in self.parts() {
            let (segment, hidden) = (&part.segment, part.marks.read().hidden(snapshot)?);
            let Some((index, picked)) = secondary::candidates(segment, &filter.probes, &hidden) else {
                Morsel::push_zones(segment, hidden, &self.columns, &filter.bounds, &mut morsels);
                continue;
            };
            used.insert(index);
            for zone in (0..segment.zones()).filter(|_| !picked.is_empty()) {
                let rows: Vec<_> = picked.range(segment.zone_rows(zone)).collect();
                if !rows.is_empty() && filter.bounds.iter().all(|it| segment.zone_may_hold(zone, it.slot, &it.ranks)) {
                    let (segment, cache) = (segment.clone(), self.columns.clone());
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

    /// The records that `snapshot` sees and that are `wanted`, which only those that answer the `probes` are.
    /// `None` if a segment has no index of use, or if there may be over `most`.
    pub fn find(
        &self,
        snapshot: Timestamp,
        probes: &[Probe],
        most: usize,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> Result<Option<Vec<Bytes>>> {
        let (mut records, mut room) = (Vec::new(), most as u64);
        for part in self.parts() {
            let picked = secondary::candidates(&part.segment, probes, &RoaringBitmap::new());
            let Some((_, picked)) = picked.filter(|(_, picked)| picked.len() <= room) else { return Ok(None) };
            room -= picked.len();
            for row in &picked {
                if part.marks.read().is_visible(row, snapshot)? {
                    records.extend(Some(part.segment.record(row)?).filter(|record| wanted(record)));
                }
            }
        }
        if self.memtables.iter().map(|memtable| memtable.read().versions.len()).sum::<usize>() > FOUND_MEMTABLE_ROWS_MAX
        {
            return Ok(None);
        }
        for memtable in &self.memtables {
            let memtable = memtable.read();
            let found = memtable.versions.iter().filter(|row| row.is_visible(snapshot) && wanted(&row.record));
            records.extend(found.map(|row| row.record.clone()).take(most + 1));
        }
        Ok(Some(records).filter(|records| records.len() <= most))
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
                let (segment, hidden, cache) = (segment.clone(), hidden.clone(), cache.clone());
                morsels.push(Self { rows, source: Source::Zone { segment, zone, hidden, cache } });
            }
        }
    }

    /// A morsel of records that were found by key.
    pub fn of_records(records: Vec<Bytes>) -> Self {
        Self { rows: records.len(), source: Source::Records(records) }
    }

    /// Exactly how many rows [`Self::read`] gives, unless it has bounds.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// One array for each of `columns`, of its [`arrow_type`]. Rows outside the `bounds` may be left out.
    pub fn read(&self, columns: &[Column], bounds: &[Bound]) -> Result<Vec<ArrayRef>> {
        let decode = |records: &[Bytes]| {
            let mut decoder = Decoder::new(columns, records.len());
            decoder.push(records.iter().map(|record| windrow_codec::row::Record::new(record)))?;
            decoder.finish()
        };
        match &self.source {
            _ if columns.is_empty() => Ok(Vec::new()),
            Source::Records(records) => decode(records),
            Source::Picked { segment, zone, rows, cache } => {
                let arrays = match cache.peek(segment, *zone, columns) {
                    Some(arrays) => arrays,
                    None if rows.len() > segment.zone_blocks(*zone).len() => cache.read(segment, *zone, columns)?,
                    None => return decode(&rows.iter().map(|row| segment.record(*row)).collect::<Result<Vec<_>>>()?),
                };
                Ok(select::take(&arrays, rows.iter().map(|row| row - segment.zone_rows(*zone).start).collect()))
            }
            Source::Memtable { memtable, rows, snapshot } => {
                let locked = memtable.read();
                let visible = locked.versions[rows.clone()].iter().filter(|version| version.is_visible(*snapshot));
                let records: Vec<_> = visible.map(|version| version.record.clone()).collect();
                drop(locked);
                decode(&records)
            }
            Source::Zone { segment, zone, hidden, cache } => {
                let (arrays, all) = (cache.read(segment, *zone, columns)?, segment.zone_rows(*zone));
                if self.rows == all.len() && bounds.is_empty() {
                    return Ok(arrays);
                }
                let mut rows = Vec::with_capacity(self.rows);
                let mut next = 0;
                for gap in hidden.range(all.clone()).chain([all.end]).map(|row| row - all.start) {
                    rows.extend(next..gap);
                    next = gap + 1;
                }
                select::narrow(&mut rows, &arrays, columns, bounds);
                // Copying most of a zone would cost more than it saves whoever filters next.
                let worth_copying = self.rows < all.len() || rows.len() < all.len() / 2;
                Ok(if worth_copying { select::take(&arrays, rows) } else { arrays })
            }
        }
    }
}
