//! Arrays of one dimension, as text. No column holds one, but parameters and results may.

use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};

/// The most elements that an array may have.
pub const ELEMENTS_MAX: usize = 1 << 20;

/// Parses an array literal such as `{a,NULL,"b c"}`.
pub fn parse(text: &str) -> Result<Vec<Option<String>>> {
    let malformed = || SqlState::INVALID_TEXT.error(format_args!("malformed array literal: {}", quoted(text)));
    let inner = text.trim_ascii().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(malformed)?;
    let mut elements = Vec::new();
    let mut rest = inner.trim_ascii();
    while !rest.is_empty() {
        if rest.starts_with('{') || elements.len() == ELEMENTS_MAX {
            return Err(super::unsupported(format!("an array of arrays, or of over {ELEMENTS_MAX} elements,")));
        }
        let is_quoted = rest.starts_with('"');
        let mut chars = rest[usize::from(is_quoted)..].chars();
        let mut element = String::new();
        let mut is_plain = !is_quoted;
        rest = loop {
            match (chars.as_str(), chars.next()) {
                (_, Some('\\')) => (is_plain, ()) = (false, element.push(chars.next().ok_or_else(malformed)?)),
                (_, Some('"')) if is_quoted => break chars.as_str().trim_ascii_start(),
                (rest, Some(',') | None) if !is_quoted && !element.is_empty() => break rest,
                (_, Some('"' | '{' | '}' | ',')) if !is_quoted => return Err(malformed()),
                (_, other) => element.push(other.ok_or_else(malformed)?),
            }
        };
        element.truncate(if is_plain { element.trim_ascii_end().len() } else { element.len() });
        elements.push(Some(element).filter(|element| !is_plain || !element.eq_ignore_ascii_case("null")));
        if !rest.is_empty() {
            rest = rest
                .strip_prefix(',')
                .map(str::trim_ascii_start)
                .filter(|rest| !rest.is_empty())
                .ok_or_else(malformed)?;
        }
    }
    Ok(elements)
}

/// Formats elements as an array literal.
pub fn text(elements: impl IntoIterator<Item = Option<String>>) -> String {
    let is_special = |c: char| c.is_ascii_whitespace() || "{},\"\\".contains(c);
    let spell = |element: Option<String>| match element {
        None => "NULL".into(),
        Some(text) if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(is_special) => {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }
        Some(text) => text,
    };
    format!("{{{}}}", elements.into_iter().map(spell).collect::<Vec<_>>().join(","))
}

#[cfg(test)]
mod tests {
    #[test]
    fn elements_survive_as_text_and_damage_is_refused() {
        let elements =
            [Some("a b"), None, Some("NULL"), Some(""), Some("\"\\,é"), Some("7")].map(|e| e.map(String::from));
        assert_eq!(super::parse(&super::text(elements.clone())).unwrap(), elements);
        assert_eq!(super::parse("{ a , b }").unwrap(), [Some("a".into()), Some("b".into())]);
        for text in ["a", "{a,}", "{,}", "{\"a}", "{\"a\"b}", "{{1}}", "{a\\}"] {
            assert!(super::parse(text).is_err(), "{text}");
        }
    }
}
