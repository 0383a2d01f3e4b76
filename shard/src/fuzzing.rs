//! An entry point for fuzzers, which could never get past a checksum by themselves.

use windrow_codec::row::Record;
use windrow_codec::{Type, key};

use crate::columns::ColumnCache;
use crate::file::HEADER_BYTES;
use crate::scan::{Column, Morsel, Summary};
use crate::segment::block::BlockWriter;
use crate::segment::index::{BlockEntry, Bounds, Index, Zone};
use crate::segment::{Cursor, FORMAT, Segment, SegmentCommons, SegmentId, SegmentName, stripe};
use crate::{Result, Tuning};

/// Builds a segment of `blocks` with valid checksums, applies `changes` to its index, and reads it in every way.
/// An input that begins with native rows is encoded from them. Any other is used as a raw block of three rows.
pub fn read_segment(blocks: &[Vec<u8>], is_compressed: bool, changes: &[(u16, u8)]) -> Result<()> {
    let mut file = vec![0; HEADER_BYTES];
    let mut index = Index { key_columns: vec![0], ..Index::default() };
    index.symbols.extend(is_compressed.then(|| std::array::from_fn(|code| [code as u8 % 16; 9])));
    for given in blocks {
        let mut writer = BlockWriter::default();
        let mut block = given.clone();
        let first_row = index.rows;
        let is_sound = |record: &Record<'_>| BlockWriter::default().push(*record).is_ok();
        for record in Record::all(given).map_while(|it| it.ok().filter(is_sound)).take(stripe::ROWS_MAX) {
            writer.push(record)?;
            index.last_key.clear();
            key::push_columns(record, &[0], &mut index.last_key)?;
            if index.rows == first_row {
                index.first_keys.extend(&index.last_key);
            }
            index.rows += 1;
        }
        if index.rows == first_row {
            index.rows += 3;
        } else {
            writer.end_block();
            writer.end_zone(&mut index.symbols, |made, _| {
                made.clone_into(&mut block);
                Ok(())
            })?;
        }
        let packed = if is_compressed { zstd::bulk::compress(&block, -5).ok() } else { None };
        let stored = packed.as_ref().unwrap_or(&block);
        index.zones.push(Zone { first_block: index.blocks.len() as u32, columns: vec![Bounds::EMPTY] });
        index.blocks.push(BlockEntry {
            offset: file.len() as u32,
            stored_bytes: stored.len() as u32,
            raw_bytes: block.len() as u32,
            crc: crc32fast::hash(stored),
            first_row,
            key_end: index.first_keys.len() as u32,
            continues_key: first_row % 2 == 1,
        });
        file.extend_from_slice(stored);
    }
    index.filter = vec![0xFF; 64];
    let mut tail = rkyv::to_bytes::<rkyv::rancor::Error>(&index).expect("an index is plain data").to_vec();
    let length = tail.len();
    changes.iter().for_each(|(place, byte)| tail[usize::from(*place) % length] = *byte);
    FORMAT.finish_file(&mut file, index.rows, &tail);

    thread_local!(static TUNING: Tuning = Tuning::for_memory(1 << 20));
    let commons = TUNING.with(SegmentCommons::new).into();
    let name = SegmentName::new(SegmentId(0), &[]);
    let segment = Segment::of_file(&commons, "fuzzed".into(), &name, file.into())?;
    let find = |key: &[u8]| segment.find(key, key::hash(key), |_| Ok(false));
    [segment.first_key(), segment.last_key(), &index.last_key].into_iter().for_each(|key| drop(find(key)));
    let mut morsels = Vec::new();
    Morsel::push_zones(&segment, [1].into(), &ColumnCache::new(0).into(), &[], &mut morsels);
    Summary::of(&morsels, 0);
    let types =
        [Type::BigInt, Type::Text, Type::Double, Type::Boolean, Type::Uuid, Type::Numeric { precision: 38, scale: 2 }];
    for (morsel, (slot, ty)) in
        morsels.iter().flat_map(|morsel| types.into_iter().enumerate().map(move |it| (morsel, it)))
    {
        drop(morsel.read(&[Column { slot, ty, missing: None }], &[]));
    }
    drop(segment.any_key(|row, _| segment.record(row).map(|_| false)));
    let mut cursor = Cursor::new(&segment);
    while cursor.advance()? {
        find(cursor.key())?;
    }
    Ok(())
}
