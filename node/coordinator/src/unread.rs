//! A lone write that takes no snapshot, and so saves its round trips.
//!
//! An INSERT reads nothing. An UPDATE or DELETE by key starts from this node's own copy of the row, which may be out of
//! date. Each states its [`Premises`]: the version of the schema, and that copy. They are checked under the key's
//! reservation, so a write that commits is one that a snapshot taken just then would have made. Any other outcome might
//! have been different with a snapshot, and so the statement runs again with one.

use std::pin::pin;

use windrow_catalog::Address;
use windrow_cluster::Table;
use windrow_codec::{Error, Result, SqlState};
use windrow_interpreter::KnownRow;
use windrow_shard::{Blob, Op, Premises};
use windrow_sql::plan::{Node, Plan};
use windrow_sql::prepared::{Action, Prepared};

use crate::RowSet;
use crate::activity::session_handle::Interrupt;
use crate::session::Session;
use crate::transaction::{Job, Transaction};

/// The largest statement or bulk message that does without a snapshot. Any change to the schema has it run twice.
pub const UNREAD_BYTES_MAX: usize = 64 << 10;

/// What a lone write reads, if that is little enough for it to do without a snapshot.
pub enum Reading<'a> {
    Nothing,
    Row(&'a Table, &'a Address),
}

/// The error with which a write gives up on doing without a snapshot. No client sees it.
pub fn needs_snapshot() -> Error {
    SqlState::CONFLICT.error("the statement needs a snapshot")
}

/// Whether a statement would have met this error with a snapshot too.
pub fn is_final(error: &Error) -> bool {
    [
        SqlState::OUTCOME_UNKNOWN,
        SqlState::UNAVAILABLE,
        SqlState::CANCELLED,
        SqlState::LOCK_NOT_AVAILABLE,
        SqlState::DEADLOCK,
    ]
    .contains(&error.state())
}

fn makes_rows(plan: &Plan) -> bool {
    matches!(plan.node, Node::Expand { .. } | Node::Recursive { .. } | Node::Join { .. })
}

/// `None` unless the statement is one plain write of listed rows, which reads at most the row at `only_key`.
pub fn reading_of<'a>(prepared: &'a Prepared, only_key: Option<&'a Address>) -> Option<Reading<'a>> {
    let Action::Write(write) = &prepared.action else { return None };
    let [step] = &write.steps[..] else { return None };
    if !prepared.stages.is_empty()
        || !prepared.locks.is_empty()
        || prepared.needs_session
        || write.conflict.is_some()
        || write.selector.is_some()
    {
        return None;
    }
    match (step.op, &prepared.reads[..]) {
        (Op::Insert, []) if write.table.definition.foreign_keys.is_empty() && !write.source.plan.has(&makes_rows) => {
            Some(Reading::Nothing)
        }
        (Op::Upsert | Op::Delete, [_]) => Some(Reading::Row(&write.table, only_key?)),
        _ => None,
    }
}

impl Session {
    /// Runs and commits a job that was planned for this version of the schema. `None` if nothing has been stored, and
    /// the job must run again with a snapshot and locks.
    pub(super) async fn write_without_snapshot(
        &self,
        job: &Job<'_>,
        reading: Reading<'_>,
        schema_version: u64,
        interrupt: &Interrupt,
    ) -> Result<Option<RowSet>> {
        let catalog = &self.node.catalog;
        let known_row = match reading {
            Reading::Nothing => None,
            Reading::Row(table, address) => {
                let own = table.shards[address.shard].local.load();
                let Some(record) = own.as_ref().and_then(|own| own.guess(&address.key)) else { return Ok(None) };
                Some(KnownRow { table: table.id, key: address.key.clone(), record: Some(record) })
            }
        };
        let row = known_row.as_ref().and_then(|known| Some((known.key.clone(), Blob(known.record.clone()?))));
        let has_guessed = row.is_some();
        let id = interrupt.guard(self.node.transactions.spare_id()).await?;
        let mut transaction = Transaction::at(id, self.caller(), self.clock(), true);
        transaction.retries_conflicts = true;
        transaction.lock_late();
        transaction.premises = Some(Premises { schema_version, row });
        transaction.scope.known_row = known_row;
        let ran = interrupt.guard(pin!(transaction.run(job))).await;
        let error = match ran {
            // No shard would check the premises of a write of no rows.
            Ok(_) if transaction.undrafted.iter().all(|staged| staged.parts.is_empty()) => return Ok(None),
            Ok(result) => match transaction.commit().await {
                Ok(()) => return Ok(Some(result)),
                Err(error) => error,
            },
            Err(error) => error,
        };
        match error.state() {
            _ if is_final(&error) => Err(error),
            SqlState::CONFLICT | SqlState::SNAPSHOT_TOO_OLD => Ok(None),
            _ if has_guessed => Ok(None),
            // An insert's error stands if its schema was current. Running it again would use up more of a sequence.
            _ => {
                interrupt.guard(catalog.timestamp()).await?;
                if catalog.tables().version == schema_version { Err(error) } else { Ok(None) }
            }
        }
    }
}
