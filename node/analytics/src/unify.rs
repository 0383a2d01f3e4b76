//! Expressions in which several values meet: CASE, IN, BETWEEN, `coalesce`, and the columns of a UNION.
//!
//! DataFusion would type a CASE by its first branch, turn floats into NUMERIC, and compare times in
//! nanoseconds. Its SQL planner has a hook only for binary operators, so these expressions are
//! wrapped in one, which gives their operands PostgreSQL's common type.

use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, lit, when};
use sqlparser::ast;
use windrow_codec::{SqlState, Type, Value};
use windrow_formats::arrow;
use windrow_sql::parse;

use crate::cast::{nullable, tagged};
use crate::checked::checked;
use crate::errors::{external, refuse};
use crate::intervals::is_interval;
use crate::operators::{Rules, constant, exact_type, family, is_number, is_open, type_of};

const WRAPPER: &str = "unified with";

pub fn is_wrapper(op: &ast::BinaryOperator) -> bool {
    matches!(op, ast::BinaryOperator::Custom(name) if name == WRAPPER)
}

/// Has [`Rules::unwrap`] see `expr` once it is planned. Those with the same `unifier` get one type.
pub fn wrap(expr: &mut ast::Expr, unifier: Option<usize>) {
    let right =
        ast::Expr::value(unifier.map_or(ast::Value::Null, |number| ast::Value::Number(number.to_string(), false)));
    *expr = ast::Expr::BinaryOp {
        left: parse::take(expr).into(),
        op: ast::BinaryOperator::Custom(WRAPPER.into()),
        right: right.into(),
    };
}

/// The types that one column was given in the last round of planning, and the one that it is to have.
#[derive(Debug, Default)]
pub struct TypeUnifier {
    seen: Vec<Type>,
    has_open: bool,
    common: Option<Type>,
}

/// The type in which values of these types meet. For those that are `compared`, only where DataFusion would choose another.
pub fn common_type(types: &[Type], compared: bool) -> Option<Type> {
    let first_of = |choices: &[Type]| choices.iter().copied().find(|choice| types.contains(choice));
    let (first, is_mixed) = (*types.first()?, types.iter().any(|ty| *ty != types[0]));
    let digits = |ty: &Type| match ty {
        Type::Numeric { precision, scale } => (precision - scale, *scale),
        other => (
            [(Type::SmallInt, 5), (Type::Int, 10)].iter().find(|(ty, _)| ty == other).map_or(19, |(_, digits)| *digits),
            0,
        ),
    };
    match family(first) {
        _ if types.iter().any(|ty| family(*ty) != family(first)) => None,
        Type::Date => first_of(&[Type::TimestampTz, Type::Timestamp, Type::Date]),
        Type::Int if first_of(&[Type::Double, Type::Real]).is_some() => {
            if compared && is_mixed {
                Some(Type::Double)
            } else {
                first_of(&[Type::Double, Type::Real])
            }
        }
        _ if compared => None,
        _ if !is_mixed => Some(first),
        Type::Int if types.iter().all(|ty| ty.is_integer()) => first_of(&[Type::BigInt, Type::Int]),
        Type::Int => {
            let (whole, scale) = types.iter().map(digits).fold((0, 0), |most, it| (most.0.max(it.0), most.1.max(it.1)));
            Some(Type::Numeric { precision: (whole + scale).min(38), scale })
        }
        // A length of 0 stands for any.
        _ => Some(match first {
            Type::Varchar(_) => Type::Varchar(0),
            Type::Char(_) => Type::Char(0),
            _ => Type::Text,
        }),
    }
}

impl Rules {
    /// Decides the type of each meeting, and says whether the query must be planned again.
    pub fn settle_meetings(&self) -> Result<bool> {
        let mut is_changed = false;
        for unifier in self.unifiers.lock().values_mut() {
            let (seen, has_open) = (std::mem::take(&mut unifier.seen), std::mem::take(&mut unifier.has_open));
            if has_open && !seen.is_empty() || seen.iter().any(|ty| *ty != seen[0]) {
                let common = common_type(&seen, false).ok_or_else(|| mismatch(&seen))?;
                is_changed |= unifier.common.replace(common) != Some(common);
            }
        }
        Ok(is_changed)
    }

