//! A statement's shape: its text with placeholders for its literals. Statements that differ only
//! in their values are parsed once, and share a shortcut.

use std::fmt::Write;
use std::sync::Arc;

use quick_cache::sync::Cache;
use windrow_codec::Value;
use windrow_codec::text::parse_number;

use crate::Statement;

/// Shapes that a node remembers.
const SHAPES_MAX: usize = 1024;
/// Bytes in a shape. A longer statement is unlikely to come again.
const SHAPE_BYTES_MAX: usize = 1024;

/// A shape that does not parse is remembered as `None`.
pub struct ShapeCache(Cache<String, Option<Arc<Statement>>>);

impl Default for ShapeCache {
    fn default() -> Self {
        Self(Cache::new(SHAPES_MAX))
    }
}

impl ShapeCache {
    /// The shape of `sql` and its literals. A statement that has parameters is its own shape.
    pub fn find(&self, sql: &str, has_parameters: bool) -> Option<(Arc<Statement>, Vec<Value<'static>>)> {
        let (shape, literals) = match has_parameters {
            true => ((sql.len() <= SHAPE_BYTES_MAX).then(|| sql.to_owned())?, Vec::new()),
            false => split(sql)?,
        };
        let statement = self.0.get(&shape).unwrap_or_else(|| {
            let statement = Statement::parse(&shape).ok().map(Arc::new);
            self.0.insert(shape, statement.clone());
            statement
        });
        Some((statement?, literals))
    }

    /// The one statement that `sql` is.
    pub fn parse(&self, sql: &str) -> windrow_codec::Result<Arc<Statement>> {
        self.find(sql, true).map_or_else(|| Statement::parse(sql).map(Arc::new), |(statement, _)| Ok(statement))
    }
}

/// Takes the literals out. It gives up on anything that the real tokenizer might read another
/// way: comments, prefixed strings, exponents, dollar signs and unusual operators.
fn split(sql: &str) -> Option<(String, Vec<Value<'static>>)> {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let (mut shape, mut literals, mut rest) = (String::with_capacity(128), Vec::new(), sql);
    while let Some(first) = rest.chars().next() {
        let span = |fits: &dyn Fn(char) -> bool| rest.find(|c| !fits(c)).unwrap_or(rest.len());
        let (length, literal) = match first {
            '0'..='9' => {
                let length = span(&|c| c.is_ascii_digit() || c == '.');
                (length, Some(parse_number(&rest[..length]).ok()?))
            }
            '\'' => {
                let mut end = rest[1..].find('\'')? + 2;
                while rest[end..].starts_with('\'') {
                    end += rest[end + 1..].find('\'')? + 2;
                }
                (end, Some(Value::from(rest[1..end - 1].replace("''", "'"))))
            }
            '"' => (rest[1..].find('"')? + 2, None),
            '-' if rest.starts_with("--") => return None,
            ' ' | '\t' | '\r' | '\n' | '(' | ')' | ',' | '.' | '=' | '*' | '+' | '-' | ':' | ';' => (1, None),
            _ if is_word(first) => (span(&is_word), None),
            _ => return None,
        };
        let (token, after) = rest.split_at(length);
        if let Some(literal) = literal {
            let touches = |c: char| is_word(c) || matches!(c, '.' | '\'' | '"');
            if shape.ends_with(touches) || after.starts_with(touches) {
                return None;
            }
            literals.push(literal);
            write!(shape, "${}", literals.len()).ok()?;
        } else {
            shape.push_str(token);
        }
        if shape.len() > SHAPE_BYTES_MAX {
            return None;
        }
        rest = after;
    }
    Some((shape, literals))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_become_placeholders() {
        let (shape, literals) = split(r#"UPDATE t2 SET "a'1" = 'it''s', b = -1.50 WHERE c=7"#).unwrap();
        assert_eq!(shape, r#"UPDATE t2 SET "a'1" = $1, b = -$2 WHERE c=$3"#);
        assert_eq!(literals, ["it's".into(), Value::Numeric(150, 2), 7.into()]);
    }

    #[test]
    fn anything_doubtful_has_no_shape() {
        for sql in ["a = E'\\n'", "a = 1e3", "a = .5", "a = 1 -- 2", "a = 1 /* 2 */", "a = $1", "a = 'open", "a = 0x1F"]
        {
            assert!(split(sql).is_none(), "{sql}");
        }
    }
}
