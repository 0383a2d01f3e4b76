//! Planning a transaction's statement, and locking the tables that the plan names.

use std::collections::BTreeSet;
use std::sync::Arc;

use windrow_cluster::{Drafts, Table};
use windrow_codec::Result;
use windrow_shard::locks::LockMode;
use windrow_sql::prepared::Prepared;
use windrow_sql::{Parameters, Statement};

use crate::locks::Object;
use crate::run::Run;
use crate::services::RunServices;
use crate::transaction::Transaction;

impl Transaction {
    /// True unless `table` is frozen. If it is, waits for it to thaw, and the caller must then look its name up again.
    pub async fn is_ready(&mut self, table: &Table) -> Result<bool> {
        if table.definition.frozen_by.is_some() {
            let is_over = |state: &Arc<windrow_catalog::State>| {
                state.tables.get(&table.id).is_none_or(|it| it.definition.frozen_by.is_none())
            };
            drop(self.caller.node.catalog.watch().wait_for(is_over).await);
            self.refresh_names()?;
        }
        Ok(table.definition.frozen_by.is_none())
    }

    /// Locks a table for writing. False if its name must be looked up again.
    pub async fn may_write(&mut self, table: &Table) -> Result<bool> {
        Ok(self.is_ready(table).await? && self.lock_table(table, LockMode::RowExclusive).await?)
    }

    /// Locks the tables of a plan. False if it must be made again.
    pub(super) async fn lock_tables_of(&mut self, prepared: &Prepared) -> Result<bool> {
        for write in prepared.writes() {
            if !self.may_write(&write.table).await? {
                return Ok(false);
            }
        }
        let is_written = |table: &&Arc<Table>| prepared.writes().any(|write| write.table.id == table.id);
        let locked = prepared.locks.iter().map(|table| (table, LockMode::RowShare));
        let read = prepared.reads.iter().map(|table| (table, LockMode::AccessShare));
        for (table, mode) in Vec::from_iter(locked.chain(read).filter(|(table, _)| !is_written(table))) {
            if !self.lock_table(table, mode).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// For a statement that has no plan, since a change that is under way may make it valid. Locks each table whose name
    /// is in its text, and returns false if it must be planned again.
    async fn lock_tables_named_in(&mut self, sql: &str) -> Result<bool> {
        let objects = &self.node().locks.objects;
        if !objects.blocks_readers() && objects.strong_releases() == self.running.strong_releases {
            return Ok(true);
        }
        let (tables, sql) = (self.scope.names.tables.clone(), sql.to_lowercase());
        let words = BTreeSet::from_iter(sql.split(|letter: char| !letter.is_alphanumeric() && letter != '_'));
        for table in tables.by_id.values().filter(|table| words.contains(&table.definition.name.to_lowercase()[..])) {
            if !self.lock_table(table, LockMode::AccessShare).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Prepares a run of a statement. Without `locks_rows`, its FOR UPDATE has no effect.
    pub async fn bind(&mut self, statement: &Statement, parameters: &Parameters, locks_rows: bool) -> Result<Run> {
        let prepared = loop {
            match statement.plan(&self.scope.names, self.scope.clock, parameters.classes()) {
                Ok(prepared) if self.lock_tables_of(&prepared).await? => break prepared,
                Err(error) if Box::pin(self.lock_tables_named_in(statement.sql())).await? => return Err(error),
                _ => {}
            }
        };
        let run =
            self.caller.bind(statement, prepared, parameters, self.scope.clone(), Some(self.snapshot.clone())).await?;
        Ok(self.with_services(run, locks_rows))
    }

    /// Prepares a run of a plan that has no arguments. The caller sees to the locks on its tables.
    pub async fn run_of(&mut self, prepared: Prepared) -> Run {
        let run = self.caller.run_of(prepared.into(), self.scope.clone(), Some(self.snapshot.clone())).await;
        self.with_services(run, true)
    }

    fn with_services(&mut self, mut run: Run, locks_rows: bool) -> Run {
        if run.prepared.calls_services || !run.prepared.locks.is_empty() {
            let services = Arc::new(RunServices {
                caller: self.caller.clone(),
                names: self.scope.names.clone(),
                snapshot: self.scope.snapshot,
                drafts: if locks_rows { self.scope.drafts.clone() } else { Drafts::new() },
                is_fresh: self.running.is_fresh && self.can_move(),
                is_catalog_current: self.running.is_fresh.into(),
                locks_rows,
                skips_max: self.running.skips_max,
                asked: Default::default(),
            });
            run.scope.services = Some(services.clone());
            run.services = Some(services.clone());
            self.running.services = Some(services);
        }
        run
    }

    /// Locks a table as a statement does without being told to. False if the schema may have changed meanwhile.
    pub(super) async fn lock_table(&mut self, table: &Table, mode: LockMode) -> Result<bool> {
        self.lock_object(Object::Table(table.definition.origin), mode).await
    }
}
