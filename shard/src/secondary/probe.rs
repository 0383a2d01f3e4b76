//! Asking a segment's indexes which of its rows a scan needs.

use std::ops::{Bound, Range};

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use windrow_codec::key;

use super::KEY_BYTES_MAX;
use crate::segment::Segment;
use crate::segment::secondary_file::{Entry, IndexFile, Section};

/// If more than one row in this many is a candidate, a scan is cheaper than fetching them singly.
const ROWS_PER_CANDIDATE_MIN: u32 = 16;
/// Up to this many candidates are worth fetching singly, even from a small segment.
const CANDIDATES_MIN: u32 = 64;
/// A posting list this many times longer than the candidates costs more to read than it would save.
const LIST_RATIO_MAX: u64 = 512;

/// A condition on one index's keys, which every wanted row satisfies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probe {
    pub index: u64,
    pub question: Question,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// The row's key lies in one of the ranges.
    Within(Vec<KeyRange>),
    /// The row is among the first `Top::rows` in the ranges, which are taken in order (ORDER BY with LIMIT).
    First(Vec<KeyRange>, Top),
    /// The row has at least the given number (1 or more) of these keys.
    Has(Vec<Vec<u8>>, usize),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Top {
    pub rows: usize,
    pub is_descending: bool,
    /// Also find rows that tie with the last one on this many leading key cells. With `None`, ties are cut anywhere.
    pub tied_cells: Option<usize>,
}

/// A range of keys. Each end is compared with a key's prefix of the same length, so an empty inclusive end is open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyRange {
    pub low: Bound<Vec<u8>>,
    pub high: Bound<Vec<u8>>,
}

impl KeyRange {
    /// The keys that begin with `prefix`.
    pub fn of(prefix: Vec<u8>) -> Self {
        Self { low: Bound::Included(prefix.clone()), high: Bound::Included(prefix) }
    }

    /// Whether both ends fit in [`KEY_BYTES_MAX`], so that truncated keys compare with them as whole keys would.
    pub fn is_short(&self) -> bool {
        let length =
            |end: &Bound<Vec<u8>>| if let Bound::Included(it) | Bound::Excluded(it) = end { it.len() } else { 0 };
        length(&self.low).max(length(&self.high)) <= KEY_BYTES_MAX
    }

    fn is_beyond(end: &Bound<Vec<u8>>, key: &[u8], side: std::cmp::Ordering) -> bool {
        let order = |end: &[u8]| key[..key.len().min(end.len())].cmp(end);
        match end {
            Bound::Included(end) => order(end) == side,
            Bound::Excluded(end) => order(end) != side.reverse(),
            Bound::Unbounded => false,
        }
    }

    pub(crate) fn is_below(&self, key: &[u8]) -> bool {
        Self::is_beyond(&self.low, key, std::cmp::Ordering::Less)
    }

    pub(crate) fn is_above(&self, key: &[u8]) -> bool {
        Self::is_beyond(&self.high, key, std::cmp::Ordering::Greater)
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        !self.is_below(key) && !self.is_above(key)
    }

    /// The least key within it, and the least beyond it; `None` if it is empty.
    pub(crate) fn span(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        // The least bytes that are greater than every key with this prefix. No key is that long and all ones.
        let after = |prefix: &[u8]| match prefix.iter().rposition(|byte| *byte != 0xFF) {
            Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
            None => vec![0xFF; prefix.len() + 64],
        };
        let start = match &self.low {
            Bound::Included(prefix) => prefix.clone(),
            Bound::Excluded(prefix) => after(prefix),
            Bound::Unbounded => Vec::new(),
        };
        let end = match &self.high {
            Bound::Included(prefix) => after(prefix),
            Bound::Excluded(prefix) => prefix.clone(),
            Bound::Unbounded => after(&[]),
        };
        (start < end).then_some((start, end))
    }

    fn blocks(&self, section: &Section) -> Range<usize> {
        section.blocks_before(|key| self.is_below(key)).saturating_sub(1)
            ..section.blocks_before(|key| !self.is_above(key))
    }
}

/// One look-up. Each of its steps gives `None` once a scan would be cheaper, or if the file is damaged.
struct Search<'a> {
    file: &'a IndexFile,
    hidden: &'a RoaringBitmap,
    most: u64,
    found: Vec<u32>,
}

