//! Values of any SQL type in Arrow arrays. A type that storage lacks is [packed](windrow_values::packed) into bytes.

use std::sync::Arc;

use arrow_array::builder::{BinaryViewBuilder, FixedSizeBinaryBuilder};
use arrow_array::cast::AsArray;
use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use arrow_array::{Array, ArrayRef, BooleanArray, PrimitiveArray, StringViewArray};
use arrow_schema::DataType;
use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::{Result, SqlState, Type as Physical};
use windrow_values::{Datum, Numeric, Type, packed};

use crate::arrow;

pub fn data_type(ty: &Type) -> DataType {
    ty.native().map_or(DataType::BinaryView, arrow::arrow_type)
}

/// One value of an array of the [`data_type`] of `ty`.
#[inline]
pub fn datum(array: &ArrayRef, row: usize, ty: &Type) -> Result<Datum> {
    match ty.native() {
        Some(physical) => Datum::from_stored(arrow::value(array, row, physical), ty),
        None if array.is_null(row) => Ok(Datum::Null),
        None => packed::unpack(&mut array.as_binary_view().value(row))
            .ok_or_else(|| SqlState::INTERNAL.error("a packed value is malformed")),
    }
}

fn primitives<T: ArrowPrimitiveType>(
    values: impl Iterator<Item = Result<Datum>>,
    ty: Physical,
    convert: impl Fn(&Datum) -> Result<T::Native>,
) -> Result<ArrayRef> {
    let converted = values.map(|value| value.and_then(|value| (!value.is_null()).then(|| convert(&value)).transpose()));
    Ok(Arc::new(converted.collect::<Result<PrimitiveArray<T>>>()?.with_data_type(arrow::arrow_type(ty))))
}

/// The array of the [`data_type`] of `ty` that has these values.
pub fn array(values: impl Iterator<Item = Result<Datum>>, ty: &Type) -> Result<ArrayRef> {
    let present = |value: Result<Datum>| value.map(|value| (!value.is_null()).then_some(value));
    match ty.native() {
        Some(ty @ Physical::SmallInt) => primitives::<Int16Type>(values, ty, |value| Ok(value.int() as i16)),
        Some(ty @ Physical::Int) => primitives::<Int32Type>(values, ty, |value| Ok(value.int() as i32)),
        Some(ty @ Physical::BigInt) => primitives::<Int64Type>(values, ty, |value| Ok(value.int())),
        Some(ty @ Physical::Date) => primitives::<Date32Type>(values, ty, |value| Ok(value.int() as i32)),
        Some(ty @ Physical::Real) => primitives::<Float32Type>(values, ty, |value| Ok(value.float() as f32)),
        Some(ty @ Physical::Double) => primitives::<Float64Type>(values, ty, |value| Ok(value.float())),
        Some(ty @ (Physical::Timestamp | Physical::TimestampTz)) => {
            primitives::<TimestampMicrosecondType>(values, ty, |value| Ok(value.int()))
        }
        Some(ty @ Physical::Numeric { scale, .. }) => primitives::<Decimal128Type>(values, ty, |value| {
            value.numeric().to_fixed(NUMERIC_DIGITS_MAX, scale).ok_or_else(Numeric::too_wide)
        }),
        Some(Physical::Boolean) => Ok(Arc::new(
            values.map(|value| Ok(present(value)?.map(|it| it.is_true()))).collect::<Result<BooleanArray>>()?,
        )),
        Some(Physical::Text | Physical::Varchar(_) | Physical::Char(_) | Physical::Jsonb) => {
            let mut builder = arrow_array::builder::StringViewBuilder::new();
            for value in values {
                builder.append_option(present(value)?.as_ref().map(Datum::str));
            }
            Ok(Arc::<StringViewArray>::new(builder.finish()))
        }
        Some(Physical::Uuid) => {
            let mut builder = FixedSizeBinaryBuilder::new(16);
            for value in values {
                match value? {
                    Datum::Uuid(bytes) => builder.append_value(bytes).expect("a UUID has 16 bytes"),
                    _ => builder.append_null(),
                }
            }
            Ok(Arc::new(builder.finish()))
        }
        native @ (Some(Physical::Bytea) | None) => {
            let mut builder = BinaryViewBuilder::new();
            let mut bytes = Vec::new();
            for value in values {
                match present(value)? {
                    None => builder.append_null(),
                    Some(value) if native.is_some() => builder.append_value(value.bytes()),
                    Some(value) => {
                        bytes.clear();
                        packed::pack(&value, &mut bytes);
                        builder.append_value(&bytes);
                    }
                }
            }
            Ok(Arc::new(builder.finish()))
        }
    }
}
