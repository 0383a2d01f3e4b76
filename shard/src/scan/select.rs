//! Narrowing decoded columns to the rows that are visible and within a scan's bounds.

use std::ops::RangeInclusive;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Decimal128Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType};
use arrow_array::{ArrayRef, UInt32Array};
use windrow_codec::Type;

use super::{Bound, Column};

/// Keeps the rows whose value lies in `range`. It does not branch on the values, which would be mispredicted.
fn keep<T: Copy + Into<i128>>(rows: &mut Vec<u32>, values: &[T], range: &RangeInclusive<i128>) {
    let (low, span, mut kept) = (*range.start(), range.end().abs_diff(*range.start()), 0);
    for place in 0..if range.is_empty() { 0 } else { rows.len() } {
        let row = rows[place];
        rows[kept] = row;
        kept += usize::from(values[row as usize].into().wrapping_sub(low) as u128 <= span);
    }
    rows.truncate(kept);
}

/// Takes from `rows` those that are outside a bound on a column of integers, whose ranks are their values.
pub fn narrow(rows: &mut Vec<u32>, arrays: &[ArrayRef], columns: &[Column], bounds: &[Bound]) {
    for Bound { slot, ranks } in bounds {
        let Some((array, column)) = arrays.iter().zip(columns).find(|(_, column)| column.slot == *slot) else {
            continue;
        };
        match column.ty {
            Type::SmallInt => keep(rows, array.as_primitive::<Int16Type>().values(), ranks),
            Type::Int => keep(rows, array.as_primitive::<Int32Type>().values(), ranks),
            Type::BigInt => keep(rows, array.as_primitive::<Int64Type>().values(), ranks),
            Type::Date => keep(rows, array.as_primitive::<Date32Type>().values(), ranks),
            Type::Timestamp | Type::TimestampTz => {
                keep(rows, array.as_primitive::<TimestampMicrosecondType>().values(), ranks)
            }
            Type::Numeric { .. } => keep(rows, array.as_primitive::<Decimal128Type>().values(), ranks),
            _ => {}
        }
    }
}

pub fn take(arrays: &[ArrayRef], rows: Vec<u32>) -> Vec<ArrayRef> {
    let rows = UInt32Array::from(rows);
    let take = |array| arrow_select::take::take(array, &rows, None).expect("Arrow takes rows of each of our types");
    arrays.iter().map(|array| take(array)).collect()
}
