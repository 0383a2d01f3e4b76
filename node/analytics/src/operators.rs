//! Comparison and arithmetic by PostgreSQL's rules: a text literal takes the other side's type,
//! floats win over NUMERIC, and local times are in the session's zone.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::string::expr_fn::rtrim;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use parking_lot::Mutex;
use sqlparser::ast::BinaryOperator;
use windrow_codec::{Rounding, Type, Value};
use windrow_formats::arrow;
use windrow_formats::postgres::Zone;
use windrow_formats::postgres::types::{self, Oid};
use windrow_sql::operand::comparand;
use windrow_sql::parameters;
use windrow_sql::reserved::UNSIGNED;

use crate::calls::no_such;
use crate::cast::{apply, converted, nullable};
use crate::checked::checked;
use crate::constants;
use crate::errors::{external, refuse};
use crate::intervals::{self, is_interval};
use crate::unify::{self, TypeUnifier};

/// The planner's hook for one query.
#[derive(Debug, Default)]
pub struct Rules {
    pub zone: Zone,
    /// The types that parameters without one should have.
    pub hints: Mutex<Vec<(usize, Oid)>>,
    /// The columns of set operations and VALUES lists, by number.
    pub unifiers: Mutex<HashMap<i64, TypeUnifier>>,
    /// The next table is one that has been handed back to DataFusion's planner.
    pub is_handed_back: AtomicBool,
}

pub fn type_of(expr: &Expr, schema: &DFSchema) -> Option<Type> {
    arrow::type_of(&expr.to_field(schema).ok()?.1)
}

/// The value of a literal or a bound parameter.
pub fn constant(expr: &Expr) -> Option<Value<'static>> {
    match expr {
        Expr::Literal(value, _) => constants::constant(value).filter(|value| !value.is_null()),
        Expr::ScalarFunction(call) if call.name() == UNSIGNED => match constant(call.args.first()?)? {
            Value::Int(v) => u64::try_from(v).ok().map(Value::Unsigned),
            _ => None,
        },
        _ => None,
    }
}

/// Whether it is a NULL, a quoted literal or a parameter, which take their type from where they are.
pub fn is_open(expr: &Expr) -> bool {
    matches!(expr, Expr::Placeholder(_) | Expr::Literal(ScalarValue::Null | ScalarValue::Utf8(_), None))
}

pub fn is_number(ty: Type) -> bool {
    ty.is_integer() || matches!(ty, Type::Real | Type::Double | Type::Numeric { .. })
}

/// The narrowest NUMERIC that holds an exact number.
pub fn exact_type(number: &Value<'_>) -> Option<Type> {
    let (digits, scale) = match number {
        Value::Int(v) => (i128::from(*v), 0),
        Value::Numeric(v, scale) => (*v, *scale),
        _ => return None,
    };
    Some(Type::Numeric { precision: scale.max(digits.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1), scale })
}

/// Values of two types can be compared only if this is the same for both.
pub fn family(ty: Type) -> Type {
    match ty {
        Type::Date | Type::Timestamp | Type::TimestampTz => Type::Date,
        _ if ty.is_text() => Type::Text,
        _ => {
            if is_number(ty) {
                Type::Int
            } else {
                ty
            }
        }
    }
}

/// The day, if `expr` is a constant timestamp at its start, such as `DATE '2024-01-01' + INTERVAL '1' YEAR`.
/// Compared as a date, it needs no cast of the column and can skip zones.
fn midnight(expr: &Expr) -> Option<i32> {
    let is_timestamp = matches!(expr.get_type(&DFSchema::empty()), Ok(DataType::Timestamp(_, None)));
    let folded = is_timestamp.then(|| ExprSimplifier::new(SimplifyContext::default()).simplify(expr.clone()))?.ok()?;
    match constant(&folded)?.cast(Type::Date, Rounding::Refuse) {
        Ok(Value::Date(days)) => Some(days),
        _ => None,
    }
}

impl Rules {
    /// If `expr` is a parameter without a type, notes the one that it should have.
    pub fn hint(&self, expr: &Expr, oid: Option<Oid>) {
        if let Expr::Placeholder(placeholder) = expr {
            self.hints.lock().extend(parameters::index(&placeholder.id).zip(oid));
        }
    }

