//! Arithmetic on arrays, which fails on overflow and on division by zero where Arrow's would wrap round or go on.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Datum, Decimal128Array, Scalar};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{Decimal128Type, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use serde::{Deserialize, Serialize};
use windrow_codec::SqlState;
use windrow_formats::datums;
use windrow_values::{Numeric, Type, division_by_zero, out_of_range};

use crate::errors::external;

/// The least number of 39 digits.
const DECIMAL_END: u128 = 10u128.pow(38);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

/// Both operands are of type `ty`, or are NUMERICs of fixed scales.
pub fn run(operation: Operation, arguments: &[ColumnarValue], rows: usize, ty: &Type) -> Result<ArrayRef> {
    let operand = |place: usize| -> Result<Box<dyn Datum>> {
        Ok(match &arguments[place] {
            ColumnarValue::Scalar(value) if matches!(arguments[1 - place], ColumnarValue::Array(_)) => {
                Box::new(Scalar::new(value.to_array()?))
            }
            other => Box::new(other.to_array(rows)?),
        })
    };
    let [left, right] = [operand(0)?, operand(1)?];
    if matches!(ty, Type::Numeric(_)) {
        return Ok(Arc::new(decimals(operation, &*left, &*right, rows, ty)?.with_data_type(datums::data_type(ty))));
    }
    let kernel = [numeric::add, numeric::sub, numeric::mul, numeric::div, numeric::rem][operation as usize];
    match kernel(&*left, &*right) {
        Ok(result) if *ty == Type::Float8 => review(operation, result, [&*left, &*right]).map_err(external),
        Ok(result) => Ok(result),
        Err(ArrowError::DivideByZero) => Err(external(division_by_zero())),
        Err(ArrowError::ArithmeticOverflow(_)) => Err(external(out_of_range(ty))),
        Err(other) => Err(other.into()),
    }
}

/// Looks again at each float that is zero or not finite.
fn review(operation: Operation, result: ArrayRef, operands: [&dyn Datum; 2]) -> windrow_codec::Result<ArrayRef> {
    let values = result.as_primitive::<Float64Type>();
    let scales = matches!(operation, Operation::Multiply | Operation::Divide);
    let mut has_nan = false;
    for (row, value) in values.values().iter().enumerate() {
        if value.is_finite() && (*value != 0.0 || !scales) || result.is_null(row) {
            continue;
        }
        let [a, b] = operands
            .map(Datum::get)
            .map(|(array, is_scalar)| array.as_primitive::<Float64Type>().value(if is_scalar { 0 } else { row }));
        if operation == Operation::Divide && b == 0.0 && !a.is_nan() {
            return Err(division_by_zero());
        } else if a.is_finite() && b.is_finite() && (*value != 0.0 || a != 0.0 && b != 0.0) {
            return Err(SqlState::OUT_OF_RANGE.error(if *value == 0.0 {
                "value out of range: underflow"
            } else {
                "value out of range: overflow"
            }));
        }
        has_nan |= value.is_nan();
    }
    Ok(if has_nan {
        Arc::new(values.unary::<_, Float64Type>(|value| if value.is_nan() { f64::NAN } else { value }))
    } else {
        result
    })
}

fn decimals(
    operation: Operation,
    left: &dyn Datum,
    right: &dyn Datum,
    rows: usize,
    ty: &Type,
) -> Result<Decimal128Array> {
    let scale = |operand: &dyn Datum| operand.get().0.as_primitive::<Decimal128Type>().scale() as u32;
    let result_scale =
        if let Some(windrow_codec::Type::Numeric { scale, .. }) = ty.native() { u32::from(scale) } else { 0 };
    let [a_unit, b_unit] = [left, right].map(|operand| 10i128.pow(result_scale - scale(operand)));
    let b_unit = if operation == Operation::Subtract { -b_unit } else { b_unit };
    // Nothing can overflow where all operands fit 64 bits, as they nearly always do.
    let quick = match operation {
        Operation::Multiply => of_narrow(left, right, |a, b| a * b),
        _ if (a_unit, b_unit) == (1, 1) => of_narrow(left, right, |a, b| a + b),
        _ if (a_unit, b_unit) == (1, -1) => of_narrow(left, right, |a, b| a - b),
        _ if result_scale <= 18 => of_narrow(left, right, |a, b| a * a_unit + b * b_unit),
        _ => None,
    };
    let careful = |row: usize| {
        let value = |operand: &dyn Datum| {
            let (array, is_scalar) = operand.get();
            let row = if is_scalar { 0 } else { row };
            array.is_valid(row).then(|| array.as_primitive::<Decimal128Type>().value(row))
        };
        let Some((a, b)) = value(left).zip(value(right)) else { return Ok(None) };
        let result = if operation == Operation::Multiply {
            a.checked_mul(b)
        } else {
            a.checked_mul(a_unit).zip(b.checked_mul(b_unit)).and_then(|(a, b)| a.checked_add(b))
        };
        result
            .filter(|result| result.unsigned_abs() < DECIMAL_END)
            .map(Some)
            .ok_or_else(|| external(Numeric::too_wide()))
    };
    quick.map_or_else(|| (0..rows).map(careful).collect(), Ok)
}

/// `None` unless every operand fits 64 bits, and any that is a constant is not NULL.
#[inline(always)]
fn of_narrow(left: &dyn Datum, right: &dyn Datum, operation: impl Fn(i128, i128) -> i128) -> Option<Decimal128Array> {
    let [(left, left_is_constant), (right, right_is_constant)] = [left, right].map(Datum::get);
    let [left, right] = [left, right].map(|array| array.as_primitive::<Decimal128Type>());
    let mut excess = 0;
    let mut each = |a: i128, b: i128| {
        let [a_low, b_low] = [a as i64, b as i64];
        excess |= ((a >> 64) as i64 ^ a_low >> 63) | ((b >> 64) as i64 ^ b_low >> 63);
        operation(a_low.into(), b_low.into())
    };
    let (values, nulls): (Vec<_>, _) = match (left_is_constant, right_is_constant) {
        (true, false) => {
            let a = left.iter().next()??;
            (right.values().iter().map(|b| each(a, *b)).collect(), right.nulls().cloned())
        }
        (false, true) => {
            let b = right.iter().next()??;
            (left.values().iter().map(|a| each(*a, b)).collect(), left.nulls().cloned())
        }
        _ => {
            let pairs = left.values().iter().zip(right.values().iter());
            (pairs.map(|(a, b)| each(*a, *b)).collect(), NullBuffer::union(left.nulls(), right.nulls()))
        }
    };
    (excess == 0).then(|| Decimal128Array::new(values.into(), nulls))
}
