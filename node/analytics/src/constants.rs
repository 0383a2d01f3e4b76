//! Between our values and DataFusion's constants.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringViewArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;
use windrow_codec::{Type, Value};
use windrow_formats::arrow::{arrow_type, conform, is_tagged, type_metadata, type_of, value};

/// A constant's value; `None` for a type that is not one of ours.
pub fn constant(scalar: &ScalarValue) -> Option<Value<'static>> {
    let ty = type_of(&Field::new("", scalar.data_type(), true))?;
    let array = scalar.to_array().ok()?;
    let conformed = conform(&array, ty).ok()?;
    // Nanoseconds, for one, do not survive the trip.
    let is_exact =
        cast_with_options(&conformed, array.data_type(), &CastOptions::default()).is_ok_and(|back| *back == *array);
    is_exact.then(|| value(&conformed, 0, ty).into_owned())
}

/// A value of type `ty` as an Arrow scalar.
pub fn scalar(value: Value<'_>, ty: Type) -> datafusion::common::Result<ScalarValue> {
    Ok(match (value, arrow_type(ty)) {
        (Value::Boolean(v), _) => v.into(),
        (Value::Int(v), DataType::Int16) => (v as i16).into(),
        (Value::Int(v), DataType::Int32) => (v as i32).into(),
        (Value::Int(v), _) => v.into(),
        (Value::Real(v), _) => v.into(),
        (Value::Double(v), _) => v.into(),
        (Value::Numeric(v, scale), DataType::Decimal128(precision, _)) => {
            ScalarValue::Decimal128(Some(v), precision, scale as i8)
        }
        (Value::Text(v) | Value::Json(v), _) => ScalarValue::Utf8View(Some(v.into())),
        (Value::Bytes(v), _) => ScalarValue::BinaryView(Some(v.into())),
        (Value::Date(v), _) => ScalarValue::Date32(Some(v)),
        (Value::Timestamp(v) | Value::TimestampTz(v), DataType::Timestamp(_, zone)) => {
            ScalarValue::TimestampMicrosecond(Some(v), zone)
        }
        (Value::Uuid(v), _) => ScalarValue::FixedSizeBinary(16, Some(v.into())),
        (_, data_type) => ScalarValue::try_from(data_type)?,
    })
}

pub fn literal(value: Value<'_>, ty: Type) -> datafusion::common::Result<Expr> {
    Ok(Expr::Literal(scalar(value, ty)?, is_tagged(ty).then(|| type_metadata(ty).into())))
}

/// Values of type `ty` as an array.
pub fn array(values: &[Value<'_>], ty: Type) -> datafusion::common::Result<ArrayRef> {
    let scalars = || values.iter().map(|value| scalar(value.borrowed(), ty)).collect::<Result<Vec<_>, _>>();
    let texts =
        values.iter().map(|value| if let Value::Text(text) | Value::Json(text) = value { Some(&**text) } else { None });
    Ok(match arrow_type(ty) {
        DataType::Utf8View => Arc::new(texts.collect::<StringViewArray>()),
        empty if values.is_empty() => datafusion::arrow::array::new_empty_array(&empty),
        _ => ScalarValue::iter_to_array(scalars()?)?,
    })
}

#[cfg(test)]
mod tests {
    use windrow_codec::Type;
    use windrow_codec::Value;
    use windrow_codec::scbf::CellsBuilder;
    use windrow_formats::arrow;
    use windrow_formats::cells::{array, cells};

    #[test]
    fn whole_buffers_give_the_bytes_that_single_values_would() {
        let texts =
            ["", "é", "twelve bytes", "thirteen byte", "a longer one, with ü and 日本"].map(Value::from).to_vec();
        for (ty, mut values) in [
            (Type::Text, texts.clone()),
            (Type::Char(28), texts),
            (Type::Bytea, vec![Value::Bytes(vec![0xFF; 13].into()), Value::Bytes(vec![0].into())]),
            (Type::Boolean, vec![true.into(), false.into(), true.into()]),
            (Type::Date, vec![Value::Date(-719_162), Value::Date(7)]),
            (Type::Uuid, vec![Value::Uuid(1u128.to_be_bytes()), Value::Uuid(u128::MAX.to_be_bytes())]),
            (Type::Numeric { precision: 9, scale: 2 }, vec![Value::Numeric(-5, 2), Value::Numeric(700, 2)]),
        ] {
            values.insert(1, Value::Null);
            let whole = super::array(&values, ty).unwrap();
            if !matches!(ty, Type::Char(_)) {
                assert_eq!(&array(&cells(&[&whole], ty).unwrap()).unwrap(), &whole);
            }
            for arrays in [vec![whole.slice(2, 1)], vec![whole.slice(1, 2), whole.clone(), whole.slice(0, 0)]] {
                let mut expected = CellsBuilder::new(ty.into(), 0);
                for (array, row) in arrays.iter().flat_map(|array| (0..array.len()).map(move |row| (array, row))) {
                    expected.push(&arrow::padded(arrow::value(array, row, ty), ty)).unwrap();
                }
                assert_eq!(cells(&arrays.iter().collect::<Vec<_>>(), ty), Ok(expected.finish()), "{ty}");
            }
        }
    }
}
