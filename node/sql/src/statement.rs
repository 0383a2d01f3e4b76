//! Parsed statements, and the caches that save parsing and binding them again.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use windrow_cluster::Namespace;
use windrow_codec::{Result, SqlState};
use windrow_common::blocking::in_place_if;
use windrow_syntax::ast::{self, Command};
use windrow_syntax::{LiteralKind, PARAMETERS_MAX, Shape};
use windrow_values::{Clock, Datum};

use crate::arguments::{Class, Origin, PARAMETER_COUNT_MISMATCH, Parameters};
use crate::bind::{Binder, Request};
use crate::copy::Copy;
use crate::prepared::Prepared;

/// Bytes of text in the statements that a node remembers, and in one of them. Their trees and plans take some hundred
/// times as much.
const CACHED_BYTES_MAX: u64 = 256 << 10;
const SHAPED_BYTES_MAX: usize = 8 << 10;
const TREE_BYTES_PER_BYTE: usize = 64;
/// Plans of one statement, for different parameter types or settings.
const PLANS_MAX: usize = 4;

pub enum Body {
    /// A query or a write.
    Query(Box<ast::Query>),
    Explain {
        query: Box<ast::Query>,
        analyzes: bool,
    },
    Truncate(ast::Truncate),
    Define(Box<ast::Definition>),
    Copy(Box<Copy>),
    Command(Command),
}

type Literals = Arc<[(LiteralKind, Box<str>)]>;

/// What a plan depends on, besides its statement.
#[derive(PartialEq)]
struct Premises {
    version: u64,
    path: Arc<[String]>,
    /// Its time is 0.
    clock: Clock,
    classes: Vec<Class>,
}

/// A plan, and what it holds under.
type CachedPlan = (Premises, Arc<Prepared>);

/// What all statements of one shape share.
struct Template {
    body: Body,
    sql: Arc<str>,
    parameters: usize,
    /// Those of `sql`; none if it is not cached by its shape.
    literals: Literals,
    /// The numbers of the literals that its plans leave open, in order. They are known once it has been bound.
    open: OnceLock<Vec<usize>>,
    plans: ArcSwap<Vec<Arc<CachedPlan>>>,
}

#[derive(Clone)]
pub struct Statement {
    template: Arc<Template>,
    literals: Literals,
    /// The start of its text.
    pub text: Arc<str>,
    /// For a SELECT whose literals stand in for parameters: the query as it was written.
    written: Option<Box<Statement>>,
}

impl Statement {
    pub(crate) fn of(parsed: ast::Statement, sql: &Arc<str>, parameters: usize, literals: Literals) -> Result<Self> {
        let body = match parsed {
            ast::Statement::Query(query) => Body::Query(query),
            ast::Statement::Explain { query, analyzes } => Body::Explain { query, analyzes },
            _ if parameters > 0 => {
                return Err(SqlState::UNDEFINED_PARAMETER.error("a statement of this kind takes no parameters"));
            }
            ast::Statement::Truncate(truncate) => Body::Truncate(truncate),
            ast::Statement::Define(definition) => Body::Define(definition),
            ast::Statement::Copy(copy) => Body::Copy(Copy::new(*copy, sql)?.into()),
            ast::Statement::Command(command) => Body::Command(command),
        };
        let template = Template {
            body,
            sql: sql.clone(),
            parameters,
            literals: literals.clone(),
            open: OnceLock::new(),
            plans: ArcSwap::default(),
        };
        Ok(Self { template: template.into(), literals, text: windrow_common::text::excerpt(sql), written: None })
    }

    fn parse_with(sql: &str, literals: Literals) -> Result<Self> {
        if (SHAPED_BYTES_MAX..=windrow_syntax::SQL_BYTES_MAX).contains(&sql.len()) {
            windrow_common::memory::check(TREE_BYTES_PER_BYTE * sql.len())?;
        }
        let parsed = in_place_if(sql.len() > SHAPED_BYTES_MAX, || windrow_syntax::parse(sql))?;
        Self::of(parsed.statement, &sql.into(), parsed.parameters, literals)
    }

