//! A stream reads the same however it is split, and each of its cells can be read and stored.

#![no_main]

use bytes::Bytes;
use windrow_codec::Result;
use windrow_codec::row::RecordBuilder;
use windrow_codec::scbf::{Event, Reader, Version};

/// Everything that was read, as text.
fn read(stream: &[u8], piece_bytes: usize, seen: &mut Vec<String>) -> Result<()> {
    let mut reader = Reader::up_to(Version::Two).with_group_limit(16 << 20);
    for mut piece in stream.chunks(piece_bytes).map(Bytes::copy_from_slice) {
        while let Some(event) = reader.read(&mut piece)? {
            let Event::Group(group) = event else { continue };
            for cells in &group.columns {
                let stored = cells.stored_as(cells.kind().sql_type(), false);
                for row in 0..group.rows.min(1000) {
                    seen.push(cells.value(row).map_or_else(|error| error.to_string(), |value| value.to_string()));
                    stored.iter().for_each(|stored| stored.push(row, &mut RecordBuilder::default()));
                }
            }
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((split, stream)) = bytes.split_last() else { return };
    let (mut whole, mut pieces) = (Vec::new(), Vec::new());
    assert_eq!(
        read(stream, usize::MAX, &mut whole).is_ok(),
        read(stream, usize::from(*split) + 1, &mut pieces).is_ok()
    );
    assert_eq!(whole, pieces);
});
