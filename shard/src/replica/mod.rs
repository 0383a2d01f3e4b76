//! A replica: its store, its Raft group and, while it leads, the writes in progress.
//!
//! It never waits. Slow work goes to a pool, and the result comes back as an [`Event`].
//!
//! # Invariants
//!
//! - It serves only in the term in which it leads, and only after it has applied every record of earlier terms.
//! - A transaction has at most one reservation, and a key at most one holder. A write is proposed only while it holds
//!   its keys, and holds them until the record that ends it has been applied and published.
//! - A new leader reserves the keys of every open prepare before it admits a read or a write.
//! - Proposals are answered in the order of the log, each when its own record is applied. One that outlives its term
//!   gets no answer, since a later leader may yet commit it.
//! - The view does not change while a record's collisions are being found.

mod catch_up;
mod maintenance;
mod reservations;
mod shared;
mod unsettled;
mod write;
mod writes;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
pub use catch_up::Source;
use catch_up::{Fetch, Fetched};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
pub use maintenance::MaintenanceJob;
use maintenance::{Finished, Maintenance};
use parking_lot::RwLock;
use reservations::Claims;
pub use reservations::{Interest, Reservation, Reservations};
pub use shared::{Applied, OPEN_REQUESTS_MAX, ShardConfig, Shared, Status};
use tokio::sync::{mpsc, oneshot};
pub use unsettled::{OpenPrepare, Unsettled};
pub use write::{Premises, Write};

use crate::consensus::{Durability, Group, GroupConfig, NodeId, Position};
use crate::locks::{LockMarks, LockTable};
use crate::pool::Pool;
use crate::segment::{Segment, SegmentName};
use crate::store::command::{Command, for_each_row};
use crate::store::{Collisions, Snapshot, Store};
use crate::{Env, Op, Result, ShardError, Timestamp, TxnId, Verdict, View};

/// What readers need of a leader. Each term has its own.
pub struct Leader {
    pub term: u64,
    pub view: ArcSwap<View>,
    pub reservations: Reservations,
    pub locks: LockTable,
    /// It is about to hand over, and so reports no lock as granted.
    pub is_leaving: AtomicBool,
    pub lock_marks: Arc<RwLock<LockMarks>>,
    /// This is the only voter, so a read need not confirm leadership with a majority.
    pub alone: AtomicBool,
    /// A majority has confirmed this leader since this timestamp was issued. A later leader commits only above it, so
    /// reads at or below it need no further confirmation.
    pub confirmed_through: AtomicU64,
    /// Set on stepping down, before the reservations are released. So a reader that finds it unset afterwards missed no write.
    pub retired: AtomicBool,
}

impl Leader {
    fn new(term: u64, view: Arc<View>, store: &Store, env: &Env) -> Arc<Self> {
        Arc::new(Self {
            term,
            view: view.into(),
            reservations: Reservations::default(),
            locks: LockTable::new(env.lock_budget.clone()),
            is_leaving: false.into(),
            lock_marks: store.lock_marks.clone(),
            alone: false.into(),
            confirmed_through: 0.into(),
            retired: false.into(),
        })
    }

    pub fn is_confirmed_for(&self, snapshot: Timestamp) -> bool {
        self.alone.load(SeqCst) || snapshot.0 <= self.confirmed_through.load(SeqCst)
    }
}

/// Why a request was not done.
pub enum Refusal {
    /// A transaction holds one of the keys. The request can be sent again once that has ended.
    Held(Arc<Reservation>),
    /// This replica is not the serving leader. The request can be sent again to the one that is.
    NotServing,
    Failed(ShardError),
}

impl From<ShardError> for Refusal {
    fn from(error: ShardError) -> Self {
        Self::Failed(error)
    }
}

/// The answer to a request. It holds a verdict if the request ends a transaction.
pub type Answer = Result<Option<Verdict>, Refusal>;
pub type Reply = oneshot::Sender<Answer>;

/// The completion of work that the replica started. The channel needs no bound, since that work has one.
pub enum Event {
    Durable,
    /// A write has its commit timestamp. `term` is the one in which it reserved its keys.
    TimestampTaken {
        term: u64,
        write: Write,
        time: Result<Timestamp>,
        reply: Reply,
    },
    /// The files of a prepare have been checked and moved in. `term` is the one in which it reserved its keys.
    FilesChecked {
        term: u64,
        txn: TxnId,
        prepare: Result<Command, Refusal>,
        reply: Reply,
    },
    CollisionsFound(Result<Collisions>),
    Finished(Finished),
    Fetched(Result<Fetched>),
}