    pub fn parse(sql: &str) -> Result<Self> {
        Self::parse_with(sql, Literals::default())
    }

    /// As [`Self::parse`], but a SELECT without placeholders gets its literals as parameters.
    pub fn prepare(sql: &str) -> Result<Self> {
        windrow_common::memory::check(0)?;
        let written = Self::parse(sql)?;
        if written.parameters() > 0 || !matches!(written.body(), Body::Query(query) if !query.writes()) {
            return Ok(written);
        }
        let values = windrow_syntax::parse(sql)?.values;
        if values.len() > PARAMETERS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED
                .error(format_args!("a prepared statement has at most {PARAMETERS_MAX} parameters")));
        }
        let mut rewritten = String::new();
        let mut copied = 0;
        for (number, span) in (1..).zip(values) {
            rewritten += &format!("{} ${number} ", &sql[copied..span.start]);
            copied = span.end;
        }
        Ok(Self {
            text: written.text.clone(),
            written: Some(written.into()),
            ..Self::parse(&(rewritten + &sql[copied..]))?
        })
    }

    pub fn body(&self) -> &Body {
        &self.template.body
    }

    /// The text that its tree was parsed from.
    pub fn sql(&self) -> &Arc<str> {
        &self.template.sql
    }

    pub fn parameters(&self) -> usize {
        self.template.parameters
    }

    /// The query or the write, also of an EXPLAIN.
    pub fn query(&self) -> Option<&ast::Query> {
        if let Body::Query(query) | Body::Explain { query, .. } = self.body() { Some(query) } else { None }
    }

    /// Whether it gives rows and changes nothing.
    pub fn only_reads(&self) -> bool {
        self.query().is_some_and(|query| !query.writes() && query.locks.is_empty())
            || matches!(self.body(), Body::Command(Command::Show(_)))
    }

    pub fn may_give_rows(&self) -> bool {
        match self.body() {
            Body::Query(query) => !matches!(&query.body, ast::Body::Write(write) if write.returning.is_empty()),
            other => matches!(other, Body::Explain { .. } | Body::Command(Command::Show(_))),
        }
    }

    /// The statement to run with so many parameters.
    pub fn taking(&self, count: usize) -> Result<&Self> {
        match &self.written {
            Some(written) if count == 0 => Ok(written),
            _ if count == self.parameters() => Ok(self),
            _ => Err(SqlState::UNDEFINED_PARAMETER.error(format_args!(
                "{PARAMETER_COUNT_MISMATCH}: the statement takes {}, and {count} were given",
                self.parameters()
            ))),
        }
    }

    /// The bound [query](Self::query), from the cache if it is there.
    pub fn plan(&self, names: &Namespace, clock: Clock, classes: Vec<Class>) -> Result<Arc<Prepared>> {
        let Template { sql, plans, open, .. } = &*self.template;
        let query = self.query().ok_or_else(windrow_common::error::internal)?;
        if let Some(known) = self.cached(names, clock, |known| known == classes) {
            return Ok(known);
        }
        let premises = Premises {
            version: names.tables.version,
            path: names.path.clone(),
            clock: Clock { now: 0, ..clock },
            classes,
        };
        let is_long = sql.len() > SHAPED_BYTES_MAX;
        let lifts_literals = !self.literals.is_empty();
        let mut binder =
            Binder::new(Request { names, clock, parameters: &premises.classes, lifts_literals }, sql.clone());
        let prepared = Arc::new(in_place_if(is_long, || binder.statement(query))?);
        open.get_or_init(|| {
            let numbers = prepared
                .arguments
                .iter()
                .filter_map(|it| if let Origin::Literal { number, .. } = it.origin { Some(number) } else { None });
            numbers.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
        });
        if !binder.reads_clock && !names.tables.is_uncommitted() {
            let known = plans.load();
            let others = known
                .iter()
                .filter(|it| it.0.version == names.tables.version)
                .take(if is_long { 0 } else { PLANS_MAX - 1 })
                .cloned();
            plans.store(Arc::new([Arc::new((premises, prepared.clone()))].into_iter().chain(others).collect()));
        }
        Ok(prepared)
    }

    fn cached(&self, names: &Namespace, clock: Clock, has_classes: impl Fn(&[Class]) -> bool) -> Option<Arc<Prepared>> {
        let holds = |it: &Premises| {
            it.version == names.tables.version
                && it.clock == Clock { now: 0, ..clock }
                && it.path == names.path
                && has_classes(&it.classes)
        };
        self.template.plans.load().iter().find(|it| holds(&it.0)).map(|it| it.1.clone())
    }

    /// The plan, if the cache has it.
    pub fn known_plan(&self, names: &Namespace, clock: Clock, parameters: &Parameters) -> Option<Arc<Prepared>> {
        self.cached(names, clock, |known| known == parameters.classes())
    }

    /// The value of each of a plan's arguments.
    pub fn arguments(&self, prepared: &Prepared, parameters: &Parameters, clock: Clock) -> Result<Vec<Datum>> {
        prepared.arguments.iter().map(|argument| argument.value(&self.literals, parameters, clock)).collect()
    }
}

