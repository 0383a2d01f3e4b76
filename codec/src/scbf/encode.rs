//! Encodes a column for SCBF version 2: computes its bounds, picks an encoding, and compresses it.

use std::cell::RefCell;

use bytes::{BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use super::cells::DAY_MILLIS;
use super::summary::{BOUND_BYTES_MAX, Compression, Encoding, Summary};
use super::{Cells, Kind, packed};

/// Shorter bodies are not worth compressing.
const COMPRESSED_BYTES_MIN: usize = 128;
/// Hash slots that one dictionary look-up may probe. Past this, as with crafted collisions, no dictionary is used.
const PROBES_MAX: usize = 64;

thread_local!(static ZSTD: RefCell<Option<zstd::bulk::Compressor<'static>>> = const { RefCell::new(None) });

struct Encoder<'a> {
    cells: &'a Cells,
    nulls: usize,
    out: Vec<u8>,
    /// Bytes that follow `out` unchanged, kept apart to avoid copying them.
    tail: Bytes,
    bounds: Option<[Bytes; 2]>,
}

/// The column's summary, and its body in two pieces.
pub(super) fn encode(cells: &Cells, compression: Compression) -> (Summary, [Bytes; 2]) {
    let all_bits: usize = cells.nulls().iter().map(|byte| byte.count_ones() as usize).sum();
    let nulls = if all_bits == 0 { 0 } else { (0..cells.rows()).filter(|row| cells.is_null(*row)).count() };
    let out = if nulls == 0 { Vec::new() } else { cells.nulls().to_vec() };
    let mut encoder = Encoder { cells, nulls, out, tail: Bytes::new(), bounds: None };
    let encoding = match cells.kind() {
        Kind::Boolean => encoder.integers::<1, 1>(|v| (v[0] != 0).into()),
        Kind::Byte => encoder.integers::<1, 1>(|v| i8::from_le_bytes(v).into()),
        Kind::SmallInt => encoder.integers::<2, 1>(|v| i16::from_le_bytes(v).into()),
        Kind::Int => encoder.integers::<4, 1>(|v| i32::from_le_bytes(v).into()),
        Kind::Date if encoder.all_divide::<DAY_MILLIS>() => encoder.integers::<8, DAY_MILLIS>(i64::from_le_bytes),
        Kind::Timestamp { .. } if encoder.all_divide::<1_000_000>() => {
            encoder.integers::<8, 1_000_000>(i64::from_le_bytes)
        }
        Kind::BigInt | Kind::Date | Kind::Timestamp { .. } => encoder.integers::<8, 1>(i64::from_le_bytes),
        Kind::Numeric { .. } if encoder.all_are_narrow() => {
            encoder.integers::<16, 1>(|v| i128::from_le_bytes(v) as i64)
        }
        Kind::Numeric { .. } => encoder.plain(i128::from_le_bytes),
        Kind::Uuid => encoder.plain(u128::from_le_bytes),
        Kind::Real => encoder.plain(|v| float_order(f32::from_le_bytes(v).into())),
        Kind::Double => encoder.plain(|v| float_order(f64::from_le_bytes(v))),
        Kind::Bytes | Kind::Text | Kind::Json => encoder.strings(),
        Kind::Arrow => encoder.as_it_is(),
    };
    let Encoder { out, tail, bounds, .. } = encoder;
    let mut stored_as = Compression::None;
    let length = out.len() + tail.len();
    let mut body = [Bytes::from(out), tail];
    if let Some(compressed) = compress(&body, compression).filter(|it| it.len() <= length - length / 8) {
        stored_as = compression;
        body = [compressed.into(), Bytes::new()];
    }
    let stored_length = body[0].len() + body[1].len();
    (Summary { stored_length, length, nulls, compression: stored_as, encoding, bounds }, body)
}

fn compress(body: &[Bytes; 2], compression: Compression) -> Option<Vec<u8>> {
    match compression {
        _ if body[0].len() + body[1].len() < COMPRESSED_BYTES_MIN => None,
        Compression::None => None,
        Compression::Lz4 => Some(lz4_flex::block::compress(&body.concat())),
        Compression::Zstd => ZSTD.with_borrow_mut(|zstd| {
            if zstd.is_none() {
                *zstd = zstd::bulk::Compressor::new(1).ok();
            }
            zstd.as_mut()?.compress(&body.concat()).ok()
        }),
    }
}

fn float_order(v: f64) -> i64 {
    let bits = if v.is_nan() { i64::MAX } else { v.to_bits() as i64 };
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

impl Encoder<'_> {
    fn all_divide<const STEP: i64>(&self) -> bool {
        self.cells.data().as_chunks().0.iter().all(|v| i64::from_le_bytes(*v) % STEP == 0)
    }

    fn all_are_narrow(&self) -> bool {
        let fits = |v: &[u8; 16]| i64::try_from(i128::from_le_bytes(*v)).is_ok();
        self.cells.data().as_chunks().0.iter().fold(true, |so_far, v| so_far & fits(v))
    }

    fn present_rows(&self) -> impl Iterator<Item = usize> {
        (0..self.cells.rows()).filter(|row| self.nulls == 0 || !self.cells.is_null(*row))
    }

    fn as_it_is(&mut self) -> Encoding {
        self.tail = self.cells.data().clone();
        Encoding::Plain
    }

    fn plain<const N: usize, T: Ord>(&mut self, order: impl Fn([u8; N]) -> T) -> Encoding {
        let values = || self.present_rows().map(|row| self.cells.data().as_chunks::<N>().0[row]);
        let ends = values().min_by_key(|v| order(*v)).zip(values().max_by_key(|v| order(*v)));
        self.bounds = ends.map(|(least, most)| [least, most].map(|end| Bytes::copy_from_slice(&end)));
        self.as_it_is()
    }

    /// Bit-packs the column if that makes it smaller. Every value must be a multiple of `STEP`.
    fn integers<const N: usize, const STEP: i64>(&mut self, read: impl Fn([u8; N]) -> i64) -> Encoding {
        let values = self.cells.data().as_chunks::<N>().0;
        let widen = |(least, most): (i64, i64), v: i64| (least.min(v), most.max(v));
        let (least, most) = match self.nulls {
            0 => values.iter().map(|v| read(*v)).fold((i64::MAX, i64::MIN), widen),
            _ => self.present_rows().map(|row| read(values[row])).fold((i64::MAX, i64::MIN), widen),
        };
        let bound = |end: i64| Bytes::copy_from_slice(&i128::from(end).to_le_bytes()[..N]);
        self.bounds = (least <= most).then(|| [bound(least), bound(most)]);
        let (least, span) = if least <= most { (least, most.abs_diff(least)) } else { (0, 0) };
        let Some(bits) = packed::width_for(span / STEP as u64).filter(|bits| usize::from(*bits) < 8 * N) else {
            return self.as_it_is();
        };
        // The value stored for a NULL is arbitrary, so clamp it to the range.
        let item = |v: &[u8; N]| ((read(*v).wrapping_sub(least) as u64).min(span) / STEP as u64) as u32;
        packed::put(least, STEP as u32, bits, &values.iter().map(item).collect::<Vec<_>>(), &mut self.out);
        Encoding::Packed
    }

    fn strings(&mut self) -> Encoding {
        let cells = self.cells;
        let dictionary = dictionary(self.cells);
        let bounds = match &dictionary {
            _ if cells.kind() == Kind::Json => None,
            Some((entries, _)) if self.nulls == 0 => text_bounds(entries.iter().copied()),
            _ => text_bounds(self.present_rows().map(|row| cells.bytes(row))),
        };
        self.bounds = bounds;
        let Some((entries, numbers)) = dictionary else {
            packed::put_counts(cells.strings().map(|value| value.len() as u32).collect(), &mut self.out);
            return self.as_it_is();
        };
        self.out.put_u32_le(entries.len() as u32);
        packed::put_counts(entries.iter().map(|entry| entry.len() as u32).collect(), &mut self.out);
        packed::put_counts(numbers, &mut self.out);
        entries.iter().for_each(|entry| self.out.put_slice(entry));
        Encoding::Dictionary
    }
}

fn text_bounds<'a>(mut values: impl Iterator<Item = &'a [u8]>) -> Option<[Bytes; 2]> {
    let first = values.next()?;
    let mut least = first;
    let mut most = first;
    for value in values {
        // The first byte settles most comparisons.
        if value.first() <= least.first() && value < least {
            least = value;
        } else if value.first() >= most.first() && value > most {
            most = value;
        }
    }
    Some([least, most].map(|end| Bytes::copy_from_slice(&end[..end.len().min(BOUND_BYTES_MAX)])))
}

/// The distinct values and each row's number among them, unless over a quarter of the rows are distinct.
fn dictionary(cells: &Cells) -> Option<(Vec<&[u8]>, Vec<u32>)> {
    let most = cells.rows() / 4;
    let mut entries = Vec::<&[u8]>::new();
    let mut numbers = Vec::with_capacity(cells.rows());
    let mut slots = vec![u32::MAX; (4 * most).next_power_of_two()];
    let mask = slots.len() - 1;
    for value in cells.strings() {
        let start = if let [byte] = value { usize::from(*byte) } else { xxh3_64(value) as usize };
        let is_it = |slot: &usize| entries.get(slots[*slot] as usize).is_none_or(|entry| *entry == value);
        let slot = (0..PROBES_MAX).map(|step| start.wrapping_add(step) & mask).find(is_it)?;
        if slots[slot] == u32::MAX {
            slots[slot] = (entries.len() < most).then_some(entries.len() as u32)?;
            entries.push(value);
        }
        numbers.push(slots[slot]);
    }
    (!entries.is_empty()).then_some((entries, numbers))
}
