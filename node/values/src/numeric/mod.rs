//! NUMERIC: exact decimals of any size, each with its own scale, and PostgreSQL's rules for the scale of a result.

mod math;
mod text;

use std::cmp::Ordering;
use std::sync::Arc;

use num_bigint::{BigInt, Sign};
use windrow_codec::{Error, Result, SqlState};

use crate::division_by_zero;

/// Digits before the point, and after it, as in PostgreSQL.
const WHOLE_DIGITS_MAX: u64 = 131_072;
const SCALE_MAX: u32 = 16_383;
/// An inexact result has at least this many significant digits, and at most this scale.
const SIGNIFICANT_DIGITS: i64 = 16;
const INEXACT_SCALE_MAX: i64 = 1000;

/// A finite number is its digits and how many of them follow the point. It is `Big` only if they exceed 128 bits.
#[derive(Clone, Debug, PartialEq)]
pub enum Numeric {
    Small(i128, u16),
    Big(Arc<BigInt>, u16),
    NaN,
    Infinity { is_negative: bool },
}

const POWERS: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

fn power_of_ten(exponent: u32) -> BigInt {
    POWERS.get(exponent as usize).map_or_else(|| BigInt::from(10).pow(exponent), |power| (*power).into())
}

/// `dividend / divisor`, with halves rounded away from zero.
fn divide_rounding(dividend: &BigInt, divisor: &BigInt) -> BigInt {
    let is_negative = (dividend.sign() == Sign::Minus) != (divisor.sign() == Sign::Minus);
    let magnitude = (dividend.magnitude() * 2u8 + divisor.magnitude()) / (divisor.magnitude() * 2u8);
    BigInt::from_biguint(if is_negative { Sign::Minus } else { Sign::Plus }, magnitude)
}

#[cold]
fn overflow() -> Error {
    SqlState::OUT_OF_RANGE.error("value overflows numeric format")
}

impl From<i64> for Numeric {
    fn from(number: i64) -> Self {
        Self::Small(number.into(), 0)
    }
}

impl Numeric {
    pub(crate) fn new(digits: BigInt, scale: u32) -> Result<Self> {
        if scale > SCALE_MAX {
            return Self::new(divide_rounding(&digits, &power_of_ten(scale - SCALE_MAX)), SCALE_MAX);
        }
        match i128::try_from(&digits) {
            Ok(small) if small != i128::MIN => Ok(Self::Small(small, scale as u16)),
            // A bit is just over 0.30103 digits.
            _ if digits.bits() * 30_103 / 100_000 > WHOLE_DIGITS_MAX + u64::from(scale) => Err(overflow()),
            _ => Ok(Self::Big(digits.into(), scale as u16)),
        }
    }

    /// The digits, without the point; zero if the number is not finite.
    pub(crate) fn digits(&self) -> BigInt {
        match self {
            Self::Small(digits, _) => (*digits).into(),
            Self::Big(digits, _) => BigInt::clone(digits),
            Self::NaN | Self::Infinity { .. } => BigInt::ZERO,
        }
    }

    pub fn scale(&self) -> u32 {
        if let Self::Small(_, scale) | Self::Big(_, scale) = self { (*scale).into() } else { 0 }
    }

    pub fn is_finite(&self) -> bool {
        matches!(self, Self::Small(..) | Self::Big(..))
    }

    pub fn is_zero(&self) -> bool {
        matches!(self, Self::Small(0, _))
    }

    /// -1, 0 or 1; 0 for NaN.
    pub fn sign(&self) -> i64 {
        match self {
            Self::Small(digits, _) => digits.signum() as i64,
            Self::Big(digits, _) if digits.sign() == Sign::Minus => -1,
            Self::Infinity { is_negative: true } => -1,
            Self::NaN => 0,
            Self::Big(..) | Self::Infinity { .. } => 1,
        }
    }

    /// The digits at a `scale` that is no less than the number's own.
    fn widened(&self, scale: u32) -> BigInt {
        self.digits() * power_of_ten(scale - self.scale())
    }

    #[inline]
    fn small_widened(&self, scale: u32) -> Option<i128> {
        match self {
            Self::Small(digits, own) if u32::from(*own) == scale => Some(*digits),
            Self::Small(digits, own) => digits.checked_mul(*POWERS.get(scale.checked_sub((*own).into())? as usize)?),
            _ => None,
        }
    }

