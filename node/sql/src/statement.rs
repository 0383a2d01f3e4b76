//! A parsed statement, and its shortcut for the present tables.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use sqlparser::ast;
use windrow_cluster::Namespace;
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_formats::postgres::Clock;
use windrow_formats::postgres::types::Oid;

use crate::command::Command;
use crate::shortcut::Shortcut;
use crate::{Arguments, parameters, parse, system};

/// Clients match this text.
pub const PARAMETER_COUNT_MISMATCH: &str = "prepared param count mismatch";

pub enum Body {
    Sql(Kind, Box<ast::Statement>),
    Command(Command),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Or an EXPLAIN of one.
    Query,
    /// A query with FOR UPDATE.
    Locking,
    /// A query of the catalog or of the session.
    System,
    Change,
    Truncate,
    Other,
}

/// With the catalog's version and the search path that it was found for.
type Found = (u64, Arc<[String]>, Option<Arc<Shortcut>>);

pub struct Statement {
    pub body: Body,
    pub parameters: usize,
    /// The start of the request that it came in.
    pub text: Arc<str>,
    /// For a SELECT whose literals stand in for parameters: the literals, and the query as it was written.
    written: Option<(Vec<Value<'static>>, ast::Statement)>,
    shortcut: ArcSwapOption<Found>,
}

/// What a client has sent for a statement's placeholders.
#[derive(Clone, Default)]
pub struct Parameters {
    pub values: Vec<Value<'static>>,
    /// Frames give none. Their values must then fit their columns exactly.
    pub types: Option<Arc<[Oid]>>,
}

fn kind(statement: &mut ast::Statement) -> Kind {
    use ast::SetExpr::{Delete, Insert, Update};
    match statement {
        ast::Statement::Query(query) if matches!(*query.body, Insert(_) | Update(_) | Delete(_)) => Kind::Change,
        ast::Statement::Query(query) if !query.locks.is_empty() => Kind::Locking,
        ast::Statement::Query(_) => {
            if system::is_meant(statement) {
                Kind::System
            } else {
                Kind::Query
            }
        }
        ast::Statement::Explain { statement, .. } if matches!(**statement, ast::Statement::Query(_)) => Kind::Query,
        ast::Statement::Insert(_) | ast::Statement::Update(_) | ast::Statement::Delete(_) => Kind::Change,
        ast::Statement::Truncate(_) => Kind::Truncate,
        _ => Kind::Other,
    }
}

impl Statement {
    pub(super) fn of(mut ast: ast::Statement) -> Result<Self> {
        let (parameters, kind) = (parameters::count(&mut ast)?, kind(&mut ast));
        if parameters > 0 && kind == Kind::Other {
            return Err(SqlState::UNDEFINED_PARAMETER.error("a statement of this kind takes no parameters"));
        }
        Ok(Self { parameters, ..Self::new(Body::Sql(kind, ast.into())) })
    }

    pub fn new(body: Body) -> Self {
        Self { body, parameters: 0, text: Arc::default(), written: None, shortcut: ArcSwapOption::empty() }
    }

    /// Every statement of a script. One that has none has an empty one.
    pub fn parse_all(sql: &str) -> Result<Vec<Self>> {
        parse::script(sql)
    }

    pub fn parse(sql: &str) -> Result<Self> {
        let several = |_| parse::syntax("a prepared statement, or one with parameters, is a single statement");
        <[Self; 1]>::try_from(Self::parse_all(sql)?).map(|[statement]| statement).map_err(several)
    }

    /// As [`Self::parse`], but a SELECT without placeholders gets its literals as parameters.
    pub fn prepare(sql: &str) -> Result<Self> {
        windrow_common::memory::check(0)?;
        let mut statement = Self::parse(sql)?;
        if let (Body::Sql(Kind::Query | Kind::Locking | Kind::System, ast), 0) =
            (&mut statement.body, statement.parameters)
            && matches!(**ast, ast::Statement::Query(_))
        {
            let written = ast::Statement::clone(ast);
            let literals = parameters::lift_literals(ast)?;
            (statement.parameters, statement.written) = (literals.len(), Some((literals, written)));
        }
        Ok(statement)
    }

    pub fn kind(&self) -> Option<Kind> {
        if let Body::Sql(kind, _) = self.body { Some(kind) } else { None }
    }

    /// Whether it gives rows and changes nothing.
    pub fn only_reads(&self) -> bool {
        matches!(self.body, Body::Sql(Kind::Query | Kind::System, _) | Body::Command(Command::Show(_)))
    }

    pub fn may_give_rows(&self) -> bool {
        match &self.body {
            Body::Sql(_, ast) => match &**ast {
                ast::Statement::Insert(ast::Insert { returning, .. })
                | ast::Statement::Update(ast::Update { returning, .. })
                | ast::Statement::Delete(ast::Delete { returning, .. }) => returning.is_some(),
                other => matches!(other, ast::Statement::Query(_) | ast::Statement::Explain { .. }),
            },
            Body::Command(_) => self.only_reads(),
        }
    }

    /// The values to run with.
    pub fn arguments<'a>(&'a self, given: &'a Parameters, clock: Clock) -> Result<Arguments<'a>> {
        let Parameters { values, types } = given;
        match (&self.written, types) {
            (Some((literals, _)), _) if values.is_empty() => Ok(Arguments::literals(literals, clock)),
            _ if values.len() != self.parameters => Err(SqlState::UNDEFINED_PARAMETER.error(format_args!(
                "{PARAMETER_COUNT_MISMATCH}: the statement takes {}, and {} were given",
                self.parameters,
                values.len()
            ))),
            (_, Some(types)) => Ok(Arguments { types, ..Arguments::literals(values, clock) }),
            (_, None) => Ok(Arguments { rounding: Rounding::Refuse, ..Arguments::literals(values, clock) }),
        }
    }

    /// `ast`, which is this statement's, with values in place of its placeholders.
    pub fn bind(&self, ast: &ast::Statement, arguments: Arguments<'_>) -> ast::Statement {
        match &self.written {
            Some((literals, written)) if std::ptr::eq(&literals[..], arguments.values) => written.clone(),
            _ => parameters::bind(ast.clone(), arguments),
        }
    }

    pub fn shortcut(&self, names: &Namespace) -> Option<Arc<Shortcut>> {
        let Body::Sql(Kind::Query | Kind::Change, ast) = &self.body else { return None };
        if let Some((version, path, shortcut)) = self.shortcut.load().as_deref()
            && *version == names.tables.version
            && *path == names.path
        {
            return shortcut.clone();
        }
        let shortcut = Shortcut::find(ast, names).map(Arc::new);
        self.shortcut.store(Some(Arc::new((names.tables.version, names.path.clone(), shortcut.clone()))));
        shortcut
    }
}
