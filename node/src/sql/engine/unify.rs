//! Expressions in which several values meet: CASE, IN, BETWEEN, `coalesce` and their kin.
//!
//! DataFusion would type a CASE by its first branch, turn floats into NUMERIC, and compare times in
//! nanoseconds. Its SQL planner has a hook only for binary operators, so these expressions are
//! wrapped in one, which gives their operands PostgreSQL's common type.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::type_coercion::other::get_coerce_type_for_case_expression;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast;
use windrow_codec::{Type, Value};

use super::cast::converted;
use super::errors::external;
use super::operators::{adapt, checked, constant, is_number, type_of};
use crate::sql::arrow;
use crate::sql::parse::name_parts;

const WRAPPER: &str = "unified with";
const CHOOSERS: [&str; 4] = ["coalesce", "nullif", "greatest", "least"];

pub fn is_wrapper(op: &ast::BinaryOperator) -> bool {
    matches!(op, ast::BinaryOperator::Custom(name) if name == WRAPPER)
}

/// Wraps `expr`, if it is of a kind that [`unify`] knows.
pub fn wrap(expr: &mut ast::Expr) {
    use ast::Expr::{Between, Case, Function, InList, IsDistinctFrom, IsNotDistinctFrom};
    let chooses = matches!(expr, Function(call) if CHOOSERS.iter().any(|name| name_parts(&call.name) == [*name]));
    if chooses
        || matches!(expr, Between { .. } | Case { .. } | InList { .. } | IsDistinctFrom(..) | IsNotDistinctFrom(..))
    {
        let null = || Box::new(ast::Expr::value(ast::Value::Null));
        let left = std::mem::replace(expr, *null()).into();
        *expr = ast::Expr::BinaryOp { left, op: ast::BinaryOperator::Custom(WRAPPER.into()), right: null() };
    }
}

/// The type in which values of these types meet, where DataFusion would choose another.
pub fn common_type(types: &[Type], compared: bool) -> Option<Type> {
    let first_of = |choices: &[Type]| choices.iter().copied().find(|choice| types.contains(choice));
    if types.iter().all(|ty| is_number(*ty)) {
        let mixed = types.iter().any(|ty| *ty != types[0]);
        first_of(&[Type::Double, Type::Real]).map(|float| if compared && mixed { Type::Double } else { float })
    } else {
        let times = [Type::TimestampTz, Type::Timestamp, Type::Date];
        first_of(&times).filter(|_| types.iter().all(|ty| times.contains(ty)))
    }
}

/// Constants take the type of the first operand that is none, and then all take their common type.
fn meet(mut operands: Vec<&mut Expr>, compared: bool, schema: &DFSchema) -> Result<()> {
    let is_open =
        |operand: &Expr| matches!(operand, Expr::Literal(value, _) if value.is_null() || value.try_as_str().is_some());
    let leading = operands.iter().find(|operand| !is_open(operand)).and_then(|operand| type_of(operand, schema));
    for operand in operands.iter_mut().filter(|operand| compared || is_open(operand)) {
        adapt(operand, leading)?;
    }
    // A name that only a later step resolves has no type yet. The analyzer comes back to it.
    let Ok(fields) = operands.iter().map(|operand| operand.to_field(schema)).collect::<Result<Vec<_>>>() else {
        return Ok(());
    };
    let from: Vec<_> = fields.iter().map(|(_, field)| field.data_type().clone()).collect();
    let typed = fields.iter().filter(|(_, field)| !field.data_type().is_null());
    let types = typed.map(|(_, field)| arrow::type_of(field)).collect::<Option<Vec<_>>>().unwrap_or_default();
    let common = match common_type(&types, compared) {
        None if !compared && !types.is_empty() && types.iter().all(|ty| is_number(*ty)) => {
            get_coerce_type_for_case_expression(&from, None)
        }
        common => common.map(arrow::arrow_type),
    };
    if let Some(common) = common {
        for (operand, from) in operands.into_iter().zip(&from) {
            *operand = converted(std::mem::take(operand), from, common.clone());
        }
    }
    Ok(())
}

