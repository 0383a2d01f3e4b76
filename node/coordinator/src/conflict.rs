//! INSERT … ON CONFLICT. The proposed rows are resolved in batches, each of which sees the writes of those before it.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use windrow_codec::{Error, Result, SqlState};
use windrow_shard::locks::LockMode;
use windrow_shard::{Op, ShardError, Stager};
use windrow_sql::prepared::{Conflict, Part, QueryPlace, Write};
use windrow_sql::unique::UniqueKey;

use crate::load::Target;
use crate::locks::{Locked, Rows};
use crate::run::Run;
use crate::transaction::Transaction;
use crate::writer::{Writer, Written, values_of_record};

/// Decides for each proposed row whether to insert it, skip it, or update the row that it conflicts with.
pub struct Resolver<'a> {
    write: &'a Write,
    conflict: &'a Conflict,
    stage: Option<usize>,
    /// The keys that the statement has written, which may spill to disk. Finishing the stager finds any duplicate.
    touched: Stager,
    pub written: Written,
}

fn twice() -> Error {
    SqlState::CARDINALITY.error("ON CONFLICT DO UPDATE cannot affect a row a second time")
}

impl<'a> Resolver<'a> {
    pub fn new(transaction: &Transaction, write: &'a Write, conflict: &'a Conflict, stage: Option<usize>) -> Self {
        let touched =
            Stager::new(transaction.node().env.clone(), Op::Insert, write.table.definition.key.as_slice().into(), 1);
        Self { write, conflict, stage, touched, written: Written::default() }
    }

    fn explain(&self, error: ShardError) -> Error {
        if matches!(error, ShardError::Duplicate { .. }) { twice() } else { self.write.table.explain(error) }
    }

    /// Resolves and writes the next `proposed` rows.
    pub async fn take(&mut self, transaction: &mut Transaction, run: &mut Run, proposed: &[Bytes]) -> Result<()> {
        // Updating an arbiter's columns changes what the very next row conflicts with, so such rows go one by one.
        let Conflict { arbiters, assigned, .. } = self.conflict;
        let is_shifting = arbiters.iter().flat_map(|key| &key.slots).any(|slot| assigned.contains(slot));
        for lot in proposed.chunks(if is_shifting { 1 } else { usize::MAX }) {
            self.take_lot(transaction, run, lot).await?;
        }
        Ok(())
    }

    /// Runs DO UPDATE on these rows, each of which is an existing one and a proposed one. Returns those it has written.
    async fn update(
        &self,
        transaction: &mut Transaction,
        run: &mut Run,
        update: &Write,
        pairs: &[(usize, Bytes, &Bytes)],
    ) -> Result<Vec<Bytes>> {
        let values = |record: &[u8]| values_of_record(&self.write.table.definition, record, &run.scope);
        let rows =
            pairs.iter().map(|(_, old, new)| Ok([values(old)?, values(new)?].concat())).collect::<Result<Vec<_>>>()?;
        run.scope.stores.insert(self.conflict.store, rows.into());
        let mut writer = Writer::new(transaction, run, update, true)?;
        let mut rows = transaction.caller.start(run, QueryPlace { stage: self.stage, part: Part::Update }).await?;
        while let Some(page) = rows.next().await? {
            writer.push(transaction, &page).await?;
        }
        Ok(writer.finish(transaction, false).await?.kept.records)
    }

    /// Locks the rows that DO UPDATE is about to read. New primary keys are locked with them, so that two statements over
    /// the same keys take them in one order.
    async fn lock_rivals(
        &self,
        transaction: &mut Transaction,
        key: &UniqueKey,
        proposed: &[Bytes],
        rivals: &[Option<Bytes>],
    ) -> Result<()> {
        let table = &self.write.table;
        let records = rivals.iter().flatten().chain(proposed.iter().filter(|_| key.entries.is_none()));
        let addresses = records.map(|record| table.definition.address_of(record)).collect::<Result<Vec<_>>>()?;
        let request = transaction.row_request(table, LockMode::ForNoKeyUpdate);
        let locked = transaction.caller.locker.lock_rows(&request, Rows::by_shard(addresses)).await?;
        transaction.meet(locked).await
    }

