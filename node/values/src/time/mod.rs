//! Dates, times, intervals and zones. The calendar is the Gregorian for every year, and year 0 is 1 BC.

mod abbreviations;
mod interval;
mod interval_text;
mod parse;
pub mod print;
mod zone;

pub use interval::{Fields, Interval, Unit};
pub use parse::{MONTHS, WEEKDAYS, parse_date, parse_time, parse_timestamp};
use windrow_codec::{Error, Result, SqlState};
pub use zone::Zone;

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// The Julian day of 1970-01-01. Day 0, in 4714 BC, is the earliest date.
pub const JULIAN_EPOCH: i64 = 2_440_588;
/// Days from 1970, our epoch, to 2000, PostgreSQL's.
pub const DAYS_TO_2000: i64 = 10_957;
/// The last day of 5,874,897.
const DATE_MAX: i64 = 2_145_042_905;
/// The first day of 294,247, the year in which microseconds since 1970 outgrow 64 bits.
const TIMESTAMP_DAYS_END: i64 = 106_751_982;
const DAYS_IN_400_YEARS: i64 = 146_097;

/// A session's zone, and when its transaction began, in microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Clock {
    pub zone: Zone,
    pub now: i64,
    pub date_order: DateOrder,
}

/// How a date of three short numbers is read: by the second part of `DateStyle`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum DateOrder {
    #[default]
    MonthFirst,
    DayFirst,
    YearFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

/// Days from 1 March of year 0 to 1970. Years that begin in March end with their leap day.
const MARCH_EPOCH: i64 = 719_468;

impl Civil {
    pub fn of_days(days: i64) -> Self {
        let era = (days + MARCH_EPOCH).div_euclid(DAYS_IN_400_YEARS);
        let in_era = (days + MARCH_EPOCH).rem_euclid(DAYS_IN_400_YEARS);
        let centuries = (in_era / 36_524).min(3);
        let in_century = in_era - centuries * 36_524;
        let years = (in_century % 1461 / 365).min(3);
        let in_year = in_century % 1461 - years * 365;
        let months = (5 * in_year + 2) / 153;
        let year = era * 400 + centuries * 100 + in_century / 1461 * 4 + years;
        Self {
            year: year + i64::from(months >= 10),
            month: (months + 2) % 12 + 1,
            day: in_year - (153 * months + 2) / 5 + 1,
        }
    }

    /// Days since 1970. A day past the month's end runs into the next month.
    pub fn days(self) -> i64 {
        let year = self.year - i64::from(self.month <= 2);
        let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        year * 365 + leap_days + (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1 - MARCH_EPOCH
    }

    pub fn month_length(self) -> i64 {
        let is_leap = self.year % 4 == 0 && (self.year % 100 != 0 || self.year % 400 == 0);
        match self.month {
            2 => 28 + i64::from(is_leap),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }

    /// Days since 1970; `None` if there is no such date.
    pub fn checked_days(self) -> Option<i64> {
        let exists = self.year.abs() < 1 << 32 && (1..=12).contains(&self.month);
        (exists && (1..=self.month_length()).contains(&self.day)).then(|| self.days())
    }

    /// The year as it is written, and whether it is before Christ.
    pub fn era_year(self) -> (i64, bool) {
        if self.year > 0 { (self.year, false) } else { (1 - self.year, true) }
    }
}

/// The day of the week, from 0 for Sunday.
pub fn weekday(days: i64) -> i64 {
    (days + 4).rem_euclid(7)
}

/// The Monday that begins week 1 of an ISO year.
pub fn iso_year_start(year: i64) -> i64 {
    let fourth = Civil { year, month: 1, day: 4 }.days();
    fourth - (weekday(fourth) + 6) % 7
}

/// A day's ISO year and week.
pub fn iso_week(days: i64) -> (i64, i64) {
    let year = Civil::of_days(days - (weekday(days) + 6) % 7 + 3).year;
    (year, (days - iso_year_start(year)) / 7 + 1)
}

pub fn is_infinite(timestamp: i64) -> bool {
    timestamp == i64::MIN || timestamp == i64::MAX
}

pub fn is_infinite_date(days: i32) -> bool {
    days == i32::MIN || days == i32::MAX
}

#[cold]
pub fn overflow(what: &str) -> Error {
    SqlState::DATETIME_OVERFLOW.error(format_args!("{what} out of range"))
}

pub fn checked_date(days: i64) -> Result<i32> {
    if (-JULIAN_EPOCH..=DATE_MAX).contains(&days) { Ok(days as i32) } else { Err(overflow("date")) }
}

pub fn checked_timestamp(micros: i128) -> Result<i64> {
    let range = i128::from(-JULIAN_EPOCH * DAY)..i128::from(TIMESTAMP_DAYS_END * DAY);
    if range.contains(&micros) { Ok(micros as i64) } else { Err(overflow("timestamp")) }
}

pub fn timestamp_at(days: i64, micros: i64) -> Result<i64> {
    checked_timestamp(i128::from(days) * i128::from(DAY) + i128::from(micros))
}

pub fn date_to_timestamp(days: i32) -> Result<i64> {
    match days {
        i32::MIN => Ok(i64::MIN),
        i32::MAX => Ok(i64::MAX),
        _ => timestamp_at(days.into(), 0),
    }
}

pub fn timestamp_to_date(micros: i64) -> i32 {
    match micros {
        i64::MIN => i32::MIN,
        i64::MAX => i32::MAX,
        _ => micros.div_euclid(DAY) as i32,
    }
}

/// Rounds microseconds to so many `digits` of a second, with halves away from zero.
pub fn round_micros(micros: i64, digits: u8) -> i64 {
    let unit = 10i64.pow(6 - u32::from(digits.min(6)));
    micros.signum() * (micros.saturating_abs().saturating_add(unit / 2) / unit * unit)
}

/// As [`round_micros`] for a timestamp, whose halves go away from the year 2000, as PostgreSQL's do.
pub fn round_timestamp(micros: i64, digits: u8) -> i64 {
    let epoch = DAYS_TO_2000 * DAY;
    if is_infinite(micros) { micros } else { round_micros(micros - epoch, digits) + epoch }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_day_follows_the_one_before() {
        let mut date = Civil { year: -4713, month: 11, day: 24 };
        for days in -JULIAN_EPOCH..200_000 {
            assert_eq!((Civil::of_days(days), date.days()), (date, days));
            date = match date {
                Civil { day, .. } if day < date.month_length() => Civil { day: day + 1, ..date },
                Civil { year, month, .. } => Civil { year: year + month / 12, month: month % 12 + 1, day: 1 },
            };
        }
        assert_eq!(Civil::of_days(DATE_MAX), Civil { year: 5_874_897, month: 12, day: 31 });
        assert_eq!(Civil::of_days(TIMESTAMP_DAYS_END), Civil { year: 294_247, month: 1, day: 1 });
    }
}