pub struct Replica {
    env: Arc<Env>,
    shared: Arc<Shared>,
    dir: Arc<Path>,
    store: Store,
    pub group: Group,
    /// The current term's leader state while `serving`, and an empty placeholder otherwise.
    leader: Arc<Leader>,
    serving: bool,
    /// The leader last published in `Status::Following`. The outer `None` means that none
    /// has been since it last served.
    following: Option<Option<NodeId>>,
    events: mpsc::UnboundedSender<Event>,
    /// Writes that wait for their commit timestamps. The actor polls them, so those that come together are
    /// proposed together.
    pub awaiting_timestamps: FuturesUnordered<BoxFuture<'static, Event>>,
    /// Replies that wait for a log index to be applied. `OPEN_REQUESTS_MAX` bounds their number.
    proposals: VecDeque<(u64, Reply)>,
    /// A pool is finding the next record's [`Collisions`]. Meanwhile the view must not change.
    is_finding_collisions: bool,
    /// Prepares whose files are being checked and moved in.
    prepares_being_checked: usize,
    maintenance: Maintenance,
    fetch: Option<Fetch>,
    /// A snapshot that has arrived. The replica must be dropped for it, and opened again.
    pub to_install: Option<Box<Snapshot>>,
    /// Files that the log names but that are missing or damaged. As a leader, this replica could never replicate them.
    lost: Vec<SegmentName>,
    /// Why the replica cannot go on. The next [`Self::advance`] fails with it.
    fatal_error: Option<ShardError>,
    /// Tells compactions to give up.
    dropped: Arc<AtomicBool>,
}

impl Replica {
    /// Loads the saved state, which blocks. The log after it is applied through events.
    pub fn open(shared: Arc<Shared>, events: mpsc::UnboundedSender<Event>) -> Result<Self> {
        let env = shared.env.clone();
        let config = &shared.config;
        let dir: Arc<Path> = config.dir.as_path().into();
        let is_founder = config.founders.voters.contains(&config.member);
        // A founding member starts at index 1 without a manifest.
        let stored = env.log.log().stored(config.slot)?;
        let first_index = u64::from(is_founder);
        let least_index = if stored.dropped() > first_index { stored.dropped() } else { 0 };
        let (store, saved) = Store::open(env.clone(), dir.clone(), config.key_columns.clone(), least_index)?;
        let position = match saved {
            Some(saved) if saved.members.version >= config.founders.version => saved,
            Some(saved) => Position { members: config.founders.clone(), ..saved },
            None if is_founder => Position::founding(config.founders.clone()),
            None => Position::default(),
        };
        let settings = GroupConfig {
            id: config.id.0,
            member: config.member,
            slot: config.slot,
            log: env.log.clone(),
            transport: env.network.clone(),
            seed: env.random(),
            campaigns_first: position.index == 1
                && stored.entries.is_empty()
                && config.founders.voters.first() == Some(&config.member),
            broadcasts_commits: false,
            standing: shared.standing.clone(),
        };
        let durable = events.clone();
        let group = Group::open(settings, position, move || drop(durable.send(Event::Durable)))?;
        let mut replica = Self {
            leader: Leader::new(0, store.view.emptied(), &store, &env),
            serving: false,
            following: None,
            awaiting_timestamps: FuturesUnordered::new(),
            proposals: VecDeque::new(),
            is_finding_collisions: false,
            prepares_being_checked: 0,
            maintenance: Maintenance::default(),
            fetch: None,
            to_install: None,
            lost: Vec::new(),
            fatal_error: None,
            dropped: Arc::default(),
            env,
            shared,
            dir,
            store,
            group,
            events,
        };
        for name in replica.logged_files()? {
            if crate::transfer::sound_file(&replica.env, &replica.dir, &name)?.is_none() {
                replica.lost.push(name);
            }
        }
        replica.remove_strays()?;
        Ok(replica)
    }

