//! What a table is made of: columns and options.

use windrow_codec::Result;
use windrow_codec::text::quoted;

use super::expr::Level;
use super::{Parser, unsupported};
use crate::LiteralKind;
use crate::ast::{
    Body, ColumnDefault, ColumnDefinition, Constant, Constraint, ConstraintOptions, CreateTable, Expr, ExprKind,
    Identity, Query, Rule, SequenceOptions,
};
use crate::syntax_error;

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
                            _ => ColumnDefault::Identity(self.identity()?.into()),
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
                    None if self.is("references") => self.references(vec![column.name.clone()])?,
                    None => return self.refuse(&["compression", "storage"]).map(|()| column),
                };
            self.eat_any(&["asc", "desc"]);
            let options = self.constraint_options(ConstraintOptions::default())?;
            column.constraints.push(Constraint { name, rule, options });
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
        let mut options = SequenceOptions::default();
        if self.eat("(") {
            self.refuse(&["owned by", "as"])?;
            while self.sequence_option(&mut options)? {}
            self.expect(")")?;
        }
        Ok(Identity { is_always, options })
    }
}
