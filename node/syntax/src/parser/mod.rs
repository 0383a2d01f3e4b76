//! The parser's state, and the steps that all of its rules share.

mod call;
mod command;
mod constraint;
mod definition;
mod expr;
mod from;
mod query;
mod sequence;
mod table;
mod types;
mod write;

use std::collections::VecDeque;

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};

use crate::ast::{Command, Expr, Name, Span, Statement, TypeName};
use crate::lexer::{Kind, Lexer, LiteralKind, Token};
use crate::{SQL_BYTES_MAX, located, syntax_error, too_complex};

/// The height of a syntax tree. Each bracket, call, operator of a chain, join and set operation adds a level.
pub const DEPTH_MAX: usize = 1000;
/// Tokens that a rule may look at before it takes one.
const LOOK_AHEAD: usize = 5;

/// A statement, and what the parser noticed in it.
#[derive(Debug)]
pub struct Parsed {
    pub statement: Statement,
    /// The highest parameter's number.
    pub parameters: usize,
    /// The literals that stand for values and could be parameters, in order.
    pub values: Vec<Span>,
}

struct Parser<'a> {
    sql: &'a str,
    lexer: Lexer<'a>,
    ahead: VecDeque<Token<'a>>,
    /// What stopped the lexer. It is reported in place of the end of the text.
    failure: Option<Error>,
    /// Where the last token that was taken ends.
    end: usize,
    /// The level of the tree that is being read, and the deepest that the present subtree has reached.
    depth: usize,
    deepest: usize,
    parameters: usize,
    values: Vec<Span>,
}

fn unsupported(what: impl std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported"))
}

/// What `rule` makes of all of `sql`.
fn read_all<'a, T>(sql: &'a str, rule: impl FnOnce(&mut Parser<'a>) -> Result<T>) -> Result<T> {
    let mut parser = Parser::new(sql)?;
    let read = rule(&mut parser)?;
    parser.expect_end().map(|()| read)
}

/// Parses text that has one statement, or none.
pub fn parse(sql: &str) -> Result<Parsed> {
    read_all(sql, |parser| {
        while parser.eat(";") {}
        let statement = if parser.is_at_end() { Statement::Command(Command::Empty) } else { parser.statement()? };
        let has_ended = parser.is(";");
        while parser.eat(";") {}
        if has_ended && !parser.is_at_end() {
            return Err(syntax_error("a prepared statement, or one with parameters, is a single statement"));
        }
        Ok(Parsed { statement, parameters: parser.parameters, values: std::mem::take(&mut parser.values) })
    })
}

/// Checks the syntax of a script, and says where each statement is. It holds one tree at a time.
pub fn split(sql: &str) -> Result<Vec<Span>> {
    read_all(sql, |parser| {
        let mut spans = Vec::new();
        while !parser.is_at_end() {
            if !parser.eat(";") {
                let start = parser.start();
                parser.statement()?;
                parser.values.clear();
                spans.push(start..parser.end);
                if !parser.is(";") {
                    break;
                }
            }
        }
        Ok(spans)
    })
}

pub fn expression(sql: &str) -> Result<Expr> {
    read_all(sql, Parser::expr)
}

pub fn dotted_name(text: &str) -> Result<Name> {
    read_all(text, Parser::dotted)
}

pub fn type_name(text: &str) -> Result<TypeName> {
    read_all(text, Parser::type_name)
}

impl<'a> Parser<'a> {
    fn new(sql: &'a str) -> Result<Self> {
        if sql.len() > SQL_BYTES_MAX {
            let excess =
                format!("a statement of {} bytes is over the limit of 4 MiB; use parameters or a load", sql.len());
            return Err(SqlState::LIMIT_EXCEEDED.error(excess));
        }
        let ahead = VecDeque::with_capacity(LOOK_AHEAD);
        let mut parser = Self {
            sql,
            lexer: Lexer::new(sql, 0),
            ahead,
            failure: None,
            end: 0,
            depth: 0,
            deepest: 0,
            parameters: 0,
            values: Vec::new(),
        };
        (0..LOOK_AHEAD).for_each(|_| parser.read_token());
        Ok(parser)
    }

