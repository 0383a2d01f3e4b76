//! Quantities as people write them in flags and settings.

use std::time::Duration;

/// The longest duration accepted. Adding it to a reading of a clock cannot overflow.
const TIME_MAX: Duration = Duration::from_hours(u32::MAX as u64);

/// Reads a time with its units, such as `250ms` or `1h 30m`.
pub fn time_with_units(text: &str) -> Option<Duration> {
    let text = text.trim();
    // `humantime` would take `10M` for ten months, and `1 000s` or `1 5m` for one number.
    let words: Vec<_> = text.split_whitespace().collect();
    let splits_number = |pair: &[&str]| pair[0].ends_with(char::is_numeric) && pair[1].starts_with(char::is_numeric);
    if text.contains('M') || words.windows(2).any(splits_number) {
        return None;
    }
    let time = humantime::parse_duration(text.strip_prefix('+').unwrap_or(text)).ok()?;
    (time <= TIME_MAX).then_some(time)
}

pub fn parse_short_time(text: &str) -> Result<Duration, String> {
    time_with_units(text).ok_or_else(|| "give a time with its unit, such as 250ms or 5s".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_they_are_written() {
        let times =
            [("250ms", 250), (" 5 s ", 5000), ("+2m", 120_000), ("0s", 0), ("1h 30m", 5_400_000), ("1.5s", 1500)];
        for (text, milliseconds) in times {
            assert_eq!(time_with_units(text), Some(Duration::from_millis(milliseconds)), "{text}");
        }
        assert_eq!(time_with_units("4294967295h"), Some(TIME_MAX));
        for text in ["", "5", "-1s", "10M", "1 5m", "1,5s", "4294967296h", "soon"] {
            assert_eq!(time_with_units(text), None, "{text}");
        }
    }
}
