//! The names of types, and literals that begin with one.

use windrow_codec::{Result, SqlState};

use super::{Parser, unsupported};
use crate::ast::{Constant, Expr, ExprKind, TypeName};
use crate::lexer::{Kind, LiteralKind};

/// The standard's spellings, longest first, with `pg_type`'s names.
const SPELLINGS: [(&str, &str); 20] = [
    ("double precision", "float8"),
    ("national character varying", "varchar"),
    ("national char varying", "varchar"),
    ("national character", "character"),
    ("character varying", "varchar"),
    ("char varying", "varchar"),
    ("nchar varying", "varchar"),
    ("bit varying", "varbit"),
    ("int unsigned", "int8"),
    ("bigint unsigned", "numeric"),
    ("char", "character"),
    ("nchar", "character"),
    ("smallint", "int2"),
    ("int", "int4"),
    ("integer", "int4"),
    ("bigint", "int8"),
    ("real", "float4"),
    ("boolean", "bool"),
    ("decimal", "numeric"),
    ("dec", "numeric"),
];
const FIELDS: [&str; 6] = ["year", "month", "day", "hour", "minute", "second"];
/// Units that may follow an interval's number, besides the fields and the plurals of all.
const OTHER_UNITS: [&str; 6] = ["week", "millisecond", "microsecond", "decade", "century", "millennium"];

impl Parser<'_> {
    pub(super) fn type_name(&mut self) -> Result<TypeName> {
        let mut ty = self.scalar_type()?;
        ty.is_array = self.eat("array");
        while self.eat("[") {
            if self.is_number(0) {
                self.advance();
            }
            self.expect("]")?;
            ty.is_array = true;
        }
        Ok(ty)
    }

    fn modifiers(&mut self) -> Result<Vec<i64>> {
        if self.is("(") { self.bracketed(|parser| parser.list(Self::integer)) } else { Ok(Vec::new()) }
    }

    fn scalar_type(&mut self) -> Result<TypeName> {
        let start = self.start();
        let name = match SPELLINGS.iter().find(|(spelled, _)| self.eat(spelled)) {
            Some((_, name)) => vec![name.to_string()],
            None if self.is_name(0) => self.dotted()?,
            None => return Err(self.unexpected()),
        };
        let mut ty = TypeName { name, span: start..self.end, modifiers: self.modifiers()?, ..TypeName::default() };
        match (ty.name[0].as_str(), &ty.modifiers[..]) {
            ("character", given) => {
                ty.modifiers = if given.is_empty() { vec![1] } else { given.into() };
                ty.name[0] = "bpchar".into();
            }
            ("float", [] | [25..=53]) => ty = named("float8"),
            ("float", [1..=24]) => ty = named("float4"),
            ("float", _) => return Err(SqlState::INVALID_PARAMETER.error("the precision of a float is 1 to 53 bits")),
            ("time" | "timestamp", _) if self.eat("with time zone") => ty.name[0].push_str("tz"),
            ("time" | "timestamp", _) => _ = self.eat("without time zone"),
            ("interval", []) => self.interval_fields(&mut ty)?,
            _ => {}
        }
        Ok(ty)
    }

    fn interval_fields(&mut self, ty: &mut TypeName) -> Result<()> {
        if let Some(first) = self.eat_any(&FIELDS) {
            let later = match first {
                "year" => &FIELDS[1..2],
                "month" => &[],
                _ => &FIELDS[FIELDS.iter().position(|field| *field == first).unwrap_or(0) + 1..],
            };
            let last = self.after("to", |parser| parser.expect_any(later))?.unwrap_or(first);
            ty.fields = Some((first.into(), last.into()));
            if last == "second" {
                ty.modifiers = self.modifiers()?;
            }
        }
        Ok(())
    }

    /// Whether a literal such as `DATE '…'` or `NUMERIC(4,1) '…'` comes next. A few types take a number or NULL too.
    pub(super) fn is_typed_literal(&self) -> bool {
        let word = self.symbol(0);
        let is_built_in = || {
            [
                "numeric",
                "varchar",
                "float",
                "time",
                "timestamp",
                "timestamptz",
                "interval",
                "bit",
                "character",
                "date",
                "text",
            ]
            .contains(&word)
                || SPELLINGS.iter().any(|(spelled, _)| *spelled == word)
        };
        match self.symbol(1) {
            "(" => {
                is_built_in()
                    && self.is_number(2)
                    && (self.symbol(3) == "," || self.is_string(4) || self.symbol(4).starts_with("with"))
            }
            "with" | "without" => word.starts_with("time") && self.symbol(2) == "time",
            "precision" | "varying" | "character" => ["double", "char", "character", "national"].contains(&word),
            "." => word == "pg_catalog" && self.is_string(3),
            "null" => is_built_in(),
            "-" => word == "interval" && self.is_number(2) && self.is_unit(3),
            _ if self.is_number(1) || matches!(self.kind(1), Kind::Parameter(_)) => is_built_in(),
            _ => {
                self.is_name(0) && self.is_string(1) && (is_built_in() || word == "double" || !crate::is_reserved(word))
            }
        }
    }

    fn is_unit(&self, ahead: usize) -> bool {
        let singular = self.symbol(ahead).strip_suffix('s').unwrap_or(self.symbol(ahead));
        FIELDS.contains(&singular) || OTHER_UNITS.contains(&singular)
    }

    pub(super) fn typed_literal(&mut self) -> Result<ExprKind> {
        let mut to = self.scalar_type()?;
        let start = self.start();
        let values = self.values.len();
        let mut operand = if to.name == ["interval"] && (self.is("-") || self.is_number(0)) {
            let text = self.value()?;
            self.text_at(text, start)
        } else if self.is_name(0) && !self.is("null") {
            return Err(self.unexpected());
        } else {
            self.atom()?
        };
        self.values.truncate(values);
        if to.name == ["interval"] {
            self.interval_fields(&mut to)?;
            if to.fields.is_none() && self.is_unit(0) {
                let ExprKind::Literal(Constant { text, .. }) = &operand.kind else {
                    return Err(unsupported("a unit after this interval"));
                };
                let text = format!("{text} {}", self.advance().text);
                operand = self.text_at(text, start);
            }
        } else if to.name == ["bpchar"] && to.modifiers == [1] {
            to.modifiers.clear();
        }
        Ok(ExprKind::Cast { operand: operand.into(), to: to.into(), is_lenient: false })
    }

    /// A string that the grammar makes up.
    pub(super) fn text_at(&self, text: String, start: usize) -> Expr {
        let constant = Constant { kind: LiteralKind::String, text, is_negative: false, number: None };
        Expr { kind: ExprKind::Literal(constant), span: start..self.end }
    }
}

pub(super) fn named(name: &str) -> TypeName {
    TypeName { name: vec![name.into()], ..TypeName::default() }
}
