//! Comparison and arithmetic by PostgreSQL's rules: a text literal takes the other side's type,
//! floats win over NUMERIC, and integers fail where Arrow's would wrap round.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, Datum};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility, lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr_common::datum::apply;
use datafusion::sql::sqlparser::ast::BinaryOperator;
use windrow_codec::{Rounding, SqlState, Type, Value};

use super::cast::{UNSIGNED, converted};
use super::errors::external;
use crate::sql::arrow;
use crate::sql::operand::comparand;

fn type_of(expr: &Expr, schema: &DFSchema) -> Option<Type> {
    arrow::type_of(&expr.to_field(schema).ok()?.1)
}

/// The value of a literal or a bound parameter.
fn constant(expr: &Expr) -> Option<Value<'static>> {
    match expr {
        Expr::Literal(value, _) => arrow::constant(value).filter(|value| !value.is_null()),
        Expr::ScalarFunction(call) if call.name() == UNSIGNED => match constant(&call.args[0])? {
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
fn adapt(expr: &mut Expr, ty: Option<Type>) -> Result<()> {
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

fn is_number(ty: Type) -> bool {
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
    let is_float = |ty| matches!(ty, Type::Real | Type::Double);
    let is_time = |ty| matches!(ty, Type::Date | Type::Timestamp | Type::TimestampTz);
    let common = if a != b && is_number(a) && is_number(b) && (is_float(a) || is_float(b)) {
        Type::Double
    } else if is_time(a) && is_time(b) {
        // Left alone they would meet in nanoseconds, which end in the year 2262.
        [Type::TimestampTz, Type::Timestamp].into_iter().find(|ty| [a, b].contains(ty)).unwrap_or(Type::Date)
    } else {
        return Ok(Some((a, b)));
    };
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
        let left = converted(expr.left, &arrow::arrow_type(a), to.clone());
        let right = converted(expr.right, &arrow::arrow_type(b), to.clone());
        if expr.op == Modulo {
            return Ok(PlannerResult::Original(RawBinaryExpr { op: Modulo, left, right }));
        }
        let function = Checked { name, signature: Signature::uniform(2, vec![to], Volatility::Immutable) };
        Ok(PlannerResult::Planned(ScalarUDF::from(function).call(vec![left, right])))
    }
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

/// The same rules for IN, BETWEEN, CASE and negation, which the SQL planner has no hook for.
#[derive(Debug)]
pub struct ListComparisons;

fn adapt_in_place(expr: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let (subject, others): (&Expr, Vec<&mut Expr>) = match expr {
        Expr::InList(list) => (&list.expr, list.list.iter_mut().collect()),
        Expr::Between(between) => (&between.expr, vec![&mut between.low, &mut between.high]),
        Expr::Case(case) => match &case.expr {
            Some(subject) => (subject, case.when_then_expr.iter_mut().map(|(when, _)| &mut **when).collect()),
            None => return Ok(false),
        },
        Expr::Negative(operand) => {
            let Some(ty) = type_of(operand, schema).filter(|ty| ty.is_integer()).map(arrow::arrow_type) else {
                return Ok(false);
            };
            let zero = lit(ScalarValue::new_zero(&ty)?);
            let function =
                Checked { name: "subtract", signature: Signature::uniform(2, vec![ty], Volatility::Immutable) };
            *expr = ScalarUDF::from(function).call(vec![zero, std::mem::take(operand)]);
            return Ok(true);
        }
        _ => return Ok(false),
    };
    let ty = type_of(subject, schema);
    others.into_iter().try_for_each(|other| adapt(other, ty)).map(|()| true)
}

impl AnalyzerRule for ListComparisons {
    fn name(&self) -> &str {
        "list_comparisons"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|plan| {
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            plan.map_expressions(|expr| {
                let name = names.save(&expr);
                let adapted = expr.transform_up(|mut expr| {
                    adapt_in_place(&mut expr, &schema).map(|changed| Transformed::new_transformed(expr, changed))
                });
                Ok(adapted?.update_data(|expr| name.restore(expr)))
            })
        })
        .data()
    }
}