    /// The files named by records that have yet to be applied.
    fn logged_files(&self) -> Result<Vec<SegmentName>> {
        let named = self.group.unapplied().map(|entry| Command::files_named(&entry.data));
        Ok(named.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Deletes the segments that neither the state nor the log names. No background job may be running.
    fn remove_strays(&mut self) -> Result<()> {
        let has_arrived = !crate::transfer::arrived(&self.env, &self.dir)?.is_empty();
        self.maintenance.note_arrived(has_arrived);
        self.shared.needs_tick.fetch_or(has_arrived, SeqCst);
        let logged = self.logged_files()?;
        self.lost.retain(|name| logged.contains(name));
        self.group.set_barred_from_leading(!self.lost.is_empty() && !self.group.is_alone());
        // A later leader may replace the records that name these files, so sweep again later.
        if !logged.is_empty() {
            self.want_sweep();
        }
        self.store.remove_strays(&logged)
    }

    pub fn is_serving(&self) -> bool {
        self.serving
    }

    pub fn view(&self) -> Arc<View> {
        self.store.view.clone()
    }

    pub fn segments(&self) -> Vec<Arc<Segment>> {
        self.store.segments().cloned().collect()
    }

    pub fn damage(&self) -> Option<ShardError> {
        self.store.segments().find_map(|segment| segment.damage().cloned())
    }

    pub fn loaded_rows(&self, id: &[u8]) -> Option<u64> {
        self.store.ledger.loaded_rows(id)
    }

    /// After an error from this or from [`Self::advance`], the replica must be dropped.
    pub fn handle(&mut self, event: Event) -> Result<()> {
        if matches!(event, Event::FilesChecked { .. }) {
            self.prepares_being_checked -= 1;
            self.want_sweep();
        }
        match event {
            Event::Durable => self.group.durable(),
            Event::FilesChecked { prepare: Err(Refusal::Failed(error @ ShardError::SyncFailed { .. })), .. } => {
                return Err(error);
            }
            Event::TimestampTaken { term, reply, .. } | Event::FilesChecked { term, reply, .. }
                if !self.serving || term != self.leader.term =>
            {
                drop(reply.send(Err(Refusal::NotServing)));
            }
            Event::TimestampTaken { write, time, reply, .. } => self.commit_at(write, time, reply),
            Event::FilesChecked { txn, prepare, reply, .. } => {
                self.propose_reserved(txn, prepare, Durability::Synced, reply);
            }
            Event::CollisionsFound(collisions) => {
                assert!(self.is_finding_collisions, "collisions are sought for one record at a time");
                self.is_finding_collisions = false;
                self.apply_next(Some(collisions?))?;
            }
            Event::Finished(finished) => self.maintenance.finished.push(finished),
            Event::Fetched(fetched) => {
                self.want_sweep();
                self.fetched(fetched)?;
            }
        }
        Ok(())
    }

    /// Does all that can be done without waiting. Call it after each request and event.
    pub fn advance(&mut self) -> Result<()> {
        if let Some(error) = self.fatal_error.take() {
            return Err(error);
        }
        self.group.advance();
        if self.serving && !(self.group.is_serving() && self.group.term() == self.leader.term) {
            self.resign();
            self.want_sweep();
        }
        while !self.is_finding_collisions && self.group.next_committed().is_some() {
            self.apply_next(None)?;
            // A change of members may have committed more, or have messages to send.
            if self.group.next_committed().is_none() {
                self.group.advance();
            }
        }
        if !self.serving && self.group.is_serving() {
            self.start_serving()?;
        } else if !self.serving && !self.group.is_alone() && self.following != Some(self.group.leader()) {
            self.following = Some(self.group.leader());
            self.shared.set_status(Status::Following(self.group.leader()));
        }
        if !self.is_finding_collisions {
            self.maintain()?;
            self.publish();
        }
        Ok(())
    }

    fn publish(&self) {
        if self.serving {
            self.leader.alone.store(self.group.is_alone(), SeqCst);
            if !Arc::ptr_eq(&self.leader.view.load(), &self.store.view) {
                self.leader.view.store(self.store.view.clone());
            }
        }
        let entry = self.group.position().entry();
        let is_current = |old: &Applied| old.entry == entry && Arc::ptr_eq(&old.view, &self.store.view);
        if !self.shared.applied.read().as_ref().is_some_and(is_current) {
            let applied = Applied { entry, view: self.store.view.clone(), last_commit: self.store.last_commit };
            // The old view is dropped outside the lock, since that may free a memtable.
            let old = self.shared.applied.write().replace(applied);
            self.shared.has_applied.notify_waiters();
            drop(old);
        }
    }

    fn apply_next(&mut self, collisions: Option<Collisions>) -> Result<()> {
        let Some(entry) = self.group.next_committed() else { return Ok(()) };
        let index = entry.index;
        let bytes = entry.data.len();
        let command = Command::from_bytes(entry.data.clone())?;
        if let Some(prepared) = command.as_ref().and_then(|command| self.store.needs_collisions(command))
            && collisions.is_none()
        {
            let prepared = prepared.clone();
            let view = self.store.view.clone();
            self.spawn(|env| &env.urgent, move |_| prepared.collisions(&view), Event::CollisionsFound);
            self.is_finding_collisions = true;
            return Ok(());
        }
        self.group.applied()?;
        let Some(command) = command else {
            self.publish();
            return Ok(());
        };
        self.maintenance.note_record(bytes);
        self.shared.needs_tick.store(true, SeqCst);
        // The coordinator takes the commit timestamp once every shard has answered, so readers must wait from now on.
        if let Command::Prepare(prepare) = &command
            && let Some(reservation) = self.leader.reservations.get(prepare.txn())
        {
            reservation.may_commit_from(prepare.txn().began_at());
        }
        let ended = self.store.apply(command, collisions.unwrap_or_default())?;
        self.publish();
        if let Some((txn, _)) = ended {
            self.leader.reservations.release(txn);
        }
        assert!(self.proposals.front().is_none_or(|(awaited, _)| *awaited >= index), "a proposal was passed over");
        if let Some((_, reply)) = self.proposals.pop_front_if(|(awaited, _)| *awaited == index) {
            drop(reply.send(Ok(ended.map(|(_, verdict)| verdict))));
        }
        Ok(())
    }

    /// Starts serving as leader. Open prepares reserve their keys again before anyone can read or write.
    fn start_serving(&mut self) -> Result<()> {
        assert!(self.proposals.is_empty(), "proposals end with their term");
        self.leader = Leader::new(self.group.term(), self.store.view.clone(), &self.store, &self.env);
        for (txn, prepared) in &self.store.prepared {
            let record = &prepared.record;
            let mut claims = Claims { locks: record.locks.clone(), clears: record.clears, ..Claims::default() };
            for (batch, files) in record.batches.iter().zip(&prepared.files) {
                self.claim(&mut claims, batch.op(), &batch.rows, files.iter().cloned())?;
            }
            let reservation = Reservation::new(*txn, claims);
            reservation.may_commit_from(txn.began_at());
            self.leader.reservations.reserve(&reservation);
        }
        self.serving = true;
        self.following = None;
        self.publish();
        self.shared.needs_tick.store(true, SeqCst);
        self.shared.set_status(Status::Serving(self.leader.clone()));
        Ok(())
    }

    /// Stops serving, and releases all reservations. Callers that wait for a proposal get no answer.
    fn resign(&mut self) {
        self.leader.retired.store(true, SeqCst);
        self.shared.set_status(Status::Starting);
        self.leader.reservations.all().iter().for_each(|reservation| self.leader.reservations.release(reservation.txn));
        self.leader.locks.clear();
        self.proposals.clear();
        self.serving = false;
        // The old leader's view would keep replaced files and memtables alive.
        self.leader = Leader::new(0, self.store.view.emptied(), &self.store, &self.env);
    }

    /// Adds one batch of a write to `claims`. The batch of its deletions must come last.
    fn claim(
        &self,
        claims: &mut Claims,
        op: Op,
        rows: &bytes::Bytes,
        files: impl Iterator<Item = Arc<Segment>>,
    ) -> Result<()> {
        let keys_before = claims.keys.len();
        let files_before = claims.files.len();
        for_each_row(rows, &self.shared.config.key_columns, |key, _| {
            claims.keys.push(key.into());
            Ok(())
        })?;
        claims.files.extend(files);
        if op == Op::Delete {
            claims.deleted_keys += claims.keys.len() - keys_before;
            claims.deleted_files += claims.files.len() - files_before;
        }
        Ok(())
    }

    /// Proposes a record, and replies once it is applied. Returns false if it is refused, as
    /// during a leadership transfer.
    fn propose(&mut self, command: Command, durability: Durability, reply: Reply) -> bool {
        let index = self.group.propose_as(command.into_bytes(), durability);
        match index {
            Some(index) => self.proposals.push_back((index, reply)),
            None => drop(reply.send(Err(Refusal::NotServing))),
        }
        index.is_some()
    }

    /// Runs `job` on a pool. No successor of this replica opens the directory until it has ended.
    fn spawn<T: Send + 'static>(
        &self,
        pool: impl FnOnce(&Env) -> &Pool + Send + 'static,
        job: impl FnOnce(&Env) -> Result<T> + Send + 'static,
        event: impl FnOnce(Result<T>) -> Event + Send + 'static,
    ) {
        let env = self.env.clone();
        let events = self.events.clone();
        let at_work = self.shared.jobs.clone().try_read_owned();
        let last_unsynced = self.group.last_unsynced();
        tokio::spawn(async move {
            // What a job saves must not be ahead of the log.
            env.log.sync_through(last_unsynced).await;
            let for_job = env.clone();
            let result =
                pool(&env).run(move || at_work.map_err(|_| ShardError::stopped()).and_then(|_guard| job(&for_job)));
            drop(events.send(event(result.await)));
        });
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.dropped.store(true, SeqCst);
        self.shared.applied.write().take();
        self.resign();
    }
}
