use std::io::{Cursor, Read, Seek, SeekFrom};

use proptest::prelude::*;
use windrow_codec::scbf::{Compression, FileReader, Reader, Statistics};
use windrow_codec::{SqlState, Type, Value, key};

use crate::allocations;
use crate::scbf::{read, write_as};
use crate::strategies::*;

fn compression() -> impl Strategy<Value = Compression> {
    prop::sample::select(&[Compression::None, Compression::Lz4, Compression::Zstd][..])
}

/// A table whose rows repeat, so that dictionaries and compression pay.
fn repetitive() -> impl Strategy<Value = Table> {
    (table(), prop::collection::vec(any::<prop::sample::Index>(), 0..90)).prop_map(|((types, rows), picks)| {
        (types, picks.iter().filter(|_| !rows.is_empty()).map(|pick| pick.get(&rows).clone()).collect())
    })
}

fn numbers(values: impl Iterator<Item = i64>) -> Table {
    (vec![Type::BigInt, Type::Text], values.map(|v| vec![v.into(), format!("row number {v}").into()]).collect())
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_split_gives_the_same_rows(table in repetitive(), how in compression(), group in 1..80usize, step in 1..300usize) {
        prop_assert_eq!(read(&write_as(Some(how), &table, group, step), step, |_| ()).unwrap(), (table.1, true));
    }

    #[test]
    fn columns_and_groups_can_be_skipped(table in repetitive(), how in compression(), step in 1..300usize) {
        prop_assume!(table.0.len() > 1);
        let skip = |reader: &mut Reader| {
            reader.skip_column(0);
            reader.skip_groups(1);
        };
        let expected: Vec<_> = table.1.iter().skip(20).map(|row| row[1..].to_vec()).collect();
        prop_assert_eq!(read(&write_as(Some(how), &table, 20, 99), step, skip).unwrap(), (expected, true));
    }

    #[test]
    fn statistics_are_those_of_the_values(table in repetitive()) {
        prop_assume!(!table.1.is_empty());
        let mut found = Vec::new();
        let mut file = FileReader::open(Cursor::new(write_as(Some(Compression::None), &table, 99, 99))).unwrap();
        file.next_where(|columns| { found = columns.to_vec(); true }).unwrap();
        let sort_key = |value: &Value<'_>| {
            let mut bytes = Vec::new();
            match value {
                Value::Text(text) => bytes.extend(text.bytes().take(32)),
                Value::Bytes(data) => bytes.extend(data.iter().take(32)),
                other => key::push(other.cell(), &mut bytes),
            }
            bytes
        };
        for (column, ty) in table.0.iter().enumerate() {
            let keys: Vec<_> = table.1.iter().map(|row| &row[column]).filter(|it| !it.is_null()).map(sort_key).collect();
            prop_assert_eq!(found[column].nulls, table.1.len() - keys.len());
            let ends = found[column].bounds.as_ref().map(|ends| [0, 1].map(|end| match ends.kind().width() {
                Some(_) => sort_key(&ends.value(end).unwrap()),
                None => ends.bytes(end).to_vec(),
            }));
            let expected = keys.iter().min().zip(keys.iter().max()).map(|(least, most)| [least.clone(), most.clone()]);
            prop_assert_eq!(ends, expected.filter(|_| *ty != Type::Jsonb));
        }
    }

    #[test]
    fn a_cut_stream_never_looks_finished(table in repetitive(), how in compression(), cut: prop::sample::Index) {
        let stream = write_as(Some(how), &table, 30, 99);
        let stream = &stream[..cut.index(stream.len())];
        let (rows, finished) = read(stream, 7, |_| ()).unwrap();
        prop_assert!(!finished && table.1.starts_with(&rows));
        prop_assert!(FileReader::open(Cursor::new(stream)).and_then(|mut file| file.next_where(|_| false)).is_err());
    }

    #[test]
    fn a_garbled_stream_stays_near_the_limit(table in repetitive(), how in compression(), damage in damage()) {
        let mut stream = garble(write_as(Some(how), &table, 40, 99), &damage).into();
        let mut reader = Reader::up_to(windrow_codec::scbf::Version::Two).with_group_limit(1 << 16);
        let read_all = || while let Ok(Some(_)) = reader.read(&mut stream) {};
        prop_assert!(allocations::largest(read_all) <= 1 << 19);
    }
}