    /// If `expr` is a constant that meets a value of type `ty`, gives it the type that it has there.
    pub fn adapt(&self, expr: &mut Expr, ty: Option<Type>, schema: &DFSchema) -> Result<()> {
        let Some(ty) = ty else { return Ok(()) };
        self.hint(expr, Some(types::oid_of(if matches!(ty, Type::Varchar(_)) { Type::Text } else { ty })));
        match constant(expr) {
            None if is_open(expr) => *expr = self.cast(lit(ScalarValue::Null), ty, schema)?,
            Some(written) if is_open(expr) || matches!(written, Value::Unsigned(_)) => {
                let adapted = comparand(written.borrowed(), ty, self.zone).map_err(external)?;
                let (adapted, ty) = match (exact_type(&adapted), &written) {
                    (Some(exact), _) if matches!(adapted, Value::Numeric(..)) || matches!(ty, Type::Numeric { .. }) => {
                        (adapted.cast(exact, Rounding::Round).map_err(external)?, exact)
                    }
                    (Some(_), Value::Unsigned(_)) => (adapted, Type::BigInt),
                    _ if matches!(adapted, Value::Double(_)) => (adapted, Type::Double),
                    _ => (adapted, ty),
                };
                // Text stays open, since what it meets may not be its last partner.
                *expr = if ty.is_text() && matches!(adapted, Value::Text(_)) {
                    lit(adapted.to_string())
                } else {
                    constants::literal(adapted, ty)?
                };
            }
            _ => {}
        }
        Ok(())
    }

    /// Converts a number or a time to a wider type.
    pub fn widen(&self, expr: &mut Expr, to: Type, schema: &DFSchema) -> Result<()> {
        *expr = match (type_of(expr, schema), to) {
            (Some(Type::Date), Type::Timestamp)
            | (Some(Type::SmallInt | Type::Int | Type::BigInt), Type::Numeric { .. }) => {
                cast(std::mem::take(expr), arrow::arrow_type(to))
            }
            (Some(Type::Numeric { .. }), Type::Numeric { .. }) => {
                converted(expr.clone(), &expr.get_type(schema)?, arrow::arrow_type(to))
            }
            _ => self.cast(std::mem::take(expr), to, schema)?,
        };
        Ok(())
    }

    pub fn as_interval(&self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        self.hint(&expr, Some(types::INTERVAL));
        match expr.get_type(schema)? {
            DataType::Interval(_) => Ok(expr),
            _ if is_open(&expr) || is_interval(&expr, schema) => {
                Ok(intervals::function(intervals::INTERVAL).call(vec![expr]))
            }
            _ => Err(no_such("an operator for an interval and ", &[type_of(&expr, schema)])),
        }
    }

    /// Arithmetic of an interval with a number, another interval or a time of day.
    fn stretch(&self, name: &str, mut expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        if name == "multiply" && !is_interval(&expr.left, schema) {
            std::mem::swap(&mut expr.left, &mut expr.right);
        }
        if !["multiply", "divide"].contains(&name) {
            for operand in [&mut expr.left, &mut expr.right] {
                if !matches!(operand.get_type(schema)?, DataType::Time64(_)) {
                    *operand = self.as_interval(std::mem::take(operand), schema)?;
                }
            }
            return Ok(PlannerResult::Original(expr));
        }
        self.hint(&expr.right, Some(types::FLOAT8));
        if !is_open(&expr.right) && !type_of(&expr.right, schema).is_some_and(is_number) {
            return Err(no_such(&format!("an operator to {name} an interval by "), &[type_of(&expr.right, schema)]));
        }
        let function = intervals::function(if name == "divide" { intervals::OVER } else { intervals::TIMES });
        Ok(PlannerResult::Planned(function.call(vec![expr.left, self.cast(expr.right, Type::Double, schema)?])))
    }

