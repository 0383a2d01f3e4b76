//! Checking that each of some values has a parent, or no child.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Address, ForeignKey};
use windrow_cluster::Table;
use windrow_codec::Result;
use windrow_common::error::from_shard;
use windrow_interpreter::Row;
use windrow_shard::locks::LockMode;
use windrow_shard::{Changes, Timestamp};
use windrow_sql::bind::Binder;
use windrow_sql::prepared::{Part, QueryPlace};

use super::Link;
use crate::deferred::{Subject, first_columns};
use crate::isolation::run_again;
use crate::locks::{RowRequest, Rows};
use crate::transaction::Transaction;

/// Values that are looked up together. Without an index on the children, each batch of lost ones takes a scan.
const BATCH_ROWS: usize = 64 << 10;

/// The gathered rows of `changes`, a batch at a time.
pub(super) fn batches<'a>(
    changes: &'a Changes,
    columns: &'a [usize],
) -> impl Iterator<Item = Result<Vec<Bytes>>> + Send + 'a {
    let mut pieces = changes.pieces(columns);
    std::iter::from_fn(move || {
        let mut batch = Vec::new();
        while batch.len() < BATCH_ROWS {
            match pieces.next() {
                Some(Ok(rows)) => batch.extend(rows.into_iter().map(|row| row.record)),
                Some(Err(error)) => return Some(Err(from_shard(error))),
                None => break,
            }
        }
        (!batch.is_empty()).then_some(Ok(batch))
    })
}

impl Transaction {
    /// Locks rows so that they keep their keys, and meets whatever has happened to them.
    async fn pin_rows(&mut self, table: &Arc<Table>, addresses: &[Address], mode: LockMode) -> Result<()> {
        if self.has_only_drafts(table) {
            return Ok(());
        }
        let mut shards = BTreeMap::<_, Vec<_>>::new();
        addresses.iter().for_each(|address| shards.entry(address.shard).or_default().push(address.key.clone()));
        shards.values_mut().for_each(|keys| {
            keys.sort_unstable();
            keys.dedup();
        });
        let request = RowRequest { is_explicit: true, ..self.row_request(table, mode) };
        let parts = shards.into_iter().map(|(place, keys)| (place, Rows::Keys(keys))).collect();
        let locked = self.caller.locker.lock_rows(&request, parts).await?;
        self.meet(locked).await
    }

    /// Those of `records` whose values have no parent at `time`.
    async fn without_parent(&self, link: &Link, records: Vec<Bytes>, time: Timestamp) -> Result<Vec<Bytes>> {
        let values =
            records.iter().map(|record| link.values_in(record, link.key.slots.len())).collect::<Result<Vec<_>>>()?;
        let addresses = Vec::from_iter(values.iter().map(|values| link.address(values)));
        let found = link.keyed.get_each(&self.scope.drafts, &Vec::from_iter(addresses.iter().map(Some)), time).await?;
        let mut lacking = Vec::new();
        for ((record, values), found) in records.iter().zip(&values).zip(found) {
            if !link.is_parent(values, found.as_deref())? {
                lacking.push(record.clone());
            }
        }
        Ok(lacking)
    }

    /// Fails unless each of `values` has a parent at `time`. The caller keeps the parents from changing.
    pub(crate) async fn require_parents(&self, link: &Link, values: &Changes, time: Timestamp) -> Result<()> {
        let columns = first_columns(link.key.slots.len());
        for batch in batches(values, &columns) {
            if let Some(first) = self.without_parent(link, batch?, time).await?.first() {
                return Err(link.no_parent(&link.datums(link.values_in(first, columns.len())?)?));
            }
        }
        Ok(())
    }

    /// The time to look for children at. A snapshot that cannot move may lack those of parents that it has locked.
    pub(super) async fn time_for_children(&self) -> Result<Timestamp> {
        if self.can_move() { Ok(self.scope.snapshot) } else { self.node().catalog.timestamp().await }
    }

    /// Any child that has the values of one of `records`: its address, and those values.
    async fn first_child(&mut self, link: &Link, records: &[Bytes]) -> Result<Option<(Address, Row)>> {
        let rows = records.iter().map(|record| link.datums(link.values_in(record, link.key.slots.len())?));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let mut binder = Binder::plain(&self.scope.names, self.scope.clock, "");
        let (query, store) = binder.first_child(&link.child, &link.key, &link.parent.definition)?;
        let mut run = self.run_of(query).await;
        run.scope.snapshot = self.time_for_children().await?;
        run.scope.reads = None;
        run.scope.stores.insert(store, rows.into());
        let types: Vec<_> = run.column_types(None, Part::Source).cloned().collect();
        let pages = self.caller.start(&run, QueryPlace::MAIN).await?.hold().await?;
        let Some(page) = pages.iter().find(|page| page.rows() > 0) else { return Ok(None) };
        let mut row =
            types.iter().enumerate().map(|(column, ty)| page.datum(0, column, ty)).collect::<Result<Row>>()?;
        let values = row.split_off(link.child.definition.key.len());
        let key = row.iter().zip(&types).map(|(value, ty)| value.to_stored(ty)).collect::<Result<Vec<_>>>()?;
        Ok(Some((link.child.definition.address(&key), values)))
    }

    /// Fails if any child has the values of one of `records`, which their parents have lost.
    pub(super) async fn require_no_child(&mut self, link: &Link, records: &[Bytes]) -> Result<()> {
        if !self.lock_table(&link.child, LockMode::RowShare).await? {
            return Err(run_again());
        }
        let Some((address, values)) = self.first_child(link, records).await? else { return Ok(()) };
        // Another transaction may be deleting that child, or giving it another parent.
        if self.can_move() {
            self.pin_rows(&link.child, &[address], LockMode::ForShare).await?;
        }
        Err(link.still_referenced(&values))
    }

    /// Checks the `values` that children have got, or that parents have lost.
    pub(crate) async fn check_parents(
        &mut self,
        child: &Arc<Table>,
        key: &ForeignKey,
        values: &Changes,
        subject: Subject,
    ) -> Result<()> {
        let link = Link::new(child, key, &self.scope.names)?;
        if !self.lock_table(&link.parent, LockMode::RowShare).await? {
            return Err(run_again());
        }
        let columns = first_columns(key.slots.len());
        for batch in batches(values, &columns) {
            let batch = batch?;
            if subject == Subject::Parents {
                let lost = self.without_parent(&link, batch, self.scope.snapshot).await?;
                if !lost.is_empty() {
                    self.require_no_child(&link, &lost).await?;
                }
                continue;
            }
            let addresses = batch.iter().map(|record| Ok(link.address(&link.values_in(record, columns.len())?)));
            self.pin_rows(&link.keyed, &addresses.collect::<Result<Vec<_>>>()?, link.lock_mode()).await?;
            let mut lacking = self.without_parent(&link, batch, self.scope.snapshot).await?;
            if !lacking.is_empty() && self.can_move() {
                // A parent that has come since the snapshot serves too, since it is locked.
                lacking = self.without_parent(&link, lacking, self.node().catalog.timestamp().await?).await?;
            }
            let Some(first) = lacking.first() else { continue };
            // No query sees the rows that have skipped the drafts, and no later write can have undone them.
            if !self.undrafted.is_empty() {
                return Err(link.no_parent(&link.datums(link.values_in(first, columns.len())?)?));
            } else if let Some((_, values)) = self.first_child(&link, &lacking).await? {
                return Err(link.no_parent(&values));
            }
        }
        Ok(())
    }
}
