//! Conversions between Arrow's types and values and our own.

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use arrow_array::{Array, ArrayRef};
use arrow_schema::Field;
use windrow_codec::{Type, Value};
pub use windrow_shard::scan::arrow_type;

pub fn field(name: &str, ty: Type, nullable: bool) -> Field {
    Field::new(name, arrow_type(ty), nullable)
}

/// One value of an array of the [`arrow_type`] of `ty`.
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
