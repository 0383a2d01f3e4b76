//! The quick way from SCBF into native rows. A column is checked once, in a tight loop; if no
//! value of it needs a cast or an error, its cells are then copied without becoming [`Value`](crate::Value)s.

use super::cells::DAY_MILLIS;
use super::{Cells, Kind};
use crate::Type;
use crate::cast::has_digits;
use crate::row::{Cell, RecordBuilder};
use crate::text::{self, DAYS, MICROS};

/// A column whose values need no cast, and can be copied straight into native rows.
pub struct StoredCells<'a> {
    /// Empty if there is no NULL.
    nulls: &'a [u8],
    values: Values<'a>,
}

enum Values<'a> {
    Boolean(&'a [u8]),
    Int(&'a [[u8; 4]]),
    BigInt(&'a [[u8; 8]]),
    Date(&'a [[u8; 8]]),
    Double(&'a [[u8; 8]]),
    Numeric(&'a [[u8; 16]]),
    Text(&'a [[u8; 4]], &'a [u8]),
}

fn all<const N: usize>(data: &[u8], fits: impl Fn([u8; N]) -> bool) -> Option<&[[u8; N]]> {
    let values = data.as_chunks().0;
    values.iter().fold(true, |so_far, value| so_far & fits(*value)).then_some(values)
}

impl Cells {
    /// Checks that every value can be stored as `ty` unchanged. `None` if one may need a cast, or may be refused.
    pub fn stored_as(&self, ty: Type, not_null: bool) -> Option<StoredCells<'_>> {
        let data = &self.data()[..];
        let has_nulls = self.nulls().iter().any(|byte| *byte != 0);
        let int = i64::from_le_bytes;
        let values = match (self.kind(), ty) {
            _ if has_nulls && not_null => return None,
            (Kind::Boolean, Type::Boolean) => Values::Boolean(data),
            (Kind::Int, Type::Int | Type::BigInt) => Values::Int(data.as_chunks().0),
            (Kind::BigInt, Type::BigInt) => Values::BigInt(data.as_chunks().0),
            (Kind::BigInt, Type::Int) => Values::BigInt(all(data, |v| i32::try_from(int(v)).is_ok())?),
            (Kind::Timestamp { nanoseconds: false, .. }, Type::Timestamp | Type::TimestampTz) => {
                Values::BigInt(all(data, |v| MICROS.contains(&int(v)))?)
            }
            (Kind::Date, Type::Date) => {
                let days = i64::from(*DAYS.start())..=i64::from(*DAYS.end());
                Values::Date(all(data, |v| int(v) % DAY_MILLIS == 0 && days.contains(&(int(v) / DAY_MILLIS)))?)
            }
            (Kind::Double, Type::Double) => Values::Double(all(data, |v| !f64::from_le_bytes(v).is_nan())?),
            (Kind::Numeric { scale: from, .. }, Type::Numeric { precision, scale }) if from == scale => {
                Values::Numeric(all(data, |v| has_digits(i128::from_le_bytes(v), precision))?)
            }
            (Kind::Text, _) if ty.is_text() => {
                let whole = text::utf8(data).ok()?;
                let offsets = self.offsets().as_chunks().0;
                let most =
                    if let Type::Varchar(length) | Type::Char(length) = ty { length as usize } else { usize::MAX };
                let fits = |ends: &[[u8; 4]]| {
                    let value = whole.get(u32::from_le_bytes(ends[0]) as usize..u32::from_le_bytes(ends[1]) as usize);
                    value.is_some_and(|value| {
                        value.len() <= most && !(matches!(ty, Type::Char(_)) && value.ends_with(' '))
                    })
                };
                offsets.windows(2).all(fits).then_some(Values::Text(offsets, data))?
            }
            _ => return None,
        };
        Some(StoredCells { nulls: if has_nulls { self.nulls() } else { &[] }, values })
    }
}

impl StoredCells<'_> {
    #[inline(always)]
    pub fn push(&self, row: usize, record: &mut RecordBuilder) {
        if self.nulls.get(row / 8).is_some_and(|byte| byte >> (row % 8) & 1 == 1) {
            return record.push(Cell::Null);
        }
        match self.values {
            Values::Boolean(values) => record.push(Cell::Boolean(values[row] != 0)),
            Values::Int(values) => record.push(Cell::Int(i32::from_le_bytes(values[row]).into())),
            Values::BigInt(values) => record.push(Cell::Int(i64::from_le_bytes(values[row]))),
            Values::Date(values) => record.push(Cell::Int(i64::from_le_bytes(values[row]) / DAY_MILLIS)),
            Values::Double(values) => record.push(Cell::Double(f64::from_le_bytes(values[row]))),
            Values::Numeric(values) => match i128::from_le_bytes(values[row]) {
                v if v == i128::from(v as i64) => record.push(Cell::Int(v as i64)),
                v => record.push(Cell::Wide(v)),
            },
            Values::Text(offsets, data) => {
                let offset = |row: usize| u32::from_le_bytes(offsets[row]) as usize;
                record.push(Cell::Text(&data[offset(row)..offset(row + 1)]));
            }
        }
    }
}
