//! Intervals, and their arithmetic.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use windrow_codec::{Error, Result};

use super::{Civil, DAY, HOUR, MINUTE, Zone, checked_timestamp, is_infinite, overflow, round_micros, timestamp_at};

/// The three parts are kept apart, since a month has no fixed number of days, nor a day of hours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

/// What a type such as `interval day to second(3)` declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fields {
    pub units: Option<(Unit, Unit)>,
    pub digits: Option<u8>,
}

/// Each unit, its name, and its bit in PostgreSQL's type modifier.
const UNITS: [(Unit, &str, i32); 6] = [
    (Unit::Year, "year", 1 << 2),
    (Unit::Month, "month", 1 << 1),
    (Unit::Day, "day", 1 << 3),
    (Unit::Hour, "hour", 1 << 10),
    (Unit::Minute, "minute", 1 << 11),
    (Unit::Second, "second", 1 << 12),
];
const ALL_UNITS: i32 = 0x7FFF;
const ALL_DIGITS: i32 = 0xFFFF;

impl Unit {
    pub fn named(name: &str) -> Option<Self> {
        UNITS.iter().find(|(_, known, _)| *known == name).map(|(unit, ..)| *unit)
    }
}

impl Fields {
    pub const ALL: Self = Self { units: None, digits: None };

    pub fn modifier(self) -> i32 {
        let bits = |(first, last)| UNITS.iter().filter(|it| (first..=last).contains(&it.0)).map(|it| it.2).sum();
        match self {
            Self::ALL => -1,
            _ => self.units.map_or(ALL_UNITS, bits) << 16 | self.digits.map_or(ALL_DIGITS, i32::from),
        }
    }

    pub fn of_modifier(modifier: i32) -> Self {
        let is_declared = modifier >= 0 && modifier >> 16 != ALL_UNITS;
        let units = || UNITS.iter().filter(|it| is_declared && modifier >> 16 & it.2 != 0).map(|it| it.0);
        Self { units: units().next().zip(units().next_back()), digits: u8::try_from(modifier & ALL_DIGITS).ok() }
    }
}

impl Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((first, last)) = self.units {
            write!(f, " {}", UNITS[first as usize].1)?;
            if first != last {
                write!(f, " to {}", UNITS[last as usize].1)?;
            }
        }
        self.digits.iter().try_for_each(|digits| write!(f, "({digits})"))
    }
}

#[cold]
fn too_long() -> Error {
    overflow("interval")
}

impl Interval {
    pub fn of_micros(micros: i64) -> Self {
        Self { months: 0, days: 0, micros }
    }

    pub fn checked(months: i128, days: i128, micros: i128) -> Result<Self> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Self { months, days, micros }),
            _ => Err(too_long()),
        }
    }

    fn parts(self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.micros.into()]
    }

    /// The length in microseconds that intervals are compared by, with months of 30 days.
    pub fn span(self) -> i128 {
        let [months, days, micros] = self.parts();
        (months * 30 + days) * i128::from(DAY) + micros
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        let [a, b] = [self.parts(), other.parts()];
        Self::checked(a[0] + b[0], a[1] + b[1], a[2] + b[2])
    }

    pub fn negate(self) -> Result<Self> {
        let [months, days, micros] = self.parts();
        Self::checked(-months, -days, -micros)
    }

    /// Multiplies or divides each part by `scale`. A fraction of a month goes into days, and of a day into time.
    pub fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Self> {
        let to_micro = |number: f64| (number * 1e6).round_ties_even() / 1e6;
        let months = scale(self.months.into());
        let days = scale(self.days.into());
        let spilled_days = to_micro(months.fract() * 30.0);
        let mut seconds = to_micro((days.fract() + spilled_days.fract()) * 86_400.0);
        let whole_days = (seconds / 86_400.0).trunc();
        seconds -= whole_days * 86_400.0;
        let micros = (scale(self.micros as f64) + seconds * 1e6).round_ties_even();
        if !(months + days + micros).is_finite() {
            return Err(too_long());
        }
        Self::checked(months as i128, (days.trunc() + whole_days + spilled_days.trunc()) as i128, micros as i128)
    }

    /// The difference of two timestamps, in days and time.
    pub fn between(later: i64, earlier: i64) -> Result<Self> {
        if is_infinite(later) || is_infinite(earlier) {
            return Err(windrow_codec::SqlState::DATETIME_OVERFLOW.error("cannot subtract infinite timestamps"));
        }
        Self::of_micros(later.checked_sub(earlier).ok_or_else(too_long)?).justified(false, true)
    }

    /// Moves whole months of 30 days out of the days, and whole days out of the time, leaving those of one sign.
    pub fn justified(self, moves_days: bool, moves_hours: bool) -> Result<Self> {
        let [mut months, mut days, mut micros] = self.parts();
        let day = i128::from(DAY);
        if moves_days && moves_hours {
            let span = self.span();
            return Self::checked(span / (30 * day), span / day % 30, span % day);
        } else if moves_hours {
            [days, micros] = [(days * day + micros) / day, (days * day + micros) % day];
        } else {
            [months, days] = [(months * 30 + days) / 30, (months * 30 + days) % 30];
        }
        Self::checked(months, days, micros)
    }

    /// The interval as a type with these `fields` holds it.
    pub fn fit(self, fields: Fields) -> Self {
        let Self { months, days, micros } = self;
        match fields.units.map_or(Unit::Second, |(_, last)| last) {
            Unit::Year => Self { months: months / 12 * 12, days: 0, micros: 0 },
            Unit::Month => Self { months, days: 0, micros: 0 },
            Unit::Day => Self { months, days, micros: 0 },
            Unit::Hour => Self { micros: micros / HOUR * HOUR, ..self },
            Unit::Minute => Self { micros: micros / MINUTE * MINUTE, ..self },
            Unit::Second => {
                Self { micros: fields.digits.map_or(micros, |digits| round_micros(micros, digits)), ..self }
            }
        }
    }

    /// Adds the interval to a timestamp. Months and days are those on the clocks of `zone`.
    pub fn after(self, mut instant: i64, zone: Zone) -> Result<i64> {
        if is_infinite(instant) {
            return Ok(instant);
        }
        if self.months != 0 {
            let local = zone.local(instant);
            let date = Civil::of_days(local.div_euclid(DAY));
            let months = date.year * 12 + date.month - 1 + i64::from(self.months);
            let moved = Civil { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, day: date.day };
            let days = Civil { day: date.day.min(moved.month_length()), ..moved }.days();
            instant = zone.instant(timestamp_at(days, local.rem_euclid(DAY))?)?;
        }
        if self.days != 0 {
            instant = zone.instant(timestamp_at(self.days.into(), zone.local(instant))?)?;
        }
        checked_timestamp(i128::from(instant) + i128::from(self.micros))
    }
}
