//! Converts dates and times, as people write them, to ISO 8601.

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Order {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
    /// Year, month, day
    Ymd,
}

/// What is known of how dates are written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Convention {
    pub order: Option<Order>,
    /// Whether a year may have two digits.
    pub has_short_years: bool,
}

const MONTHS: &str = "january february march april may june july august september october november december";
const DAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// Longer text is never taken for a date or timestamp.
const BYTES_MAX: usize = 64;

/// The index in `names` of the name that `word` is, or abbreviates.
fn place_among(names: &str, word: &str) -> Option<usize> {
    names
        .split(' ')
        .position(|name| word.len() >= 3 && name.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word)))
}

fn is_number(word: &str, digits: std::ops::RangeInclusive<usize>) -> bool {
    digits.contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_digit())
}

/// Converts a date without a time to `YYYY-MM-DD`.
fn day(text: &str, convention: Convention) -> Option<String> {
    let mut words: Vec<_> = text.split([' ', ',', '/', '-', '.']).filter(|word| !word.is_empty()).collect();
    if words.len() == 4 && place_among(DAYS, words[0]).is_some() {
        words.remove(0);
    }
    let [a, b, c] = words.try_into().ok()?;
    let named = [a, b].map(|word| place_among(MONTHS, word).map(|place| (place + 1).to_string()));
    let is_year_first =
        a.len() == 4 && named[0].is_none() || convention.order == Some(Order::Ymd) && c.len() < 4 && named[0].is_none();
    let mark = text.chars().find(|c| !c.is_ascii_digit())?;
    let (year, month, day) = match (&named, convention.order) {
        ([Some(month), _], _) => (c, month.as_str(), b),
        ([_, Some(month)], _) if is_year_first => (a, month.as_str(), c),
        ([_, Some(month)], _) => (c, month.as_str(), a),
        _ if !"/-.".contains(mark) || text.matches(mark).count() < 2 || text.contains(',') => return None,
        _ if is_year_first => (a, b, c),
        (_, Some(Order::Mdy)) => (c, a, b),
        // Nobody who writes dots puts the month first.
        (_, order) if order == Some(Order::Dmy) || mark == '.' => (c, b, a),
        _ => return None,
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|ending| day.strip_suffix(ending)).unwrap_or(day);
    let century = match year.len() {
        2 if convention.has_short_years => ["20", "19"][usize::from(year >= "69")],
        4 => "",
        _ => return None,
    };
    (is_number(year, 2..=4) && is_number(month, 1..=2) && is_number(day, 1..=2))
        .then(|| format!("{century}{year}-{month:0>2}-{day:0>2}"))
}

/// Converts a time of day, perhaps with AM or PM and then an offset, to 24-hour form.
fn time(text: &str) -> Option<String> {
    let (clock, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len()));
    let (hour, minutes) = clock.split_once(':')?;
    let rest = rest.trim_start().to_ascii_uppercase().replace('.', "");
    let (hour, zone) = match (hour.parse::<u8>().ok()?, rest.split_at_checked(2)) {
        (hour @ 1..=12, Some(("AM", zone))) => (hour % 12, zone),
        (hour @ 1..=12, Some(("PM", zone))) => (hour % 12 + 12, zone),
        (hour, _) => (hour, rest.as_str()),
    };
    Some(format!("{hour:02}:{}{}", minutes.replace(',', "."), zone.trim_start()))
}

/// Converts `text` to ISO 8601; `None` unless it has the form of a date. Whether that day exists is not checked.
pub fn iso(text: &str, convention: Convention) -> Option<String> {
    if text.len() > BYTES_MAX || !text.contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let text = text.replace(['\u{A0}', '\u{202F}'], " ");
    let Some(colon) = text.find(':') else { return day(&text, convention) };
    let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let day = day(date.trim_end_matches(['T', ' ', ',']).trim_end_matches(" at"), convention)?;
    Some(format!("{day} {}", time(&text[date.len()..])?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_form_is_read_without_its_order() {
        for (text, expected) in [
            ("2024/3/4", "2024-03-04"),
            ("04.03.2024 13:05", "2024-03-04 13:05"),
            ("4 Mar 2024", "2024-03-04"),
            ("04-MAR-2024", "2024-03-04"),
            ("Monday, March 4th, 2024 at 12:05 AM", "2024-03-04 00:05"),
            ("Mon, 04 Sept 2024 1:05:09,5 p.m. +0100", "2024-09-04 13:05:09.5+0100"),
            ("03/04/2024", ""),
            ("4-Mar-24", ""),
            ("1 2 2024", ""),
            ("10:30", ""),
        ] {
            assert_eq!(iso(text, Convention::default()).unwrap_or_default(), expected, "{text}");
        }
        let read = |order| iso("03/04/69", Convention { order: Some(order), has_short_years: true }).unwrap();
        assert_eq!([Order::Dmy, Order::Mdy, Order::Ymd].map(read), ["1969-04-03", "1969-03-04", "2003-04-69"]);
    }
}
