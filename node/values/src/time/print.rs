//! Dates and times in the ISO style.

use std::fmt::{self, Write};

use super::{Civil, DAY, SECOND, Zone};

/// Writes the day, and returns the era to put after any time.
fn day(days: i64, out: &mut impl Write) -> Result<&'static str, fmt::Error> {
    let date = Civil::of_days(days);
    let (year, is_before_christ) = date.era_year();
    write!(out, "{year:04}-{:02}-{:02}", date.month, date.day)?;
    Ok(if is_before_christ { " BC" } else { "" })
}

pub fn date(days: i32, out: &mut impl Write) -> fmt::Result {
    let end = match days {
        i32::MIN => "-infinity",
        i32::MAX => "infinity",
        _ => day(days.into(), out)?,
    };
    out.write_str(end)
}

/// Writes `hh:mm:ss`, and any fraction of a second.
pub fn clock(micros: u64, out: &mut impl Write) -> fmt::Result {
    let seconds = micros / SECOND as u64;
    write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    match micros % SECOND as u64 {
        0 => Ok(()),
        fraction => out.write_str(format!(".{fraction:06}").trim_end_matches('0')),
    }
}

/// An offset such as `+01` or `-03:30`.
pub fn offset(seconds_east: i32, always_has_minutes: bool) -> String {
    let seconds = seconds_east.abs();
    let mut text = format!("{}{:02}", if seconds_east < 0 { '-' } else { '+' }, seconds / 3600);
    if always_has_minutes || seconds % 3600 != 0 {
        text += &format!(":{:02}", seconds / 60 % 60);
    }
    if seconds % 60 != 0 {
        text += &format!(":{:02}", seconds % 60);
    }
    text
}

/// Writes a timestamp, as local time with its offset if it has a `zone`. JSON has a `T` before the time.
pub fn timestamp(micros: i64, zone: Option<Zone>, is_json: bool, out: &mut impl Write) -> fmt::Result {
    if super::is_infinite(micros) {
        return date(super::timestamp_to_date(micros), out);
    }
    let local = zone.map_or(micros, |zone| zone.local(micros));
    let era = day(local.div_euclid(DAY), out)?;
    out.write_char(if is_json { 'T' } else { ' ' })?;
    clock(local.rem_euclid(DAY) as u64, out)?;
    zone.iter().try_for_each(|zone| out.write_str(&offset(zone.offset(micros), is_json)))?;
    out.write_str(era)
}
