//! The functions that queries are rewritten to call. Types and zones go in as text, so that a plan can travel.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Field, FieldRef, Int64Type};
use datafusion::common::{Result, ScalarValue, internal_err, plan_datafusion_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
    lit,
};
use windrow_codec::{SqlState, Type};
use windrow_formats::arrow;
use windrow_formats::postgres::Zone;
use windrow_sql::reserved::UNSIGNED;

use crate::errors::{external, too_many_digits};
use crate::{constants, scalar};

const APPLY: &str = "windrow_apply";
const ONLY: &str = "windrow_only";
const NULLABLE: &str = "windrow_nullable";
const UNKNOWN: &str = "windrow_unknown";
const SUMMAND: &str = "windrow_summand";
/// The digits of a summand. More than ten thousand million such would have to be added to overflow.
pub const SUMMAND_DIGITS: u8 = 28;

pub fn functions() -> [Arc<ScalarUDF>; 6] {
    [UNSIGNED, APPLY, ONLY, NULLABLE, UNKNOWN, SUMMAND].map(|name| own(name).into())
}

/// One of the functions here, or a name that planning replaces.
pub fn own(name: &'static str) -> ScalarUDF {
    let signature = if name == UNKNOWN {
        Signature::nullary(Volatility::Volatile)
    } else {
        Signature::variadic_any(Volatility::Immutable)
    };
    Own(name, signature).into()
}

/// One of the [functions of values](scalar::apply), with a result of type `ty`.
pub fn apply(function: &str, ty: Type, zone: Zone, arguments: impl IntoIterator<Item = Expr>) -> Expr {
    let given = [function.into(), ty.to_string(), zone.to_string()].map(lit);
    own(APPLY).call(given.into_iter().chain(arguments).collect())
}

/// The arguments of `expr`, if it [applies](apply) `function`.
pub fn applied<'a>(function: &str, expr: &'a Expr) -> Option<&'a [Expr]> {
    let Expr::ScalarFunction(call) = expr else { return None };
    (call.name() == APPLY && text(call.args.first()?.as_literal()).ok()? == function).then(|| &call.args[3..])
}

/// The same text, as one of the types that only metadata tells apart.
pub fn tagged(expr: Expr, ty: Type) -> Expr {
    apply("tag", ty, Zone::Utc, [expr])
}

/// `value`, unless `rows` is more than one.
pub fn only(rows: Expr, value: Expr) -> Expr {
    own(ONLY).call(vec![value, rows])
}

/// The same value, which the planner must not take to be there.
pub fn nullable(value: Expr) -> Expr {
    own(NULLABLE).call(vec![value])
}

/// The same value, which the planner must not take to be the same in every row either.
pub fn varying(value: Expr) -> Expr {
    own(NULLABLE).call(vec![value, own(UNKNOWN).call(Vec::new())])
}

/// A NUMERIC, unless it has more than [`SUMMAND_DIGITS`].
pub fn summand(value: Expr) -> Expr {
    own(SUMMAND).call(vec![value])
}

