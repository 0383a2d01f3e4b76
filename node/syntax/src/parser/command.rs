//! Telling statements apart, and those that are about the session.

use windrow_codec::Result;
use windrow_codec::text::quoted;

use super::{Parser, unsupported};
use crate::ast::{Changes, Command, Copy, Expr, ExprKind, Flow, Query, Statement, TABLE_LOCK_MODES, Truncate};
use crate::quote_name;

/// The first words of PostgreSQL's statements that we lack.
const LACKING: [&str; 20] = [
    "call",
    "checkpoint",
    "cluster",
    "comment",
    "declare",
    "do",
    "execute",
    "fetch",
    "grant",
    "import",
    "listen",
    "load",
    "move",
    "notify",
    "prepare",
    "reassign",
    "refresh",
    "reindex",
    "revoke",
    "security",
];
const COMMANDS: [&str; 22] = [
    "lock",
    "set constraints",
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
    "create extension",
];

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        if let Some(start) = self.eat_any(&COMMANDS) {
            return self.command(start).map(Statement::Command);
        } else if let Some(lacking) = self.eat_any(&LACKING).or_else(|| self.eat_any(&["discard", "close", "unlisten"]))
        {
            return Err(unsupported(format_args!("the statement {}", lacking.to_uppercase())));
        }
        Ok(match self.eat_any(&["create", "alter", "drop", "explain", "truncate", "copy"]) {
            Some("create") => Statement::Define(self.create()?.into()),
            Some("alter") => Statement::Define(self.alter()?.into()),
            Some("drop") => Statement::Define(self.drop()?.into()),
            Some("explain") => self.explain()?,
            Some("truncate") => {
                self.eat("table");
                let tables = self.list(Self::table_name)?;
                let restarts_identity =
                    self.eat_any(&["restart identity", "continue identity"]) == Some("restart identity");
                Statement::Truncate(Truncate { tables, restarts_identity, cascades: self.cascades() })
            }
            Some(_) => Statement::Copy(self.copy()?.into()),
            None => Statement::Query(self.query()?.into()),
        })
    }

    fn explain(&mut self) -> Result<Statement> {
        self.eat("query plan");
        let mut analyzes = false;
        if self.is("(") && !["select", "with", "values", "("].contains(&self.symbol(1)) {
            let option = |parser: &mut Self| {
                let known = [
                    "analyze", "analyse", "verbose", "costs", "settings", "buffers", "wal", "timing", "summary",
                    "format",
                ];
                let name = parser.expect_any(&known)?;
                let value = if parser.is(",") || parser.is(")") { "on".into() } else { parser.value()? };
                Ok(name.starts_with("analy") && !["off", "false", "0"].contains(&value.as_str()))
            };
            analyzes = self.bracketed(|parser| parser.list(option))?.contains(&true);
        }
        analyzes |= self.eat_any(&["analyze", "analyse"]).is_some();
        self.eat("verbose");
        self.after("format", Self::name)?;
        self.refuse(&["create", "execute", "declare"])?;
        Ok(Statement::Explain { query: self.query()?.into(), analyzes })
    }

    fn command(&mut self, start: &'static str) -> Result<Command> {
        Ok(match start {
            "begin" => {
                self.eat_any(&["work", "transaction"]);
                Command::Begin("BEGIN", self.modes("")?)
            }
            "start transaction" => Command::Begin("START TRANSACTION", self.modes("")?),
            "commit" | "end" => self.end_of_transaction(Command::Commit)?,
            "rollback" | "abort" => self.end_of_transaction(Command::Rollback)?,
            "savepoint" => Command::Savepoint(self.name()?),
            "release" => {
                self.eat("savepoint");
                Command::Release(self.name()?)
            }
            "lock" => self.lock()?,
            "set constraints" => Command::SetConstraints {
                names: if self.eat("all") { Vec::new() } else { self.list(Self::dotted)? },
                defers: self.expect_any(&["deferred", "immediate"])? == "deferred",
            },
            "set" => self.set()?,
            "reset all" => Command::ResetAll,
            "reset" => Command::Set { tag: "RESET", changes: vec![(self.setting()?, None)], local: false },
            "show" => Command::Show(self.setting()?),
            "deallocate" => {
                self.eat("prepare");
                Command::Deallocate(if self.eat("all") { None } else { Some(self.name()?) })
            }
            "discard all" => Command::DiscardAll,
            "close all" => Command::Idle("CLOSE CURSOR ALL", Vec::new()),
            "unlisten *" => Command::Idle("UNLISTEN", Vec::new()),
            "vacuum" => self.upkeep("VACUUM")?,
            "create extension" => self.extension()?,
            _ => self.upkeep("ANALYZE")?,
        })
    }

    fn lock(&mut self) -> Result<Command> {
        self.eat("table");
        let tables = self.list(Self::table_name)?;
        let named = self.after("in", |parser| parser.expect_any(&TABLE_LOCK_MODES))?;
        let mode = TABLE_LOCK_MODES.iter().position(|mode| Some(*mode) == named).unwrap_or(TABLE_LOCK_MODES.len() - 1);
        Ok(Command::Lock { tables, mode, waits: !self.eat("nowait") })
    }

    fn modes(&mut self, prefix: &str) -> Result<Changes> {
        let mut modes = Vec::new();
        while !self.is_statement_over() {
            let levels = ["read committed", "read uncommitted", "repeatable read", "serializable"];
            let (name, value) = match self.expect_any(&[
                "isolation level",
                "read only",
                "read write",
                "deferrable",
                "not deferrable",
                ",",
            ])? {
                "isolation level" => ("isolation", self.expect_any(&levels)?),
                "read only" => ("read_only", "on"),
                "read write" => ("read_only", "off"),
                _ => continue,
            };
            modes.push((format!("{prefix}transaction_{name}"), Some(value.into())));
        }
        Ok(modes)
    }

    fn setting(&mut self) -> Result<String> {
        Ok(match self.eat_any(&["time zone", "transaction isolation level", "session authorization"]) {
            Some("time zone") => "timezone".into(),
            Some("transaction isolation level") => "transaction_isolation".into(),
            Some(_) => "session_authorization".into(),
            None => self.dotted()?.join(".").to_ascii_lowercase(),
        })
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
        let name = match self.eat_any(&["names", "schema", "role", "authorization"]) {
            Some("names") => "client_encoding".into(),
            Some("schema") => "search_path".into(),
            Some(other) => return Err(unsupported(format_args!("SET {}", other.to_uppercase()))),
            None => self.setting()?,
        };
        self.eat_any(&["to", "="]);
        if self.eat("default") || name == "timezone" && self.eat("local") {
            return set(vec![(name, None)], local);
        } else if name == "timezone" && self.eat("interval") {
            // The setting takes POSIX's form, which counts west.
            let offset = self.string()?;
            self.eat("hour to minute");
            let west =
                offset.strip_prefix('-').map_or_else(|| format!("-{}", offset.trim_start_matches('+')), String::from);
            return set(vec![(name, Some(format!("UTC{west}")))], local);
        }
        let spell = |value: String| if name == "search_path" { quote_name(&value) } else { value };
        let value = self.list(Self::value)?.into_iter().map(spell).collect::<Vec<_>>().join(", ");
        set(vec![(name, Some(value))], local)
    }

    fn end_of_transaction(&mut self, command: Command) -> Result<Command> {
        self.eat_any(&["work", "transaction"]);
        self.eat("and no chain");
        self.refuse(&["prepared"])?;
        if self.eat("and chain") {
            return Ok(Command::Chain { commits: matches!(command, Command::Commit) });
        } else if matches!(command, Command::Rollback) && self.eat("to") {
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
            return Err(unsupported(format_args!("the extension {}", quoted(&name))));
        }
        self.eat("with");
        self.after("schema", Self::name)?;
        self.eat("cascade");
        Ok(Command::Idle("CREATE EXTENSION", Vec::new()))
    }

    /// After VACUUM or ANALYZE.
    fn upkeep(&mut self, tag: &'static str) -> Result<Command> {
        if self.eat("(") {
            while !self.is_statement_over() && !self.eat(")") {
                self.advance();
            }
        }
        while self.eat_any(&["full", "freeze", "verbose", "analyze", "analyse"]).is_some() {}
        let table = |parser: &mut Self| parser.dotted().and_then(|table| parser.names().map(|_| table));
        Ok(Command::Idle(tag, if self.is_statement_over() { Vec::new() } else { self.list(table)? }))
    }

    fn copy(&mut self) -> Result<Copy> {
        let flow = if self.is("(") {
            let query = self.bracketed(Self::query)?;
            self.expect("to")?;
            Flow::Out(query.into())
        } else {
            let table = self.dotted()?;
            let columns = self.names()?;
            if self.expect_any(&["from", "to"])? == "from" {
                Flow::In { table, columns }
            } else {
                let all = columns.is_empty().then(|| ExprKind::Star(Vec::new()));
                let items = columns.into_iter().map(|name| ExprKind::Name(vec![name])).chain(all);
                Flow::Out(Query::of_table(table, items.map(|kind| Expr { kind, span: 0..0 }).collect()).into())
            }
        };
        if self.eat_any(&["stdin", "stdout"]).is_none() {
            return Err(unsupported("COPY with a file or program on the server (use STDIN, STDOUT or psql's \\copy)"));
        }
        self.eat("with");
        Ok(Copy { flow, options: self.copy_options()? })
    }

    /// Either `(name value, …)` or the older words in a row.
    fn copy_options(&mut self) -> Result<Vec<(String, String)>> {
        let is_bracketed = self.eat("(");
        let mut options = Vec::new();
        while !self.is_statement_over() {
            let name = self.name()?;
            let is_bare = match name.as_str() {
                "where" | "force" | "force_quote" | "force_null" | "force_not_null" => {
                    return Err(unsupported(format_args!("COPY with {}", name.to_uppercase())));
                }
                _ if is_bracketed => self.is(",") || self.is(")"),
                _ => !self.eat("as") && ["binary", "csv", "header", "freeze"].contains(&name.as_str()),
            };
            options.push(match name.as_str() {
                "binary" | "csv" if !is_bracketed => ("format".into(), name),
                _ => (name, if is_bare { "on".into() } else { self.value()? }),
            });
            self.eat_any(&[",", ")"]);
        }
        Ok(options)
    }
}
