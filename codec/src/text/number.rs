//! Decimal and floating-point text.

use std::fmt::{self, LowerExp, Write};
use std::str::FromStr;

use crate::cast::{has_digits, out_of_range};
use crate::limits::NUMERIC_DIGITS_MAX;
use crate::{Result, Type, Value};

pub(crate) const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut i = 1;
    while i < powers.len() {
        powers[i] = powers[i - 1] * 10;
        i += 1;
    }
    powers
};

#[derive(Debug, PartialEq)]
pub(crate) struct Overflow;

/// Reads a decimal number at `scale`, rounding halves away from zero, and says whether that was
/// exact. `None` if the text is no number.
#[inline]
pub(crate) fn parse_decimal(text: &str, scale: u8) -> Option<Result<(i128, bool), Overflow>> {
    let (negative, unsigned) = match text.as_bytes() {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        all => (false, all),
    };
    let magnitude = match parse_short_decimal(unsigned, scale) {
        Some(v) => Ok((v, true)),
        None => parse_any_decimal(&text[text.len() - unsigned.len()..], scale)?,
    };
    Some(magnitude.map(|(v, exact)| (if negative { -v } else { v }, exact)))
}

/// Parses 1 to 18 digits with no sign, which cannot overflow.
#[inline(always)]
pub(crate) fn parse_short_integer(text: &[u8]) -> Option<i64> {
    let digit = |v: i64, byte: &u8| byte.is_ascii_digit().then(|| v * 10 + i64::from(byte - b'0'));
    // A loop's exit would be mispredicted, so the bytes are gathered with overlapping loads.
    let word = match (text.len(), text.first_chunk().zip(text.last_chunk())) {
        (0 | 19.., _) => return None,
        (9.., _) => return text.iter().try_fold(0, digit),
        (length, Some((first, last))) => {
            u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))
        }
        (length, None) => {
            [0, length / 2, length - 1].iter().fold(0, |word, at| word | u64::from(text[*at]) << (8 * at))
        }
    };
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let digits = (word ^ (ONES * u64::from(b'0'))) << (8 * (8 - text.len()));
    let join = |parts: u64, unit: u64, bits: u32| parts.wrapping_mul(unit).wrapping_add(parts >> bits);
    let pairs = join(digits, 10, 8) & 0x00FF_00FF_00FF_00FF;
    let fours = join(pairs, 100, 16) & 0x0000_FFFF_0000_FFFF;
    let all_under_ten = (digits.wrapping_add(ONES * (0x80 - 10)) | digits) & (ONES << 7) == 0;
    all_under_ten.then_some(i64::from(join(fours, 10_000, 32) as u32))
}

/// Fast path for the usual decimal: no sign, no exponent, no rounding, and digits that fit 64 bits.
#[inline]
pub(crate) fn parse_short_decimal(text: &[u8], scale: u8) -> Option<i128> {
    if text.is_empty() || text.len() > 18 || text == b"." {
        return None;
    }
    let (whole, fraction) = match text.split_at(text.len().saturating_sub(usize::from(scale) + 1)) {
        (whole, [b'.', fraction @ ..]) if fraction.len() == usize::from(scale) => {
            (whole, parse_short_integer(fraction))
        }
        _ => (text, Some(0)),
    };
    if let (Some(whole), Some(fraction), ..=18) = (parse_short_integer(whole), fraction, scale) {
        return Some(i128::from(whole) * i128::from(POWERS_OF_TEN[usize::from(scale)] as i64) + i128::from(fraction));
    }
    let mut digits = 0u64;
    let mut decimals = None;
    for (i, byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
            b'.' if decimals.is_none() => decimals = Some(text.len() - i - 1),
            _ => return None,
        }
    }
    let shift = usize::from(scale).checked_sub(decimals.unwrap_or(0)).filter(|shift| *shift <= 18)?;
    Some(i128::from(digits) * i128::from(POWERS_OF_TEN[shift] as u64))
}

/// Splits unsigned decimal text into its digits before and after the point, and its exponent.
fn split_decimal(text: &str) -> Option<(&str, &str, i64)> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (text, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let valid = whole.len() + fraction.len() > 0 && whole.bytes().chain(fraction.bytes()).all(|b| b.is_ascii_digit());
    valid.then_some((whole, fraction, exponent.into()))
}

fn parse_any_decimal(text: &str, scale: u8) -> Option<Result<(i128, bool), Overflow>> {
    let (whole, fraction, exponent) = split_decimal(text)?;
    let kept = whole.len() as i64 + exponent + i64::from(scale);
    let mut value = Some(0i128);
    let mut exact = true;
    let mut round_up = false;
    for (i, digit) in whole.bytes().chain(fraction.bytes()).map(|byte| byte - b'0').enumerate() {
        if (i as i64) < kept {
            value = value.and_then(|v| v.checked_mul(10)?.checked_add(digit.into()));
        } else {
            exact &= digit == 0;
            round_up |= i as i64 == kept && digit >= 5;
        }
    }
    let zeros = (kept - (whole.len() + fraction.len()) as i64).max(0) as usize;
    let value = value.and_then(|v| if v == 0 { Some(0) } else { v.checked_mul(*POWERS_OF_TEN.get(zeros)?) });
    Some(value.and_then(|v| v.checked_add(round_up.into())).map(|v| (v, exact)).ok_or(Overflow))
}

