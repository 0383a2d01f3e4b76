//! Expressions that need no query engine: literals and parameters, perhaps negated or cast.

use sqlparser::ast::{self, Expr};
use windrow_codec::text::parse_number;
use windrow_codec::{Result, Rounding, SqlState, Type, Value};
use windrow_formats::postgres::types::Oid;
use windrow_formats::postgres::{Clock, Zone};

use crate::parameters;
use crate::types::column_type;

/// Values for a statement's placeholders.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    pub values: &'a [Value<'static>],
    /// Literals are rounded to fit their column. What a client sends as a value must fit exactly.
    pub rounding: Rounding,
    /// Empty unless the client and the node have agreed on them.
    pub types: &'a [Oid],
    pub clock: Clock,
}

impl<'a> Arguments<'a> {
    pub fn literals(values: &'a [Value<'static>], clock: Clock) -> Self {
        Self { values, rounding: Rounding::Round, types: &[], clock }
    }
}

pub enum Operand {
    Literal(Value<'static>),
    Parameter(usize),
    Now,
    Negated(Box<Operand>),
    Cast(Box<Operand>, Type),
}

pub fn literal(value: &ast::Value) -> Option<Value<'static>> {
    match value {
        ast::Value::Null => Some(Value::Null),
        ast::Value::Boolean(v) => Some((*v).into()),
        ast::Value::Number(digits, false) => parse_number(digits).ok(),
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => Some(text.clone().into()),
        ast::Value::DollarQuotedString(text) => Some(text.value.clone().into()),
        _ => None,
    }
}

impl Operand {
    pub fn of(expr: &Expr) -> Option<Self> {
        let of_value = |value: &ast::Value| match value {
            ast::Value::Placeholder(name) => parameters::index(name).map(Self::Parameter),
            other => literal(other).map(Self::Literal),
        };
        // A cast to a length cuts where an assignment would refuse, so that is left to the engine.
        let cast = |inner: Self, to| {
            Some(Self::Cast(inner.into(), column_type(to).ok().filter(|ty| *ty == Type::Text || !ty.is_text())?))
        };
        match expr {
            Expr::Value(value) => of_value(&value.value),
            Expr::Nested(inner) => Self::of(inner),
            Expr::Function(call) => ["now()", "current_timestamp"]
                .contains(&call.to_string().to_ascii_lowercase().as_str())
                .then_some(Self::Now),
            Expr::UnaryOp { op: ast::UnaryOperator::Minus, expr } => Some(Self::Negated(Self::of(expr)?.into())),
            Expr::TypedString(typed) => cast(of_value(&typed.value.value)?, &typed.data_type),
            Expr::Cast {
                kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
                expr,
                data_type,
                array: false,
                format: None,
            } => cast(Self::of(expr)?, data_type),
            _ => None,
        }
    }

    pub fn value<'a>(&'a self, arguments: Arguments<'a>) -> Result<Value<'a>> {
        match self {
            Self::Literal(value) => Ok(value.borrowed()),
            Self::Parameter(index) => Ok(arguments.values[*index].borrowed()),
            Self::Now => Ok(Value::TimestampTz(arguments.clock.now)),
            Self::Cast(inner, ty) => cast_explicitly(inner.value(arguments)?, *ty, arguments.clock.zone),
            Self::Negated(inner) => match inner.value(arguments)? {
                Value::Null => Ok(Value::Null),
                Value::Int(v) => Ok(v.checked_neg().map_or(Value::Numeric(-i128::from(v), 0), Value::Int)),
                Value::Unsigned(v) => Ok(Value::Numeric(-i128::from(v), 0)),
                Value::Numeric(v, scale) => Ok(Value::Numeric(-v, scale)),
                Value::Real(v) => Ok(Value::Real(-v)),
                Value::Double(v) => Ok(Value::Double(-v)),
                _ => Err(SqlState::UNDEFINED_FUNCTION.error("only a number can be negated")),
            },
        }
    }

