//! Administration of a replica: maintenance, membership, reports, and sending files to other replicas.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::{Shard, WAIT_MAX};
use crate::actor::{Request, Submit, Visit};
use crate::consensus::{GroupReport, Members, NodeId};
use crate::replica::{MaintenanceJob, Refusal};
use crate::secondary::Indexes;
use crate::segment::SegmentName;
use crate::store::Digest;
use crate::transfer::{self, Packets, Wanted};
use crate::{Result, ShardError, Timestamp, TxnId, Unsettled, Usage, View};

/// A prepare that is open for this long is reported.
const UNDECIDED_AFTER: Duration = Duration::from_secs(60);
/// How often a handle checks whether its replica has been given a new index.
const INDEX_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How often a handle checks whether its replica has applied a record.
const LOG_POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub group: GroupReport,
    pub usage: Usage,
    /// Transactions that hold keys, or whose outcome has yet to reach every participant.
    pub unsettled: usize,
    /// Prepares that have waited too long for their outcome, each with the seconds so far.
    pub undecided: Vec<(TxnId, u64)>,
    /// Any known damage to the replica's files.
    pub damage: Option<String>,
}

impl Shard {
    /// Whether [`Self::tick`] needs calling. False for an idle shard, which then costs nothing.
    pub fn wants_tick(&self) -> bool {
        self.shared.needs_tick.load(SeqCst)
    }

    /// Call about once a second, with a time that no open snapshot or transaction is older than.
    pub async fn tick(&self, horizon: Timestamp) -> Unsettled {
        self.visit(move |replica| replica.tick(horizon)).await.unwrap_or_default()
    }

    async fn maintain(&self, job: MaintenanceJob) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        let _place = self.shared.open_requests.acquire().await;
        drop(self.actor.tell(Submit(Request::Maintain(job), reply)).await);
        match answer.await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(Refusal::Failed(error))) => Err(error),
            _ => Err(self.failure().unwrap_or_else(ShardError::stopped)),
        }
    }

    /// Writes the memtable out as a segment.
    pub async fn flush(&self) -> Result<()> {
        self.maintain(MaintenanceJob::Flush).await
    }

    /// Sets the secondary indexes that each segment must have; they are built in the background. With `rechecks`,
    /// the segments are checked even if the set has not changed.
    pub fn set_indexes(&self, indexes: &Indexes, rechecks: bool) {
        let before = self.shared.indexes.lock().replace(indexes.clone());
        if rechecks || before.is_none_or(|before| !before.iter().map(|it| it.id).eq(indexes.iter().map(|it| it.id))) {
            self.shared.wants_indexing.store(true, SeqCst);
            // Wake the actor. If its mailbox is full, it will soon see the flag anyway.
            drop(self.actor.tell(Visit(Box::new(|_| ()))).try_send());
        }
    }

    /// Returns once every row so far is in a segment that has the index `id`, which the node is about to set.
    pub async fn build_index(&self, id: u64) -> Result<()> {
        let deadline = Instant::now() + WAIT_MAX;
        while !self.shared.indexes.lock().as_deref().unwrap_or_default().iter().any(|index| index.id == id) {
            if Instant::now() > deadline {
                return Err(ShardError::Unavailable(format!("shard {} has not heard of the index", self.id())));
            }
            sleep(INDEX_POLL_INTERVAL).await;
        }
        self.flush().await?;
        self.maintain(MaintenanceJob::Index).await
    }

    /// Saves the replica's state, so that it needs none of the log.
    pub async fn checkpoint(&self) -> Result<()> {
        self.maintain(MaintenanceJob::Checkpoint).await
    }

    /// Lets every replica forget the rows that died by `horizon`.
    pub async fn advance_horizon(&self, horizon: Timestamp) -> Result<()> {
        self.submit(Request::AdvanceHorizon(horizon), |_| true).await.map(drop)
    }

    /// Compacts all of this replica's rows into one sorted run, dropping those that died by the horizon.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        self.maintain(MaintenanceJob::CompactAll).await?;
        self.checkpoint().await
    }

    pub async fn report(&self) -> Result<Report> {
        self.visit(|replica| Report {
            group: replica.group.report(),
            usage: replica.view().usage(),
            unsettled: replica.unsettled_count(),
            undecided: replica.prepares_older_than(UNDECIDED_AFTER),
            damage: replica.damage().map(|damage| damage.to_string()),
        })
        .await
    }

    /// This replica's view, once it has applied the record at `index`.
    pub async fn view_after(&self, index: u64) -> Result<Arc<View>> {
        let deadline = Instant::now() + WAIT_MAX;
        while Instant::now() < deadline {
            let view = self.visit(move |replica| (replica.group.position().index >= index).then(|| replica.view()));
            match view.await? {
                Some(view) => return Ok(view),
                None => sleep(LOG_POLL_INTERVAL).await,
            }
        }
        Err(ShardError::Unavailable(format!("this replica of shard {} is still catching up", self.id())))
    }

    /// Checks every file against its hash, and checksums the rows at `snapshot`. For `index`, see [`Self::view_after`].
    pub async fn digest(&self, snapshot: Timestamp, index: u64) -> Result<Digest> {
        let view = self.view_after(index).await?;
        self.shared.env.compactions[1].run(move || view.digest(snapshot)).await
    }

    /// Takes the next step towards the `target` members. Returns whether the group has reached them.
    pub async fn reconfigure(&self, target: Members) -> Result<bool> {
        self.visit_leader(move |replica| replica.group.reconfigure(&target)).await
    }

    /// Starts a leadership transfer to the first eligible of `nodes`. Returns whether a transfer is under way.
    pub async fn hand_over(&self, nodes: Vec<NodeId>) -> Result<bool> {
        self.visit_leader(move |replica| replica.group.hand_over(&nodes)).await
    }

    /// From now on this replica does not try to lead.
    pub async fn retire(&self) {
        drop(self.visit(|replica| replica.group.retire()).await);
    }

    async fn send_file(self, name: SegmentName) -> Result<Packets> {
        let shared = self.shared.clone();
        let wanted = name.clone();
        let read = move || transfer::sound_file(&shared.env, &shared.config.dir, &wanted);
        let Some(file) = self.shared.env.urgent.run(read).await? else {
            return self.visit(move |replica| replica.miss_file(&name)).await.map(|()| stream::empty().boxed());
        };
        Ok(transfer::packets(vec![(Some(name), file)]).map(Ok).boxed())
    }

    /// Streams the files or the snapshot that another replica has asked for.
    pub async fn send(&self, wanted: Wanted) -> Result<Packets> {
        match wanted {
            Wanted::Files(names) => {
                let shard = self.clone();
                Ok(stream::iter(names).then(move |name| shard.clone().send_file(name)).try_flatten().boxed())
            }
            Wanted::Snapshot { has } => self.visit(|replica| replica.snapshot(has)).await.map(|encode| encode()),
        }
    }
}
