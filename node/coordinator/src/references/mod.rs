//! Foreign keys.
//!
//! A write notes the values that children get, and those that parents lose. When the statement ends, the actions run on
//! the children of the lost values. Then, unless it is deferred, each value must have a parent or no child.
//!
//! A child's transaction holds FOR KEY SHARE on the parent, and a deletion waits for that. Its commit checks that the
//! parent is still there, and leaves a mark that a deletion from an earlier snapshot conflicts with.

mod actions;
mod check;
mod link;

use std::sync::Arc;

use bytes::Bytes;
pub(crate) use link::Link;
use windrow_catalog::{Action, ForeignKey};
use windrow_cluster::{Referrer, Table};
use windrow_codec::Result;
use windrow_shard::{Changes, Op};

use crate::deferred::{Gatherer, Subject};
use crate::load::Staged;
use crate::transaction::Transaction;

/// What is to be done to the children of some parents.
pub struct ChildAction {
    link: Link,
    /// The parents have been deleted, rather than given other values.
    is_deletion: bool,
    /// Each row has a parent's old values, and then its new ones unless it has been deleted.
    parents: Changes,
}

/// Gathers what one foreign key's parents have lost in one write.
struct Losses {
    link: Link,
    is_deletion: bool,
    gatherer: Gatherer,
}

impl Losses {
    fn action(&self) -> Action {
        if self.is_deletion { self.link.key.on_delete } else { self.link.key.on_update }
    }

    fn push(&mut self, old: &[u8], new: Option<&[u8]>) -> Result<()> {
        let Some(mut values) = self.link.parent_values(old)? else { return Ok(()) };
        if let Some(new) = new {
            if self.link.parent_values(new)?.as_ref() == Some(&values) {
                return Ok(());
            } else if self.action() == Action::Cascade {
                values.extend(self.link.raw_parent_values(new)?);
            }
        }
        self.gatherer.push(&values)
    }
}

impl Transaction {
    fn changed_keys(staged: &Staged) -> impl Iterator<Item = &ForeignKey> {
        let keys = staged.table.definition.foreign_keys.iter();
        keys.filter(|key| staged.op != Op::Delete && staged.may_change(&key.slots))
    }

    fn changed_referrers<'a>(&'a self, staged: &'a Staged) -> impl Iterator<Item = &'a Referrer> {
        let replaces_rows = matches!(staged.op, Op::Upsert | Op::Delete);
        let referrers = self.scope.names.tables.referrers(&staged.table.definition).iter();
        // An upsert keeps the key that a row is stored under.
        let is_key = |slots: &[usize]| slots.iter().all(|slot| staged.table.definition.key.contains(slot));
        referrers.filter(move |it| {
            let slots = &it.key().parent_slots;
            replaces_rows && staged.may_change(slots) && (staged.op == Op::Delete || !is_key(slots))
        })
    }

    /// Whether a foreign key has anything to say about a write.
    pub(crate) fn concerns_references(&self, staged: &Staged) -> bool {
        !staged.skips_references
            && (Self::changed_keys(staged).next().is_some() || self.changed_referrers(staged).next().is_some())
    }

    fn losses(&self, referrer: &Referrer, is_deletion: bool) -> Result<Losses> {
        let link = Link::new(&referrer.child, referrer.key(), &self.scope.names)?;
        Ok(Losses { gatherer: Gatherer::new(&self.node().env, link.key.slots.len()), link, is_deletion })
    }

    async fn note_losses(&mut self, losses: Losses) -> Result<()> {
        let action = losses.action();
        let Losses { link, is_deletion, gatherer } = losses;
        if action == Action::NoAction {
            return self
                .postpone((Subject::Parents, link.key.id), link.child.definition.origin, Op::Upsert, gatherer)
                .await;
        }
        self.actions.extend(gatherer.finish().await?.map(|parents| ChildAction { link, is_deletion, parents }));
        Ok(())
    }

    /// Notes what a write means for foreign keys. Call it once its rows are locked, and before they are drafted.
    pub(crate) async fn note_references(&mut self, staged: &Staged) -> Result<()> {
        let Staged { table, op, parts, .. } = staged;
        let new_child = |key: &ForeignKey| {
            Ok((Link::new(table, key, &self.scope.names)?, Gatherer::new(&self.node().env, key.slots.len())))
        };
        let mut children = Self::changed_keys(staged).map(new_child).collect::<Result<Vec<_>>>()?;
        let parents = self.changed_referrers(staged).map(|referrer| self.losses(referrer, *op == Op::Delete));
        let mut parents = parents.collect::<Result<Vec<_>>>()?;
        for (shard, changes) in parts {
            for rows in changes.pieces(&table.definition.key) {
                let rows = rows.map_err(|error| table.explain(error))?;
                let olds = if *op == Op::Insert { Vec::new() } else { self.olds(table, *shard, &rows).await? };
                for (number, row) in rows.iter().enumerate() {
                    let old = olds.get(number).and_then(Option::as_deref);
                    for (link, gatherer) in &mut children {
                        // A row that keeps its values may be one that a NOT VALID key has never checked.
                        if old.map_or(Ok(true), |old| link.child_differs(old, &row.record))? {
                            link.child_values(&row.record)?.map_or(Ok(()), |values| gatherer.push(&values))?;
                        }
                    }
                    let new = (*op != Op::Delete).then_some(&row.record[..]);
                    old.map_or(Ok(()), |old| parents.iter_mut().try_for_each(|losses| losses.push(old, new)))?;
                }
                for gatherer in
                    children.iter_mut().map(|(_, it)| it).chain(parents.iter_mut().map(|it| &mut it.gatherer))
                {
                    gatherer.make_room().await?;
                }
                tokio::task::consume_budget().await;
            }
        }
        for (link, gatherer) in children {
            self.postpone((Subject::Children, link.key.id), table.definition.origin, Op::Upsert, gatherer).await?;
        }
        for losses in parents {
            self.note_losses(losses).await?;
        }
        Ok(())
    }

    /// Notes that the rows at `keys` have become the rows `moved`, under other keys. Call it once the former are locked,
    /// with `drafts` as they were before they were deleted.
    pub(crate) async fn note_moves(
        &mut self,
        table: &Arc<Table>,
        keys: &[Bytes],
        moved: &[Bytes],
        drafts: &windrow_cluster::Drafts,
    ) -> Result<()> {
        let addresses = keys.iter().map(|record| table.definition.address_of(record)).collect::<Result<Vec<_>>>()?;
        let olds = table.get_each(drafts, &Vec::from_iter(addresses.iter().map(Some)), self.scope.snapshot).await?;
        for referrer in self.scope.names.tables.clone().referrers(&table.definition) {
            let mut losses = self.losses(referrer, false)?;
            for (old, new) in olds.iter().zip(moved) {
                old.iter().try_for_each(|old| losses.push(old, Some(new)))?;
            }
            self.note_losses(losses).await?;
        }
        Ok(())
    }
}
