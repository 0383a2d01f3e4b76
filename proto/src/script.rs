//! Cutting a script into statements.

/// Where the quoted text or comment at the start of `rest` ends; `None` if it is still open.
/// Any other token is taken to be one character. `escapes` says that a backslash escapes, as in `E'…'`.
fn token_end(rest: &str, escapes: bool) -> Option<usize> {
    let bytes = rest.as_bytes();
    match bytes {
        [quote @ (b'\'' | b'"'), ..] => {
            let mut end = 1;
            while *bytes.get(end)? != *quote || bytes.get(end + 1) == Some(quote) {
                end += if bytes[end] == *quote || escapes && *quote == b'\'' && bytes[end] == b'\\' { 2 } else { 1 };
            }
            Some(end + 1)
        }
        [b'-', b'-', ..] => Some(rest.find('\n').unwrap_or(rest.len())),
        [b'/', b'*', ..] => {
            let mut end = 2;
            let mut depth = 1;
            while depth > 0 {
                let (step, change) = match bytes.get(end..end + 2)? {
                    b"/*" => (2, 1),
                    b"*/" => (2, -1),
                    _ => (1, 0),
                };
                end += step;
                depth += change;
            }
            Some(end)
        }
        [b'$', ..] => match rest[1..].find(|c: char| !c.is_alphanumeric() && c != '_') {
            Some(tag) if bytes[tag + 1] == b'$' && !bytes[1].is_ascii_digit() => {
                let (opening, body) = rest.split_at(tag + 2);
                Some(body.find(opening)? + 2 * opening.len())
            }
            _ => Some(1),
        },
        _ => rest.chars().next().map(char::len_utf8),
    }
}

/// The statements that end in a semicolon, and any that has begun after the last of them.
pub fn split(script: &str) -> (Vec<&str>, Option<&str>) {
    let mut statements = Vec::new();
    let mut start = None;
    let mut at = 0;
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    while at < script.len() {
        let (before, rest) = script.split_at(at);
        let escapes = before.strip_suffix(['e', 'E']).is_some_and(|before| !before.ends_with(is_word));
        let length =
            if rest.starts_with('$') && before.ends_with(is_word) { Some(1) } else { token_end(rest, escapes) };
        if rest.starts_with(';') {
            statements.extend(start.take().map(|start| &script[start..at]));
        } else if length.is_none()
            || !(rest.starts_with(char::is_whitespace) || rest.starts_with("--") || rest.starts_with("/*"))
        {
            start.get_or_insert(at);
        }
        at += length.unwrap_or(rest.len());
    }
    (statements, start.map(|start| &script[start..]))
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn a_semicolon_ends_a_statement_only_outside_quotes_and_comments() {
        let statements =
            ["a ';''é'", r#"b ";""#, r"c E'\';'", r"d '\'", "e $x$;$$;$x$", "f /* /* ; */ ; */ $1", "g -- ;\n"];
        assert_eq!(split(&(statements.join("; ") + ";; -- done")), (statements.to_vec(), None));
        assert_eq!(split("a; b 'open;"), (vec!["a"], Some("b 'open;")));
    }
}
