//! PostgreSQL has one NaN, above every number. The processor makes others, which Arrow sorts lowest,
//! and DataFusion's least and greatest of a group lose track of any.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Int64Type};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};
use windrow_codec::Type;
use windrow_formats::arrow::arrow_type;

use crate::cast::converted;
use crate::intervals;
use crate::operators::type_of;

const CANONICAL: &str = "windrow_float";
/// The one zero too.
const KEY: &str = "windrow_key";
/// An integer that sorts as the float does, and the way back.
const RANK: &str = "windrow_rank";
const UNRANK: &str = "windrow_unrank";

fn function(name: &'static str) -> ScalarUDF {
    Floats(name, Signature::any(1, Volatility::Immutable)).into()
}

pub fn functions() -> [Arc<ScalarUDF>; 4] {
    [CANONICAL, KEY, RANK, UNRANK].map(|name| function(name).into())
}

/// A DOUBLE PRECISION with the one NaN.
pub fn canonical(expr: Expr) -> Expr {
    function(CANONICAL).call(vec![expr])
}

/// Has a float's two zeros sort as one, and an interval by its length.
pub fn sort_key(key: &mut Expr, schema: &DFSchema) {
    if let Some(ty @ (Type::Real | Type::Double)) = type_of(key, schema) {
        *key = function(KEY).call(vec![converted(std::mem::take(key), &arrow_type(ty), DataType::Float64)]);
    } else if intervals::is_interval(key, schema) {
        *key = intervals::function(intervals::SPAN).call(vec![std::mem::take(key)]);
    }
}

/// The float that a [`sort_key`] was made of, or else `key` itself.
pub fn unkeyed(key: &Expr) -> &Expr {
    match key {
        Expr::ScalarFunction(call) if call.name() == KEY => &call.args[0],
        other => other,
    }
}

/// A call of `min` or `max` on floats of type `ty`.
pub fn extreme(mut call: Expr, ty: Type) -> Expr {
    let arguments = match &mut call {
        Expr::AggregateFunction(call) => &mut call.params.args,
        Expr::WindowFunction(call) => &mut call.params.args,
        _ => return call,
    };
    *arguments = vec![function(RANK).call(arguments.drain(..).map(|it| cast(it, DataType::Float64)).collect())];
    converted(function(UNRANK).call(vec![call]), &DataType::Float64, arrow_type(ty))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Floats(&'static str, Signature);

impl ScalarUDFImpl for Floats {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.0 == RANK { DataType::Int64 } else { DataType::Float64 })
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Field::new(self.0, self.return_type(&[])?, call.arg_fields[0].is_nullable()).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (input, flip) = (call.args[0].to_array(1)?, |bits: i64| if bits < 0 { bits ^ i64::MAX } else { bits });
        let one_nan = |v: f64| if v.is_nan() { f64::NAN } else { v };
        let output: ArrayRef = match self.0 {
            RANK => Arc::new(
                input.as_primitive::<Float64Type>().unary::<_, Int64Type>(|v| flip(one_nan(v).to_bits() as i64)),
            ),
            UNRANK => {
                Arc::new(input.as_primitive::<Int64Type>().unary::<_, Float64Type>(|v| f64::from_bits(flip(v) as u64)))
            }
            KEY => Arc::new(input.as_primitive::<Float64Type>().unary::<_, Float64Type>(|v| one_nan(v + 0.0))),
            _ => Arc::new(input.as_primitive::<Float64Type>().unary::<_, Float64Type>(one_nan)),
        };
        let is_scalar = matches!(call.args[0], ColumnarValue::Scalar(_));
        Ok(if is_scalar { ScalarValue::try_from_array(&output, 0)?.into() } else { output.into() })
    }
}
