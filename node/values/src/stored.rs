//! How logical types sit on physical ones. A type that storage lacks is stored as PostgreSQL's text for it, in UTC.

use std::borrow::Cow;

use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::{Result, SqlState, Type as Physical, Value};

use crate::time::{DAY, Fields};
use crate::{Clock, Datum, Digits, Interval, Numeric, Type, Zone};

impl From<Physical> for Type {
    fn from(ty: Physical) -> Self {
        match ty {
            Physical::Boolean => Self::Bool,
            Physical::SmallInt => Self::Int2,
            Physical::Int => Self::Int4,
            Physical::BigInt => Self::Int8,
            Physical::Real => Self::Float4,
            Physical::Double => Self::Float8,
            Physical::Numeric { precision, scale } => {
                Self::Numeric(Digits::Declared { precision: precision.into(), scale: scale.into() })
            }
            Physical::Text => Self::Text,
            Physical::Varchar(length) => Self::Varchar((length > 0).then_some(length)),
            Physical::Char(length) => Self::Char((length > 0).then_some(length)),
            Physical::Bytea => Self::Bytea,
            Physical::Date => Self::Date,
            Physical::Timestamp => Self::TIMESTAMP,
            Physical::TimestampTz => Self::TIMESTAMPTZ,
            Physical::Uuid => Self::Uuid,
            Physical::Jsonb => Self::Jsonb,
        }
    }
}

impl Type {
    /// The physical type that has the same values, if there is one.
    pub fn native(&self) -> Option<Physical> {
        Some(match self {
            Self::Bool => Physical::Boolean,
            Self::Int2 => Physical::SmallInt,
            Self::Int4 => Physical::Int,
            Self::Int8 | Self::Oid => Physical::BigInt,
            Self::Float4 => Physical::Real,
            Self::Float8 => Physical::Double,
            Self::Numeric(digits) => digits.fixed().map(|(precision, scale)| Physical::Numeric { precision, scale })?,
            Self::Unknown | Self::Text | Self::Varchar(None) | Self::Name | Self::Byte => Physical::Text,
            Self::Json | Self::Bit | Self::Void => Physical::Text,
            Self::Varchar(Some(length)) => Physical::Varchar(*length),
            Self::Char(Some(length)) => Physical::Char(*length),
            Self::Bytea => Physical::Bytea,
            Self::Date => Physical::Date,
            Self::Timestamp(_) => Physical::Timestamp,
            Self::TimestampTz(_) => Physical::TimestampTz,
            Self::Uuid => Physical::Uuid,
            Self::Jsonb => Physical::Jsonb,
            _ => return None,
        })
    }

    /// The physical type of a column of this type. That of a `reg` type holds OIDs.
    pub fn stored(&self) -> Physical {
        if matches!(self, Self::Reg(_)) { Physical::BigInt } else { self.native().unwrap_or(Physical::Text) }
    }
}

impl Datum {
    /// The datum that a value of the physical type [`Type::stored`] stands for.
    #[inline]
    pub fn from_stored(value: Value<'_>, ty: &Type) -> Result<Self> {
        Ok(match value {
            Value::Text(text) => match ty {
                Type::Char(Some(length)) => Self::padded(text.into(), *length),
                Type::Json => Self::Json(text.into()),
                Type::Interval(_) => Interval::parse(&text, Fields::ALL)?.into(),
                _ if ty.native().is_some() => Self::Text(text.into()),
                _ => Self::parse(&text, ty, Clock::default())?,
            },
            other => other.into(),
        })
    }

    /// The datum, of type `ty`, as a value of the physical type [`Type::stored`].
    #[inline]
    pub fn to_stored(&self, ty: &Type) -> Result<Value<'_>> {
        match self {
            Self::Named(named) if matches!(ty, Type::Reg(_)) => Ok(Value::Int(named.number)),
            _ => self.to_value(ty, Zone::Utc),
        }
    }

    /// The datum as a value of the [native](Type::native) type of `ty`, or else as its text in `zone`.
    #[inline]
    pub fn to_value(&self, ty: &Type, zone: Zone) -> Result<Value<'_>> {
        Ok(match (self, ty) {
            (Self::Null | Self::Default, _) => Value::Null,
            (Self::Bool(truth), _) => Value::Boolean(*truth),
            (Self::Int(number), _) => Value::Int(*number),
            (Self::Real(number), _) => Value::Real(if number.is_nan() { f32::NAN } else { *number }),
            (Self::Double(number), _) => Value::Double(if number.is_nan() { f64::NAN } else { *number }),
            (Self::Numeric(number), Type::Numeric(digits)) if let Some((_, scale)) = digits.fixed() => {
                Value::Numeric(number.to_fixed(NUMERIC_DIGITS_MAX, scale).ok_or_else(Numeric::too_wide)?, scale)
            }
            (Self::Text(text) | Self::Json(text), _) | (Self::Char(text, _), Type::Char(Some(_))) => {
                Value::Text(Cow::Borrowed(text))
            }
            (Self::Bytes(bytes), _) => Value::Bytes(Cow::Borrowed(bytes)),
            (Self::Date(days), _) => Value::Date(*days),
            (Self::Timestamp(micros), _) => Value::Timestamp(*micros),
            (Self::TimestampTz(micros), _) => Value::TimestampTz(*micros),
            (Self::Uuid(bytes), _) => Value::Uuid(*bytes),
            (Self::Jsonb(text), _) => Value::Json(Cow::Borrowed(text)),
            (other, _) => Value::Text(other.to_text(zone).into()),
        })
    }

    /// The one value, of all that equal this one, that a key stores. Keys are compared as stored bytes.
    pub fn canonical(&self, ty: &Type) -> Result<Self> {
        Ok(match (self, ty) {
            (Self::Numeric(number), Type::Numeric(Digits::Free { .. })) => number.trimmed().into(),
            (Self::Interval(interval), _) => {
                Interval::checked(0, interval.span() / i128::from(DAY), interval.span() % i128::from(DAY))?.into()
            }
            (Self::Char(text, _), Type::Char(None)) => Self::Char(text.clone(), 0),
            (Self::Real(number), _) => Self::Real(number + 0.0),
            (Self::Double(number), _) => Self::Double(number + 0.0),
            (Self::Array(array), Type::Array(element)) => array.map(|item| item.canonical(element))?.into(),
            (other, _) => other.clone(),
        })
    }
}

impl Numeric {
    /// The error for a number that is needed in 128-bit fixed point, and does not fit.
    #[cold]
    pub fn too_wide() -> windrow_codec::Error {
        SqlState::LIMIT_EXCEEDED
            .error("a NUMERIC in a columnar result is finite and has at most 38 digits; cast it to text")
    }
}

impl From<Value<'_>> for Datum {
    #[inline]
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Boolean(truth) => Self::Bool(truth),
            Value::Int(number) => Self::Int(number),
            Value::Unsigned(number) => i64::try_from(number).map_or(Numeric::Small(number.into(), 0).into(), Self::Int),
            Value::Real(number) => Self::Real(number),
            Value::Double(number) => Self::Double(number),
            Value::Numeric(digits, scale) => Numeric::Small(digits, scale.into()).into(),
            Value::Text(text) => Self::Text(text.into()),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
            Value::Date(days) => Self::Date(days),
            Value::Timestamp(micros) => Self::Timestamp(micros),
            Value::TimestampTz(micros) => Self::TimestampTz(micros),
            Value::Uuid(bytes) => Self::Uuid(bytes),
            Value::Json(text) => Self::Jsonb(text.into()),
        }
    }
}
