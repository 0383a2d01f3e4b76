//! What a table is made of: columns, constraints and options.

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};

use super::expr::Level;
use super::{Parser, unsupported};
use crate::LiteralKind;
use crate::ast::{
    Body, ColumnDefault, ColumnDefinition, Constant, Constraint, CreateTable, Expr, ExprKind, Identity, Query, Rule,
};
use crate::syntax_error;

pub(super) fn unenforced(what: &str) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported: it would not be enforced"))
}

impl Parser<'_> {
    pub(super) fn table(&mut self) -> Result<CreateTable> {
        let mut table =
            CreateTable { if_not_exists: self.eat("if not exists"), name: self.dotted()?, ..CreateTable::default() };
        self.refuse(&["partition of", "of"])?;
        let has_names = self.is("(") && [",", ")"].contains(&self.symbol(2));
        let names = if has_names { self.names()? } else { Vec::new() };
        let has_columns = self.eat("(");
        if has_columns && !self.eat(")") {
            self.list(|parser| {
                parser.refuse(&["like"])?;
                match parser.is_constraint() {
                    true => table.constraints.push(parser.table_constraint()?),
                    false => table.columns.push(parser.column()?),
                }
                Ok(())
            })?;
            self.expect(")")?;
        }
        self.refuse(&["inherits", "partition by", "using", "without oids"])?;
        table.options = self.after("with", Self::options)?.unwrap_or_default();
        self.refuse(&["on commit", "tablespace"])?;
        if !has_columns {
            self.expect("as")?;
            let mut query = self.query()?;
            let start = self.start();
            if self.eat("with no data") {
                let zero = Constant { kind: LiteralKind::Int, text: "0".into(), is_negative: false, number: None };
                query = Query {
                    limit: Some(self.since(start, ExprKind::Literal(zero))),
                    ..Query::of(Body::Nested(query.into()))
                };
            } else {
                self.eat("with data");
            }
            table.query = Some((query, names));
        }
        Ok(table)
    }

    pub(super) fn options(&mut self) -> Result<Vec<(String, String)>> {
        let option =
            |parser: &mut Self| Ok((parser.dotted()?.join("."), parser.after("=", Self::value)?.unwrap_or_default()));
        self.bracketed(|parser| parser.list(option))
    }

    pub(super) fn column(&mut self) -> Result<ColumnDefinition> {
        let name = self.name()?;
        self.column_named(name)
    }

    /// A column's type and clauses, or a domain's.
    pub(super) fn column_named(&mut self, name: String) -> Result<ColumnDefinition> {
        let mut column = ColumnDefinition { name, ty: self.type_name()?, ..ColumnDefinition::default() };
        loop {
            let name = self.after("constraint", Self::name)?;
            let rule =
                match self.eat_any(&["not null", "null", "primary key", "unique", "check", "default", "generated"]) {
                    Some("primary key") => Rule::PrimaryKey(vec![column.name.clone()]),
                    Some("unique") => Rule::Unique(vec![column.name.clone()]),
                    Some("check") => Rule::Check(self.bracketed(Self::expr)?),
                    Some("default" | "generated") if column.default.is_some() => {
                        return Err(syntax_error(format_args!("column {} has several defaults", quoted(&column.name))));
                    }
                    Some(word @ ("default" | "generated")) => {
                        column.default = Some(match word {
                            "default" => ColumnDefault::Expression(self.default_value()?),
                            _ => ColumnDefault::Identity(self.identity()?),
                        });
                        continue;
                    }
                    Some(word) => {
                        column.not_null |= word == "not null";
                        continue;
                    }
                    None if self.is("collate") => {
                        self.collation()?;
                        continue;
                    }
                    None if self.is("references") => return Err(unenforced("a foreign key")),
                    None => return self.refuse(&["compression", "storage"]).map(|()| column),
                };
            self.eat_any(&["asc", "desc"]);
            self.constraint_options()?;
            column.constraints.push(Constraint { name, rule });
        }
    }

    /// A NOT NULL after it is the column's.
    fn default_value(&mut self) -> Result<Expr> {
        let start = self.start();
        if self.eat("not") {
            let operand = self.default_value()?;
            return Ok(self.since(start, crate::ast::ExprKind::Not(operand.into())));
        }
        self.above(Level::Is)
    }

    /// After GENERATED.
    pub(super) fn identity(&mut self) -> Result<Identity> {
        let is_always = self.expect_any(&["always", "by default"])? == "always";
        if self.is("as (") {
            return Err(unsupported("a generated column"));
        }
        self.expect("as identity")?;
        let mut identity = Identity { is_always, ..Identity::default() };
        let has_options = self.eat("(");
        while has_options && !self.eat(")") {
            self.refuse(&["cycle", "sequence name", "restart", "owned by", "as"])?;
            let words = [
                "start with",
                "start",
                "increment by",
                "increment",
                "minvalue",
                "maxvalue",
                "cache",
                "no minvalue",
                "no maxvalue",
                "no cycle",
            ];
            let option = match self.expect_any(&words)? {
                "start with" | "start" => &mut identity.start,
                "increment by" | "increment" => &mut identity.increment,
                "minvalue" => &mut identity.least,
                "maxvalue" => &mut identity.most,
                // Each node takes a range of values anyway.
                "cache" => &mut None,
                _ => continue,
            };
            if option.replace(self.integer()?).is_some() {
                return Err(syntax_error("conflicting or redundant options"));
            }
        }
        Ok(identity)
    }

    pub(super) fn is_constraint(&self) -> bool {
        ["constraint", "primary key", "unique", "check (", "foreign key", "exclude (", "exclude using"]
            .iter()
            .any(|it| self.is(it))
    }

    pub(super) fn table_constraint(&mut self) -> Result<Constraint> {
        let name = self.after("constraint", Self::name)?;
        let rule = match self.expect_any(&["primary key", "unique", "check", "foreign key", "exclude"])? {
            "primary key" => Rule::PrimaryKey(self.key_columns()?),
            "unique" => Rule::Unique(self.key_columns()?),
            "check" => Rule::Check(self.bracketed(Self::expr)?),
            "exclude" => return Err(unenforced("EXCLUDE")),
            _ => return Err(unenforced("a foreign key")),
        };
        self.constraint_options().map(|()| Constraint { name, rule })
    }

    /// MySQL's name of an index, and the directions of its columns, change nothing about what is unique.
    fn key_columns(&mut self) -> Result<Vec<String>> {
        self.constraint_options()?;
        if self.is_name(0) {
            self.refuse(&["using index"])?;
            self.advance();
        }
        let column = |parser: &mut Self| {
            let name = parser.name()?;
            if parser.is("(") {
                return Err(unenforced("UNIQUE on an expression"));
            }
            parser.eat_any(&["asc", "desc"]);
            parser.eat_any(&["nulls first", "nulls last"]);
            Ok(name)
        };
        self.bracketed(|parser| parser.list(column))
    }

    fn constraint_options(&mut self) -> Result<()> {
        while self
            .eat_any(&[
                "nulls distinct",
                "enforced",
                "using btree",
                "using hash",
                "not deferrable",
                "initially immediate",
            ])
            .is_some()
        {}
        self.refuse(&["include", "using index", "with ("])?;
        let refused =
            ["nulls not distinct", "not enforced", "deferrable", "initially deferred", "not valid", "no inherit"];
        self.eat_any(&refused).map_or(Ok(()), |option| Err(unenforced(&option.to_uppercase())))
    }
}
