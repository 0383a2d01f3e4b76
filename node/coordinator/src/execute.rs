//! Running one statement of a session.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use windrow_codec::{Result, SqlState, key};
use windrow_common::error::unsupported;
use windrow_interpreter::Scope;
use windrow_shard::Op;
use windrow_sql::prepared::QueryPlace;
use windrow_sql::{Body, Parameters, Statement};

use crate::RowSet;
use crate::activity::session_handle::Interrupt;
use crate::bulk::BulkRows;
use crate::overview::cancel;
use crate::retries::Retries;
use crate::run::{Caller, Run};
use crate::session::Session;
use crate::transaction::Job;
use crate::unread::{Reading, UNREAD_BYTES_MAX, reading_of};

/// What to run.
pub enum Source {
    /// SQL text. If it holds several statements, they are one transaction, whose result is the last one's.
    Text(String),
    /// Text that must be a query, and is refused before it can change anything if it is not.
    Query(String),
    Prepared(Arc<Statement>),
}

/// How long a lone write by key waits for the others of that key on this node.
const KEY_QUEUE_WAIT_MAX: Duration = Duration::from_millis(100);

/// The columns of an EXPLAIN.
pub(super) const PLAN_COLUMNS: [&str; 2] = ["plan_type", "plan"];

impl Session {
    /// Runs `source`. With `is_followed`, more statements come before the next [commit](Self::commit_implicit).
    pub async fn execute(&mut self, source: Source, parameters: Parameters, is_followed: bool) -> Result<RowSet> {
        let statement = match source {
            Source::Prepared(statement) => statement,
            Source::Query(sql) => match self.node.statements.statement(&sql)? {
                statement if statement.only_reads() => statement.into(),
                _ => return Err(unsupported("a cursor over anything but a query")),
            },
            Source::Text(sql) if parameters.count() > 0 => self.node.statements.statement(&sql)?.into(),
            Source::Text(sql) => return Box::pin(self.run_script(&sql)).await,
        };
        self.run(&statement, &parameters, is_followed).await
    }

    async fn run_script(&mut self, sql: &str) -> Result<RowSet> {
        let node = self.node.clone();
        let mut statements = node.statements.script(sql)?;
        let has_several = statements.len() > 1;
        let none = Parameters::default();
        let interrupt = self.handle.interrupt();
        loop {
            let statement = statements.next().ok_or_else(windrow_common::error::internal)??;
            let is_followed = statements.len() > 0;
            let mut result = self.run(&statement, &none, is_followed).await?;
            if !is_followed {
                if has_several {
                    result.may_have_written = true;
                    result.finish().await?;
                    self.commit_implicit().await?;
                }
                return Ok(result);
            }
            while result.next().await?.is_some() {}
            tokio::task::coop::consume_budget().await;
            interrupt.check()?;
        }
    }

    async fn run(&mut self, statement: &Statement, parameters: &Parameters, is_followed: bool) -> Result<RowSet> {
        if !matches!(statement.body(), Body::Command(command) if command.ends_failure()) {
            self.admit(is_followed)?;
        }
        let statement = statement.taking(parameters.count())?;
        let interrupt = self.handle.interrupt();
        let mut result = match statement.body() {
            Body::Command(command) => return Box::pin(self.command(command, &interrupt)).await,
            Body::Copy(_) => return Err(unsupported("COPY through frames (use a load, or QueryColumnar)")),
            Body::Truncate(truncate) => Box::pin(self.write(Job::Truncate(truncate), &interrupt)).await?,
            Body::Define(definition) => {
                Box::pin(self.write(Job::Define(definition, statement.sql()), &interrupt)).await?
            }
            Body::Query(query) if query.writes() || self.locks_rows(statement, parameters) => {
                Box::pin(self.write(Job::Statement(statement, parameters), &interrupt)).await?
            }
            Body::Query(_) | Body::Explain { .. } => {
                interrupt.guard(self.read(statement, parameters, &interrupt)).await?
            }
        };
        if result.effects.is_some() {
            Box::pin(self.take_effects(&mut result)).await?;
        }
        Ok(result)
    }