    /// Brings operands that are compared, or are all numbers, to types that DataFusion treats as PostgreSQL would.
    pub fn reconcile(&self, mut operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
        if operands.iter().any(|it| is_interval(it, schema)) {
            return operands.into_iter().try_for_each(|operand| {
                let interval = self.as_interval(std::mem::take(operand), schema);
                interval.map(|interval| *operand = intervals::function(intervals::SPAN).call(vec![interval]))
            });
        }
        let leading = operands.iter().find(|it| !is_open(it) && !matches!(constant(it), Some(Value::Unsigned(_))));
        let leading = leading.and_then(|it| type_of(it, schema));
        for operand in &mut operands {
            if let Some(days) = Some(&**operand).filter(|_| leading == Some(Type::Date)).and_then(midnight) {
                **operand = lit(ScalarValue::Date32(Some(days)));
            }
            self.adapt(operand, leading, schema)?;
        }
        // A name that only a later step resolves has no type yet. The analyzer comes back to it.
        let Some(types) = operands.iter().map(|it| type_of(it, schema)).collect::<Option<Vec<_>>>() else {
            return Ok(());
        };
        if let Some(other) = types.iter().find(|ty| family(**ty) != family(types[0])) {
            return Err(no_such("an operator for ", &[Some(types[0]), Some(*other)]));
        }
        let has_char = types.iter().any(|ty| matches!(ty, Type::Char(_)));
        for (operand, ty) in operands.into_iter().zip(&types) {
            match unify::common_type(&types, true) {
                Some(common) => self.widen(operand, common, schema)?,
                None if has_char && matches!(ty, Type::Varchar(_)) => *operand = rtrim(vec![std::mem::take(operand)]),
                None => {}
            }
        }
        Ok(())
    }

    fn concatenate(&self, operands: [Expr; 2], schema: &DFSchema) -> Result<Expr> {
        let types = operands.each_ref().map(|it| if is_open(it) { None } else { type_of(it, schema) });
        let to = match types {
            [Some(Type::Jsonb), Some(Type::Jsonb) | None] | [None, Some(Type::Jsonb)] => {
                return Err(refuse("|| of JSONB"));
            }
            [Some(Type::Bytea), Some(Type::Bytea) | None] | [None, Some(Type::Bytea)] => Type::Bytea,
            [Some(a), Some(b)] if !a.is_text() && !b.is_text() => return Err(no_such("operator ||", &types)),
            _ => Type::Text,
        };
        let [left, right] = operands.map(|operand| self.cast(operand, to, schema));
        Ok(if to == Type::Text {
            binary_expr(left?, Operator::StringConcat, right?)
        } else {
            apply("concat", to, self.zone, [left?, right?])
        })
    }

    /// Dates and times with days, intervals and each other.
    fn shift(&self, name: &str, mut expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use Type::{Date, Int, SmallInt, Timestamp, TimestampTz};
        let types = [&expr.left, &expr.right].map(|it| if is_open(it) { None } else { type_of(it, schema) });
        let days = match (name, types) {
            ("add" | "subtract", [Some(Date), Some(SmallInt | Int)]) | ("add", [Some(SmallInt | Int), Some(Date)]) => {
                Date
            }
            ("subtract", [Some(_), Some(_) | None] | [None, Some(_)])
                if types.iter().flatten().all(|ty| family(*ty) == Date)
                    && [&expr.left, &expr.right].iter().zip(types).all(|(it, ty)| ty.is_some() || is_open(it)) =>
            {
                self.reconcile(vec![&mut expr.left, &mut expr.right], schema)?;
                if type_of(&expr.left, schema) != Some(Date) {
                    return Ok(PlannerResult::Original(expr));
                }
                if types.iter().flatten().any(|ty| *ty != Date) {
                    [expr.left, expr.right] = [expr.left, expr.right].map(|it| cast(it, arrow::arrow_type(Timestamp)));
                    return Ok(PlannerResult::Original(expr));
                }
                Int
            }
            ("add" | "subtract", [Some(ty), None]) | ("add", [None, Some(ty)]) => {
                let (time, span) = if types[0].is_some() { (expr.left, expr.right) } else { (expr.right, expr.left) };
                let span = self.as_interval(span, schema)?;
                // Days and months are added on the session's clock.
                let zone = match self.zone {
                    Zone::Fixed(east) => {
                        format!("{}{:02}:{:02}", if east < 0 { '-' } else { '+' }, east.abs() / 60, east.abs() % 60)
                    }
                    Zone::Named(zone) => zone.name().into(),
                    Zone::Utc => "+00:00".into(),
                };
                let to = if ty == TimestampTz { ty } else { Timestamp };
                let local = DataType::Timestamp(TimeUnit::Microsecond, (ty == TimestampTz).then(|| zone.into()));
                let operator = if name == "add" { Operator::Plus } else { Operator::Minus };
                let shifted = binary_expr(converted(time, &arrow::arrow_type(ty), local.clone()), operator, span);
                return Ok(PlannerResult::Planned(converted(shifted, &local, arrow::arrow_type(to))));
            }
            _ => return Err(no_such(&format!("an operator to {name} "), &types)),
        };
        Ok(PlannerResult::Planned(apply(name, days, self.zone, [expr.left, expr.right])))
    }

