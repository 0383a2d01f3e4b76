//! A native row gives the same cells one by one as in turn, and the same after it is built again.

#![no_main]

use windrow_codec::row::{Cell, Record, RecordBuilder};
use windrow_codec::{Result, key};

fn cells(record: Record<'_>) -> Result<Vec<Cell<'_>>> {
    let mut cells = record.cells();
    std::iter::from_fn(|| (!cells.at_end()).then(|| cells.read())).collect()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for record in Record::all(bytes).map_while(Result::ok) {
        drop(key::push_columns(record, &[2, 0, 9], &mut Vec::new()));
        let Ok(all) = cells(record) else { continue };
        let (mut builder, mut rebuilt) = (RecordBuilder::default(), Vec::new());
        for (column, cell) in all.iter().enumerate().take(50) {
            // As text, so that NaN equals itself.
            assert_eq!(format!("{:?}", record.get(column).unwrap()), format!("{cell:?}"));
        }
        all.iter().for_each(|cell| builder.push(*cell));
        builder.finish(&mut rebuilt).unwrap();
        let key_of = |record| {
            let mut key = Vec::new();
            key::push_columns(record, &Vec::from_iter(0..all.len().min(50)), &mut key).map(|()| key)
        };
        assert_eq!(key_of(Record::new(&rebuilt).unwrap()), key_of(record));
    }
});
