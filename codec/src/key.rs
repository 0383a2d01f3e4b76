//! Keys: cells as bytes that sort as the values do, and are equal when SQL says so.
//!
//!   integer = tag bytes     big-endian and as few as fit; tag 0x80 + count, or 0x7F - count if negative
//!   float   = 0x02 u64      the bits, made to sort; REAL is widened, -0 is 0, and NaN is highest
//!   boolean = 0x03 | 0x04
//!   uuid    = 0x05 bytes
//!   string  = 0x06 bytes 0x00 0x00     a zero byte inside is followed by 0xFF
//!   null    = 0xFF          last, as in an ascending PostgreSQL index
//!
//! No encoding is a prefix of another, so a key of several columns is their keys joined.

use crate::Result;
use crate::row::{Cell, Record};

/// Appends the key bytes of one cell.
#[inline]
pub fn push(cell: Cell<'_>, out: &mut Vec<u8>) {
    match cell {
        Cell::Int(v) => {
            let count = 8 - (v ^ (v >> 63)).leading_zeros() as usize / 8;
            out.push(if v < 0 { 0x7F - count as u8 } else { 0x80 + count as u8 });
            let end = out.len() + count;
            out.extend_from_slice(&v.wrapping_shl(64 - 8 * count as u32).to_be_bytes());
            out.truncate(end);
        }
        Cell::Wide(v) => {
            let count = 16 - (v ^ (v >> 127)).leading_zeros() as usize / 8;
            out.push(if v < 0 { 0x7F - count as u8 } else { 0x80 + count as u8 });
            out.extend_from_slice(&v.to_be_bytes()[16 - count..]);
        }
        Cell::Real(v) => push_float(v.into(), out),
        Cell::Double(v) => push_float(v, out),
        Cell::Boolean(v) => out.push(0x03 + u8::from(v)),
        Cell::Uuid(v) => {
            out.push(0x05);
            out.extend_from_slice(v);
        }
        Cell::Text(v) | Cell::Bytes(v) => {
            out.push(0x06);
            for piece in v.split_inclusive(|byte| *byte == 0) {
                out.extend_from_slice(piece);
                out.extend(piece.ends_with(&[0]).then_some(0xFF));
            }
            out.extend_from_slice(&[0, 0]);
        }
        Cell::Null => out.push(0xFF),
    }
}

fn push_float(v: f64, out: &mut Vec<u8>) {
    let bits = if v.is_nan() { f64::NAN.abs() } else { v + 0.0 }.to_bits();
    out.push(0x02);
    out.extend_from_slice(&if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }.to_be_bytes());
}

/// Appends the key made of `record`'s `columns`, in that order.
#[inline]
pub fn push_columns(record: Record<'_>, columns: &[usize], out: &mut Vec<u8>) -> Result<()> {
    for column in columns {
        push(record.get(*column)?, out);
    }
    Ok(())
}

/// The bytes of a key's first `count` cells, or all of them if it ends before those do.
pub fn first_cells(key: &[u8], count: usize) -> &[u8] {
    let mut end = 0;
    for _ in 0..count {
        let Some((tag, rest)) = key.get(end..).and_then(<[u8]>::split_first) else { return key };
        end += 1 + match tag {
            0x02 => 8,
            0x05 => 16,
            0x06 => rest.windows(2).position(|pair| pair == [0, 0]).unwrap_or(rest.len()) + 2,
            0x03 | 0x04 | 0xFF => 0,
            0x80.. => usize::from(tag - 0x80),
            _ => usize::from(0x7F - tag),
        };
    }
    key.get(..end).unwrap_or(key)
}

/// The hash that assigns a key to a shard. It is part of the stored format.
#[inline]
pub fn hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}
