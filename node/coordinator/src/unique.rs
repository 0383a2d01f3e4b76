//! UNIQUE constraints that the primary key does not already enforce. Each has a hidden table of
//! [entries](windrow_sql::unique), which is written in the same transaction.
//!
//! A deferrable one gathers the entries that its rows gain and lose, and writes their sum when it is checked.

use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Address, Definition, ObjectId};
use windrow_cluster::Table;
use windrow_codec::row::Record;
use windrow_codec::{Result, SqlState, Value};
use windrow_shard::{Net, Op};
use windrow_sql::unique::UniqueKey;

use crate::deferred::{Gatherer, Subject, first_columns};
use crate::load::{Load, Staged, Target};
use crate::transaction::Transaction;

/// The entry that a row has in a unique index, if any.
fn entry_of<'a>(table: &Definition, key: &UniqueKey, record: &'a [u8]) -> Result<Option<Vec<Value<'a>>>> {
    let Some(mut values) = key.values(table, record)? else { return Ok(None) };
    for slot in &table.key {
        values.push(table.value(Record::new(record)?, *slot)?);
    }
    Ok(Some(values))
}

fn push(load: &mut Load, entry: &[Value<'_>], ordinal: u64) -> Result<()> {
    load.rows = ordinal.saturating_sub(1);
    load.push_stored(|slot| Ok(Some(entry[slot].borrowed())))
}

/// Adds a row's entry to the `load` for a unique index. `ordinal` is the row's number in the input.
pub fn push_entry(load: &mut Load, table: &Definition, key: &UniqueKey, record: &[u8], ordinal: u64) -> Result<()> {
    entry_of(table, key, record)?.map_or(Ok(()), |entry| push(load, &entry, ordinal))
}

/// Where the entries go that an index loses, or those that it gains.
enum Sink {
    Written(Load),
    Deferred(Gatherer),
}

impl Sink {
    fn push(&mut self, entry: Option<&[Value<'_>]>, ordinal: u64) -> Result<()> {
        match (self, entry) {
            (_, None) => Ok(()),
            (Self::Written(load), Some(entry)) => push(load, entry, ordinal),
            (Self::Deferred(gatherer), Some(entry)) => gatherer.push(entry),
        }
    }
}

impl Transaction {
    /// The hidden table `id`. Fails with a conflict if it has been dropped.
    pub(super) fn entries(&self, id: ObjectId) -> Result<Arc<Table>> {
        let gone = || SqlState::CONFLICT.error("the table's constraints have just changed; try again");
        self.scope.names.tables.by_id.get(&id).cloned().ok_or_else(gone)
    }

    /// The writes that a staged write implies for each unique index: the entries to delete, then those to insert.
    /// Those of a deferrable index are kept back, unless the write `is_last` in its transaction.
    pub(super) async fn entries_for(&mut self, staged: &Staged, is_last: bool) -> Result<Vec<Staged>> {
        let Staged { table, op, parts, .. } = staged;
        let definition = &table.definition;
        let mut writes = Vec::new();
        for index in definition.indexes.iter().filter(|index| staged.may_change(&index.slots)) {
            let key = UniqueKey::of(definition, index, &self.scope.names)?;
            // If the table of entries is gone, so is the index, or else the write to `table` itself will be refused.
            let Some(entries) = &key.entries else { continue };
            let sink = |op| match index.deferral.is_never() || is_last {
                true => self.load(Target::Existing(entries.clone()), op, |_| false).map(Sink::Written),
                false => Ok(Sink::Deferred(Gatherer::new(&self.node().env, entries.definition.columns.len()))),
            };
            let mut sinks = [sink(Op::Delete)?, sink(Op::Insert)?];
            for (shard, changes) in parts {
                for rows in changes.pieces(&definition.key) {
                    let rows = rows.map_err(|error| table.explain(error))?;
                    let olds = if *op == Op::Insert {
                        vec![None; rows.len()]
                    } else {
                        self.olds(table, *shard, &rows).await?
                    };
                    for (row, old) in rows.iter().zip(&olds) {
                        let entry = |record| entry_of(definition, &key, record);
                        let before = old.as_deref().map(entry).transpose()?.flatten();
                        let after = if *op == Op::Delete { None } else { entry(&row.record)? };
                        if before != after {
                            sinks[0].push(before.as_deref(), row.ordinal)?;
                            sinks[1].push(after.as_deref(), row.ordinal)?;
                        }
                    }
                    for sink in &mut sinks {
                        match sink {
                            Sink::Written(load) => load.make_room(self.node(), 0).await?,
                            Sink::Deferred(gatherer) => gatherer.make_room().await?,
                        }
                    }
                }
            }
            for (sink, op) in sinks.into_iter().zip([Op::Delete, Op::Upsert]) {
                match sink {
                    Sink::Written(mut load) => {
                        // An ON CONFLICT has looked for these entries, and must run again if another makes one first.
                        load.has_read_keys = staged.has_read_keys && staged.op == Op::Insert && op != Op::Delete;
                        writes.push(load.finish().await?.for_table(entries.clone()));
                    }
                    Sink::Deferred(gatherer) => {
                        self.postpone((Subject::Entries, entries.id), definition.origin, op, gatherer).await?
                    }
                }
            }
        }
        writes.retain(|entries| !entries.parts.is_empty());
        Ok(writes)
    }

    /// Writes the entries that a deferrable index has lost and gained, unless the table of entries has them so already.
    pub(super) async fn settle_entries(&mut self, id: ObjectId, net: &Net) -> Result<()> {
        let entries = self.entries(id)?;
        let columns = first_columns(entries.definition.columns.len());
        for (op, changes) in [(Op::Delete, &net.deletions), (Op::Insert, &net.changes)] {
            let mut load = self.load(Target::Existing(entries.clone()), op, |_| false)?;
            for rows in changes.pieces(&columns) {
                let rows = rows.map_err(|error| entries.explain(error))?;
                let addresses = rows.iter().map(|row| entries.definition.address_of(&row.record).map(Some));
                let present = self.get_many(&entries, &addresses.collect::<Result<Vec<_>>>()?).await?;
                for (row, present) in rows.iter().zip(present) {
                    let mut whole = Vec::new();
                    present
                        .iter()
                        .try_for_each(|it| windrow_codec::key::push_columns(Record::new(it)?, &columns, &mut whole))?;
                    if (whole == row.key) == (op == Op::Delete) {
                        load.push_record(&row.record)?;
                    }
                }
                load.make_room(self.node(), 0).await?;
            }
            self.add_entries(load.finish().await?.for_table(entries.clone())).await?;
        }
        Ok(())
    }

    /// The rows at `addresses`, which the statement depends on.
    async fn read_many(&self, table: &Arc<Table>, addresses: &[Option<Address>]) -> Result<Vec<Option<Bytes>>> {
        self.scope.reads.iter().for_each(|reads| reads.note_keys(table, addresses.iter().flatten()));
        self.get_many(table, addresses).await
    }

    /// For each of `records`, the existing row, if any, that has the same values of a unique key.
    pub(super) async fn rivals(
        &self,
        table: &Arc<Table>,
        key: &UniqueKey,
        records: &[Bytes],
    ) -> Result<Vec<Option<Bytes>>> {
        let definition = &table.definition;
        let Some(entries) = &key.entries else {
            let addresses = records.iter().map(|record| definition.address_of(record).map(Some));
            let mut found = self.read_many(table, &addresses.collect::<Result<Vec<_>>>()?).await?;
            for (found, record) in found.iter_mut().zip(records) {
                let same = found.as_ref().map(|old| key.bytes(definition, old)).transpose()?.flatten();
                if same.is_none() || same != key.bytes(definition, record)? {
                    *found = None;
                }
            }
            return Ok(found);
        };
        let of_entry =
            |record: &Bytes| Ok(key.values(definition, record)?.map(|values| entries.definition.address(&values)));
        let found = self.read_many(entries, &records.iter().map(of_entry).collect::<Result<Vec<_>>>()?).await?;
        let of_row = |entry: &Bytes| {
            let slots = entries.definition.key.len()..entries.definition.columns.len();
            let values = slots.map(|slot| entries.definition.value(Record::new(entry)?, slot));
            Ok(definition.address(&values.collect::<Result<Vec<_>>>()?))
        };
        let addresses = found.iter().map(|entry| entry.as_ref().map(of_row).transpose());
        self.read_many(table, &addresses.collect::<Result<Vec<_>>>()?).await
    }
}
