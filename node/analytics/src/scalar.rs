//! Functions of single values, where DataFusion's are missing or differ from PostgreSQL's.

use chrono::{DateTime, Datelike, Days, NaiveDate, NaiveTime};
use datafusion::arrow::datatypes::i256;
use md5::{Digest, Md5};
use windrow_codec::text::{DAY_MICROS, parse_number, quoted};
use windrow_codec::{Error, Result, Rounding, SqlState, Type, Value, rescale};
use windrow_common::error::unsupported;
use windrow_formats::arrow::padded;
use windrow_formats::postgres::Zone;
use windrow_sql::operand::cast_explicitly;
use windrow_sql::{json, trigrams};

use crate::errors::too_many_digits;
use crate::formats;

pub fn out_of_range(what: &str) -> Error {
    SqlState::OUT_OF_RANGE.error(format_args!("value out of range: {what}"))
}

/// `ty` is that of the result. A NULL argument gives NULL.
pub fn apply<'a>(function: &str, arguments: &[Value<'a>], ty: Type, zone: Zone) -> Result<Value<'a>> {
    use Value::{Bytes, Date, Double, Int, Numeric, Real, Text, Timestamp, TimestampTz};
    let scale = if let Type::Numeric { scale, .. } = ty { scale } else { 0 };
    let result = match (function, arguments) {
        _ if arguments.iter().any(Value::is_null) => return Ok(Value::Null),
        ("tag", [value]) => return Ok(value.clone()),
        ("cast", [value]) => return cast_explicitly(value.clone(), ty, zone),
        ("numeric", [value]) => {
            let digits = match value {
                Real(v) if v.is_finite() => format!("{v:.5e}"),
                Double(v) if v.is_finite() => format!("{v:.14e}"),
                other => other.to_string(),
            };
            parse_number(digits.trim_ascii())?.cast(ty, Rounding::Round).map_err(|_| too_many_digits())?
        }
        ("similarity", [Text(a), Text(b)]) => Real(trigrams::similarity(a, b)),
        // Its result needs no cast, which would check all of it again.
        (_, [Value::Json(document) | Text(document), rest @ ..])
            if function.starts_with(['-', '@', '?']) || function.starts_with("jsonb_") =>
        {
            return json::apply(function, document, rest);
        }
        ("output", [TimestampTz(instant)]) => zone.text(*instant).into(),
        ("output", [value]) => value.to_string().into(),
        ("pad", [text, Int(length)]) => padded(text.clone(), Type::Char(*length as u32)),
        ("concat", [Bytes(a), Bytes(b)]) => Bytes([&**a, &**b].concat().into()),
        ("length", [Bytes(bytes)]) => Int(bytes.len() as i64),
        ("md5", [Bytes(bytes)]) => format!("{:x}", Md5::digest(bytes)).into(),
        ("md5", [Text(text)]) => format!("{:x}", Md5::digest(text.as_bytes())).into(),
        ("encode", [Bytes(bytes), Text(encoding)]) => formats::encode(bytes, encoding)?.into(),
        ("decode", [Text(text), Text(encoding)]) => formats::decode(text, encoding)?,
        ("to_char", [Timestamp(local), Text(format)]) => formats::to_char(*local, format)?,
        ("escape", [Text(pattern), Text(escape)]) => formats::like_pattern(pattern, escape).into(),
        ("replacement", [Text(text)]) => formats::replacement(text).into(),
        ("to_hex", [Int(v)]) => format!("{:x}", *v as i32).into(),
        ("chr", [Int(code)]) => match u32::try_from(*code).ok().and_then(char::from_u32).filter(|c| *c != '\0') {
            Some(c) => c.to_string().into(),
            None => return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("text cannot hold character {code}"))),
        },
        ("divide", [Numeric(a, a_scale), Numeric(b, b_scale)]) => divide(*a, *b, scale + b_scale - a_scale, scale)?,
        (_, [Numeric(digits, from)]) => to_places(function, *digits, *from, 0, scale)?,
        (_, [Numeric(digits, from), Int(places)]) => to_places(function, *digits, *from, *places, scale)?,
        ("to_timestamp", [Double(seconds)]) if seconds.is_finite() => {
            TimestampTz((seconds * 1e6).round_ties_even() as i64)
        }
        (_, [Double(v)]) => Double(real_function(function, *v, 0.0)?),
        (_, [Double(a), Double(b)]) => Double(real_function(function, *a, *b)?),
        ("add", [Date(day), Int(days)] | [Int(days), Date(day)]) => Date(day.saturating_add(*days as i32)),
        ("subtract", [Date(day), Int(days)]) => Date(day.saturating_sub(*days as i32)),
        ("subtract", [Date(a), Date(b)]) => Int((a - b).into()),
        ("timezone", [Text(zone), Timestamp(local)]) => TimestampTz(posix_zone(zone)?.instant(*local)),
        ("timezone", [Text(zone), TimestampTz(instant)]) => Timestamp(posix_zone(zone)?.local(*instant)),
        ("date_trunc", [Text(field), Timestamp(local)]) => Timestamp(truncate(field, *local)?),
        ("date_trunc", [Text(field), TimestampTz(instant)]) => {
            // Within a day it keeps its offset, which tells apart the hour that clocks show twice.
            let (local, start) = (zone.local(*instant), truncate(field, zone.local(*instant))?);
            TimestampTz(if fixed_unit(field).is_some() { instant - (local - start) } else { zone.instant(start) })
        }
        ("extract", [Text(field), TimestampTz(instant)]) if field != "epoch" => extract(field, zone.local(*instant))?,
        ("extract", [Text(field), Timestamp(micros) | TimestampTz(micros)]) => extract(field, *micros)?,
        _ => return Err(unsupported(format_args!("function {function} for these values"))),
    };
    let is_numeric = matches!(ty, Type::Numeric { .. });
    result.cast(ty, Rounding::Round).map_err(|error| if is_numeric { too_many_digits() } else { error })
}

