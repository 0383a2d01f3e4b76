//! Constraints of tables, and their options.

use windrow_codec::{Error, Result, SqlState};

use super::{Parser, unsupported};
use crate::ast::{Constraint, ConstraintOptions, KeyAction, References, Rule};
use crate::syntax_error;

fn unenforced(what: &str) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported: it would not be enforced"))
}

impl Parser<'_> {
    pub(super) fn is_constraint(&self) -> bool {
        ["constraint", "primary key", "unique", "check (", "foreign key", "exclude (", "exclude using"]
            .iter()
            .any(|it| self.is(it))
    }

    pub(super) fn table_constraint(&mut self) -> Result<Constraint> {
        let name = self.after("constraint", Self::name)?;
        let kind = self.expect_any(&["primary key", "unique", "check", "foreign key", "exclude"])?;
        let options = self.constraint_options(ConstraintOptions::default())?;
        let rule = match kind {
            "primary key" => Rule::PrimaryKey(self.key_columns()?),
            "unique" => Rule::Unique(self.key_columns()?),
            "check" => Rule::Check(self.bracketed(Self::expr)?),
            "exclude" => return Err(unenforced("EXCLUDE")),
            _ => {
                let columns = self.bracketed(|parser| parser.list(Self::name))?;
                self.references(columns)?
            }
        };
        Ok(Constraint { name, rule, options: self.constraint_options(options)? })
    }

    /// MySQL's name of an index, and the directions of its columns, change nothing about what is unique.
    fn key_columns(&mut self) -> Result<Vec<String>> {
        if self.is_name(0) {
            self.advance();
        }
        let column = |parser: &mut Self| {
            let name = parser.name()?;
            if parser.is("(") {
                return Err(unsupported("a constraint on an expression (use CREATE UNIQUE INDEX)"));
            }
            parser.eat_any(&["asc", "desc"]);
            parser.eat_any(&["nulls first", "nulls last"]);
            Ok(name)
        };
        self.bracketed(|parser| parser.list(column))
    }

    /// The rest of a foreign key on these `columns`.
    pub(super) fn references(&mut self, columns: Vec<String>) -> Result<Rule> {
        self.expect("references")?;
        let mut key = References { columns, parent: self.dotted()?, ..References::default() };
        key.parent_columns = self.names()?;
        self.refuse(&["match partial"])?;
        key.matches_full = self.eat_any(&["match full", "match simple"]) == Some("match full");
        let mut events = vec!["on delete", "on update"];
        while let Some(event) = self.eat_any(&events) {
            events.retain(|other| *other != event);
            let action = match self.expect_any(&["no action", "restrict", "cascade", "set null", "set default"])? {
                "no action" => KeyAction::NoAction,
                "restrict" => KeyAction::Restrict,
                "cascade" => KeyAction::Cascade,
                "set null" => KeyAction::SetNull,
                _ => KeyAction::SetDefault,
            };
            let sets = matches!(action, KeyAction::SetNull | KeyAction::SetDefault);
            let named = if sets { self.names()? } else { Vec::new() };
            if event == "on delete" {
                key.on_delete = action;
                key.columns_to_set = named;
            } else if named.is_empty() {
                key.on_update = action;
            } else {
                return Err(unsupported("a list of columns in ON UPDATE"));
            }
        }
        Ok(Rule::ForeignKey(key.into()))
    }

    /// Adds the options that come next to `options`.
    pub(super) fn constraint_options(&mut self, mut options: ConstraintOptions) -> Result<ConstraintOptions> {
        let words = [
            "deferrable",
            "not deferrable",
            "initially deferred",
            "initially immediate",
            "not valid",
            "nulls not distinct",
            "nulls distinct",
            "enforced",
            "using btree",
            "using hash",
        ];
        let mut forbids_deferral = false;
        while let Some(word) = self.eat_any(&words) {
            match word {
                "deferrable" => options.is_deferrable = true,
                "not deferrable" => forbids_deferral = true,
                "initially deferred" => options.is_deferred = true,
                "not valid" => options.is_unvalidated = true,
                "nulls not distinct" => options.equates_nulls = true,
                _ => {}
            }
        }
        options.is_deferrable |= options.is_deferred;
        if forbids_deferral && options.is_deferrable {
            return Err(syntax_error("a constraint cannot be both deferrable and NOT DEFERRABLE"));
        }
        self.refuse(&["include", "using index", "with ("])?;
        self.eat_any(&["not enforced", "no inherit"]).map_or(Ok(options), |word| Err(unenforced(&word.to_uppercase())))
    }
}
