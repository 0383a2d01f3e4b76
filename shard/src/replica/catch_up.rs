//! The follower's side of replication: messages from its leader, and fetching the files that they name.
//!
//! An append that names files is held until those are durable here, so that acknowledging a record
//! vouches for its files too. Meanwhile further appends are dropped, and heartbeats pass.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::{Event, Replica, Shared};
use crate::consensus::{Entry, Envelope, NodeId};
use crate::segment::{Segment, SegmentId, SegmentName};
use crate::store::Snapshot;
use crate::store::command::Command;
use crate::transfer::{self, Packets, Wanted};
use crate::{Env, Result, ShardError, ShardId};

/// The pause after a fetch that failed.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Committed records that may wait to be applied before a follower takes no more.
const UNAPPLIED_RECORDS_MAX: u64 = 10_000;
/// A follower accepts no more records while it holds more than this many full memtables' worth of rows.
const FOLLOWER_MEMTABLES_MAX: usize = 4;

pub enum Fetched {
    /// The files have arrived, so the append that named them can be handled.
    Files(Envelope),
    /// This node no longer has the files, so a snapshot is needed.
    FilesGone(NodeId),
    Snapshot(Box<Snapshot>),
}

/// A fetch in progress. Dropping it cancels the fetch.
pub struct Fetch {
    _task: AbortOnDropHandle<()>,
    pub is_snapshot: bool,
}

/// Where a fetch comes from, and where it goes.
pub struct Source {
    env: Arc<Env>,
    dir: Arc<Path>,
    shard: ShardId,
    node: NodeId,
}

impl Source {
    pub fn new(shared: &Shared, node: NodeId) -> Self {
        Self { env: shared.env.clone(), dir: shared.config.dir.as_path().into(), shard: shared.config.id, node }
    }

    async fn receive(&self, wanted: Wanted) -> Result<Option<Bytes>> {
        transfer::receive(&self.env, &self.dir, self.env.network.fetch(self.node, self.shard, wanted)).await
    }

    async fn adopt(&self, names: Vec<SegmentName>) -> Result<Vec<SegmentName>> {
        let env = self.env.clone();
        let dir = self.dir.clone();
        self.env.urgent.run(move || transfer::adopt(&env, &dir, names)).await
    }

    async fn files(self, names: Vec<SegmentName>, held: Envelope) -> Result<Fetched> {
        let mut missing = self.adopt(names).await?;
        if !missing.is_empty() {
            self.receive(Wanted::Files(missing.clone())).await?;
            missing = self.adopt(missing).await?;
        }
        Ok(if missing.is_empty() { Fetched::Files(held) } else { Fetched::FilesGone(self.node) })
    }

    pub async fn snapshot(self, mut has: Vec<SegmentId>) -> Result<Box<Snapshot>> {
        has.extend(transfer::arrived(&self.env, &self.dir)?);
        let manifest = self.receive(Wanted::Snapshot { has }).await?.ok_or_else(transfer::cut_short)?;
        Ok(Snapshot::decode(&manifest)?.into())
    }
}

impl Replica {
    pub fn receive(&mut self, envelope: Envelope) -> Result<()> {
        if envelope.is_offer_of_lead() && self.shared.repairing.load(SeqCst) {
            return Ok(());
        }
        if envelope.is_append() {
            let is_behind = self.store.view.memtable_bytes() > FOLLOWER_MEMTABLES_MAX * self.env.tuning.memtable_bytes
                || self.is_finding_collisions
                    && self.group.commit_index() - self.group.position().index > UNAPPLIED_RECORDS_MAX;
            if self.is_fetching() || is_behind || !self.env.space().fits_backlog() {
                return Ok(());
            }
            let mut names = Vec::new();
            for record in envelope.records_after(self.group.commit_index(), self.group.term()) {
                names.extend(Command::files_named(record)?);
            }
            if !names.is_empty() {
                let source = Source::new(&self.shared, envelope.sender());
                self.start_fetch(false, source.files(names, envelope));
                return Ok(());
            }
        }
        if let Some(node) = self.group.step(envelope)
            && !self.is_fetching()
        {
            self.fetch_snapshot(node);
        }
        Ok(())
    }