#[derive(Clone)]
struct ByLength;

impl Weighter<String, Arc<Template>> for ByLength {
    fn weight(&self, _: &String, template: &Arc<Template>) -> u64 {
        template.sql.len() as u64 + 32
    }
}

/// The statements that a node has seen, by their [shape](Shape).
pub struct StatementCache(Cache<String, Arc<Template>, ByLength>);

impl Default for StatementCache {
    fn default() -> Self {
        Self(Cache::with_weighter(1024, CACHED_BYTES_MAX, ByLength))
    }
}

impl StatementCache {
    /// `None` for text that is long, that has several statements, or that cannot be cut into tokens.
    pub fn shaped(&self, sql: &str) -> Option<Result<Statement>> {
        let shape = Shape::of(Some(sql).filter(|sql| sql.len() <= SHAPED_BYTES_MAX)?)?;
        let literals: Literals =
            shape.literals.into_iter().map(|literal| (literal.kind, literal.text.into())).collect();
        let serves = |template: &Arc<Template>| {
            let is_open = |number: usize| template.open.get().is_some_and(|open| open.binary_search(&number).is_ok());
            literals
                .iter()
                .zip(&*template.literals)
                .enumerate()
                .all(|(number, (new, own))| is_open(number) || new == own)
        };
        Some(match self.0.get(&shape.key).filter(serves) {
            Some(template) => {
                Ok(Statement { template, literals, text: windrow_common::text::excerpt(sql), written: None })
            }
            None => Statement::parse_with(sql, literals)
                .inspect(|statement| self.0.insert(shape.key, statement.template.clone())),
        })
    }

    /// Text that has one statement, or none.
    pub fn statement(&self, sql: &str) -> Result<Statement> {
        self.shaped(sql).unwrap_or_else(|| Statement::parse(sql))
    }

    /// The statements of a script, of which there is at least one. The syntax of all is checked first, and each is then
    /// parsed as its turn comes.
    pub fn script<'a>(&'a self, sql: &'a str) -> Result<impl ExactSizeIterator<Item = Result<Statement>> + Send + 'a> {
        let mut only = self.shaped(sql);
        let is_single = only.is_some() || !sql.trim_end().trim_end_matches(';').contains(';');
        let mut spans = if is_single { Vec::new() } else { windrow_syntax::split(sql)? };
        if spans.len() < 2 {
            spans = vec![0..sql.len(); 1];
        }
        Ok(spans.into_iter().map(move |span| only.take().unwrap_or_else(|| self.statement(&sql[span]))))
    }
}
