//! Statements about the session, which we parse ourselves: the parser lacks many of their forms.

use sqlparser::ast;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::unsupported;

use crate::copy::Copy;
use crate::parse::{name, name_parts, syntax};

pub enum Command {
    Empty,
    Begin(&'static str, Modes),
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// Settings and their values, `None` for a default. With `local` they last as long as the transaction.
    Set {
        tag: &'static str,
        changes: Vec<(String, Option<String>)>,
        local: bool,
    },
    ResetAll,
    Show(String),
    /// `None` for all.
    Deallocate(Option<String>),
    DiscardAll,
    /// One that has nothing to do here, with the tables that must exist.
    Idle(&'static str, Vec<Vec<String>>),
    Copy(Box<Copy>),
}

/// Settings of a transaction, and their values.
pub type Modes = Vec<(String, Option<String>)>;

/// Statements of PostgreSQL's that the parser would call a syntax error, or take for something else.
const LACKING: [&str; 17] = [
    "call",
    "checkpoint",
    "cluster",
    "declare",
    "do",
    "execute",
    "fetch",
    "listen",
    "load",
    "lock",
    "merge",
    "move",
    "notify",
    "prepare",
    "reassign",
    "refresh",
    "reindex",
];

pub struct Words<'a, 'b>(pub &'a mut Parser<'b>);

impl Words<'_, '_> {
    /// Passes these words, if all of them come next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let is_next = |(place, word): (usize, &str)| match &self.0.peek_nth_token_ref(place).token {
            Token::Word(next) => next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word),
            other => other.to_string() == word,
        };
        let found = phrase.split(' ').enumerate().all(is_next);
        phrase.split(' ').filter(|_| found).for_each(|_| self.0.advance_token());
        found
    }

    pub fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub fn at_end(&self) -> bool {
        self.0.peek_token_ref().token == Token::EOF
    }

    pub fn unexpected(&self) -> Error {
        syntax(format_args!("unexpected {}", self.0.peek_token_ref()))
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn name(&mut self) -> Result<String> {
        self.0.parse_identifier().map(|ident| name(&ident)).map_err(syntax)
    }

    pub fn dotted(&mut self) -> Result<Vec<String>> {
        self.0.parse_object_name(false).map(|object: ast::ObjectName| name_parts(&object)).map_err(syntax)
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// A word, a string or a number, as text.
    pub fn value(&mut self) -> Result<String> {
        let (sign, unexpected) = (self.eat_any(&["-", "+"]).unwrap_or_default(), self.unexpected());
        match self.0.next_token().token {
            Token::Number(digits, _) => Ok(format!("{sign}{digits}")),
            Token::Word(word) => Ok(name(&word.into_ident(ast::Ident::new("").span))),
            Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => Ok(text),
            _ => Err(unexpected),
        }
    }

    fn modes(&mut self, prefix: &str) -> Result<Modes> {
        let mut modes = Vec::new();
        while !self.at_end() {
            let mode = if self.eat("isolation level") {
                let levels = ["read committed", "read uncommitted", "repeatable read", "serializable"];
                ("isolation", self.eat_any(&levels).ok_or_else(|| self.unexpected())?)
            } else {
                match self.eat_any(&["read only", "read write", "deferrable", "not deferrable", ","]) {
                    Some("read only") => ("read_only", "on"),
                    Some("read write") => ("read_only", "off"),
                    Some(_) => continue,
                    None => return Err(self.unexpected()),
                }
            };
            modes.push((format!("{prefix}transaction_{}", mode.0), Some(mode.1.into())));
        }
        Ok(modes)
    }

    fn setting(&mut self) -> Result<String> {
        let spelled_out = [
            ("time zone", "timezone"),
            ("transaction isolation level", "transaction_isolation"),
            ("session authorization", "session_authorization"),
        ];
        let found = spelled_out.iter().find(|(phrase, _)| self.eat(phrase)).map(|(_, name)| name.to_string());
        found.map_or_else(|| Ok(self.dotted()?.join(".").to_ascii_lowercase()), Ok)
    }

    fn set(&mut self) -> Result<Command> {
        let set = |changes, local| Ok(Command::Set { tag: "SET", changes, local });
        if self.eat("session characteristics as transaction") {
            return set(self.modes("default_")?, false);
        }
        let local = self.eat_any(&["local", "session"]) == Some("local");
        if self.eat("transaction") {
            return set(self.modes("")?, true);
        }
        let name = match self.eat_any(&["names", "schema", "constraints", "role", "authorization"]) {
            Some("names") => "client_encoding".into(),
            Some("schema") => "search_path".into(),
            Some(other) => return Err(unsupported(format_args!("SET {}", other.to_uppercase()))),
            None => self.setting()?,
        };
        self.eat_any(&["to", "="]);
        if self.eat("default") || name == "timezone" && self.eat("local") {
            return set(vec![(name, None)], local);
        }
        let values = self.list(Self::value)?;
        let spell = |value: String| if name == "search_path" { super::parse::quote(&value) } else { value };
        let value = values.into_iter().map(spell).collect::<Vec<_>>().join(", ");
        set(vec![(name, Some(value))], local)
    }

    /// After COMMIT or ROLLBACK.
    fn end(&mut self, command: Command) -> Result<Command> {
        self.eat_any(&["work", "transaction"]);
        self.eat("and no chain");
        if let Some(lacking) = self.eat_any(&["and chain", "prepared"]) {
            return Err(unsupported(lacking.to_uppercase()));
        }
        if matches!(command, Command::Rollback) && self.eat("to") {
            self.eat("savepoint");
            return self.name().map(Command::RollbackTo);
        }
        Ok(command)
    }

    /// The one extension that there is, is built in.
    fn extension(&mut self) -> Result<Command> {
        self.eat("if not exists");
        let name = self.name()?;
        if name != "pg_trgm" {
            return Err(unsupported(format_args!("the extension {}", windrow_codec::text::quoted(&name))));
        }
        self.eat("with");
        if self.eat("schema") {
            self.name()?;
        }
        self.eat("cascade");
        Ok(Command::Idle("CREATE EXTENSION", Vec::new()))
    }

    /// After VACUUM or ANALYZE.
    fn upkeep(&mut self, tag: &'static str) -> Result<Command> {
        let skip_brackets = |words: &mut Self| {
            if words.eat("(") {
                while !words.at_end() && !words.eat(")") {
                    words.0.advance_token();
                }
            }
        };
        skip_brackets(self);
        while self.eat_any(&["full", "freeze", "verbose", "analyze", "analyse"]).is_some() {}
        let table = |words: &mut Self| words.dotted().inspect(|_| skip_brackets(words));
        Ok(Command::Idle(tag, if self.at_end() { Vec::new() } else { self.list(table)? }))
    }
}

impl Command {
    /// `None`, with nothing taken, if the statement is of another kind.
    pub fn parse(parser: &mut Parser<'_>) -> Result<Option<Self>> {
        let words = &mut Words(parser);
        if let Some(lacking) = words.eat_any(&LACKING) {
            return Err(unsupported(format_args!("the statement {}", lacking.to_uppercase())));
        }
        let starts = [
            "begin",
            "start transaction",
            "commit",
            "end",
            "rollback",
            "abort",
            "savepoint",
            "release",
            "set",
            "reset all",
            "reset",
            "show",
            "deallocate",
            "discard all",
            "close all",
            "unlisten *",
            "vacuum",
            "analyze",
            "analyse",
            "copy",
            "create extension",
        ];
        Ok(Some(match words.eat_any(&starts) {
            None => return Ok(None),
            Some("begin") => {
                words.eat_any(&["work", "transaction"]);
                Self::Begin("BEGIN", words.modes("")?)
            }
            Some("start transaction") => Self::Begin("START TRANSACTION", words.modes("")?),
            Some("commit" | "end") => words.end(Self::Commit)?,
            Some("rollback" | "abort") => words.end(Self::Rollback)?,
            Some("savepoint") => Self::Savepoint(words.name()?),
            Some("release") => {
                words.eat("savepoint");
                Self::Release(words.name()?)
            }
            Some("set") => words.set()?,
            Some("reset all") => Self::ResetAll,
            Some("reset") => Self::Set { tag: "RESET", changes: vec![(words.setting()?, None)], local: false },
            Some("show") => Self::Show(words.setting()?),
            Some("deallocate") => {
                words.eat("prepare");
                Self::Deallocate(if words.eat("all") { None } else { Some(words.name()?) })
            }
            Some("discard all") => Self::DiscardAll,
            Some("close all") => Self::Idle("CLOSE CURSOR ALL", Vec::new()),
            Some("unlisten *") => Self::Idle("UNLISTEN", Vec::new()),
            Some("vacuum") => words.upkeep("VACUUM")?,
            Some("create extension") => words.extension()?,
            Some("copy") => Self::Copy(Copy::parse(words)?.into()),
            Some(_) => words.upkeep("ANALYZE")?,
        }))
    }

    /// Whether it may run in a transaction that has failed.
    pub fn ends_failure(&self) -> bool {
        matches!(self, Self::Empty | Self::Commit | Self::Rollback | Self::RollbackTo(_))
    }
}

pub fn invalid_option(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER.error(cause)
}