    pub fn unwrap(&self, mut expr: Expr, unifier: &Expr, schema: &DFSchema) -> Result<Expr> {
        if let Expr::Literal(ScalarValue::Int64(Some(number)), _) = unifier {
            let mut unifiers = self.unifiers.lock();
            let unifier = unifiers.entry(*number).or_default();
            unifier.has_open |= is_open(&expr);
            unifier.seen.extend(type_of(&expr, schema).filter(|_| !is_open(&expr)));
            return unifier.common.map_or(Ok(()), |common| self.convert(&mut expr, common, schema)).map(|()| expr);
        }
        match expr {
            // DataFusion takes every whole number for a BIGINT.
            Expr::Literal(ScalarValue::Int64(Some(v)), _) => Ok(i32::try_from(v).map_or(lit(v), lit)),
            // It takes a subquery of a NOT NULL column to have a value, though there may be no row.
            Expr::ScalarSubquery(ref query) => Ok(if has_one_row(&query.subquery) { expr } else { nullable(expr) }),
            _ => {
                // A function that is called by another of its names comes with that as an alias.
                expr = expr.unalias();
                if self.unify(&mut expr, schema)? { Ok(expr) } else { self.refine(expr, schema) }
            }
        }
    }

    fn convert(&self, expr: &mut Expr, to: Type, schema: &DFSchema) -> Result<()> {
        self.adapt(expr, Some(to), schema)?;
        match type_of(expr, schema) {
            Some(from) if from == to => {}
            Some(_) if to.is_text() => *expr = tagged(std::mem::take(expr), to),
            _ => self.widen(expr, to, schema)?,
        }
        Ok(())
    }

