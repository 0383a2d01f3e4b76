//! What INSERT and UPDATE give for one column.

use sqlparser::ast::{BinaryOperator, Expr};
use windrow_codec::{Result, Rounding, SqlState, Type, Value, rescale};

use crate::Arguments;
use crate::operand::{Operand, comparand};
use crate::shortcut::Relation;

pub enum Assignment {
    Default,
    Operand(Operand),
    /// The column's own value plus or minus an operand. The expression is the same, for the engine.
    Adjusted(Operand, Box<Expr>),
    Expression(Box<Expr>),
}

impl Assignment {
    pub(super) fn of(expr: &Expr) -> Self {
        match expr {
            Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default") => {
                Self::Default
            }
            _ => Operand::of(expr).map_or_else(|| Self::Expression(expr.clone().into()), Self::Operand),
        }
    }

    pub(super) fn of_assignment(relation: &Relation, slot: usize, expr: &Expr) -> Self {
        if let Expr::BinaryOp { left, op: op @ (BinaryOperator::Plus | BinaryOperator::Minus), right } = expr
            && relation.slot(left) == Some(slot)
            && let Some(operand) = Operand::of(right)
        {
            let change = if *op == BinaryOperator::Minus { Operand::Negated(operand.into()) } else { operand };
            return Self::Adjusted(change, expr.clone().into());
        }
        Self::of(expr)
    }

    /// What the engine has to compute, if anything.
    pub fn expression(&self) -> Option<&Expr> {
        match self {
            Self::Adjusted(_, expr) | Self::Expression(expr) => Some(expr),
            _ => None,
        }
    }

    /// Whether [`Self::value`] can do without the engine, for a column of type `ty`.
    pub fn is_direct(&self, ty: Type, arguments: Arguments<'_>) -> bool {
        match self {
            Self::Default => true,
            Self::Operand(operand) => operand.assigned(ty, arguments).is_ok(),
            Self::Adjusted(change, _) => change.value(arguments).is_ok_and(|change| addend(change, ty).is_some()),
            Self::Expression(_) => false,
        }
    }

    /// The value for a column of type `ty` that holds `old`; `None` for its default.
    pub fn value<'a>(
        &'a self,
        ty: Type,
        arguments: Arguments<'a>,
        old: impl FnOnce() -> Result<Value<'a>>,
    ) -> Result<Option<Value<'a>>> {
        let change = match self {
            Self::Default => return Ok(None),
            Self::Operand(operand) => return operand.assigned(ty, arguments).map(Some),
            Self::Adjusted(change, _) => addend(change.value(arguments)?, ty),
            Self::Expression(_) => None,
        };
        Ok(Some(match (old()?, change.ok_or_else(windrow_common::error::internal)?) {
            (Value::Int(a), Value::Numeric(b, _)) => Value::Numeric(i128::from(a).saturating_add(b), 0),
            (Value::Numeric(a, scale), Value::Numeric(b, _)) => Value::Numeric(a.saturating_add(b), scale),
            (Value::Double(a), Value::Double(b)) if (a + b).is_infinite() && a.is_finite() && b.is_finite() => {
                return Err(SqlState::OUT_OF_RANGE.error("value out of range: overflow"));
            }
            (Value::Double(a), Value::Double(b)) => Value::Double(a + b),
            _ => Value::Null,
        }))
    }
}

/// `change` in the units of a column of type `ty`, if adding it needs no rounding.
fn addend(change: Value<'_>, ty: Type) -> Option<Value<'static>> {
    let exact =
        |digits, from, to| rescale(digits, from, to).filter(|(_, exact)| *exact).map(|(v, _)| Value::Numeric(v, to));
    match (change, ty) {
        (text @ Value::Text(_), _) if !ty.is_text() => addend(comparand(text, ty, Default::default()).ok()?, ty),
        (Value::Int(v), Type::SmallInt | Type::Int | Type::BigInt) => exact(v.into(), 0, 0),
        (Value::Int(v), Type::Numeric { scale, .. }) => exact(v.into(), 0, scale),
        (Value::Numeric(v, from), Type::Numeric { scale, .. }) => exact(v, from, scale),
        (number @ (Value::Int(_) | Value::Numeric(..) | Value::Double(_)), Type::Double) => {
            number.cast(ty, Rounding::Round).ok().map(Value::into_owned)
        }
        _ => None,
    }
}
