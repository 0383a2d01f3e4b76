//! Reading a memtable by ranges of its key, or of a secondary index.
//!
//! An index of a memtable is made by its first reader, and each reader adds the rows that have come since. So writes
//! never wait for one, and an index that is not asked costs nothing.

use std::collections::BTreeSet;

use windrow_codec::key;

use super::memtable::Memtable;
use crate::scan::Morsel;
use crate::scan::read::Found;
use crate::secondary::{Index, KEY_BYTES_MAX, KeyRange, Question};
use crate::{Result, Timestamp};

/// Memory that an entry takes beside its key.
const ENTRY_OVERHEAD_BYTES: usize = 48;
/// Rows whose keys are computed at a time.
const BATCH_ROWS: usize = 1024;

#[derive(Default)]
pub struct MemtableIndex {
    /// How many of the memtable's rows it covers.
    rows: usize,
    entries: BTreeSet<(Box<[u8]>, u32)>,
    /// Rows whose keys could not be computed. Any of them may be wanted.
    unkeyed: Vec<u32>,
}

impl Memtable {
    /// Adds the first `wanted` visible rows of a range. Returns false if there is no room for them.
    pub(crate) fn read_range(
        &self,
        range: &KeyRange,
        is_descending: bool,
        wanted: usize,
        snapshot: Timestamp,
        found: &mut Found,
    ) -> bool {
        let rows = self.read();
        let Some((start, end)) = (!rows.newest.is_empty()).then(|| range.span()).flatten() else { return true };
        let mut keys =
            rows.newest.range::<[u8], _>((std::ops::Bound::Included(&start[..]), std::ops::Bound::Excluded(&end[..])));
        let newest = std::iter::from_fn(|| if is_descending { keys.next_back() } else { keys.next() });
        let visible = newest.filter_map(|(_, row)| {
            rows.chain(Some(*row)).find(|(_, it)| it.born <= snapshot).filter(|(_, it)| it.is_visible(snapshot))
        });
        visible.take(wanted).all(|(_, version)| found.push(version.record.clone()))
    }

    fn catch_up(&self, own: &mut MemtableIndex, index: &Index) -> Result<()> {
        loop {
            let records: Vec<_> = self.read().versions[own.rows..]
                .iter()
                .take(BATCH_ROWS)
                .map(|version| version.record.clone())
                .collect();
            let rows = own.rows as u32..(own.rows + records.len()) as u32;
            if rows.is_empty() {
                return Ok(());
            }
            let columns = Morsel::of_records(records).read(&index.columns, &[])?;
            let mut add = |row: usize, key: &[u8]| {
                let key = &key[..key.len().min(KEY_BYTES_MAX)];
                self.add_bytes(key.len() + ENTRY_OVERHEAD_BYTES);
                own.entries.insert((key.into(), rows.start + row as u32));
            };
            if !index.keys.of(&columns, rows.len(), &mut add) {
                own.unkeyed.extend(rows.clone());
            }
            own.rows = rows.end as usize;
        }
    }

    /// Adds the visible rows that may answer a question to an ordered index. Returns false if there is no room.
    pub(crate) fn read_by_index(
        &self,
        index: &Index,
        question: &Question,
        snapshot: Timestamp,
        found: &mut Found,
    ) -> Result<bool> {
        let (ranges, top) = match question {
            _ if self.read().versions.is_empty() => return Ok(true),
            Question::Within(ranges) => (ranges, None),
            Question::First(ranges, top) => (ranges, Some(top)),
            Question::Has(..) => {
                return Ok(self.read_range(&KeyRange::of(Vec::new()), false, usize::MAX, snapshot, found));
            }
        };
        let mut indexes = self.indexes.lock();
        let own = indexes.entry(index.id).or_default();
        self.catch_up(own, index)?;
        let rows = self.read();
        let visible = |row: &u32| Some(&rows.versions[*row as usize]).filter(|version| version.is_visible(snapshot));
        let mut taken = 0;
        // Once there are enough rows, this is the prefix that a key needs to tie with the last of them.
        let mut tie = None::<&[u8]>;
        'ranges: for (start, end) in ranges.iter().filter_map(KeyRange::span) {
            let mut entries = own.entries.range((start.into(), 0)..(end.into(), 0));
            while let Some((key, row)) =
                if top.is_some_and(|top| top.is_descending) { entries.next_back() } else { entries.next() }
            {
                if tie.is_some_and(|tie| !key.starts_with(tie)) {
                    break 'ranges;
                }
                let Some(version) = visible(row) else { continue };
                if !found.push(version.record.clone()) {
                    return Ok(false);
                }
                taken += 1;
                match top.filter(|top| taken >= top.rows && tie.is_none()).map(|top| top.tied_cells) {
                    Some(Some(cells)) => tie = Some(key::first_cells(key, cells)),
                    Some(None) if key.len() >= KEY_BYTES_MAX => tie = Some(key),
                    Some(None) => break 'ranges,
                    None => {}
                }
            }
        }
        Ok(own.unkeyed.iter().filter_map(visible).all(|version| found.push(version.record.clone())))
    }
}
