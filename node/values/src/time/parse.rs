//! Reading dates and times in the spellings that PostgreSQL takes.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};

use super::{
    Civil, Clock, DAY, DateOrder, HOUR, JULIAN_EPOCH, MINUTE, SECOND, Zone, abbreviations, checked_date, timestamp_at,
};
use crate::state;

pub const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const WEEKDAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
/// Bytes in a date or time, beyond which it cannot be valid.
const TEXT_BYTES_MAX: usize = 200;

enum Fault {
    Syntax,
    Range,
    Offset,
    Zone,
}

type Step<T = ()> = Result<T, Fault>;

#[derive(Default)]
struct Parts {
    /// The numbers of the date in the order written, each with its count of digits.
    numbers: Vec<(i64, usize)>,
    /// A month given by name, and how many numbers came before it.
    named_month: Option<(i64, usize)>,
    /// Days since 1970, where a word or a single number gives the whole date.
    days: Option<i64>,
    time: Option<i64>,
    is_afternoon: Option<bool>,
    is_before_christ: bool,
    zone: Option<Zone>,
    /// `i64::MIN` or `i64::MAX` for an infinity, or the instant that `now` or `epoch` means.
    instant: Option<i64>,
    wants_time_only: bool,
    order: DateOrder,
}

fn set<T>(place: &mut Option<T>, value: T) -> Step {
    place.replace(value).map_or(Ok(()), |_| Err(Fault::Syntax))
}

fn number(digits: &str) -> Step<i64> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Fault::Syntax);
    }
    digits.parse::<i32>().map(i64::from).map_err(|_| Fault::Range)
}

/// The microseconds that the digits after a second's point stand for.
pub(super) fn fraction_micros(digits: &str) -> Option<i64> {
    let is_valid = digits.bytes().all(|byte| byte.is_ascii_digit());
    format!("0.{digits}0").parse::<f64>().ok().filter(|_| is_valid).map(|it| (it * 1e6).round_ties_even() as i64)
}

fn time_of_day(hours: i64, minutes: i64, seconds: i64, fraction: &str) -> Step<i64> {
    let micros = hours * HOUR + minutes * MINUTE + seconds * SECOND + fraction_micros(fraction).ok_or(Fault::Syntax)?;
    if minutes > 59 || seconds > 60 || micros > DAY { Err(Fault::Range) } else { Ok(micros) }
}

/// The position of the name that `word` is, in full or by its first three letters or more.
fn named(word: &str, names: &[&str]) -> Option<i64> {
    let is_short = word.len() == 3 || ["sept", "tues", "weds", "thur", "thurs"].contains(&word);
    let means = |name: &&str| name.eq_ignore_ascii_case(word) || is_short && name[..3].eq_ignore_ascii_case(&word[..3]);
    names.iter().position(means).map(|place| place as i64)
}

impl Parts {
    fn has_date(&self) -> bool {
        self.days.is_some() || self.numbers.len() + usize::from(self.named_month.is_some()) >= 3
    }

