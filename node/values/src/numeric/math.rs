//! Roots, logarithms and powers of NUMERICs. They are worked out in fixed point with spare digits, and then rounded.

use std::f64::consts::{LN_10, LOG10_E};

use num_bigint::{BigInt, Sign};
use windrow_codec::{Result, SqlState};

use super::{Numeric, WHOLE_DIGITS_MAX, divide_rounding, inexact_scale, overflow, power_of_ten};
use crate::division_by_zero;

const SPARE_DIGITS: u32 = 24;
/// The natural logarithm of the greatest result of `exp` or `power`, as in PostgreSQL.
const EXPONENT_MAX: f64 = 6000.0;

/// `e` to the power of `x`, where `one` is the fixed-point unit.
fn fixed_exp(x: &BigInt, one: &BigInt) -> BigInt {
    if x.sign() == Sign::Minus {
        return one * one / fixed_exp(&-x, one);
    }
    // The series converges quickly for a small argument, so halve it first, and square the result as often.
    let halvings = (x.bits() + 8).saturating_sub(one.bits());
    let small = x >> halvings;
    let mut term = one.clone();
    let mut sum = one.clone();
    for step in 1u32.. {
        term = &term * &small / one / step;
        if term.sign() == Sign::NoSign {
            break;
        }
        sum += &term;
    }
    (0..halvings).fold(sum, |root, _| &root * &root / one)
}

/// The natural logarithm of `x`, which is between 1 and 10.
fn fixed_ln(x: BigInt, one: &BigInt) -> BigInt {
    const ROOTS: u32 = 8;
    let near_one = (0..ROOTS).fold(x, |x, _| (x * one).sqrt());
    let z = (&near_one - one) * one / (&near_one + one);
    let square = &z * &z / one;
    let mut power = z.clone();
    let mut sum = z;
    for step in (3u32..).step_by(2) {
        power = &power * &square / one;
        if power.sign() == Sign::NoSign {
            break;
        }
        sum += &power / step;
    }
    sum << (ROOTS + 1)
}

impl Numeric {
    /// The digits of the number times ten to the `shift`, rounded.
    fn shifted(&self, shift: i64) -> BigInt {
        match u32::try_from(shift - i64::from(self.scale())) {
            Ok(zeros) => self.digits() * power_of_ten(zeros),
            Err(_) => divide_rounding(&self.digits(), &power_of_ten((i64::from(self.scale()) - shift) as u32)),
        }
    }

    /// The digits of a positive number's natural logarithm, at `scale`.
    fn ln_digits(&self, scale: u32) -> BigInt {
        let one = power_of_ten(scale + SPARE_DIGITS);
        let exponent = self.exponent();
        let mantissa = self.shifted(i64::from(scale + SPARE_DIGITS) - exponent);
        let tens = if exponent == 0 { BigInt::ZERO } else { fixed_ln(&one * 10, &one) * exponent };
        divide_rounding(&(fixed_ln(mantissa, &one) + tens), &power_of_ten(SPARE_DIGITS))
    }

    fn rough_ln(&self) -> f64 {
        let exponent = self.exponent();
        let mantissa = i128::try_from(self.abs().shifted(17 - exponent)).unwrap_or(1) as f64 / 1e17;
        mantissa.ln() + exponent as f64 * LN_10
    }

    /// An estimate of the power of ten of the natural logarithm's leading digit.
    fn ln_exponent(&self) -> Result<i64> {
        let distance = self.subtract(&1.into())?;
        Ok(match distance.abs().compare(&Self::Small(1, 1)).is_le() {
            true if distance.is_zero() => 0,
            true => distance.exponent(),
            false => self.rough_ln().abs().log10() as i64,
        })
    }

    fn require_positive(&self) -> Result<()> {
        match self.sign() {
            _ if *self == Self::NaN => Ok(()),
            0 => Err(SqlState::INVALID_LOGARITHM.error("cannot take logarithm of zero")),
            -1 => Err(SqlState::INVALID_LOGARITHM.error("cannot take logarithm of a negative number")),
            _ => Ok(()),
        }
    }

    pub fn sqrt(&self) -> Result<Self> {
        if self.sign() < 0 {
            return Err(SqlState::INVALID_POWER.error("cannot take square root of a negative number"));
        } else if !self.is_finite() {
            return Ok(self.clone());
        }
        self.sqrt_at(inexact_scale(2 * self.leading_group().0 + 1, self.scale()))
    }

