//! Comparison and arithmetic by PostgreSQL's rules: a text literal takes the other side's type,
//! floats win over NUMERIC, and integers fail where Arrow's would wrap round.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, Datum};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr_common::datum::apply;
use datafusion::sql::sqlparser::ast::BinaryOperator;
use windrow_codec::{Rounding, SqlState, Type, Value};

use super::cast::{UNSIGNED, converted};
use super::errors::external;
use super::unify;
use crate::sql::arrow;
use crate::sql::operand::comparand;

pub fn type_of(expr: &Expr, schema: &DFSchema) -> Option<Type> {
    arrow::type_of(&expr.to_field(schema).ok()?.1)
}

/// The value of a literal or a bound parameter.
pub fn constant(expr: &Expr) -> Option<Value<'static>> {
    match expr {
        Expr::Literal(value, _) => arrow::constant(value).filter(|value| !value.is_null()),
        Expr::ScalarFunction(call) if call.name() == UNSIGNED => match constant(call.args.first()?)? {
            Value::Int(v) => u64::try_from(v).ok().map(Value::Unsigned),
            _ => None,
        },
        _ => None,
    }
}

/// The day, if `expr` is a constant timestamp at its start, such as `DATE '2024-01-01' + INTERVAL '1' YEAR`.
/// Compared as a date, it needs no cast of the column and can skip zones.
fn midnight(expr: &Expr) -> Option<i32> {
    let is_timestamp = matches!(expr.get_type(&DFSchema::empty()), Ok(DataType::Timestamp(..)));
    let folded = is_timestamp.then(|| ExprSimplifier::new(SimplifyContext::default()).simplify(expr.clone()))?.ok()?;
    match constant(&folded)?.cast(Type::Date, Rounding::Refuse) {
        Ok(Value::Date(days)) => Some(days),
        _ => None,
    }
}

/// If `expr` is a constant that meets a value of type `ty`, gives it the type that it has there.
pub fn adapt(expr: &mut Expr, ty: Option<Type>) -> Result<()> {
    if ty == Some(Type::Date)
        && let Some(days) = midnight(expr)
    {
        *expr = lit(ScalarValue::Date32(Some(days)));
    }
    let (Some(written), Some(ty)) = (constant(expr), ty) else { return Ok(()) };
    let adapted = comparand(written.borrowed(), ty).map_err(external)?;
    if adapted != written {
        let ty = match adapted {
            Value::Numeric(v, scale) => {
                let digits = v.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
                Type::Numeric { precision: digits.max(scale), scale }
            }
            Value::Int(_) if !matches!(written, Value::Text(_)) || !ty.is_integer() => Type::BigInt,
            Value::Double(_) => Type::Double,
            _ => ty,
        };
        *expr = lit(arrow::scalar(adapted, ty)?);
    }
    Ok(())
}

pub fn is_number(ty: Type) -> bool {
    ty.is_integer() || matches!(ty, Type::Real | Type::Double | Type::Numeric { .. })
}

/// Brings two operands that are compared, or are both numbers, to types that DataFusion treats as PostgreSQL would.
fn reconcile(left: &mut Expr, right: &mut Expr, schema: &DFSchema) -> Result<Option<(Type, Type)>> {
    adapt(right, type_of(left, schema))?;
    adapt(left, type_of(right, schema))?;
    let (Some(a), Some(b)) = (type_of(left, schema), type_of(right, schema)) else { return Ok(None) };
    let is_text = |ty: Type| ty.is_text() || ty == Type::Jsonb;
    if is_text(a) != is_text(b) {
        let cause = format!("no operator takes {a} and {b}; cast one side");
        return Err(external(SqlState::UNDEFINED_FUNCTION.error(cause)));
    }
    let Some(common) = unify::common_type(&[a, b], true) else { return Ok(Some((a, b))) };
    for operand in [left, right] {
        let from = operand.get_type(schema)?;
        *operand = converted(std::mem::take(operand), &from, arrow::arrow_type(common));
    }
    Ok(Some((common, common)))
}

#[derive(Debug)]
pub struct Operators;

