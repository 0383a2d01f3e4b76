//! Adding a finished load to its transaction: locking its rows, checking its keys, and keeping it for the commit.

use std::sync::Arc;

use futures::future::join_all;
use windrow_catalog::Address;
use windrow_cluster::{Table, TableDraft};
use windrow_codec::{Result, SqlState};
use windrow_shard::locks::LockMode;
use windrow_shard::{Changes, Draft, Op, Row, ShardError, Stager, Timestamp, TxnId, Write};

use crate::commit::report_order;
use crate::load::{Load, Staged, Target};
use crate::locks::{Locked, RowRequest, Rows};
use crate::transaction::{Locking, Transaction};

/// Bytes of small writes that a transaction keeps in memory. Past that they go to files.
const MEMORY_BYTES_MAX: usize = 16 << 20;

fn has_files(staged: &Staged) -> bool {
    staged.parts.iter().any(|(_, changes)| changes.has_files())
}

impl Transaction {
    /// Finishes a load and adds its rows to the transaction. `is_last` says that the statement writes nothing more.
    pub async fn add_load(&mut self, load: Load, is_last: bool) -> Result<()> {
        self.add_staged(load.finish().await?, is_last).await
    }

    pub(super) async fn add_staged(&mut self, staged: Staged<Target>, is_last: bool) -> Result<()> {
        let table = match &staged.table {
            Target::Existing(table) => table.clone(),
            Target::New { definition, is_shared } => Box::pin(self.create_for_load(definition, *is_shared)).await?,
        };
        let mut staged = staged.for_table(table.clone());
        if table.check_readable(self.scope.snapshot).is_err() {
            Box::pin(self.meet(Locked { has_changed: true, ..Locked::default() })).await?;
            table.check_readable(self.scope.snapshot)?;
        }
        staged.drawn.iter().for_each(|(sequence, value)| self.caller.handle.note_drawn(*sequence, *value));
        if !self.rewrites.is_empty() {
            Box::pin(self.rewrites.note(&staged)).await?;
        }
        self.loaded = Some(table.clone());
        let definition = &table.definition;
        let has_entries = definition.indexes.iter().any(|it| it.entries.is_some() && staged.may_change(&it.slots));
        let has_references = self.concerns_references(&staged);
        // The shards check an insert's entries as they prepare it. Other writes may give up an entry and take it again.
        let is_plain_insert =
            staged.op == Op::Insert && definition.foreign_keys.iter().all(|key| key.parent != definition.origin);
        let may_skip_drafts = self.is_alone
            && is_last
            && self.scope.drafts.is_empty()
            && self.actions.is_empty()
            && self.pending.is_empty()
            && (is_plain_insert || !has_entries && !has_references);
        if !may_skip_drafts || has_references || has_files(&staged) {
            if self.premises.is_some() {
                return Err(crate::unread::needs_snapshot());
            } else if self.locking == Locking::Late {
                self.locking = Locking::Early;
            }
        }
        if staged.op == Op::Skip && !may_skip_drafts {
            Box::pin(self.leave_out_existing(&mut staged)).await?;
        }
        let locked = self.lock_written(&staged, may_skip_drafts).await?;
        self.running.has_locked_rows |= !staged.parts.is_empty() && locked.is_some_and(|locked| !locked.is_partial);
        if has_references {
            Box::pin(self.note_references(&staged)).await?;
        }
        let entries =
            if has_entries { Box::pin(self.entries_for(&staged, may_skip_drafts)).await? } else { Vec::new() };
        if may_skip_drafts {
            for entries in &entries {
                self.lock_written(entries, true).await?;
            }
            self.undrafted = std::iter::once(staged).chain(entries).collect();
            return Ok(());
        }
        Box::pin(self.draft(staged, locked)).await?;
        for entries in entries {
            Box::pin(self.add_entries(entries)).await?;
        }
        self.spill_drafts().await
    }

    /// Locks and drafts a write to the entries of a unique index.
    pub(super) async fn add_entries(&mut self, entries: Staged) -> Result<()> {
        let table = entries.table.clone();
        let added = async {
            let locked = self.lock_written(&entries, false).await?;
            self.draft(entries, locked).await
        };
        match added.await {
            Err(_) if table.is_dropped_index() => Ok(()),
            added => added,
        }
    }

    async fn spill_drafts(&mut self) -> Result<()> {
        let shards = self.scope.drafts.values().flat_map(|draft| draft.shards.values());
        let most = if windrow_common::memory::is_tight() { MEMORY_BYTES_MAX / 256 } else { MEMORY_BYTES_MAX };
        if shards.map(Draft::memory_bytes).sum::<usize>() > most {
            for TableDraft { table, shards, env, .. } in self.scope.drafts.values_mut().map(Arc::make_mut) {
                for draft in shards.values_mut() {
                    Box::pin(draft.spill(env, &table.definition.key)).await.map_err(|error| table.explain(error))?;
                }
            }
        }
        Ok(())
    }