    fn read(text: &str, clock: Clock, wants_time_only: bool) -> Step<Self> {
        if text.len() > TEXT_BYTES_MAX || !text.is_ascii() {
            return Err(Fault::Syntax);
        }
        let lower = text.to_ascii_lowercase();
        let mut rest = lower.as_str();
        let mut parts = Self { wants_time_only, order: clock.date_order, ..Self::default() };
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ',');
            let used = match rest.bytes().next() {
                None => return Ok(parts),
                Some(b'0'..=b'9') => parts.digits(rest)?,
                Some(b'a'..=b'z') => parts.word(rest, clock)?,
                Some(b'+' | b'-') => parts.signed(rest)?,
                Some(_) => return Err(Fault::Syntax),
            };
            rest = &rest[used..];
        }
    }

    /// Each of these three takes the field that `text` begins with, and returns its length.
    fn digits(&mut self, text: &str) -> Step<usize> {
        let span = |fits: &dyn Fn(char) -> bool| &text[..text.find(|c| !fits(c)).unwrap_or(text.len())];
        let first = span(&|c| c.is_ascii_digit());
        let after = &text.as_bytes()[first.len()..];
        let is_time = self.has_date() || self.wants_time_only && after.first() != Some(&b'/');
        match after {
            [b':', ..] => {
                let field = span(&|c| c.is_ascii_digit() || c == ':' || c == '.');
                let (whole, fraction) = field.split_once('.').unwrap_or((field, ""));
                let time = match whole.split(':').map(number).collect::<Step<Vec<_>>>()?[..] {
                    [minutes, seconds] if field.contains('.') => time_of_day(0, minutes, seconds, fraction)?,
                    [hours, minutes] => time_of_day(hours, minutes, 0, "")?,
                    [hours, minutes, seconds] => time_of_day(hours, minutes, seconds, fraction)?,
                    _ => return Err(Fault::Syntax),
                };
                set(&mut self.time, time).map(|()| field.len())
            }
            [separator @ (b'-' | b'/' | b'.'), next, ..]
                if !self.has_date() && (!is_time || text[first.len() + 1..].contains(char::from(*separator))) =>
            {
                let has_name = next.is_ascii_alphabetic();
                let field =
                    span(&|c| c.is_ascii_digit() || c as u8 == *separator || has_name && c.is_ascii_alphabetic());
                self.date_field(field)
            }
            _ if is_time => {
                let field = span(&|c| c.is_ascii_digit() || c == '.');
                let fraction = field.get(first.len() + 1..).unwrap_or("");
                let time = match (first.len(), number(first)?) {
                    (4, all) => time_of_day(all / 100, all % 100, 0, fraction)?,
                    (6, all) => time_of_day(all / 10_000, all / 100 % 100, all % 100, fraction)?,
                    _ => return Err(Fault::Syntax),
                };
                set(&mut self.time, time).map(|()| field.len())
            }
            _ if first.len() >= 6 && self.numbers.is_empty() && self.named_month.is_none() => {
                let (year, rest) = first.split_at(first.len() - 4);
                self.numbers = vec![(number(year)?, year.len()), (number(&rest[2..])?, 2)];
                self.named_month = Some((number(&rest[..2])?, usize::MAX));
                Ok(first.len())
            }
            _ => self.date_field(first),
        }
    }

    fn date_field(&mut self, field: &str) -> Step<usize> {
        for part in field.split(['-', '/', '.']) {
            match named(part, &MONTHS) {
                Some(month) => set(&mut self.named_month, (month + 1, self.numbers.len()))?,
                None => self.numbers.push((number(part)?, part.len())),
            }
        }
        if let [(year, 3..), (day @ 1..=366, 3)] = self.numbers[..] {
            self.numbers.clear();
            set(&mut self.days, Civil { year, month: 1, day }.days())?;
        }
        Ok(field.len())
    }

    fn word(&mut self, text: &str, clock: Clock) -> Step<usize> {
        let span = |fits: &dyn Fn(char) -> bool| &text[..text.find(|c| !fits(c)).unwrap_or(text.len())];
        let word = span(&|c| c.is_ascii_alphabetic());
        let after = &text[word.len()..];
        let today = clock.zone.local(clock.now).div_euclid(DAY);
        match word {
            "t" if after.starts_with(|c: char| c.is_ascii_digit()) => {}
            "j" => {
                let field = span(&|c| c.is_ascii_alphanumeric());
                return set(&mut self.days, number(&field[1..])? - JULIAN_EPOCH).map(|()| field.len());
            }
            "at" | "on" | "ad" => {}
            "bc" => self.is_before_christ = true,
            "am" | "pm" => set(&mut self.is_afternoon, word == "pm")?,
            "infinity" => set(&mut self.instant, i64::MAX)?,
            "now" => set(&mut self.instant, clock.now)?,
            "epoch" => {
                self.zone = Some(Zone::Utc);
                set(&mut self.instant, 0)?;
            }
            "today" => set(&mut self.days, today)?,
            "tomorrow" => set(&mut self.days, today + 1)?,
            "yesterday" => set(&mut self.days, today - 1)?,
            "allballs" => set(&mut self.time, 0)?,
            _ if named(word, &WEEKDAYS).is_some() => {}
            _ if named(word, &MONTHS).is_some() => {
                return self
                    .date_field(span(&|c| c.is_ascii_alphanumeric() || "-/.".contains(c)).trim_end_matches('.'));
            }
            _ => {
                let name = span(&|c| c.is_ascii_alphanumeric() || "/_+-:".contains(c));
                let is_plain_word = name == word && abbreviations::offset_of(word).is_none();
                let fault = if is_plain_word || !name.contains('/') { Fault::Syntax } else { Fault::Zone };
                return set(&mut self.zone, Zone::parse_argument(name).map_err(|_| fault)?).map(|()| name.len());
            }
        }
        Ok(word.len())
    }

    fn signed(&mut self, text: &str) -> Step<usize> {
        let is_negative = text.starts_with('-');
        let unsigned = text[1..].trim_start();
        let skipped = text.len() - unsigned.len();
        if unsigned.starts_with("infinity") {
            return set(&mut self.instant, if is_negative { i64::MIN } else { i64::MAX }).map(|()| skipped + 8);
        }
        let field = &unsigned[..unsigned.find(|c: char| !c.is_ascii_digit() && c != ':').unwrap_or(unsigned.len())];
        let (hours, minutes, seconds) = match field.split(':').map(number).collect::<Step<Vec<_>>>()?[..] {
            [both] if field.len() > 2 => (both / 100, both % 100, 0),
            [hours] => (hours, 0, 0),
            [hours, minutes] => (hours, minutes, 0),
            [hours, minutes, seconds] => (hours, minutes, seconds),
            _ => return Err(Fault::Syntax),
        };
        if hours > 15 || minutes > 59 || seconds > 59 {
            return Err(Fault::Offset);
        }
        let east = (hours * 3600 + minutes * 60 + seconds) as i32;
        set(&mut self.zone, Zone::fixed(if is_negative { -east } else { east })).map(|()| skipped + field.len())
    }

    fn date(&self) -> Step<i64> {
        let (year, month, day) = match (self.days, self.named_month, &self.numbers[..]) {
            (Some(days), None, []) => return Ok(days),
            (None, None, [day @ (_, ..=2), month, year]) if self.order == DateOrder::DayFirst => {
                (*year, month.0, day.0)
            }
            (None, None, [year, month, day]) if self.order == DateOrder::YearFirst => (*year, month.0, day.0),
            (None, Some((month, _)), [year, day @ (_, ..=2)]) if self.order == DateOrder::YearFirst => {
                (*year, month, day.0)
            }
            (None, None, [year @ (_, 3..), month, day]) | (None, None, [month, day, year]) => (*year, month.0, day.0),
            (None, Some((month, usize::MAX)), [year, day]) | (None, Some((month, _)), [year @ (_, 3..), day]) => {
                (*year, month, day.0)
            }
            (None, Some((month, _)), [day, year]) => (*year, month, day.0),
            _ => return Err(Fault::Syntax),
        };
        let year = match year {
            (0, _) if self.is_before_christ => return Err(Fault::Range),
            (year, _) if self.is_before_christ => 1 - year,
            (year, ..=2) => year + if year < 70 { 2000 } else { 1900 },
            (0, _) => return Err(Fault::Range),
            (year, _) => year,
        };
        Civil { year, month, day }.checked_days().ok_or(Fault::Range)
    }

    fn time(&self) -> Step<i64> {
        let time = self.time.unwrap_or(0);
        match self.is_afternoon {
            None => Ok(time),
            Some(_) if time >= 13 * HOUR => Err(Fault::Range),
            Some(is_afternoon) => Ok(time % (12 * HOUR) + if is_afternoon { 12 * HOUR } else { 0 }),
        }
    }

    /// The local time of the instant that a word stands for, if there is one.
    fn special(&self, clock: Clock) -> Step<Option<i64>> {
        let has_more = self.time.is_some() || self.days.is_some() || !self.numbers.is_empty();
        match self.instant {
            Some(_) if has_more => Err(Fault::Syntax),
            instant => Ok(instant.map(|instant| self.zone.unwrap_or(clock.zone).local(instant))),
        }
    }
}

