//! Values as text, in the forms that PostgreSQL reads and writes.

mod json;
mod number;
mod time;

use std::borrow::Cow;

pub use json::normalize_json;
pub use number::parse_number;
pub(crate) use number::{
    POWERS_OF_TEN, parse_decimal, parse_short_decimal, parse_short_integer, write_float, write_numeric,
};
pub use time::{DAY_MICROS, has_offset};
pub(crate) use time::{DAYS, MICROS, is_date, is_timestamp, parse_plain_date, write_date, write_timestamp};

use crate::cast::{fit_text, has_digits, inexact, integer, out_of_range};
use crate::row::Cell;
use crate::{Error, Result, Rounding, SqlState, Type, Value};

/// Characters of a bad value that an error repeats.
const QUOTED_CHARS_MAX: usize = 60;

/// Reads `text` as a value of type `ty`.
#[inline]
pub fn parse(text: &str, ty: Type, rounding: Rounding) -> Result<Value<'static>> {
    let trimmed = text.trim_ascii();
    match ty {
        Type::SmallInt | Type::Int | Type::BigInt => match trimmed.parse::<i64>() {
            Ok(v) => integer(v.into(), ty),
            Err(_) if is_digits(trimmed.strip_prefix(['-', '+']).unwrap_or(trimmed)) => Err(out_of_range(&text, ty)),
            Err(_) => Err(invalid(text, ty)),
        },
        Type::Numeric { precision, scale } => match parse_decimal(trimmed, scale) {
            None => Err(invalid(text, ty)),
            Some(Ok((_, false))) if rounding == Rounding::Refuse => Err(inexact(&text, ty)),
            Some(Ok((v, _))) if has_digits(v, precision) => Ok(Value::Numeric(v, scale)),
            Some(_) => Err(out_of_range(&text, ty)),
        },
        Type::Date => match time::parse_plain_date(trimmed.as_bytes()) {
            Some(days) => Ok(Value::Date(days)),
            None => time::parse_instant(trimmed, ty, rounding),
        },
        _ => parse_other(text, trimmed, ty, rounding),
    }
}

/// Fast path for [`parse`]: the cell stored for `text` in a column of type `ty`. `None` unless
/// `text` is in its simplest form.
#[inline(always)]
pub fn plain_cell(text: &[u8], ty: Type) -> Option<Cell<'_>> {
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |digits| (-1, digits));
    let whole = |most: i64| parse_short_integer(digits).filter(|v| *v <= most).map(|v| Cell::Int(sign * v));
    let ascii = |most: usize| {
        let is_plain = text.iter().fold(true, |so_far, byte| so_far & (1..0x80).contains(byte));
        (is_plain && text.len() <= most).then_some(Cell::Text(text))
    };
    match ty {
        Type::SmallInt => whole(i16::MAX.into()),
        Type::Int => whole(i32::MAX.into()),
        Type::BigInt => whole(i64::MAX),
        Type::Numeric { precision, scale } => parse_short_decimal(digits, scale)
            .filter(|v| has_digits(*v, precision))
            .map(|v| Cell::integer(if sign < 0 { -v } else { v })),
        Type::Date => parse_plain_date(text).map(|days| Cell::Int(days.into())),
        Type::Text => ascii(usize::MAX),
        Type::Varchar(length) => ascii(length as usize),
        Type::Char(length) if !text.ends_with(b" ") => ascii(length as usize),
        _ => None,
    }
}

fn parse_other(text: &str, trimmed: &str, ty: Type, rounding: Rounding) -> Result<Value<'static>> {
    let value = match ty {
        Type::Boolean => parse_boolean(trimmed).map(Value::Boolean),
        Type::Real => number::parse_float(trimmed, ty)?.map(Value::Real),
        Type::Double => number::parse_float(trimmed, ty)?.map(Value::Double),
        Type::Timestamp | Type::TimestampTz => {
            return time::parse_instant(trimmed, ty, rounding);
        }
        Type::Bytea => parse_bytea(text.as_bytes()).map(|bytes| Value::Bytes(bytes.into())),
        Type::Uuid => uuid::Uuid::try_parse(trimmed).ok().map(|uuid| Value::Uuid(uuid.into_bytes())),
        Type::Jsonb => Some(Value::Json(normalize_json(text)?.into())),
        // Of these, only the three kinds of text get here.
        Type::Text
        | Type::Varchar(_)
        | Type::Char(_)
        | Type::SmallInt
        | Type::Int
        | Type::BigInt
        | Type::Numeric { .. }
        | Type::Date => return fit_text(Cow::Owned(text.to_owned()), ty),
    };
    value.ok_or_else(|| invalid(text, ty))
}

/// `bytes` as text, if they are UTF-8.
#[inline]
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    simdutf8::basic::from_utf8(bytes).map_err(|_| SqlState::INVALID_ENCODING.error("text is not valid UTF-8"))
}

/// A user's text as an error message shows it: quoted, escaped and cut short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARS_MAX) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}

#[cold]
fn invalid(text: &str, ty: Type) -> Error {
    SqlState::INVALID_TEXT.error(format_args!("invalid input syntax for type {ty}: {}", quoted(text)))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn parse_boolean(text: &str) -> Option<bool> {
    // Any unambiguous prefix is accepted. The number is the shortest such prefix's length.
    let words = [("true", 1, true), ("yes", 1, true), ("on", 2, true), ("1", 1, true)];
    let opposites = [("false", 1, false), ("no", 1, false), ("off", 2, false), ("0", 1, false)];
    words.into_iter().chain(opposites).find_map(|(word, least, value)| {
        (text.len() >= least && word.get(..text.len())?.eq_ignore_ascii_case(text)).then_some(value)
    })
}

fn parse_bytea(mut text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(hex) = text.strip_prefix(b"\\x") {
        let mut digits = hex.iter().filter(|byte| !byte.is_ascii_whitespace()).map(|&b| char::from(b).to_digit(16));
        while let Some(high) = digits.next() {
            bytes.push((high? * 16 + digits.next()??) as u8);
        }
        return Some(bytes);
    }
    loop {
        let (byte, used) = match text {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4),
            [b'\\', ..] => return None,
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        text = &text[used..];
    }
}
