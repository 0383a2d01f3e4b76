//! `to_date` and `to_timestamp`: reading a date and a time by a template.

use std::collections::BTreeMap;

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_values::time::{self, Civil, HOUR, JULIAN_EPOCH, MINUTE, MONTHS, SECOND, WEEKDAYS, overflow};
use windrow_values::{Datum, Zone, unsupported};

use super::dates::{KEYS, take_suffix};
use super::{Piece, pieces, roman};

fn malformed(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_DATETIME.error(cause)
}

/// For a key word that is a number, the field that it sets and its usual digits.
fn number_field(key: &'static str) -> Option<(&'static str, usize)> {
    Some(match key {
        "YYYY" | "YYY" | "YY" | "Y" => ("year", key.len()),
        "IYYY" | "IYY" | "IY" | "I" => ("ISO year", key.len()),
        "HH" | "HH12" | "HH24" => ("hour", 2),
        "MM" | "DD" | "MI" | "SS" | "WW" | "IW" | "CC" | "TZH" | "TZM" => (key, 2),
        "D" | "ID" | "W" | "Q" => (key, 1),
        "DDD" | "IDDD" => (key, 3),
        "SSSS" | "SSSSS" => ("SSSS", 5),
        "J" => (key, 7),
        "MS" => (key, 3),
        "US" => (key, 6),
        _ => ("US", key.strip_prefix("FF")?.parse().ok()?),
    })
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    fields: BTreeMap<&'static str, i64>,
    /// A separator that was skipped just before, and could be an offset's sign.
    skipped: Option<char>,
}

