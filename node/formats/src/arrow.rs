//! Conversions between Arrow's types and values and our own.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, DurationMicrosecondType, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    IntervalMonthDayNanoType, TimestampMicrosecondType,
};
use arrow_array::{Array, ArrayRef, StringViewArray};
use arrow_buffer::IntervalMonthDayNano;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{ArrowError, DataType, Field, IntervalUnit, TimeUnit};
use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::text::DAY_MICROS;
use windrow_codec::{Result, Type, Value};
pub use windrow_shard::scan::arrow_type;

use crate::postgres::types::{self, Oid};

/// The key of the field metadata that tells CHAR(n), VARCHAR(n) and JSONB from other text.
const TYPE_KEY: &str = "windrow.type";

pub fn field(name: &str, ty: Type, nullable: bool) -> Field {
    let field = Field::new(name, arrow_type(ty), nullable);
    if is_tagged(ty) { field.with_metadata(type_metadata(ty)) } else { field }
}

/// Whether a field needs metadata to tell this type from TEXT.
pub fn is_tagged(ty: Type) -> bool {
    matches!(ty, Type::Char(_) | Type::Varchar(_) | Type::Jsonb)
}

pub fn type_metadata(ty: Type) -> HashMap<String, String> {
    [(TYPE_KEY.to_owned(), ty.to_string())].into()
}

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
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => {
            field.metadata().get(TYPE_KEY).and_then(|name| name.parse().ok()).unwrap_or(Type::Text)
        }
        DataType::FixedSizeBinary(16) => Type::Uuid,
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => Type::Bytea,
        DataType::Date32 | DataType::Date64 => Type::Date,
        DataType::Timestamp(_, None) => Type::Timestamp,
        DataType::Timestamp(_, Some(_)) => Type::TimestampTz,
        _ => return None,
    })
}

/// PostgreSQL's type for a field's values.
pub fn oid_of(field: &Field) -> Oid {
    match field.data_type() {
        DataType::Duration(_) | DataType::Interval(_) => types::INTERVAL,
        DataType::Time32(_) | DataType::Time64(_) => types::TIME,
        DataType::List(element) => types::array_of(oid_of(element)),
        _ => type_of(field).map_or(types::TEXT, types::oid_of),
    }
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
                let values = (0..elements.len()).map(|row| padded(value(&elements, row, ty), ty));
                Ok(crate::postgres::array::text(values.map(|value| (!value.is_null()).then(|| value.to_string()))))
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

/// Formats an interval as PostgreSQL does.
fn interval_text(interval: IntervalMonthDayNano) -> String {
    let units = [(interval.months / 12, "year"), (interval.months % 12, "mon"), (interval.days, "day")];
    // A positive part has a plus sign if it follows a negative one.
    let mut plus = "";
    let named = |(count, unit): (i32, &str)| {
        let sign =
            if count == 0 { return None } else { std::mem::replace(&mut plus, if count < 0 { "+" } else { "" }) };
        Some(format!("{}{count} {unit}{}", if count < 0 { "" } else { sign }, if count == 1 { "" } else { "s" }))
    };
    let mut parts: Vec<_> = units.into_iter().filter_map(named).collect();
    let micros = interval.nanoseconds.unsigned_abs() / 1000;
    if micros != 0 || parts.is_empty() {
        let sign = if interval.nanoseconds < 0 { "-" } else { plus };
        let seconds = micros / 1_000_000;
        let fraction = format!(".{:06}", micros % 1_000_000);
        let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
        parts.push(format!("{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60));
    }
    parts.join(" ")
}

/// One value of an array that [`conform`]s to `ty`.
#[inline]
pub fn value(array: &ArrayRef, row: usize, ty: Type) -> Value<'_> {
    if array.is_null(row) {
        return Value::Null;
    }
    match ty {
        Type::Boolean => Value::Boolean(array.as_boolean().value(row)),
        Type::SmallInt => Value::Int(array.as_primitive::<Int16Type>().value(row).into()),
        Type::Int => Value::Int(array.as_primitive::<Int32Type>().value(row).into()),
        Type::BigInt => Value::Int(array.as_primitive::<Int64Type>().value(row)),
        Type::Real => Value::Real(array.as_primitive::<Float32Type>().value(row)),
        Type::Double => Value::Double(array.as_primitive::<Float64Type>().value(row)),
        Type::Numeric { scale, .. } => Value::Numeric(array.as_primitive::<Decimal128Type>().value(row), scale),
        Type::Bytea => Value::Bytes(array.as_binary_view().value(row).into()),
        Type::Date => Value::Date(array.as_primitive::<Date32Type>().value(row)),
        Type::Timestamp => Value::Timestamp(array.as_primitive::<TimestampMicrosecondType>().value(row)),
        Type::TimestampTz => Value::TimestampTz(array.as_primitive::<TimestampMicrosecondType>().value(row)),
        Type::Uuid => {
            Value::Uuid(array.as_fixed_size_binary().value(row).try_into().expect("the array is 16 bytes wide"))
        }
        Type::Jsonb => Value::Json(array.as_string_view().value(row).into()),
        Type::Text | Type::Varchar(_) | Type::Char(_) => Value::Text(array.as_string_view().value(row).into()),
    }
}

/// A value as it leaves the node: CHAR(n) gets its trailing spaces back.
#[inline]
pub fn padded(value: Value<'_>, ty: Type) -> Value<'_> {
    match (value, ty) {
        (Value::Text(text), Type::Char(length)) => {
            let spaces = (length as usize).saturating_sub(text.chars().count());
            Value::Text(if spaces == 0 { text } else { (text.into_owned() + &" ".repeat(spaces)).into() })
        }
        (value, _) => value,
    }
}
