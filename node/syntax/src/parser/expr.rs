//! Expressions, by precedence climbing.

use windrow_codec::Result;

use super::{Parser, types, unsupported};
use crate::ast::{Call, Constant, Expr, ExprKind, Query, Subscript};
use crate::lexer::{Kind, LiteralKind};

/// PostgreSQL's levels of precedence, loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Level {
    Lowest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    /// BETWEEN, IN, LIKE and SIMILAR TO.
    Membership,
    /// Any operator without a level of its own.
    Other,
    Sum,
    Product,
    Power,
    TimeZone,
    Collation,
    Sign,
}

/// Reserved words that never begin an expression. The others are taken for a column's name.
const NEVER_NAMES: [&str; 17] = [
    "from",
    "where",
    "select",
    "and",
    "or",
    "as",
    "on",
    "then",
    "when",
    "else",
    "union",
    "intersect",
    "except",
    "having",
    "in",
    "into",
    "distinct",
];
/// Functions that are called without brackets.
const BARE_CALLS: [&str; 11] = [
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "current_user",
    "current_role",
    "session_user",
    "user",
    "current_catalog",
    "current_schema",
];

pub(super) fn call(name: &str, arguments: Vec<Expr>) -> ExprKind {
    ExprKind::Call(Call { name: vec![name.into()], arguments, ..Call::default() }.into())
}

