//! Checking the rows of a table that gets a constraint, and filling its new unique indexes or its copy.
//!
//! The table is locked against writers, and read with the transaction's own writes, if possible at a snapshot from after that.
//! The commit checks that nobody has written since, and raises the shards' fences, which refuse the writes that were
//! planned without the constraint. So a lock that is lost or passed costs a conflict, and no row escapes the check.

use std::sync::Arc;

use windrow_catalog::{Definition, ObjectId, Schema};
use windrow_cluster::{Catalog, Table};
use windrow_codec::Result;
use windrow_shard::{Op, Timestamp, TxnId};
use windrow_sql::bind::Binder;
use windrow_sql::ddl::valid_constraints;
use windrow_sql::prepared::{Part, QueryPlace};
use windrow_sql::unique::UniqueKey;

use crate::deferred::Gatherer;
use crate::define::redefine;
use crate::load::{Kept, Load, Mapping, Target};
use crate::references::Link;
use crate::transaction::Transaction;
use crate::unique::push_entry;
use crate::writer::push_row;

/// Unfreezes any table that an earlier version has left frozen by `txn`, which abandons that change.
pub(super) async fn thaw(catalog: &Catalog, txn: TxnId) -> Result<()> {
    let thaw = |schema: &mut Schema| {
        for table in schema.tables.values_mut().filter(|table| table.frozen_by == Some(txn)) {
            let table = Arc::make_mut(table);
            table.frozen_by = None;
            table.epoch += 1;
        }
        Ok(())
    };
    redefine(catalog, thaw).await
}

/// What the rows of a table are turned into as they are checked.
struct Derived {
    /// The copy or, if none is made, a load that only checks each row.
    rows: Load,
    entries: Vec<(UniqueKey, Load)>,
    children: Vec<(Link, Gatherer)>,
}

impl Transaction {
    /// Checks the rows that `old` has at `time` against the table `id`, which it has become. It also fills new unique
    /// indexes, and copies the rows if `id` is another table.
    pub(super) async fn check_rows(&mut self, old: &Table, id: ObjectId, time: Timestamp) -> Result<()> {
        let table = self.entries(id)?;
        let new = &table.definition;
        let mut checked = Definition::clone(new);
        checked.checks.retain(|check| !check.is_unvalidated);
        let target = Target::Existing(Table::uncommitted(id, checked.into(), table.shards.clone()));
        let mut derived =
            Derived { rows: self.sql_load(target, Op::Insert, |_| false)?, entries: Vec::new(), children: Vec::new() };
        for index in
            new.indexes.iter().filter(|index| old.definition.indexes.iter().all(|old| old.entries != index.entries))
        {
            let key = UniqueKey::of(new, index, &self.scope.names)?;
            if let Some(entries) = key.entries.clone() {
                derived.entries.push((key, self.load(Target::Existing(entries), Op::Insert, |_| false)?));
            }
        }
        let was_valid = valid_constraints(&old.definition);
        for key in new.foreign_keys.iter().filter(|key| !key.is_unvalidated && !was_valid.contains(&key.id)) {
            derived
                .children
                .push((Link::new(&table, key, &self.scope.names)?, Gatherer::new(&self.node().env, key.slots.len())));
        }
        derived.rows.only_validates = id == old.id;
        derived.rows.kept = Some(Kept::default());
        self.derive(old, new, time, &mut derived).await?;

        let Derived { rows, entries, children } = derived;
        if id != old.id {
            self.add_entries(rows.finish().await?.for_table(table.clone())).await?;
        }
        for (key, load) in entries {
            let Some(entries) = key.entries else { continue };
            self.add_entries(load.finish().await?.for_table(entries)).await?;
        }
        for (link, gatherer) in children {
            if let Some(values) = gatherer.finish().await? {
                self.require_parents(&link, &values, time).await?;
            }
        }
        Ok(())
    }

    /// Reads the rows of `old` as `new` has their columns, and feeds them to `derived`.
    async fn derive(&mut self, old: &Table, new: &Definition, time: Timestamp, derived: &mut Derived) -> Result<()> {
        let Definition { key, shard_by, filled_at, .. } = Definition::clone(&old.definition);
        let source = Table::uncommitted(
            old.id,
            Definition { key, shard_by, filled_at, ..new.clone() }.into(),
            old.shards.clone(),
        );
        let slots: Vec<_> =
            (0..new.columns.len()).filter(|slot| !new.columns[*slot].is_hidden() || new.key.contains(slot)).collect();
        let query = Binder::plain(&self.scope.names, self.scope.clock, "").all_rows(source, &slots);
        let mut run = self.run_of(query).await;
        run.scope.snapshot = time;
        run.scope.reads = None;
        let types: Vec<_> = run.column_types(None, Part::Source).cloned().collect();
        let Mapping(inputs) = Mapping::new(new, &slots);
        let Derived { rows: load, entries, children } = derived;
        let mut rows = self.caller.start(&run, QueryPlace::MAIN).await?;
        while let Some(page) = rows.next().await? {
            load.make_room(self.node(), 0).await?;
            for row in 0..page.rows() {
                push_row(load, new, &page, row, &inputs, &types)?;
                load.give_way().await;
            }
            let records = load.take_proposed();
            for (key, entries) in entries.iter_mut() {
                let first = load.rows + 1 - records.len() as u64;
                (first..).zip(&records).try_for_each(|(row, record)| push_entry(entries, new, key, record, row))?;
                entries.make_room(self.node(), 0).await?;
            }
            for (link, gatherer) in children.iter_mut() {
                for record in &records {
                    link.child_values(record)?.map_or(Ok(()), |values| gatherer.push(&values))?;
                }
                gatherer.make_room().await?;
            }
        }
        Ok(())
    }
}
