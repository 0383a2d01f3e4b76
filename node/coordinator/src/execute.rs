//! Running one statement: by its shortcut if it has one, else through the query engine.

use std::sync::Arc;

use sqlparser::ast;
use windrow_cluster::Table;
use windrow_codec::{Result, key};
use windrow_common::error::unsupported;
use windrow_sql::dml::ChangeKind;
use windrow_sql::shortcut::Shortcut;
use windrow_sql::{Arguments, Body, Kind, Parameters, Statement, copies, locking};

use crate::activity::session_handle::Interrupt;
use crate::direct::read_directly;
use crate::overview::{cancel, overview};
use crate::retries::Retries;
use crate::session::Session;
use crate::transaction::{Job, Transaction};
use crate::{Page, RowSet};

/// What to run.
pub enum Source {
    /// SQL text. If it holds several statements, they are one transaction, whose result is the last one's.
    Text(String),
    /// Text that must be a query, and is refused before it can change anything if it is not.
    Query(String),
    Prepared(Arc<Statement>),
}

impl Session {
    /// Runs `source`. With `is_followed`, more statements come before the next [commit](Self::commit_implicit).
    pub async fn execute(&mut self, source: Source, parameters: Parameters, is_followed: bool) -> Result<RowSet> {
        let statements = match source {
            Source::Prepared(statement) => return self.run(&statement, &parameters, is_followed).await,
            Source::Query(sql) => match Statement::parse(&sql)? {
                statement if statement.only_reads() => vec![statement],
                _ => return Err(unsupported("a cursor over anything but a query")),
            },
            Source::Text(sql) if !parameters.values.is_empty() => {
                let statement = self.node.shapes.parse(&sql)?;
                return self.run(&statement, &parameters, is_followed).await;
            }
            Source::Text(sql) => match self.try_shape(&sql).await? {
                Some(result) => return Ok(result),
                None => Statement::parse_all(&sql)?,
            },
        };
        let (last, earlier) = statements.split_last().ok_or_else(windrow_common::error::internal)?;
        for statement in earlier {
            let mut result = self.run(statement, &parameters, true).await?;
            while result.next().await?.is_some() {}
        }
        let mut result = self.run(last, &parameters, false).await?;
        if !earlier.is_empty() {
            result.finish().await?;
            self.commit_implicit().await?;
        }
        Ok(result)
    }

    /// Runs text whose shape has a shortcut, without parsing it. Returns `None` for any other text.
    pub async fn try_shape(&mut self, sql: &str) -> Result<Option<RowSet>> {
        let found = self.node.shapes.find(sql, false).filter(|(shape, literals)| shape.parameters == literals.len());
        let Some((shape, literals)) = found.filter(|(shape, _)| shape.shortcut(&self.names()).is_some()) else {
            return Ok(None);
        };
        let arguments = Arguments::literals(&literals, self.clock());
        let interrupt = self.handle.interrupt();
        self.admit_alone()?;
        match shape.kind() {
            Some(Kind::Change) => Box::pin(self.write(Job::Change(&shape, arguments), &interrupt)).await.map(Some),
            _ => interrupt.guard(self.get(&shape, arguments)).await,
        }
    }

    async fn run(&mut self, statement: &Statement, parameters: &Parameters, is_followed: bool) -> Result<RowSet> {
        if !matches!(&statement.body, Body::Command(command) if command.ends_failure()) {
            self.admit(is_followed)?;
        }
        let arguments = statement.arguments(parameters, self.clock())?;
        let interrupt = self.handle.interrupt();
        match &statement.body {
            Body::Command(command) => Box::pin(self.command(command)).await,
            Body::Sql(Kind::Change, _) => Box::pin(self.write(Job::Change(statement, arguments), &interrupt)).await,
            Body::Sql(kind, ast) => match interrupt.guard(self.get(statement, arguments)).await? {
                Some(result) => Ok(result),
                None => Box::pin(self.run_planned(*kind, statement.bind(ast, arguments), interrupt)).await,
            },
        }
    }