    /// The value, for storing in a column of type `ty`.
    pub fn assigned<'a>(&'a self, ty: Type, arguments: Arguments<'a>) -> Result<Value<'a>> {
        let rounding = if matches!(self, Self::Parameter(_)) { arguments.rounding } else { Rounding::Round };
        arguments.clock.zone.cast(self.value(arguments)?, ty, rounding)
    }
}

/// What `CAST(value AS ty)` gives. It allows a little more than an assignment does.
pub fn cast_explicitly(value: Value<'_>, ty: Type, zone: Zone) -> Result<Value<'_>> {
    match (value, ty) {
        (Value::Boolean(v), Type::Int) => Ok(Value::Int(v.into())),
        (Value::Int(v), Type::Boolean) => Ok(Value::Boolean(v != 0)),
        (Value::Json(json), _) if ty != Type::Jsonb && !ty.is_text() => match (parse_number(&json), &*json) {
            (_, "true" | "false") if ty == Type::Boolean => Ok((json == "true").into()),
            (Ok(number), _) if ty != Type::Boolean => number.cast(ty, Rounding::Round),
            _ => Err(SqlState::INVALID_PARAMETER.error(format_args!("cannot cast this JSONB value to type {ty}"))),
        },
        (Value::Json(json), _) if ty != Type::Jsonb => cast_explicitly(Value::Text(json), ty, zone),
        (value, Type::Varchar(length) | Type::Char(length)) if !value.is_null() => {
            let text = zone.cast(value, Type::Text, Rounding::Round)?.to_string();
            Value::from(text.chars().take(length as usize).collect::<String>()).cast(ty, Rounding::Round)
        }
        (value, _) => zone.cast(value, ty, Rounding::Round),
    }
}

/// A constant as it is compared with a column of type `ty`. Text takes the column's type, as an
/// untyped literal does in PostgreSQL. Both the shortcuts and the engine compare by this rule.
pub fn comparand(value: Value<'_>, ty: Type, zone: Zone) -> Result<Value<'_>> {
    match (value, ty) {
        (Value::Text(text), Type::Char(_)) => Ok(text.trim_end_matches(' ').to_owned().into()),
        (text @ Value::Text(_), Type::Text | Type::Varchar(_)) => Ok(text),
        (Value::Text(text), Type::Numeric { .. }) => parse_number(text.trim_ascii()),
        (text @ Value::Text(_), _) => zone.cast(text, ty, Rounding::Round),
        (micros @ Value::Unsigned(_), Type::Timestamp | Type::TimestampTz) => micros.cast(ty, Rounding::Round),
        (Value::Unsigned(v), _) => {
            comparand(i64::try_from(v).map_or(Value::Numeric(v.into(), 0), Value::Int), ty, zone)
        }
        (number @ (Value::Int(_) | Value::Numeric(..)), Type::Real | Type::Double) => {
            number.cast(Type::Double, Rounding::Round)
        }
        (other, _) => Ok(other),
    }
}

/// The one value of type `ty` that equals `comparand`, if it is plain that there is one.
pub fn exact_match(comparand: Value<'_>, ty: Type) -> Option<Value<'_>> {
    match (&comparand, ty) {
        (Value::Int(_) | Value::Numeric(..), Type::SmallInt | Type::Int | Type::BigInt | Type::Numeric { .. }) => {
            comparand.cast(ty, Rounding::Refuse).ok()
        }
        (Value::Text(_), Type::Text | Type::Varchar(_) | Type::Char(_))
        | (Value::Boolean(_), Type::Boolean)
        | (Value::Real(_), Type::Real)
        | (Value::Double(_), Type::Double)
        | (Value::Bytes(_), Type::Bytea)
        | (Value::Date(_), Type::Date)
        | (Value::Timestamp(_), Type::Timestamp)
        | (Value::TimestampTz(_), Type::TimestampTz)
        | (Value::Uuid(_), Type::Uuid) => Some(comparand),
        _ => None,
    }
}