    /// Gives the operands their common type, and returns it if only metadata can tell it.
    pub fn choose_among(&self, mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<Option<Type>> {
        let typed = operands.iter().filter(|operand| !is_open(operand)).map(|operand| type_of(operand, schema));
        let Some(mut types) = typed.collect::<Option<Vec<_>>>().filter(|types| !types.is_empty()) else {
            return Ok(None);
        };
        let leading = common_type(&types, false).ok_or_else(|| mismatch(&types))?;
        for operand in operands.iter_mut().filter(|operand| is_open(operand)) {
            self.adapt(operand, Some(leading), schema)?;
            types.extend(constant(operand).and_then(|value| exact_type(&value)).filter(|_| !leading.is_integer()));
        }
        let common = common_type(&types, false).unwrap_or(leading);
        if !common.is_text() {
            operands.into_iter().try_for_each(|operand| self.convert(operand, common, schema))?;
        }
        Ok((common.is_text() || common == Type::Jsonb).then_some(common))
    }

    /// Says whether `expr` is of a kind that it may have changed.
    fn unify(&self, expr: &mut Expr, schema: &DFSchema) -> Result<bool> {
        let mut chosen = None;
        match expr {
            // These two are spelled out below with their first operand twice.
            Expr::Between(between) if between.expr.is_volatile() => return Err(refuse("BETWEEN of a random value")),
            Expr::ScalarFunction(call)
                if call.name() == "nullif" && call.args.iter().take(1).any(Expr::is_volatile) =>
            {
                return Err(refuse("nullif of a random value"));
            }
            Expr::ScalarFunction(call)
                if ["greatest", "least"].contains(&call.name())
                    && call.args.iter().any(|it| is_interval(it, schema)) =>
            {
                return Err(refuse("greatest or least of intervals"));
            }
            Expr::InList(list) => {
                // With several values PostgreSQL looks for one type first, and REAL wins over the exact ones.
                if list.list.len() > 1
                    && type_of(&list.expr, schema) == Some(Type::Real)
                    && list.list.iter().all(|it| !it.any_column_refs())
                {
                    self.choose_among([&mut *list.expr].into_iter().chain(&mut list.list).collect(), schema)?;
                }
                self.reconcile([&mut *list.expr].into_iter().chain(&mut list.list).collect(), schema)?;
                // A long list is matched by bits, which tell the two zeros apart.
                let is_zero = |item: &Expr| matches!(constant(item), Some(Value::Double(0.0) | Value::Real(0.0)));
                if list.list.iter().any(is_zero) {
                    let is_real = type_of(&list.expr, schema) == Some(Type::Real);
                    list.list.retain(|item| !is_zero(item));
                    list.list.extend(if is_real { [lit(0f32), lit(-0f32)] } else { [lit(0.0), lit(-0.0)] });
                }
            }
            Expr::InSubquery(InSubquery { expr: sought, subquery, .. })
            | Expr::SetComparison(SetComparison { expr: sought, subquery, .. }) => {
                let rows = &mut subquery.subquery;
                let [column] = &rows.schema().columns()[..] else { return Ok(true) };
                let mut value = Expr::Column(column.clone());
                if is_interval(&value, rows.schema()) {
                    return Err(refuse("IN, ANY or ALL of a subquery's intervals"));
                }
                // The column's name may mean something else outside, so it stands in for itself as a typed NULL.
                let Some(ty) = type_of(&value, rows.schema()) else { return Ok(true) };
                let mut stand_in = self.cast(lit(ScalarValue::Null), ty, schema)?;
                self.reconcile(vec![sought, &mut stand_in], schema)?;
                if let Some(common) =
                    type_of(&stand_in, schema).filter(|common| family(*common) != Type::Text && *common != ty)
                {
                    self.widen(&mut value, common, rows.schema())?;
                    *rows = LogicalPlanBuilder::from(rows.clone()).project([value])?.build()?.into();
                }
            }
            Expr::Between(between) => {
                // Each end is compared by itself, and so by its own rules.
                let (mut low, mut high) = ((*between.expr).clone(), (*between.expr).clone());
                self.reconcile(vec![&mut low, &mut between.low], schema)?;
                self.reconcile(vec![&mut high, &mut between.high], schema)?;
                let within =
                    low.gt_eq(std::mem::take(&mut between.low)).and(high.lt_eq(std::mem::take(&mut between.high)));
                *expr = if between.negated { !within } else { within };
            }
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::IsDistinctFrom | Operator::IsNotDistinctFrom,
                right,
            }) => {
                self.reconcile(vec![left, right], schema)?;
            }
            Expr::Case(case) => {
                let (mut tests, results): (Vec<_>, Vec<_>) =
                    case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
                match case.expr.as_deref_mut() {
                    Some(subject) => self.reconcile([subject].into_iter().chain(tests).collect(), schema)?,
                    None => tests.iter_mut().try_for_each(|test| self.adapt(test, Some(Type::Boolean), schema))?,
                }
                chosen =
                    self.choose_among(case.else_expr.as_deref_mut().into_iter().chain(results).collect(), schema)?;
            }
            Expr::ScalarFunction(call) if call.name() == "nullif" && call.args.len() == 2 => {
                let [mut left, mut right] = [call.args[0].clone(), call.args[1].clone()];
                self.reconcile(vec![&mut left, &mut right], schema)?;
                // The result has the type that the first has in PostgreSQL's comparison.
                let (mut value, compared) = (call.args[0].clone(), [&left, &right].map(|it| type_of(it, schema)));
                match (type_of(&value, schema).filter(|_| !is_open(&value)), compared) {
                    (Some(ty), [_, Some(Type::Numeric { .. })]) if ty.is_integer() => {
                        value = self.as_numeric(value, schema)?
                    }
                    (Some(Type::Real | Type::Date | Type::Timestamp), _) => {}
                    _ if call.args.iter().any(|it| is_interval(it, schema)) => {
                        value = self.as_interval(value, schema)?
                    }
                    (Some(ty @ Type::Char(_)), _)
                        if is_open(&right) || type_of(&call.args[1], schema) != Some(Type::Text) =>
                    {
                        chosen = Some(ty)
                    }
                    _ => (chosen, value) = (compared[0].filter(|ty| ty.is_text()).map(|_| Type::Text), left.clone()),
                }
                let null = lit(ScalarValue::try_from(value.get_type(schema)?)?);
                *expr = when(left.eq(right), null).otherwise(value)?;
            }
            Expr::ScalarFunction(call) if ["coalesce", "greatest", "least"].contains(&call.name()) => {
                chosen = self.choose_among(call.args.iter_mut().collect(), schema)?;
            }
            Expr::Negative(operand) => {
                let is_checked = |ty: &Type| is_number(*ty) && !matches!(ty, Type::Numeric { .. });
                let Some(ty) = type_of(operand, schema).filter(is_checked) else { return Ok(true) };
                let operands = [self.cast(std::mem::take(operand), ty, schema)?, self.cast(lit(-1), ty, schema)?];
                *expr = checked("negate", arrow::arrow_type(ty), operands);
            }
            Expr::Not(operand) => self.adapt(operand, Some(Type::Boolean), schema)?,
            _ => return Ok(false),
        }
        if let Some(ty) = chosen.filter(|ty| type_of(expr, schema) != Some(*ty)) {
            *expr = tagged(std::mem::take(expr), ty);
        }
        Ok(true)
    }
}

fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(top) => has_one_row(&top.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        _ => false,
    }
}

fn mismatch(types: &[Type]) -> datafusion::common::DataFusionError {
    let other = types.iter().find(|ty| family(**ty) != family(types[0])).unwrap_or(&types[0]);
    external(SqlState::TYPE_MISMATCH.error(format_args!("types {} and {other} cannot be matched", types[0])))
}
