//! A replica: its store, its Raft group and, while it leads, the writes in progress.
//!
//! It never waits. Slow work goes to a pool, and the result comes back as an [`Event`].

mod chores;
mod locks;
mod writes;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;
pub use chores::{Chore, Unsettled};
use chores::{Chores, Finished};
pub use locks::{Locks, Reservation};
use tokio::sync::{mpsc, oneshot};
pub use writes::Write;

use crate::consensus::Group;
use crate::handle::{Shared, Status};
use crate::pool::Pool;
use crate::store::command::{Command, for_each_row};
use crate::store::{Collisions, Store};
use crate::{Env, Result, ShardError, Timestamp, TxnId, Verdict, View};

/// What readers need of a leader. A restarted replica makes a new one.
pub struct Leader {
    pub view: ArcSwap<View>,
    pub locks: Locks,
    /// Set before its locks are dropped, so a reader that finds it unset afterwards has missed nothing.
    pub retired: AtomicBool,
}

/// Why a request was not done.
pub enum Refusal {
    /// It can be sent again once the holder has ended.
    Held(Arc<Reservation>),
    /// It can be sent again once the replica serves.
    NotServing,
    Failed(ShardError),
}

impl From<ShardError> for Refusal {
    fn from(error: ShardError) -> Self {
        Self::Failed(error)
    }
}

/// The verdict, for a request that ends a transaction.
pub type Answer = Result<Option<Verdict>, Refusal>;
pub type Reply = oneshot::Sender<Answer>;

/// The end of something that the replica started. Their number is bounded by what it starts.
pub enum Event {
    Durable,
    Stamped(Write, Result<Timestamp>, Reply),
    Checked(TxnId, Result<Command, Refusal>, Reply),
    Collided(Result<Collisions>),
    Finished(Finished),
}

pub struct Replica {
    env: Arc<Env>,
    shared: Arc<Shared>,
    dir: Arc<Path>,
    store: Store,
    group: Group,
    leader: Arc<Leader>,
    serving: bool,
    events: mpsc::UnboundedSender<Event>,
    /// Who waits for which log index. The handle bounds how many.
    proposals: VecDeque<(u64, Reply)>,
    /// The next record waits for its collisions. Meanwhile the view must not change.
    matching: bool,
    chores: Chores,
}

impl Replica {
    /// Loads the saved state, which blocks. The log after it is applied through events.
    pub fn open(shared: Arc<Shared>, events: mpsc::UnboundedSender<Event>) -> Result<Self> {
        let (env, config) = (shared.env.clone(), &shared.config);
        let dir: Arc<Path> = config.dir.as_path().into();
        let store = Store::open(env.clone(), dir.clone(), config.key_columns.clone(), config.replica)?;
        let durable = events.clone();
        let on_durable = move || drop(durable.send(Event::Durable));
        let group = Group::open(config.id, config.replica, store.position.clone(), env.log.clone(), on_durable)?;
        let mut logged = Vec::new();
        for entry in group.unsaved() {
            if let Some(Command::Prepare(prepare)) = Command::from_bytes(entry.data.clone())? {
                logged.push(prepare);
            }
        }
        store.remove_strays(&logged)?;
        let leader = Leader { view: store.view.clone().into(), locks: Locks::default(), retired: false.into() };
        let (leader, proposals, chores) = (leader.into(), VecDeque::new(), Chores::default());
        Ok(Self { env, shared, dir, store, group, leader, serving: false, events, proposals, matching: false, chores })
    }

    pub fn is_serving(&self) -> bool {
        self.serving
    }

    pub fn loaded_rows(&self, id: &[u8]) -> Option<u64> {
        self.store.ledger.loaded_rows(id)
    }

