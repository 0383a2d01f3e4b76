//! Finding a statement's parameter types and result columns without running it.

use std::sync::Arc;

use windrow_analytics::Scope;
use windrow_codec::{Result, SqlState, Value};
use windrow_formats::postgres::types::Oid;
use windrow_sql::command::Command;
use windrow_sql::dml::{Change, Returning};
use windrow_sql::infer::Inference;
use windrow_sql::{Body, Kind, Parameters, ResultColumn, Statement, copies, locking};

use crate::RowSet;
use crate::define::is_fill;
use crate::session::Session;

/// The most rounds of type inference. In each, one parameter's type may reveal another's.
const ROUNDS_MAX: usize = 4;

#[derive(Clone)]
pub struct Signature {
    pub parameters: Arc<[Oid]>,
    /// `None` for a statement that gives no rows.
    pub columns: Option<Arc<[ResultColumn]>>,
    /// The schema version that the signature holds for; 0 if it does not depend on the schema.
    pub version: u64,
}

impl Session {
    /// Parses a statement for later runs through frames, and checks that what it names exists.
    pub async fn prepare(&mut self, sql: &str) -> Result<Arc<Statement>> {
        let statement = Statement::prepare(sql)?;
        // Frames declare no parameter types, so only unknown names are errors here. Others show when it runs.
        match self.describe(&statement, vec![0; statement.parameters]).await {
            Err(error) if [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_COLUMN].contains(&error.state()) => {
                Err(error)
            }
            _ => Ok(statement.into()),
        }
    }

    pub async fn columns_of(&mut self, sql: &str, values: Vec<Value<'static>>) -> Result<Arc<[ResultColumn]>> {
        let mut statement = Statement::parse(sql)?;
        let given = Parameters { values, types: None };
        if !given.values.is_empty() {
            let arguments = statement.arguments(&given, self.clock())?;
            if let Body::Sql(kind, ast) = &statement.body {
                statement = Statement::new(Body::Sql(*kind, statement.bind(ast, arguments).into()));
            }
        }
        let without_rows = match statement.kind() {
            Some(Kind::Change) => RowSet::affected("", 0),
            _ if matches!(&statement.body, Body::Sql(_, ast) if is_fill(ast)) => RowSet::affected("", 0),
            _ => RowSet::message(""),
        };
        Ok(self.describe(&statement, vec![0; statement.parameters]).await?.columns.unwrap_or(without_rows.columns))
    }

    /// Finds a statement's parameter types and columns. `declared` has a 0 for each type that is to be inferred.
    pub async fn describe(&mut self, statement: &Statement, declared: Vec<Oid>) -> Result<Signature> {
        let (kind, ast) = match &statement.body {
            Body::Command(Command::Show(name)) => {
                return Ok(Signature {
                    parameters: declared.into(),
                    columns: Some(self.show(name)?.columns),
                    version: 0,
                });
            }
            Body::Command(_) | Body::Sql(Kind::Other | Kind::Truncate, _) => {
                return Ok(Signature { parameters: declared.into(), columns: None, version: 0 });
            }
            Body::Sql(kind, ast) => (*kind, &**ast),
        };
        self.admit_alone()?;
        self.node.catalog.timestamp().await?;
        let mut inference = Inference::new(ast, declared)?;
        let mut scope =
            Scope { names: self.names(), clock: self.clock(), user: Some(self.user.clone()), ..Scope::default() };
        let mut queries = vec![copies::statement(ast)];
        let mut columns = None;
        let mut gives_last = true;
        if kind == Kind::Change {
            let change = Change::plan(ast, &scope.names)?;
            queries = inference.of_change(&change);
            gives_last = matches!(change.returning, Some(Returning::Query(_)));
            scope.target = Some(change.relation.table);
            scope.held = vec![Default::default(); 2];
            columns = if let Some(Returning::Columns(_, columns)) = change.returning { Some(columns) } else { None };
        } else {
            locking::unlock(&mut queries[0])?;
        }
        for round in 1.. {
            let is_closed = !inference.types.contains(&0);
            let mut has_learnt = false;
            for query in &queries {
                let (found, hints) = match kind {
                    Kind::System => windrow_common::blocking::in_place(|| {
                        windrow_interpreter::run(&inference.typed(query), &self.surroundings(None), true)
                    })
                    .map(|answer| (Ok(answer.columns), answer.hints))?,
                    _ => self
                        .node
                        .engine
                        .describe(inference.typed(query), scope.clone())
                        .await
                        .map(|it| (it.columns, it.hints))?,
                };
                hints.into_iter().for_each(|(index, oid)| has_learnt |= inference.hint(index, oid));
                if is_closed {
                    let found = found?;
                    if gives_last {
                        columns = Some(found);
                    }
                }
            }
            if is_closed {
                break;
            } else if !has_learnt || round == ROUNDS_MAX {
                inference.close();
            }
        }
        Ok(Signature { parameters: inference.types.into(), columns, version: scope.names.tables.version })
    }
}