    pub(super) fn is_fetching(&self) -> bool {
        self.fetch.is_some() || self.shared.repairing.load(SeqCst)
    }

    pub fn stop_fetching(&mut self) {
        self.fetch = None;
    }

    /// No checkpoint starts during the fetch, so the files that this replica reports having are not deleted.
    fn fetch_snapshot(&mut self, node: NodeId) {
        let has = self.store.segments().map(|segment| segment.id()).collect();
        self.start_fetch(true, Source::new(&self.shared, node).snapshot(has).map_ok(Fetched::Snapshot));
    }

    fn start_fetch(&mut self, is_snapshot: bool, fetch: impl Future<Output = Result<Fetched>> + Send + 'static) {
        let events = self.events.clone();
        let task = tokio::spawn(async move {
            let fetched = fetch.await;
            if fetched.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            drop(events.send(Event::Fetched(fetched)));
        });
        self.fetch = Some(Fetch { _task: AbortOnDropHandle::new(task), is_snapshot });
    }

    pub(super) fn fetched(&mut self, fetched: Result<Fetched>) -> Result<()> {
        // A repair has cancelled the fetch.
        if self.fetch.take().is_none() {
            return Ok(());
        }
        match fetched {
            Ok(Fetched::Files(held)) => _ = self.group.step(held),
            Ok(Fetched::FilesGone(node)) => self.fetch_snapshot(node),
            Ok(Fetched::Snapshot(snapshot)) if snapshot.index() > self.group.commit_index() => {
                self.to_install = Some(snapshot);
            }
            Ok(Fetched::Snapshot(_)) => {}
            Err(error @ ShardError::SyncFailed { .. }) => return Err(error),
            Err(error) => tracing::warn!(shard = self.shared.config.id.0, "catching up will be tried again: {error}"),
        }
        Ok(())
    }

    /// Handles a file that another replica wants but that is missing or damaged. That is
    /// harmless if it is no longer in use.
    pub fn miss_file(&mut self, name: &SegmentName) {
        const CAUSE: &str = "it is missing or fails its hash";
        let is_named = |entry: &Entry| Command::files_named(&entry.data).is_ok_and(|names| names.contains(name));
        if let Some(segment) = self.store.segments().find(|segment| segment.name() == name) {
            segment.damaged(CAUSE);
        } else if self.group.unapplied().any(is_named) {
            // While this replica leads, no other can accept the record or any after it, so this one must stop.
            let path = name.id().path(&self.dir);
            crate::file::discard(&*self.env.disk, &path);
            self.fatal_error = Some(ShardError::corrupt(&path, CAUSE));
        }
    }

    /// Captures the present state for sending. Its files stay readable, even if they are compacted away meanwhile.
    pub fn snapshot(&self, has: Vec<SegmentId>) -> impl FnOnce() -> Packets + Send + use<> {
        let checkpoint = self.store.checkpoint(self.group.position().clone()).0;
        let has = std::collections::HashSet::<_>::from_iter(has);
        let env = self.env.clone();
        let lacking: Vec<_> = self.store.segments().filter(|segment| !has.contains(&segment.id())).cloned().collect();
        // Check hashes before sending, so that a damaged file is repaired rather than refused by the receiver forever.
        let check = |segment: Arc<Segment>| match segment.guarded(|| segment.name().matches(segment.file())) {
            true => Ok(transfer::packets(vec![(Some(segment.name().clone()), segment.file().clone())]).map(Ok)),
            false => Err(segment.damaged("it fails its hash")),
        };
        move || {
            let files = stream::iter(lacking).then(move |segment| {
                let env = env.clone();
                async move { env.urgent.run(move || check(segment)).await }
            });
            // The manifest goes last, so that a receiver that has it also has all of its files.
            files.try_flatten().chain(transfer::packets(vec![(None, checkpoint.encode().into())]).map(Ok)).boxed()
        }
    }
}
