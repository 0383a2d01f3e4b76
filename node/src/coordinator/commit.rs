//! Committing a transaction on all of its shards or on none.
//!
//! One shard and no files: one log record. Otherwise each shard logs a prepare, the commit
//! timestamp is taken once all have, and the first shard logs the outcome. That record is the
//! commit; the other shards hear of it afterwards, and their readers wait until they have.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::timeout;
use windrow_codec::{Error, Result, SqlState, key};
use windrow_shard::{Changes, LoadId, Net, Op, ShardError, TxnId, Verdict, Write};

use super::Node;
use super::load::{Load, Staged};
use super::snapshots::Snapshot;
use super::transaction::Transaction;
use crate::catalog::Table;
use crate::cluster::Route;
use crate::cluster::call::Call;
use crate::error::from_shard;

/// How long a transaction that has failed waits for its keys to be freed, so that its next try finds them so.
const RELEASE_WAIT_MAX: Duration = Duration::from_secs(2);

/// While it lives, the transaction is not taken for an orphan.
pub struct Committing(Arc<Node>, Arc<Snapshot>);

impl Committing {
    pub fn new(node: &Arc<Node>, snapshot: Arc<Snapshot>) -> Self {
        node.committing.lock().insert(snapshot.time);
        Self(node.clone(), snapshot)
    }

    pub fn txn(&self) -> TxnId {
        self.1.time
    }
}

impl Drop for Committing {
    fn drop(&mut self) {
        self.0.committing.lock().remove(&self.1.time);
    }
}

/// The shard that remembers a load id, whichever shards the load's rows reach.
pub fn home_of(table: &Table, id: &LoadId) -> usize {
    table.definition.shard_of(key::hash(id))
}

/// Of several refusals, the repeated key nearest the top of the input is the one to mend first.
pub fn urgency(refusal: &ShardError) -> u64 {
    if let ShardError::Duplicate { ordinal, .. } = refusal { *ordinal } else { u64::MAX }
}

/// A table, the place of one of its shards, and that shard's part.
type Part = (Arc<Table>, usize, Write);

impl Transaction {
    async fn parts(&mut self) -> Result<Vec<Part>> {
        let part = |table: &Arc<Table>, shard, isolated, Net { op, changes, deletions }| {
            (
                table.clone(),
                shard,
                Write { txn: self.scope.snapshot, isolated, epoch: table.definition.epoch, op, changes, deletions },
            )
        };
        let (mut parts, only) = (Vec::new(), |op, changes| Net { op, changes, deletions: Changes::default() });
        if let Some(Staged { table, op, isolated, parts: staged }) = self.sole.take() {
            parts.extend(staged.into_iter().map(|(shard, changes)| part(&table, shard, isolated, only(op, changes))));
        }
        // The entries of a unique index that has been dropped are of no use.
        for draft in
            self.scope.drafts.values().filter(|it| it.table.definition.made_for.is_none() || !it.table.is_dropped())
        {
            for (shard, rows) in &draft.shards {
                let net = Box::pin(rows.net(&draft.env, &draft.table.definition.key)).await;
                parts.push(part(&draft.table, *shard, true, net.map_err(|error| draft.table.explain(error))?));
            }
        }
        if let Some((table, id, _)) = &self.load_id {
            let home = home_of(table, id);
            let place = parts.iter().position(|(of, shard, _)| of.id == table.id && *shard == home);
            let first = place.map_or_else(
                || part(table, home, true, only(Op::Insert, Changes::default())),
                |place| parts.remove(place),
            );
            parts.insert(0, first);
        }
        Ok(parts)
    }

    /// `has_turn` says that the caller holds back other writers, or that none can be.
    pub async fn commit(mut self, has_turn: bool) -> Result<()> {
        let (mut parts, first) = (self.parts().await?, self.first_table.take().filter(|_| !has_turn));
        let _turn = match &first {
            Some(table) => Some(table.turn.read().await),
            None => None,
        };
        if self.load_id.is_some() || parts.len() > 1 || parts.iter().any(|(.., write)| write.has_files()) {
            return Box::pin(self.commit_prepared(parts)).await;
        }
        let Some((table, shard, write)) = parts.pop() else { return Ok(()) };
        table.shards[shard].commit(write).await.map_err(|error| self.node.explain(&table, error))
    }

