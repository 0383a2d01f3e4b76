//! Intervals as text: PostgreSQL's style, SQL's and ISO 8601's going in, and PostgreSQL's going out.

use std::fmt::{self, Display};

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};

use super::parse::fraction_micros;
use super::{DAY, Fields, HOUR, Interval, MINUTE, SECOND, Unit, print};
use crate::state;

#[derive(Clone, Copy, PartialEq)]
enum Size {
    Micros(i64),
    Days(i64),
    Months(i64),
}

const SIZES: [(&str, Size); 12] = [
    ("us usec usecs usecond useconds microsecond microseconds", Size::Micros(1)),
    ("ms msec msecs msecond mseconds millisecond milliseconds", Size::Micros(1000)),
    ("s sec secs second seconds", Size::Micros(SECOND)),
    ("m min mins minute minutes", Size::Micros(MINUTE)),
    ("h hr hrs hour hours", Size::Micros(HOUR)),
    ("d day days", Size::Days(1)),
    ("w week weeks", Size::Days(7)),
    ("mon mons month months", Size::Months(1)),
    ("y yr yrs year years", Size::Months(12)),
    ("dec decs decade decades", Size::Months(120)),
    ("c cent century centuries", Size::Months(1200)),
    ("mil mils millennium millennia millenniums", Size::Months(12_000)),
];

#[derive(Default)]
struct Sum {
    months: i128,
    days: i128,
    micros: i128,
    /// The units so far, since none may come twice.
    seen: Vec<Size>,
    has_overflowed: bool,
}

impl Sum {
    fn see(&mut self, size: Size) -> Option<()> {
        (!self.seen.contains(&size)).then(|| self.seen.push(size))
    }

    /// Adds a decimal `number` of a unit. Its fraction spills into the smaller parts.
    fn add(&mut self, number: &str, size: Size) -> Option<()> {
        self.see(size)?;
        let sign: i8 = if number.starts_with('-') { -1 } else { 1 };
        let unsigned = number.strip_prefix(['+', '-']).unwrap_or(number);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        if unsigned.len() > 60
            || ["", "."].contains(&unsigned)
            || !format!("{whole}{fraction}").bytes().all(|it| it.is_ascii_digit())
        {
            return None;
        }
        let whole = i128::from(sign) * i128::from(format!("0{whole}").parse::<u64>().unwrap_or(u64::MAX));
        let fraction = f64::from(sign) * format!("0.{fraction}0").parse::<f64>().ok()?;
        let mut spill_days = |days: f64| {
            self.days += days as i128;
            self.micros += (days.fract() * DAY as f64).round_ties_even() as i128;
        };
        match size {
            Size::Micros(unit) => {
                self.micros += whole * i128::from(unit) + (fraction * unit as f64).round_ties_even() as i128;
            }
            Size::Days(unit) => {
                spill_days(fraction * unit as f64);
                self.days += whole * i128::from(unit);
            }
            Size::Months(1) => {
                spill_days(fraction * 30.0);
                self.months += whole;
            }
            Size::Months(unit) => {
                self.months += whole * i128::from(unit) + (fraction * unit as f64).round_ties_even() as i128;
            }
        }
        Some(())
    }

    /// Adds `h:mm`, `h:mm:ss` or `mm:ss.f`. Two numbers are minutes and seconds if the type says so.
    fn add_clock(&mut self, field: &str, fields: Fields) -> Option<()> {
        [HOUR, MINUTE, SECOND].into_iter().try_for_each(|unit| self.see(Size::Micros(unit)))?;
        let unsigned = field.strip_prefix(['+', '-']).unwrap_or(field);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let numbers = whole.split(':').map(|it| it.parse::<u64>().ok().map(i128::from)).collect::<Option<Vec<_>>>()?;
        let has_no_hours = unsigned.contains('.') || fields.units == Some((Unit::Minute, Unit::Second));
        let (hours, minutes, seconds) = match numbers[..] {
            [minutes, seconds] if has_no_hours => (0, minutes, seconds),
            [hours, minutes] => (hours, minutes, 0),
            [hours, minutes, seconds] => (hours, minutes, seconds),
            _ => return None,
        };
        self.has_overflowed |= minutes > 59 || seconds > 60;
        let micros =
            ((hours * 60 + minutes) * 60 + seconds) * i128::from(SECOND) + i128::from(fraction_micros(fraction)?);
        self.micros += if field.starts_with('-') { -micros } else { micros };
        Some(())
    }