    /// Whether a query locks rows, perhaps through a view. Outside a transaction, one who may not write locks none.
    fn locks_rows(&self, statement: &Statement, parameters: &Parameters) -> bool {
        let locks = match statement.plan(&self.names(), self.clock(), parameters.classes()) {
            Ok(prepared) => !prepared.locks.is_empty() || prepared.has_idle_lock,
            // This node may have yet to hear of a table that it names.
            Err(_) => statement.query().is_some_and(|query| !query.locks.is_empty()),
        };
        locks && (self.block.is_some() || self.admit_write().is_ok() && self.node.catalog.has_locks())
    }

    /// Runs a query to its end, and then does what its functions have asked of the session.
    async fn take_effects(&mut self, result: &mut RowSet) -> Result<()> {
        result.finish().await?;
        let effects = result.effects.take().map(|it| std::mem::take(&mut *it.effects())).unwrap_or_default();
        for id in effects.cancelled {
            cancel(&self.node.catalog, &self.node.activity, id, &self.handle.account).await;
        }
        effects.settings.into_iter().try_for_each(|(name, value, local)| self.set(&[(name, Some(value))], local))
    }

    async fn read(&mut self, statement: &Statement, parameters: &Parameters, interrupt: &Interrupt) -> Result<RowSet> {
        if self.may_go_by_key()
            && let Some(result) = Box::pin(self.read_by_key(statement, parameters)).await?
        {
            return Ok(result);
        }
        if self.block.as_ref().is_some_and(|block| block.transaction.is_some())
            && let Some(transaction) = self.block_transaction().await?
        {
            let run = transaction.bind(statement, parameters, false).await?;
            return answer(&transaction.caller, statement, run, interrupt).await;
        }
        Box::pin(self.read_first(statement, parameters, interrupt)).await
    }

    /// Starts a query that has no snapshot yet. Outside a transaction, it retries with a new one if its table is
    /// rewritten as it starts.
    async fn read_first(
        &mut self,
        statement: &Statement,
        parameters: &Parameters,
        interrupt: &Interrupt,
    ) -> Result<RowSet> {
        // The overview takes no timestamp, since it must answer even while the catalog has no majority.
        if let Ok(prepared) = statement.plan(&self.names(), self.clock(), parameters.classes())
            && prepared.needs_overview
            && !prepared.calls_services
            && prepared.reads.is_empty()
        {
            let caller = self.caller();
            let scope = Scope { names: self.names(), clock: self.clock(), ..Scope::default() };
            let run = caller.bind(statement, prepared, parameters, scope, None).await?;
            return Box::pin(answer(&caller, statement, run, interrupt)).await;
        }
        if let Some(transaction) = self.block_transaction().await? {
            let run = transaction.bind(statement, parameters, false).await?;
            return answer(&transaction.caller, statement, run, interrupt).await;
        }
        let mut retries = Retries::begin();
        loop {
            let mut transaction = self.begin_alone().await?;
            let run = transaction.bind(statement, parameters, false).await?;
            match answer(&transaction.caller, statement, run, interrupt).await {
                Err(error) if retries.should_retry(&error) => {}
                result => return result,
            }
            retries.back_off().await;
        }
    }

    /// Runs a job in the open transaction. Without one, runs it in its own and commits, retrying after a conflict.
    pub(super) async fn write(&mut self, job: Job<'_>, interrupt: &Interrupt) -> Result<RowSet> {
        self.admit_write()?;
        if self.may_go_by_key()
            && let Some(result) = interrupt.guard(Box::pin(self.write_by_key(&job))).await?
        {
            return Ok(result);
        }
        if let Some(transaction) = self.block_transaction().await? {
            return interrupt.guard(pin!(transaction.run(&job))).await;
        }
        let mut retries = Retries::begin();
        let mut result = self.write_without_locks(&job, interrupt).await;
        loop {
            match result {
                Ok(Some(result)) => return Ok(result),
                Err(error) if !retries.should_retry(&error) => return Err(error),
                Ok(None) | Err(_) => {}
            }
            self.locker.release_from(0).await;
            retries.back_off().await;
            interrupt.check()?;
            result = Box::pin(self.write_alone(&job, false, interrupt)).await.map(Some);
        }
    }

