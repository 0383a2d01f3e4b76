//! Integers in as few bits as their range needs.
//!
//!   packed = base:i64 step:u32 bits:u8 items        each number is base + step × item
//!
//! The widths divide a byte or are whole machine words, so that any language unpacks them in bulk.

use bytes::{Buf, BufMut, Bytes};

use super::malformed;
use crate::Result;

const WIDTHS: [u8; 7] = [0, 1, 2, 4, 8, 16, 32];

/// The narrowest width that holds items up to `most`.
pub fn width_for(most: u64) -> Option<u8> {
    WIDTHS.into_iter().find(|bits| most >> bits == 0)
}

/// Appends packed numbers. Each item must fit in `bits` bits.
pub fn put(base: i64, step: u32, bits: u8, items: &[u32], out: &mut Vec<u8>) {
    fn narrow<const PER_BYTE: usize>(items: &[u32], out: &mut Vec<u8>) {
        let byte = |items: &[u32]| items.iter().rfold(0, |byte, item| byte << (8 / PER_BYTE) | *item) as u8;
        let (whole, rest) = items.as_chunks::<PER_BYTE>();
        out.extend(whole.iter().map(|items| byte(items)));
        out.extend((!rest.is_empty()).then(|| byte(rest)));
    }
    out.put_i64_le(base);
    out.put_u32_le(step);
    out.put_u8(bits);
    match bits {
        0 => {}
        1 => narrow::<8>(items, out),
        2 => narrow::<4>(items, out),
        4 => narrow::<2>(items, out),
        8 => narrow::<1>(items, out),
        16 => out.extend(items.iter().flat_map(|item| (*item as u16).to_le_bytes())),
        _ => out.extend(items.iter().flat_map(|item| item.to_le_bytes())),
    }
}

/// Appends string lengths or dictionary entry numbers, packed.
pub fn put_counts(mut counts: Vec<u32>, out: &mut Vec<u8>) {
    let (least, most) = counts.iter().fold((u32::MAX, 0), |(least, most), count| (least.min(*count), most.max(*count)));
    let least = least.min(most);
    counts.iter_mut().for_each(|count| *count -= least);
    put(least.into(), 1, width_for((most - least).into()).unwrap_or(32), &counts, out);
}

/// Packed numbers that have been read, with `base` and `step` not yet applied.
pub struct Packed {
    base: i64,
    step: i64,
    items: Vec<u32>,
}

impl Packed {
    /// Takes `count` numbers, all of which must lie in `least..=most`.
    pub fn take(input: &mut Bytes, count: usize, least: i64, most: i64) -> Result<Self> {
        let head = (input.try_get_i64_le(), input.try_get_u32_le(), input.try_get_u8());
        let (Ok(base), Ok(step), Ok(bits)) = head else { return Err(malformed("packed numbers end too soon")) };
        let length = (count * usize::from(bits)).div_ceil(8);
        if !WIDTHS.contains(&bits) || length > input.len() {
            return Err(malformed(format_args!("{} bytes for {count} numbers of {bits} bits", input.len())));
        }
        let bytes = input.split_to(length);
        let per_byte = usize::from(8 / bits.clamp(1, 8));
        let items: Vec<u32> = match bits {
            0 => vec![0; count],
            8 => bytes.iter().map(|item| (*item).into()).collect(),
            16 => bytes.as_chunks().0.iter().map(|item| u16::from_le_bytes(*item).into()).collect(),
            32 => bytes.as_chunks().0.iter().map(|item| u32::from_le_bytes(*item)).collect(),
            _ => {
                let shift = per_byte.trailing_zeros();
                let bits = usize::from(bits);
                let item = |i: usize| u32::from(bytes[i >> shift] >> ((i & (per_byte - 1)) * bits)) & ((1 << bits) - 1);
                (0..count).map(item).collect()
            }
        };
        let top = i128::from(base) + i128::from(step) * i128::from(items.iter().copied().max().unwrap_or(0));
        if count > 0 && (base < least || top > most.into()) {
            return Err(malformed("a packed number is out of range"));
        }
        Ok(Self { base, step: step.into(), items })
    }

    pub fn numbers(&self) -> impl ExactSizeIterator<Item = i64> + Clone {
        self.items.iter().map(|item| self.base.wrapping_add(self.step.wrapping_mul((*item).into())))
    }
}
