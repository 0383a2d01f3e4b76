//! Small languages in text: `to_char` of times, `encode` and `decode`, and the escapes of LIKE and `regexp_replace`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chrono::{DateTime, Datelike, NaiveDateTime, Timelike};
use windrow_codec::text::{self, quoted};
use windrow_codec::{Result, Rounding, SqlState, Type, Value};
use windrow_common::error::unsupported;

/// Each comes before those that it starts with. The last few are here only to be refused.
const PATTERNS: &str = "YYYY IYYY HH24 HH12 HH MI MM MONTH MON MS SSSS SS US DDD DD DAY DY D IW IDDD ID WW W Q AM PM \
    YYY YY Y,YYY Y A.M. P.M. A.D. B.C. AD BC CC FF FX IYY IY I J OF RM TH TM TZ SP";
/// Characters in a line of base64.
const LINE_CHARS: usize = 76;

/// `written` is the pattern as the user spelled it, which gives a name its case.
fn field(pattern: &str, written: &str, time: NaiveDateTime, pads: bool) -> Result<String> {
    let number = |value: u32, width: usize| format!("{value:0width$}", width = if pads { width } else { 0 });
    let name = |format: &str, width: usize| {
        let name = format!("{:width$}", time.format(format).to_string(), width = if pads { width } else { 0 });
        match written {
            _ if written == pattern => name.to_uppercase(),
            _ if written.starts_with(char::is_lowercase) => name.to_lowercase(),
            _ => name,
        }
    };
    let micros = time.nanosecond() / 1000;
    Ok(match pattern {
        "YYYY" => number(time.year_ce().1, 4),
        "YY" => number(time.year_ce().1 % 100, 2),
        "IYYY" => number(time.iso_week().year().unsigned_abs(), 4),
        "Q" => number(time.month0() / 3 + 1, 1),
        "MM" => number(time.month(), 2),
        "IW" => number(time.iso_week().week(), 2),
        "WW" => number(time.ordinal0() / 7 + 1, 2),
        "W" => number(time.day0() / 7 + 1, 1),
        "DDD" => number(time.ordinal(), 3),
        "DD" => number(time.day(), 2),
        "D" => number(time.weekday().number_from_sunday(), 1),
        "ID" => number(time.weekday().number_from_monday(), 1),
        "HH24" => number(time.hour(), 2),
        "HH12" | "HH" => number(time.hour12().1, 2),
        "MI" => number(time.minute(), 2),
        "SS" => number(time.second(), 2),
        "MS" => format!("{:03}", micros / 1000),
        "US" => format!("{micros:06}"),
        "MONTH" => name("%B", 9),
        "MON" => name("%b", 0),
        "DAY" => name("%A", 9),
        "DY" => name("%a", 0),
        "AM" | "PM" => name("%p", 0),
        _ => return Err(unsupported(format_args!("the pattern {} of to_char", quoted(written)))),
    })
}

/// `local` is in microseconds since 1970, on the clock that is to be shown.
pub fn to_char(local: i64, mut format: &str) -> Result<Value<'static>> {
    let time = DateTime::from_timestamp_micros(local).ok_or_else(windrow_common::error::internal)?.naive_utc();
    let (mut out, mut is_quoted, is_empty) = (String::new(), false, format.is_empty());
    while let Some(first) = format.chars().next() {
        let rest = ["FM", "fm"].iter().find_map(|fill| format.strip_prefix(fill)).unwrap_or(format);
        let written = |pattern: &str| {
            let is_name = ["MONTH", "MON", "DAY", "DY"].contains(&pattern);
            let title = format!("{}{}", &pattern[..1], pattern[1..].to_lowercase());
            let is_spelling = |it: &&str| *it == pattern || *it == pattern.to_lowercase() || is_name && *it == title;
            rest.get(..pattern.len()).filter(is_spelling)
        };
        let found = PATTERNS.split(' ').filter(|_| !is_quoted).find_map(|pattern| Some((pattern, written(pattern)?)));
        match (found, first) {
            (Some((pattern, written)), _) => {
                out += &field(pattern, written, time, rest.len() == format.len())?;
                format = &rest[written.len()..];
                continue;
            }
            (None, '\\') => return Err(unsupported("a backslash in the format of to_char")),
            (None, '"') => is_quoted = !is_quoted,
            (None, _) => out.push(first),
        }
        format = &format[first.len_utf8()..];
    }
    Ok(if is_empty { Value::Null } else { out.into() })
}

fn unknown(encoding: &str) -> windrow_codec::Error {
    unsupported(format_args!("the encoding {}", quoted(encoding)))
}

pub fn encode(bytes: &[u8], encoding: &str) -> Result<String> {
    match encoding.to_ascii_lowercase().as_str() {
        "hex" => Ok(Value::Bytes(bytes.into()).to_string().split_off(2)),
        "base64" => {
            let whole = LINE_CHARS / 4 * 3;
            let line = |part: &[u8]| STANDARD.encode(part) + if part.len() == whole { "\n" } else { "" };
            Ok(bytes.chunks(whole).map(line).collect())
        }
        _ => Err(unknown(encoding)),
    }
}

pub fn decode(encoded: &str, encoding: &str) -> Result<Value<'static>> {
    let decoded = match encoding.to_ascii_lowercase().as_str() {
        "hex" => text::parse(&format!("\\x{encoded}"), Type::Bytea, Rounding::Refuse).ok(),
        "base64" => {
            STANDARD.decode(encoded.split_ascii_whitespace().collect::<String>()).ok().map(|it| Value::Bytes(it.into()))
        }
        _ => return Err(unknown(encoding)),
    };
    decoded.ok_or_else(|| SqlState::INVALID_PARAMETER.error(format_args!("{} is not {encoding}", quoted(encoded))))
}

/// The same pattern, with a backslash for its escape.
pub fn like_pattern(pattern: &str, escape: &str) -> String {
    let (mut spelled, mut is_escaped) = (String::new(), false);
    for c in pattern.chars() {
        let escapes = !is_escaped && escape.starts_with(c);
        if escapes || !is_escaped && c == '\\' {
            spelled.push('\\');
        }
        spelled.extend((!escapes).then_some(c));
        is_escaped = escapes;
    }
    spelled
}

/// PostgreSQL's replacement text as the `regex` crate spells it.
pub fn replacement(text: &str) -> String {
    let (mut spelled, mut chars) = (String::new(), text.chars().peekable());
    while let Some(c) = chars.next() {
        match (c, chars.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\'))) {
            (_, Some('&')) => spelled += "${0}",
            (_, Some(group @ '1'..='9')) => spelled += &format!("${{{group}}}"),
            // An empty group keeps DataFusion from taking a digit after it for a group's number.
            ('\\', _) => spelled += "\\${none}",
            ('$', _) => spelled += "$$",
            _ => spelled.push(c),
        }
    }
    spelled
}
