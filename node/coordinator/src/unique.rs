//! UNIQUE constraints that the primary key does not already enforce. Each has a hidden table of entries, which is
//! written in the same transaction. An entry is the constraint's columns, as its key, and then the row's primary key.

use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Address, Definition, ObjectId};
use windrow_cluster::Table;
use windrow_codec::row::Record;
use windrow_codec::{Result, SqlState, Value};
use windrow_shard::Op;
use windrow_sql::stored_value;
use windrow_values::json;

use crate::load::{Load, Staged, Target};
use crate::transaction::Transaction;

/// The values of `slots` in a row; `None` if one is NULL, since such a row equals no other.
fn values_of<'a>(table: &Definition, record: &'a [u8], slots: &[usize]) -> Result<Option<Vec<Value<'a>>>> {
    let record = Record::new(record)?;
    let values = slots.iter().map(|slot| table.value(record, *slot)).collect::<Result<Vec<_>>>()?;
    Ok(Some(values).filter(|values| !values.iter().any(Value::is_null)))
}

/// As [`values_of`], for a unique index. Of all equal values it gives the one that an entry has.
fn entry_values_of<'a>(table: &Definition, record: &'a [u8], slots: &[usize]) -> Result<Option<Vec<Value<'a>>>> {
    let canonical = |(value, slot): (Value<'a>, &usize)| match (value, &table.columns[*slot].logical) {
        (Value::Json(text), _) if table.indexes.iter().any(|index| index.trims_jsonb && index.slots == slots) => {
            Ok(Value::Json(json::trimmed(&text).into()))
        }
        (value, Some(ty)) => stored_value::canonical(value, ty),
        (value, None) => Ok(value),
    };
    values_of(table, record, slots)?.map(|values| values.into_iter().zip(slots).map(canonical).collect()).transpose()
}

/// Adds a row's entry to the `load` for the unique index on `slots`. `ordinal` is the row's number in the input.
pub fn push_entry(load: &mut Load, table: &Definition, slots: &[usize], record: &[u8], ordinal: u64) -> Result<()> {
    let Some((own, key)) = entry_values_of(table, record, slots)?.zip(values_of(table, record, &table.key)?) else {
        return Ok(());
    };
    let values = [own, key].concat();
    load.rows = ordinal.saturating_sub(1);
    load.push_stored(|slot| Ok(Some(values[slot].borrowed())))
}

impl Transaction {
    /// The hidden table `id`. Fails with a conflict if it has been dropped.
    pub(super) fn entries(&self, id: ObjectId) -> Result<Arc<Table>> {
        let gone = || SqlState::CONFLICT.error("the table's constraints have just changed; try again");
        self.caller.node.catalog.tables().by_id.get(&id).cloned().ok_or_else(gone)
    }

    /// The writes that a staged write implies for each unique index: the entries to delete, then those to insert.
    pub(super) async fn entries_for(&self, Staged { table, op, parts, .. }: &Staged) -> Result<Vec<Staged>> {
        let definition = &table.definition;
        let mut staged = Vec::new();
        for index in &definition.indexes {
            // If the table of entries is gone, so is the index, or else the write to `table` itself will be refused.
            let Some(entries) = index.entries.and_then(|id| self.entries(id).ok()) else { continue };
            let load = |op| self.load(Target::Existing(entries.clone()), op, |_| false);
            let mut going = load(Op::Delete)?;
            let mut coming = load(Op::Insert)?;
            for (shard, changes) in parts {
                for rows in changes.pieces(&definition.key) {
                    let rows = rows.map_err(|error| table.explain(error))?;
                    let olds = if *op == Op::Insert {
                        vec![None; rows.len()]
                    } else {
                        self.olds(table, *shard, &rows).await?
                    };
                    for (row, old) in rows.iter().zip(&olds) {
                        let new = (*op != Op::Delete).then_some(&row.record);
                        let [before, after] = [old.as_ref(), new]
                            .map(|it| it.map(|it| entry_values_of(definition, it, &index.slots)).transpose());
                        if before? != after? {
                            old.iter().try_for_each(|old| {
                                push_entry(&mut going, definition, &index.slots, old, row.ordinal)
                            })?;
                            new.iter().try_for_each(|new| {
                                push_entry(&mut coming, definition, &index.slots, new, row.ordinal)
                            })?;
                        }
                    }
                    going.make_room(self.node(), 0).await?;
                    coming.make_room(self.node(), 0).await?;
                }
            }
            staged.extend([going.finish(self.node()).await?, coming.finish(self.node()).await?]);
        }
        Ok(staged)
    }

    /// For each of `records`, the existing row, if any, with the same values in the unique columns `slots`.
    /// `entries` is the constraint's hidden table; without one, the primary key is used.
    pub(super) async fn rivals(
        &self,
        table: &Table,
        slots: &[usize],
        entries: Option<&Table>,
        records: &[Bytes],
    ) -> Result<Vec<Option<Bytes>>> {
        let definition = &table.definition;
        let addresses = |of: &Definition,
                         at: &Definition,
                         slots: &[usize],
                         records: &[Option<Bytes>]|
         -> Result<Vec<Option<Address>>> {
            let values = if at.made_for.is_some() { entry_values_of } else { values_of };
            let address = |record: &Bytes| Ok(values(of, record, slots)?.map(|values| at.address(&values)));
            records.iter().map(|record| record.as_ref().map_or(Ok(None), address)).collect()
        };
        let sought: Vec<_> = records.iter().cloned().map(Some).collect();
        let Some(entries) = entries else {
            let mut found = self.get_many(table, &addresses(definition, definition, &definition.key, &sought)?).await?;
            for (found, record) in found.iter_mut().zip(records) {
                let same = found.as_ref().map(|old| key_of(definition, old, slots)).transpose()?.flatten();
                if same.is_none() || same != key_of(definition, record, slots)? {
                    *found = None;
                }
            }
            return Ok(found);
        };
        let found = self.get_many(entries, &addresses(definition, &entries.definition, slots, &sought)?).await?;
        let key: Vec<_> = (slots.len()..slots.len() + definition.key.len()).collect();
        self.get_many(table, &addresses(&entries.definition, definition, &key, &found)?).await
    }
}

/// Encodes a row's `slots` so that values which SQL takes for equal give the same bytes. `None` if one is NULL.
pub fn key_of(table: &Definition, record: &[u8], slots: &[usize]) -> Result<Option<Vec<u8>>> {
    Ok(entry_values_of(table, record, slots)?.map(|values| {
        let mut bytes = Vec::new();
        values.iter().for_each(|value| windrow_codec::key::push(value.cell(), &mut bytes));
        bytes
    }))
}
