//! Time zones. The rules come from the copy of the IANA database that is built in, so every node has the same.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Mutex, PoisonError};

use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};

use super::{DAY, DAYS_IN_400_YEARS, SECOND, abbreviations, checked_timestamp, is_infinite};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Zone {
    #[default]
    Utc,
    /// Seconds east of Greenwich.
    Fixed(i32),
    Named(&'static Rules),
}

#[derive(Debug)]
pub struct Rules {
    name: String,
    zone: TimeZone,
}

impl PartialEq for Rules {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Rules {}

impl Hash for Rules {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// Each zone is loaded once and never freed. The database has some 600.
fn rules_of(name: &str) -> Option<&'static Rules> {
    static LOADED: Mutex<BTreeMap<String, &'static Rules>> = Mutex::new(BTreeMap::new());
    let mut loaded = LOADED.lock().unwrap_or_else(PoisonError::into_inner);
    let lower = name.to_ascii_lowercase();
    if let Some(rules) = loaded.get(&lower) {
        return Some(rules);
    }
    let zone = jiff::tz::db().get(name).ok()?;
    let rules = Box::leak(Box::new(Rules { name: zone.iana_name()?.to_owned(), zone }));
    Some(loaded.entry(lower).or_insert(rules))
}

/// Reads `h`, `h:mm` or `h:mm:ss`, with or without a sign, as seconds.
fn signed_seconds(text: &str) -> Option<i32> {
    let mut parts = text.strip_prefix(['+', '-']).unwrap_or(text).split(':');
    let mut next = |most: u8| parts.next().map_or(Some(0), |it| it.parse::<u8>().ok().filter(|it| *it <= most));
    let seconds = i32::from(next(167)?) * 3600 + i32::from(next(59)?) * 60 + i32::from(next(59)?);
    parts.next().is_none().then_some(if text.starts_with('-') { -seconds } else { seconds })
}

impl Zone {
    pub fn fixed(seconds_east: i32) -> Self {
        if seconds_east == 0 { Self::Utc } else { Self::Fixed(seconds_east) }
    }

    /// Parses the `TimeZone` setting: an IANA name, a number of hours east, or POSIX's `UTC+2`, which counts west.
    pub fn parse(name: &str) -> Result<Self> {
        match name.parse::<f64>() {
            Ok(hours) if hours.abs() < 168.0 => Ok(Self::fixed((hours * 3600.0).round() as i32)),
            _ => Self::parse_name(name),
        }
    }

    /// Parses a zone in a timestamp or a function's argument, where an abbreviation goes before a name.
    pub fn parse_argument(name: &str) -> Result<Self> {
        abbreviations::offset_of(name).map_or_else(|| Self::parse_name(name), |seconds| Ok(Self::fixed(seconds)))
    }

    fn parse_name(name: &str) -> Result<Self> {
        let posix = || signed_seconds(name.rsplit('>').next()?.trim_start_matches(char::is_alphabetic));
        match rules_of(name) {
            Some(rules) if ["UTC", "Etc/UTC", "GMT"].contains(&rules.name.as_str()) => Ok(Self::Utc),
            Some(rules) => Ok(Self::Named(rules)),
            None => posix().map(|west| Self::fixed(-west)).ok_or_else(|| {
                SqlState::INVALID_PARAMETER.error(format_args!("time zone {} is not known", quoted(name)))
            }),
        }
    }

    /// An instant that the library can take, and that has the same rules: the calendar repeats every 400 years.
    fn within_reach(instant: i64) -> jiff::Timestamp {
        const CYCLE: i64 = DAYS_IN_400_YEARS * 86_400;
        let seconds = instant.div_euclid(SECOND);
        let seconds = if seconds > 2 * CYCLE { seconds % CYCLE + CYCLE } else { seconds.max(-2 * CYCLE) };
        jiff::Timestamp::from_second(seconds).unwrap_or_default()
    }

    /// Seconds east of Greenwich at an instant.
    pub fn offset(self, instant: i64) -> i32 {
        match self {
            Self::Utc => 0,
            Self::Fixed(seconds) => seconds,
            Self::Named(rules) => rules.zone.to_offset(Self::within_reach(instant)).seconds(),
        }
    }

    pub fn abbreviation(self, instant: i64) -> String {
        match self {
            Self::Utc => "UTC".into(),
            Self::Fixed(seconds) => super::print::offset(seconds, false),
            Self::Named(rules) => rules.zone.to_offset_info(Self::within_reach(instant)).abbreviation().into(),
        }
    }

    /// Converts an instant to local time. Both are microseconds since 1970.
    pub fn local(self, instant: i64) -> i64 {
        if is_infinite(instant) { instant } else { instant.saturating_add(i64::from(self.offset(instant)) * SECOND) }
    }

    /// Converts local time to an instant. A time that occurs twice is taken for the later; one that the clocks skip
    /// uses the offset from before the change.
    pub fn instant(self, local: i64) -> Result<i64> {
        if is_infinite(local) {
            return Ok(local);
        }
        let by = |shift: i64| local.saturating_sub(i64::from(self.offset(local.saturating_add(shift))) * SECOND);
        let after = by(DAY);
        checked_timestamp(if self.local(after) == local { after } else { by(-DAY) }.into())
    }
}

/// Writes a form that [`Zone::parse`] reads.
impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Utc => f.write_str("UTC"),
            Self::Named(rules) => f.write_str(&rules.name),
            Self::Fixed(east) => {
                write!(f, "<{}>{}", super::print::offset(*east, false), super::print::offset(-east, false))
            }
        }
    }
}

impl Serialize for Zone {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Zone {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}
