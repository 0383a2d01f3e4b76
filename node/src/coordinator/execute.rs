//! Running one statement: by its shortcut if it has one, else through the query engine.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast;
use windrow_codec::row::Record;
use windrow_codec::{Result, Rounding, SqlState, Value};

use super::{Node, RowSet};
use crate::catalog::{Column, DefaultValue};
use crate::error::unsupported;
use crate::sql::shortcut::{Get, Shortcut};
use crate::sql::{Arguments, Scope, Statement, ddl, dml};

/// A statement to run.
pub enum Source {
    Text(String),
    /// Text that must be a query, and is refused before it can change anything if it is not.
    Query(String),
    Prepared(Arc<Statement>),
}

impl Node {
    pub(super) async fn prepare(&self, sql: &str) -> Result<Arc<Statement>> {
        let statement = Statement::prepare(sql)?;
        self.catalog.timestamp().await?;
        let tables = self.catalog.tables();
        // With NULL for every parameter only names can be judged; anything else shows when it runs.
        let checked = match statement.bind(&vec![Value::Null; statement.parameters]) {
            query @ ast::Statement::Query(_) => {
                self.engine.check(query, Scope { tables, snapshot: 0, target: None }).await
            }
            _ => dml::Change::plan(&statement.ast, &tables).map(drop),
        };
        match checked {
            Err(error) if [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_COLUMN].contains(&error.state()) => {
                Err(error)
            }
            _ => Ok(statement.into()),
        }
    }

    pub(super) async fn execute(self: &Arc<Self>, source: Source, parameters: Vec<Value<'static>>) -> Result<RowSet> {
        let statement = match source {
            Source::Prepared(statement) => statement,
            Source::Query(sql) => match Statement::parse(&sql)? {
                statement if statement.is_query() => statement.into(),
                _ => return Err(unsupported("a cursor over anything but a query")),
            },
            Source::Text(sql) => {
                if let Some((shape, literals)) = self.shapes.find(&sql, !parameters.is_empty()) {
                    let arguments = match parameters.is_empty() {
                        true => Arguments { values: &literals, rounding: Rounding::Round },
                        false => Arguments { values: &parameters, rounding: Rounding::Refuse },
                    };
                    if shape.parameters == arguments.values.len()
                        && let Some(result) = self.try_shortcut(&shape, arguments).await?
                    {
                        return Ok(result);
                    }
                }
                Statement::parse(&sql)?.into()
            }
        };
        let arguments = statement.arguments(&parameters)?;
        match self.try_shortcut(&statement, arguments).await? {
            Some(result) => Ok(result),
            None => Box::pin(self.execute_planned(&statement, arguments)).await,
        }
    }

    /// `None` if the statement has no shortcut, or none for these arguments.
    async fn try_shortcut(self: &Arc<Self>, statement: &Statement, arguments: Arguments<'_>) -> Result<Option<RowSet>> {
        let (result, is_stale) = match statement.shortcut(&self.catalog.tables()).as_deref() {
            Some(Shortcut::Get(get)) => (self.get(get, arguments).await, get.table.is_dropped()),
            Some(Shortcut::Change(change)) => {
                let changed = Box::pin(self.change_directly(change, arguments)).await;
                (changed.map(|rows| rows.map(RowSet::affected)), change.table.is_dropped())
            }
            None => return Ok(None),
        };
        match result {
            // The shortcut was found before its timestamp brought this node's catalog up to date.
            Err(error) if is_stale && error.state() != SqlState::OUTCOME_UNKNOWN => Ok(None),
            result => result,
        }
    }

    async fn get(&self, get: &Get, arguments: Arguments<'_>) -> Result<Option<RowSet>> {
        let Some(address) = get.address(arguments) else { return Ok(None) };
        let record = match get.table.get(&address, self.catalog.timestamp().await?).await {
            // Registering a snapshot would cost every read; this costs the rare one that a horizon overtakes.
            Err(error) if error.state() == SqlState::SNAPSHOT_TOO_OLD => return Ok(None),
            record => record?,
        };
        let row = record.map(|record| {
            let record = Record::new(&record)?;
            let value = |(slot, ty)| Value::from_cell(record.get(slot)?, ty).map(Value::into_owned);
            get.slots.iter().copied().zip(get.columns.iter().map(|column| column.ty)).map(value).collect()
        });
        Ok(Some(RowSet::of_row(get.columns.clone(), row.transpose()?)))
    }

    async fn execute_planned(self: &Arc<Self>, statement: &Statement, arguments: Arguments<'_>) -> Result<RowSet> {
        // Names are looked up only after this, so that they are those of every acknowledged change.
        let snapshot = self.snapshot().await?;
        match &statement.ast {
            _ if statement.is_query() => {
                let scope = Scope { tables: self.catalog.tables(), snapshot: snapshot.time, target: None };
                Ok(RowSet::of_batches(self.engine.run(statement.bind(arguments.values), scope).await?, snapshot))
            }
            ast::Statement::CreateTable(create) => self.create_table(create).await,
            ast::Statement::Drop { .. } => {
                let (names, if_exists) = ddl::drop_tables(&statement.ast)?;
                self.catalog.drop_tables(names, if_exists).await.map(|()| RowSet::message("DROP TABLE"))
            }
            other => {
                let change = dml::Change::plan(other, &self.catalog.tables())?;
                self.change_planned(&change, arguments).await.map(RowSet::affected)
            }
        }
    }

    async fn create_table(&self, create: &ast::CreateTable) -> Result<RowSet> {
        let (mut definition, constants) = ddl::create_table(create)?;
        let scope = Scope { tables: Arc::default(), snapshot: 0, target: None };
        let values = self.engine.evaluate(constants.iter().map(|(_, expr)| expr.clone()).collect(), &scope).await?;
        for ((slot, _), value) in constants.iter().zip(values) {
            let Column { name, ty, default, .. } = &mut definition.columns[*slot];
            let value = value.cast(*ty, Rounding::Round).map_err(|e| e.at(format_args!("the default of {name:?}")))?;
            *default = if value.is_null() { DefaultValue::Null } else { DefaultValue::Constant(value.to_string()) };
        }
        match self.catalog.create_table(definition).await {
            Err(error) if !(create.if_not_exists && error.state() == SqlState::DUPLICATE_TABLE) => Err(error),
            _ => Ok(RowSet::message("CREATE TABLE")),
        }
    }
}
