//! The statements that are about the session: settings, transactions and LOCK TABLE.

use std::sync::Arc;

use windrow_cluster::Named;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::locks::LockMode;
use windrow_sql::Settings;
use windrow_syntax::ast::{Changes, Command, Name};

use crate::RowSet;
use crate::activity::session_handle::{Interrupt, Status};
use crate::locks::{Object, ObjectRequest, Taken};
use crate::session::{Session, no_transaction};
use crate::transaction::Job;

impl Session {
    /// The open transaction's modes, which stay as they are when their defaults change.
    fn modes(&self) -> Result<Changes> {
        if self.block.is_none() {
            return Ok(Changes::default());
        }
        let names = ["transaction_isolation", "transaction_read_only", "windrow.isolation"].into_iter();
        names.map(|name| self.settings.show(name).map(|(name, value)| (name, Some(value)))).collect()
    }

    /// Changes settings, resetting those whose value is `None`. A `local` change ends with the transaction.
    pub fn set(&mut self, changes: &[(String, Option<String>)], local: bool) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        if changes.iter().any(|(name, _)| name.starts_with("default_transaction_")) {
            self.set(&self.modes()?, true)?;
        }
        let changed = |settings: &Settings, lasts: bool| {
            let mut settings = settings.clone();
            // A transaction's own settings end with it, however they were set.
            let mut changes = changes.iter().filter(|(name, _)| !(lasts && name.starts_with("transaction_")));
            changes
                .try_for_each(|(name, value)| settings.set(name, value.as_deref(), &self.initial))
                .map(|()| Arc::new(settings))
        };
        let now = changed(&self.settings, false)?;
        if self.transaction().is_some_and(|transaction| transaction.isolation != now.isolation) {
            return Err(
                SqlState::IN_PROGRESS.error("the isolation level cannot change once the transaction has begun to read")
            );
        }
        if changes.iter().any(|(name, value)| {
            name == "extra_float_digits"
                && value.as_ref().and_then(|it| it.parse::<i32>().ok()).is_some_and(|digits| digits < 1)
        }) {
            self.notify(
                SqlState::WARNING.error(
                    "extra_float_digits has no effect: a float is always written so that it reads back the same",
                ),
            );
        }
        let lasting = self.block.as_ref().map_or(&self.settings, |block| &block.lasting);
        let lasting = if local { lasting.clone() } else { changed(lasting, true)? };
        match &mut self.block {
            Some(block) => (self.settings, block.lasting) = (now, lasting),
            None => self.settings = lasting,
        }
        Ok(())
    }

    /// Applies the settings that a client has connected with, and makes them what RESET goes back to.
    pub fn start_with(&mut self, settings: &[(String, Option<String>)]) -> Result<()> {
        self.set(settings, false).map(|()| self.initial = self.settings.clone())
    }

    pub(super) fn show(&self, name: &str) -> Result<RowSet> {
        Ok(match name {
            "all" => RowSet::of_texts(
                "SHOW",
                &["name", "setting"],
                self.settings.list(false).into_iter().map(|(name, value)| vec![name, value]),
            ),
            "windrow.last_executor" => RowSet::of_texts("SHOW", &[name], [vec![self.handle.last_executor().into()]]),
            _ => self.settings.show(name).map(|(name, value)| RowSet::of_texts("SHOW", &[&name], [vec![value]]))?,
        })
    }

    /// LOCK TABLE. It takes no snapshot, so that one which follows has all that the last writers have committed.
    async fn lock_tables(&mut self, names: &[Name], mode: usize, waits: bool) -> Result<()> {
        if self.block.is_none() {
            return Err(SqlState::NO_TRANSACTION.error("LOCK TABLE can only be used in a transaction"));
        }
        let mode = LockMode::try_from(LockMode::AccessShare as i32 + mode as i32)
            .map_err(|_| windrow_common::error::internal())?;
        if mode != LockMode::AccessShare {
            self.handle.account.require(windrow_catalog::Role::Write, &self.node.catalog)?;
        }
        let catalog = &self.node.catalog;
        catalog.require_locks("LOCK TABLE").await?;
        catalog.timestamp().await?;
        let namespace = self.names();
        let mut wanted = names.iter().rev().map(|name| namespace.find(name)).collect::<Result<Vec<_>>>()?;
        let mut tables = Vec::new();
        while let Some(named) = wanted.pop() {
            let table = match named {
                Named::View(_, view) => {
                    wanted.extend(view.reads.iter().filter_map(|read| namespace.tables.by_origin(read.id)));
                    continue;
                }
                Named::Table(table) => table,
                _ => return Err(SqlState::WRONG_OBJECT_TYPE.error("only a table or a view can be locked")),
            };
            let object = Object::Table(table.definition.origin);
            let request = ObjectRequest { object, mode, waits, is_firm: true, outlives_transaction: false };
            if self.locker.lock_object(request, &self.settings).await? == Taken::Not {
                let name = quoted(&table.definition.full_name());
                return Err(
                    SqlState::LOCK_NOT_AVAILABLE.error(format_args!("could not obtain lock on relation {name}"))
                );
            }
            tables.push(table.definition.origin);
        }
        let time = catalog.timestamp().await?;
        let namespace = self.names();
        for origin in tables {
            let dropped = || SqlState::UNDEFINED_TABLE.error("a table has been dropped while its lock was waited for");
            let table = namespace.tables.table_by_origin(origin).ok_or_else(dropped)?;
            // Another node may lose the lock, so the commit checks that no writer has slipped in.
            if mode.conflicts_with(LockMode::RowExclusive) && !catalog.is_alone() {
                self.locker.note_quiet(table.clone(), mode, time);
            }
        }
        Ok(())
    }

    async fn set_constraints(&mut self, names: &[Name], defers: bool) -> Result<()> {
        if !names.is_empty() {
            self.node.catalog.timestamp().await?;
        }
        let namespace = self.names();
        let Some(block) = &mut self.block else {
            self.notify(no_transaction());
            return crate::deferred::Deferrals::default().set(names, defers, &namespace);
        };
        Arc::make_mut(&mut block.deferrals).set(names, defers, &namespace)?;
        if self.transaction().is_some_and(|transaction| !transaction.pending.is_empty())
            && let Some(transaction) = self.block_transaction().await?
        {
            transaction.run(&Job::Check).await?;
        }
        Ok(())
    }

    pub(super) async fn command(&mut self, command: &Command, interrupt: &Interrupt) -> Result<RowSet> {
        let status = self.status();
        let is_explicit = matches!(self.status(), Status::InTransaction | Status::Failed);
        if !is_explicit && matches!(command, Command::Commit | Command::Rollback) {
            self.notify(no_transaction());
        }
        Ok(RowSet::message(match command {
            Command::Empty => "",
            Command::Begin(tag, modes) => {
                // Set the modes first, so that a BEGIN with invalid modes begins no transaction.
                self.admit(true).and_then(|()| self.set(modes, true))?;
                if is_explicit {
                    self.notify(SqlState::IN_PROGRESS.error("there is already a transaction in progress"));
                }
                self.open(Status::InTransaction);
                tag
            }
            Command::Commit if status != Status::Failed => self.commit(interrupt).await.map(|()| "COMMIT")?,
            Command::Commit | Command::Rollback => {
                self.roll_back().await;
                "ROLLBACK"
            }
            Command::Chain { .. } if !is_explicit => return Err(no_transaction()),
            Command::Chain { commits } => {
                let modes = self.modes()?;
                let commits = *commits && status != Status::Failed;
                if commits {
                    self.commit(interrupt).await?
                } else {
                    self.roll_back().await
                }
                self.open(Status::InTransaction);
                self.set(&modes, true).map(|()| if commits { "COMMIT" } else { "ROLLBACK" })?
            }
            Command::Savepoint(name) => self.add_savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.release_savepoint(name).map(|()| "RELEASE")?,
            Command::RollbackTo(name) => self.roll_back_to(name).await.map(|()| "ROLLBACK")?,
            Command::Lock { tables, mode, waits } => {
                interrupt.guard(self.lock_tables(tables, *mode, *waits)).await.map(|()| "LOCK TABLE")?
            }
            Command::SetConstraints { names, defers } => {
                interrupt.guard(self.set_constraints(names, *defers)).await.map(|()| "SET CONSTRAINTS")?
            }
            Command::Set { tag, changes, local } => self.set(changes, *local).map(|()| *tag)?,
            Command::DiscardAll if is_explicit => {
                return Err(SqlState::IN_PROGRESS.error("DISCARD ALL cannot run inside a transaction"));
            }
            Command::ResetAll | Command::DiscardAll => {
                if matches!(command, Command::DiscardAll) {
                    self.locker.unlock_session().await;
                    *self.handle.drawn.lock() = Default::default();
                }
                let modes = self.modes()?;
                self.settings = self.initial.clone();
                self.block.iter_mut().for_each(|block| block.lasting = self.initial.clone());
                self.set(&modes, true)?;
                if matches!(command, Command::ResetAll) { "RESET" } else { "DISCARD ALL" }
            }
            Command::Show(name) => return self.show(name),
            Command::Deallocate(name) => name.as_ref().map_or("DEALLOCATE ALL", |_| "DEALLOCATE"),
            Command::Idle(tag, tables) => {
                if !tables.is_empty() {
                    self.node.catalog.timestamp().await?;
                }
                tables.iter().try_for_each(|table| self.names().find(table).map(drop)).map(|()| *tag)?
            }
        }))
    }
}
