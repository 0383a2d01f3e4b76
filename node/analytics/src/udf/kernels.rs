//! Functions that work on whole arrays. Each gives the answers of the registry's code for single values.

use std::sync::Arc;

use datafusion::arrow::array::builder::StringViewBuilder;
use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Date32Type, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use serde::{Deserialize, Serialize};
use windrow_codec::Value;
use windrow_formats::{arrow, datums};
use windrow_values::time::{Civil, is_infinite_date};
use windrow_values::{Datum, Numeric, Type};

use super::numbers::{self, Operation};
use crate::errors::external;

/// A NUMERIC below this can be added up ten billion times in 128 bits.
const SUMMAND_END: i128 = 10i128.pow(28);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kernel {
    Arithmetic(Operation),
    /// The value as it is. DataFusion infers nothing about it.
    Opaque,
    /// A NUMERIC as it is, unless a sum of such could overflow.
    Summand,
    /// A NUMERIC of the same scale, with another precision.
    Relabel,
    /// A float as an integer that sorts and compares as SQL's floats do.
    FloatKey,
    /// A value of a type that storage lacks, from its stored text.
    FromStored,
    /// The characters of a text after so many, and at most so many.
    Substring {
        skipped: usize,
        taken: usize,
    },
    /// The year of a date, as a NUMERIC.
    Year,
}

/// The byte at which character number `count` begins.
fn offset(text: &str, count: usize) -> usize {
    text.char_indices().nth(count).map_or(text.len(), |(at, _)| at)
}

impl Kernel {
    pub fn run(self, arguments: &[ColumnarValue], rows: usize, ty: &Type) -> Result<ArrayRef> {
        if let Self::Arithmetic(operation) = self {
            return numbers::run(operation, arguments, rows, ty);
        }
        let array = arguments[0].to_array(rows)?;
        Ok(match self {
            Self::Arithmetic(_) | Self::Opaque => array,
            Self::Summand => {
                let values = array.as_primitive::<Decimal128Type>();
                let is_wide = |value: i128| value.unsigned_abs() >= SUMMAND_END as u128;
                if values.values().iter().fold(false, |any, value| any | is_wide(*value))
                    && values.iter().flatten().any(is_wide)
                {
                    return Err(external(Numeric::too_wide()));
                }
                array
            }
            Self::Relabel => {
                Arc::new(array.as_primitive::<Decimal128Type>().clone().with_data_type(datums::data_type(ty)))
            }
            Self::FloatKey => {
                let key = |number: f64| {
                    let bits = if number.is_nan() { f64::NAN } else { number + 0.0 }.to_bits() as i64;
                    if bits < 0 { bits ^ i64::MAX } else { bits }
                };
                Arc::new(cast(&array, &DataType::Float64)?.as_primitive::<Float64Type>().unary::<_, Int64Type>(key))
            }
            Self::FromStored => {
                datums::array((0..rows).map(|row| Datum::from_stored(arrow::value(&array, row, ty.stored()), ty)), ty)
                    .map_err(external)?
            }
            Self::Substring { skipped, taken } => {
                let mut parts = StringViewBuilder::with_capacity(rows);
                for text in array.as_string_view() {
                    parts.append_option(
                        text.map(|text| &text[offset(text, skipped)..]).map(|rest| &rest[..offset(rest, taken)]),
                    );
                }
                Arc::new(parts.finish())
            }
            Self::Year => {
                let year = |days: i32| match Civil::of_days(days.into()).era_year() {
                    _ if is_infinite_date(days) => Datum::from(Numeric::Infinity { is_negative: days < 0 }),
                    (year, is_before_christ) => {
                        Value::Numeric(if is_before_christ { -year } else { year }.into(), 0).into()
                    }
                };
                let mut bytes = Vec::new();
                let mut years = datafusion::arrow::array::builder::BinaryViewBuilder::with_capacity(rows);
                for days in array.as_primitive::<Date32Type>() {
                    bytes.clear();
                    days.into_iter().for_each(|days| windrow_values::packed::pack(&year(days), &mut bytes));
                    years.append_option(days.map(|_| &bytes));
                }
                Arc::<BinaryViewArray>::new(years.finish())
            }
        })
    }
}
