//! COPY's input gives the same rows however it is split, and each field is read or refused as any type.

#![no_main]

use windrow_codec::Result;
use windrow_formats::postgres::copy::{Format, Options, Reader};
use windrow_values::oids::BUILT_IN;
use windrow_values::{Clock, Datum, Zone, binary};

fn read(options: &Options, columns: usize, input: &[u8], piece_bytes: usize) -> Result<Vec<Option<Vec<u8>>>> {
    let (mut reader, mut fields) = (Reader::new(options.clone()), Vec::new());
    for (piece, is_all) in input.chunks(piece_bytes).map(|piece| (piece, false)).chain([(&[][..], true)]) {
        let (most, before) = (reader.feed(piece, columns)?, fields.len());
        while reader.advance(columns, is_all)? {
            fields.extend((0..columns).map(|column| reader.field(column).map(Vec::from)));
        }
        assert!(fields.len() - before <= most * columns);
    }
    Ok(fields)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [flags, split, ty, input @ ..] = bytes else { return };
    let format = [Format::Text, Format::Csv, Format::Binary, Format::Csv][usize::from(flags & 3)];
    let (escape, null) = if flags & 3 == 1 { (b'"', "") } else { (b'\\', "\\N") };
    let options = Options { format, delimiter: b',', null: null.into(), header: flags & 4 != 0, quote: b'"', escape };
    let columns = usize::from(flags >> 6) + 1;
    let element = BUILT_IN[usize::from(ty & 127) % BUILT_IN.len()].ty.clone();
    let ty = if ty & 128 == 0 { element } else { element.array() };
    let input =
        [if format == Format::Binary && flags & 8 != 0 { &b"PGCOPY\n\xFF\r\n\0"[..] } else { &[] }, input].concat();
    let whole = read(&options, columns, &input, usize::MAX).ok();
    assert_eq!(whole, read(&options, columns, &input, usize::from(*split) + 1).ok());
    for field in whole.iter().flatten().flatten() {
        let value = match format {
            Format::Binary => binary::decode(field, &ty),
            _ => binary::text_of(field).and_then(|text| Datum::parse(text, &ty, Clock::default())),
        };
        drop(value.map(|value| value.to_text(Zone::Utc)));
    }
});
