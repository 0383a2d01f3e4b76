//! LIKE and ILIKE, and the patterns of SIMILAR TO.

use windrow_codec::Result;
use windrow_values::{Datum, state};

use super::ok;
use crate::registry::Registry;

/// Whether all of `text` matches. After a mismatch only the last `%` takes more, so the time is at most quadratic.
fn matches(text: &[u8], pattern: &[u8], is_utf8: bool) -> Result<bool> {
    let next_char =
        |at: usize| at + 1 + text[at + 1..].iter().take_while(|byte| is_utf8 && **byte & 0xC0 == 0x80).count();
    let mut at = 0;
    let mut step = 0;
    let mut last_wildcard = None;
    while at < text.len() {
        match &pattern[step..] {
            [b'%'] => return Ok(true),
            [b'%', ..] => {
                step += 1;
                last_wildcard = Some((step, at));
            }
            [b'\\'] => return Err(state::INVALID_ESCAPE.error("LIKE pattern must not end with escape character")),
            [b'_', ..] => (step, at) = (step + 1, next_char(at)),
            [b'\\', byte, ..] if *byte == text[at] => (step, at) = (step + 2, at + 1),
            [byte, ..] if *byte == text[at] && *byte != b'\\' => (step, at) = (step + 1, at + 1),
            _ => {
                let Some((after, start)) = last_wildcard else { return Ok(false) };
                (step, at) = (after, next_char(start));
                last_wildcard = Some((step, at));
            }
        }
    }
    Ok(pattern[step..].iter().all(|byte| *byte == b'%'))
}

/// A CHAR is matched with its trailing spaces.
fn is_like(value: &Datum, pattern: &Datum, ignores_case: bool) -> Result<bool> {
    match value {
        Datum::Char(_, 1..) => is_like(&value.to_text(Default::default()).into(), pattern, ignores_case),
        _ if ignores_case => {
            matches(value.str().to_lowercase().as_bytes(), pattern.str().to_lowercase().as_bytes(), true)
        }
        _ => matches(value.bytes(), pattern.bytes(), !matches!(value, Datum::Bytes(_))),
    }
}

fn escape_of(text: &str) -> Result<Option<char>> {
    match text.chars().nth(1) {
        Some(_) => Err(state::INVALID_ESCAPE.error("invalid escape string: it must be empty or one character")),
        None => Ok(text.chars().next()),
    }
}

/// The pattern with a backslash for its escape character.
fn like_escape(pattern: impl Iterator<Item = char>, escape: Option<char>) -> String {
    let mut out = String::new();
    let mut is_escaped = false;
    for c in pattern {
        let escapes = Some(c) == escape && !is_escaped;
        out.extend((escapes || c == '\\' && !is_escaped).then_some('\\'));
        out.extend((!escapes).then_some(c));
        is_escaped = escapes;
    }
    out
}

/// The regular expression for a pattern of SIMILAR TO. Its one group is what stands between escaped double quotes.
pub(crate) fn similar_as_regex(pattern: &str, escape: &str) -> Result<String> {
    let escape = escape_of(escape)?;
    let mut regex = String::from("^(?:");
    let mut separators = ["){1,1}?(", "){1,1}(?:"].into_iter();
    let mut is_in_class = false;
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            _ if Some(c) == escape => match chars.next() {
                Some('"') if !is_in_class => {
                    let too_many =
                        || windrow_codec::SqlState("2200C").error("a pattern has at most two escaped double quotes");
                    regex.push_str(separators.next().ok_or_else(too_many)?);
                }
                next => regex.extend(next.into_iter().flat_map(|next| ['\\', next])),
            },
            '\\' => regex.push_str("\\\\"),
            '[' | ']' => {
                is_in_class = c == '[' || is_in_class && regex.ends_with(':');
                regex.push(c);
            }
            _ if is_in_class => regex.push(c),
            '%' => regex.push_str(".*"),
            '_' => regex.push('.'),
            '(' => regex.push_str("(?:"),
            '.' | '^' | '$' => regex.extend(['\\', c]),
            _ => regex.push(c),
        }
    }
    Ok(regex + ")$")
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("~~(T, text) bool where text bpchar", |_, a| ok(is_like(&a[0], &a[1], false)?));
    r.scalar("!~~(T, text) bool where text bpchar", |_, a| ok(!is_like(&a[0], &a[1], false)?));
    r.scalar("~~*(T, text) bool where text bpchar", |_, a| ok(is_like(&a[0], &a[1], true)?));
    r.scalar("!~~*(T, text) bool where text bpchar", |_, a| ok(!is_like(&a[0], &a[1], true)?));
    r.scalar("~~(bytea, bytea) bool", |_, a| ok(is_like(&a[0], &a[1], false)?));
    r.scalar("!~~(bytea, bytea) bool", |_, a| ok(!is_like(&a[0], &a[1], false)?));
    r.scalar("like_escape(text, text) text", |_, a| ok(like_escape(a[0].str().chars(), escape_of(a[1].str())?)));
    r.scalar("like_escape(bytea, bytea) bytea", |_, a| {
        let [pattern, escape] =
            [0, 1].map(|place| String::from_iter(a[place].bytes().iter().map(|byte| char::from(*byte))));
        ok(like_escape(pattern.chars(), escape_of(&escape)?).chars().map(|c| c as u8).collect::<Vec<_>>())
    });
    r.scalar("similar_to_escape(text, text?) text", |_, a| {
        ok(similar_as_regex(a[0].str(), a.get(1).map_or("\\", Datum::str))?)
    });
}