    /// Whether the table has no stored row for this transaction, which has made or emptied it.
    pub(super) fn has_only_drafts(&self, table: &Table) -> bool {
        self.schema.as_ref().is_some_and(|schema| schema.has_made(table.id))
            || self.scope.drafts.get(&table.id).is_some_and(|draft| draft.cleared_at.is_some())
    }

    /// Whether the table's rows need locks. If so, a lone statement no longer tries without.
    pub(super) fn locks_rows_of(&mut self, table: &Table) -> bool {
        if self.locking == Locking::Late {
            self.locking = Locking::Early;
        }
        self.locking == Locking::Early && !self.has_only_drafts(table)
    }

    /// Locks the rows that `staged` writes. `None` if they need no lock.
    async fn lock_written(&mut self, staged: &Staged, is_undrafted: bool) -> Result<Option<Locked>> {
        let Staged { table, op, parts, .. } = staged;
        let is_new_row = *op == Op::Insert && table.definition.has_hidden_key();
        if self.locking != Locking::Early || is_new_row || self.has_only_drafts(table) {
            return Ok(None);
        }
        let mode = if *op == Op::Delete { LockMode::ForUpdate } else { LockMode::ForNoKeyUpdate };
        // A large insert, or a load that commits at once, blocks nobody.
        let holds_few_only = matches!(op, Op::Insert | Op::Skip) || self.is_alone && self.running.is_load;
        let request = RowRequest { holds_few_only, ..self.row_request(table, mode) };
        let rows = parts.iter().map(|(place, changes)| (*place, Rows::Changes(changes))).collect();
        let locked = Box::pin(self.caller.locker.lock_rows(&request, rows)).await?;
        // PostgreSQL refuses a key that exists now as a duplicate, whatever the snapshot has.
        if *op == Op::Insert && !staged.has_read_keys && locked.has_changed && !self.can_move() {
            Box::pin(self.refuse_present_keys(staged)).await?;
        }
        if staged.isolated || !is_undrafted {
            self.meet(locked).await?;
        }
        Ok(Some(locked))
    }

    /// Fails if one of the keys to insert has a row by now. It does not, if a SERIALIZABLE read has seen otherwise.
    async fn refuse_present_keys(&mut self, staged: &Staged) -> Result<()> {
        let now = self.node().catalog.timestamp().await?;
        if let Some(reads) = &self.scope.reads
            && !reads.is_unchanged(self.scope.snapshot, now, None).await?
        {
            return Ok(());
        }
        self.check_new(staged, None, now).await.map(drop)
    }

    fn restager(&self, table: &Table) -> Stager {
        Stager::new(
            self.caller.node.env.clone(),
            Op::Insert,
            table.definition.key.as_slice().into(),
            table.shards.len(),
        )
    }

    /// Turns a write that skips existing keys into a plain insert of the rows whose keys are free.
    async fn leave_out_existing(&self, staged: &mut Staged) -> Result<()> {
        let table = &staged.table;
        let mut stager = self.restager(&staged.table);
        for (shard, changes) in &staged.parts {
            for rows in changes.pieces(&table.definition.key) {
                let rows = rows.map_err(|error| table.explain(error))?;
                let new = rows.iter().zip(self.olds(table, *shard, &rows).await?).filter(|(_, old)| old.is_none());
                new.for_each(|(row, _)| stager.push(*shard, &row.key, &row.record, row.ordinal));
                stager.spill_if_needed().await.map_err(|error| table.explain(error))?;
            }
        }
        staged.parts = stager.finish().await.map_err(|error| table.explain(error))?;
        staged.op = Op::Insert;
        staged.has_read_keys = true;
        Ok(())
    }

    /// Checks that the transaction has not itself written one of the keys to insert. Returns the op to store the rows
    /// with, which is `Upsert` if it has deleted one of them, and the rows whose keys it has not touched.
    async fn check_drafts(&self, table: &Table, shard: usize, changes: &Changes) -> Result<(Op, Changes), ShardError> {
        let Some(draft) = self.scope.drafts.get(&table.id).and_then(|draft| draft.shards.get(&shard)) else {
            return Ok((Op::Insert, changes.clone()));
        };
        let mut op = Op::Insert;
        for rows in changes.pieces(&table.definition.key) {
            for Row { key, record, ordinal } in rows? {
                match draft.get(&key)? {
                    Some(Some(_)) => return Err(ShardError::Duplicate { record, ordinal }),
                    Some(None) => op = Op::Upsert,
                    None => {}
                }
            }
            tokio::task::consume_budget().await;
        }
        if op == Op::Insert {
            return Ok((op, changes.clone()));
        }
        let mut stager = self.restager(table);
        for rows in changes.pieces(&table.definition.key) {
            for row in rows? {
                if draft.get(&row.key)?.is_none() {
                    stager.push(shard, &row.key, &row.record, row.ordinal);
                }
            }
            stager.spill_if_needed().await?;
        }
        Ok((op, stager.finish().await?.pop().map(|(_, changes)| changes).unwrap_or_default()))
    }

