//! `to_char`, and the functions that read what it writes.

mod dates;
mod numbers;
mod reading;

pub(crate) use dates::to_char;

use crate::registry::Registry;

/// A part of a template.
#[derive(Clone, Copy, PartialEq)]
enum Piece<'a> {
    /// A key word in upper case, and as it was written.
    Key(&'static str, &'a str),
    Char {
        c: char,
        is_quoted: bool,
    },
}

/// Cuts a template into pieces. `keys` has each word before any that begins it.
fn pieces<'a>(template: &'a str, keys: &'static [&'static str]) -> Vec<Piece<'a>> {
    let mut pieces = Vec::new();
    let mut is_quoted = false;
    let mut rest = template;
    loop {
        let is_next = |key: &&&str| {
            let Some(next) = rest.get(..key.len()).filter(|next| !is_quoted && next.eq_ignore_ascii_case(key)) else {
                return false;
            };
            let is_capitalized = ["MONTH", "MON", "DAY", "DY"].contains(key) && !next[1..].contains(char::is_uppercase);
            next == **key || !next.contains(char::is_uppercase) || is_capitalized
        };
        if let Some(key) = keys.iter().find(is_next) {
            pieces.push(Piece::Key(key, &rest[..key.len()]));
            rest = &rest[key.len()..];
            continue;
        }
        let mut chars = rest.chars();
        match chars.next() {
            None => return pieces,
            Some('"') => is_quoted = !is_quoted,
            Some('\\') if is_quoted || chars.as_str().starts_with('"') => {
                pieces.extend(chars.next().map(|c| Piece::Char { c, is_quoted: true }))
            }
            Some(c) => pieces.push(Piece::Char { c, is_quoted }),
        }
        rest = chars.as_str();
    }
}

fn ordinal_suffix(digits: &str, written: &str) -> String {
    let suffix = match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    };
    in_case_of(suffix, written)
}

/// `word` in upper or lower case if the key word was `written` so, and else as it is.
fn in_case_of(word: &str, written: &str) -> String {
    match (written.contains(char::is_uppercase), written.contains(char::is_lowercase)) {
        (true, false) => word.to_uppercase(),
        (false, true) => word.to_lowercase(),
        _ => word.into(),
    }
}

fn roman(mut number: i64) -> String {
    let values = [1000, 900, 500, 400, 100, 90, 50, 40, 10, 9, 5, 4, 1];
    let symbols = ["M", "CM", "D", "CD", "C", "XC", "L", "XL", "X", "IX", "V", "IV", "I"];
    let mut out = String::new();
    for (value, symbol) in values.into_iter().zip(symbols) {
        out += &symbol.repeat((number / value) as usize);
        number %= value;
    }
    out
}

pub(crate) fn register(r: &mut Registry) {
    r.scalar("to_char(T, text) text where timestamp timestamptz interval", |c, a| to_char(c, &a[0], a[1].str()));
    r.scalar("to_char(T, text) text where int4 int8 numeric float4 float8", |_, a| numbers::to_char(&a[0], a[1].str()));
    r.scalar("to_number(text, text) numeric", |_, a| numbers::to_number(a[0].str(), a[1].str()));
    r.scalar("to_date(text, text) date", |_, a| reading::to_date(a[0].str(), a[1].str()));
    r.scalar("to_timestamp(text, text) timestamptz", |c, a| {
        reading::to_timestamp(a[0].str(), a[1].str(), c.clock.zone)
    });
}
