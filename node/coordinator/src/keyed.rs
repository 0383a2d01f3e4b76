//! Statements by key under READ COMMITTED, without the round trip for a snapshot of their own.
//!
//! A read asks for its row's newest version, as a [lone one](crate::direct) does. A write runs at the transaction's last
//! snapshot. Its lock tells whether the row has changed since, and the statement then runs again at a new one. Any
//! outcome that no lock vouches for, such as an error or a write of no rows, has it run again too.

use windrow_codec::{Result, SqlState};
use windrow_interpreter::KnownRow;
use windrow_sql::prepared::QueryPlace;
use windrow_sql::{Body, Parameters, Statement};

use crate::RowSet;
use crate::run::try_short;
use crate::session::Session;
use crate::transaction::{Job, Transaction};
use crate::unread::{Reading, UNREAD_BYTES_MAX, is_final, reading_of};

impl Session {
    /// Whether the next statement would take a snapshot of its own, and with that a round trip.
    pub(super) fn may_go_by_key(&self) -> bool {
        self.transaction().is_some_and(|it| it.isolation.reads_committed) && !self.node.catalog.is_alone()
    }

    /// The open transaction, ready for a statement at its last snapshot. `None` if the schema may have changed since.
    fn transaction_as_it_stands(&mut self) -> Option<&mut Transaction> {
        let clock = self.clock();
        let block = self.block.as_mut()?;
        let transaction = block.transaction.as_mut().filter(|transaction| {
            transaction.schema.is_none()
                && transaction.pending.is_empty()
                && transaction.running.strong_releases == self.node.locks.objects.strong_releases()
        })?;
        transaction.follow(&self.settings, &block.deferrals);
        transaction.begin_statement_as_it_stands(clock).ok()?;
        Some(transaction)
    }

    /// `None` if the query has to run the usual way.
    pub(super) async fn read_by_key(
        &mut self,
        statement: &Statement,
        parameters: &Parameters,
    ) -> Result<Option<RowSet>> {
        let (Body::Query(_), Some(transaction)) = (statement.body(), self.transaction_as_it_stands()) else {
            return Ok(None);
        };
        let scope = &transaction.scope;
        let known = statement.known_plan(&scope.names, scope.clock, parameters);
        let Some(prepared) = known.filter(|it| it.is_short_read() && it.reads.len() == 1) else { return Ok(None) };
        let Ok(arguments) = statement.arguments(&prepared, parameters, scope.clock) else { return Ok(None) };
        let key = prepared.only_key(|| Ok(arguments.clone()), scope.clock);
        let Some((table, address)) = key.filter(|(table, _)| !scope.drafts.contains_key(&table.id)) else {
            return Ok(None);
        };
        if !transaction.lock_tables_of(&prepared).await? {
            return Ok(None);
        }
        let node = transaction.node();
        let Ok(record) = node.catalog.get_newest(&table, &address).await else { return Ok(None) };
        if node.catalog.tables().version != transaction.scope.names.tables.version {
            return Ok(None);
        }
        let mut scope = transaction.scope.clone();
        scope.executor = transaction.caller.settings.executor;
        scope.known_row = Some(KnownRow { table: table.id, key: address.key, record });
        transaction.caller.handle.note_executor(false);
        let rows = try_short(node, &prepared, QueryPlace::MAIN, &arguments, &scope).await.ok().flatten();
        Ok(rows.map(|rows| RowSet::of_rows(&prepared, rows, scope.clock.zone, None)))
    }

    /// `None` if nothing has been done, and the job has to run the usual way.
    pub(super) async fn write_by_key(&mut self, job: &Job<'_>) -> Result<Option<RowSet>> {
        let Job::Statement(statement, parameters) = job else { return Ok(None) };
        let Some(transaction) = self.transaction_as_it_stands() else { return Ok(None) };
        let (names, clock) = (&transaction.scope.names, transaction.scope.clock);
        let known = statement.known_plan(names, clock, parameters);
        let Some(prepared) = known.filter(|_| statement.text.len() <= UNREAD_BYTES_MAX) else { return Ok(None) };
        let key = prepared.only_key(|| statement.arguments(&prepared, parameters, clock), clock);
        let Some(reading) = reading_of(&prepared, key.as_ref().map(|(_, address)| address)) else { return Ok(None) };
        let (snapshot, version, before) = (transaction.scope.snapshot, names.tables.version, transaction.work());
        let result = transaction.run(job).await;
        let stands = match &result {
            _ if transaction.scope.snapshot > snapshot => true,
            Ok(_) => matches!(reading, Reading::Nothing) || transaction.running.has_locked_rows,
            Err(error) if is_final(error) => true,
            // Running an insert again would use up more of a sequence. A key that its lock has found is a duplicate.
            Err(error) if matches!(reading, Reading::Nothing) && error.state() != SqlState::CONFLICT => {
                let catalog = &transaction.node().catalog;
                catalog.timestamp().await?;
                catalog.tables().version == version
            }
            Err(_) => false,
        };
        if stands {
            return result.map(Some);
        }
        transaction.restore(before);
        transaction.caller.locker.release_from(transaction.running.first_step).await;
        Ok(None)
    }
}
