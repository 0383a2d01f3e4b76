//! Committing a transaction on all of its shards or on none.
//!
//! One shard and no files: one log record. Otherwise each shard logs a prepare, the commit
//! timestamp is taken once all have, and the first shard logs the outcome. That record is the
//! commit; the other shards hear of it afterwards, and their readers wait until they have.
//! For a transaction that has changed the schema, the catalog logs the outcome and takes its timestamp.
//!
//! If every shard has its only replica on this node, all of those records go into one log. Then only the outcome waits
//! for a sync, which covers the prepares before it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{sleep, timeout};
use windrow_catalog::GROUP_ID;
use windrow_cluster::call::{Acknowledge, AwaitEarlierWrites, Resolve};
use windrow_cluster::{Catalog, Route, Table};
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error::from_shard;
use windrow_shard::consensus::Durability;
use windrow_shard::{Env, LoadId, ShardError, ShardId, Timestamp, TxnId, Verdict};

use crate::activity::session_handle::Interrupt;
use crate::commit_parts::{Part, home_of};
use crate::commit_plan::{CommitFacts, CommitPlan};
use crate::load::Load;
use crate::open_transactions::CommitGuard;
use crate::transaction::{Job, Locking, Transaction};

/// How long a failed transaction waits for shards to release its keys, so that its retry finds them free.
const RELEASE_WAIT_MAX: Duration = Duration::from_secs(2);
/// How long a commit on a stalled node waits for its timestamp.
const STALLED_TIMESTAMP_WAIT_MAX: Duration = Duration::from_secs(1);

/// Ranks the errors of several shards, lowest first: the duplicate key earliest in the input is the one to report.
pub fn report_order(refusal: &ShardError) -> u64 {
    if let ShardError::Duplicate { ordinal, .. } = refusal { *ordinal } else { u64::MAX }
}

impl Transaction {
    /// Commits the transaction. Its locks are still to be released.
    pub async fn commit(&mut self) -> Result<()> {
        self.scope.reads.iter().for_each(|reads| reads.end_statement());
        let checks_reads = self.isolation.is_serializable
            && self.has_written()
            && self.scope.reads.as_ref().is_some_and(|reads| !reads.shards().is_empty());
        let mut parts = self.parts().await?;
        let needs_proof = !parts.is_empty() && self.caller.locker.needs_proof();
        let shards = Vec::from_iter(parts.iter().map(Part::id));
        let facts = CommitFacts {
            shards: parts.len(),
            needs_prepare: checks_reads || needs_proof || parts.iter().any(|part| part.write.needs_prepare()),
            has_files: parts.iter().any(|part| part.write.has_files()),
            has_load_id: self.load_id.is_some(),
            is_isolated: parts.iter().any(|part| part.write.isolated),
            retries_conflicts: self.retries_conflicts,
        };
        match (facts.plan(), &self.schema) {
            (_, Some(_)) => Box::pin(self.commit_with_schema(parts)).await?,
            (CommitPlan::TwoPhase { awaits_earlier_writes }, None) => {
                Box::pin(self.commit_prepared(parts, awaits_earlier_writes, checks_reads)).await?;
            }
            (CommitPlan::OnePhase, None) => {
                if let Some(Part { table, shard, write, .. }) = parts.pop() {
                    table.shards[shard].commit(write).await.map_err(|error| table.explain(error))?;
                }
            }
        }
        if self.locking == Locking::Early {
            self.caller.locker.forget_shards(shards.into_iter());
        }
        if let Some((table, last_id)) = self.new_indexes {
            // No writer need wait for an index to be built.
            self.caller.locker.release_from(0).await;
            Box::pin(self.await_indexes(table, last_id)).await;
        }
        Ok(())
    }

