//! NUMERIC to and from text and floats.

use std::fmt::{self, Display};

use num_bigint::BigInt;
use windrow_codec::Result;

use super::{Numeric, SCALE_MAX, WHOLE_DIGITS_MAX, overflow, power_of_ten};
use crate::invalid_text;

impl Numeric {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = || invalid_text("numeric", text);
        let signed = text.trim_ascii();
        let is_negative = signed.starts_with('-');
        let unsigned = signed.strip_prefix(['-', '+']).unwrap_or(signed);
        if signed.eq_ignore_ascii_case("nan") {
            return Ok(Self::NaN);
        } else if unsigned.eq_ignore_ascii_case("inf") || unsigned.eq_ignore_ascii_case("infinity") {
            return Ok(Self::Infinity { is_negative });
        }
        let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, exponent.parse::<i64>().map_err(|_| invalid())?),
            None => (unsigned, 0),
        };
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = || whole.bytes().chain(fraction.bytes());
        let count = whole.len() + fraction.len();
        if count == 0 || !digits().all(|byte| byte.is_ascii_digit()) {
            return Err(invalid());
        }
        let scale = (fraction.len() as i64).saturating_sub(exponent);
        if scale > SCALE_MAX.into() || (whole.len() as i64).saturating_add(exponent) > WHOLE_DIGITS_MAX as i64 + 1 {
            return Err(overflow());
        }
        let magnitude = if count <= 38 && scale >= 0 {
            Self::Small(digits().fold(0, |so_far, byte| so_far * 10 + i128::from(byte - b'0')), scale as u16)
        } else {
            let all = BigInt::parse_bytes(&Vec::from_iter(digits()), 10).ok_or_else(invalid)?;
            Self::new(all * power_of_ten((-scale).max(0) as u32), scale.max(0) as u32)?
        };
        Ok(if is_negative { magnitude.negate() } else { magnitude })
    }

    /// A float, rounded to so many significant digits. PostgreSQL keeps 6 of a REAL and 15 of a DOUBLE PRECISION.
    pub fn of_float(number: f64, significant: usize) -> Self {
        Self::parse(&format!("{number:.*e}", significant - 1)).map_or(Self::NaN, |parsed| parsed.trimmed())
    }

    /// The nearest float, which is infinite or zero for a number out of range.
    pub fn to_f64(&self) -> f64 {
        match self {
            // Both operands are exact, so the quotient is rounded once.
            Self::Small(digits, scale @ ..=22) if digits.unsigned_abs() < 1 << 53 => {
                *digits as i64 as f64 / super::POWERS[usize::from(*scale)] as f64
            }
            other => other.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// The digits, without sign or point.
    pub(crate) fn magnitude_text(&self) -> String {
        match self {
            Self::Small(digits, _) => digits.unsigned_abs().to_string(),
            other => other.digits().magnitude().to_string(),
        }
    }
}

impl Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign() < 0 { "-" } else { "" };
        match self {
            Self::NaN => f.write_str("NaN"),
            Self::Infinity { .. } => write!(f, "{sign}Infinity"),
            Self::Small(digits, 0) => write!(f, "{digits}"),
            _ => {
                let scale = self.scale() as usize;
                let digits = self.magnitude_text();
                let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
                let point = if scale == 0 { "" } else { "." };
                write!(f, "{sign}{whole:0>1}{point}{fraction:0>scale$}")
            }
        }
    }
}