    /// After an error from this or from [`Self::advance`], the replica must be dropped.
    pub fn handle(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Durable => self.group.durable(),
            Event::Stamped(write, time, reply) => self.commit_at(write, time, reply),
            Event::Checked(_, Err(Refusal::Failed(error @ ShardError::SyncFailed { .. })), _) => return Err(error),
            Event::Checked(txn, prepare, reply) => self.propose_reserved(txn, prepare, reply),
            Event::Collided(collisions) => {
                self.matching = false;
                self.apply_next(Some(collisions?))?;
            }
            Event::Finished(finished) => self.chores.finished.push(finished),
        }
        Ok(())
    }

    /// Does all that can be done without waiting. Call it after each request and event.
    pub fn advance(&mut self) -> Result<()> {
        self.group.advance();
        while !self.matching && self.group.next_committed().is_some() {
            self.apply_next(None)?;
        }
        if !self.serving && self.group.is_serving() {
            self.start_serving()?;
        }
        if self.serving && !self.matching {
            self.do_chores()?;
            self.publish();
        }
        Ok(())
    }

    fn publish(&self) {
        if !Arc::ptr_eq(&self.leader.view.load(), &self.store.view) {
            self.leader.view.store(self.store.view.clone());
        }
    }

    fn apply_next(&mut self, collisions: Option<Collisions>) -> Result<()> {
        let Some(entry) = self.group.next_committed() else { return Ok(()) };
        let (index, bytes, command) = (entry.index, entry.data.len(), Command::from_bytes(entry.data.clone())?);
        if let Some(prepared) = command.as_ref().and_then(|command| self.store.needs_collisions(command))
            && collisions.is_none()
        {
            let (prepared, view) = (prepared.clone(), self.store.view.clone());
            self.spawn(|env| &env.urgent, move |_| prepared.collisions(&view), Event::Collided);
            self.matching = true;
            return Ok(());
        }
        self.store.position.advance_to(entry);
        self.group.applied();
        let Some(command) = command else { return Ok(()) };
        self.chores.note_record(bytes);
        self.shared.restless.store(true, SeqCst);
        // Its coordinator takes the commit timestamp once every shard has answered, so readers must wait from now.
        if let Command::Prepare(prepare) = &command
            && let Some(reservation) = self.leader.locks.get(prepare.txn)
        {
            reservation.may_commit_from(prepare.txn);
        }
        let ended = self.store.apply(command, collisions.unwrap_or_default())?;
        self.publish();
        if let Some((txn, _)) = ended {
            self.leader.locks.release(txn);
        }
        if let Some((_, reply)) = self.proposals.pop_front_if(|(awaited, _)| *awaited == index) {
            drop(reply.send(Ok(ended.map(|(_, verdict)| verdict))));
        }
        Ok(())
    }

    /// Open prepares hold their keys again before anyone can read or write.
    fn start_serving(&mut self) -> Result<()> {
        for (txn, prepared) in &self.store.prepared {
            let mut keys = Vec::new();
            for batch in &prepared.record.batches {
                keys.extend(self.keys_of(&batch.rows)?);
            }
            let reservation = Reservation::new(*txn, keys, prepared.files.concat());
            reservation.may_commit_from(*txn);
            self.leader.locks.reserve(&reservation);
        }
        self.publish();
        self.serving = true;
        self.shared.restless.store(true, SeqCst);
        self.shared.set_status(Status::Serving(self.leader.clone()));
        Ok(())
    }

    fn keys_of(&self, rows: &bytes::Bytes) -> Result<Vec<Arc<[u8]>>> {
        let mut keys = Vec::new();
        for_each_row(rows, &self.shared.config.key_columns, |key, _| {
            keys.push(key.into());
            Ok(())
        })?;
        Ok(keys)
    }

    /// Answers once the record is applied.
    pub fn propose(&mut self, command: Command, reply: Reply) {
        match self.group.propose(command.into_bytes()) {
            Ok(index) => self.proposals.push_back((index, reply)),
            // Raft refuses only a member that does not lead, whose reservations are void.
            Err(_) => drop(reply.send(Err(Refusal::NotServing))),
        }
    }

    /// Runs `job` on a pool. No successor of this replica opens the directory until it has ended.
    fn spawn<T: Send + 'static>(
        &self,
        pool: impl FnOnce(&Env) -> &Pool + Send + 'static,
        job: impl FnOnce(&Env) -> Result<T> + Send + 'static,
        event: impl FnOnce(Result<T>) -> Event + Send + 'static,
    ) {
        let (env, events, at_work) = (self.env.clone(), self.events.clone(), self.shared.jobs.clone().try_read_owned());
        tokio::spawn(async move {
            let for_job = env.clone();
            let result =
                pool(&env).run(move || at_work.map_err(|_| ShardError::stopped()).and_then(|_guard| job(&for_job)));
            drop(events.send(event(result.await)));
        });
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.leader.retired.store(true, SeqCst);
        self.shared.set_status(Status::Starting);
        self.leader.locks.all().iter().for_each(|reservation| self.leader.locks.release(reservation.txn));
    }
}
