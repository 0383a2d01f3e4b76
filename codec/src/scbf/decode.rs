//! Decodes a column of SCBF version 2. A few bytes can expand to many, so each size is charged to the
//! group's budget before it is allocated.

use bytes::{Buf, Bytes};

use super::packed::Packed;
use super::summary::{Compression, Encoding, Summary};
use super::{Cells, Kind, malformed};
use crate::{Result, SqlState};

fn charge(budget: &mut usize, bytes: usize) -> Result<()> {
    let over = || SqlState::LIMIT_EXCEEDED.error("an SCBF row group is over its limit once it is decoded");
    *budget = budget.checked_sub(bytes).ok_or_else(over)?;
    Ok(())
}

fn decompress(summary: &Summary, stored: Bytes, budget: usize) -> Result<Bytes> {
    // No encoding is much longer than the plain values.
    charge(&mut budget.saturating_add(64), summary.length)?;
    let body = match summary.compression {
        Compression::None => Some(stored),
        Compression::Lz4 => lz4_flex::block::decompress(&stored, summary.length).ok().map(Bytes::from),
        Compression::Zstd => zstd::bulk::decompress(&stored, summary.length).ok().map(Bytes::from),
    };
    body.filter(|body| body.len() == summary.length).ok_or_else(|| malformed("it does not decompress to its length"))
}

/// Decodes one column. `budget` is the bytes that the group's decoded columns (in version 1 layout) may still take.
pub(super) fn decode(kind: Kind, rows: usize, summary: &Summary, stored: Bytes, budget: &mut usize) -> Result<Cells> {
    let mut body = decompress(summary, stored, *budget)?;
    let bitmap = rows.div_ceil(8);
    charge(budget, bitmap + rows * kind.width().unwrap_or(if kind.has_offsets() { 4 } else { 0 }))?;
    let nulls = if summary.nulls == 0 { vec![0; bitmap].into() } else { body.split_to(bitmap.min(body.len())) };
    let (offsets, data) = match (summary.encoding, kind) {
        (Encoding::Plain, _) if kind.has_offsets() => {
            let lengths = Packed::take(&mut body, rows, 0, i32::MAX.into())?;
            (offsets(lengths.numbers().map(|length| length as usize), budget)?, body)
        }
        (Encoding::Plain, Kind::Arrow) => charge(budget, body.len()).map(|()| (Bytes::new(), body))?,
        (Encoding::Plain, _) => (Bytes::new(), body),
        (Encoding::Dictionary, _) if kind.has_offsets() => spell_out(body, rows, budget)?,
        (Encoding::Packed, Kind::Boolean) => widen::<1>(body, rows, 0, 1)?,
        (Encoding::Packed, Kind::Byte) => widen::<1>(body, rows, i8::MIN.into(), i8::MAX.into())?,
        (Encoding::Packed, Kind::SmallInt) => widen::<2>(body, rows, i16::MIN.into(), i16::MAX.into())?,
        (Encoding::Packed, Kind::Int) => widen::<4>(body, rows, i32::MIN.into(), i32::MAX.into())?,
        (Encoding::Packed, Kind::BigInt | Kind::Date | Kind::Timestamp { .. }) => {
            widen::<8>(body, rows, i64::MIN, i64::MAX)?
        }
        (Encoding::Packed, Kind::Numeric { .. }) => widen::<16>(body, rows, i64::MIN, i64::MAX)?,
        (encoding, _) => return Err(malformed(format_args!("its type has no encoding {}", encoding as u8))),
    };
    Cells::new(kind, rows, nulls, offsets, data)
}

fn widen<const N: usize>(mut body: Bytes, rows: usize, least: i64, most: i64) -> Result<(Bytes, Bytes)> {
    let packed = Packed::take(&mut body, rows, least, most)?;
    if !body.is_empty() {
        return Err(malformed("bytes follow its values"));
    }
    let low_bytes = |v: i64| -> [u8; N] { std::array::from_fn(|i| i128::from(v).to_le_bytes()[i]) };
    Ok((Bytes::new(), packed.numbers().map(low_bytes).collect::<Vec<_>>().into_flattened().into()))
}

fn offsets(lengths: impl Iterator<Item = usize> + Clone, budget: &mut usize) -> Result<Bytes> {
    charge(budget, lengths.clone().sum())?;
    let mut end = 0;
    let ends = lengths.map(|length| {
        end += length as u32;
        end.to_le_bytes()
    });
    Ok([[0; 4]].into_iter().chain(ends).collect::<Vec<_>>().into_flattened().into())
}

/// Expands a dictionary-encoded column into offsets and data.
fn spell_out(mut body: Bytes, rows: usize, budget: &mut usize) -> Result<(Bytes, Bytes)> {
    let misfit = || malformed("its dictionary does not fit its entries");
    let count = body.try_get_u32_le().ok().filter(|count| *count as usize <= rows).ok_or_else(misfit)?;
    let lengths = Packed::take(&mut body, count as usize, 0, i32::MAX.into())?;
    let numbers = Packed::take(&mut body, rows, 0, i64::from(count) - 1)?;
    let mut rest = &body[..];
    let entries: Option<Vec<_>> = lengths.numbers().map(|length| rest.split_off(..length as usize)).collect();
    let entries = entries.ok_or_else(misfit)?;
    if !rest.is_empty() {
        return Err(misfit());
    }
    let values = numbers.numbers().map(|number| entries[number as usize]);
    let before = *budget;
    let offsets = offsets(values.clone().map(<[u8]>::len), budget)?;
    let mut data = Vec::with_capacity(before - *budget);
    values.for_each(|value| data.extend_from_slice(value));
    Ok((offsets, data.into()))
}
