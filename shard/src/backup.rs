//! Backups: exports a shard's rows at a snapshot as files, and reads such files back.
//!
//! Segments are copied unchanged, so one that has not been compacted since the last backup is the same file.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use roaring::RoaringBitmap;
use windrow_codec::row::Record;

use crate::columns::ColumnCache;
use crate::file::{Format, HEADER_BYTES};
use crate::scan::Morsel;
use crate::segment::{Segment, SegmentName};
use crate::{Env, Result, ShardError, Timestamp, View, mapping};

/// File kind: a segment, unchanged.
pub const SEGMENT: &str = "segment";
/// File kind: the next segment's rows that the snapshot does not see. The tail is their numbers,
/// in the portable Roaring format.
pub const HIDDEN: &str = "hidden";
/// File kind: a memtable's rows. The tail is native rows, end to end.
pub const ROWS: &str = "rows";

const HIDDEN_FORMAT: Format = Format { magic: *b"WRBH", version: 1 };
const ROWS_FORMAT: Format = Format { magic: *b"WRBR", version: 1 };
/// Rows of a `ROWS` file that are decoded at a time.
const MORSEL_ROWS_MAX: usize = 8192;

pub struct File {
    pub kind: &'static str,
    pub blake3: Vec<u8>,
    /// Rows in this file that the snapshot sees.
    pub rows: u64,
    data: Bytes,
}

impl File {
    fn sealed(kind: &'static str, format: &Format, rows: usize, tail: &[u8]) -> Self {
        let mut data = vec![0; HEADER_BYTES];
        format.finish_file(&mut data, rows as u32, tail);
        Self { kind, blake3: blake3::hash(&data).as_bytes().into(), rows: rows as u64, data: data.into() }
    }

    pub fn bytes(&self) -> usize {
        self.data.len()
    }

    /// Copies out a range of the file. The caller must check the hash, since an unreadable page reads as zeros.
    pub fn read(&self, range: Range<usize>) -> Vec<u8> {
        mapping::guarded(|| self.data[range].to_vec())
    }
}

impl View {
    pub fn files(&self, snapshot: Timestamp) -> Result<Vec<File>> {
        let mut files = Vec::new();
        for part in self.parts() {
            let segment = &part.segment;
            let mut hidden = part.marks.read().hidden(snapshot)?;
            let rows = u64::from(segment.rows()) - hidden.len();
            if rows > 0 && !hidden.is_empty() {
                let mut tail = Vec::new();
                hidden.optimize();
                hidden.serialize_into(&mut tail).expect("writing to a Vec cannot fail");
                files.push(File::sealed(HIDDEN, &HIDDEN_FORMAT, 0, &tail));
            }
            let blake3 = segment.name().hash().into();
            let data = segment.file().clone();
            files.extend((rows > 0).then_some(File { kind: SEGMENT, blake3, rows, data }));
        }
        for memtable in &self.memtables {
            let visible = |rows: &[crate::store::Version]| {
                rows.iter().filter(|row| row.is_visible(snapshot)).map(|row| row.record.clone()).collect::<Vec<_>>()
            };
            let records = visible(&memtable.read().versions);
            files.extend(
                (!records.is_empty()).then(|| File::sealed(ROWS, &ROWS_FORMAT, records.len(), &records.concat())),
            );
        }
        Ok(files)
    }
}

/// Reads a table's backup files, which must be given in the order in which they were made.
#[derive(Default)]
pub struct Reader(RoaringBitmap);

impl Reader {
    pub fn morsels(&mut self, env: &Env, kind: &str, file: Bytes) -> Result<Vec<Morsel>> {
        let path = Path::new(kind);
        let mut morsels = Vec::new();
        match kind {
            HIDDEN => {
                let hidden = RoaringBitmap::deserialize_from(&HIDDEN_FORMAT.open(path, &file)?[..]);
                self.0 = hidden.map_err(|error| ShardError::corrupt(path, error))?;
            }
            SEGMENT => {
                let name = SegmentName::new(env.segments.new_id(), &[]);
                let segment = Segment::of_file(&env.segments.commons, path.into(), &name, file)?;
                Morsel::push_zones(
                    &segment,
                    std::mem::take(&mut self.0),
                    &ColumnCache::new(0).into(),
                    &[],
                    &mut morsels,
                );
            }
            ROWS => {
                let tail = ROWS_FORMAT.open(path, &file)?;
                let records = Record::all(&tail).map(|record| Ok(tail.slice_ref(record?.bytes())));
                let records = records.collect::<Result<Vec<_>>>()?;
                morsels.extend(records.chunks(MORSEL_ROWS_MAX).map(|records| Morsel::of_records(records.into())));
            }
            _ => return Err(ShardError::corrupt(path, "no file is of this kind")),
        }
        Ok(morsels)
    }
}
