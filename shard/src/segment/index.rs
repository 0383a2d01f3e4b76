//! The index at the end of a segment, in rkyv's unaligned little-endian layout.

use rkyv::{Archive, Serialize};
use windrow_codec::row::Cell;

use super::stripe::symbols::Symbols;

#[derive(Archive, Serialize, Default)]
pub struct Index {
    pub rows: u32,
    /// The columns that make up the key, in order.
    pub key_columns: Vec<u32>,
    pub blocks: Vec<BlockEntry>,
    /// The first key of each block, end to end.
    pub first_keys: Vec<u8>,
    pub last_key: Vec<u8>,
    pub zones: Vec<Zone>,
    /// A Bloom filter of the keys.
    pub filter: Vec<u8>,
    /// The FSST symbol tables that stripes refer to.
    pub symbols: Vec<Symbols>,
}

#[derive(Archive, Serialize, Default)]
pub struct BlockEntry {
    pub offset: u32,
    /// Equal to `raw_bytes` if, and only if, the block is not compressed.
    pub stored_bytes: u32,
    pub raw_bytes: u32,
    /// The CRC-32 of the stored bytes.
    pub crc: u32,
    pub first_row: u32,
    /// Where this block's key ends in `first_keys`.
    pub key_end: u32,
    /// Whether the previous block ends with the key that this one starts with.
    pub continues_key: bool,
}

/// Consecutive whole blocks.
#[derive(Archive, Serialize)]
pub struct Zone {
    pub first_block: u32,
    pub columns: Vec<Bounds>,
}

/// The least and greatest [`rank`] of one column in a zone; `min > max` if all are NULL.
#[derive(Archive, Serialize, Clone, Copy)]
pub struct Bounds {
    pub min: i128,
    pub max: i128,
    /// The number of values that are not NULL.
    pub count: u32,
}

impl Bounds {
    pub const EMPTY: Self = Self { min: i128::MAX, max: i128::MIN, count: 0 };

    /// Widens the bounds to include `cell`, without changing `count`.
    #[inline(always)]
    pub fn cover(&mut self, cell: Cell<'_>) {
        if let Some(rank) = rank(cell) {
            self.min = self.min.min(rank);
            self.max = self.max.max(rank);
        }
    }
}

/// Maps a value to a number, preserving order: equal values get equal ranks, and different ones may too. `None` for
/// NULL. An integer is its own rank, and text is ranked by its first 16 bytes.
#[inline(always)]
pub fn rank(cell: Cell<'_>) -> Option<i128> {
    let float = |v: f64| {
        let bits = if v.is_nan() { i64::MAX } else { (v + 0.0).to_bits() as i64 };
        i128::from(if bits < 0 { bits ^ i64::MAX } else { bits })
    };
    let bytes = |v: &[u8]| {
        let prefix = match v.first_chunk() {
            Some(prefix) => u128::from_be_bytes(*prefix),
            None => short_prefix(v),
        };
        prefix as i128 ^ i128::MIN
    };
    Some(match cell {
        Cell::Null => return None,
        Cell::Boolean(v) => v.into(),
        Cell::Int(v) => v.into(),
        Cell::Wide(v) => v,
        Cell::Real(v) => float(v.into()),
        Cell::Double(v) => float(v),
        Cell::Uuid(v) => bytes(v),
        Cell::Text(v) | Cell::Bytes(v) => bytes(v),
    })
}

/// Fewer than 16 bytes, padded with zeros, as a big-endian number. Two loads that may overlap
/// cover any length, which is far quicker than a copy of unknown length.
#[inline(always)]
pub fn short_prefix(v: &[u8]) -> u128 {
    let (first, last, width) = match (v.first_chunk(), v.last_chunk(), v.first_chunk(), v.last_chunk()) {
        (Some(first), Some(last), ..) => (u64::from_be_bytes(*first), u64::from_be_bytes(*last), 8),
        (.., Some(first), Some(last)) => (u32::from_be_bytes(*first).into(), u32::from_be_bytes(*last).into(), 4),
        _ => return v.iter().zip([120, 112, 104]).fold(0, |prefix, (byte, shift)| prefix | u128::from(*byte) << shift),
    };
    u128::from(first) << (128 - 8 * width) | u128::from(last) << (128 - 8 * v.len())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_short_prefix_is_the_bytes_padded_with_zeros() {
        for length in 0..16 {
            let padded: [u8; 16] = std::array::from_fn(|i| if i < length { 0xF0 + i as u8 } else { 0 });
            assert_eq!(super::short_prefix(&padded[..length]), u128::from_be_bytes(padded));
        }
    }
}
