//! Narrowing decoded columns to the rows that are visible, within a scan's bounds and among its joins' keys.

use std::ops::RangeInclusive;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Decimal128Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType};
use arrow_array::{ArrayRef, UInt32Array};
use windrow_codec::Type;

use super::{Bound, Column, RuntimeFilter};

/// Keeps the rows whose value passes. It does not branch on the values, which would be mispredicted.
#[inline(always)]
pub fn keep<T: Copy>(rows: &mut Vec<u32>, values: &[T], passes: impl Fn(T) -> bool) {
    let mut kept = 0;
    for place in 0..rows.len() {
        let row = rows[place];
        rows[kept] = row;
        kept += usize::from(passes(values[row as usize]));
    }
    rows.truncate(kept);
}

/// Clears the bits of the values outside `low..=high`.
#[inline(always)]
fn clear_outside<T: Copy + Ord>(mask: &mut [u64], values: &[T], low: T, high: T) {
    let bit = |bits: u64, (place, value): (usize, &T)| bits | u64::from((low <= *value) & (*value <= high)) << place;
    let (whole, rest) = values.as_chunks::<64>();
    mask.iter_mut().zip(whole).for_each(|(word, values)| *word &= values.iter().enumerate().fold(0, bit));
    mask[whole.len()..].iter_mut().for_each(|word| *word &= rest.iter().enumerate().fold(0, bit));
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn clear_outside_avx2<T: Copy + Ord>(mask: &mut [u64], values: &[T], low: T, high: T) {
    clear_outside(mask, values, low, high)
}

/// Clears the mask's bits for values outside `ranks`. `all` is the minimum and maximum of `T`.
fn mask_by<T: Copy + Ord + Into<i128> + TryFrom<i128>>(
    mask: &mut [u64],
    values: &[T],
    ranks: &RangeInclusive<i128>,
    all: [T; 2],
) {
    let ends = [*ranks.start().max(&all[0].into()), *ranks.end().min(&all[1].into())];
    let [Ok(low), Ok(high)] = ends.map(T::try_from) else { return mask.fill(0) };
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has just been found to have the instructions.
        return unsafe { clear_outside_avx2(mask, values, low, high) };
    }
    clear_outside(mask, values, low, high)
}

/// The rows of `arrays` that are not `hidden` and pass the `runtime_filters`. Rows outside a bound on an integer
/// column, whose ranks are their values, are left out too if that saves work.
pub fn narrow(
    arrays: Vec<ArrayRef>,
    hidden: impl Iterator<Item = u32>,
    columns: &[Column],
    bounds: &[Bound],
    runtime_filters: &[RuntimeFilter],
) -> Vec<ArrayRef> {
    let all = arrays[0].len();
    let mut must_copy = false;
    let mut wide = Vec::new();
    let mut mask = vec![u64::MAX; all / 64];
    if !all.is_multiple_of(64) {
        mask.push((1u64 << (all % 64)) - 1);
    }
    for row in hidden {
        mask[row as usize / 64] &= !(1 << (row % 64));
        must_copy = true;
    }
    let shorts = [i16::MIN, i16::MAX];
    let ints = [i32::MIN, i32::MAX];
    let longs = [i64::MIN, i64::MAX];
    for Bound { slot, ranks } in bounds {
        let Some((array, column)) = arrays.iter().zip(columns).find(|(_, column)| column.slot == *slot) else {
            continue;
        };
        match column.ty {
            Type::SmallInt => mask_by(&mut mask, array.as_primitive::<Int16Type>().values(), ranks, shorts),
            Type::Int => mask_by(&mut mask, array.as_primitive::<Int32Type>().values(), ranks, ints),
            Type::Date => mask_by(&mut mask, array.as_primitive::<Date32Type>().values(), ranks, ints),
            Type::BigInt => mask_by(&mut mask, array.as_primitive::<Int64Type>().values(), ranks, longs),
            Type::Timestamp | Type::TimestampTz => {
                mask_by(&mut mask, array.as_primitive::<TimestampMicrosecondType>().values(), ranks, longs)
            }
            Type::Numeric { .. } => wide.push((array.as_primitive::<Decimal128Type>().values(), ranks)),
            _ => {}
        }
    }
    // If most rows remain, copying them would cost more than it saves the next filter.
    let left: usize = mask.iter().map(|word| word.count_ones() as usize).sum();
    if !must_copy && left >= all / 2 && wide.is_empty() && runtime_filters.is_empty() {
        return arrays;
    }
    let mut rows = Vec::with_capacity(left);
    for (first, mut word) in (0..).step_by(64).zip(mask) {
        if word == u64::MAX {
            rows.extend(first..first + 64);
            continue;
        }
        while word != 0 {
            rows.push(first + word.trailing_zeros());
            word &= word - 1;
        }
    }
    for RuntimeFilter { column, keys } in runtime_filters {
        let before = rows.len();
        keys.keep(&mut rows, &arrays[*column]);
        // Rows that a bound dropped were not tested against the keys, so they must not be returned.
        must_copy |= rows.len() < before || left < all;
    }
    for (values, ranks) in wide {
        let low = *ranks.start();
        let high = *ranks.end();
        keep(&mut rows, values, |value| (low <= value) & (value <= high));
    }
    if must_copy || rows.len() < all / 2 { take(&arrays, rows) } else { arrays }
}

pub fn take(arrays: &[ArrayRef], rows: Vec<u32>) -> Vec<ArrayRef> {
    let rows = UInt32Array::from(rows);
    let take = |array| arrow_select::take::take(array, &rows, None).expect("Arrow takes rows of each of our types");
    arrays.iter().map(|array| take(array)).collect()
}