impl Parser<'_> {
    pub(super) fn expr(&mut self) -> Result<Expr> {
        self.above(Level::Lowest)
    }

    pub(super) fn since(&self, start: usize, kind: ExprKind) -> Expr {
        Expr { kind, span: start..self.end }
    }

    /// An expression whose operators all bind more tightly than `level`.
    pub(super) fn above(&mut self, level: Level) -> Result<Expr> {
        self.nested(|parser| {
            let first = parser.prefixed()?;
            parser.continue_expr(first, level)
        })
    }

    fn continue_expr(&mut self, mut left: Expr, floor: Level) -> Result<Expr> {
        while let Some(level) = self.next_level().filter(|level| *level > floor) {
            self.sink()?;
            let start = left.span.start;
            let kind = self.infix(left, level)?;
            left = self.since(start, kind);
        }
        Ok(left)
    }

    fn next_level(&self) -> Option<Level> {
        Some(match self.symbol(0) {
            "or" => Level::Or,
            "and" => Level::And,
            "is" | "isnull" | "notnull" => Level::Is,
            "not" if self.symbol(1) == "null" => Level::Is,
            "=" | "<" | ">" | "<=" | ">=" | "<>" | "!=" | "==" | "<=>" => Level::Comparison,
            "between" | "in" | "like" | "ilike" | "overlaps" => Level::Membership,
            "similar" if self.symbol(1) == "to" => Level::Membership,
            "not" if ["between", "in", "like", "ilike", "similar"].contains(&self.symbol(1)) => Level::Membership,
            "+" | "-" => Level::Sum,
            "*" | "/" | "%" => Level::Product,
            "^" => Level::Power,
            "at" if self.symbol(1) == "time" => Level::TimeZone,
            "collate" => Level::Collation,
            "operator" if self.symbol(1) == "(" => Level::Other,
            "=>" => return None,
            _ if self.kind(0) == Kind::Operator => Level::Other,
            _ => return None,
        })
    }

    fn operator(&mut self) -> Result<String> {
        if self.eat("operator (") {
            self.eat("pg_catalog .");
            let operator = self.operator()?;
            return self.expect(")").map(|()| operator);
        } else if self.kind(0) != Kind::Operator {
            return Err(self.unexpected());
        }
        Ok(match &*self.advance().text {
            "!=" => "<>".into(),
            "==" => "=".into(),
            other => other.into(),
        })
    }

    fn negated(&self, is_negated: bool, start: usize, kind: ExprKind) -> ExprKind {
        if is_negated { ExprKind::Not(self.since(start, kind).into()) } else { kind }
    }

    fn infix(&mut self, left: Expr, level: Level) -> Result<ExprKind> {
        match level {
            Level::Or | Level::And => {
                let mut operands = vec![left];
                while self.eat(if level == Level::Or { "or" } else { "and" }) {
                    operands.push(self.above(level)?);
                }
                Ok(if level == Level::Or { ExprKind::Or(operands) } else { ExprKind::And(operands) })
            }
            Level::Is => self.is_test(left),
            Level::Membership => self.membership(left),
            Level::TimeZone => {
                self.expect("at time zone")?;
                Ok(call("timezone", vec![self.above(level)?, left]))
            }
            Level::Collation => self.collation().map(|()| left.kind),
            _ if self.eat("<=>") => {
                let start = left.span.start;
                let distinct = ExprKind::IsDistinct([left, self.above(level)?].into());
                Ok(self.negated(true, start, distinct))
            }
            _ => {
                let operator = self.operator()?;
                self.right_side(left, operator, level)
            }
        }
    }

    /// Text is ordered by bytes, so only the collations that mean that are taken.
    pub(super) fn collation(&mut self) -> Result<()> {
        self.expect("collate")?;
        match self.dotted()?.pop().unwrap_or_default().as_str() {
            "C" | "POSIX" | "default" | "ucs_basic" => Ok(()),
            other => Err(unsupported(format_args!("the collation {}", windrow_codec::text::quoted(other)))),
        }
    }

    fn right_side(&mut self, left: Expr, operator: String, level: Level) -> Result<ExprKind> {
        let Some(quantifier) = self.eat_any(&["any (", "some (", "all ("]) else {
            return Ok(ExprKind::Operator(operator, vec![left, self.above(level)?]));
        };
        let right = match self.contents()? {
            Contents::Query(query) => self.since(left.span.start, ExprKind::Subquery(query)),
            Contents::List(mut items) if items.len() == 1 => items.remove(0),
            Contents::List(_) => return Err(crate::syntax_error("ANY and ALL take one array or subquery")),
        };
        Ok(ExprKind::Quantified { operator, is_all: quantifier == "all (", operands: [left, right].into() })
    }

    fn is_test(&mut self, left: Expr) -> Result<ExprKind> {
        let start = left.span.start;
        let first = self.expect_any(&["is not", "is", "isnull", "notnull", "not null"])?;
        let is_negated = first.contains("not");
        if first.ends_with("null") || self.eat("null") {
            return Ok(ExprKind::IsNull { operand: left.into(), is_negated });
        }
        let kind = if self.eat("distinct from") {
            ExprKind::IsDistinct([left, self.above(Level::Is)?].into())
        } else if let Some(truth) = self.eat_any(&["true", "false", "unknown"]) {
            ExprKind::IsBool(left.into(), (truth != "unknown").then_some(truth == "true"))
        } else {
            self.refuse(&["document", "json", "of"])?;
            let form = self.eat_any(&["nfc", "nfd", "nfkc", "nfkd"]).unwrap_or("nfc");
            self.expect("normalized")?;
            call("is_normalized", vec![left, self.text_at(form.into(), start)])
        };
        Ok(self.negated(is_negated, start, kind))
    }

    fn membership(&mut self, left: Expr) -> Result<ExprKind> {
        let start = left.span.start;
        let is_negated = self.eat("not");
        let kind = match self.expect_any(&["between", "in (", "like", "ilike", "similar to", "overlaps"])? {
            "between" => {
                let is_symmetric = self.eat_any(&["symmetric", "asymmetric"]) == Some("symmetric");
                let low = self.above(Level::Membership)?;
                self.expect("and")?;
                ExprKind::Between { operands: [left, low, self.above(Level::Membership)?].into(), is_symmetric }
            }
            "in (" => match self.contents()? {
                Contents::List(items) => ExprKind::InList(left.into(), items),
                Contents::Query(query) => {
                    let operands = [left, self.since(start, ExprKind::Subquery(query))].into();
                    ExprKind::Quantified { operator: "=".into(), is_all: false, operands }
                }
            },
            "overlaps" => match (left.kind, self.above(Level::Membership)?.kind) {
                (ExprKind::Row(a), ExprKind::Row(b)) if a.len() == 2 && b.len() == 2 => {
                    call("overlaps", [a, b].concat())
                }
                _ => return Err(crate::syntax_error("each side of OVERLAPS is a pair of values")),
            },
            word => return self.pattern_match(left, word, is_negated),
        };
        Ok(self.negated(is_negated, start, kind))
    }

    fn pattern_match(&mut self, left: Expr, word: &str, is_negated: bool) -> Result<ExprKind> {
        let (operator, converter) = match word {
            "like" => ("~~", "like_escape"),
            "ilike" => ("~~*", "like_escape"),
            _ => ("~", "similar_to_escape"),
        };
        let operator = format!("{}{operator}", if is_negated { "!" } else { "" });
        let mut kind = self.right_side(left, operator, Level::Membership)?;
        if let ExprKind::Operator(_, operands) = &mut kind {
            let values = self.values.len();
            let escape = self.after("escape", |parser| parser.above(Level::Membership))?;
            self.values.truncate(values);
            if escape.is_some() || word == "similar to" {
                let start = operands[1].span.start;
                let converted = call(converter, operands.pop().into_iter().chain(escape).collect());
                operands.push(self.since(start, converted));
            }
        }
        Ok(kind)
    }

    fn prefixed(&mut self) -> Result<Expr> {
        let start = self.start();
        let kind = if self.eat("not") {
            ExprKind::Not(self.above(Level::Not)?.into())
        } else if ["+", "-", "~", "@", "|/", "||/"].contains(&self.symbol(0)) || self.is("operator (") {
            let operator = self.operator()?;
            let operand =
                self.above(if ["+", "-"].contains(&operator.as_str()) { Level::Sign } else { Level::Other })?;
            match operand.kind {
                ExprKind::Literal(mut number)
                    if operator == "-" && !matches!(number.kind, LiteralKind::String | LiteralKind::Bits) =>
                {
                    number.is_negative = !number.is_negative;
                    if let Some(value) = self.values.last_mut().filter(|value| **value == operand.span) {
                        value.start = start;
                    }
                    ExprKind::Literal(number)
                }
                _ => ExprKind::Operator(operator, vec![operand]),
            }
        } else {
            let atom = self.atom()?;
            return self.postfixed(atom);
        };
        Ok(self.since(start, kind))
    }

    fn postfixed(&mut self, mut operand: Expr) -> Result<Expr> {
        loop {
            let start = operand.span.start;
            let kind = if self.eat("::") {
                ExprKind::Cast { operand: operand.into(), to: self.type_name()?.into(), is_lenient: false }
            } else if self.is("[") {
                ExprKind::Subscript(operand.into(), self.subscripts()?)
            } else if self.eat(".") {
                ExprKind::Field(operand.into(), if self.eat("*") { None } else { Some(self.name()?) })
            } else {
                return Ok(operand);
            };
            self.sink()?;
            operand = self.since(start, kind);
        }
    }

    pub(super) fn subscripts(&mut self) -> Result<Vec<Subscript>> {
        let mut subscripts = Vec::new();
        while self.eat("[") {
            let lower = if self.is(":") { None } else { Some(self.expr()?) };
            subscripts.push(match (lower, self.eat(":")) {
                (Some(index), false) => Subscript::Index(index),
                (lower, _) => Subscript::Slice(lower, if self.is("]") { None } else { Some(self.expr()?) }),
            });
            self.expect("]")?;
        }
        Ok(subscripts)
    }

    pub(super) fn atom(&mut self) -> Result<Expr> {
        let start = self.start();
        let kind = match self.kind(0) {
            Kind::Literal(kind, number) => ExprKind::Literal(Constant {
                kind,
                text: self.advance().text.into(),
                is_negative: false,
                number: Some(number),
            }),
            Kind::Parameter(index) => {
                self.advance();
                self.parameters = self.parameters.max(index + 1);
                ExprKind::Parameter(index)
            }
            _ if self.eat("(") => {
                let contents = self.contents()?;
                return Ok(self.of_contents(contents, start));
            }
            _ if self.is("[") => self.array()?,
            _ if self.eat("{") => self.escape_sequence()?,
            _ if self.is_name(0) => self.word()?,
            _ => return Err(self.unexpected()),
        };
        if matches!(kind, ExprKind::Literal(_) | ExprKind::Null | ExprKind::Bool(_)) {
            self.values.push(start..self.end);
        }
        Ok(self.since(start, kind))
    }

    /// JDBC's `{d '…'}` and its kin, after the brace.
    fn escape_sequence(&mut self) -> Result<ExprKind> {
        let word = self.expect_any(&["fn", "d", "t", "ts"])?;
        let operand = self.expr()?;
        self.expect("}")?;
        let to = match word {
            "d" => "date",
            "t" => "time",
            "ts" => "timestamp",
            _ => return Ok(operand.kind),
        };
        Ok(ExprKind::Cast { operand: operand.into(), to: types::named(to).into(), is_lenient: false })
    }

    fn word(&mut self) -> Result<ExprKind> {
        let starts = ["null", "true", "false", "case", "exists (", "array (", "row ("];
        Ok(match self.eat_any(&starts) {
            Some("null") => ExprKind::Null,
            Some("case") => self.case()?,
            Some("exists (") => ExprKind::Exists(self.rest_of_subquery()?),
            Some("array (") => ExprKind::ArraySubquery(self.rest_of_subquery()?),
            Some("row (") => ExprKind::Row(self.list_until(")")?),
            Some(truth) => ExprKind::Bool(truth == "true"),
            None if self.is("array [") => {
                self.advance();
                self.array()?
            }
            None if self.is("default") && self.next_is_end_of_value() => {
                self.advance();
                ExprKind::Default
            }
            None if NEVER_NAMES.contains(&self.symbol(0)) => return Err(self.unexpected()),
            None if BARE_CALLS.contains(&self.symbol(0)) && !["(", "."].contains(&self.symbol(1)) => {
                call(&self.advance().text, Vec::new())
            }
            None if self.is_typed_literal() => self.typed_literal()?,
            None => self.name_or_call()?,
        })
    }

    fn next_is_end_of_value(&self) -> bool {
        self.kind(1) == Kind::End || [",", ")", ";", "where", "from", "returning", "when"].contains(&self.symbol(1))
    }

    fn name_or_call(&mut self) -> Result<ExprKind> {
        let mut parts = vec![self.name()?];
        while self.eat(".") {
            if self.eat("*") {
                return Ok(ExprKind::Star(parts));
            }
            parts.push(self.name()?);
        }
        if self.eat("(") { self.call(parts) } else { Ok(ExprKind::Name(parts)) }
    }

    /// Any number of expressions, and the bracket that closes them.
    pub(super) fn list_until(&mut self, close: &str) -> Result<Vec<Expr>> {
        let items = if self.is(close) { Vec::new() } else { self.list(Self::expr)? };
        self.expect(close).map(|()| items)
    }

    fn array(&mut self) -> Result<ExprKind> {
        self.expect("[")?;
        self.list_until("]").map(ExprKind::Array)
    }

    fn case(&mut self) -> Result<ExprKind> {
        let operand = if self.is("when") { None } else { Some(self.expr()?.into()) };
        let mut branches = Vec::new();
        while self.is("when") || branches.is_empty() {
            self.expect("when")?;
            let condition = self.expr()?;
            self.expect("then")?;
            branches.push((condition, self.expr()?));
        }
        let otherwise = self.after("else", Self::expr)?.map(Box::new);
        self.expect("end").map(|()| ExprKind::Case { operand, branches, otherwise })
    }

    fn rest_of_subquery(&mut self) -> Result<Box<Query>> {
        let query = self.query()?;
        self.expect(")").map(|()| query.into())
    }

    fn of_contents(&self, contents: Contents, start: usize) -> Expr {
        let kind = match contents {
            Contents::Query(query) => ExprKind::Subquery(query),
            Contents::List(items) if items.len() > 1 => ExprKind::Row(items),
            Contents::List(mut items) => items.remove(0).kind,
        };
        self.since(start, kind)
    }

    /// Reads from after an opening bracket to after its closing one. After a second bracket, only what follows
    /// that one's end tells whether this is a query.
    fn contents(&mut self) -> Result<Contents> {
        if self.is_query() {
            return self.rest_of_subquery().map(Contents::Query);
        }
        let start = self.start();
        let mut items = if self.eat("(") {
            let first = self.nested(|parser| match parser.contents()? {
                Contents::Query(query) if parser.is(")") || parser.is_query_continued() => {
                    Ok(Contents::Query(parser.continue_query(*query)?.into()))
                }
                inner => {
                    let operand = parser.postfixed(parser.of_contents(inner, start))?;
                    Ok(Contents::List(vec![parser.continue_expr(operand, Level::Lowest)?]))
                }
            })?;
            let Contents::List(first) = first else { return self.expect(")").map(|()| first) };
            first
        } else {
            vec![self.expr()?]
        };
        items.extend(self.list_after(",", Self::expr)?);
        self.expect(")").map(|()| Contents::List(items))
    }
}

/// What stands between brackets in an expression.
enum Contents {
    Query(Box<Query>),
    List(Vec<Expr>),
}