    /// The digits at `scale`, if that loses nothing and they are at most `precision`.
    #[inline]
    pub fn to_fixed(&self, precision: u8, scale: u8) -> Option<i128> {
        let digits = self.small_widened(scale.into()).or_else(|| {
            let rounded = self.round(scale.into()).ok()?;
            rounded.small_widened(scale.into()).filter(|_| rounded.compare(self).is_eq())
        })?;
        (digits.abs() < POWERS[usize::from(precision)]).then_some(digits)
    }

    /// The nearest integer; `None` if that is out of range.
    pub fn to_i64(&self) -> Option<i64> {
        if let Ok(Self::Small(whole, 0)) = self.round(0) { whole.try_into().ok() } else { None }
    }

    pub fn is_whole(&self) -> bool {
        self.trimmed().scale() == 0
    }

    /// The power of ten of the leading digit. The number must be finite and not zero.
    pub fn exponent(&self) -> i64 {
        let count = match self {
            Self::Small(digits, _) => i64::from(digits.unsigned_abs().checked_ilog10().unwrap_or(0)) + 1,
            other => other.digits().magnitude().to_string().len() as i64,
        };
        count - 1 - i64::from(self.scale())
    }

    /// The position and value of the leading digit in base 10,000, which PostgreSQL's scales follow from.
    fn leading_group(&self) -> (i64, i128) {
        if self.is_zero() {
            return (0, 0);
        }
        let weight = self.exponent().div_euclid(4);
        let shift = weight * 4 + i64::from(self.scale());
        let group = match (self, u32::try_from(shift)) {
            (Self::Small(digits, _), Ok(shift)) => digits.abs() / POWERS[shift as usize],
            (Self::Small(digits, _), Err(_)) => digits.abs() * POWERS[-shift as usize],
            (_, shift) => i128::try_from(self.abs().digits() / power_of_ten(shift.unwrap_or(0))).unwrap_or(0),
        };
        (weight, group)
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        let scale = self.scale().max(other.scale());
        if let (Some(a), Some(b)) = (self.small_widened(scale), other.small_widened(scale)) {
            return a.cmp(&b);
        }
        let rank = |number: &Self| match number {
            Self::NaN => 2,
            Self::Infinity { .. } => number.sign(),
            _ => 0,
        };
        rank(self).cmp(&rank(other)).then_with(|| self.widened(scale).cmp(&other.widened(scale)))
    }

    pub fn negate(&self) -> Self {
        match self {
            Self::Small(digits, scale) => Self::Small(-digits, *scale),
            Self::Big(digits, scale) => Self::Big((-&**digits).into(), *scale),
            Self::NaN => Self::NaN,
            Self::Infinity { is_negative } => Self::Infinity { is_negative: !is_negative },
        }
    }

    pub fn abs(&self) -> Self {
        if self.sign() < 0 { self.negate() } else { self.clone() }
    }

    /// The result of `operation` where an operand is not finite, which floats get right.
    fn beyond_finite(&self, other: &Self, operation: fn(f64, f64) -> f64) -> Option<Self> {
        let stand_in = |number: &Self| if number.is_finite() { number.sign() as f64 } else { number.to_f64() };
        if self.is_finite() && other.is_finite() {
            return None;
        }
        Some(Self::of_float(operation(stand_in(self), stand_in(other)), 1))
    }

    #[inline]
    pub fn add(&self, other: &Self) -> Result<Self> {
        let scale = self.scale().max(other.scale());
        if let (Some(a), Some(b)) = (self.small_widened(scale), other.small_widened(scale))
            && let Some(sum) = a.checked_add(b).filter(|sum| *sum != i128::MIN)
        {
            return Ok(Self::Small(sum, scale as u16));
        }
        let finite = || Self::new(self.widened(scale) + other.widened(scale), scale);
        self.beyond_finite(other, |a, b| a + b).map_or_else(finite, Ok)
    }

    pub fn subtract(&self, other: &Self) -> Result<Self> {
        self.add(&other.negate())
    }

    #[inline]
    pub fn multiply(&self, other: &Self) -> Result<Self> {
        let scale = self.scale() + other.scale();
        if let (Self::Small(a, _), Self::Small(b, _), ..=SCALE_MAX) = (self, other, scale)
            && let Some(product) = a.checked_mul(*b).filter(|product| *product != i128::MIN)
        {
            return Ok(Self::Small(product, scale as u16));
        }
        let finite = || Self::new(self.digits() * other.digits(), scale);
        self.beyond_finite(other, |a, b| a * b).map_or_else(finite, Ok)
    }

