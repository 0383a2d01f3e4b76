//! Reading few rows as whole records: by ranges of the key, or by what an index finds.

use bytes::Bytes;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use crate::secondary::{self, Indexes, KeyRange, Probe, Question};
use crate::store::View;
use crate::{Result, Timestamp};

/// Bytes that count as one more row against [`Read::most`].
const BYTES_PER_ROW: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    /// What is asked of the primary key. Without it the `probes` are used, or else all rows are read.
    pub keys: Option<Question>,
    pub probes: Vec<Probe>,
    /// The columns that are wanted, the key's among them. A record may have NULL for any other.
    pub slots: Vec<usize>,
    /// The read gives up rather than find more rows than this.
    pub most: usize,
}

/// The records found so far, and the room for more.
pub(crate) struct Found {
    pub records: Vec<Bytes>,
    pub room: usize,
}

impl Found {
    /// Returns false if there is no room.
    pub fn push(&mut self, record: Bytes) -> bool {
        let weight = 1 + record.len() / BYTES_PER_ROW;
        self.records.push(record);
        self.room.checked_sub(weight).map(|room| self.room = room).is_some()
    }
}

impl Read {
    /// The bytes of the keys that it names.
    pub fn key_bytes(&self) -> usize {
        let of_range = |range: &KeyRange| range.span().map_or(0, |(start, end)| start.len() + end.len());
        let of_question = |question: &Question| match question {
            Question::Within(ranges) | Question::First(ranges, _) => ranges.iter().map(of_range).sum::<usize>(),
            Question::Has(keys, _) => keys.iter().map(Vec::len).sum(),
        };
        self.keys.iter().chain(self.probes.iter().map(|probe| &probe.question)).map(of_question).sum()
    }

    /// The ranges of the key that hold every wanted row.
    pub fn ranges(&self) -> std::borrow::Cow<'_, [KeyRange]> {
        match &self.keys {
            Some(Question::Within(ranges) | Question::First(ranges, _)) => ranges.into(),
            _ => vec![KeyRange::of(Vec::new())].into(),
        }
    }
}

impl View {
    /// The records that `snapshot` sees and that may be wanted, in no order. `None` if there are too many.
    pub fn read(&self, snapshot: Timestamp, read: &Read, indexes: &Indexes) -> Result<Option<Vec<Bytes>>> {
        let mut found = Found { records: Vec::new(), room: read.most };
        // A tie on the key's first cells could take any number of rows, so such a read takes the whole range.
        let top = if let Some(Question::First(_, top)) = &read.keys {
            Some(*top).filter(|top| top.tied_cells.is_none())
        } else {
            None
        };
        let is_descending = top.is_some_and(|top| top.is_descending);
        let wanted = top.map_or(usize::MAX, |top| top.rows);
        let probes = if read.keys.is_some() { &[] } else { &read.probes[..] };
        let ranges = read.ranges();
        let skips_hidden = probes.iter().any(|probe| matches!(probe.question, Question::First(..)));
        for part in self.parts() {
            let marks = || part.marks.read();
            marks().check(snapshot)?;
            // Listing all hidden rows takes longer than testing a few, so only a top-N probe does it.
            let hidden = if skips_hidden { marks().hidden(snapshot)? } else { RoaringBitmap::new() };
            let picked = (!probes.is_empty())
                .then(|| secondary::candidates(&part.segment, probes, &hidden, found.room as u64))
                .flatten();
            let Some((_, picked)) = picked else {
                for range in &*ranges {
                    if !part.segment.read_range(
                        range,
                        &|column| read.slots.contains(&column),
                        is_descending,
                        wanted,
                        &|row| marks().is_visible(row, snapshot),
                        &mut found,
                    )? {
                        return Ok(None);
                    }
                }
                continue;
            };
            for row in &picked {
                let is_visible = marks().is_visible(row, snapshot)?;
                if is_visible && !found.push(part.segment.record(row)?) {
                    return Ok(None);
                }
            }
        }
        let ordered = |probe: &Probe| indexes.iter().find(|index| index.id == probe.index && !index.is_inverted);
        for memtable in &self.memtables {
            let is_done = match probes.iter().find_map(|probe| Some((ordered(probe)?, probe))) {
                Some((index, probe)) => memtable.read_by_index(index, &probe.question, snapshot, &mut found)?,
                None => {
                    ranges.iter().all(|range| memtable.read_range(range, is_descending, wanted, snapshot, &mut found))
                }
            };
            if !is_done {
                return Ok(None);
            }
        }
        Ok(Some(found.records))
    }
}