fn explained<T>(text: &str, ty: &str, read: impl FnOnce() -> Step<T>) -> Result<T> {
    read().map_err(|fault| {
        let text = quoted(text);
        match fault {
            Fault::Syntax => {
                SqlState::INVALID_DATETIME.error(format_args!("invalid input syntax for type {ty}: {text}"))
            }
            Fault::Range => SqlState::DATETIME_OVERFLOW.error(format_args!("date/time field out of range: {text}")),
            Fault::Offset => state::INVALID_ZONE_OFFSET.error(format_args!("time zone offset out of range: {text}")),
            Fault::Zone => SqlState::INVALID_PARAMETER.error(format_args!("the time zone in {text} is not known")),
        }
    })
}

pub fn parse_date(text: &str, clock: Clock) -> Result<i32> {
    explained(text, "date", || {
        let parts = Parts::read(text, clock, false)?;
        match parts.special(clock)? {
            Some(local) => Ok(super::timestamp_to_date(local)),
            None => parts.time().and(checked_date(parts.date()?).map_err(|_| Fault::Range)),
        }
    })
}

pub fn parse_time(text: &str, clock: Clock) -> Result<i64> {
    explained(text, "time", || {
        let parts = Parts::read(text, clock, true)?;
        match (parts.special(clock)?, parts.time) {
            (Some(local), _) if parts.instant == Some(clock.now) => Ok(local.rem_euclid(DAY)),
            (None, Some(_)) if parts.numbers.is_empty() => parts.time(),
            (None, Some(_)) => parts.date().and(parts.time()),
            _ => Err(Fault::Syntax),
        }
    })
}

