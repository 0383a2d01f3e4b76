//! Dates and timestamps as ISO 8601 text.

use std::fmt::{self, Write};
use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate};

use super::quoted;
use crate::cast::{inexact, instant};
use crate::{Result, Rounding, SqlState, Type, Value};

/// Microseconds in a day.
pub const DAY_MICROS: i64 = 86_400_000_000;
/// The years 1 to 9999, as days since 1970.
pub(crate) const DAYS: RangeInclusive<i32> = -719_162..=2_932_896;
pub(crate) const MICROS: RangeInclusive<i64> =
    *DAYS.start() as i64 * DAY_MICROS..=(*DAYS.end() as i64 + 1) * DAY_MICROS - 1;
/// All that a column can hold between the infinities: from 4714 BC to 5,874,897 for a date, and to 294,246 for a timestamp.
const ALL_DAYS: RangeInclusive<i32> = -2_440_588..=2_145_042_905;
const ALL_MICROS: RangeInclusive<i64> = -2_440_588 * DAY_MICROS..=106_751_982 * DAY_MICROS - 1;
/// The calendar repeats every 400 years.
const CYCLE_DAYS: i32 = 146_097;
/// 1970-01-01, counted as chrono counts: from the start of the common era.
const EPOCH_DAY: i32 = 719_163;

#[inline]
fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    let date = NaiveDate::from_ymd_opt(i32::try_from(year).ok().filter(|year| *year > 0)?, month, day)?;
    Some(date.num_days_from_ce() - EPOCH_DAY)
}

/// Reads exactly `YYYY-MM-DD`.
#[inline]
pub(crate) fn parse_plain_date(text: &[u8]) -> Option<i32> {
    let &[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1] = text else { return None };
    let d = [y0, y1, y2, y3, m0, m1, d0, d1].map(|byte| u32::from(byte.wrapping_sub(b'0')));
    if d.iter().any(|digit| *digit > 9) {
        return None;
    }
    days(d[0] * 1000 + d[1] * 100 + d[2] * 10 + d[3], d[4] * 10 + d[5], d[6] * 10 + d[7])
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn eat(&mut self, word: &str) -> bool {
        let found = self.0.get(..word.len()).is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        if found {
            self.0 = &self.0[word.len()..];
        }
        found
    }

    fn number(&mut self, digits: RangeInclusive<usize>) -> Option<u32> {
        let count = self.0.iter().take(*digits.end()).take_while(|byte| byte.is_ascii_digit()).count();
        let (number, rest) = self.0.split_at(count);
        self.0 = rest;
        digits.contains(&count).then(|| number.iter().fold(0, |v, byte| v * 10 + u32::from(byte - b'0')))
    }
}

#[derive(Default)]
struct Fields {
    date: [u32; 3],
    time: [u32; 3],
    micros: i64,
    /// Whether any digit of the fraction past the sixth was nonzero.
    rounded: bool,
    zone_seconds: i64,
    has_zone: bool,
}

fn scan(text: &str) -> Option<Fields> {
    let mut input = Scanner(text.as_bytes());
    let mut fields = Fields::default();
    fields.date[0] = input.number(4..=4)?;
    for part in &mut fields.date[1..] {
        *part = input.eat("-").then(|| input.number(1..=2))??;
    }
    // The time is optional: some drivers send a date followed only by a zone offset.
    if input.0.get(1).is_some_and(u8::is_ascii_digit) && (input.eat("T") || input.eat(" ")) {
        fields.time[0] = input.number(1..=2)?;
        fields.time[1] = input.eat(":").then(|| input.number(1..=2))??;
        if input.eat(":") {
            fields.time[2] = input.number(1..=2)?;
            if input.eat(".") {
                let mut digits = std::iter::from_fn(|| input.number(1..=1)).fuse();
                fields.micros = (0..6).fold(0, |v, _| v * 10 + i64::from(digits.next().unwrap_or(0)));
                let next = digits.next().unwrap_or(0);
                let rest = digits.fold(false, |any, digit| any | (digit != 0));
                fields.rounded = next != 0 || rest;
                fields.micros += i64::from(next > 5 || next == 5 && (rest || fields.micros % 2 == 1));
            }
        }
    } else if input.0.starts_with(b"-") {
        return None;
    }
    input.eat(" ");
    fields.has_zone = !input.0.is_empty();
    if !(input.0.is_empty() || input.eat("Z") || input.eat("UTC") || input.eat("GMT")) {
        let sign = if input.eat("-") { -1 } else { input.eat("+").then_some(1)? };
        let hours = input.number(1..=2).filter(|hours| *hours <= 15)?;
        let minutes = if input.eat(":") || !input.0.is_empty() { input.number(2..=2)? } else { 0 };
        let seconds = if input.eat(":") { input.number(2..=2)? } else { 0 };
        let offset = sign * i64::from(hours * 3600 + minutes * 60 + seconds);
        fields.zone_seconds = (minutes < 60 && seconds < 60).then_some(offset)?;
    }
    input.0.is_empty().then_some(fields)
}

/// Whether a timestamp's text says what zone it is in.
pub fn has_offset(text: &str) -> bool {
    scan(text.trim_ascii()).is_some_and(|fields| fields.has_zone)
}