    fn read_token(&mut self) {
        let read = if self.failure.is_some() {
            None
        } else {
            self.lexer.next().map_err(|error| self.failure = Some(error)).ok()
        };
        let end = self.sql.len();
        let mut token = read.unwrap_or(Token { kind: Kind::End, text: "".into(), start: end, end });
        if token.kind == Kind::Word && token.text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            token.text = token.text.to_ascii_lowercase().into();
        }
        self.ahead.push_back(token);
    }

    fn advance(&mut self) -> Token<'a> {
        let token = self.ahead.pop_front().expect("there are always tokens ahead");
        self.end = token.end;
        self.read_token();
        token
    }

    fn kind(&self, ahead: usize) -> Kind {
        self.ahead[ahead].kind
    }

    /// The key word, operator or punctuation that is so many tokens ahead; empty for any other token.
    fn symbol(&self, ahead: usize) -> &str {
        let token = &self.ahead[ahead];
        if matches!(token.kind, Kind::Word | Kind::Operator | Kind::Punctuation) { &token.text } else { "" }
    }

    fn start(&self) -> usize {
        self.ahead[0].start
    }

    fn is_at_end(&self) -> bool {
        self.kind(0) == Kind::End
    }

    fn is_statement_over(&self) -> bool {
        self.is_at_end() || self.is(";")
    }

    fn is_name(&self, ahead: usize) -> bool {
        matches!(self.kind(ahead), Kind::Word | Kind::QuotedName)
    }

    fn is_string(&self, ahead: usize) -> bool {
        matches!(self.kind(ahead), Kind::Literal(LiteralKind::String, _))
    }

    fn is_number(&self, ahead: usize) -> bool {
        matches!(self.kind(ahead), Kind::Literal(LiteralKind::Int | LiteralKind::BigInt | LiteralKind::Decimal, _))
    }

    /// Whether these symbols, which have spaces between them, come next.
    fn is(&self, phrase: &str) -> bool {
        phrase.starts_with(self.symbol(0))
            && phrase.split(' ').enumerate().all(|(ahead, symbol)| self.symbol(ahead) == symbol)
    }

    fn eat(&mut self, phrase: &str) -> bool {
        let is_next = self.is(phrase);
        if is_next {
            phrase.split(' ').for_each(|_| drop(self.advance()));
        }
        is_next
    }

    fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        phrase.split(' ').try_for_each(|symbol| if self.eat(symbol) { Ok(()) } else { Err(self.unexpected()) })
    }

    fn expect_any(&mut self, phrases: &[&'static str]) -> Result<&'static str> {
        self.eat_any(phrases).ok_or_else(|| self.unexpected())
    }

    fn expect_end(&self) -> Result<()> {
        if self.is_at_end() && self.failure.is_none() { Ok(()) } else { Err(self.unexpected()) }
    }

    /// Refuses each of these clauses, which PostgreSQL has.
    fn refuse(&self, phrases: &[&str]) -> Result<()> {
        phrases.iter().find(|phrase| self.is(phrase)).map_or(Ok(()), |phrase| Err(unsupported(phrase.to_uppercase())))
    }

    #[cold]
    fn unexpected(&self) -> Error {
        let token = &self.ahead[0];
        let error = match (token.kind, &self.failure) {
            (Kind::End, Some(failure)) => return failure.clone(),
            (Kind::End, None) => SqlState::SYNTAX_ERROR.error("syntax error at end of input"),
            _ => SqlState::SYNTAX_ERROR
                .error(format_args!("syntax error at or near {}", quoted(&self.sql[token.start..token.end]))),
        };
        located(error, self.sql, token.start)
    }

    /// Reads a subtree, a level further down.
    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.deepest, self.depth);
        self.depth += 1;
        self.sink()?;
        let read = rule(self);
        self.depth -= 1;
        self.deepest = self.deepest.max(outer);
        read
    }

    /// Notes that all which the present subtree has so far goes down a level, as the left side of an operator.
    fn sink(&mut self) -> Result<()> {
        self.deepest += 1;
        if self.deepest > DEPTH_MAX {
            Err(too_complex(format_args!("it is nested more than {DEPTH_MAX} deep")))
        } else {
            Ok(())
        }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn bracketed<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let read = rule(self)?;
        self.expect(")").map(|()| read)
    }

    /// What `rule` reads after `phrase`, if that comes next.
    fn after<T>(&mut self, phrase: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(phrase) { rule(self).map(Some) } else { Ok(None) }
    }

    /// The list after `phrase`; empty if that does not come next.
    fn list_after<T>(&mut self, phrase: &str, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.eat(phrase) { self.list(item) } else { Ok(Vec::new()) }
    }

    /// Where only a name can stand, a reserved word or a string is taken for one.
    fn name(&mut self) -> Result<String> {
        if self.is_name(0) || self.is_string(0) { Ok(self.advance().text.into()) } else { Err(self.unexpected()) }
    }

    fn dotted(&mut self) -> Result<Name> {
        let mut parts = vec![self.name()?];
        while self.eat(".") {
            parts.push(self.name()?);
        }
        Ok(parts)
    }

    /// Names in brackets; none if no bracket comes next.
    fn names(&mut self) -> Result<Vec<String>> {
        if self.is("(") { self.bracketed(|parser| parser.list(Self::name)) } else { Ok(Vec::new()) }
    }

    fn string(&mut self) -> Result<String> {
        if self.is_string(0) { Ok(self.advance().text.into()) } else { Err(self.unexpected()) }
    }

    /// A word, a string or a number, as text.
    fn value(&mut self) -> Result<String> {
        let sign = self.eat_any(&["-", "+"]).unwrap_or_default();
        if self.is_number(0) { Ok(format!("{sign}{}", self.advance().text)) } else { self.name() }
    }

    fn integer(&mut self) -> Result<i64> {
        let sign = self.eat_any(&["-", "+"]).unwrap_or_default();
        let number = format!("{sign}{}", self.ahead[0].text).parse().ok().filter(|_| self.is_number(0));
        number.ok_or_else(|| self.unexpected()).inspect(|_| drop(self.advance()))
    }
}