    /// The first try of a lone write, which takes no row locks if it is small. `None` if it must run again.
    async fn write_without_locks(&mut self, job: &Job<'_>, interrupt: &Interrupt) -> Result<Option<RowSet>> {
        let names = self.names();
        let clock = self.clock();
        let mut prepared = None;
        let mut only_key = None;
        if let Job::Statement(statement, parameters) = job
            && let Ok(plan) = statement.plan(&names, clock, parameters.classes())
        {
            only_key = plan.only_key(|| statement.arguments(&plan, parameters, clock), clock);
            prepared = Some(plan);
        }
        let queue = only_key.as_ref().map(|(table, address)| {
            &self.node.key_queues[(key::hash(&address.key) ^ table.id.0) as usize % self.node.key_queues.len()]
        });
        let _queued = match queue {
            // The mutex only saves conflicts. Its holder may be waiting for a lock, and no wait may hide behind that.
            Some(queue) => match queue.try_lock() {
                Ok(guard) => Some(guard),
                Err(_) => Box::pin(tokio::time::timeout(KEY_QUEUE_WAIT_MAX, queue.lock())).await.ok(),
            },
            None => None,
        };
        let reading = match (job, &prepared) {
            _ if self.node.catalog.is_alone() => None,
            (Job::Statement(statement, _), _) if statement.text.len() > UNREAD_BYTES_MAX => None,
            (Job::Bulk(table, BulkRows::Tagged { rows, .. } | BulkRows::Json(rows), Op::Insert), _)
                if rows.data.len() <= UNREAD_BYTES_MAX =>
            {
                let table = names.tables.get_or_folded(table).ok();
                table.filter(|table| table.definition.foreign_keys.is_empty()).map(|_| Reading::Nothing)
            }
            (_, Some(prepared)) => reading_of(prepared, only_key.as_ref().map(|(_, address)| address)),
            _ => None,
        };
        match reading {
            Some(reading) => Box::pin(self.write_without_snapshot(job, reading, names.tables.version, interrupt)).await,
            None => self.write_alone(job, true, interrupt).await.map(Some),
        }
    }

    /// Runs a job as a transaction of its own.
    async fn write_alone(&self, job: &Job<'_>, locks_late: bool, interrupt: &Interrupt) -> Result<RowSet> {
        let mut transaction = interrupt.guard(self.begin_alone()).await?;
        transaction.retries_conflicts = true;
        if locks_late {
            transaction.lock_late();
        }
        let ran = interrupt.guard(pin!(transaction.run(job))).await;
        let done = match ran {
            Ok(result) => transaction.commit().await.map(|()| result),
            failed => failed,
        };
        if done.as_ref().is_err_and(|error| error.state() == SqlState::CONFLICT) {
            transaction.undo_services().await;
        }
        done
    }
}

/// The rows of a query, or those of its EXPLAIN.
async fn answer(caller: &Caller, statement: &Statement, run: Run, interrupt: &Interrupt) -> Result<RowSet> {
    if let Body::Explain { query, analyzes } = statement.body() {
        if *analyzes && query.writes() {
            return Err(unsupported("EXPLAIN ANALYZE of a write"));
        }
        let rows = caller.node.engine.explain(run.task(QueryPlace::MAIN), *analyzes).await?;
        return Ok(RowSet::of_texts("SELECT", &PLAN_COLUMNS, rows.into_iter().map(Vec::from)));
    }
    let rows = caller.start(&run, QueryPlace::MAIN).await?;
    Ok(RowSet::of_rows(&run.prepared, rows, run.scope.clock.zone, Some(interrupt)).with_effects(&run))
}
