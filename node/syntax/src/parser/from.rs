//! The items of FROM, and their joins.

use windrow_codec::Result;

use super::Parser;
use crate::ast::{Join, JoinCondition, JoinKind, Source, SourceKind};

/// Words that may follow a table, and so are not its alias.
const AFTER_TABLE: [&str; 30] = [
    "where",
    "group",
    "having",
    "window",
    "qualify",
    "order",
    "limit",
    "offset",
    "fetch",
    "for",
    "union",
    "intersect",
    "except",
    "on",
    "using",
    "join",
    "inner",
    "left",
    "right",
    "full",
    "cross",
    "natural",
    "returning",
    "set",
    "with",
    "when",
    "tablesample",
    "select",
    "from",
    "into",
];
const JOINS: [(&str, JoinKind); 13] = [
    ("join", JoinKind::Inner),
    ("inner join", JoinKind::Inner),
    ("cross join", JoinKind::Inner),
    ("left join", JoinKind::Left),
    ("left outer join", JoinKind::Left),
    ("right join", JoinKind::Right),
    ("right outer join", JoinKind::Right),
    ("full join", JoinKind::Full),
    ("full outer join", JoinKind::Full),
    ("left semi join", JoinKind::LeftSemi),
    ("left anti join", JoinKind::LeftAnti),
    ("right semi join", JoinKind::RightSemi),
    ("right anti join", JoinKind::RightAnti),
];

fn unnamed(kind: SourceKind, start: usize) -> Source {
    Source { kind, alias: None, columns: Vec::new(), start }
}

/// Functions that are called without brackets, and so would pass for tables.
const VALUE_WORDS: [&str; 8] = [
    "current_schema",
    "current_catalog",
    "current_date",
    "current_timestamp",
    "current_user",
    "session_user",
    "localtime",
    "localtimestamp",
];

impl Parser<'_> {
    pub(super) fn source(&mut self) -> Result<Source> {
        self.nested(|parser| parser.single_source().and_then(|first| parser.joins(first)))
    }

    fn is_join(&self) -> bool {
        self.is("natural") || JOINS.iter().any(|(phrase, _)| self.is(phrase))
    }

    fn joins(&mut self, mut left: Source) -> Result<Source> {
        while self.is_join() {
            self.sink()?;
            let is_natural = self.eat("natural");
            let takes_condition = !is_natural && !self.is("cross");
            let (_, kind) = *JOINS.iter().find(|(phrase, _)| self.eat(phrase)).ok_or_else(|| self.unexpected())?;
            // In `a JOIN b JOIN c ON … ON …` the second join is the first one's right side.
            let right = if takes_condition { self.source()? } else { self.nested(Self::single_source)? };
            let condition = match takes_condition {
                true if self.eat("on") => JoinCondition::On(self.expr()?),
                true if self.eat("using") => {
                    let columns = self.bracketed(|parser| parser.list(Self::name))?;
                    JoinCondition::Using { columns, alias: self.after("as", Self::name)? }
                }
                true if kind != JoinKind::Inner => return Err(self.unexpected()),
                _ if is_natural => JoinCondition::Natural,
                _ => JoinCondition::None,
            };
            let start = left.start;
            left = unnamed(SourceKind::Join(Join { kind, left, right, condition }.into()), start);
        }
        Ok(left)
    }

    fn single_source(&mut self) -> Result<Source> {
        let start = self.start();
        let is_lateral = self.eat("lateral");
        let mut source = if self.eat("(") {
            self.bracketed_source()?
        } else if self.eat("rows from (") {
            let calls = self.list_until(")")?;
            unnamed(SourceKind::Functions { calls, has_ordinality: self.eat("with ordinality") }, start)
        } else if self.symbol(1) == "("
            || self.symbol(1) == "." && self.symbol(3) == "("
            || VALUE_WORDS.contains(&self.symbol(0))
        {
            let calls = vec![self.atom()?];
            unnamed(SourceKind::Functions { calls, has_ordinality: self.eat("with ordinality") }, start)
        } else if ["where", "select", "join", "on"].contains(&self.symbol(0)) {
            return Err(self.unexpected());
        } else {
            unnamed(SourceKind::Table(self.table_name()?), start)
        };
        if let SourceKind::Subquery { is_lateral: own, .. } = &mut source.kind {
            *own |= is_lateral;
        }
        self.with_alias(source)
    }

    /// No table inherits from another, so ONLY and `*` change nothing.
    pub(super) fn table_name(&mut self) -> Result<Vec<String>> {
        if self.is("only") && self.is_name(1) && !AFTER_TABLE.contains(&self.symbol(1)) {
            self.advance();
        }
        self.dotted().inspect(|_| _ = self.eat("*"))
    }

    pub(super) fn table_alias(&mut self) -> Result<Option<String>> {
        let has_alias =
            self.eat("as") || self.is_string(0) || self.is_name(0) && !AFTER_TABLE.contains(&self.symbol(0));
        if has_alias { self.name().map(Some) } else { Ok(None) }
    }

    fn with_alias(&mut self, mut source: Source) -> Result<Source> {
        let has_columns = if self.is("as (") {
            self.eat("as")
        } else if let Some(alias) = self.table_alias()? {
            source.alias = Some(alias);
            self.is("(")
        } else {
            false
        };
        if has_columns {
            let column = |parser: &mut Self| {
                Ok((parser.name()?, if parser.is_name(0) { Some(parser.type_name()?) } else { None }))
            };
            source.columns = self.bracketed(|parser| parser.list(column))?;
        }
        self.refuse(&["tablesample"]).map(|()| source)
    }

    /// A subquery or a join, from after its opening bracket to after its closing one.
    fn bracketed_source(&mut self) -> Result<Source> {
        let start = self.start();
        let subquery =
            |query: crate::ast::Query| unnamed(SourceKind::Subquery { query: query.into(), is_lateral: false }, start);
        let source = self.nested(|parser| {
            if parser.is_query() {
                return parser.query().map(subquery);
            } else if !parser.eat("(") {
                return parser.source();
            }
            match parser.bracketed_source()? {
                Source { kind: SourceKind::Subquery { query, .. }, alias: None, .. } if parser.is_query_continued() => {
                    parser.continue_query(*query).map(subquery)
                }
                first => parser.with_alias(first).and_then(|first| parser.joins(first)),
            }
        })?;
        self.expect(")").map(|()| source)
    }
}