#[test]
fn every_width_of_integers_is_used() {
    for (span, bits) in [(0, 0), (1, 1), (3, 2), (4, 4), (255, 8), (256, 16), (u32::MAX.into(), 32), (1 << 32, 64)] {
        let rows = (0..801).map(|row| vec![Value::Int(i64::MAX - row % 2 * span)]).collect();
        let table = (vec![Type::BigInt], rows);
        let stream = write_as(Some(Compression::None), &table, 801, 99);
        assert_eq!(stream.len() / 100, bits, "a span of {span}");
        assert_eq!(read(&stream, 99, |_| ()).unwrap(), (table.1, true));
    }
}

#[test]
fn the_layout_is_fixed() {
    let rows = [Value::Int(7), Value::Null, Value::Int(9), Value::Int(8)].map(|number| vec![number, "hi".into()]);
    let expected: [&[u8]; 9] = [
        b"SCBF\x02\0\x02\0\0\0\x02\0\0\0c0\x05\0\0\0\0\0\0\0\x02\0\0\0c1\x1A\0\0\0\0\0\0\0",
        b"\x04\0\0\0\x2E\0\0\0",
        b"\x0F\0\0\0\x0F\0\0\0\x01\0\0\0\0\x01\x01\x04\x07\0\0\0\x04\x09\0\0\0",
        b"\x20\0\0\0\x20\0\0\0\0\0\0\0\0\x02\x01\x02hi\x02hi",
        b"\x02\x07\0\0\0\0\0\0\0\x01\0\0\0\x02\x68",
        b"\x01\0\0\0\x02\0\0\0\0\0\0\0\x01\0\0\0\0",
        b"\0\0\0\0\0\0\0\0\x01\0\0\0\0",
        b"hi",
        b"\xFF\xFF\xFF\xFF",
    ];
    assert_eq!(write_as(Some(Compression::Lz4), &(vec![Type::Int, Type::Text], rows.into()), 4, 1), expected.concat());
}

#[test]
fn a_few_bytes_cannot_claim_unbounded_memory() {
    let mut stream = write_as(Some(Compression::None), &(vec![Type::BigInt], vec![vec![1.into()]]), 1, 99);
    stream[24..28].copy_from_slice(&i32::MAX.to_le_bytes());
    assert_eq!(read(&stream, 99, |_| ()).unwrap_err().state(), SqlState::LIMIT_EXCEEDED);
}

struct Counted<'a>(Cursor<Vec<u8>>, &'a mut usize);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer).inspect(|bytes| *self.1 += bytes)
    }
}

impl Seek for Counted<'_> {
    fn seek(&mut self, to: SeekFrom) -> std::io::Result<u64> {
        self.0.seek(to)
    }
}

#[test]
fn a_file_is_read_only_where_it_is_wanted() {
    for compression in [None, Some(Compression::None)] {
        let (stream, mut bytes_read) = (write_as(compression, &numbers(0..20_000), 1000, 4096), 0);
        let mut file = FileReader::open(Counted(Cursor::new(stream.clone()), &mut bytes_read)).unwrap();
        file.skip_column(1);
        for group in [17, 2, 19, 25, 0] {
            file.seek(group).unwrap();
            let first = file.next_where(|_| true).unwrap().map(|it| it.columns[0].value(0).unwrap().into_owned());
            assert_eq!(first, (group < 20).then(|| Value::Int(group as i64 * 1000)));
        }
        if compression.is_some() {
            let holds_it = |columns: &[Statistics]| columns[0].bounds.as_ref().unwrap().value(1) == Ok(12_999.into());
            assert_eq!(file.next_where(holds_it).unwrap().unwrap().columns[0].value(0), Ok(12_000.into()));
            assert_eq!(file.next_where(holds_it), Ok(None));
        }
        assert!(bytes_read < stream.len() / 10, "{bytes_read} of {}", stream.len());
    }
}
