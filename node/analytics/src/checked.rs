//! Arithmetic that fails on overflow and on division by zero, where Arrow's would wrap round or go on.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Datum};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Field, FieldRef, Float32Type, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum::apply;

use crate::scalar::out_of_range;

/// For a plan from another node, which names them. Its types have been checked there.
pub fn functions() -> [Arc<ScalarUDF>; 5] {
    let signature = || Signature::any(2, Volatility::Immutable);
    ["add", "subtract", "multiply", "divide", "negate"]
        .map(|name| ScalarUDF::from(Checked { name, signature: signature() }).into())
}

/// Both operands are of type `ty`. To "negate" is to multiply by the second.
pub fn checked(name: &'static str, ty: DataType, operands: [Expr; 2]) -> Expr {
    let signature = Signature::exact(vec![ty.clone(), ty], Volatility::Immutable);
    ScalarUDF::from(Checked { name, signature }).call(operands.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    name: &'static str,
    signature: Signature,
}

impl Checked {
    /// Looks again at each result that is zero or not finite.
    fn review<T: ArrowPrimitiveType<Native: Into<f64>>>(
        &self,
        result: &ArrayRef,
        operands: [&dyn Datum; 2],
        nan: T::Native,
    ) -> Result<ArrayRef, ArrowError> {
        let (values, scales) = (result.as_primitive::<T>(), self.name == "multiply" || self.name == "divide");
        let mut has_nan = false;
        for (row, value) in values.values().iter().map(|value| (*value).into()).enumerate() {
            if value.is_finite() && (value != 0.0 || !scales) || result.is_null(row) {
                continue;
            }
            let [a, b]: [f64; 2] = operands
                .map(Datum::get)
                .map(|(array, is_scalar)| array.as_primitive::<T>().value(if is_scalar { 0 } else { row }).into());
            if self.name == "divide" && b == 0.0 && !a.is_nan() {
                return Err(ArrowError::DivideByZero);
            }
            if a.is_finite() && b.is_finite() && (value != 0.0 || a != 0.0 && b != 0.0) {
                return Err(ArrowError::ExternalError(
                    out_of_range(if value == 0.0 { "underflow" } else { "overflow" }).into(),
                ));
            }
            has_nan |= value.is_nan();
        }
        Ok(if has_nan {
            Arc::new(values.unary::<_, T>(|v| if v.into().is_nan() { nan } else { v }))
        } else {
            result.clone()
        })
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let fields = arguments.arg_fields;
        Ok(Field::new(self.name, fields[0].data_type().clone(), fields.iter().any(|field| field.is_nullable())).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let kernel = match self.name {
            "add" => numeric::add,
            "subtract" => numeric::sub,
            "divide" => numeric::div,
            _ => numeric::mul,
        };
        apply(&call.args[0], &call.args[1], |a, b| match kernel(a, b)? {
            result if *result.data_type() == DataType::Float32 => self.review::<Float32Type>(&result, [a, b], f32::NAN),
            result if *result.data_type() == DataType::Float64 => self.review::<Float64Type>(&result, [a, b], f64::NAN),
            result => Ok(result),
        })
    }
}