/// Reads a number as SQL types a literal: an integer if it is one, else an exact NUMERIC, else,
/// past 38 digits, a double.
pub fn parse_number(text: &str) -> Result<Value<'static>> {
    if let Ok(v) = text.parse() {
        return Ok(Value::Int(v));
    }
    let exact = || {
        let (_, fraction, exponent) = split_decimal(text.strip_prefix(['-', '+']).unwrap_or(text))?;
        let scale = u8::try_from((fraction.len() as i64 - exponent).max(0)).ok()?;
        let (digits, _) = parse_decimal(text, scale)?.ok()?;
        (scale <= NUMERIC_DIGITS_MAX && has_digits(digits, NUMERIC_DIGITS_MAX)).then_some(Value::Numeric(digits, scale))
    };
    exact().map_or_else(|| super::parse(text, Type::Double, crate::Rounding::Round), Ok)
}

pub(crate) fn parse_float<F: FromStr + Copy + Into<f64>>(text: &str, ty: Type) -> Result<Option<F>> {
    let Ok(parsed) = text.parse::<F>() else { return Ok(None) };
    let v: f64 = parsed.into();
    if v.is_nan() {
        return Ok("NaN".parse().ok());
    }
    let has_nonzero_digit = || text.bytes().take_while(|b| !matches!(b, b'e' | b'E')).any(|b| matches!(b, b'1'..=b'9'));
    if (v.is_infinite() || v == 0.0) && has_nonzero_digit() {
        return Err(out_of_range(&text, ty));
    }
    Ok(Some(parsed))
}

/// `value` in the fewest digits that read back as it, chosen as PostgreSQL chooses: a tie goes to the even
/// digit, and a decimal that lies exactly halfway to the next float is rejected.
fn shortest<F: LowerExp + FromStr + Copy + Into<f64>>(value: F) -> String {
    let v = value.into().abs();
    let fewest = format!("{value:e}");
    let read = |text: &str| text.parse::<F>().map_or(f64::NAN, |it| it.into().abs());
    let is_halfway = |text: &str| {
        let Some(Ok((written, true))) = parse_decimal(text.trim_start_matches('-'), 0) else { return false };
        let mirrored = (written - v as i128).saturating_add(written);
        written != v as i128 && read(&mirrored.to_string()) as i128 == mirrored
    };
    let digits = fewest.bytes().take_while(|byte| *byte != b'e').filter(u8::is_ascii_digit).count();
    // Only a float with few bits after the point can be in a tie, and only a large one has whole numbers halfway.
    if (v * 2f64.powi(30)).fract() != 0.0 || digits < 7 && v < 2f64.powi(24) {
        return fewest;
    }
    let mut choices = (digits - 1..17).map(|places| format!("{value:.places$e}"));
    choices.find(|text| read(text) == v && !is_halfway(text)).unwrap_or(fewest)
}

/// The shortest text that reads back as `value`, with an exponent from `10^plain_digits` up.
pub(crate) fn write_float<F>(out: &mut impl Write, value: F, plain_digits: i32) -> fmt::Result
where
    F: LowerExp + FromStr + Copy + Into<f64>,
{
    let v: f64 = value.into();
    if !v.is_finite() {
        return out.write_str(if v.is_nan() {
            "NaN"
        } else if v > 0.0 {
            "Infinity"
        } else {
            "-Infinity"
        });
    }
    let scientific = shortest(value);
    let (mantissa, exponent) = scientific.split_once('e').ok_or(fmt::Error)?;
    match exponent.parse::<i32>().map_err(|_| fmt::Error)? {
        exponent if (-4..plain_digits).contains(&exponent) => {
            let sign = if v.is_sign_negative() { "-" } else { "" };
            let digits = mantissa.replace(['-', '.'], "");
            match usize::try_from(exponent + 1).unwrap_or(0) {
                0 => write!(out, "{sign}0.{}{digits}", &"000"[..(-exponent - 1) as usize]),
                whole if whole >= digits.len() => write!(out, "{sign}{digits:0<whole$}"),
                whole => write!(out, "{sign}{}.{}", &digits[..whole], &digits[whole..]),
            }
        }
        exponent => write!(out, "{mantissa}e{exponent:+03}"),
    }
}

pub(crate) fn write_numeric(out: &mut impl Write, digits: i128, scale: u8) -> fmt::Result {
    if scale == 0 {
        return write!(out, "{digits}");
    }
    let sign = if digits < 0 { "-" } else { "" };
    let magnitude = digits.unsigned_abs();
    let width = usize::from(scale);
    let unit = POWERS_OF_TEN.get(width).map_or(u128::MAX, |unit| *unit as u128);
    write!(out, "{sign}{}.{:0width$}", magnitude / unit, magnitude % unit)
}
