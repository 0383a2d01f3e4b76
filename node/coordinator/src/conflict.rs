//! INSERT … ON CONFLICT. The proposed rows are resolved in batches, each of which sees the writes of those before it.

use std::collections::HashSet;

use bytes::Bytes;
use windrow_analytics::Scope;
use windrow_codec::row::Record;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::{Op, ShardError, Stager};
use windrow_sql::Arguments;
use windrow_sql::dml::{Change, Conflict};

use crate::load::Target;
use crate::transaction::Transaction;
use crate::unique::key_of;
use crate::write::{Written, is_direct, push_edited};

/// Decides for each proposed row whether to insert it, skip it, or update the row that it conflicts with.
pub struct Resolver<'a> {
    change: &'a Change,
    conflict: &'a Conflict,
    arguments: Arguments<'a>,
    /// The transaction's scope when the statement began.
    scope: Scope,
    /// The keys that the statement has written, which may spill to disk. Finishing the stager finds any duplicate.
    touched: Stager,
    pub written: Written,
}

fn twice() -> Error {
    SqlState::CARDINALITY.error("ON CONFLICT DO UPDATE cannot affect a row a second time")
}

impl<'a> Resolver<'a> {
    pub fn new(
        transaction: &Transaction,
        change: &'a Change,
        conflict: &'a Conflict,
        arguments: Arguments<'a>,
    ) -> Self {
        let key = change.relation.table.definition.key.as_slice().into();
        let touched = Stager::new(transaction.node.env.clone(), Op::Insert, key, 1);
        Self { change, conflict, arguments, scope: transaction.scope.clone(), touched, written: Written::default() }
    }

    fn explain(&self, error: ShardError) -> Error {
        if matches!(error, ShardError::Duplicate { .. }) { twice() } else { self.change.relation.table.explain(error) }
    }

    /// Resolves and writes the next `proposed` rows.
    pub async fn take(&mut self, transaction: &mut Transaction, proposed: &[Bytes]) -> Result<()> {
        // Updating an arbiter's columns changes what the very next row conflicts with, so such rows go one by one.
        let edit = self.conflict.edit.as_ref();
        let is_shifting = self
            .conflict
            .arbiters
            .iter()
            .flat_map(|(slots, _)| slots)
            .any(|slot| edit.is_some_and(|it| it.given(*slot).is_some()));
        for lot in proposed.chunks(if is_shifting { 1 } else { usize::MAX }) {
            self.take_lot(transaction, lot).await?;
        }
        Ok(())
    }

    async fn take_lot(&mut self, transaction: &mut Transaction, proposed: &[Bytes]) -> Result<()> {
        let Conflict { arbiters, edit } = self.conflict;
        let table = &self.change.relation.table;
        let mut rivals = vec![None; proposed.len()];
        for (slots, entries) in arbiters {
            let found = transaction.rivals(table, slots, entries.as_deref(), proposed).await?;
            rivals.iter_mut().zip(found).for_each(|(rival, found)| *rival = rival.take().or(found));
        }
        let mut inserts = transaction.load(Target::Existing(table.clone()), Op::Insert, |_| false)?;
        let mut taken = HashSet::new();
        let mut olds = Vec::new();
        let mut news = Vec::new();
        let mut stored = Vec::new();
        for (record, rival) in proposed.iter().zip(rivals) {
            let keys = arbiters
                .iter()
                .enumerate()
                .map(|(number, (slots, _))| Ok(key_of(&table.definition, record, slots)?.map(|key| (number, key))));
            let keys: Vec<_> = keys.filter_map(Result::transpose).collect::<Result<_>>()?;
            match rival {
                Some(old) => {
                    olds.push(old);
                    news.push(record.clone());
                }
                None if keys.iter().any(|key| taken.contains(key)) => edit.as_ref().map_or(Ok(()), |_| Err(twice()))?,
                None => {
                    taken.extend(keys);
                    inserts.push_record(stored.push_mut(record.clone()))?;
                }
            }
        }
        if let Some(edit) = edit.as_ref()
            && !olds.is_empty()
        {
            let updated = if edit.condition.is_none() && is_direct(&table.definition, edit, self.arguments, true) {
                let mut load = transaction.edit_load(self.change, edit, Op::Upsert, true)?;
                load.make_room(&transaction.node, olds.len()).await?;
                for (old, new) in olds.iter().zip(&news) {
                    push_edited(&mut load, edit, Record::new(old)?, Some(Record::new(new)?), self.arguments)?;
                }
                transaction.finish_load(load, false).await?
            } else {
                let scope = Scope { held: vec![olds.into(), news.into()], ..self.scope.clone() };
                transaction.edit_rows(self.change, edit, Op::Upsert, scope, self.arguments, false).await?
            };
            stored.extend(updated.kept.records);
        }
        transaction.add_load(inserts, false).await?;
        for record in stored {
            if edit.is_some() {
                self.touched.push(0, &table.definition.address_of(&record)?.key, &record, self.written.rows);
            }
            self.written.rows += 1;
            self.change.returning.iter().try_for_each(|_| self.written.kept.push(record.clone()))?;
        }
        self.touched.spill_if_needed().await.map_err(|error| self.explain(error))
    }

    /// Fails if DO UPDATE has affected a row twice.
    pub async fn finish(mut self, transaction: &Transaction) -> Result<Written> {
        let touched =
            std::mem::replace(&mut self.touched, Stager::new(transaction.node.env.clone(), Op::Insert, [].into(), 0));
        touched.finish().await.map_err(|error| self.explain(error))?;
        Ok(self.written)
    }
}
