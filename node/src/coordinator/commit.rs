//! Committing a load on all of its shards or on none.
//!
//! One shard and no files: one log record. Otherwise each shard logs a prepare, the commit
//! timestamp is taken once all have, and the first shard logs the outcome. That record is the
//! commit; the other shards hear of it afterwards, and their readers wait until they have.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout};
use windrow_codec::{Result, SqlState, key};
use windrow_shard::{Changes, LoadId, ShardError, TxnId, Verdict, Write};

use super::Node;
use super::load::{Load, Target};
use super::snapshots::Snapshot;
use crate::catalog::{Definition, Table};
use crate::cluster::Route;
use crate::cluster::call::Call;

/// How long a statement goes on retrying its conflicts.
const RETRY_TIME_MAX: Duration = Duration::from_secs(60);
/// Conflicts after which a statement holds back the table's other writers.
const CONFLICTS_BEFORE_EXCLUSIVE: u32 = 3;

/// How long a transaction that has failed waits for its keys to be freed, so that its next try finds them so.
const RELEASE_WAIT_MAX: Duration = Duration::from_secs(2);

/// While it lives, the transaction is not taken for an orphan.
struct Committing(Arc<Node>, Snapshot);

impl Drop for Committing {
    fn drop(&mut self) {
        self.0.committing.lock().remove(&self.1.time);
    }
}

/// The shard that remembers a load id, whichever shards the load's rows reach.
pub fn home_of(table: &Table, id: &LoadId) -> usize {
    table.definition.shard_of(key::hash(id))
}

impl Node {
    /// Commits the load that `build` makes, and makes it again after a conflict. Returns its row count.
    pub(super) async fn commit_retrying<F: Future<Output = Result<Load>>>(
        self: &Arc<Self>,
        build: impl Fn() -> F,
    ) -> Result<u64> {
        let (deadline, mut conflicts) = (Instant::now() + RETRY_TIME_MAX, 0);
        let mut contended: Option<Arc<Table>> = None;
        loop {
            let table = contended.take().filter(|_| conflicts >= CONFLICTS_BEFORE_EXCLUSIVE);
            let turn = match &table {
                Some(table) => Some(table.turn.write().await),
                None => None,
            };
            let load = build().await?;
            if let Target::Existing(table) = &load.target {
                contended = Some(table.clone());
            }
            let has_turn = table.as_ref().zip(contended.as_ref()).is_some_and(|(held, now)| Arc::ptr_eq(held, now));
            match self.commit(load, has_turn).await {
                Err(error) if error.state() == SqlState::CONFLICT && Instant::now() < deadline => conflicts += 1,
                result => return result,
            }
            drop(turn);
            if conflicts > 1 {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..u64::from(conflicts.min(50))))).await;
            }
        }
    }

    /// Returns the load's row count, or the first count if its id has committed before.
    pub(super) async fn commit(self: &Arc<Self>, load: Load, has_turn: bool) -> Result<u64> {
        let Load { snapshot, target, op, isolated, id, stager, rows, .. } = load;
        let mut parts = stager.finish().await.map_err(|error| target.definition().explain(error))?;
        let table = match target {
            Target::Existing(table) => table,
            Target::New(definition) => self.create_for_load(&definition).await?,
        };
        if let Some(home) = id.map(|id| home_of(&table, &id)) {
            let place = parts.iter().position(|(shard, _)| *shard == home);
            let part = place.map_or((home, Changes::default()), |place| parts.remove(place));
            parts.insert(0, part);
        }
        let one_record = id.is_none() && parts.iter().all(|(_, changes)| !changes.has_files()) && parts.len() <= 1;
        let txn = snapshot.time;
        let mut writes =
            parts.into_iter().map(|(shard, changes)| (&table.shards[shard], Write { txn, isolated, op, changes }));
        let _turn = if has_turn { None } else { Some(table.turn.read().await) };
        let committed = if !one_record {
            self.commit_prepared(snapshot, writes.collect(), id.map(|id| (id, rows))).await
        } else if let Some((shard, write)) = writes.next() {
            shard.commit(write).await
        } else {
            Ok(())
        };
        // A copy of this load may have got there first, and be the very reason that this one failed.
        if let (Err(error), Some(id)) = (&committed, id)
            && crate::error::from_shard(error.clone()).state() != SqlState::UNAVAILABLE
            && let Ok(Some(rows)) = table.shards[home_of(&table, &id)].loaded_rows(id).await
        {
            return Ok(rows);
        }
        committed.map(|()| rows).map_err(|error| table.explain(error))
    }

    /// Another load may have created the table meanwhile. It will do, if it is the same.
    async fn create_for_load(&self, definition: &Definition) -> Result<Arc<Table>> {
        match self.catalog.create_table(definition.clone()).await {
            Err(error) if error.state() != SqlState::DUPLICATE_TABLE => return Err(error),
            _ => {}
        }
        let table = self.catalog.tables().get(&definition.name).ok().filter(|table| *table.definition == *definition);
        table.ok_or_else(|| SqlState::CONFLICT.error("the table was created differently during the load; try again"))
    }

    async fn commit_prepared(
        self: &Arc<Self>,
        snapshot: Snapshot,
        writes: Vec<(&Arc<Route>, Write)>,
        load: Option<(LoadId, u64)>,
    ) -> windrow_shard::Result<()> {
        let txn = snapshot.time;
        self.committing.lock().insert(txn);
        let committing = Committing(self.clone(), snapshot);
        let shards: Vec<_> = writes.iter().map(|(shard, _)| Arc::clone(shard)).collect();
        let ids: Vec<_> = shards.iter().map(|shard| shard.id).collect();

        // A commit that was acknowledged before this one began may still hold its keys on shards that
        // have yet to hear of it. That is no conflict, and now, holding nothing, is the time to wait.
        if writes.iter().any(|(_, write)| write.isolated) {
            try_join_all(shards.iter().map(|shard| shard.report_at(txn))).await?;
        }
        let prepares = writes.into_iter().map(|(shard, write)| shard.call(Call::Prepare(write, ids.clone())));
        let prepared = join_all(prepares).await;
        // Of several refusals, the repeated key nearest the top of the input is the one to mend first.
        let refusal = prepared.into_iter().filter_map(Result::err).min_by_key(|error| match error {
            ShardError::Duplicate { ordinal, .. } => *ordinal,
            _ => u64::MAX,
        });
        let time = match refusal {
            Some(refusal) => Err(refusal),
            None => self.catalog.timestamp().await.map_err(ShardError::from),
        };
        let verdict = match &time {
            Ok(time) => shards[0].decide(txn, Verdict::Committed(*time), load).await?,
            // Nobody else proposes a commit, so this abort need not be logged as an outcome.
            Err(_) => Verdict::Aborted,
        };
        if verdict == Verdict::Aborted {
            let informed = tokio::spawn(async move { inform(txn, verdict, &shards).await });
            drop(timeout(RELEASE_WAIT_MAX, informed).await);
            return Err(time.err().unwrap_or(ShardError::Conflict));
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

/// Passes an outcome on, and says whether every shard has it. Upkeep tells those that do not.
pub async fn inform(txn: TxnId, verdict: Verdict, shards: &[Arc<Route>]) -> bool {
    join_all(shards.iter().map(|shard| shard.call(Call::Resolve(txn, verdict)))).await.iter().all(Result::is_ok)
}
