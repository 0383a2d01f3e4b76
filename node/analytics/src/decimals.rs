//! Quicker arithmetic on the NUMERICs that feed an aggregate.
//!
//! Arrow checks each step for overflow at 128 bits. None can happen where all operands fit 64, as they nearly always do.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Datum, Decimal128Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{ColumnarValue, Operator, Volatility, create_udf};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr::{PhysicalExprRef as Expr, ScalarFunctionExpr};
use datafusion::physical_expr_common::datum::apply;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::projection::ProjectionExec;

type Plan = Arc<dyn ExecutionPlan>;

/// For a plan that is ready to run, on this node alone.
pub fn quicken(plan: Plan) -> Result<Plan> {
    let visit = |plan: Plan| {
        use AggregateMode::{Partial, Single, SinglePartitioned};
        let reads_rows = |it: &&AggregateExec| matches!(it.mode(), Partial | Single | SinglePartitioned);
        let Some(aggregate) = plan.downcast_ref::<AggregateExec>().filter(reads_rows) else {
            return Ok(Transformed::no(plan));
        };
        let (input, calls) = (aggregate.input(), aggregate.aggr_expr().iter());
        let calls = Vec::from_iter(calls.map(|call| in_call(call, &input.schema()).unwrap_or_else(|| call.clone())));
        let quicker: Plan = Arc::new(aggregate.with_new_aggr_exprs(calls));
        quicker
            .map_children(|input| Ok(in_projection(&input).map_or(Transformed::no(input), Transformed::yes)))
            .map(|with_input| Transformed::yes(with_input.data))
    };
    plan.transform_up(visit).data()
}

fn in_call(call: &AggregateFunctionExpr, schema: &Schema) -> Option<Arc<AggregateFunctionExpr>> {
    let arguments = rewritten(call.expressions(), schema).filter(|_| call.order_bys().is_empty())?;
    call.with_new_expressions(arguments, Vec::new()).filter(|_| !call.is_reversed()).map(Arc::new)
}

fn in_projection(plan: &Plan) -> Option<Plan> {
    let projection = plan.downcast_ref::<ProjectionExec>()?;
    let (items, input) = (projection.expr(), projection.input());
    let exprs = rewritten(items.iter().map(|item| item.expr.clone()).collect(), &input.schema())?;
    let items = exprs.into_iter().zip(items.iter().map(|item| item.alias.clone()));
    let quicker: Plan = Arc::new(ProjectionExec::try_new(items, input.clone()).ok()?);
    (quicker.schema() == plan.schema()).then_some(quicker)
}

/// `None` if none of them changes.
fn rewritten(exprs: Vec<Expr>, schema: &Schema) -> Option<Vec<Expr>> {
    let replace = |expr: Expr| Ok(replacement(&expr, schema).map_or(Transformed::no(expr), Transformed::yes));
    let all = exprs.into_iter().map(|expr| expr.transform_up(replace).ok()).collect::<Option<Vec<_>>>()?;
    all.iter().any(|it| it.transformed).then(|| all.into_iter().map(|it| it.data).collect())
}

fn replacement(expr: &Expr, schema: &Schema) -> Option<Expr> {
    let binary = expr.downcast_ref::<BinaryExpr>()?;
    let (operator, operands) = (*binary.op(), vec![binary.left().clone(), binary.right().clone()]);
    let (name, kernel): (_, fn(&dyn Datum, &dyn Datum) -> _) = match operator {
        Operator::Plus => ("add", numeric::add),
        Operator::Minus => ("subtract", numeric::sub),
        Operator::Multiply => ("multiply", numeric::mul),
        _ => return None,
    };
    let types = operands.iter().map(|operand| operand.data_type(schema).ok()).collect::<Option<Vec<_>>>()?;
    let field = expr.return_field(schema).ok()?;
    let ty = field.data_type().clone();
    let ([DataType::Decimal128(_, left), DataType::Decimal128(_, right)], DataType::Decimal128(_, scale)) =
        (&types[..], &ty)
    else {
        return None;
    };
    let unit = |own: &i8| 10i64.checked_pow(scale.checked_sub(*own)?.try_into().ok()?).map(i128::from);
    let (left, right) = (unit(left)?, unit(right)? * if operator == Operator::Minus { -1 } else { 1 });
    let work_out = move |arguments: &[ColumnarValue]| {
        apply(&arguments[0], &arguments[1], |a, b| {
            let quick = match operator {
                Operator::Multiply => of_narrow(a, b, |a, b| a * b),
                _ if (left, right) == (1, 1) => of_narrow(a, b, |a, b| a + b),
                _ if (left, right) == (1, -1) => of_narrow(a, b, |a, b| a - b),
                _ => of_narrow(a, b, |a, b| a * left + b * right),
            };
            quick.map_or_else(|| kernel(a, b), |quick| Ok(Arc::new(quick.with_data_type(ty.clone())) as ArrayRef))
        })
    };
    let function = create_udf(name, types, field.data_type().clone(), Volatility::Immutable, Arc::new(work_out));
    Some(Arc::new(ScalarFunctionExpr::new(name, function.into(), operands, field, Arc::default())))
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

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::RecordBatch;
    use datafusion::common::ScalarValue;
    use datafusion::physical_expr::expressions::{Column, lit};

    use super::*;

    #[test]
    fn values_and_overflows_are_those_of_arrow() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let edges = [i64::MIN.into(), i64::MAX.into(), 1 << 63, -(1 << 63) - 1, 10i128.pow(37), 0, -7, 12_345];
            let mut operand = |place: usize| {
                let (scale, is_constant) = (random.choice([0, 2, 2, 9]).unwrap(), random.u8(..3) == 0);
                let values = [(); 2].map(|()| random.choice(edges).filter(|_| random.u8(..8) > 0));
                let array = Decimal128Array::from_iter(values).with_precision_and_scale(38, scale).unwrap();
                let constant = lit(ScalarValue::try_from_array(&array, 0).unwrap());
                (Arc::new(array) as ArrayRef, if is_constant { constant } else { Arc::new(Column::new("c", place)) })
            };
            let ((a, left), (b, right)) = (operand(0), operand(1));
            let batch = RecordBatch::try_from_iter([("c", a), ("c", b)]).unwrap();
            let operator = random.choice([Operator::Plus, Operator::Minus, Operator::Multiply]).unwrap();
            let plain: Expr = Arc::new(BinaryExpr::new(left, operator, right));
            let [quick, plain] = [replacement(&plain, &batch.schema()).unwrap(), plain]
                .map(|expr| expr.evaluate(&batch).and_then(|it| it.into_array(2)).map_err(|error| error.to_string()));
            assert_eq!(quick, plain);
        }
    }
}