/// In AT TIME ZONE, unlike in SET, a bare number counts west.
fn posix_zone(name: &str) -> Result<Zone> {
    Zone::parse(&if name.parse::<f64>().is_ok() { format!("UTC{name}") } else { name.into() })
}

/// `a` times ten to the `shift`, over `b`, with halves rounded away from zero.
fn divide(a: i128, b: i128, shift: u8, scale: u8) -> Result<Value<'static>> {
    if b == 0 {
        return Err(SqlState::DIVISION_BY_ZERO.error("division by zero"));
    }
    let wide = i256::from_i128;
    let twice =
        wide(10).checked_pow(shift.into()).and_then(|unit| unit.checked_mul(wide(a.abs()))?.checked_mul(wide(2)));
    let quotient = twice.and_then(|twice| ((twice / wide(b.abs()) + wide(1)) / wide(2)).to_i128());
    Ok(Value::Numeric(quotient.ok_or_else(too_many_digits)? * a.signum() * b.signum(), scale))
}

fn to_places(function: &str, digits: i128, from: u8, places: i64, scale: u8) -> Result<Value<'static>> {
    let dropped = i64::from(from).saturating_sub(places).clamp(0, 39) as u32;
    let Some(unit) = 10i128.checked_pow(dropped) else { return Ok(Value::Numeric(0, scale)) };
    let (whole, rest) = (digits / unit, digits % unit);
    let step = match function {
        "sign" => return Ok(Value::Int(digits.signum() as i64)),
        "round" if rest != 0 && rest.abs() >= unit / 2 => digits.signum(),
        "ceil" => (rest > 0).into(),
        "floor" => -i128::from(rest < 0),
        _ => 0,
    };
    let rounded = (whole + step).checked_mul(unit).and_then(|rounded| rescale(rounded, from, scale));
    Ok(Value::Numeric(rounded.ok_or_else(too_many_digits)?.0, scale))
}