    /// The scale of `self / divisor`: enough for 16 significant digits, and no less than either operand's.
    pub fn quotient_scale(&self, divisor: &Self) -> u32 {
        let (weight, group) = self.leading_group();
        let (divisor_weight, divisor_group) = divisor.leading_group();
        let weight = weight - divisor_weight - i64::from(group <= divisor_group);
        inexact_scale(4 * weight, self.scale().max(divisor.scale()))
    }

    /// The quotient where it is not that of two finite numbers.
    fn special_quotient(&self, divisor: &Self) -> Option<Result<Self>> {
        if divisor.is_zero() && *self != Self::NaN {
            return Some(Err(division_by_zero()));
        }
        self.beyond_finite(divisor, |a, b| a / b).map(Ok)
    }

    pub fn divide(&self, divisor: &Self) -> Result<Self> {
        self.special_quotient(divisor).unwrap_or_else(|| self.divide_at(divisor, self.quotient_scale(divisor)))
    }

    /// The quotient of finite numbers, rounded to `scale`. The divisor is not zero.
    pub fn divide_at(&self, divisor: &Self, scale: u32) -> Result<Self> {
        if let (Some(dividend), Self::Small(divisor, _)) = (self.small_widened(scale + divisor.scale()), divisor) {
            let is_half_or_more = (dividend % divisor).unsigned_abs() >= divisor.unsigned_abs().div_ceil(2);
            let away = if is_half_or_more { dividend.signum() * divisor.signum() } else { 0 };
            return Ok(Self::Small(dividend / divisor + away, scale as u16));
        }
        let dividend = self.digits() * power_of_ten(scale + divisor.scale());
        Self::new(divide_rounding(&dividend, &(divisor.digits() * power_of_ten(self.scale()))), scale)
    }

    /// The quotient, truncated to a whole number.
    pub fn divide_whole(&self, divisor: &Self) -> Result<Self> {
        let scale = self.scale().max(divisor.scale());
        self.special_quotient(divisor).unwrap_or_else(|| Self::new(self.widened(scale) / divisor.widened(scale), 0))
    }

    pub fn remainder(&self, divisor: &Self) -> Result<Self> {
        let scale = self.scale().max(divisor.scale());
        match (self, divisor) {
            (Self::NaN, _) | (_, Self::NaN) => Ok(Self::NaN),
            (_, Self::Small(0, _)) => Err(division_by_zero()),
            (Self::Infinity { .. }, _) => Ok(Self::NaN),
            (_, Self::Infinity { .. }) => Ok(self.clone()),
            _ => Self::new(self.widened(scale) % divisor.widened(scale), scale),
        }
    }

    /// Rounds halves away from zero. A negative `scale` rounds to tens, hundreds and so on.
    pub fn round(&self, scale: i64) -> Result<Self> {
        if let (Self::Small(digits, own), Ok(scale @ ..=38)) = (self, u16::try_from(scale)) {
            if let Some(widened) = self.small_widened(scale.into()) {
                return Ok(Self::Small(widened, scale));
            } else if let Some(unit) = own.checked_sub(scale).and_then(|shift| POWERS.get(usize::from(shift))) {
                let away = if (digits % unit).abs() >= unit / 2 { digits.signum() } else { 0 };
                return Ok(Self::Small(digits / unit + away, scale));
            }
        }
        self.rescale(scale, divide_rounding)
    }

    pub fn truncate(&self, scale: i64) -> Result<Self> {
        self.rescale(scale, |digits, unit| digits / unit)
    }

    fn rescale(&self, scale: i64, divide: fn(&BigInt, &BigInt) -> BigInt) -> Result<Self> {
        let scale = scale.clamp(-(WHOLE_DIGITS_MAX as i64) - 1, SCALE_MAX.into());
        match u32::try_from(i64::from(self.scale()) - scale) {
            _ if !self.is_finite() => Ok(self.clone()),
            Err(_) => Self::new(self.widened(scale as u32), scale as u32),
            Ok(shift) => {
                let kept = divide(&self.digits(), &power_of_ten(shift));
                Self::new(kept * power_of_ten((-scale).max(0) as u32), scale.max(0) as u32)
            }
        }
    }

