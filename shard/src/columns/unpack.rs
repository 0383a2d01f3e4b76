//! Fast path that decodes a whole stripe (one column of a block) without checking each cell's kind.

use arrow_array::builder::make_view;
use arrow_buffer::NullBufferBuilder;
use windrow_codec::{Type, text};

use super::decode::{Values, view};
use crate::segment::stripe::{Kind, Stripe, Values as Stored, symbols};

/// Appends `new`, with a zero in place of each of the `nulls`.
#[inline(always)]
fn extend<T: Default>(values: &mut Vec<T>, nulls: &[u8], new: impl Iterator<Item = T>) {
    let start = values.len();
    values.extend(new);
    blank(&mut values[start..], nulls);
}

fn blank<T: Default>(values: &mut [T], nulls: &[u8]) {
    for (values, bits) in values.chunks_mut(8).zip(nulls).filter(|(_, bits)| **bits != 0) {
        values.iter_mut().zip(0..).filter(|(_, bit)| bits >> bit & 1 == 1).for_each(|(value, _)| *value = T::default());
    }
}

fn append_strings(stripe: &Stripe<'_>, views: &mut Vec<u128>, data: &mut Vec<u8>) -> Option<()> {
    let check =
        |value: &[u8]| (value.is_ascii() || stripe.kind == Kind::Bytes || text::utf8(value).is_ok()).then_some(());
    let start = views.len();
    match stripe.values {
        Stored::Plain(strings) => strings.try_for_each(|value| check(value).map(|()| views.push(view(value, data))))?,
        Stored::Dictionary(places, strings) => {
            let mut listed = Vec::with_capacity(strings.count);
            strings.try_for_each(|value| check(value).map(|()| listed.push(view(value, data))))?;
            let mut is_sound = true;
            views.extend(places.iter().map(|place| {
                is_sound &= (place as usize) < listed.len();
                listed.get(place as usize).copied().unwrap_or(0)
            }));
            is_sound.then_some(())?;
        }
        Stored::Fsst(strings, table) => strings.try_for_each(|codes| {
            let offset = data.len();
            symbols::expand(table, codes, data)?;
            check(&data[offset..])?;
            views.push(make_view(&data[offset..], 0, offset.try_into().ok()?));
            if data.len() - offset <= super::decode::INLINE_BYTES_MAX {
                data.truncate(offset);
            }
            Some(())
        })?,
        _ => return None,
    }
    blank(&mut views[start..], stripe.nulls);
    Some(())
}

/// Appends a stripe's values. Returns false, appending nothing, if it must be read cell by
/// cell; `None` if it is malformed.
pub fn append(
    stripe: &Stripe<'_>,
    rows: usize,
    ty: Type,
    values: &mut Values,
    valid: &mut NullBufferBuilder,
) -> Option<bool> {
    let nulls = stripe.nulls;
    match (stripe.kind, stripe.values, values) {
        (Kind::Boolean, Stored::Numbers(new), Values::Boolean(to)) => extend(to, nulls, new.iter().map(|v| v != 0)),
        (Kind::Int, Stored::Numbers(new), Values::I16(to)) => extend(to, nulls, new.iter().map(|v| v as i16)),
        (Kind::Int, Stored::Numbers(new), Values::I32(to)) => extend(to, nulls, new.iter().map(|v| v as i32)),
        (Kind::Int, Stored::Numbers(new), Values::I64(to)) => extend(to, nulls, new.iter()),
        (Kind::Int, Stored::Numbers(new), Values::I128(to)) => extend(to, nulls, new.iter().map(i128::from)),
        (Kind::Real, Stored::Numbers(new), Values::F32(to)) => {
            extend(to, nulls, new.iter().map(|bits| f32::from_bits(bits as u32)))
        }
        (Kind::Double, Stored::Numbers(new), Values::F64(to)) => {
            extend(to, nulls, new.iter().map(|bits| f64::from_bits(bits as u64)))
        }
        (Kind::Double, Stored::Decimals(new, unit), Values::F64(to)) => {
            extend(to, nulls, new.iter().map(|digits| digits as f64 / unit))
        }
        (Kind::Uuid, Stored::Plain(new), Values::Uuid(to)) if nulls.is_empty() => {
            new.try_for_each(|value| value.try_into().ok().map(|value| to.push(value)))?
        }
        (kind @ (Kind::Text | Kind::Bytes), _, Values::Strings { views, data })
            if (kind == Kind::Bytes) == (ty == Type::Bytea) =>
        {
            append_strings(stripe, views, data)?
        }
        _ => return Some(false),
    }
    if nulls.is_empty() {
        valid.append_n_non_nulls(rows);
    } else {
        (0..rows).for_each(|row| valid.append(nulls[row / 8] >> (row % 8) & 1 == 0));
    }
    Some(true)
}
