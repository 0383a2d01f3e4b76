//! Integers in as few bits as their differences need.
//!
//!   numbers = base:zigzag step:varint slope:varint width:u8 packed
//!
//! Number `i` is `base + step × (slope × i + packed[i])`, wrapping round at 64 bits. Each of `packed`
//! has `width` bits, lowest first; the width is at most 56, or 64, so that one load gets any of them.

use prost::encoding::{decode_varint, encode_varint};

use super::ROWS_MAX;

/// Bytes that must follow the numbers in their buffer, since each is read with an 8-byte load.
pub const PADDING_BYTES: usize = 8;
/// The widest number that an 8-byte load still holds after a shift of up to 7 bits.
const SHIFTED_BITS_MAX: u32 = 56;

#[derive(Clone, Copy)]
pub struct Numbers<'a> {
    count: usize,
    base: u64,
    step: u64,
    slope: u64,
    width: usize,
    mask: u64,
    packed: &'a [u8],
}

impl<'a> Numbers<'a> {
    #[inline]
    pub fn take(input: &mut &'a [u8], count: usize) -> Option<Self> {
        let base = decode_varint(input).ok()?;
        let step = decode_varint(input).ok()?;
        let slope = decode_varint(input).ok()?;
        let width = usize::from(*input.split_off_first().filter(|width| **width <= 64)?);
        let bytes = (count * width).div_ceil(8);
        let mask = u64::MAX.checked_shr(64 - width as u32).unwrap_or(0);
        let packed = input.get(..bytes + PADDING_BYTES)?;
        *input = &input[bytes..];
        Some(Self { count, base: base >> 1 ^ (base & 1).wrapping_neg(), step, slope, width, mask, packed })
    }

    #[inline(always)]
    fn packed(&self, place: usize) -> u64 {
        let bit = place.wrapping_mul(self.width);
        let word = self.packed.get(bit / 8..bit / 8 + 8).and_then(|word| word.first_chunk());
        word.map_or(0, |word| u64::from_le_bytes(*word)) >> (bit % 8) & self.mask
    }

    /// The number at `place`. Past the end, the result is meaningless.
    #[inline(always)]
    pub fn get(&self, place: usize) -> i64 {
        let units = self.slope.wrapping_mul(place as u64).wrapping_add(self.packed(place));
        self.base.wrapping_add(self.step.wrapping_mul(units)) as i64
    }

    #[inline(always)]
    pub fn iter(self) -> impl ExactSizeIterator<Item = i64> + use<'a> {
        (0..self.count).map(move |place| self.get(place))
    }

    pub fn least(self) -> Option<i64> {
        if self.width == 0 && self.slope == 0 { Some(self.get(0)) } else { self.iter().min() }
    }
}

fn ends(values: impl Iterator<Item = i64>) -> (i64, i64) {
    values.fold((i64::MAX, i64::MIN), |(least, most), value| (least.min(value), most.max(value)))
}

/// The greatest common divisor of `values`. For most columns it reaches 1 within a few values.
fn common_step(values: &[u64]) -> u64 {
    let mut step = 0;
    for mut value in values.iter().copied() {
        if step != 0 {
            value %= step;
        }
        while value != 0 {
            (step, value) = (value, step % value);
        }
        if step == 1 {
            break;
        }
    }
    step.max(1)
}

/// Appends from 1 to [`ROWS_MAX`] values, and returns the least and the greatest.
pub fn write(values: &[i64], out: &mut Vec<u8>) -> (i64, i64) {
    let (least, most) = ends(values.iter().copied());
    let units = &mut [0; ROWS_MAX][..values.len()];
    units.iter_mut().zip(values).for_each(|(unit, value)| *unit = value.wrapping_sub(least) as u64);
    let step = common_step(units);
    if step > 1 {
        units.iter_mut().for_each(|unit| *unit /= step);
    }
    let mut base = least;
    let mut slope = 0;
    let mut span = most.abs_diff(least) / step;
    if (1..1 << SHIFTED_BITS_MAX).contains(&span) && units.is_sorted() {
        slope = span / (units.len() as u64 - 1);
        units.iter_mut().zip(0..).for_each(|(unit, place)| *unit = unit.wrapping_sub(slope * place));
        let (below, above) = ends(units.iter().map(|unit| *unit as i64));
        units.iter_mut().for_each(|unit| *unit = unit.wrapping_sub(below as u64));
        base = least.wrapping_add(below.wrapping_mul(step as i64));
        span = above.abs_diff(below);
    }
    let width = Some(u64::BITS - span.leading_zeros()).filter(|width| *width <= SHIFTED_BITS_MAX).unwrap_or(u64::BITS);
    [(base << 1 ^ base >> 63) as u64, step, slope].into_iter().for_each(|field| encode_varint(field, out));
    out.push(width as u8);

    let mut at = out.len();
    let mut pending = 0u64;
    let mut bits = 0;
    let end = at + (units.len() * width as usize).div_ceil(8);
    out.resize(end + PADDING_BYTES, 0);
    for unit in units.iter().take(if width == 0 { 0 } else { ROWS_MAX }) {
        pending |= unit << bits;
        bits += width;
        out[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        at += bits as usize / 8;
        pending = pending.checked_shr(bits & !7).unwrap_or(0);
        bits %= 8;
    }
    out.truncate(end);
    (least, most)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored_bytes(values: &[i64]) -> usize {
        let mut bytes = Vec::new();
        assert_eq!(write(values, &mut bytes), (*values.iter().min().unwrap(), *values.iter().max().unwrap()));
        bytes.extend([0xFF; PADDING_BYTES]);
        let mut input = &bytes[..];
        assert_eq!(Vec::from_iter(Numbers::take(&mut input, values.len()).unwrap().iter()), values);
        assert_eq!(input.len(), PADDING_BYTES);
        bytes.len() - PADDING_BYTES
    }

    #[test]
    fn numbers_of_any_width_step_and_order_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let shift = random.u32(..64);
            let step = random.choice([1, 1, 3, 1_000_000, i64::MAX]).unwrap();
            let base = [0, i64::MIN, i64::MAX, random.i64(..)][random.usize(..4)];
            let count = [1, 2, ROWS_MAX, random.usize(1..ROWS_MAX)][random.usize(..4)];
            let mut values =
                Vec::from_iter((0..count).map(|_| base.wrapping_add((random.i64(..) >> shift).wrapping_mul(step))));
            if random.bool() {
                values.sort();
            }
            stored_bytes(&values);
        }
    }

    #[test]
    fn only_what_varies_takes_room() {
        assert_eq!(stored_bytes(&[7; 256]), 4);
        assert_eq!(stored_bytes(&Vec::from_iter((0..256).map(|place| 60 * place))), 4);
        assert_eq!(stored_bytes(&Vec::from_iter((0..256).map(|place| place * 7 % 16 * 100))), 4 + 256 / 2);
    }
}
