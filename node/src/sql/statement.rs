//! A parsed statement, and its shortcut for the present tables.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use datafusion::sql::sqlparser::ast;
use windrow_codec::{Result, Rounding, SqlState, Value};

use super::shortcut::Shortcut;
use super::{Arguments, parameters, parse};
use crate::catalog::Tables;

/// Clients match this text.
pub const PARAMETER_COUNT_MISMATCH: &str = "prepared param count mismatch";

pub struct Statement {
    pub ast: ast::Statement,
    pub parameters: usize,
    /// For a SELECT whose literals stand in for parameters: the literals, and the query as it was written.
    written: Option<(Vec<Value<'static>>, ast::Statement)>,
    /// With the catalog version that it was found for.
    shortcut: ArcSwapOption<(u64, Option<Arc<Shortcut>>)>,
}

impl Statement {
    pub fn parse(sql: &str) -> Result<Self> {
        let mut ast = parse::parse(sql)?;
        Ok(Self { parameters: parameters::count(&mut ast)?, ast, written: None, shortcut: ArcSwapOption::empty() })
    }

    /// As [`Self::parse`], but a SELECT without placeholders gets its literals as parameters.
    pub fn prepare(sql: &str) -> Result<Self> {
        let mut statement = Self::parse(sql)?;
        if statement.parameters == 0 && matches!(statement.ast, ast::Statement::Query(_)) {
            let written = statement.ast.clone();
            let literals = parameters::lift_literals(&mut statement.ast)?;
            (statement.parameters, statement.written) = (literals.len(), Some((literals, written)));
        }
        Ok(statement)
    }

    pub fn is_query(&self) -> bool {
        match &self.ast {
            ast::Statement::Explain { statement, .. } => matches!(**statement, ast::Statement::Query(_)),
            other => matches!(other, ast::Statement::Query(_)),
        }
    }

    /// The values to run with, when a client has sent `given`.
    pub fn arguments<'a>(&'a self, given: &'a [Value<'static>]) -> Result<Arguments<'a>> {
        match &self.written {
            Some((literals, _)) if given.is_empty() => Ok(Arguments { values: literals, rounding: Rounding::Round }),
            _ if given.len() == self.parameters => Ok(Arguments { values: given, rounding: Rounding::Refuse }),
            _ => Err(SqlState::UNDEFINED_PARAMETER.error(format_args!(
                "{PARAMETER_COUNT_MISMATCH}: the statement takes {}, and {} were given",
                self.parameters,
                given.len()
            ))),
        }
    }

    /// The syntax tree with `values` in place of its placeholders.
    pub fn bind(&self, values: &[Value<'static>]) -> ast::Statement {
        match &self.written {
            Some((literals, written)) if std::ptr::eq(&literals[..], values) => written.clone(),
            _ => parameters::bind(self.ast.clone(), values),
        }
    }

    pub fn shortcut(&self, tables: &Tables) -> Option<Arc<Shortcut>> {
        if let Some((version, shortcut)) = self.shortcut.load().as_deref()
            && *version == tables.version
        {
            return shortcut.clone();
        }
        let shortcut = Shortcut::find(&self.ast, tables).map(Arc::new);
        self.shortcut.store(Some(Arc::new((tables.version, shortcut.clone()))));
        shortcut
    }
}