    fn calculate(
        &self,
        name: &'static str,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let types = |expr: &RawBinaryExpr| [type_of(&expr.left, schema), type_of(&expr.right, schema)];
        if types(&expr).iter().flatten().any(|ty| family(*ty) == Type::Date) {
            return self.shift(name, expr, schema);
        }
        if is_interval(&expr.left, schema) || is_interval(&expr.right, schema) {
            return self.stretch(name, expr, schema);
        }
        self.reconcile(vec![&mut expr.left, &mut expr.right], schema)?;
        let [Some(a), Some(b)] = types(&expr) else { return Ok(PlannerResult::Original(expr)) };
        let ty = match (name, a) {
            _ if !is_number(a) => return Err(no_such(&format!("an operator to {name} "), &types(&expr))),
            ("take the remainder of", Type::Real | Type::Double) => return Err(no_such("operator %", &types(&expr))),
            (_, Type::Real | Type::Double) => a,
            _ if a.is_integer() && b.is_integer() => {
                [Type::BigInt, Type::Int].into_iter().find(|ty| [a, b].contains(ty)).unwrap_or(a)
            }
            // DataFusion turns `x * 0` into a zero of the wrong scale, and `x % 1` into zero, if `x` cannot be NULL.
            ("multiply", _) => return Ok(PlannerResult::Planned(nullable(expr.left) * nullable(expr.right))),
            ("take the remainder of", _) => return Ok(PlannerResult::Planned(nullable(expr.left) % expr.right)),
            ("divide", _) => return self.divide(expr.left, expr.right, schema).map(PlannerResult::Planned),
            _ => return Ok(PlannerResult::Original(expr)),
        };
        let to = arrow::arrow_type(ty);
        let from = [expr.left.get_type(schema)?, expr.right.get_type(schema)?];
        let (left, right) = (converted(expr.left, &from[0], to.clone()), converted(expr.right, &from[1], to.clone()));
        Ok(PlannerResult::Planned(if expr.op == BinaryOperator::Modulo {
            left % right
        } else {
            checked(name, to, [left, right])
        }))
    }
}

impl ExprPlanner for Rules {
    fn plan_binary_op(&self, mut expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{
            And, Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, NotEq, Or, Plus, StringConcat,
        };
        match expr.op {
            Eq | NotEq | Lt | LtEq | Gt | GtEq => self.reconcile(vec![&mut expr.left, &mut expr.right], schema)?,
            And | Or => [&mut expr.left, &mut expr.right]
                .into_iter()
                .try_for_each(|it| self.adapt(it, Some(Type::Boolean), schema))?,
            ref op if unify::is_wrapper(op) => {
                return self.unwrap(expr.left, &expr.right, schema).map(PlannerResult::Planned);
            }
            StringConcat => return self.concatenate([expr.left, expr.right], schema).map(PlannerResult::Planned),
            Minus if type_of(&expr.left, schema) == Some(Type::Jsonb) => return Err(refuse("operator - of JSONB")),
            Plus => return self.calculate("add", expr, schema),
            Minus => return self.calculate("subtract", expr, schema),
            Multiply => return self.calculate("multiply", expr, schema),
            Divide => return self.calculate("divide", expr, schema),
            _ => match self.document_operator(&expr, schema)? {
                Some(planned) => return Ok(PlannerResult::Planned(planned)),
                None if expr.op == Modulo => return self.calculate("take the remainder of", expr, schema),
                None => expr.left = self.padded(expr.left, schema),
            },
        }
        Ok(PlannerResult::Original(expr))
    }
}
