//! What a transaction's commit sends to each shard: its rows, and the locks that must have held.

use std::collections::BTreeMap;
use std::sync::Arc;

use windrow_cluster::Table;
use windrow_codec::{Result, key};
use windrow_shard::locks::{Guard, LockMode, LockTarget, RowLock};
use windrow_shard::{Changes, LoadId, Net, Op, ShardId, Timestamp, Write};

use crate::load::Staged;
use crate::transaction::{Locking, Transaction};

/// The position of the shard that remembers a load id, whichever shards the load's rows reach.
pub fn home_of(table: &Table, id: &LoadId) -> usize {
    table.definition.shard_of(key::hash(id))
}

/// The transaction's write to one shard.
pub struct Part {
    pub table: Arc<Table>,
    /// The shard's position in the table.
    pub shard: usize,
    pub write: Write,
    /// The transaction has read, checked or locked these keys, and so has waited for the earlier commits that held them.
    pub has_waited: bool,
}

impl Part {
    pub fn id(&self) -> ShardId {
        self.table.shards[self.shard].id
    }
}

/// The parts as they are put together.
struct Parts<'a> {
    transaction: &'a Transaction,
    parts: Vec<Part>,
    places: BTreeMap<ShardId, usize>,
}

impl Parts<'_> {
    fn add(&mut self, table: &Arc<Table>, shard: usize, isolated: bool, has_waited: bool, net: Net) -> &mut Part {
        let Transaction { snapshot, premises, locking, caller, .. } = self.transaction;
        let write = Write {
            txn: snapshot.txn(),
            // A write without a snapshot has its premises checked instead.
            isolated: isolated && premises.is_none(),
            epoch: table.definition.epoch,
            op: net.op,
            changes: net.changes,
            deletions: net.deletions,
            premises: premises.clone(),
            guard: (*locking == Locking::Early).then(|| caller.locker.plain_guard().into()),
        };
        self.places.insert(table.shards[shard].id, self.parts.len());
        self.parts.push_mut(Part { table: table.clone(), shard, write, has_waited })
    }

    /// A shard's part, which is added without rows if it has none.
    fn of(&mut self, table: &Arc<Table>, shard: usize) -> &mut Part {
        match self.places.get(&table.shards[shard].id) {
            Some(place) => &mut self.parts[*place],
            None => self.add(table, shard, true, true, only(Op::Insert, Changes::default())),
        }
    }

    fn guard(&mut self, table: &Arc<Table>, shard: usize) -> &mut Guard {
        Arc::make_mut(self.of(table, shard).write.guard.get_or_insert_default())
    }

    /// Has the commit fail if any row of a shard has been written after `since`.
    fn require_unchanged(&mut self, table: &Arc<Table>, shard: usize, mode: LockMode, since: Timestamp) -> &mut Guard {
        self.of(table, shard).has_waited = false;
        let guard = self.guard(table, shard);
        guard.locks.push(RowLock::new(LockTarget::everything(), mode, since));
        guard
    }
}

fn only(op: Op, changes: Changes) -> Net {
    Net { op, changes, deletions: Changes::default() }
}

impl Transaction {
    /// Whether writes to the table can be left out, since it is gone or the transaction itself has dropped it.
    fn is_obsolete(&self, table: &Table) -> bool {
        table.is_dropped_index() || self.schema.as_ref().is_some_and(|schema| schema.has_discarded(table))
    }

    /// One part for each shard. That of a load's home comes first.
    pub(super) async fn parts(&mut self) -> Result<Vec<Part>> {
        let undrafted = std::mem::take(&mut self.undrafted);
        let has_written = self.has_written() || !undrafted.is_empty();
        let mut parts = Parts { transaction: self, parts: Vec::new(), places: BTreeMap::new() };
        for Staged { table, op, isolated, has_read_keys, parts: staged, .. } in undrafted {
            for (shard, changes) in staged.into_iter().filter(|_| !self.is_obsolete(&table)) {
                parts.add(&table, shard, isolated, has_read_keys, only(op, changes));
            }
        }
        let drafts = || self.scope.drafts.values().filter(|draft| !self.is_obsolete(&draft.table));
        for draft in Vec::from_iter(drafts()) {
            for (shard, rows) in &draft.shards {
                let net = Box::pin(rows.net(&draft.env, &draft.table.definition.key)).await;
                let net = net.map_err(|error| draft.table.explain(error))?;
                let net = if self.has_only_drafts(&draft.table) { only(Op::Insert, net.changes) } else { net };
                parts.add(&draft.table, *shard, true, !self.written_unread.contains(&draft.table.id), net);
            }
        }
        // A lone query has waited for its locks, and has no later statement to keep them for.
        if self.locking == Locking::Early && (has_written || !self.is_alone) {
            for (id, (table, shard, guard)) in self.caller.locker.guards() {
                if parts.places.contains_key(&id) || !guard.locks.is_empty() && !self.is_obsolete(&table) {
                    *parts.guard(&table, shard) = guard;
                }
            }
        }
        for (draft, since) in drafts().filter_map(|draft| Some((draft, draft.cleared_at?))) {
            for shard in 0..draft.table.shards.len() {
                parts.require_unchanged(&draft.table, shard, LockMode::ForUpdate, since).clears = true;
            }
        }
        if has_written {
            self.add_whole_tables(&mut parts);
        }
        if let Some((table, id, rows)) = &self.load_id {
            let home = parts.of(table, home_of(table, id)).id();
            if self.schema.is_some() {
                parts.guard(table, home_of(table, id)).load = Some((*id, *rows));
            }
            parts.parts.swap(0, parts.places[&home]);
        }
        Ok(parts.parts)
    }

    /// Adds the tables that must have had no other writer: those that get a constraint, and those of LOCK TABLE.
    fn add_whole_tables(&self, parts: &mut Parts<'_>) {
        let fenced = self.schema.iter().flat_map(|schema| schema.fenced());
        let locked = self.caller.locker.quiet_tables().into_iter().map(|(table, since)| (table, since, 0));
        for (table, since, epoch) in fenced.chain(locked).filter(|(table, ..)| !self.is_obsolete(table)) {
            for shard in 0..table.shards.len() {
                let guard = parts.require_unchanged(&table, shard, LockMode::ForShare, since);
                guard.fence = guard.fence.max(epoch);
            }
        }
        // The catalog takes the timestamp of a change to the schema, so no read can be checked at it.
        if let Some(reads) =
            self.scope.reads.as_ref().filter(|_| self.isolation.is_serializable && self.schema.is_some())
        {
            for (table, shard) in reads.shards().into_iter().filter(|(table, _)| !self.is_obsolete(table)) {
                parts.require_unchanged(&table, shard, LockMode::ForShare, self.scope.snapshot);
            }
        }
    }
}
