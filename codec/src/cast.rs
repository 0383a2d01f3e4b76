//! Casting a value to a column's type. Every way into a table passes through here.

use std::borrow::Cow;

use crate::text::{self, DAY_MICROS, MICROS, POWERS_OF_TEN};
use crate::{Error, Result, SqlState, Type, Value};

/// What a cast does with digits that the target type cannot hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// Refuse the value: the rule for data that arrives in frames.
    Refuse,
    /// Round as PostgreSQL does: the rule for SQL.
    Round,
}

impl<'a> Value<'a> {
    /// This value as one of type `ty`. Text is parsed as PostgreSQL would parse it.
    #[inline]
    pub fn cast(self, ty: Type, rounding: Rounding) -> Result<Self> {
        // Fast path: the value already fits, as it nearly always does in a bulk load. Kept small enough to inline.
        let fits = match (&self, ty) {
            (Self::Null, _) | (Self::Int(_), Type::BigInt) | (Self::Boolean(_), Type::Boolean) => true,
            (Self::Int(v), Type::Int) => i32::try_from(*v).is_ok(),
            (Self::Double(v), Type::Double) => !v.is_nan(),
            (Self::Date(v), Type::Date) => text::is_date(*v),
            (Self::Timestamp(v), Type::Timestamp) | (Self::TimestampTz(v), Type::TimestampTz) => text::is_timestamp(*v),
            (Self::Numeric(v, from), Type::Numeric { precision, scale }) => *from == scale && has_digits(*v, precision),
            (Self::Text(_), Type::Text) => true,
            (Self::Text(v), Type::Varchar(length)) => v.len() <= length as usize,
            (Self::Text(v), Type::Char(length)) => v.len() <= length as usize && !v.ends_with(' '),
            _ => false,
        };
        if fits { Ok(self) } else { self.convert(ty, rounding) }
    }

    fn convert(self, ty: Type, rounding: Rounding) -> Result<Self> {
        match (self, ty) {
            (Self::Text(v), _) if ty.is_text() => fit_text(v, ty),
            (Self::Text(v), _) => text::parse(&v, ty, rounding),
            (Self::Boolean(v), _) if ty.is_text() => fit_text(Cow::Borrowed(if v { "true" } else { "false" }), ty),
            (v, _) if ty.is_text() => fit_text(v.to_string().into(), ty),
            (v @ Self::Bytes(_), Type::Bytea) | (v @ Self::Uuid(_), Type::Uuid) | (v @ Self::Json(_), Type::Jsonb) => {
                Ok(v)
            }
            (Self::Boolean(v), Type::Jsonb) => Ok(Self::Json(v.to_string().into())),
            (Self::Int(v @ (0 | 1)), Type::Boolean) if rounding == Rounding::Refuse => Ok(Self::Boolean(v == 1)),
            (Self::Unsigned(v), Type::Timestamp | Type::TimestampTz | Type::Date) => {
                instant(i64::try_from(v).unwrap_or(i64::MAX), ty, rounding)
            }
            (Self::Int(v), Type::Timestamp | Type::TimestampTz) if rounding == Rounding::Refuse => {
                instant(v, ty, rounding)
            }
            (Self::Timestamp(v) | Self::TimestampTz(v), Type::Timestamp | Type::TimestampTz | Type::Date) => {
                instant(v, ty, rounding)
            }
            (Self::Date(v), Type::Timestamp | Type::TimestampTz | Type::Date) => {
                instant(i64::from(v).saturating_mul(DAY_MICROS), ty, rounding)
            }
            (v, _) => v.convert_number(ty, rounding),
        }
    }

    fn convert_number(self, ty: Type, rounding: Rounding) -> Result<Self> {
        let mismatch = || {
            let shown = text::quoted(&self.to_string());
            SqlState::TYPE_MISMATCH.error(format_args!("expected {ty}, but {shown} is of type {}", self.type_name()))
        };
        let (digits, from) = match self {
            Self::Int(v) => (v.into(), 0),
            Self::Unsigned(v) => (v.into(), 0),
            Self::Numeric(v, scale) => (v, scale),
            Self::Real(v) => return self.convert_float(v.into(), ty, rounding).unwrap_or_else(|| Err(mismatch())),
            Self::Double(v) => return self.convert_float(v, ty, rounding).unwrap_or_else(|| Err(mismatch())),
            _ => return Err(mismatch()),
        };
        let at_scale = |scale| match rescale(digits, from, scale) {
            None => Err(out_of_range(&self, ty)),
            Some((_, false)) if rounding == Rounding::Refuse => Err(inexact(&self, ty)),
            Some((v, _)) => Ok(v),
        };
        match ty {
            Type::SmallInt | Type::Int | Type::BigInt => integer(at_scale(0)?, ty),
            Type::Numeric { precision, scale } => match at_scale(scale)? {
                v if has_digits(v, precision) => Ok(Self::Numeric(v, scale)),
                _ => Err(out_of_range(&self, ty)),
            },
            Type::Double if from == 0 && digits.unsigned_abs() <= 1 << 53 => Ok(Self::Double(digits as f64)),
            Type::Real | Type::Double => {
                let float = text::parse(&self.to_string(), ty, Rounding::Round)?;
                let whole = match float {
                    Self::Real(v) => v as i128,
                    Self::Double(v) => v as i128,
                    _ => 0,
                };
                let reads_back = || text::parse_decimal(&float.to_string(), from) == Some(Ok((digits, true)));
                let kept = rounding == Rounding::Round || if from == 0 { whole == digits } else { reads_back() };
                if kept { Ok(float) } else { Err(inexact(&self, ty)) }
            }
            Type::Jsonb => Ok(Self::Json(self.to_string().into())),
            _ => Err(mismatch()),
        }
    }

