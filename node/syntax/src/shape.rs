//! A statement's text without its literals. Statements of one shape have the same tree, apart from those.

use crate::lexer::{Kind, Lexer, Literal, LiteralKind};

pub struct Shape<'a> {
    /// The text, with a mark of its kind in place of each literal.
    pub key: String,
    pub literals: Vec<Literal<'a>>,
}

impl<'a> Shape<'a> {
    /// `None` for text that has several statements, or that cannot be cut into tokens.
    pub fn of(sql: &'a str) -> Option<Self> {
        let mut shape = Self { key: String::with_capacity(sql.len()), literals: Vec::new() };
        let mut lexer = Lexer::new(sql, 0);
        let mut copied = 0;
        let mut has_ended = false;
        loop {
            let token = lexer.next().ok()?;
            match token.kind {
                Kind::End => break,
                _ if has_ended => return None,
                Kind::Punctuation => has_ended = token.text == ";",
                Kind::Literal(kind, _) => {
                    shape.key.push_str(&sql[copied..token.start]);
                    shape.key.extend(['\0', char::from(kind as u8)]);
                    // With a minus sign these two fit a narrower type than the others of their kind.
                    let is_edge = kind != LiteralKind::String
                        && ["2147483648", "9223372036854775808"].contains(&token.text.trim_start_matches('0'));
                    copied = if is_edge { token.start } else { token.end };
                    shape.literals.push(Literal { kind, text: token.text });
                }
                _ => {}
            }
        }
        shape.key.push_str(&sql[copied..]);
        // A zero byte in the text could pass for a mark.
        (!sql.contains('\0')).then_some(shape)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_literals_of_one_kind_leave_the_shape_as_it_is() {
        let key = |sql| Shape::of(sql).map(|shape| shape.key);
        assert_eq!(key("SELECT 1, 'a''b';"), key("SELECT 22, $$c$$;"));
        for other in ["SELECT 1.0", "SELECT '1'", "SELECT 3000000000", "SELECT \"1\"", "SELECT 1; SELECT 1"] {
            assert_ne!(key("SELECT 1"), key(other));
        }
        assert_ne!(key("SELECT -2147483648"), key("SELECT -2147483649"));
    }
}
