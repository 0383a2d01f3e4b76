//! A segment whose checksums are true and whose contents are not gives errors, and never a panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [flags, bytes @ ..] = bytes else { return };
    let Some((changes, blocks)) = bytes.split_at_checked(3 * usize::from(flags % 8)) else { return };
    let changes = changes.as_chunks().0.iter().map(|[low, high, byte]| (u16::from_le_bytes([*low, *high]), *byte));
    let blocks = blocks.split(|byte| *byte == 0xFE).map(Vec::from).take(8);
    drop(windrow_shard::fuzzing::read_segment(&Vec::from_iter(blocks), flags & 8 != 0, &Vec::from_iter(changes)));
});
