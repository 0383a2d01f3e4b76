//! Conversions that queries are rewritten to call, in the place of Arrow's own, which truncate
//! where PostgreSQL rounds and know neither UUID nor JSONB.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_datafusion_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
};
use datafusion::sql::sqlparser::ast;
use windrow_codec::Type;

use super::errors::external;
use crate::sql::operand::cast_explicitly;
use crate::sql::{arrow, parse};

const CAST: &str = "windrow_cast";
/// Wraps the argument of `sum`, so that BIGINTs add up as NUMERIC and never wrap round.
pub const SUMMAND: &str = "windrow_summand";
/// Wraps a parameter that came with tag 5, which is a timestamp where one is wanted.
pub const UNSIGNED: &str = "windrow_unsigned";

pub fn functions() -> [Arc<ScalarUDF>; 3] {
    let signature = |count| Signature::any(count, Volatility::Immutable);
    [
        ScalarUDF::from(Cast(signature(2))).into(),
        ScalarUDF::from(Widen(SUMMAND, signature(1))).into(),
        ScalarUDF::from(Widen(UNSIGNED, signature(1))).into(),
    ]
}

pub fn cast_call(operand: ast::Expr, ty: Type) -> ast::Expr {
    parse::call(CAST, vec![operand, ast::Expr::value(ast::Value::SingleQuotedString(ty.to_string()))])
}

/// `windrow_cast(value, 'type')`
#[derive(Debug, PartialEq, Eq, Hash)]
struct Cast(Signature);

fn target(name: Option<&ScalarValue>) -> Result<Type> {
    let name = name.and_then(ScalarValue::try_as_str).flatten();
    name.ok_or_else(|| plan_datafusion_err!("function {CAST} needs the name of a type"))?.parse().map_err(external)
}

/// Whether Arrow's cast, which is far quicker, gives the same.
fn is_plain(from: &DataType, to: Type) -> bool {
    match (from, to) {
        (_, Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Jsonb) => false,
        (DataType::Int16, Type::Int | Type::BigInt) | (DataType::Int32 | DataType::UInt64, Type::BigInt) => true,
        (DataType::Int16 | DataType::Int32 | DataType::Int64 | DataType::Float32, Type::Double) => true,
        (DataType::Decimal128(..=15, _), Type::Double) => true,
        _ => *from == arrow::arrow_type(to),
    }
}

impl ScalarUDFImpl for Cast {
    fn name(&self) -> &str {
        CAST
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{CAST} gives its type through return_field_from_args")
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let ty = target(arguments.scalar_arguments.get(1).copied().flatten())?;
        Ok(arrow::field(CAST, ty, arguments.arg_fields[0].is_nullable()).into())
    }

    fn simplify(&self, mut arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let (from, to) = (context.get_data_type(&arguments[0])?, target(arguments[1].as_literal())?);
        if !is_plain(&from, to) {
            return Ok(ExprSimplifyResult::Original(arguments));
        }
        Ok(ExprSimplifyResult::Simplified(converted(arguments.swap_remove(0), &from, arrow::arrow_type(to))))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let ColumnarValue::Scalar(name) = &call.args[1] else { return internal_err!("{CAST} needs a constant type") };
        let (from, to) = (arrow::type_of(&call.arg_fields[0]).unwrap_or(Type::Text), target(Some(name))?);
        let is_scalar = matches!(call.args[0], ColumnarValue::Scalar(_));
        let array = arrow::conform(&call.args[0].to_array(1)?, from)?;
        let convert = |row| arrow::scalar(cast_explicitly(arrow::value(&array, row, from), to).map_err(external)?, to);
        Ok(match array.len() {
            _ if is_scalar => ColumnarValue::Scalar(convert(0)?),
            0 => ColumnarValue::Array(datafusion::arrow::array::new_empty_array(&arrow::arrow_type(to))),
            rows => {
                ColumnarValue::Array(ScalarValue::iter_to_array((0..rows).map(convert).collect::<Result<Vec<_>>>()?)?)
            }
        })
    }
}

pub fn converted(expr: Expr, from: &DataType, to: DataType) -> Expr {
    if *from == to { expr } else { cast(expr, to) }
}

/// A function of one value that at most widens it, and that the optimizer takes out.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Widen(&'static str, Signature);

impl ScalarUDFImpl for Widen {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(if self.0 == SUMMAND && types[0] == DataType::Int64 {
            DataType::Decimal128(28, 0)
        } else {
            types[0].clone()
        })
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let field = &arguments.arg_fields[0];
        Ok(Field::new(self.0, self.return_type(&[field.data_type().clone()])?, field.is_nullable()).into())
    }

    fn simplify(&self, mut arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let from = [context.get_data_type(&arguments[0])?];
        Ok(ExprSimplifyResult::Simplified(converted(arguments.swap_remove(0), &from[0], self.return_type(&from)?)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        call.args[0].cast_to(call.return_field.data_type(), None)
    }
}
