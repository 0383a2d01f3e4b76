//! The operators of numbers.

use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, Type, division_by_zero};

use super::ok;
use crate::Call;
use crate::cast::integer;
use crate::registry::Registry;

/// A float result in the call's type. It is an error if finite `operands` overflow, or if it `must_not_vanish`.
pub(super) fn float(call: &Call<'_>, result: f64, operands: &[Datum], must_not_vanish: bool) -> Result<Datum> {
    let result = if result.is_nan() { f64::NAN } else { result };
    let value = if *call.result == Type::Float4 { Datum::Real(result as f32) } else { Datum::Double(result) };
    let are_finite = || operands.iter().all(|operand| operand.float().is_finite());
    match value.float() {
        number if number.is_infinite() && are_finite() => {
            Err(SqlState::OUT_OF_RANGE.error("value out of range: overflow"))
        }
        0.0 if must_not_vanish && are_finite() => Err(SqlState::OUT_OF_RANGE.error("value out of range: underflow")),
        _ => Ok(value),
    }
}

fn divisor(value: &Datum) -> Result<i64> {
    Some(value.int()).filter(|number| *number != 0).ok_or_else(division_by_zero)
}

/// Shifts within the width that C would use, and keeps the bits that the call's type has.
fn shifted(call: &Call<'_>, arguments: &[Datum], shift: fn(i64, u32) -> i64) -> Result<Datum> {
    let width = if *call.result == Type::Int8 { 64 } else { 32 };
    let bits = shift(arguments[0].int(), arguments[1].int().rem_euclid(width) as u32);
    ok(match call.result {
        Type::Int2 => (bits as i16).into(),
        Type::Int4 => (bits as i32).into(),
        _ => bits,
    })
}

macro_rules! float_operator {
    ($registry:ident, $operator:literal, $code:expr) => {
        $registry.scalar(concat!($operator, "(T, T) T where float4 float8"), $code);
        $registry.scalar(concat!($operator, "(float4, float8) float8"), $code);
        $registry.scalar(concat!($operator, "(float8, float4) float8"), $code);
    };
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("+(T) T where int2 int4 int8 numeric float4 float8", |_, a| Ok(a[0].clone()));

    r.scalar("+(T, T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_add(a[1].int()), c.result));
    r.scalar("-(T, T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_sub(a[1].int()), c.result));
    r.scalar("*(T, T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_mul(a[1].int()), c.result));
    r.scalar("/(T, T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_div(divisor(&a[1])?), c.result));
    r.scalar("% mod(T, T) T where int2 int4 int8", |_, a| ok(a[0].int().wrapping_rem(divisor(&a[1])?)));
    r.scalar("-(T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_neg(), c.result));
    r.scalar("@ abs(T) T where int2 int4 int8", |c, a| integer(a[0].int().checked_abs(), c.result));
    r.scalar("&(T, T) T where int2 int4 int8", |_, a| ok(a[0].int() & a[1].int()));
    r.scalar("|(T, T) T where int2 int4 int8", |_, a| ok(a[0].int() | a[1].int()));
    r.scalar("#(T, T) T where int2 int4 int8", |_, a| ok(a[0].int() ^ a[1].int()));
    r.scalar("~(T) T where int2 int4 int8", |_, a| ok(!a[0].int()));
    r.scalar("<<(T, int4) T where int2 int4 int8", |c, a| shifted(c, a, |bits, by| bits << by));
    r.scalar(">>(T, int4) T where int2 int4 int8", |c, a| shifted(c, a, |bits, by| bits >> by));

    r.scalar("+(numeric, numeric) numeric", |_, a| ok(a[0].numeric().add(&a[1].numeric())?));
    r.scalar("-(numeric, numeric) numeric", |_, a| ok(a[0].numeric().subtract(&a[1].numeric())?));
    r.scalar("*(numeric, numeric) numeric", |_, a| ok(a[0].numeric().multiply(&a[1].numeric())?));
    r.scalar("/(numeric, numeric) numeric", |_, a| ok(a[0].numeric().divide(&a[1].numeric())?));
    r.scalar("% mod(numeric, numeric) numeric", |_, a| ok(a[0].numeric().remainder(&a[1].numeric())?));
    r.scalar("-(numeric) numeric", |_, a| ok(a[0].numeric().negate()));
    r.scalar("@ abs(numeric) numeric", |_, a| ok(a[0].numeric().abs()));

    float_operator!(r, "+", |c, a| float(c, a[0].float() + a[1].float(), a, false));
    float_operator!(r, "-", |c, a| float(c, a[0].float() - a[1].float(), a, false));
    float_operator!(r, "*", |c, a| float(
        c,
        a[0].float() * a[1].float(),
        a,
        a[0].float() != 0.0 && a[1].float() != 0.0
    ));
    float_operator!(r, "/", |c, a| match (a[0].float(), a[1].float()) {
        (dividend, 0.0) if !dividend.is_nan() => Err(division_by_zero()),
        (dividend, divisor) => float(c, dividend / divisor, a, dividend != 0.0),
    });
    r.scalar("-(T) T where float4 float8", |c, a| float(c, -a[0].float(), a, false));
    r.scalar("@ abs(T) T where float4 float8", |c, a| float(c, a[0].float().abs(), a, false));
}
