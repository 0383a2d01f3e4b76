//! ON DELETE and ON UPDATE: what is done to the children of parents that have gone or changed.

use windrow_catalog::Action;
use windrow_codec::Result;
use windrow_shard::Op;
use windrow_sql::bind::{Binder, Cascade};

use super::ChildAction;
use super::check::batches;
use crate::deferred::{Gatherer, Subject, first_columns};
use crate::isolation::run_again;
use crate::transaction::Transaction;

impl Transaction {
    pub(crate) async fn act_on_children(
        &mut self,
        ChildAction { link, is_deletion, parents }: ChildAction,
    ) -> Result<()> {
        let key = &link.key;
        let columns = first_columns(key.slots.len());
        let slots = if is_deletion && !key.slots_to_set.is_empty() { &key.slots_to_set } else { &key.slots };
        let cascade = match if is_deletion { key.on_delete } else { key.on_update } {
            Action::Cascade if is_deletion => Cascade::Delete,
            Action::Cascade => Cascade::Update,
            Action::SetNull => Cascade::SetNull(slots),
            Action::SetDefault => Cascade::SetDefault(slots),
            Action::Restrict | Action::NoAction => {
                for batch in batches(&parents, &columns) {
                    self.require_no_child(&link, &batch?).await?;
                }
                return Ok(());
            }
        };
        if !self.may_write(&link.child).await? {
            return Err(run_again());
        }
        // Every batch starts from the same rows, so that a child whose new values are another's old ones moves once.
        let drafts = self.scope.drafts.clone();
        let time = self.time_for_children().await?;
        let count = if cascade == Cascade::Update { 2 * columns.len() } else { columns.len() };
        let mut lost = Gatherer::new(&self.node().env, columns.len());
        for batch in batches(&parents, &columns) {
            let mut rows = Vec::new();
            for record in &batch? {
                let values = link.values_in(record, count)?;
                // A child's default may be the very values that its parent has lost.
                if matches!(cascade, Cascade::SetDefault(_)) {
                    lost.push(&values)?;
                }
                rows.push(link.datums(values)?);
            }
            lost.make_room().await?;
            let mut binder = Binder::plain(&self.scope.names, self.scope.clock, "");
            let (write, store) = binder.cascade(&link.child, key, &link.parent.definition, cascade)?;
            let mut run = self.run_of(write).await;
            run.scope.drafts = drafts.clone();
            run.scope.snapshot = time;
            run.scope.reads = None;
            run.scope.stores.insert(store, rows.into());
            self.change(run, false).await?;
        }
        self.postpone((Subject::Parents, key.id), link.child.definition.origin, Op::Upsert, lost).await
    }
}
