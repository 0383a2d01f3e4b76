use bytes::Bytes;
use proptest::prelude::*;
use windrow_codec::row::{Record, RecordBuilder};
use windrow_codec::scbf::{CellsBuilder, Compression, Event, Field, Reader, RowGroup, Version, Writer};
use windrow_codec::{Result, Rounding, Type, Value};

use crate::allocations;
use crate::strategies::*;

/// The table as a stream of three-row groups, written through a buffer of `step` bytes.
fn write(table: &Table, step: usize) -> Vec<u8> {
    write_as(None, table, 3, step)
}

/// Version 2 if there is a `compression`.
pub fn write_as(compression: Option<Compression>, (types, rows): &Table, group_rows: usize, step: usize) -> Vec<u8> {
    let fields: Vec<_> = types.iter().enumerate().map(|(i, ty)| Field::new(format!("c{i}"), *ty)).collect();
    let writer = compression.map_or_else(|| Writer::new(&fields), |it| Writer::compressing(it, &fields));
    let (mut writer, mut stream, mut buffer) = (writer.unwrap(), Vec::new(), vec![0; step]);
    let mut drain = |writer: &mut Writer| {
        while let count @ 1.. = writer.fill(&mut buffer) {
            stream.extend_from_slice(&buffer[..count]);
        }
    };
    for rows in rows.chunks(group_rows) {
        let column = |(i, field): (usize, &Field)| {
            let mut builder = CellsBuilder::new(field.kind, 0);
            rows.iter().for_each(|row| builder.push(&row[i]).unwrap());
            builder.finish()
        };
        writer.push(&RowGroup { rows: rows.len(), columns: fields.iter().enumerate().map(column).collect() }).unwrap();
        drain(&mut writer);
    }
    writer.finish();
    drain(&mut writer);
    stream
}

/// The rows read, and whether the stream ended.
pub fn read(stream: &[u8], step: usize, on_header: impl Fn(&mut Reader)) -> Result<(Vec<Vec<Value<'static>>>, bool)> {
    let (mut reader, mut rows) = (Reader::up_to(Version::Two).with_group_limit(1 << 20), Vec::new());
    for mut piece in stream.chunks(step).map(Bytes::copy_from_slice) {
        while let Some(event) = reader.read(&mut piece)? {
            match event {
                Event::Header(_) => on_header(&mut reader),
                Event::Group(group) if !group.columns.is_empty() => {
                    for i in 0..group.rows {
                        rows.push(group.columns.iter().map(|c| Ok(c.value(i)?.into_owned())).collect::<Result<_>>()?);
                    }
                }
                _ => {}
            }
        }
    }
    Ok((rows, reader.is_finished()))
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_buffer_size_and_any_split_give_the_same_rows(table in table(), out in 1..30usize, step in 1..300usize) {
        let stream = write(&table, out);
        prop_assert_eq!(&stream, &write(&table, 1 << 16));
        prop_assert_eq!(read(&stream, step, |_| ()).unwrap(), (table.1, true));
    }

    #[test]
    fn columns_and_groups_can_be_skipped(table in table(), step in 1..300usize) {
        prop_assume!(table.0.len() > 1);
        let skip = |reader: &mut Reader| {
            reader.skip_column(0);
            reader.skip_groups(1);
        };
        let expected: Vec<_> = table.1.iter().skip(3).map(|row| row[1..].to_vec()).collect();
        prop_assert_eq!(read(&write(&table, 99), step, skip).unwrap(), (expected, true));
    }

    #[test]
    fn the_quick_ways_in_agree_with_a_cast(value in any_type().prop_flat_map(|ty| (Just(ty), value_of(ty))), to in any_type()) {
        let (from, value) = value;
        let [mut typed, mut spelled] = [0; 2].map(|_| CellsBuilder::new(from.into(), 0));
        typed.push(&value).and(spelled.push_text(&value.to_string())).unwrap();
        let cells = typed.finish();
        prop_assert_eq!(&cells, &spelled.finish());
        for (ty, stored) in [from, to].into_iter().filter_map(|ty| Some((ty, cells.stored_as(ty, true)?))) {
            let (mut builder, mut record) = (RecordBuilder::default(), Vec::new());
            stored.push(0, &mut builder);
            builder.finish(&mut record).unwrap();
            let cast = value.clone().cast(ty, Rounding::Refuse).unwrap();
            prop_assert_eq!(Record::new(&record).unwrap().get(0).unwrap(), cast.cell());
        }
    }

    #[test]
    fn a_cut_stream_never_looks_finished(table in table(), cut: prop::sample::Index) {
        let stream = write(&table, 99);
        let (rows, finished) = read(&stream[..cut.index(stream.len())], 7, |_| ()).unwrap();
        prop_assert!(!finished && table.1.starts_with(&rows));
    }

    #[test]
    fn a_garbled_stream_allocates_little(table in table(), damage in damage()) {
        let stream = garble(write(&table, 99), &damage);
        prop_assert!(allocations::largest(|| drop(read(&stream, 50, |_| ()))) < 64 << 10);
    }
}

#[test]
fn the_layout_is_fixed() {
    let table = (vec![Type::Int, Type::Text], vec![vec![7.into(), Value::Null], vec![Value::Null, "hi".into()]]);
    let expected: [&[u8]; 7] = [
        b"SCBF\x01\0\x02\0\0\0",
        b"\x02\0\0\0c0\x05\0\0\0\0\0\0\0",
        b"\x02\0\0\0c1\x1A\0\0\0\0\0\0\0",
        b"\x02\0\0\0",
        b"\x01\0\0\0\x02\x08\0\0\0\x07\0\0\0\0\0\0\0",
        b"\x01\0\0\0\x01\x0C\0\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x02\0\0\0hi",
        b"\xFF\xFF\xFF\xFF",
    ];
    assert_eq!(write(&table, 1), expected.concat());
    let uuid = write(&(vec![Type::Uuid], vec![vec![Value::Uuid(1u128.to_be_bytes())]]), 1);
    assert_eq!(uuid[uuid.len() - 20], 1, "the low half comes first");
}
