//! The values that a plan is run with: a client's parameters, and literals that the plan has left open.

use std::sync::Arc;

use windrow_codec::{Result, Rounding, Value};
use windrow_functions::{Context, cast};
use windrow_syntax::LiteralKind;
use windrow_values::{Clock, Datum, Digits, Numeric, Type};

use crate::expr::{Destination, Id};

/// Clients match this text.
pub const PARAMETER_COUNT_MISMATCH: &str = "prepared param count mismatch";

/// What a client has sent for a statement's placeholders.
#[derive(Clone)]
pub enum Parameters {
    /// Frames give no types. Each value acts as a literal, but must fit its column exactly.
    Framed(Vec<Value<'static>>),
    Typed(Vec<Datum>, Arc<[Type]>),
}

impl Default for Parameters {
    fn default() -> Self {
        Self::Framed(Vec::new())
    }
}

/// What a plan knows of a parameter.
#[derive(Clone, PartialEq)]
pub enum Class {
    Typed(Type),
    /// It is declared as TEXT or VARCHAR, and acts as an untyped literal, since many drivers send every string so.
    Text(Type),
    Framed(Type),
    /// A frame's unsigned number, which is a timestamp where one is wanted.
    Unsigned(Type),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Literal { number: usize, is_negative: bool },
    Parameter(usize),
}

/// One use of a literal or a parameter, which is a register of the plan.
pub struct Argument {
    pub id: Id,
    pub origin: Origin,
    pub ty: Type,
    /// It came as text without a type, and its place has given it one.
    pub is_inferred: bool,
    /// It is a frame's value for a column of this very type.
    pub is_assigned: bool,
    /// The type that it is cast to, if that cast is left to the plan.
    pub cast_to: Option<Type>,
    pub destination: Option<Destination>,
}

pub fn literal_value(kind: LiteralKind, text: &str, is_negative: bool) -> Result<Datum> {
    Ok(match kind {
        LiteralKind::String => text.into(),
        LiteralKind::Bits => Datum::parse(text, &Type::Bit, Clock::default())?,
        LiteralKind::Int | LiteralKind::BigInt => {
            (text.parse::<i64>().unwrap_or(0) * if is_negative { -1 } else { 1 }).into()
        }
        LiteralKind::Decimal if is_negative && let Ok(least) = format!("-{text}").parse::<i64>() => least.into(),
        LiteralKind::Decimal if is_negative => Numeric::parse(text)?.negate().into(),
        LiteralKind::Decimal => Numeric::parse(text)?.into(),
    })
}

/// The type that a literal of this value has.
pub fn type_of_value(value: &Datum) -> Type {
    match value {
        Datum::Bool(_) => Type::Bool,
        Datum::Int(number) => {
            if i32::try_from(*number).is_ok() {
                Type::Int4
            } else {
                Type::Int8
            }
        }
        Datum::Real(_) => Type::Float4,
        Datum::Double(_) => Type::Float8,
        Datum::Numeric(number @ Numeric::Small(..)) => {
            let whole = if number.is_zero() { 0 } else { (number.exponent() + 1).max(0) as u32 };
            if whole + number.scale() > 38 { Type::NUMERIC } else { Type::Numeric(Digits::of(whole, number.scale())) }
        }
        Datum::Numeric(_) => Type::NUMERIC,
        Datum::Bytes(_) => Type::Bytea,
        Datum::Date(_) => Type::Date,
        Datum::Timestamp(_) => Type::TIMESTAMP,
        Datum::TimestampTz(_) => Type::TIMESTAMPTZ,
        Datum::Uuid(_) => Type::Uuid,
        Datum::Jsonb(_) => Type::Jsonb,
        _ => Type::Unknown,
    }
}

impl Class {
    /// An object's name acts as an untyped literal.
    pub fn of_declared(ty: &Type) -> Self {
        match ty {
            Type::Text | Type::Varchar(_) => Self::Text(ty.bare()),
            _ if matches!(ty.element().unwrap_or(ty), Type::Reg(_)) => Self::Typed(Type::Unknown),
            _ => Self::Typed(ty.clone()),
        }
    }

    fn of_framed(value: &Value<'_>) -> Self {
        match value {
            Value::Text(_) => Self::Framed(Type::Unknown),
            Value::Bytes(_) => Self::Framed(Type::Bytea),
            Value::Unsigned(number) => Self::Unsigned(if i64::try_from(*number).is_ok() {
                Type::Int8
            } else {
                Type::Numeric(Digits::of(20, 0))
            }),
            Value::Numeric(_, scale) => Self::Framed(Type::Numeric(Digits::Free { shown: Some(*scale) })),
            other => Self::Framed(type_of_value(&other.borrowed().into())),
        }
    }
}

impl Parameters {
    pub fn count(&self) -> usize {
        match self {
            Self::Framed(values) => values.len(),
            Self::Typed(values, _) => values.len(),
        }
    }

    pub fn classes(&self) -> Vec<Class> {
        match self {
            Self::Framed(values) => values.iter().map(Class::of_framed).collect(),
            Self::Typed(_, types) => types.iter().map(Class::of_declared).collect(),
        }
    }
}

impl Argument {
    pub fn value(&self, literals: &[(LiteralKind, Box<str>)], parameters: &Parameters, clock: Clock) -> Result<Datum> {
        self.converted(literals, parameters, clock)
            .map_err(|error| self.destination.iter().fold(error, |error, it| it.blame(error)))
    }

    fn converted(&self, literals: &[(LiteralKind, Box<str>)], parameters: &Parameters, clock: Clock) -> Result<Datum> {
        let given = match (self.origin, parameters) {
            (Origin::Literal { number, is_negative }, _) => {
                literal_value(literals[number].0, &literals[number].1, is_negative)?
            }
            (Origin::Parameter(index), Parameters::Typed(values, _)) => values[index].clone(),
            (Origin::Parameter(index), Parameters::Framed(values)) => match &values[index] {
                value
                    if self.is_assigned
                        || matches!(
                            (value, &self.ty),
                            (Value::Unsigned(_), Type::Timestamp(_) | Type::TimestampTz(_))
                        ) =>
                {
                    return crate::stored_value::logical(
                        value.borrowed(),
                        &self.ty,
                        Rounding::Refuse,
                        Context { clock, session: None },
                    );
                }
                Value::Text(text) if let Some(array) = crate::stored_value::array_of_json(text, &self.ty) => {
                    array.into()
                }
                value => value.borrowed().into(),
            },
        };
        if self.is_inferred {
            cast::convert(given, &Type::Unknown, &self.ty, false, Context { clock, session: None })
        } else {
            Ok(given)
        }
    }
}
