//! Numbers as people write them: with decimal commas, and with their thousands set apart.

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Mark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

pub const MARKS: [Mark; 2] = [Mark::Point, Mark::Comma];

/// Characters that separate thousands whatever the decimal mark is.
const SPACERS: [char; 6] = [' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '’'];

fn are_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// If `text` is a number under either decimal mark, as 1.234 and 1,234 are, returns the mark that it contains.
#[inline]
pub fn doubtful(text: &str) -> Option<Mark> {
    let digits = text.trim_start_matches(['-', '+', '−', '(']).trim_end_matches([')', '-']);
    let (whole, rest) =
        digits.split_at_checked(digits.len().checked_sub(4).filter(|length| (1..=3).contains(length))?)?;
    let mark = MARKS[b".,".iter().position(|mark| *mark == rest.as_bytes()[0])?];
    (are_digits(whole) && are_digits(&rest[1..]) && !whole.starts_with('0')).then_some(mark)
}

/// The number in plain digits, if `text` is one with that decimal mark. Accountants' `(5)` and `5-` are negative.
pub fn plain(text: &str, mark: Mark) -> Option<String> {
    let (decimal, grouping) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    let negative = text.strip_prefix(['-', '−']).or(bracketed).or(text.strip_suffix('-'));
    let unsigned = negative.or(text.strip_prefix('+')).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
    let spacer = whole.chars().find(|c| *c == grouping || SPACERS.contains(c)).unwrap_or(grouping);
    let groups: Vec<_> = whole.split(spacer).collect();
    let is_grouped = match &groups[..] {
        [first, middle @ .., last] => {
            // In India all groups but the last have two digits.
            let middles_have = |digits| middle.iter().all(|group| group.len() == digits);
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && last.len() == 3
                && (middles_have(3) || middles_have(2) && first.len() < 3 && spacer == ',')
        }
        _ => true,
    };
    let power = exponent.get(1..).is_none_or(|power| power.parse::<i16>().is_ok());
    let digits = groups.concat();
    let sign = if negative.is_some() { "-" } else { "" };
    let is_number =
        is_grouped && power && are_digits(&digits) && are_digits(fraction) && digits.len() + fraction.len() > 0;
    is_number.then(|| format!("{sign}{digits}{}{fraction}{exponent}", if fraction.is_empty() { "" } else { "." }))
}

/// Whether a new column would lose something by taking `text` for a number: it may be a code, an address or a note.
#[inline]
pub fn may_be_code(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    matches!(digits, [b'0', b'0'..=b'9', ..] | [b'+' | b'(', ..] | [.., b'-'])
        || text.len() >= 13 && text.parse::<std::net::Ipv4Addr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_its_readings_and_no_others() {
        for (text, point, comma) in [
            ("1,234.50", "1234.50", ""),
            ("-1.234.567,5", "", "-1234567.5"),
            ("1,234", "1234", "1.234"),
            ("0,125", "", "0.125"),
            ("1\u{A0}234", "1234", "1234"),
            ("1'234.5", "1234.5", ""),
            ("12,34,567", "1234567", ""),
            ("(1,5)", "", "-1.5"),
            ("−1,5E-3", "", "-1.5E-3"),
            ("1,23,4", "", ""),
            ("1.2.3", "", ""),
            ("1 234,567.8", "", ""),
            ("-", "", ""),
            ("1e", "", ""),
        ] {
            assert_eq!(MARKS.map(|mark| plain(text, mark).unwrap_or_default()), [point, comma], "{text}");
            assert_eq!(doubtful(text).is_some(), text == "1,234");
        }
    }
}
