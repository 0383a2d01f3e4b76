//! `to_char` of timestamps and intervals.

use windrow_codec::{Result, SqlState};
use windrow_values::time::{self, Civil, DAY, HOUR, JULIAN_EPOCH, MINUTE, MONTHS, SECOND, WEEKDAYS, print};
use windrow_values::{Datum, Zone};

use super::{Piece, in_case_of, ordinal_suffix, pieces, roman};
use crate::Call;
use crate::scalar::ok;

pub const KEYS: &[&str] = &[
    "A.D.", "A.M.", "AD", "AM", "B.C.", "BC", "CC", "DAY", "DDD", "DD", "DY", "D", "FF1", "FF2", "FF3", "FF4", "FF5",
    "FF6", "FM", "FX", "HH24", "HH12", "HH", "IDDD", "ID", "IW", "IYYY", "IYY", "IY", "I", "J", "MI", "MM", "MONTH",
    "MON", "MS", "OF", "P.M.", "PM", "Q", "RM", "SSSSS", "SSSS", "SS", "TM", "TZH", "TZM", "TZ", "US", "WW", "W",
    "Y,YYY", "YYYY", "YYY", "YY", "Y",
];

struct Fields {
    date: Civil,
    /// Since 1970; `None` for an interval.
    days: Option<i64>,
    micros: i64,
    /// The zone and the instant of a TIMESTAMPTZ.
    zoned: Option<(Zone, i64)>,
}

impl Fields {
    fn days(&self) -> Result<i64> {
        self.days.ok_or_else(|| SqlState::INVALID_DATETIME.error("invalid format specification for an interval value"))
    }

    fn offset(&self) -> Result<i32> {
        self.days().map(|_| self.zoned.map_or(0, |(zone, instant)| zone.offset(instant)))
    }

    /// A key word's number and its digits; `None` if it gives no number.
    fn number(&self, key: &str) -> Result<Option<(i64, usize)>> {
        let Self { date, micros, .. } = *self;
        let era_year = |year: i64| if year <= 0 && self.days.is_some() { 1 - year } else { year };
        let last_digits =
            |year: i64| (if key.len() == 4 { year } else { year % 10i64.pow(key.len() as u32) }, key.len());
        let in_year = self.days.map_or((date.year * 12 + date.month) * 30 + date.day, |days| {
            days - Civil { month: 1, day: 1, ..date }.days() + 1
        });
        let iso_day = || self.days().map(|days| (time::weekday(days) + 6) % 7 + 1);
        Ok(Some(match key {
            "HH24" => (micros / HOUR, 2),
            "HH" | "HH12" => (Some(micros / HOUR % 12).filter(|hour| *hour != 0).unwrap_or(12), 2),
            "MI" => (micros / MINUTE % 60, 2),
            "SS" => (micros / SECOND % 60, 2),
            "SSSS" | "SSSSS" => (micros / SECOND, 0),
            "YYYY" | "YYY" | "YY" | "Y" => last_digits(era_year(date.year)),
            "IYYY" | "IYY" | "IY" | "I" => last_digits(era_year(time::iso_week(self.days()?).0)),
            "CC" if self.days.is_none() => (date.year / 100, 2),
            "CC" => (if date.year > 0 { (date.year + 99) / 100 } else { date.year / 100 - 1 }, 2),
            "Q" if date.month != 0 => ((date.month - 1) / 3 + 1, 0),
            "MM" => (date.month, 2),
            "DD" => (date.day, 2),
            "DDD" => (in_year, 3),
            "D" => (time::weekday(self.days()?) + 1, 0),
            "ID" => (iso_day()?, 0),
            "IDDD" => ((time::iso_week(self.days()?).1 - 1) * 7 + iso_day()?, 3),
            "IW" => (time::iso_week(self.days()?).1, 2),
            "WW" => ((in_year - 1) / 7 + 1, 2),
            "W" => ((date.day - 1) / 7 + 1, 0),
            "J" => (self.days()? + JULIAN_EPOCH, 0),
            _ => return Ok(None),
        }))
    }

    /// Whether a key word's `number` is padded to one more place. That goes by the sign of what it was taken from.
    fn has_room_for_sign(&self, key: &str, number: i64) -> bool {
        match key {
            "DD" | "DDD" | "WW" | "Y" => false,
            "HH" | "HH12" => self.micros <= -HOUR,
            "YYY" | "YY" if self.days.is_none() => self.date.year < 0,
            _ => number < 0,
        }
    }

