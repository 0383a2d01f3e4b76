//! Mathematical functions.

use std::f64::consts::PI;

use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, Numeric, Type, division_by_zero, state};

use super::arithmetic::float;
use super::ok;
use crate::Call;
use crate::cast::integer;
use crate::registry::Registry;

const RADIANS_PER_DEGREE: f64 = PI / 180.0;
const FACTORIAL_MAX: i64 = 32_177;

// Rust computes these by formulas of its own, whose last digits differ from those of PostgreSQL's C library.
// SAFETY: they are declared as the C standard has them, touch no memory, and take any float.
unsafe extern "C" {
    safe fn asinh(x: f64) -> f64;
    safe fn acosh(x: f64) -> f64;
    safe fn atanh(x: f64) -> f64;
}

/// A function of a float, for which NaN from anything but NaN means that the input is out of its range.
fn bounded(arguments: &[Datum], function: fn(f64) -> f64) -> Result<Datum> {
    match function(arguments[0].float()) {
        _ if arguments[0].float().is_nan() => ok(f64::NAN),
        result if result.is_nan() => Err(SqlState::OUT_OF_RANGE.error("input is out of range")),
        result => ok(result),
    }
}

fn logarithm(value: &Datum, function: fn(f64) -> f64) -> Result<f64> {
    match value.float() {
        0.0 => Err(SqlState::INVALID_LOGARITHM.error("cannot take logarithm of zero")),
        ..0.0 => Err(SqlState::INVALID_LOGARITHM.error("cannot take logarithm of a negative number")),
        number => Ok(function(number)),
    }
}

fn power(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    match (arguments[0].float(), arguments[1].float()) {
        (0.0, ..0.0) => Err(SqlState::INVALID_POWER.error("zero raised to a negative power is undefined")),
        (..0.0, exponent) if exponent.is_finite() && exponent.fract() != 0.0 => {
            Err(SqlState::INVALID_POWER
                .error("a negative number raised to a non-integer power yields a complex result"))
        }
        (base, exponent) => float(call, base.powf(exponent), arguments, base != 0.0),
    }
}

/// The sine of 0 to 90 degrees. It is exact at 0, 30 and 90, as each part is scaled to meet those.
fn first_quadrant_sine(degrees: f64) -> f64 {
    match degrees <= 30.0 {
        true => (degrees * RADIANS_PER_DEGREE).sin() / (30.0 * RADIANS_PER_DEGREE).sin() / 2.0,
        false => first_quadrant_cosine(90.0 - degrees),
    }
}

fn first_quadrant_cosine(degrees: f64) -> f64 {
    match degrees <= 60.0 {
        true => 1.0 - (1.0 - (degrees * RADIANS_PER_DEGREE).cos()) / (1.0 - (60.0 * RADIANS_PER_DEGREE).cos()) / 2.0,
        false => first_quadrant_sine(90.0 - degrees),
    }
}

fn sine_and_cosine(degrees: f64) -> (f64, f64) {
    if !degrees.is_finite() {
        return (f64::NAN, f64::NAN);
    }
    let turn = degrees.abs() % 360.0;
    let half = if turn > 180.0 { 360.0 - turn } else { turn };
    let quarter = if half > 90.0 { 180.0 - half } else { half };
    let sign = |is_negative: bool| if is_negative { -1.0 } else { 1.0 };
    (
        sign(degrees.is_sign_negative() != (turn > 180.0)) * first_quadrant_sine(quarter),
        sign(half > 90.0) * first_quadrant_cosine(quarter),
    )
}

fn arc_sine_degrees(sine: f64) -> f64 {
    let angle = if sine.abs() <= 0.5 {
        sine.abs().asin() / 0.5f64.asin() * 30.0
    } else {
        90.0 - sine.abs().acos() / 0.5f64.acos() * 60.0
    };
    angle.copysign(sine)
}

fn gcd(a: Numeric, b: Numeric) -> Result<Numeric> {
    if !a.is_finite() || !b.is_finite() {
        return Ok(Numeric::NaN);
    }
    let scale = a.scale().max(b.scale());
    let mut pair = (a.abs(), b.abs());
    while !pair.1.is_zero() {
        pair = (pair.1.clone(), pair.0.remainder(&pair.1)?);
    }
    pair.0.round(scale.into())
}

fn lcm(a: Numeric, b: Numeric) -> Result<Numeric> {
    match gcd(a.clone(), b.clone())? {
        divisor if divisor.is_zero() => Ok(divisor),
        divisor => a.divide_whole(&divisor)?.multiply(&b)?.abs().round(divisor.scale().into()),
    }
}

fn in_result_type(call: &Call<'_>, number: Numeric) -> Result<Datum> {
    if call.result.is_integer() { integer(number.to_i64(), call.result) } else { ok(number) }
}

