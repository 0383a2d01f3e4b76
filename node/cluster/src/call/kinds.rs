//! The calls. All but [`Compact`] and [`Digest`] need the leader. Their numbers and fields are part of the protocol.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use windrow_codec::Result;
use windrow_rpc::version::Version;
use windrow_shard::consensus::{Durability, EntryId, Members, Vote};
use windrow_shard::locks::{Guard, LockRequest, Owner, Steps};
use windrow_shard::scan::{self, Filter, Morsel, Summary};
use windrow_shard::{
    Blob, Cover, LoadId, LockAnswer, Report, Shard, ShardError, ShardId, ShardReads, Timestamp, TxnId, Verdict, Write,
};

use super::Call;
use super::remote::Incoming;

/// Bytes of records after which [`GetMany`] answers no further key.
pub const GET_MANY_BYTES_MAX: usize = 4 << 20;

/// Declares each call: its number, its fields, its answer, and what the replica does for it.
macro_rules! calls {
    ($(
        $(#[$doc:meta])*
        $number:literal $name:ident { $($(#[$about:meta])* $field:ident: $ty:ty),* } -> $answer:ty
        $(, since $since:expr)? $(, carrying $write:ident)?;
        |$shard:ident $(, $vote:ident)?| $body:expr;
    )*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Serialize, Deserialize)]
            pub struct $name {
                $($(#[$about])* pub $field: $ty,)*
            }

            impl Call for $name {
                const NUMBER: u8 = $number;
                $(const SINCE: Version = $since;)?
                type Answer = $answer;

                async fn run(self, $shard: &Shard, _vote: Option<Vote>) -> Result<$answer, ShardError> {
                    let Self { $($field),* } = self;
                    $(let $vote = _vote;)?
                    $body
                }

                $(fn write(&mut self) -> Option<&mut Write> {
                    Some(&mut self.$write)
                })?
            }
        )*

        /// Serves the call with this number; `None` if there is no such call.
        pub(super) fn dispatch(number: u8, incoming: Incoming<'_>) -> Option<BoxFuture<'_, Result<bytes::Bytes>>> {
            match number {
                $($number => Some(Box::pin(incoming.serve::<$name>())),)*
                _ => None,
            }
        }
    };
}

/// What a scan would read of one shard.
#[derive(Serialize, Deserialize)]
pub struct Counted {
    pub rows: u64,
    pub summaries: Vec<Summary>,
    /// The ids of the indexes that narrowed the scan.
    pub indexes: BTreeSet<u64>,
}

calls! {
    0 Get { key: Vec<u8>, snapshot: Timestamp } -> Option<Blob>;
    |shard| Ok(shard.get(&key, snapshot).await?.map(Blob));

    /// Reads a key's present record, without a timestamp.
    1 GetNewest { key: Vec<u8> } -> Option<Blob>;
    |shard, vote| Ok(shard.get_newest(&key, vote).await?.map(Blob));

    /// Answers the first of the keys, and as many more as fit [`GET_MANY_BYTES_MAX`].
    2 GetMany { keys: Vec<Vec<u8>>, snapshot: Timestamp } -> Vec<Option<Blob>>;
    |shard| {
        let records = shard.get_many(&keys, snapshot, GET_MANY_BYTES_MAX).await?;
        Ok(records.into_iter().map(|record| record.map(Blob)).collect())
    };

    /// Reads few rows. The answer is `None` if there are too many.
    3 Read { read: scan::Read, snapshot: Timestamp } -> Option<Vec<Blob>>;
    |shard| Ok(shard.read(&read, snapshot).await?.map(|records| records.into_iter().map(Blob).collect()));

    /// Counts the rows that a scan would read, and summarizes each of `slots`.
    4 Count { snapshot: Timestamp, filter: Filter, slots: Vec<usize> } -> Counted;
    |shard| {
        let (morsels, indexes) = shard.view(snapshot).await?.narrowed(snapshot, &filter)?;
        let summaries = slots.into_iter().map(|slot| Summary::of(&morsels, slot)).collect();
        Ok(Counted { rows: morsels.iter().map(Morsel::rows).sum::<usize>() as u64, summaries, indexes })
    };

    /// Asks for a report, made once every write at or below `snapshot` has been applied.
    5 ReportAt { snapshot: Timestamp } -> Report;
    |shard| {
        shard.view(snapshot).await?;
        Some(shard.report().await?).filter(|report| !report.group.members.is_empty()).ok_or(ShardError::NotLeader(None))
    };

    /// Waits for the writes that could land at or below `snapshot`, unless their outcome is out of reach.
    /// If keys are given, it waits only for the writes of those.
    6 AwaitEarlierWrites { snapshot: Timestamp, keys: Option<Vec<Vec<u8>>> } -> ();
    |shard| shard.await_earlier_writes(snapshot, keys.as_deref()).await;

    /// Fails as the write would if it were committed now, but stores nothing.
    7 Check { write: Write } -> (), carrying write;
    |shard| shard.check(write).await;

    /// Commits a write to this shard alone, in one phase. The answer is a committed entry at or after the write's.
    8 Commit { write: Write } -> Option<EntryId>, carrying write;
    |shard| shard.commit(write).await.map(|()| shard.applied_entry());

    9 Prepare {
        write: Write,
        /// The deciding shard is the first.
        participants: Vec<ShardId>,
        /// It is not sent: another node's log is in no order with this one's.
        #[serde(skip)]
        durability: Durability
    } -> (), carrying write;
    |shard| shard.prepare_as(write, participants, durability).await;

    /// Proposes an outcome to the deciding shard. `load` has a load id to remember, and its row count.
    10 Decide { txn: TxnId, proposed: Verdict, load: Option<(LoadId, u64)> } -> Verdict;
    |shard| shard.decide(txn, proposed, load).await;

    /// Passes an outcome on to a participant.
    11 Resolve { txn: TxnId, verdict: Verdict, #[serde(skip)] durability: Durability } -> ();
    |shard| match durability {
        Durability::Synced => shard.resolve(txn, verdict).await,
        Durability::Ordered => shard.resolve_as(txn, verdict, durability).await,
    };

    /// Tells the deciding shard that every participant has the outcome.
    12 Acknowledge { txn: TxnId } -> ();
    |shard| shard.acknowledge(txn).await;

    /// Asks when a transaction committed, if the shard knows that it did.
    13 CommitTime { txn: TxnId } -> Option<Timestamp>;
    |shard| Ok(shard.outcome(txn).await?.and_then(Verdict::time));

    /// Asks for the deciding shards of the transactions that are unsettled on this one.
    14 NeededDeciders {} -> BTreeSet<ShardId>;
    |shard| shard.needed_deciders().await;

    /// Logs a fence, after which writes planned for an epoch below this one are refused.
    15 Fence { epoch: u64 } -> ();
    |shard| shard.fence(epoch).await;

    /// Asks for the row count of the load with this id, if it has committed.
    16 LoadedRows { id: LoadId } -> Option<u64>;
    |shard| shard.loaded_rows(id).await;

    /// Lets every replica forget the rows that died by this horizon.
    17 AdvanceHorizon { horizon: Timestamp } -> ();
    |shard| shard.advance_horizon(horizon).await;

    /// Takes the next step towards these members. The answer says whether the group has them.
    18 Reconfigure { target: Members } -> bool;
    |shard| shard.reconfigure(target).await;

    19 BuildIndex { id: u64 } -> ();
    |shard| {
        shard.peek().await?;
        shard.build_index(id).await
    };

    20 Compact { after_index: u64 } -> ();
    |shard| {
        shard.view_after(after_index).await?;
        shard.compact().await
    };

    21 Digest { after_index: u64, snapshot: Timestamp } -> windrow_shard::Digest;
    |shard| shard.digest(snapshot, after_index).await;

    /// Asks what a follower needs in order to serve snapshots up to `through`. With `waits`, no write is left pending.
    22 AskCover { through: Timestamp, waits: bool } -> Cover;
    |shard| shard.cover(through, waits).await;

    /// Asks for a lock on rows, and for what has happened to them after `since`.
    23 Lock { request: LockRequest, since: Timestamp, patience: Duration } -> LockAnswer, since Version::LOCKS;
    |shard| shard.lock(request, since, patience).await;

    /// Waits until a lock could be granted, and holds none.
    24 AwaitHolders { request: LockRequest, patience: Duration } -> LockAnswer, since Version::LOCKS;
    |shard| shard.await_holders(request, patience).await;

    25 Unlock { owner: Owner, steps: Steps } -> (), since Version::LOCKS;
    |shard| shard.unlock(owner, &steps).await;

    /// Asks whether these reads give at `later` what they gave at `earlier`.
    26 Recheck { reads: Arc<ShardReads>, earlier: Timestamp, later: Timestamp, prepared: Option<TxnId> } -> bool,
    since Version::LOCKS;
    |shard| shard.recheck(&reads, earlier, later, prepared).await;

    /// As [`Commit`], for a transaction that has taken locks.
    27 CommitGuarded { write: Write, guard: Arc<Guard> } -> Option<EntryId>, since Version::LOCKS, carrying write;
    |shard| shard.commit(Write { guard: Some(guard), ..write }).await.map(|()| shard.applied_entry());

    /// As [`Prepare`], likewise.
    28 PrepareGuarded {
        write: Write,
        guard: Arc<Guard>,
        participants: Vec<ShardId>,
        #[serde(skip)]
        durability: Durability
    } -> (), since Version::LOCKS, carrying write;
    |shard| shard.prepare_as(Write { guard: Some(guard), ..write }, participants, durability).await;
}
