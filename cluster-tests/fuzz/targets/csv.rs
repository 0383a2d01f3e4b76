//! A file that is cut where the importer would cut it gives the same records as when it is whole.

#![no_main]

use windrow_formats::csv::{self, Fault, Field, Records};

fn read(bytes: &[u8], separator: u8) -> Result<Vec<Vec<Field<'_>>>, Fault> {
    let (mut records, mut fields, mut all) = (Records::new(bytes, separator)?, Vec::new(), Vec::new());
    while records.next(&mut fields).inspect_err(|_| records.skip_line())?.is_some() {
        all.push(fields.clone());
    }
    assert_eq!(records.position(), bytes.len());
    Ok(all)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [separator, least, file @ ..] = bytes else { return };
    let separator = b",;\t|"[usize::from(separator % 4)];
    let (first, rest) = file.split_at(csv::record_end(file, usize::from(*least).min(file.len()), separator));
    let pieces = read(first, separator).and_then(|first| Ok([first, read(rest, separator)?].concat()));
    let whole = read(file, separator).map_err(|fault| csv::line_of(file, fault.offset));
    assert_eq!(whole.ok(), pieces.ok());
});