    /// For DO NOTHING: waits for whoever is taking the values of `key` away from these rows, and keeps no lock.
    async fn await_rivals(
        &self,
        transaction: &mut Transaction,
        key: &UniqueKey,
        rivals: &[Option<Bytes>],
    ) -> Result<()> {
        let definition = &self.write.table.definition;
        let address = |record: &Bytes| match &key.entries {
            Some(entries) => Ok(key.values(definition, record)?.map(|values| entries.definition.address(&values))),
            None => definition.address_of(record).map(Some),
        };
        let addresses = rivals.iter().flatten().map(address).collect::<Result<Vec<_>>>()?;
        let locker = transaction.caller.locker.clone();
        let step = locker.next_step();
        let request = transaction.row_request(key.entries.as_ref().unwrap_or(&self.write.table), LockMode::ForKeyShare);
        let locked = locker.lock_rows(&request, Rows::by_shard(addresses.into_iter().flatten())).await?;
        locker.release_from(step).await;
        // A lock that another has held and given up has changed no value.
        transaction.meet(Locked { was_locked: false, ..locked }).await
    }

    async fn take_lot(&mut self, transaction: &mut Transaction, run: &mut Run, proposed: &[Bytes]) -> Result<()> {
        let Conflict { arbiters, update, .. } = self.conflict;
        let table = &self.write.table;
        let mut rivals = vec![None; proposed.len()];
        for key in arbiters {
            let found = transaction.rivals(table, key, proposed).await?;
            if found.iter().any(Option::is_some) && transaction.locks_rows_of(table) {
                match update {
                    Some(_) => Box::pin(self.lock_rivals(transaction, key, proposed, &found)).await?,
                    None => Box::pin(self.await_rivals(transaction, key, &found)).await?,
                }
            }
            rivals.iter_mut().zip(found).for_each(|(rival, found)| *rival = rival.take().or(found));
        }
        let mut inserts = transaction.load(Target::Existing(table.clone()), Op::Insert, |_| false)?;
        inserts.has_read_keys = true;
        let mut taken = HashSet::new();
        let mut pairs = Vec::new();
        let mut stored = Vec::new();
        for (place, (record, rival)) in proposed.iter().zip(rivals).enumerate() {
            let keys = arbiters
                .iter()
                .enumerate()
                .map(|(number, key)| Ok(key.bytes(&table.definition, record)?.map(|key| (number, key))));
            let keys: Vec<_> = keys.filter_map(Result::transpose).collect::<Result<_>>()?;
            match rival {
                Some(old) => pairs.push((place, old, record)),
                None if keys.iter().any(|key| taken.contains(key)) => {
                    update.as_ref().map_or(Ok(()), |_| Err(twice()))?
                }
                None => {
                    taken.extend(keys);
                    inserts.push_record(record)?;
                    stored.push((place, record.clone()));
                }
            }
        }
        if let Some(update) = update.as_ref().filter(|_| !pairs.is_empty()) {
            let key = |record: &[u8]| table.definition.address_of(record).map(|address| address.key);
            let places =
                pairs.iter().map(|(place, old, _)| Ok((key(old)?, *place))).collect::<Result<HashMap<_, _>>>()?;
            for record in self.update(transaction, run, update, &pairs).await? {
                stored.push((places.get(&key(&record)?).copied().unwrap_or(usize::MAX), record));
            }
            // RETURNING has the rows in the order in which they were proposed.
            stored.sort_by_key(|(place, _)| *place);
        }
        transaction.add_load(inserts, false).await?;
        for (_, record) in stored {
            if update.is_some() {
                self.touched.push(0, &table.definition.address_of(&record)?.key, &record, self.written.rows);
            }
            self.written.rows += 1;
            self.write.returning.iter().try_for_each(|_| self.written.kept.push(record.clone()))?;
        }
        self.touched.spill_if_needed().await.map_err(|error| self.explain(error))
    }

    /// Fails if DO UPDATE has affected a row twice.
    pub async fn finish(mut self, transaction: &Transaction) -> Result<Written> {
        let touched =
            std::mem::replace(&mut self.touched, Stager::new(transaction.node().env.clone(), Op::Insert, [].into(), 0));
        touched.finish().await.map_err(|error| self.explain(error))?;
        Ok(self.written)
    }
}