pub fn converted(expr: Expr, from: &DataType, to: DataType) -> Expr {
    if *from == to { expr } else { cast(expr, to) }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Own(&'static str, Signature);

fn text(value: Option<&ScalarValue>) -> Result<&str> {
    value.and_then(ScalarValue::try_as_str).flatten().ok_or_else(|| plan_datafusion_err!("{APPLY} needs constants"))
}

/// Whether Arrow's cast, which is far quicker, gives the same.
fn is_plain(from: &DataType, to: Type) -> bool {
    match (from, to) {
        (DataType::Utf8View, Type::Text) => true,
        (_, Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Jsonb) => false,
        (DataType::Int16, Type::Int | Type::BigInt) | (DataType::Int32 | DataType::UInt64, Type::BigInt) => true,
        (DataType::Int16 | DataType::Int32 | DataType::Int64 | DataType::Float32, Type::Double) => true,
        (DataType::Int16 | DataType::Int32 | DataType::Int64, Type::Numeric { precision, scale }) => {
            precision - scale >= 19
        }
        (DataType::Decimal128(..=15, ..=15), Type::Double) => true,
        _ => *from == arrow::arrow_type(to),
    }
}

impl ScalarUDFImpl for Own {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{} gives its type through return_field_from_args", self.0)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let may_find_nothing = self.0 == APPLY && windrow_sql::json::extracts(text(call.scalar_arguments[0])?);
        let is_nullable =
            may_find_nothing || self.0 == NULLABLE || call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(match self.0 {
            APPLY => arrow::field(APPLY, text(call.scalar_arguments[1])?.parse().map_err(external)?, is_nullable),
            UNKNOWN => Field::new(UNKNOWN, DataType::Boolean, false),
            _ => Field::clone(&call.arg_fields[0]).with_name(self.0).with_nullable(is_nullable),
        }))
    }

    fn simplify(&self, mut arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        if self.0 == UNSIGNED {
            return Ok(ExprSimplifyResult::Simplified(arguments.swap_remove(0)));
        }
        if let (APPLY, [function, ty, _, operand]) = (self.0, &arguments[..]) {
            let (function, from) = (text(function.as_literal())?, context.get_data_type(operand)?);
            let ty = text(ty.as_literal())?.parse().map_err(external)?;
            if function == "tag" || function == "cast" && is_plain(&from, ty) {
                return Ok(ExprSimplifyResult::Simplified(converted(
                    arguments.swap_remove(3),
                    &from,
                    arrow::arrow_type(ty),
                )));
            }
        }
        Ok(ExprSimplifyResult::Original(arguments))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        match self.0 {
            APPLY => return invoke(&call),
            UNKNOWN => return Ok(ScalarValue::from(true).into()),
            ONLY if call.args[1].to_array(1)?.as_primitive::<Int64Type>().iter().any(|rows| rows > Some(1)) => {
                let several = "more than one row returned by a subquery used as an expression";
                return Err(external(SqlState::CARDINALITY.error(several)));
            }
            SUMMAND => {
                let (values, limit) = (call.args[0].to_array(1)?, 10u128.pow(SUMMAND_DIGITS.into()));
                let values = values.as_primitive::<Decimal128Type>();
                let is_large = |v: i128| v.unsigned_abs() >= limit;
                if values.values().iter().copied().any(is_large) && values.iter().flatten().any(is_large) {
                    return Err(external(too_many_digits()));
                }
            }
            ONLY | NULLABLE | UNSIGNED => {}
            other => return Err(super::errors::refuse(format_args!("function {other} in this place"))),
        }
        Ok(call.args.swap_remove(0))
    }
}

fn invoke(call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
    let constant =
        |place: usize| text(if let ColumnarValue::Scalar(value) = &call.args[place] { Some(value) } else { None });
    let (function, ty) = (constant(0)?, constant(1)?.parse().map_err(external)?);
    let zone = if constant(2)? == "UTC" { Zone::Utc } else { Zone::parse(constant(2)?).map_err(external)? };
    let mut inputs = Vec::new();
    for (argument, field) in call.args.iter().zip(&call.arg_fields).skip(3) {
        let (from, is_scalar) =
            (arrow::type_of(field).unwrap_or(Type::Text), matches!(argument, ColumnarValue::Scalar(_)));
        inputs.push((arrow::conform(&argument.to_array(1)?, from)?, from, is_scalar));
    }
    let rows = inputs.iter().find(|(.., is_scalar)| !is_scalar).map(|(array, ..)| array.len());
    let mut values = Vec::with_capacity(inputs.len());
    let results = (0..rows.unwrap_or(1)).map(|row| {
        values.clear();
        values.extend(
            inputs.iter().map(|(array, from, is_scalar)| arrow::value(array, if *is_scalar { 0 } else { row }, *from)),
        );
        scalar::apply(function, &values, ty, zone)
    });
    let array = constants::array(&results.collect::<windrow_codec::Result<Vec<_>>>().map_err(external)?, ty)?;
    Ok(if rows.is_some() { array.into() } else { ScalarValue::try_from_array(&array, 0)?.into() })
}