    async fn run_planned(&mut self, kind: Kind, mut ast: ast::Statement, interrupt: Interrupt) -> Result<RowSet> {
        match kind {
            Kind::Locking if self.block.is_some() => return self.write(Job::Lock(&ast), &interrupt).await,
            Kind::Truncate => return self.truncate(&ast, &interrupt).await,
            Kind::Other | Kind::Change => return self.define(&ast, &interrupt).await,
            Kind::System => {
                // The overview takes no timestamp, since it must answer even while the catalog has no majority.
                let overview = match windrow_interpreter::needs_overview(&mut ast) {
                    true => Some(overview(&self.node, &self.handle.account).await),
                    false => self.node.catalog.timestamp().await.map(|_| None)?,
                };
                let answer = windrow_common::blocking::in_place(|| {
                    windrow_interpreter::run(&ast, &self.surroundings(overview), false)
                })?;
                for id in answer.cancelled {
                    cancel(&self.node.catalog, &self.node.activity, id, &self.handle.account).await;
                }
                answer
                    .settings
                    .into_iter()
                    .try_for_each(|(name, value, local)| self.set(&[(name, Some(value))], local))?;
                return Ok(RowSet::of_pages(
                    "SELECT",
                    answer.columns,
                    answer.rows.into_iter().map(Page::Row).collect(),
                ));
            }
            Kind::Locking => drop(locking::unlock(&mut ast)?),
            Kind::Query => {}
        }
        interrupt.guard(self.start_query(ast, &interrupt)).await
    }

    /// Starts a query. Outside a transaction, it retries with a new snapshot if its table is rewritten as it starts.
    async fn start_query(&mut self, query: ast::Statement, interrupt: &Interrupt) -> Result<RowSet> {
        if let Some(transaction) = self.block_transaction().await? {
            let scope = transaction.scope.clone();
            let snapshot = transaction.snapshot.clone();
            return Ok(RowSet::of_batches(self.node.engine.run(query, scope).await?, snapshot, interrupt.clone()));
        }
        let mut retries = Retries::begin();
        loop {
            let Transaction { scope, snapshot, .. } = self.begin_alone().await?;
            match self.node.engine.run(copies::statement(&query), scope).await {
                Err(error) if retries.should_retry(&error) => {}
                batches => return Ok(RowSet::of_batches(batches?, snapshot, interrupt.clone())),
            }
            retries.back_off().await;
        }
    }

    pub(super) fn surroundings(&self, overview: Option<serde_json::Value>) -> windrow_interpreter::Surroundings<'_> {
        let names = self.names();
        let user = &*self.user;
        windrow_interpreter::Surroundings { names, settings: &self.settings, process: self.handle.id, user, overview }
    }

    /// Runs a read by key or by index; `None` if the statement, with these arguments, needs the planner.
    async fn get(&mut self, statement: &Statement, arguments: Arguments<'_>) -> Result<Option<RowSet>> {
        if statement.shortcut(&self.names()).is_none() {
            return Ok(None);
        }
        let own = self
            .block_transaction()
            .await?
            .map(|transaction| (transaction.scope.snapshot, transaction.scope.drafts.clone()));
        read_directly(&self.node.catalog, &self.node.engine, statement, arguments, &self.settings.path, own).await
    }

    /// The index in `key_queues` for the one key that a job changes, if a shortcut shows which key that is.
    fn queue_of(&self, job: &Job<'_>) -> Option<usize> {
        let Job::Change(statement, arguments) = job else { return None };
        let shortcut = statement.shortcut(&self.names())?;
        let Shortcut::Change(change) = &*shortcut else { return None };
        let ChangeKind::Modify { key: Some(key), .. } = &change.kind else { return None };
        let table = &change.relation.table;
        Some(
            (key::hash(&key.address(&table.definition, *arguments)?.key) ^ table.id.0) as usize
                % self.node.key_queues.len(),
        )
    }

    /// Runs a job in the open transaction. Without one, runs it in its own and commits, retrying after a conflict.
    pub(super) async fn write(&mut self, job: Job<'_>, interrupt: &Interrupt) -> Result<RowSet> {
        self.admit_write()?;
        if let Some(transaction) = self.block_transaction().await? {
            return interrupt.guard(transaction.run(&job)).await;
        }
        let _queued = match self.queue_of(&job) {
            Some(queue) => Some(interrupt.guard(async { Ok(self.node.key_queues[queue].lock().await) }).await?),
            None => None,
        };
        let mut retries = Retries::begin();
        let mut contended: Option<Arc<Table>> = None;
        loop {
            let table = contended.take();
            let commit_gate = match &table {
                Some(table) if retries.is_starving() => Some(table.commit_gate.write().await),
                _ => None,
            };
            let mut transaction = interrupt.guard(self.begin_alone()).await?;
            transaction.retries_conflicts = true;
            let done = interrupt.guard(transaction.run(&job)).await;
            contended = transaction.first_table.clone();
            let committed = match done {
                Ok(result) => transaction.commit(commit_gate.is_some()).await.map(|()| result),
                Err(error) => Err(error),
            };
            match committed {
                Err(error) if retries.should_retry(&error) => {}
                result => return result,
            }
            drop(commit_gate);
            retries.back_off().await;
            interrupt.check()?;
        }
    }
}