    pub fn floor(&self) -> Result<Self> {
        let whole = self.truncate(0)?;
        if whole.compare(self).is_gt() { whole.add(&(-1).into()) } else { Ok(whole) }
    }

    /// The number without the zeros that end its fraction.
    pub fn trimmed(&self) -> Self {
        match *self {
            Self::Small(mut digits, mut scale) => {
                while scale > 0 && digits % 10 == 0 {
                    digits /= 10;
                    scale -= 1;
                }
                Self::Small(digits, scale)
            }
            Self::Big(ref digits, scale) => {
                let zeros = digits.to_string().bytes().rev().take(scale.into()).take_while(|it| *it == b'0').count();
                self.truncate(i64::from(scale) - zeros as i64).unwrap_or_else(|_| self.clone())
            }
            _ => self.clone(),
        }
    }

    /// The number as a `numeric(precision, scale)` holds it.
    pub fn fit(&self, precision: u16, scale: i16) -> Result<Self> {
        let rounded = self.round(scale.into())?;
        let whole_digits = i64::from(precision) - i64::from(scale);
        match rounded {
            Self::NaN | Self::Small(0, _) => Ok(rounded),
            _ if rounded.is_finite() && rounded.exponent() < whole_digits => Ok(rounded),
            _ => Err(SqlState::OUT_OF_RANGE.error(format_args!(
                "numeric field overflow: the value is out of range for numeric({precision},{scale})"
            ))),
        }
    }

    /// Appends a class, then the exponent and the significant digits, which are inverted for a negative number.
    pub(crate) fn push_key(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::NaN => 6,
            Self::Infinity { .. } => (3 + 2 * self.sign()) as u8,
            _ => (3 + self.sign()) as u8,
        });
        if self.is_finite() && !self.is_zero() {
            let start = out.len();
            out.extend_from_slice(&((self.exponent() + (1 << 20)) as u32).to_be_bytes()[1..]);
            out.extend_from_slice(self.magnitude_text().trim_end_matches('0').as_bytes());
            out.push(0);
            if self.sign() < 0 {
                out[start..].iter_mut().for_each(|byte| *byte = !*byte);
            }
        }
    }
}

/// The scale of an inexact result whose leading digit is expected at this power of ten.
fn inexact_scale(exponent: i64, least: u32) -> u32 {
    (SIGNIFICANT_DIGITS - exponent).max(least.into()).clamp(0, INEXACT_SCALE_MAX) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Numeric {
        Numeric::parse(text).unwrap()
    }

    #[test]
    fn results_have_the_scales_that_postgresql_gives() {
        let results = [
            (number("1").divide(&number("3")), "0.33333333333333333333"),
            (number("10").divide(&number("4")), "2.5000000000000000"),
            (number("5000000").divide(&number("2.0")), "2500000.000000000000"),
            (number("-2").divide(&number("3")), "-0.66666666666666666667"),
            (number("1.50").multiply(&number("2.0")), "3.000"),
            (number("1e40").add(&number("0.1")), "10000000000000000000000000000000000000000.1"),
            (number("-7.5").remainder(&number("2")), "-1.5"),
            (number("1250").round(-2), "1300"),
            (number("2").sqrt(), "1.414213562373095"),
            (number("1").exp(), "2.7182818284590452"),
            (number("2").ln(), "0.6931471805599453"),
            (number("125").log(&number("5")), "3.0000000000000000"),
            (number("1.1").power(&number("2")), "1.2100000000000000"),
            (number("2").power(&number("0.5")), "1.4142135623730950"),
            (number("inf").subtract(&number("inf")), "NaN"),
        ];
        results.into_iter().for_each(|(result, text)| assert_eq!(result.unwrap().to_string(), text));
    }

    #[test]
    fn the_quick_paths_agree_with_big_integers() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let [a, b] =
                [(); 2].map(|()| Numeric::Small(random.i128(-i128::MAX..) >> random.u32(..127), random.u16(..45)));
            let [big_a, big_b] = [&a, &b].map(|it| Numeric::Big(it.digits().into(), it.scale() as u16));
            assert_eq!(a.add(&b), big_a.add(&big_b));
            assert_eq!(a.compare(&b), big_a.compare(&big_b));
            assert_eq!(a.round(3), big_a.round(3));
            assert!(b.is_zero() || a.divide_at(&b, 7) == big_a.divide_at(&big_b, 7));
            assert_eq!(number(&a.to_string()), a);
        }
    }
}
