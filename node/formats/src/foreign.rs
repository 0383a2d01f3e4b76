//! Arrow arrays from other programs' files, which may be of any of Arrow's types.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{DurationMicrosecondType, IntervalMonthDayNanoType};
use arrow_array::{Array, ArrayRef, StringViewArray};
use arrow_buffer::IntervalMonthDayNano;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{ArrowError, DataType, Field, IntervalUnit, TimeUnit};
use windrow_codec::Type;
use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_values::time::DAY as DAY_MICROS;
use windrow_values::{Datum, Interval};

use crate::arrow::{arrow_type, value};

/// Our type for a field's values; `None` if we have none, as for an interval, which is sent as text.
pub fn type_of(field: &Field) -> Option<Type> {
    let numeric = |precision: u8, scale: i8| {
        let precision = (precision + scale.min(0).unsigned_abs()).max(scale.max(1) as u8).min(NUMERIC_DIGITS_MAX);
        Type::Numeric { precision, scale: (scale.max(0) as u8).min(precision) }
    };
    Some(match field.data_type() {
        DataType::Boolean => Type::Boolean,
        DataType::Int8 | DataType::UInt8 | DataType::Int16 => Type::SmallInt,
        DataType::UInt16 | DataType::Int32 => Type::Int,
        DataType::UInt32 | DataType::Int64 | DataType::UInt64 => Type::BigInt,
        DataType::Float16 | DataType::Float32 => Type::Real,
        DataType::Float64 => Type::Double,
        DataType::Decimal32(p, s)
        | DataType::Decimal64(p, s)
        | DataType::Decimal128(p, s)
        | DataType::Decimal256(p, s) => numeric(*p, *s),
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Type::Text,
        DataType::FixedSizeBinary(16) => Type::Uuid,
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => Type::Bytea,
        DataType::Date32 | DataType::Date64 => Type::Date,
        DataType::Timestamp(_, None) => Type::Timestamp,
        DataType::Timestamp(_, Some(_)) => Type::TimestampTz,
        _ => return None,
    })
}

/// Converts `array` to the Arrow type of `ty`, which must be [`type_of`] its field, or else text.
pub fn conform(array: &ArrayRef, ty: Type) -> Result<ArrayRef, ArrowError> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let texts: StringViewArray = match array.data_type() {
        same if *same == arrow_type(ty) => return Ok(array.clone()),
        DataType::Duration(_) => {
            let micros = cast_with_options(array, &DataType::Duration(TimeUnit::Microsecond), &strict)?;
            let interval = |v: i64| IntervalMonthDayNano::new(0, (v / DAY_MICROS) as i32, v % DAY_MICROS * 1000);
            micros
                .as_primitive::<DurationMicrosecondType>()
                .iter()
                .map(|v| v.map(interval).map(interval_text))
                .collect()
        }
        DataType::Interval(_) => {
            let intervals = cast_with_options(array, &DataType::Interval(IntervalUnit::MonthDayNano), &strict)?;
            intervals.as_primitive::<IntervalMonthDayNanoType>().iter().map(|v| v.map(interval_text)).collect()
        }
        DataType::List(element) => {
            let ty = type_of(element).unwrap_or(Type::Text);
            let spell = |elements: ArrayRef| {
                let elements = conform(&elements, ty)?;
                Ok((0..elements.len())
                    .map(|row| Datum::from(value(&elements, row, ty)))
                    .collect::<Datum>()
                    .to_text(Default::default()))
            };
            array.as_list::<i32>().iter().map(|list| list.map(spell).transpose()).collect::<Result<_, ArrowError>>()?
        }
        nested if nested.is_nested() => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL"))?;
            (0..array.len()).map(|row| array.is_valid(row).then(|| formatter.value(row).to_string())).collect()
        }
        _ => return cast_with_options(array, &arrow_type(ty), &strict),
    };
    Ok(Arc::new(texts))
}

fn interval_text(interval: IntervalMonthDayNano) -> String {
    Interval { months: interval.months, days: interval.days, micros: interval.nanoseconds / 1000 }.to_string()
}