    /// Commits `load` and returns its row count. If its `id` has committed before, returns that commit's count.
    pub(super) async fn commit_load(mut self, load: Load, id: Option<LoadId>, interrupt: &Interrupt) -> Result<u64> {
        let rows = load.rows;
        let staged = load.finish().await?;
        let added = interrupt.guard(self.run(&Job::Load(&staged))).await;
        drop(staged);
        let named = self.loaded.clone().zip(id);
        self.load_id = named.clone().map(|(table, id)| (table, id, rows));
        let committed = match added {
            Ok(_) => self.commit().await,
            Err(refusal) => Err(refusal),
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

    /// Waits for the commits that were acknowledged before this transaction began, and still hold some of its keys.
    async fn await_earlier_writes(&self, parts: &[Part], participants: &[Participant]) -> Result<()> {
        let wait = async |Part { table, shard, write, has_waited }: &Part| {
            if *has_waited {
                return Ok(());
            }
            // A lock on the whole shard has a time of its own, which may be later than the snapshot.
            let spans = write.guard.iter().flat_map(|guard| &guard.locks).filter(|lock| lock.target.span.is_some());
            let latest = spans.map(|lock| Timestamp(lock.time)).max();
            let snapshot = latest.unwrap_or_default().max(self.scope.snapshot);
            let keys = write.few_keys(&table.definition.key).filter(|_| latest.is_none());
            table.shards[*shard].call(AwaitEarlierWrites { snapshot, keys }).await
        };
        let waits = Vec::from_iter(parts.iter().map(wait));
        first_refusal(participants, join_all(waits).await)
    }

    /// Has each shard log its prepare. If several refuse, returns the error that [`report_order`] ranks first.
    /// `ids` has the group that decides first.
    async fn prepare(
        &self,
        parts: Vec<Part>,
        participants: &[Participant],
        ids: Vec<ShardId>,
        durability: Durability,
    ) -> Result<()> {
        let prepares: Vec<_> = parts
            .into_iter()
            .zip(participants)
            .map(|(part, it)| it.shard.prepare(part.write, ids.clone(), durability))
            .collect();
        first_refusal(participants, join_all(prepares).await)
    }

    /// Takes the commit timestamp, and has the first shard log the commit.
    async fn decide(&self, participants: &[Participant], checks_reads: bool) -> Result<Verdict> {
        let catalog = &self.caller.node.catalog;
        let time = tokio::select! {
            biased;
            time = catalog.timestamp() => time?,
            refusal = stalled_too_long(catalog) => return Err(refusal),
        };
        // The catalog now has every drop that came before the timestamp. `cluster::dropped` relies on this check.
        require_tables(participants)?;
        if self.premises.as_ref().is_some_and(|premises| premises.schema_version != catalog.tables().version) {
            return Err(from_shard(ShardError::Fenced));
        }
        if let Some(reads) = self.scope.reads.as_ref().filter(|_| checks_reads)
            && !reads.is_unchanged(self.scope.snapshot, time, Some(self.snapshot.txn())).await?
        {
            let fields = from_shard(ShardError::Conflict).diagnostics().clone();
            return Err(SqlState::CONFLICT
                .error("another transaction has changed what this one has read; try again")
                .with(fields));
        }
        Box::pin(self.caller.locker.prove()).await?;
        let decider = &participants[0];
        let load = self.load_id.as_ref().map(|(_, id, rows)| (*id, *rows));
        let verdict = decider.shard.decide(self.snapshot.txn(), Verdict::Committed(time), load).await;
        verdict.map_err(|error| decider.table.explain(error))
    }

    /// Commits in two phases. The first of `parts` is the deciding shard's.
    async fn commit_prepared(&self, parts: Vec<Part>, awaits_earlier_writes: bool, checks_reads: bool) -> Result<()> {
        let committing = CommitGuard::new(self.snapshot.clone());
        let mut participants = Vec::from_iter(parts.iter().map(Participant::of));
        participants[0].decides = true;
        let txn = committing.txn();
        let shards = Vec::from_iter(participants.iter().map(|it| it.shard.clone()));
        if awaits_earlier_writes {
            self.await_earlier_writes(&parts, &participants).await?;
        }
        let shares_log = shards.iter().all(|shard| shard.is_only_here());
        let durability = if shares_log { Durability::Ordered } else { Durability::Synced };
        let verdict =
            match self.prepare(parts, &participants, shards.iter().map(|shard| shard.id).collect(), durability).await {
                Ok(()) => {
                    sync_unless_ordered(&self.node().env, &shards[0], durability).await;
                    self.decide(&participants, checks_reads).await
                }
                Err(refusal) => Err(refusal),
            };
        let refusal = match verdict {
            Ok(verdict @ Verdict::Committed(_)) => {
                let env = self.node().env.clone();
                tokio::spawn(async move {
                    if inform(txn, verdict, &shards[1..], durability).await {
                        sync_unless_ordered(&env, &shards[0], durability).await;
                        drop(shards[0].call(Acknowledge { txn }).await);
                    }
                    drop(committing);
                });
                return Ok(());
            }
            Ok(Verdict::Aborted) => from_shard(ShardError::Conflict),
            // The commit may have been logged, so send no abort. Upkeep will ask the deciding shard.
            Err(unknown) if unknown.state() == SqlState::OUTCOME_UNKNOWN => return Err(unknown),
            Err(refusal) => refusal,
        };
        abort(txn, shards, durability).await;
        Err(refusal)
    }

    /// Commits in two phases, of which the second is a change to the catalog.
    async fn commit_with_schema(&mut self, parts: Vec<Part>) -> Result<()> {
        let txn = self.snapshot.txn();
        let participants = Vec::from_iter(parts.iter().map(Participant::of));
        let shards = Vec::from_iter(participants.iter().map(|it| it.shard.clone()));
        let ids = Vec::from_iter(shards.iter().map(|shard| shard.id));
        self.await_earlier_writes(&parts, &participants).await?;
        let logged = [GROUP_ID].into_iter().chain(ids.iter().copied()).collect();
        let prepared = async {
            self.prepare(parts, &participants, logged, Durability::Synced).await?;
            self.caller.locker.prove().await
        };
        let committed = match prepared.await {
            Ok(()) => self.commit_schema(ids, || require_tables(&participants)).await,
            Err(refusal) => Err(refusal),
        };
        match committed {
            Ok(committed) => self.finish_schema(committed).await,
            Err(unknown) if unknown.state() == SqlState::OUTCOME_UNKNOWN => return Err(unknown),
            Err(refusal) => {
                abort(txn, shards, Durability::Synced).await;
                return Err(refusal);
            }
        }
        Ok(())
    }
}

/// Nobody else proposes a commit, so a coordinator's abort need not be logged as an outcome first.
async fn abort(txn: TxnId, shards: Vec<Arc<Route>>, durability: Durability) {
    let informed = tokio::spawn(async move { inform(txn, Verdict::Aborted, &shards, durability).await });
    drop(timeout(RELEASE_WAIT_MAX, informed).await);
}

/// Fails if a table that the commit needs has been dropped, as far as this node's catalog knows.
fn require_tables(participants: &[Participant]) -> Result<()> {
    let mut needed = participants.iter().filter(|it| it.is_needed());
    needed.find_map(|it| it.table.error_after_drop()).map_or(Ok(()), |dropped| Err(dropped.clone()))
}

/// Makes sure that what `decider` logs from now on cannot outlive the participants' records so far. While its only
/// replica is here, it logs after them, and so does any change of its members.
async fn sync_unless_ordered(env: &Env, decider: &Route, durability: Durability) {
    if durability == Durability::Ordered && !decider.is_only_here() {
        env.log.sync().await;
    }
}

/// A shard that takes part in a commit.
struct Participant {
    table: Arc<Table>,
    shard: Arc<Route>,
    decides: bool,
}

impl Participant {
    fn of(Part { table, shard, .. }: &Part) -> Self {
        Self { table: table.clone(), shard: table.shards[*shard].clone(), decides: false }
    }

    /// Whether the commit depends on this participant. A dropped unique index's shard matters only if it decides.
    fn is_needed(&self) -> bool {
        self.decides || !self.table.is_dropped_index()
    }
}

/// Fails with the error that [`report_order`] ranks first among `answers`, which has one for each participant.
fn first_refusal<T>(participants: &[Participant], answers: Vec<Result<T, ShardError>>) -> Result<()> {
    let refusals = participants.iter().zip(answers).filter_map(|(it, answer)| Some((it, answer.err()?)));
    match refusals.filter(|(it, _)| it.is_needed()).min_by_key(|(_, refusal)| report_order(refusal)) {
        Some((participant, refusal)) => Err(participant.table.explain(refusal)),
        None => Ok(()),
    }
}

/// Returns an error once this node has stalled, to end a commit's wait for its timestamp. That wait needs this node's
/// copy of the catalog, which a stalled disk holds back, and meanwhile the prepares hold up readers on every node.
async fn stalled_too_long(catalog: &Catalog) -> Error {
    sleep(STALLED_TIMESTAMP_WAIT_MAX).await;
    let peers = &catalog.peers;
    peers.until(|| catalog.state().nodes.len() > 1 && peers.own_stall().is_some()).await;
    SqlState::UNAVAILABLE.error("this node has stalled, and nothing was stored; try again on another node")
}

/// Sends an outcome to `shards`, and says whether each has it or has been deleted. Upkeep tells any that missed it.
pub async fn inform(txn: TxnId, verdict: Verdict, shards: &[Arc<Route>], durability: Durability) -> bool {
    let answers = join_all(shards.iter().map(|shard| shard.call(Resolve { txn, verdict, durability }))).await;
    shards.iter().zip(answers).all(|(shard, answer)| answer.is_ok() || shard.is_deleted())
}