/// Gives microseconds since 1970. A zone in the text counts only if the type `has_zone`.
pub fn parse_timestamp(text: &str, clock: Clock, has_zone: bool) -> Result<i64> {
    explained(text, if has_zone { "timestamp with time zone" } else { "timestamp" }, || {
        let parts = Parts::read(text, clock, false)?;
        if let (Some(local), Some(instant)) = (parts.special(clock)?, parts.instant) {
            return Ok(if has_zone { instant } else { local });
        }
        let local = timestamp_at(parts.date()?, parts.time()?).map_err(|_| Fault::Range)?;
        if has_zone { parts.zone.unwrap_or(clock.zone).instant(local).map_err(|_| Fault::Range) } else { Ok(local) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Datum;

    #[test]
    fn the_usual_spellings_are_read() {
        let spellings = [
            "2024-03-09 14:05:00+00",
            "2024-03-09T15:05+01:00",
            "March 9, 2024 2:05 PM",
            "3/9/24 06:05 PST",
            "09-Mar-2024 14:05Z",
            "20240309T140500",
            "2024.069 14:05",
            "Sat Mar 09 09:05:00 2024 America/New_York",
            "J2460379 14:05",
            "2024/03/09 11:35 -0230",
        ];
        for text in spellings {
            let instant = parse_timestamp(text, Clock::default(), true).unwrap();
            assert_eq!(Datum::TimestampTz(instant).to_text(Zone::Utc), "2024-03-09 14:05:00+00", "{text}");
        }
        for (text, state) in [("2023-02-29", "22008"), ("2024-03", "22007"), ("2024-03-09 1:00+16", "22009")] {
            assert_eq!(parse_timestamp(text, Clock::default(), true).unwrap_err().state().0, state);
        }
    }
}