fn real_function(function: &str, a: f64, b: f64) -> Result<f64> {
    let (result, may_be_zero) = match function {
        "round" => (a.round_ties_even(), true),
        "ceil" => (a.ceil(), true),
        "floor" => (a.floor(), true),
        "trunc" => (a.trunc(), true),
        "sign" => (f64::from(i8::from(a > 0.0) - i8::from(a < 0.0)), true),
        "sqrt" if a < 0.0 => return Err(SqlState::INVALID_POWER.error("cannot take square root of a negative number")),
        "sqrt" => (a.sqrt(), true),
        "log" if a == 1.0 && b > 0.0 => return Err(SqlState::DIVISION_BY_ZERO.error("division by zero")),
        "log" => (real_function("log10", b, 0.0)? / real_function("log10", a, 0.0)?, true),
        "ln" | "log10" if a <= 0.0 => {
            return Err(SqlState::INVALID_LOGARITHM.error("cannot take logarithm of zero or less"));
        }
        "ln" => (a.ln(), true),
        "log10" => (a.log10(), true),
        "exp" => (a.exp(), false),
        "asin" | "acos" if a.abs() > 1.0 => return Err(out_of_range("the input")),
        "sin" | "cos" | "tan" if a.is_infinite() => return Err(out_of_range("the input")),
        "asin" => (a.asin(), true),
        "acos" => (a.acos(), true),
        "sin" => (a.sin(), true),
        "cos" => (a.cos(), true),
        "tan" => (a.tan(), true),
        "power" if a == 0.0 && b < 0.0 || a < 0.0 && b.floor() != b && !b.is_nan() => {
            return Err(SqlState::INVALID_POWER.error("this power is not a real number"));
        }
        "power" => (a.powf(b), a == 0.0),
        _ => return Err(unsupported(format_args!("function {function} for these values"))),
    };
    match result {
        _ if !a.is_finite() || !b.is_finite() => Ok(result),
        _ if result.is_infinite() => Err(out_of_range("overflow")),
        0.0 if !may_be_zero => Err(out_of_range("underflow")),
        _ => Ok(result),
    }
}

/// The microseconds in a unit that is less than a day.
fn fixed_unit(field: &str) -> Option<i64> {
    let units = [
        ("microsecond", 1),
        ("millisecond", 1000),
        ("second", 1_000_000),
        ("minute", 60_000_000),
        ("hour", 3_600_000_000),
    ];
    units
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(field.trim_end_matches(['s', 'S'])))
        .map(|(_, micros)| micros)
}

fn day_of(micros: i64) -> Result<NaiveDate> {
    let time = DateTime::from_timestamp_micros(micros);
    time.map(|time| time.date_naive()).ok_or_else(|| SqlState::DATETIME_OVERFLOW.error("timestamp out of range"))
}

fn unknown_unit(field: &str) -> Error {
    unsupported(format_args!("the unit {}", quoted(field)))
}

fn truncate(field: &str, micros: i64) -> Result<i64> {
    if let Some(unit) = fixed_unit(field) {
        return Ok(micros - micros.rem_euclid(unit));
    }
    let day = day_of(micros)?;
    let year_start = |year: i32| NaiveDate::from_ymd_opt(year, 1, 1);
    let start = match field.to_ascii_lowercase().trim_end_matches('s') {
        "day" => Some(day),
        "week" => day.checked_sub_days(Days::new(day.weekday().num_days_from_monday().into())),
        "month" => day.with_day(1),
        "quarter" => NaiveDate::from_ymd_opt(day.year(), day.month0() / 3 * 3 + 1, 1),
        "year" => year_start(day.year()),
        "decade" => year_start(day.year() / 10 * 10),
        "century" => year_start((day.year() - 1) / 100 * 100 + 1),
        _ => None,
    };
    Ok(start.ok_or_else(|| unknown_unit(field))?.and_time(NaiveTime::MIN).and_utc().timestamp_micros())
}

fn extract(field: &str, micros: i64) -> Result<Value<'static>> {
    let (day, in_minute) = (day_of(micros)?, micros.rem_euclid(60_000_000).into());
    Ok(match field.trim_end_matches('s') {
        "epoch" => Value::Numeric(micros.into(), 6),
        "second" => Value::Numeric(in_minute, 6),
        "millisecond" => Value::Numeric(in_minute, 3),
        "microsecond" => Value::Numeric(in_minute, 0),
        "julian" if micros % DAY_MICROS == 0 => Value::Int(micros / DAY_MICROS + 2_440_588),
        "isodow" => Value::Int(day.weekday().number_from_monday().into()),
        "isoyear" => day.iso_week().year().into(),
        "decade" => (day.year() / 10).into(),
        "century" => ((day.year() + 99) / 100).into(),
        "millennium" => ((day.year() + 999) / 1000).into(),
        _ => return Err(unknown_unit(field)),
    })
}