    /// Returns the load's row count, or the first count if its id has committed before.
    pub(super) async fn commit_load(mut self, load: Load, id: Option<LoadId>) -> Result<u64> {
        let (rows, absorbed) = (load.rows, self.absorb(load, true).await);
        let named = self.first_table.clone().zip(id);
        self.load_id = named.clone().map(|(table, id)| (table, id, rows));
        let committed = match absorbed {
            Ok(()) => self.commit(false).await,
            refused => refused,
        };
        // A copy of this load may have got there first, and be the very reason that this one failed.
        if let (Err(error), Some((table, id))) = (&committed, named)
            && error.state() != SqlState::UNAVAILABLE
            && let Ok(Some(rows)) = table.shards[home_of(&table, &id)].loaded_rows(id).await
        {
            return Ok(rows);
        }
        committed.map(|()| rows)
    }

    async fn commit_prepared(&self, parts: Vec<Part>) -> Result<()> {
        let (node, committing) = (&self.node, Committing::new(&self.node, self.snapshot.clone()));
        let (txn, tables): (_, Vec<_>) = (committing.txn(), parts.iter().map(|(table, ..)| table.clone()).collect());
        let shards: Vec<_> = parts.iter().map(|(table, shard, _)| table.shards[*shard].clone()).collect();
        let ids: Vec<_> = shards.iter().map(|shard| shard.id).collect();

        // A commit that was acknowledged before this one began may still hold its keys on shards that
        // have yet to hear of it. That is no conflict, and now, holding nothing, is the time to wait.
        if parts.iter().any(|(.., write)| write.isolated) {
            let wait = |(place, shard): (usize, &Arc<Route>)| {
                let (shard, table) = (shard.clone(), &tables[place]);
                async move { shard.report_at(txn).await.map_err(|error| node.explain(table, error)) }
            };
            try_join_all(shards.iter().enumerate().map(wait).collect::<Vec<_>>()).await?;
        }
        let prepares: Vec<_> = parts
            .into_iter()
            .zip(&shards)
            .map(|((.., write), shard)| shard.call(Call::Prepare(write, ids.clone())))
            .collect();
        let refusals = join_all(prepares)
            .await
            .into_iter()
            .zip(&tables)
            .filter_map(|(prepared, table)| Some((prepared.err()?, table)));
        let time = match refusals
            .min_by_key(|(refusal, _)| urgency(refusal))
            .map(|(refusal, table)| node.explain(table, refusal))
        {
            Some(refusal) => Err(refusal),
            None => node.catalog.timestamp().await,
        };
        let is_current =
            shards.iter().zip(&tables).all(|(shard, table)| shard.epoch.load(SeqCst) == table.definition.epoch);
        let load = self.load_id.as_ref().map(|(_, id, rows)| (*id, *rows));
        let verdict = match &time {
            Ok(time) if is_current => shards[0]
                .decide(txn, Verdict::Committed(*time), load)
                .await
                .map_err(|error| tables[0].explain(error))?,
            // Nobody else proposes a commit, so this abort need not be logged as an outcome.
            _ => Verdict::Aborted,
        };
        if verdict == Verdict::Aborted {
            let informed = tokio::spawn(async move { inform(txn, verdict, &shards).await });
            drop(timeout(RELEASE_WAIT_MAX, informed).await);
            return Err(time
                .err()
                .unwrap_or_else(|| if is_current { from_shard(ShardError::Conflict) } else { altered() }));
        }
        tokio::spawn(async move {
            if inform(txn, verdict, &shards[1..]).await {
                drop(shards[0].call(Call::Acknowledge(txn)).await);
            }
            drop(committing);
        });
        Ok(())
    }
}

fn altered() -> Error {
    SqlState::CONFLICT.error("a table was altered before the transaction could commit; try again")
}

impl Node {
    /// The error of a write that the table's shard has refused. A table that was rewritten has only moved.
    fn explain(&self, table: &Table, error: ShardError) -> Error {
        let has_moved = table.is_dropped() && self.catalog.tables().by_origin(table.definition.origin).is_some();
        match from_shard(error.clone()) {
            unknown if unknown.state() == SqlState::OUTCOME_UNKNOWN && has_moved => unknown,
            _ if has_moved => altered(),
            _ => table.explain(error),
        }
    }
}

/// Passes an outcome on, and says whether every shard has it. Upkeep tells those that do not.
pub async fn inform(txn: TxnId, verdict: Verdict, shards: &[Arc<Route>]) -> bool {
    join_all(shards.iter().map(|shard| shard.call(Call::Resolve(txn, verdict)))).await.iter().all(Result::is_ok)
}
