//! Time zones, and the conversions that depend on one.

use std::fmt;

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use windrow_codec::text::{DAY_MICROS, has_offset, quoted};
use windrow_codec::{Result, Rounding, SqlState, Type, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Zone {
    #[default]
    Utc,
    /// Minutes east of Greenwich.
    Fixed(i32),
    Named(Tz),
}

/// A session's zone, and when its transaction began, in microseconds since 1970.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    pub zone: Zone,
    pub now: i64,
}

impl Zone {
    /// Parses an IANA name, a number of hours east, or POSIX's `UTC+2`, which counts west.
    pub fn parse(name: &str) -> Result<Self> {
        let posix = || {
            let offset = name.rsplit('>').next()?.trim_start_matches(char::is_alphabetic);
            let (hours, minutes) = offset.trim_start_matches(['+', '-']).split_once(':').unwrap_or((offset, "0"));
            let minutes = i32::from(hours.trim_start_matches(['+', '-']).parse::<u8>().ok()?) * 60
                + i32::from(minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?);
            Some(if offset.starts_with('-') { minutes } else { -minutes })
        };
        let named = TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(name));
        let hours = name.parse::<f64>().ok().filter(|hours| hours.is_finite());
        match (named, hours.map(|hours| (hours * 60.0).round() as i32).or_else(posix)) {
            (Some(Tz::UTC | Tz::Etc__UTC | Tz::GMT), _) | (None, Some(0)) => Ok(Self::Utc),
            (Some(zone), _) => Ok(Self::Named(*zone)),
            (None, Some(minutes @ -959..=959)) => Ok(Self::Fixed(minutes)),
            _ => Err(SqlState::INVALID_PARAMETER.error(format_args!("time zone {} is not known", quoted(name)))),
        }
    }

    fn offset_micros(self, instant: i64) -> i64 {
        let seconds = match (self, DateTime::from_timestamp_micros(instant)) {
            (Self::Fixed(minutes), _) => minutes * 60,
            (Self::Named(zone), Some(at)) => zone.offset_from_utc_datetime(&at.naive_utc()).fix().local_minus_utc(),
            _ => 0,
        };
        i64::from(seconds) * 1_000_000
    }

    /// Converts an instant to local time. Both are microseconds since 1970.
    pub fn local(self, instant: i64) -> i64 {
        instant.saturating_add(self.offset_micros(instant))
    }

    /// Converts local time to an instant. A time that occurs twice is taken for the later; one that the clocks skip
    /// uses the offset from before the change.
    pub fn instant(self, local: i64) -> i64 {
        let by = |shift: i64| local.saturating_sub(self.offset_micros(local.saturating_add(shift)));
        Some(by(DAY_MICROS)).filter(|after| self.local(*after) == local).unwrap_or_else(|| by(-DAY_MICROS))
    }

    /// Formats an instant as local time with its offset.
    pub fn text(self, instant: i64) -> String {
        let offset = self.offset_micros(instant) / 1_000_000;
        let sign = if offset < 0 { '-' } else { '+' };
        let seconds = offset.abs();
        let offset = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
        let kept = if seconds % 60 != 0 { 8 } else { 2 + 3 * usize::from(seconds % 3600 != 0) };
        format!("{}{sign}{}", Value::Timestamp(self.local(instant)), &offset[..kept])
    }

    /// [`Value::cast`], as SQL does it, with local times taken to be in this zone.
    #[inline]
    pub fn cast(self, value: Value<'_>, ty: Type, rounding: Rounding) -> Result<Value<'_>> {
        // A float cast to NUMERIC keeps only its reliable digits (6 or 15), so that 13.004999999999999 rounds up.
        let value = match (value, ty, rounding) {
            (Value::Real(v), Type::Numeric { .. }, Rounding::Round) if v.is_finite() => format!("{v:.5e}").into(),
            (Value::Double(v), Type::Numeric { .. }, Rounding::Round) if v.is_finite() => format!("{v:.14e}").into(),
            (other, ..) => other,
        };
        if self == Self::Utc { value } else { self.shifted(value, ty, rounding)? }.cast(ty, rounding)
    }

    fn shifted(self, value: Value<'_>, ty: Type, rounding: Rounding) -> Result<Value<'_>> {
        let is_local = match &value {
            Value::Text(text) => ty == Type::TimestampTz && !has_offset(text),
            other => ty == Type::TimestampTz && matches!(other, Value::Timestamp(_) | Value::Date(_)),
        };
        Ok(match (if is_local { value.cast(Type::Timestamp, rounding)? } else { value }, ty) {
            (Value::Timestamp(local), Type::TimestampTz) => Value::TimestampTz(self.instant(local)),
            (Value::TimestampTz(instant), Type::Timestamp | Type::Date) => Value::Timestamp(self.local(instant)),
            (Value::TimestampTz(instant), _) if ty.is_text() => self.text(instant).into(),
            (other, _) => other,
        })
    }
}

/// Writes a form that [`Zone::parse`] reads.
impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Utc => f.write_str("UTC"),
            Self::Named(zone) => f.write_str(zone.name()),
            Self::Fixed(east) => {
                let clock = format!("{:02}:{:02}", east.abs() / 60, east.abs() % 60);
                let clock = clock.trim_end_matches(":00");
                let signs = if *east < 0 { ["-", "+"] } else { ["+", "-"] };
                write!(f, "<{}{clock}>{}{clock}", signs[0], signs[1])
            }
        }
    }
}