    /// A key word's text, and the width that it is padded to.
    fn word(&self, key: &str) -> Result<(String, usize)> {
        let month = || self.days().map(|_| MONTHS[self.date.month as usize - 1]);
        let weekday = || self.days().map(|days| WEEKDAYS[time::weekday(days) as usize]);
        let dotted = |word: &str| {
            if key.contains('.') { word.chars().flat_map(|c| [c, '.']).collect() } else { word.to_owned() }
        };
        let fraction = |digits: u32| format!("{:01$}", self.micros % SECOND / 10i64.pow(6 - digits), digits as usize);
        let text = match key {
            "MONTH" => return Ok((month()?.into(), 9)),
            "DAY" => return Ok((weekday()?.into(), 9)),
            "RM" => match (self.date.year, self.date.month) {
                (0, 0) => String::new(),
                // An interval's months count back from December if it is negative.
                (..0, 0) => return Ok((roman(1), 4)),
                (_, 0) => return Ok((roman(12), 4)),
                (_, month) => return Ok((roman(if month < 0 { 13 + month } else { month }), 4)),
            },
            "MON" => month()?[..3].into(),
            "DY" => weekday()?[..3].into(),
            "AM" | "PM" | "A.M." | "P.M." => dotted(if self.micros % DAY >= 12 * HOUR { "PM" } else { "AM" }),
            "AD" | "BC" | "A.D." | "B.C." => dotted(if self.days().map(|_| self.date.year)? > 0 { "AD" } else { "BC" }),
            "Y,YYY" => {
                let year = if self.days.is_some() { self.date.era_year().0 } else { self.date.year };
                format!("{},{:03}", year / 1000, year % 1000)
            }
            "MS" => fraction(3),
            "US" => fraction(6),
            "TZ" => {
                self.days().map(|_| self.zoned.map(|(zone, instant)| zone.abbreviation(instant)))?.unwrap_or_default()
            }
            "OF" => print::offset(self.offset()? / 60 * 60, false),
            "TZH" => print::offset(self.offset()?, true)[..3].into(),
            "TZM" => format!("{:02}", self.offset()?.abs() / 60 % 60),
            _ => key.strip_prefix("FF").and_then(|digits| digits.parse().ok()).map(fraction).unwrap_or_default(),
        };
        Ok((text, 0))
    }
}

/// If a TH comes next, takes it and gives how it was written.
pub fn take_suffix(pieces: &mut &[Piece<'_>]) -> Option<&'static str> {
    let [Piece::Char { c: first, is_quoted: false }, Piece::Char { c: second, is_quoted: false }, rest @ ..] = *pieces
    else {
        return None;
    };
    let written = ["TH", "th"].into_iter().find(|word| word.chars().eq([*first, *second]))?;
    *pieces = rest;
    Some(written)
}

pub fn to_char(call: &Call<'_>, value: &Datum, template: &str) -> Result<Datum> {
    let fields = match value {
        _ if template.is_empty() || time::is_infinite(value.int()) => return ok(Datum::Null),
        Datum::Interval(it) => {
            let date = Civil { year: (it.months / 12).into(), month: (it.months % 12).into(), day: it.days.into() };
            Fields { date, days: None, micros: it.micros, zoned: None }
        }
        _ => {
            let zoned = matches!(value, Datum::TimestampTz(_)).then_some((call.clock.zone, value.int()));
            let local = zoned.map_or(value.int(), |(zone, instant)| zone.local(instant));
            Fields {
                date: Civil::of_days(local.div_euclid(DAY)),
                days: Some(local.div_euclid(DAY)),
                micros: local.rem_euclid(DAY),
                zoned,
            }
        }
    };
    let pieces = pieces(template, KEYS);
    let mut rest = &pieces[..];
    let mut out = String::new();
    let mut pads = true;
    while let Some(piece) = rest.split_off_first() {
        match *piece {
            Piece::Key("FM" | "TM", _) => {
                pads = false;
                continue;
            }
            Piece::Char { c, .. } => out.push(c),
            Piece::Key(key, written) => {
                let suffix = take_suffix(&mut rest);
                if let Some((number, digits)) = fields.number(key)? {
                    let width = digits + usize::from(fields.has_room_for_sign(key, number));
                    out += &format!("{number:00$}", if pads { width } else { 0 });
                    out.extend(suffix.map(|written| ordinal_suffix(&number.to_string(), written)));
                } else {
                    let (word, width) = fields.word(key)?;
                    out += &format!("{:1$}", in_case_of(&word, written), if pads { width } else { 0 });
                }
            }
        }
        pads = true;
    }
    ok(out)
}