/// Says whether `expr` is of a kind that it may have changed.
pub fn unify(expr: &mut Expr, schema: &DFSchema) -> Result<bool> {
    match expr {
        Expr::InList(list) => {
            meet([&mut *list.expr].into_iter().chain(&mut list.list).collect(), true, schema)?;
            // A long list is matched by bits, which tell the two zeros apart.
            let is_zero = |item: &Expr| matches!(constant(item), Some(Value::Double(0.0)));
            if type_of(&list.expr, schema) == Some(Type::Double) && list.list.iter().any(is_zero) {
                list.list.retain(|item| !is_zero(item));
                list.list.extend([lit(0.0), lit(-0.0)]);
            }
        }
        Expr::Between(between) => meet(vec![&mut between.expr, &mut between.low, &mut between.high], true, schema)?,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::IsDistinctFrom | Operator::IsNotDistinctFrom, right }) => {
            meet(vec![left, right], true, schema)?;
        }
        Expr::Case(case) => {
            let (tests, results): (Vec<_>, Vec<_>) =
                case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
            if let Some(subject) = case.expr.as_deref_mut() {
                meet([subject].into_iter().chain(tests).collect(), true, schema)?;
            }
            meet(results.into_iter().chain(case.else_expr.as_deref_mut()).collect(), false, schema)?;
        }
        Expr::ScalarFunction(call) if CHOOSERS.contains(&call.name()) => {
            meet(call.args.iter_mut().collect(), false, schema)?;
        }
        Expr::Negative(operand) => {
            let Some(ty) = type_of(operand, schema).filter(|ty| ty.is_integer()).map(arrow::arrow_type) else {
                return Ok(false);
            };
            let from = operand.get_type(schema)?;
            let operands = [lit(ScalarValue::new_zero(&ty)?), converted(std::mem::take(operand), &from, ty.clone())];
            *expr = checked("subtract", ty, operands);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// Runs before DataFusion's coercion, for negation and for what had no type yet when it was planned.
#[derive(Debug)]
pub struct Unify;

impl AnalyzerRule for Unify {
    fn name(&self) -> &str {
        "unify"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|plan| {
            let (schema, names) = (merge_schema(&plan.inputs()), NamePreserver::new(&plan));
            plan.map_expressions(|expr| {
                let name = names.save(&expr);
                let unified = expr.transform_up(|mut expr| {
                    unify(&mut expr, &schema).map(|changed| Transformed::new_transformed(expr, changed))
                });
                Ok(unified?.update_data(|expr| name.restore(expr)))
            })
        })
        .data()
    }
}

/// Runs after DataFusion's coercion, and refuses what is left of its rounding floats to NUMERIC, as in a UNION.
#[derive(Debug)]
pub struct KeepFloats;

impl AnalyzerRule for KeepFloats {
    fn name(&self) -> &str {
        "keep_floats"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.apply_with_subqueries(|plan| {
            let rounds = |expr: &Expr| {
                // `x::numeric`, the one such cast that a user can ask for, has a type that coercion never picks.
                let Expr::Cast(cast) = expr else { return Ok(false) };
                let is_implicit =
                    cast.field.data_type().is_decimal() && *cast.field.data_type() != DataType::Decimal128(38, 10);
                Ok(is_implicit
                    && cast.expr.get_type(&merge_schema(&plan.inputs())).is_ok_and(|from| from.is_floating()))
            };
            plan.apply_expressions(|expr| match expr.exists(rounds)? {
                true => Err(external(crate::error::unsupported("mixing floats and NUMERIC here without a cast"))),
                false => Ok(TreeNodeRecursion::Continue),
            })
        })?;
        Ok(plan)
    }
}
