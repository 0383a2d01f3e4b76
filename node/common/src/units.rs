//! Quantities as people write them in flags and settings.

use std::time::Duration;

pub fn parse_short_time(text: &str) -> Result<Duration, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit =
        [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)].into_iter().find(|(name, _)| *name == unit.trim());
    let milliseconds = number.trim().parse::<u32>().ok().zip(unit).map(|(number, (_, unit))| u64::from(number) * unit);
    milliseconds.map(Duration::from_millis).ok_or_else(|| "give a time with its unit, such as 250ms or 5s".into())
}