fn width_bucket(arguments: &[Datum]) -> Result<Datum> {
    let [value, first, last] = [0, 1, 2].map(|place| &arguments[place]);
    let count = arguments[3].int();
    let side = first.compare(last);
    if count <= 0 || side.is_eq() || value.float().is_nan() || !first.float().is_finite() || !last.float().is_finite() {
        return Err(state::INVALID_WIDTH_BUCKET
            .error("width_bucket needs a count above zero, two different finite bounds, and no NaN"));
    }
    let before = match value {
        _ if value.compare(first) == side => Some(-1),
        _ if value.compare(last) != side => Some(count),
        Datum::Numeric(value) => {
            let width = last.numeric().subtract(&first.numeric())?;
            value.subtract(&first.numeric())?.multiply(&count.into())?.divide_whole(&width)?.to_i64()
        }
        _ => Some(
            ((count as f64 * (value.float() - first.float()) / (last.float() - first.float())) as i64).min(count - 1),
        ),
    };
    integer(before.map(|before| before + 1), &Type::Int4)
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("ceil ceiling(float8) float8", |_, a| ok(a[0].float().ceil()));
    r.scalar("floor(float8) float8", |_, a| ok(a[0].float().floor()));
    r.scalar("round(float8) float8", |_, a| ok(a[0].float().round_ties_even()));
    r.scalar("trunc(float8) float8", |_, a| ok(a[0].float().trunc()));
    r.scalar("sign(float8) float8", |_, a| ok(f64::from(i8::from(a[0].float() > 0.0) - i8::from(a[0].float() < 0.0))));
    r.scalar("ceil ceiling(numeric) numeric", |_, a| ok(a[0].numeric().negate().floor()?.negate()));
    r.scalar("floor(numeric) numeric", |_, a| ok(a[0].numeric().floor()?));
    r.scalar("round(numeric, int4?) numeric", |_, a| ok(a[0].numeric().round(a.get(1).map_or(0, Datum::int))?));
    r.scalar("trunc(numeric, int4?) numeric", |_, a| ok(a[0].numeric().truncate(a.get(1).map_or(0, Datum::int))?));
    r.scalar("sign(numeric) numeric", |_, a| {
        ok(if a[0].numeric() == Numeric::NaN { Numeric::NaN } else { a[0].numeric().sign().into() })
    });
    r.scalar("scale(numeric) int4", |_, a| ok(a[0].numeric().is_finite().then(|| a[0].numeric().scale())));
    r.scalar("min_scale(numeric) int4", |_, a| {
        ok(a[0].numeric().is_finite().then(|| a[0].numeric().trimmed().scale()))
    });
    r.scalar("trim_scale(numeric) numeric", |_, a| ok(a[0].numeric().trimmed()));
    r.scalar("div(numeric, numeric) numeric", |_, a| ok(a[0].numeric().divide_whole(&a[1].numeric())?));
    r.scalar("gcd(T, T) T where int4 int8 numeric", |c, a| in_result_type(c, gcd(a[0].numeric(), a[1].numeric())?));
    r.scalar("lcm(T, T) T where int4 int8 numeric", |c, a| in_result_type(c, lcm(a[0].numeric(), a[1].numeric())?));
    r.scalar("factorial(int8) numeric", |_, a| match a[0].int() {
        last @ 0..=FACTORIAL_MAX => {
            ok((1..=last).try_fold(Numeric::from(1), |product, next| product.multiply(&next.into()))?)
        }
        _ => Err(SqlState::OUT_OF_RANGE.error(format_args!("factorial takes a number from 0 to {FACTORIAL_MAX}"))),
    });
    r.scalar("width_bucket(T, T, T, int4) int4 where numeric float8", |_, a| width_bucket(a));
    r.scalar("width_bucket(element, array) int4", |_, a| match a[1].array() {
        bounds if bounds.dimensions.len() > 1 => {
            Err(state::ARRAY_SUBSCRIPT.error("thresholds must be one-dimensional array"))
        }
        bounds if bounds.items.iter().any(Datum::is_null) => {
            Err(state::NULL_NOT_ALLOWED.error("thresholds array must not contain NULLs"))
        }
        bounds => ok(bounds.items.partition_point(|bound| bound.compare(&a[0]).is_le())),
    });

    r.scalar("sqrt |/(float8) float8", |_, a| match a[0].float() {
        ..0.0 => Err(SqlState::INVALID_POWER.error("cannot take square root of a negative number")),
        number => ok(number.sqrt()),
    });
    r.scalar("cbrt ||/(float8) float8", |_, a| ok(a[0].float().cbrt()));
    r.scalar("exp(float8) float8", |c, a| float(c, a[0].float().exp(), a, true));
    r.scalar("ln(float8) float8", |_, a| ok(logarithm(&a[0], f64::ln)?));
    r.scalar("log log10(float8) float8", |_, a| ok(logarithm(&a[0], f64::log10)?));
    r.scalar("power pow ^(float8, float8) float8", power);
    r.scalar("sqrt(numeric) numeric", |_, a| ok(a[0].numeric().sqrt()?));
    r.scalar("exp(numeric) numeric", |_, a| ok(a[0].numeric().exp()?));
    r.scalar("ln(numeric) numeric", |_, a| ok(a[0].numeric().ln()?));
    r.scalar("log log10(numeric) numeric", |_, a| ok(a[0].numeric().log(&10.into())?));
    r.scalar("log(numeric, numeric) numeric", |_, a| ok(a[1].numeric().log(&a[0].numeric())?));
    // PostgreSQL has this one for NUMERICs alone, so the binder tries it last.
    r.scalar("_log(float8, float8) float8", |_, a| match logarithm(&a[0], f64::log2)? {
        0.0 => Err(division_by_zero()),
        base => ok(logarithm(&a[1], f64::log2)? / base),
    });
    r.scalar("power pow ^(numeric, numeric) numeric", |_, a| ok(a[0].numeric().power(&a[1].numeric())?));

    r.scalar("pi() float8", |_, _| ok(PI));
    r.scalar("random() float8 volatile", |_, _| ok(fastrand::f64()));
    r.scalar("degrees(float8) float8", |c, a| float(c, a[0].float() / RADIANS_PER_DEGREE, a, false));
    r.scalar("radians(float8) float8", |c, a| float(c, a[0].float() * RADIANS_PER_DEGREE, a, a[0].float() != 0.0));
    r.scalar("sin(float8) float8", |_, a| bounded(a, f64::sin));
    r.scalar("cos(float8) float8", |_, a| bounded(a, f64::cos));
    r.scalar("tan(float8) float8", |_, a| bounded(a, f64::tan));
    r.scalar("cot(float8) float8", |_, a| bounded(a, |angle| 1.0 / angle.tan()));
    r.scalar("asin(float8) float8", |_, a| bounded(a, f64::asin));
    r.scalar("acos(float8) float8", |_, a| bounded(a, f64::acos));
    r.scalar("atan(float8) float8", |_, a| bounded(a, f64::atan));
    r.scalar("atan2(float8, float8) float8", |_, a| ok(a[0].float().atan2(a[1].float())));
    r.scalar("sind(float8) float8", |_, a| bounded(a, |angle| sine_and_cosine(angle).0));
    r.scalar("cosd(float8) float8", |_, a| bounded(a, |angle| sine_and_cosine(angle).1));
    r.scalar("tand(float8) float8", |_, a| bounded(a, |angle| tangent(sine_and_cosine(angle), sine_and_cosine(45.0))));
    r.scalar("cotd(float8) float8", |_, a| {
        let swapped = |(sine, cosine)| (cosine, sine);
        let angle = swapped(sine_and_cosine(a[0].float()));
        bounded(&[tangent(angle, swapped(sine_and_cosine(45.0))).into()], |result| result)
    });
    r.scalar("asind(float8) float8", |_, a| bounded(a, arc_sine_degrees));
    r.scalar("acosd(float8) float8", |_, a| {
        bounded(
            a,
            |cosine| if cosine > 0.5 { cosine.acos() / 0.5f64.acos() * 60.0 } else { 90.0 - arc_sine_degrees(cosine) },
        )
    });
    r.scalar("atand(float8) float8", |_, a| bounded(a, |slope| slope.atan() / 1f64.atan() * 45.0));
    r.scalar("atan2d(float8, float8) float8", |_, a| ok(a[0].float().atan2(a[1].float()) / 1f64.atan() * 45.0));
    r.scalar("sinh(float8) float8", |_, a| bounded(a, f64::sinh));
    r.scalar("cosh(float8) float8", |_, a| bounded(a, f64::cosh));
    r.scalar("tanh(float8) float8", |_, a| bounded(a, f64::tanh));
    r.scalar("asinh(float8) float8", |_, a| bounded(a, |x| asinh(x)));
    r.scalar("acosh(float8) float8", |_, a| bounded(a, |x| acosh(x)));
    r.scalar("atanh(float8) float8", |_, a| bounded(a, |x| atanh(x)));
}

/// The ratio of a sine and a cosine, scaled so that it is exactly 1 at 45 degrees.
fn tangent((sine, cosine): (f64, f64), at_45: (f64, f64)) -> f64 {
    sine / cosine / (at_45.0 / at_45.1) + 0.0
}