impl Search<'_> {
    fn has_room(&self, rows: u64) -> Option<()> {
        (self.found.len() as u64 + rows <= self.most).then_some(())
    }

    fn within(&mut self, section: &Section, range: &KeyRange) -> Option<()> {
        let blocks = range.blocks(section);
        if blocks.len() > 2 {
            self.has_room(section.rows_before[blocks.end - 1] - section.rows_before[blocks.start + 1])?;
        }
        for number in blocks {
            let block = self.file.block(section, number)?;
            let entries = Entry::all(&block).skip_while(|entry| range.is_below(entry.key));
            for entry in entries.take_while(|entry| !range.is_above(entry.key)) {
                self.has_room(entry.count)?;
                self.found.extend(entry.rows());
            }
        }
        Some(())
    }

    fn first(&mut self, section: &Section, ranges: &[KeyRange], top: Top) -> Option<()> {
        // Once there are enough rows, `tie` is the prefix that a key needs to tie with the last of them.
        let enough = self.found.len().saturating_add(top.rows);
        let mut tie = None::<Vec<u8>>;
        for range in ranges {
            let mut blocks = range.blocks(section);
            while let Some(number) = if top.is_descending { blocks.next_back() } else { blocks.next() } {
                let block = self.file.block(section, number)?;
                let mut entries: Vec<_> = Entry::all(&block).filter(|entry| range.holds(entry.key)).collect();
                if top.is_descending {
                    entries.reverse();
                }
                for entry in entries {
                    if tie.as_ref().is_some_and(|tie| !entry.key.starts_with(tie)) {
                        return Some(());
                    }
                    let are_alike = top.tied_cells.is_none() && entry.key.len() < KEY_BYTES_MAX;
                    let wanted = if are_alike { enough.saturating_sub(self.found.len()) } else { usize::MAX };
                    self.found.extend(entry.rows().filter(|row| !self.hidden.contains(*row)).take(wanted));
                    self.has_room(0)?;
                    match top.tied_cells {
                        _ if self.found.len() < enough => {}
                        Some(cells) => tie = Some(key::first_cells(entry.key, cells).into()),
                        None => return Some(()),
                    }
                }
            }
        }
        Some(())
    }

    fn has(&mut self, section: &Section, keys: &[Vec<u8>], least: usize) -> Option<()> {
        // Rarest first, going by the size of their blocks, so that the longest lists need never be opened.
        let mut lists: Vec<_> =
            keys.iter().map(|key| (key, section.blocks_before(|first| first <= &key[..]))).collect();
        let size = |after: usize| match (after.checked_sub(1), section.rows_before.get(after)) {
            (Some(block), Some(next)) => next - section.rows_before[block],
            _ => 0,
        };
        lists.sort_by_key(|(_, after)| size(*after));
        let rows = |(key, after): &(&Vec<u8>, usize)| {
            let block = after.checked_sub(1).map_or(Some(Vec::new()), |block| self.file.block(section, block))?;
            let mut rows = Vec::with_capacity(block.len());
            if let Some(entry) = Entry::all(&block).find(|entry| entry.key == &key[..]) {
                entry.rows().for_each(|row| rows.push(row));
            }
            Some(rows)
        };
        // A row that is in none of the `seeds` lists cannot be in enough of the rest.
        let (seeds, rest) = lists.split_at((keys.len() + 1).saturating_sub(least).min(keys.len()));
        let mut all = Vec::new();
        for list in seeds {
            all.extend(rows(list)?);
            (all.len() as u64 <= 2 * u64::from(ROWS_PER_CANDIDATE_MIN) * self.most).then_some(())?;
        }
        all.sort();
        // Each candidate row, and how many more lists it may be missing from.
        let mut candidates: Vec<_> = all.chunk_by(|a, b| a == b).map(|same| (same[0], same.len() - 1)).collect();
        for list in rest {
            if size(list.1) >= LIST_RATIO_MAX * candidates.len() as u64 && size(list.1) > 0 {
                break;
            }
            let rows = rows(list)?;
            let mut at = 0;
            candidates.retain_mut(|(row, spare)| {
                at += count_below(&rows[at..], *row);
                rows.get(at) == Some(row) || spare.checked_sub(1).map(|less| *spare = less).is_some()
            });
        }
        self.has_room(candidates.len() as u64)?;
        self.found.extend(candidates.into_iter().map(|(row, _)| row));
        Some(())
    }
}

/// Counts the sorted `rows` below `limit`. It compares several at a time, as a branch on each would be mispredicted.
#[inline]
fn count_below(rows: &[u32], limit: u32) -> usize {
    let mut count = 0;
    let (groups, rest) = rows.as_chunks::<8>();
    for group in groups {
        let below = group.iter().map(|row| usize::from(*row < limit)).sum::<usize>();
        count += below;
        if below < group.len() {
            return count;
        }
    }
    count + rest.partition_point(|row| *row < limit)
}

fn ask(
    segment: &Segment,
    file: &IndexFile,
    question: &Question,
    hidden: &RoaringBitmap,
    most: u64,
) -> Option<RoaringBitmap> {
    let most = most.min((segment.rows() / ROWS_PER_CANDIDATE_MIN).max(CANDIDATES_MIN).into());
    let mut search = Search { file, hidden, most, found: Vec::new() };
    for section in &file.sections {
        match question {
            Question::Within(ranges) => ranges.iter().try_for_each(|range| search.within(section, range))?,
            Question::First(ranges, top) => search.first(section, ranges, *top)?,
            Question::Has(keys, least) => search.has(section, keys, *least)?,
        }
    }
    search.found.sort_unstable();
    let mut rows = RoaringBitmap::from_iter(search.found);
    file.unkeyed_zones.iter().for_each(|zone| _ = rows.insert_range(segment.zone_rows(*zone as usize)));
    Some(rows - hidden)
}

/// The id of the first index used, and the rows that are not `hidden` and may match. `None` if no index is usable;
/// one that finds more than `most` rows is not.
pub fn candidates(
    segment: &Segment,
    probes: &[Probe],
    hidden: &RoaringBitmap,
    most: u64,
) -> Option<(u64, RoaringBitmap)> {
    let files = segment.indexes.load();
    let mut found = None::<(u64, RoaringBitmap)>;
    for Probe { index, question } in probes {
        let file = files.iter().find(|file| file.id == *index && !file.is_damaged());
        match (&mut found, file.and_then(|file| ask(segment, file, question, hidden, most))) {
            (_, None) => continue,
            (Some((_, rows)), Some(more)) => *rows &= more,
            (None, Some(rows)) => found = Some((*index, rows)),
        }
        if found.as_ref().is_some_and(|(_, rows)| rows.len() <= 1) {
            break;
        }
    }
    found
}
