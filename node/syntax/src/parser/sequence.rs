//! CREATE and ALTER SEQUENCE, and the options that an identity column shares with them.

use windrow_codec::Result;

use super::Parser;
use crate::ast::{Definition, SequenceOptions, TableChange};
use crate::syntax_error;

const OPTIONS: [&str; 16] = [
    "as",
    "start with",
    "start",
    "increment by",
    "increment",
    "minvalue",
    "maxvalue",
    "no minvalue",
    "no maxvalue",
    "cache",
    "cycle",
    "no cycle",
    "restart with",
    "restart",
    "owned by",
    "sequence name",
];

fn once<T>(option: &mut Option<T>, value: T) -> Result<bool> {
    option.replace(value).map_or(Ok(true), |_| Err(syntax_error("conflicting or redundant options")))
}

impl Parser<'_> {
    /// Reads one option into `options`, if one comes next.
    pub(super) fn sequence_option(&mut self, options: &mut SequenceOptions) -> Result<bool> {
        let Some(word) = self.eat_any(&OPTIONS) else { return Ok(false) };
        match word {
            "as" => once(&mut options.ty, self.type_name()?),
            "start with" | "start" => once(&mut options.start, self.integer()?),
            "increment by" | "increment" => once(&mut options.increment, self.integer()?),
            "minvalue" => once(&mut options.least, Some(self.integer()?)),
            "maxvalue" => once(&mut options.most, Some(self.integer()?)),
            "no minvalue" => once(&mut options.least, None),
            "no maxvalue" => once(&mut options.most, None),
            "cache" => once(&mut options.cache, self.integer()?),
            "cycle" | "no cycle" => once(&mut options.cycles, word == "cycle"),
            "restart" if !(self.is_number(0) || self.is("-") || self.is("+")) => once(&mut options.restart, None),
            "restart with" | "restart" => once(&mut options.restart, Some(self.integer()?)),
            "owned by" if self.eat("none") => once(&mut options.owner, None),
            "owned by" => once(&mut options.owner, Some(self.dotted()?)),
            _ => once(&mut options.name, self.dotted()?.pop().unwrap_or_default()),
        }
    }

    fn sequence_options(&mut self) -> Result<SequenceOptions> {
        let mut options = SequenceOptions::default();
        while !self.is("sequence name") && self.sequence_option(&mut options)? {}
        Ok(options)
    }

    pub(super) fn create_sequence(&mut self) -> Result<Definition> {
        let if_not_exists = self.eat("if not exists");
        Ok(Definition::Sequence { if_not_exists, name: self.dotted()?, options: self.sequence_options()? })
    }

    pub(super) fn alter_sequence(&mut self) -> Result<Definition> {
        let if_exists = self.eat("if exists");
        let name = self.dotted()?;
        self.refuse(&["set schema", "set logged", "set unlogged"])?;
        let options = match self.eat_any(&["rename to", "owner to"]) {
            Some("rename to") => SequenceOptions { name: Some(self.name()?), ..SequenceOptions::default() },
            Some(_) => self.name().map(|_| SequenceOptions::default())?,
            None if self.is_statement_over() => return Err(self.unexpected()),
            None => self.sequence_options()?,
        };
        Ok(Definition::AlterSequence { name, if_exists, options })
    }

    /// The RESTART and SET clauses of an ALTER COLUMN that are about its identity, if any come next.
    pub(super) fn identity_change(&mut self, column: &str) -> Result<Option<TableChange>> {
        let mut options = SequenceOptions::default();
        let mut is_always = None;
        let mut is_given = false;
        loop {
            let settable = ["start", "increment", "minvalue", "maxvalue", "no", "cache", "cycle"];
            if self.eat("set generated") {
                once(&mut is_always, self.expect_any(&["always", "by default"])? == "always")?;
            } else if self.is("restart") || settable.contains(&self.symbol(1)) && self.eat("set") {
                self.sequence_option(&mut options)?;
            } else {
                return Ok(is_given.then(|| TableChange::AlterIdentity { column: column.into(), is_always, options }));
            }
            is_given = true;
        }
    }
}
