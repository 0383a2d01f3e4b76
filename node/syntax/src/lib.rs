//! SQL text into syntax trees, by PostgreSQL's grammar with a few extras.
//!
//! The parser is recursive descent, and never reads a token twice, so its time is linear in the text. A tree has only
//! what the binder honours: any other clause is refused here. Special call syntax, such as `EXTRACT(… FROM …)` or
//! `LIKE … ESCAPE`, becomes a plain call of the function that PostgreSQL uses for it.

pub mod ast;
mod lexer;
mod parser;
mod shape;
mod words;

pub use lexer::{Literal, LiteralKind};
pub use parser::{DEPTH_MAX, Parsed, dotted_name, expression, parse, split, type_name};
pub use shape::Shape;
use windrow_codec::{Diagnostics, Error, SqlState};
pub use words::{is_reserved, quote_name, quote_text};

/// Bytes in a request's SQL.
pub const SQL_BYTES_MAX: usize = 4 << 20;
pub const PARAMETERS_MAX: usize = 65_535;

pub fn syntax_error(cause: impl std::fmt::Display) -> Error {
    SqlState::SYNTAX_ERROR.error(format_args!("syntax error: {cause}"))
}

pub fn too_complex(cause: impl std::fmt::Display) -> Error {
    SqlState::TOO_COMPLEX.error(format_args!("the statement is too complex: {cause}"))
}

/// Gives `error` the position of the character that begins at byte `offset` of `sql`, unless it has a position.
pub fn located(error: Error, sql: &str, offset: usize) -> Error {
    let position = sql.get(..offset).map(|before| before.chars().count() + 1);
    let position = error.diagnostics().position.or(position);
    error.with(Diagnostics { position, ..Diagnostics::default() })
}

/// Rewrites `sql` with each parameter `$n` replaced by `name_of(n - 1)`.
pub fn replace_parameters(sql: &str, name_of: impl Fn(usize) -> String) -> windrow_codec::Result<String> {
    let mut lexer = lexer::Lexer::new(sql, 0);
    let mut replaced = String::new();
    let mut copied = 0;
    loop {
        let token = lexer.next()?;
        match token.kind {
            lexer::Kind::End => return Ok(replaced + &sql[copied..]),
            lexer::Kind::Parameter(index) => replaced.extend([&sql[copied..token.start], &name_of(index)]),
            _ => continue,
        }
        copied = token.end;
    }
}

/// Hashes `sql` apart from its spacing, its comments and the case of its words.
pub fn hash_tokens(sql: &str, hasher: &mut impl std::hash::Hasher) {
    use std::hash::Hash;
    let mut lexer = lexer::Lexer::new(sql, 0);
    loop {
        match lexer.next() {
            Ok(token) if token.kind == lexer::Kind::End => return,
            Ok(token) if token.kind == lexer::Kind::Word => token.text.to_ascii_lowercase().hash(hasher),
            Ok(token) => sql[token.start..token.end].hash(hasher),
            Err(_) => return sql.hash(hasher),
        }
    }
}