/// Parses to microseconds since 1970. A zone offset applies only to TIMESTAMPTZ, as in PostgreSQL.
fn parse_timestamp(text: &str, ty: Type, rounding: Rounding) -> Result<i64> {
    let Some(fields) = scan(text) else {
        let form = if ty == Type::Date { "YYYY-MM-DD" } else { "YYYY-MM-DD HH:MM:SS" };
        let shown = quoted(text);
        return Err(
            SqlState::INVALID_DATETIME.error(format!("invalid input syntax for type {ty}: {shown}; use {form}"))
        );
    };
    let [year, month, day] = fields.date;
    let [hour, minute, second] = fields.time;
    let time = i64::from(hour * 3600 + minute * 60 + second) * 1_000_000 + fields.micros;
    let is_time_of_day = minute < 60 && second <= 60 && time <= DAY_MICROS;
    let (Some(days), true) = (days(year, month, day), is_time_of_day) else {
        return Err(SqlState::DATETIME_OVERFLOW.error(format!("date/time field out of range: {}", quoted(text))));
    };
    let zoned = ty == Type::TimestampTz;
    if rounding == Rounding::Refuse && (fields.rounded || !zoned && fields.zone_seconds != 0) {
        return Err(inexact(&text, ty));
    }
    let time = if ty == Type::Date { time.min(DAY_MICROS - 1) } else { time };
    Ok(i64::from(days) * DAY_MICROS + time - if zoned { fields.zone_seconds * 1_000_000 } else { 0 })
}

pub(crate) fn is_date(days: i32) -> bool {
    ALL_DAYS.contains(&days) || [i32::MIN, i32::MAX].contains(&days)
}

pub(crate) fn is_timestamp(micros: i64) -> bool {
    ALL_MICROS.contains(&micros) || [i64::MIN, i64::MAX].contains(&micros)
}

/// Reads a DATE, TIMESTAMP or TIMESTAMPTZ.
pub(crate) fn parse_instant(text: &str, ty: Type, rounding: Rounding) -> Result<Value<'static>> {
    let usual = |text: &str| instant(parse_timestamp(text, ty, rounding)?, ty, rounding);
    let of_micros = |micros| if ty == Type::Timestamp { Value::Timestamp(micros) } else { Value::TimestampTz(micros) };
    // An infinity, or a year outside 1 to 9999, as it is written. Such a year is read as its like in this cycle.
    let unusual = || {
        if let Some(end) = ["-infinity", "infinity"].iter().position(|word| word.eq_ignore_ascii_case(text)) {
            return Some(if ty == Type::Date {
                Value::Date([i32::MIN, i32::MAX][end])
            } else {
                of_micros([i64::MIN, i64::MAX][end])
            });
        }
        let before_christ = text.strip_suffix(" BC");
        let (year, rest) = before_christ.unwrap_or(text).split_once('-').filter(|(year, _)| year.len() >= 4)?;
        let year = year.parse::<i32>().ok().filter(|number| *number > 0 && !year.starts_with('+'))?;
        let year = if before_christ.is_some() { 1 - year } else { year };
        let shift = (year.div_euclid(400) - 5).checked_mul(CYCLE_DAYS)?;
        match usual(&format!("{}-{rest}", 2000 + year.rem_euclid(400))).ok()? {
            Value::Date(days) => days.checked_add(shift).filter(|days| ALL_DAYS.contains(days)).map(Value::Date),
            Value::Timestamp(micros) | Value::TimestampTz(micros) => i64::from(shift)
                .checked_mul(DAY_MICROS)?
                .checked_add(micros)
                .filter(|micros| ALL_MICROS.contains(micros))
                .map(of_micros),
            _ => None,
        }
    };
    usual(text).or_else(|error| unusual().ok_or(error))
}

/// Writes the day, and returns the era to put after any time.
fn write_day(out: &mut impl Write, days: i32) -> Result<&'static str, fmt::Error> {
    // Whole cycles are taken off, which brings any day within the library's reach.
    let date = NaiveDate::from_num_days_from_ce_opt(days % CYCLE_DAYS + EPOCH_DAY).ok_or(fmt::Error)?;
    let year = date.year() + days / CYCLE_DAYS * 400;
    write!(out, "{:04}-{:02}-{:02}", if year > 0 { year } else { 1 - year }, date.month(), date.day())?;
    Ok(if year > 0 { "" } else { " BC" })
}

pub(crate) fn write_date(out: &mut impl Write, days: i32) -> fmt::Result {
    if days == i32::MIN || days == i32::MAX {
        return out.write_str(if days < 0 { "-infinity" } else { "infinity" });
    }
    let era = write_day(out, days)?;
    out.write_str(era)
}

pub(crate) fn write_timestamp(out: &mut impl Write, micros: i64, zone: &str) -> fmt::Result {
    if micros == i64::MIN || micros == i64::MAX {
        return out.write_str(if micros < 0 { "-infinity" } else { "infinity" });
    }
    let era = write_day(out, micros.div_euclid(DAY_MICROS) as i32)?;
    let time = micros.rem_euclid(DAY_MICROS);
    let seconds = time / 1_000_000;
    let mut fraction = time % 1_000_000;
    let mut width = 6;
    write!(out, " {:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if fraction != 0 {
        while fraction % 10 == 0 {
            fraction /= 10;
            width -= 1;
        }
        write!(out, ".{fraction:0width$}")?;
    }
    write!(out, "{zone}{era}")
}