    /// The square root of a finite number that is not negative, rounded to `scale`.
    pub fn sqrt_at(&self, scale: u32) -> Result<Self> {
        Self::new((self.shifted(2 * i64::from(scale + 1)).sqrt() + 5) / 10, scale)
    }

    pub fn exp(&self) -> Result<Self> {
        if !self.is_finite() {
            return Ok(Self::of_float(self.to_f64().exp(), 1));
        }
        let rough = self.to_f64();
        let scale = inexact_scale((rough * LOG10_E).clamp(-2000.0, 2000.0) as i64, self.scale());
        Self::exp_of(rough, scale, |working| self.shifted(working.into()))
    }

    /// `e` to a power that is about `rough`, and whose digits at any scale `exact` gives.
    fn exp_of(rough: f64, scale: u32, exact: impl Fn(u32) -> BigInt) -> Result<Self> {
        if rough.abs() >= EXPONENT_MAX {
            return if rough > 0.0 { Err(overflow()) } else { Ok(Self::Small(0, scale as u16)) };
        }
        let working = scale + SPARE_DIGITS + (rough * LOG10_E).max(0.0) as u32;
        let result = fixed_exp(&exact(working), &power_of_ten(working));
        Self::new(divide_rounding(&result, &power_of_ten(working - scale)), scale)
    }

    pub fn ln(&self) -> Result<Self> {
        self.require_positive()?;
        if !self.is_finite() {
            return Ok(self.clone());
        }
        let scale = inexact_scale(self.ln_exponent()?, self.scale());
        Self::new(self.ln_digits(scale), scale)
    }

    pub fn log(&self, base: &Self) -> Result<Self> {
        if *self == Self::NaN || *base == Self::NaN {
            return Ok(Self::NaN);
        }
        self.require_positive()?;
        base.require_positive()?;
        if !self.is_finite() || !base.is_finite() {
            return Ok(Self::of_float(self.to_f64().ln() / base.to_f64().ln().abs(), 1));
        }
        let base_exponent = base.ln_exponent()?;
        let scale = inexact_scale(self.ln_exponent()? - base_exponent, self.scale().max(base.scale()));
        let working = scale + SPARE_DIGITS + 2 * (-base_exponent).clamp(0, 1000) as u32;
        let divisor = base.ln_digits(working);
        if divisor.sign() == Sign::NoSign {
            return Err(division_by_zero());
        }
        Self::new(divide_rounding(&(self.ln_digits(working) * power_of_ten(scale)), &divisor), scale)
    }

    pub fn power(&self, exponent: &Self) -> Result<Self> {
        if self.is_zero() && exponent.sign() < 0 {
            return Err(SqlState::INVALID_POWER.error("zero raised to a negative power is undefined"));
        } else if self.sign() < 0 && !exponent.is_whole() {
            return Err(SqlState::INVALID_POWER
                .error("a negative number raised to a non-integer power yields a complex result"));
        } else if !self.is_finite() || !exponent.is_finite() {
            return Ok(Self::of_float(self.to_f64().powf(exponent.to_f64()), 1));
        }
        let whole = exponent.to_i64().filter(|whole| exponent.is_whole() && i32::try_from(*whole).is_ok());
        if self.is_zero() {
            return Self::from(i64::from(exponent.is_zero())).round(inexact_scale(0, self.scale()).into());
        }
        let rough = self.rough_ln() * exponent.to_f64();
        let scale = match whole {
            Some(_) => inexact_scale(0, self.scale()),
            None => inexact_scale((rough * LOG10_E) as i64, self.scale().max(exponent.scale())),
        };
        let count = (self.exponent() + 1 + i64::from(self.scale())).max(self.scale().into()) as u64;
        if let Some(whole) = whole.filter(|whole| whole.unsigned_abs() * count <= WHOLE_DIGITS_MAX) {
            let times = whole.unsigned_abs() as u32;
            let digits = self.digits().pow(times);
            let unit = power_of_ten(self.scale() * times);
            let (dividend, divisor) = if whole < 0 { (unit, digits) } else { (digits, unit) };
            return Self::new(divide_rounding(&(dividend * power_of_ten(scale)), &divisor), scale);
        }
        let spare = exponent.exponent().clamp(0, 2000) as u32 + 1;
        let exact = |working| {
            self.abs().ln_digits(working + spare) * exponent.digits() / power_of_ten(exponent.scale() + spare)
        };
        let magnitude = Self::exp_of(rough, scale, exact)?;
        let is_odd = self.sign() < 0 && !exponent.remainder(&2.into())?.is_zero();
        Ok(if is_odd { magnitude.negate() } else { magnitude })
    }
}