    /// Fails if one of the keys has a stored row at `time`. Unless they are locked, it also fails if one has changed.
    async fn check_stored(
        &self,
        table: &Table,
        shard: usize,
        changes: Changes,
        is_locked: bool,
        time: Timestamp,
    ) -> Result<(), ShardError> {
        let key = &table.definition.key;
        if !is_locked {
            let (txn, epoch, deletions) = (TxnId::beginning_at(time), table.definition.epoch, Changes::default());
            let write =
                Write { txn, isolated: true, epoch, op: Op::Insert, changes, deletions, premises: None, guard: None };
            return table.shards[shard].check(write, key).await;
        }
        for rows in changes.pieces(key) {
            let rows = rows?;
            let addresses = Vec::from_iter(rows.iter().map(|row| Address { key: row.key.clone(), shard }));
            let stored = table.get_each(&Default::default(), &Vec::from_iter(addresses.iter().map(Some)), time).await?;
            let taken = rows.into_iter().zip(stored).filter(|(_, stored)| stored.is_some()).map(|(row, _)| row);
            if let Some(Row { record, ordinal, .. }) = taken.min_by_key(|row| row.ordinal) {
                return Err(ShardError::Duplicate { record, ordinal });
            }
        }
        Ok(())
    }

    /// Checks that the keys to insert are free at `time`, and returns the op to store each shard's rows with.
    async fn check_new(
        &self,
        Staged { table, parts, .. }: &Staged,
        locked: Option<Locked>,
        time: Timestamp,
    ) -> Result<Vec<Op>> {
        let is_locked = locked.is_some_and(|locked| !locked.is_partial);
        let is_free = locked.is_some_and(|it| !(it.is_partial || it.may_have_row || it.has_changed))
            || self.has_only_drafts(table);
        if !is_free {
            table.expect_reads(&Vec::from_iter(parts.iter().map(|(shard, _)| *shard)), time).await;
        }
        let check = async |(shard, changes): &(usize, Changes)| {
            let (op, untouched) = self.check_drafts(table, *shard, changes).await?;
            if !is_free {
                self.check_stored(table, *shard, untouched, is_locked, time).await?;
            }
            Ok(op)
        };
        let checks = Vec::from_iter(parts.iter().map(check));
        let mut refusals = Vec::new();
        let ops =
            join_all(checks).await.into_iter().filter_map(|op| op.map_err(|error| refusals.push(error)).ok()).collect();
        refusals.into_iter().min_by_key(report_order).map_or(Ok(ops), |error| Err(table.explain(error)))
    }

    /// The draft of a table, for adding to.
    pub(super) fn draft_of(&mut self, table: &Arc<Table>) -> &mut TableDraft {
        let env = &self.caller.node.env;
        let new = || {
            TableDraft { table: table.clone(), shards: Default::default(), env: env.clone(), cleared_at: None }.into()
        };
        Arc::make_mut(self.scope.drafts.entry(table.id).or_insert_with(new))
    }

    async fn draft(&mut self, staged: Staged, locked: Option<Locked>) -> Result<()> {
        let mut ops = vec![staged.op; staged.parts.len()];
        if staged.op != Op::Insert && !staged.has_read_keys && locked.is_none_or(|locked| locked.is_partial) {
            self.written_unread.insert(staged.table.id);
        }
        if staged.op == Op::Insert && !staged.table.definition.has_hidden_key() {
            ops = match self.check_new(&staged, locked, self.scope.snapshot).await {
                // Keys that are too many to be locked meet others only here.
                Err(error) if error.state() == SqlState::CONFLICT && locked.is_some() => {
                    return self.meet(Locked { has_changed: true, ..Locked::default() }).await.and(Err(error));
                }
                ops => ops?,
            };
        }
        let Staged { table, parts, .. } = staged;
        for ((shard, changes), op) in parts.into_iter().zip(ops) {
            let TableDraft { shards, env, .. } = self.draft_of(&table);
            let draft = shards.entry(shard).or_default();
            draft.add(op, changes, &table.definition.key).map_err(|error| table.explain(error))?;
            draft.merge(env, &table.definition.key).await.map_err(|error| table.explain(error))?;
        }
        Ok(())
    }
}