    /// Converts `self`, a float whose value is `v`. `None` if floats never become `ty`.
    fn convert_float(&self, v: f64, ty: Type, rounding: Rounding) -> Option<Result<Self>> {
        Some(match ty {
            // NaN has many bit patterns, which Arrow treats as different values, so store only one of them.
            Type::Double => Ok(Self::Double(if v.is_nan() { f64::NAN } else { v })),
            Type::Real if v.is_nan() => Ok(Self::Real(f32::NAN)),
            Type::Real => {
                let narrow = v as f32;
                if narrow.is_infinite() != v.is_infinite() || (narrow == 0.0) != (v == 0.0) {
                    Err(out_of_range(self, ty))
                } else if rounding == Rounding::Round || f64::from(narrow) == v || narrow.to_string().parse() == Ok(v) {
                    // The last case keeps 0.1, which reads back as it was written.
                    Ok(Self::Real(narrow))
                } else {
                    Err(inexact(self, ty))
                }
            }
            Type::SmallInt | Type::Int | Type::BigInt | Type::Numeric { .. } if !v.is_finite() || v.abs() > 1e38 => {
                Err(out_of_range(self, ty))
            }
            Type::SmallInt | Type::Int | Type::BigInt => match v.round_ties_even() {
                whole if whole == v || rounding == Rounding::Round => integer(whole as i128, ty),
                _ => Err(inexact(self, ty)),
            },
            Type::Numeric { .. } | Type::Jsonb => text::parse(&self.to_string(), ty, rounding),
            _ => return None,
        })
    }
}

/// Moves `digits` from one scale to another, rounding halves away from zero, and says whether
/// that was exact. `None` on overflow.
pub fn rescale(digits: i128, from: u8, to: u8) -> Option<(i128, bool)> {
    let factor = *POWERS_OF_TEN.get(usize::from(from.abs_diff(to)))?;
    if to >= from {
        return Some((digits.checked_mul(factor)?, true));
    }
    let whole = digits / factor;
    let rest = digits % factor;
    Some((whole + if rest.abs() >= factor / 2 { digits.signum() } else { 0 }, rest == 0))
}

#[inline]
pub(crate) fn has_digits(v: i128, precision: u8) -> bool {
    POWERS_OF_TEN.get(usize::from(precision)).is_some_and(|limit| v.unsigned_abs() < *limit as u128)
}

#[inline]
pub(crate) fn integer(v: i128, ty: Type) -> Result<Value<'static>> {
    let fits = match ty {
        Type::SmallInt => i16::try_from(v).is_ok(),
        Type::Int => i32::try_from(v).is_ok(),
        _ => i64::try_from(v).is_ok(),
    };
    if fits { Ok(Value::Int(v as i64)) } else { Err(out_of_range(&v, ty)) }
}

/// Converts microseconds since 1970 to a DATE, TIMESTAMP or TIMESTAMPTZ, checking the range.
pub(crate) fn instant(micros: i64, ty: Type, rounding: Rounding) -> Result<Value<'static>> {
    if !MICROS.contains(&micros) {
        return Err(SqlState::DATETIME_OVERFLOW.error(format_args!("{ty} out of range: years run from 1 to 9999")));
    }
    match ty {
        Type::Timestamp => Ok(Value::Timestamp(micros)),
        Type::TimestampTz => Ok(Value::TimestampTz(micros)),
        _ if micros % DAY_MICROS != 0 && rounding == Rounding::Refuse => Err(inexact(&Value::Timestamp(micros), ty)),
        _ => Ok(Value::Date(micros.div_euclid(DAY_MICROS) as i32)),
    }
}

pub(crate) fn fit_text(v: Cow<'_, str>, ty: Type) -> Result<Value<'_>> {
    let mut end = match ty {
        Type::Char(_) => v.trim_end_matches(' ').len(),
        _ => v.len(),
    };
    if let Type::Varchar(length) | Type::Char(length) = ty
        && end > length as usize
        && let Some((cut, _)) = v[..end].char_indices().nth(length as usize)
    {
        // The SQL standard allows excess trailing spaces to be cut, but no other characters.
        if v[cut..].bytes().any(|byte| byte != b' ') {
            return Err(SqlState::STRING_TOO_LONG.error(format_args!("{} is too long for {ty}", text::quoted(&v))));
        }
        end = cut;
    }
    Ok(Value::Text(match v {
        Cow::Borrowed(v) => Cow::Borrowed(&v[..end]),
        Cow::Owned(mut v) => {
            v.truncate(end);
            Cow::Owned(v)
        }
    }))
}

#[cold]
pub(crate) fn out_of_range(value: &dyn std::fmt::Display, ty: Type) -> Error {
    SqlState::OUT_OF_RANGE.error(format_args!("{} is out of range for {ty}", text::quoted(&value.to_string())))
}

#[cold]
pub(crate) fn inexact(value: &dyn std::fmt::Display, ty: Type) -> Error {
    SqlState::DATA_EXCEPTION.error(format_args!("{} would lose digits as {ty}", text::quoted(&value.to_string())))
}