    fn read_words(&mut self, text: &str, fields: Fields) -> Option<()> {
        let mut tokens = Vec::new();
        let mut rest = text.strip_prefix('@').unwrap_or(text);
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ',');
            let Some(first) = rest.chars().next() else { break };
            let is_word = first.is_ascii_alphabetic();
            let fits =
                |c: char| if is_word { c.is_ascii_alphabetic() } else { c.is_ascii_digit() || ".:-".contains(c) };
            let start = if "+-".contains(first) { rest.len() - rest[1..].trim_start().len() } else { 0 };
            let length = start + rest[start..].find(|c| !fits(c)).unwrap_or(rest.len() - start);
            (length > start && tokens.len() < 32).then(|| tokens.push(rest[..length].replace(' ', "")))?;
            rest = &rest[length..];
        }
        let is_ago = tokens.pop_if(|last| last == "ago").is_some();
        // Going backwards, each number finds its unit already read. A bare one before a time is days.
        let mut size = Some(match fields.units.map_or(Unit::Second, |(_, last)| last) {
            Unit::Year => Size::Months(12),
            Unit::Month => Size::Months(1),
            Unit::Day => Size::Days(1),
            Unit::Hour => Size::Micros(HOUR),
            Unit::Minute => Size::Micros(MINUTE),
            Unit::Second => Size::Micros(SECOND),
        });
        for token in tokens.iter().rev() {
            if token.starts_with(|c: char| c.is_ascii_alphabetic()) {
                size = Some(SIZES.iter().find(|(names, _)| names.split(' ').any(|name| name == token))?.1);
            } else if token.contains(':') {
                self.add_clock(token, fields)?;
                size = Some(Size::Days(1));
            } else if let Some((years, months)) = token.rsplit_once('-').filter(|(years, _)| !years.is_empty()) {
                self.has_overflowed |= months.parse::<u32>().ok()? > 11;
                self.add(years, Size::Months(12))?;
                self.add(&format!("{}{months}", if years.starts_with('-') { "-" } else { "" }), Size::Months(1))?;
                size = None;
            } else {
                self.add(token, size?)?;
                size = (size == Some(Size::Micros(HOUR))).then_some(Size::Days(1));
            }
        }
        if is_ago {
            [&mut self.months, &mut self.days, &mut self.micros].into_iter().for_each(|part| *part = -*part);
        }
        (!self.seen.is_empty()).then_some(())
    }

    /// Reads what follows the `P` of `P1Y2M3DT4H5M6S` or `P0001-02-03T04:05:06`.
    fn read_iso(&mut self, text: &str) -> Option<()> {
        let (date, time) = text.split_once('t').unwrap_or((text, ""));
        let date_units = [('y', Size::Months(12)), ('m', Size::Months(1)), ('d', Size::Days(1)), ('w', Size::Days(7))];
        let time_units = [('h', HOUR), ('m', MINUTE), ('s', SECOND)].map(|(letter, unit)| (letter, Size::Micros(unit)));
        for (part, units, separator) in [(date, &date_units[..], '-'), (time, &time_units[..], ':')] {
            if part.ends_with(|c: char| c.is_ascii_digit()) {
                let mut numbers = part.split(separator);
                units[..3].iter().zip(numbers.by_ref()).try_for_each(|((_, size), number)| self.add(number, *size))?;
                numbers.next().is_none().then_some(())?;
                continue;
            }
            for item in part.split_inclusive(|c: char| c.is_ascii_alphabetic()) {
                let (_, size) = units.iter().find(|(letter, _)| item.ends_with(*letter))?;
                self.add(&item[..item.len() - 1], *size)?;
            }
        }
        (!self.seen.is_empty()).then_some(())
    }
}

impl Interval {
    /// Reads an interval for a type with these `fields`, which say what a bare number means.
    pub fn parse(text: &str, fields: Fields) -> Result<Self> {
        let lower = text.trim_ascii().to_ascii_lowercase();
        let mut sum = Sum::default();
        let read = match lower.strip_prefix('p') {
            Some(rest) => sum.read_iso(rest),
            None => sum.read_words(&lower, fields),
        };
        let shown = || quoted(text);
        if read.is_none() {
            return Err(
                SqlState::INVALID_DATETIME.error(format!("invalid input syntax for type interval: {}", shown()))
            );
        }
        match Self::checked(sum.months, sum.days, sum.micros) {
            Ok(interval) if !sum.has_overflowed => Ok(interval.fit(fields)),
            _ => Err(state::INTERVAL_OVERFLOW.error(format_args!("interval field value out of range: {}", shown()))),
        }
    }
}

impl Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A positive part has a plus sign if it follows a negative one.
        let mut lead = "";
        for (count, unit) in [(self.months / 12, "year"), (self.months % 12, "mon"), (self.days, "day")] {
            if count != 0 {
                let before = if count < 0 { lead.trim_end_matches('+') } else { lead };
                write!(f, "{before}{count} {unit}{}", if count == 1 { "" } else { "s" })?;
                lead = if count < 0 { " +" } else { " " };
            }
        }
        match self.micros {
            0 if !lead.is_empty() => return Ok(()),
            0.. => f.write_str(lead)?,
            _ => write!(f, "{}-", lead.trim_end_matches('+'))?,
        }
        print::clock(self.micros.unsigned_abs(), f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_style_is_read() {
        let cases = [
            ("1.5 weeks", "10 days 12:00:00"),
            ("1 02:03:04", "1 day 02:03:04"),
            ("@ 1 year -2 mons 3 days ago", "-10 mons -3 days"),
            ("-1-2 +3 4:05", "-1 years -2 mons +3 days 04:05:00"),
            ("P1Y2M3DT4H5M6.5S", "1 year 2 mons 3 days 04:05:06.5"),
            ("P0001-02-03T04:05:06", "1 year 2 mons 3 days 04:05:06"),
            ("1h30m", "01:30:00"),
        ];
        for (text, printed) in cases {
            assert_eq!(Interval::parse(text, Fields::ALL).unwrap().to_string(), printed);
            assert_eq!(Interval::parse(printed, Fields::ALL).unwrap().to_string(), printed);
        }
        for text in ["", "day", "1 day 2 days", "1 fortnight", "é"] {
            assert!(Interval::parse(text, Fields::ALL).is_err(), "{text}");
        }
    }
}