impl Reader<'_> {
    fn set(&mut self, field: &'static str, value: i64) -> Result<()> {
        match self.fields.insert(field, value) {
            Some(earlier) if earlier != value && earlier != 0 => {
                Err(malformed(format_args!("conflicting values for {field} in the template")))
            }
            _ => Ok(()),
        }
    }

    fn get(&self, field: &str) -> Option<i64> {
        self.fields.get(field).copied()
    }

    /// Takes the longest of `words` that comes next, and gives its place.
    fn word<T: AsRef<str>>(&mut self, key: &str, words: impl IntoIterator<Item = T>) -> Result<i64> {
        let is_next = |word: &str| self.rest.get(..word.len()).is_some_and(|next| next.eq_ignore_ascii_case(word));
        let found =
            (0..).zip(words).filter(|(_, word)| is_next(word.as_ref())).max_by_key(|(_, word)| word.as_ref().len());
        let (place, word) =
            found.ok_or_else(|| malformed(format_args!("invalid value {} for \"{key}\"", quoted(self.rest))))?;
        self.rest = &self.rest[word.as_ref().len()..];
        Ok(place)
    }

    /// Takes a number and counts its characters. It has exactly `width` of them if another number follows at once.
    fn number(&mut self, key: &str, width: Option<usize>) -> Result<(i64, usize)> {
        self.rest = self.rest.trim_ascii_start();
        let signed = usize::from(self.rest.starts_with(['+', '-']));
        let length = signed + self.rest[signed..].bytes().take_while(u8::is_ascii_digit).count();
        if length == signed || width.is_some_and(|width| length < width) {
            return Err(malformed(format_args!("invalid value {} for \"{key}\"", quoted(self.rest))));
        }
        let digits;
        (digits, self.rest) = self.rest.split_at(width.unwrap_or(length));
        Ok((digits.parse::<i32>().map_err(|_| overflow("a value in the source string"))?.into(), digits.len()))
    }

    fn read_number(&mut self, key: &'static str, field: &'static str, width: Option<usize>) -> Result<()> {
        if key == "TZH" {
            let is_west = self.rest.starts_with('-') || !self.rest.starts_with('+') && self.skipped == Some('-');
            self.rest = self.rest.trim_start_matches(['+', '-']);
            self.set("is west", is_west.into())?;
        } else if key == "HH" || key == "HH12" {
            self.set("has 12 hours", 1)?;
        }
        let (number, digits) = self.number(key, width)?;
        let number = match field {
            "MS" => number * 10i64.pow(3u32.saturating_sub(digits as u32)),
            "US" => number * 10i64.pow(6u32.saturating_sub(digits as u32)),
            // A year of few digits is the one nearest to 2020.
            "year" | "ISO year" if key.len() < 4 && digits < 4 => match number {
                ..70 | 100..520 => number + 2000,
                70..100 => number + 1900,
                _ => number + 1000,
            },
            _ => number,
        };
        if let Some(digits) = key.strip_prefix("FF") {
            self.set("digits", digits.parse().unwrap_or(6))?;
        }
        self.set(field, number)
    }

    fn read_word(&mut self, key: &'static str) -> Result<()> {
        let (field, value) = match key {
            "MONTH" => ("MM", self.word(key, MONTHS)? + 1),
            "MON" => ("MM", self.word(key, MONTHS.map(|name| &name[..3]))? + 1),
            "RM" => ("MM", self.word(key, (1..=12).map(roman))? + 1),
            "DAY" => ("D", self.word(key, WEEKDAYS)? + 1),
            "DY" => ("D", self.word(key, WEEKDAYS.map(|name| &name[..3]))? + 1),
            "AM" | "PM" | "A.M." | "P.M." => {
                self.set("has 12 hours", 1)?;
                ("PM", self.word(key, ["AM", "PM", "A.M.", "P.M."])? % 2)
            }
            "AD" | "BC" | "A.D." | "B.C." => ("BC", self.word(key, ["AD", "BC", "A.D.", "B.C."])? % 2),
            "Y,YYY" => {
                let thousands = self.number(key, None)?.0;
                self.word(key, [","])?;
                ("year", thousands * 1000 + self.number(key, Some(3))?.0)
            }
            _ => return Err(unsupported(format_args!("reading the formatting field \"{key}\""))),
        };
        self.set(field, value)
    }

    fn read(&mut self, template: &str) -> Result<()> {
        let pieces = pieces(template, KEYS);
        let mut rest = &pieces[..];
        let mut is_fixed = false;
        let mut is_free = false;
        // Spaces after a field may stand for the template's next characters.
        let mut spare = 0;
        while let Some(piece) = rest.split_off_first().filter(|_| !self.rest.is_empty()) {
            let is_separator = |c: char| c.is_ascii() && !c.is_ascii_alphanumeric();
            match *piece {
                Piece::Key("FX", _) => is_fixed = true,
                Piece::Key("FM" | "TM", _) => is_free = true,
                Piece::Char { c, is_quoted } => {
                    let is_loose = !is_fixed && !is_quoted && is_separator(c);
                    let takes = if is_loose { self.rest.starts_with(is_separator) } else { is_fixed || spare == 0 };
                    self.skipped = self.rest.chars().next().filter(|_| takes);
                    self.rest = &self.rest[self.skipped.map_or(0, char::len_utf8)..];
                    spare -= usize::from(!takes && spare > 0);
                }
                Piece::Key(key, _) => {
                    if !is_fixed {
                        self.rest = self.rest.trim_ascii_start();
                    }
                    let has_suffix = take_suffix(&mut rest).is_some();
                    let is_number_next =
                        matches!(rest.first(), Some(Piece::Key(next, _)) if number_field(next).is_some());
                    match number_field(key) {
                        Some((field, width)) => {
                            self.read_number(key, field, (is_number_next && !is_free && !has_suffix).then_some(width))?
                        }
                        None => self.read_word(key)?,
                    }
                    self.rest = self.rest.get(if has_suffix { 2 } else { 0 }..).unwrap_or_default();
                    spare = if is_fixed { 0 } else { self.rest.len() - self.rest.trim_ascii_start().len() };
                    self.rest = &self.rest[spare..];
                    is_free = false;
                }
            }
        }
        Ok(())
    }

    /// Days since 1970.
    fn days(&self) -> Result<i64> {
        let has_any = |fields: &[&str]| fields.iter().any(|field| self.get(field).is_some());
        let is_iso = has_any(&["ISO year", "IW", "ID", "IDDD"]);
        if is_iso && has_any(&["year", "MM", "DD", "DDD", "WW", "W"]) {
            return Err(malformed("invalid combination of date conventions"));
        } else if let Some(julian) = self.get("J") {
            return Ok(julian - JULIAN_EPOCH);
        }
        let written = match (self.get("year").or(self.get("ISO year")), self.get("CC")) {
            (Some(year), Some(century)) if year % 100 == 0 => century * 100,
            (Some(year), Some(century)) => (century - 1) * 100 + year % 100,
            (None, Some(century)) => (century - 1) * 100 + 1,
            (year, None) => year.unwrap_or(0),
        };
        let signed = if self.get("BC") == Some(1) { -written } else { written };
        let year = signed + i64::from(signed < 0);
        let week_start = |week: i64| (week - 1) * 7 + 1;
        if is_iso {
            let day = self.get("ID").or(self.get("D").map(|day| (day + 5) % 7 + 1)).unwrap_or(1);
            return Ok(time::iso_year_start(year)
                + self.get("IDDD").unwrap_or(week_start(self.get("IW").unwrap_or(1)) + day - 1)
                - 1);
        }
        let one_at_least = |number: Option<i64>| number.filter(|number| *number != 0).unwrap_or(1);
        let date = Civil {
            year,
            month: one_at_least(self.get("MM")),
            day: one_at_least(self.get("DD").or(self.get("W").map(week_start))),
        };
        let days = match self.get("DDD").or(self.get("WW").map(week_start)).filter(|_| !has_any(&["MM", "DD"])) {
            Some(day) => Some(date.days() + day - 1).filter(|days| Civil::of_days(*days).year == year),
            None => date.checked_days(),
        };
        days.ok_or_else(|| overflow("date/time field value"))
    }

    /// Microseconds since midnight.
    fn micros(&self) -> Result<i64> {
        let field = |name| self.get(name).unwrap_or(0);
        let mut hour = field("hour");
        if field("has 12 hours") == 1 {
            if !(1..=12).contains(&hour) {
                return Err(malformed(format_args!("hour \"{hour}\" is invalid for the 12-hour clock")));
            }
            hour = hour % 12 + 12 * field("PM");
        }
        let fraction = field("MS") * 1000 + field("US");
        let limits = [(hour, 24), (field("MI"), 60), (field("SS"), 60), (field("SSSS"), 86_400), (fraction, SECOND)];
        if limits.iter().any(|(value, end)| !(0..*end).contains(value)) {
            return Err(overflow("date/time field value"));
        }
        let fraction = time::round_micros(fraction, self.get("digits").unwrap_or(6) as u8);
        Ok(hour * HOUR + field("MI") * MINUTE + (field("SS") + field("SSSS")) * SECOND + fraction)
    }
}

pub fn to_date(text: &str, template: &str) -> Result<Datum> {
    let mut reader = Reader { rest: text, ..Reader::default() };
    reader.read(template)?;
    reader.micros()?;
    time::checked_date(reader.days()?).map(Datum::Date)
}

pub fn to_timestamp(text: &str, template: &str, zone: Zone) -> Result<Datum> {
    let mut reader = Reader { rest: text, ..Reader::default() };
    reader.read(template)?;
    let zone = match (reader.get("TZH"), reader.get("TZM").unwrap_or(0)) {
        (None, _) => zone,
        (Some(hours @ ..=15), minutes @ 0..60) => {
            Zone::fixed((hours * 3600 + minutes * 60) as i32 * if reader.get("is west") == Some(1) { -1 } else { 1 })
        }
        _ => return Err(windrow_values::state::INVALID_ZONE_OFFSET.error("time zone displacement out of range")),
    };
    zone.instant(time::timestamp_at(reader.days()?, reader.micros()?)?).map(Datum::TimestampTz)
}