impl ExprPlanner for Operators {
    fn plan_binary_op(&self, mut expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, NotEq, Plus};
        let name = match expr.op {
            Eq | NotEq | Lt | LtEq | Gt | GtEq => {
                reconcile(&mut expr.left, &mut expr.right, schema)?;
                return Ok(PlannerResult::Original(expr));
            }
            ref op if unify::is_wrapper(op) => {
                return unify::unify(&mut expr.left, schema).map(|_| PlannerResult::Planned(expr.left));
            }
            Plus => "add",
            Minus => "subtract",
            Multiply => "multiply",
            Divide | Modulo => "divide",
            _ => return Ok(PlannerResult::Original(expr)),
        };
        let types = [type_of(&expr.left, schema), type_of(&expr.right, schema)];
        // A date and an interval make a timestamp.
        if let [Some(Type::Date), None] | [None, Some(Type::Date)] = types {
            let date = if types[0].is_some() { &mut expr.left } else { &mut expr.right };
            *date = converted(std::mem::take(date), &DataType::Date32, arrow::arrow_type(Type::Timestamp));
        }
        if !types.iter().all(|ty| ty.is_some_and(|ty| is_number(ty) || ty.is_text())) {
            return Ok(PlannerResult::Original(expr));
        }
        let Some((a, b)) = reconcile(&mut expr.left, &mut expr.right, schema)? else {
            return Ok(PlannerResult::Original(expr));
        };
        // Each operand with its width; a small literal is an INT, though DataFusion reads it as a BIGINT.
        let narrowed = |operand: &Expr, ty| match constant(operand) {
            Some(Value::Int(v)) if i32::try_from(v).is_ok() && ty == Type::BigInt => Type::Int,
            _ => ty,
        };
        let widths = [narrowed(&expr.left, a), narrowed(&expr.right, b)];
        let ty = match (a, b) {
            (Type::Double, Type::Double) if expr.op == Divide => Type::Double,
            _ if !a.is_integer() || !b.is_integer() => return Ok(PlannerResult::Original(expr)),
            _ => [Type::BigInt, Type::Int].into_iter().find(|ty| widths.contains(ty)).unwrap_or(Type::SmallInt),
        };
        let to = arrow::arrow_type(ty);
        let from = [expr.left.get_type(schema)?, expr.right.get_type(schema)?];
        let (left, right) = (converted(expr.left, &from[0], to.clone()), converted(expr.right, &from[1], to.clone()));
        if expr.op == Modulo {
            return Ok(PlannerResult::Original(RawBinaryExpr { op: Modulo, left, right }));
        }
        Ok(PlannerResult::Planned(checked(name, to, [left, right])))
    }
}

/// For a plan from another node, which names them. Its types have been checked there.
pub fn functions() -> [Arc<ScalarUDF>; 4] {
    let signature = || Signature::any(2, Volatility::Immutable);
    ["add", "subtract", "multiply", "divide"]
        .map(|name| ScalarUDF::from(Checked { name, signature: signature() }).into())
}

pub fn checked(name: &'static str, ty: DataType, operands: [Expr; 2]) -> Expr {
    let signature = Signature::uniform(2, vec![ty], Volatility::Immutable);
    ScalarUDF::from(Checked { name, signature }).call(operands.into())
}

/// Arithmetic that fails on overflow and on division by zero.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    name: &'static str,
    signature: Signature,
}

fn divide(dividend: &dyn Datum, divisor: &dyn Datum) -> Result<Arc<dyn Array>, ArrowError> {
    let (quotient, (divisors, is_scalar)) = (numeric::div(dividend, divisor)?, divisor.get());
    let is_zero = |row| {
        divisors.as_primitive_opt::<Float64Type>().is_some_and(|v| v.value(if is_scalar { 0 } else { row }) == 0.0)
    };
    if (0..quotient.len()).any(|row| is_zero(row) && quotient.is_valid(row)) {
        return Err(ArrowError::DivideByZero);
    }
    Ok(quotient)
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
            "multiply" => numeric::mul,
            _ => divide,
        };
        apply(&call.args[0], &call.args[1], kernel)
    }
}
