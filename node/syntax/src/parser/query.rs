//! Queries: WITH, SELECT, VALUES, set operations, and the clauses that order and cut their rows.

use windrow_codec::Result;

use super::expr::Level;
use super::{Parser, unsupported};
use crate::ast::{
    Body, Constant, Expr, ExprKind, Grouping, Item, LockClause, LockStrength, Query, Select, SetOperation, SetOperator,
    Waiting, WithQuery,
};
use crate::lexer::LiteralKind;
use crate::syntax_error;

/// Words that end an item of a select list, and so are not its alias.
const AFTER_ITEM: [&str; 22] = [
    "from",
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
    "into",
    "on",
    "returning",
    "with",
    "select",
    "create",
    "grant",
    "as",
];

impl Parser<'_> {
    pub(super) fn is_query(&self) -> bool {
        self.is("select")
            || self.is("with")
            || self.is("values (")
            || self.is("values row")
            || self.is("table") && self.is_name(1)
    }

    /// Whether what comes next can only follow a query.
    pub(super) fn is_query_continued(&self) -> bool {
        ["union", "intersect", "except", "order", "limit", "offset", "fetch", "for"].contains(&self.symbol(0))
    }

    /// A query or a write.
    pub(super) fn query(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let has_with = parser.eat("with");
            let is_recursive = has_with && parser.eat("recursive");
            let with = if has_with { parser.list(Self::with_query)? } else { Vec::new() };
            let mut query = match parser.write()? {
                Some(write) => Query::of(Body::Write(write.into())),
                None => parser.query_term().and_then(|first| parser.continue_query(first))?,
            };
            if has_with {
                if !query.with.is_empty() {
                    query = Query::of(Body::Nested(query.into()));
                }
                query.with = with;
                query.is_recursive = is_recursive;
            }
            Ok(query)
        })
    }

    fn with_query(&mut self) -> Result<WithQuery> {
        let name = self.name()?;
        let columns = self.names()?;
        self.expect("as")?;
        let is_materialized = self.eat_any(&["materialized", "not materialized"]).map(|it| it == "materialized");
        let query = self.bracketed(Self::query)?;
        self.refuse(&["search", "cycle"])?;
        Ok(WithQuery { name, columns, is_materialized, query })
    }

    /// Reads the rest of a query whose first term has been read.
    pub(super) fn continue_query(&mut self, first: Query) -> Result<Query> {
        let mut query = self.intersections(first)?;
        while let Some(word) = self.eat_any(&["union", "except"]) {
            let operator = if word == "union" { SetOperator::Union } else { SetOperator::Except };
            query = self.set_operation(query, operator)?;
        }
        let is_cut = query.limit.is_some() || query.offset.is_some();
        if self.is_query_continued() && (is_cut || !query.order.is_empty() && self.is("order")) {
            query = Query::of(Body::Nested(query.into()));
        }
        if self.eat("order by") {
            query.order = self.list(|parser| parser.sort_key().inspect(|key| parser.forget_position(&key.expr)))?;
        }
        let values = self.values.len();
        while self.closing_clause(&mut query)? {}
        self.values.truncate(values);
        Ok(query)
    }

    /// A number in ORDER BY or GROUP BY is a position, and no value.
    fn forget_position(&mut self, key: &Expr) {
        self.values.pop_if(|value| *value == key.span);
    }

    fn intersections(&mut self, mut query: Query) -> Result<Query> {
        while self.eat("intersect") {
            query = self.set_operation(query, SetOperator::Intersect)?;
        }
        Ok(query)
    }

    fn set_operation(&mut self, left: Query, operator: SetOperator) -> Result<Query> {
        self.sink()?;
        let is_all = self.eat_any(&["all", "distinct"]) == Some("all");
        let is_by_name = operator == SetOperator::Union && self.eat("by name");
        let right = self.nested(|parser| match parser.query_term()? {
            term if operator == SetOperator::Intersect => Ok(term),
            term => parser.intersections(term),
        })?;
        Ok(Query::of(Body::Set(SetOperation { operator, is_all, is_by_name, left, right }.into())))
    }

    /// Reads a LIMIT, OFFSET, FETCH or locking clause, if one comes next.
    fn closing_clause(&mut self, query: &mut Query) -> Result<bool> {
        let start = self.start();
        if query.limit.is_none() && self.eat("limit") {
            query.limit = Some(if self.eat("all") { self.since(start, ExprKind::Null) } else { self.expr()? });
        } else if query.offset.is_none() && self.eat("offset") {
            query.offset = Some(self.expr()?);
            self.eat_any(&["rows", "row"]);
        } else if query.limit.is_none() && self.eat("fetch") {
            self.eat_any(&["first", "next"]);
            let one = Constant { kind: LiteralKind::Int, text: "1".into(), is_negative: false, number: None };
            let has_count = !self.is("row") && !self.is("rows");
            query.limit =
                Some(if has_count { self.above(Level::Power)? } else { self.since(start, ExprKind::Literal(one)) });
            self.eat_any(&["rows", "row"]);
            query.with_ties = self.eat_any(&["only", "with ties"]) == Some("with ties");
            if query.with_ties && query.order.is_empty() {
                return Err(syntax_error("WITH TIES cannot be specified without ORDER BY clause"));
            }
        } else if self.is("for") {
            let clauses = ["for update", "for no key update", "for share", "for key share", "for read only"];
            let strength = match self.expect_any(&clauses)? {
                "for update" => LockStrength::Update,
                "for no key update" => LockStrength::NoKeyUpdate,
                "for share" => LockStrength::Share,
                "for key share" => LockStrength::KeyShare,
                _ => return Ok(true),
            };
            let tables = self.list_after("of", Self::name)?;
            let waiting = match self.eat_any(&["nowait", "skip locked"]) {
                Some("nowait") => Waiting::NoWait,
                Some(_) => Waiting::SkipLocked,
                None => Waiting::Wait,
            };
            query.locks.push(LockClause { strength, tables, waiting });
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn query_term(&mut self) -> Result<Query> {
        let start = self.start();
        if self.is("(") {
            return self.bracketed(Self::query);
        }
        Ok(match self.expect_any(&["select", "values", "table"])? {
            "select" => Query::of(Body::Select(self.select()?.into())),
            "values" => Query::of(Body::Values(self.list(|parser| {
                parser.eat("row");
                parser.bracketed(|parser| parser.list(Self::expr))
            })?)),
            _ => Query::of_table(self.dotted()?, vec![self.since(start, ExprKind::Star(Vec::new()))]),
        })
    }

    fn select(&mut self) -> Result<Select> {
        let mut select = Select::default();
        match self.eat_any(&["distinct on", "distinct", "all"]) {
            Some("distinct on") => select.distinct_on = self.bracketed(|parser| parser.list(Self::key))?,
            word => select.is_distinct = word == Some("distinct"),
        }
        let is_empty = self.is_statement_over()
            || [")", "from", "where", "union", "intersect", "except"].contains(&self.symbol(0));
        if !is_empty || select.is_distinct {
            select.items = self.list(Self::item)?;
        }
        if self.is("into") {
            return Err(unsupported("SELECT INTO (use CREATE TABLE AS)"));
        }
        select.from = self.list_after("from", Self::source)?;
        select.filter = self.after("where", Self::expr)?;
        if self.eat("group by") {
            let quantifier = self.eat_any(&["all", "distinct"]);
            select.has_distinct_sets = quantifier == Some("distinct");
            select.groups_by_all = quantifier == Some("all")
                && (self.is_statement_over() || self.is(")") || AFTER_ITEM.contains(&self.symbol(0)));
            if !select.groups_by_all {
                select.groups = self.list(Self::grouping)?;
            }
        }
        select.having = self.after("having", Self::expr)?;
        select.qualify = self.after("qualify", Self::expr)?;
        select.windows = self.list_after("window", |parser| {
            let name = parser.name()?;
            parser.expect("as")?;
            Ok((name, parser.window()?))
        })?;
        if select.qualify.is_none() {
            select.qualify = self.after("qualify", Self::expr)?;
        }
        Ok(select)
    }

    pub(super) fn item(&mut self) -> Result<Item> {
        let start = self.start();
        if self.eat("*") {
            return Ok(Item { expr: self.since(start, ExprKind::Star(Vec::new())), alias: None });
        }
        let expr = self.expr()?;
        let has_alias = self.eat("as") || self.is_string(0) || self.is_name(0) && !AFTER_ITEM.contains(&self.symbol(0));
        Ok(Item { expr, alias: if has_alias { Some(self.name()?) } else { None } })
    }

    fn key(&mut self) -> Result<Expr> {
        self.expr().inspect(|key| self.forget_position(key))
    }

    /// An expression, or any number in brackets.
    fn keys(&mut self) -> Result<Vec<Expr>> {
        if self.eat("( )") {
            return Ok(Vec::new());
        }
        let is_bracketed = self.is("(");
        Ok(match self.key()? {
            Expr { kind: ExprKind::Row(keys), .. } if is_bracketed => keys,
            key => vec![key],
        })
    }

    fn grouping(&mut self) -> Result<Grouping> {
        let grouping = match self.eat_any(&["rollup (", "cube (", "grouping sets ("]) {
            Some("rollup (") => Grouping::Rollup(self.list(Self::keys)?),
            Some("cube (") => Grouping::Cube(self.list(Self::keys)?),
            Some(_) => Grouping::Sets(self.nested(|parser| parser.list(Self::grouping))?),
            None => return self.keys().map(Grouping::Keys),
        };
        self.expect(")").map(|()| grouping)
    }
}
