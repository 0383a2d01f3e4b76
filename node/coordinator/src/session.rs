//! One connection's state: its settings, its transaction and its savepoints.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use windrow_catalog::Role;
use windrow_cluster::Namespace;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_sql::Settings;
use windrow_values::Clock;

use crate::Node;
use crate::activity::session_handle::{Interrupt, SessionHandle, Status};
use crate::activity::{Kind, Watch};
use crate::deferred::Deferrals;
use crate::locks::Locker;
use crate::run::Caller;
use crate::transaction::{Job, Transaction, Work};

/// Savepoints that a transaction holds at a time.
const SAVEPOINTS_MAX: usize = 1000;
/// How long a request waits for its change to the schema to leave the catalog.
const SETTLE_WAIT_MAX: Duration = Duration::from_secs(1);

/// A savepoint: the state that a rollback restores.
#[derive(Clone)]
struct Savepoint {
    work: Work,
    settings: Arc<Settings>,
    lasting: Arc<Settings>,
    deferrals: Arc<Deferrals>,
    /// The step of the first lock that was taken after it.
    step: u64,
}

/// A transaction block: from BEGIN to COMMIT, or from the first of several statements to the last.
pub(super) struct Block {
    /// `None` until the first statement that reads or writes.
    pub transaction: Option<Transaction>,
    pub status: Status,
    /// When the block began, in microseconds since the Unix epoch. `now()` gives this throughout the block.
    now: i64,
    /// The settings that remain after a commit: all but those that are local to the transaction.
    pub lasting: Arc<Settings>,
    pub deferrals: Arc<Deferrals>,
    /// The savepoints, oldest first. The first has no name, and marks the start of the block.
    marks: Vec<(String, Savepoint)>,
}

pub struct Session {
    pub(super) node: Arc<Node>,
    pub(super) handle: Arc<SessionHandle>,
    pub(super) settings: Arc<Settings>,
    /// What RESET goes back to.
    pub(super) initial: Arc<Settings>,
    pub(super) locker: Arc<Locker>,
    pub(super) block: Option<Block>,
}

/// Microseconds since the Unix epoch.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

pub(super) fn no_transaction() -> Error {
    SqlState::NO_TRANSACTION.error("there is no transaction in progress")
}

impl Session {
    pub fn new(node: Arc<Node>, handle: Arc<SessionHandle>) -> Self {
        let settings = handle.settings.load_full();
        Self {
            locker: Locker::new(node.clone(), handle.clone()),
            node,
            handle,
            initial: settings.clone(),
            settings,
            block: None,
        }
    }

    pub(super) fn clock(&self) -> Clock {
        self.settings.clock(self.block.as_ref().map_or_else(now, |block| block.now))
    }

    pub(super) fn names(&self) -> Namespace {
        let stored = self.node.catalog.tables();
        // If the transaction's changes no longer fit the schema, its next statement fails.
        let own = self.transaction().and_then(|transaction| transaction.schema.as_ref()?.laid_over(&stored).ok());
        Namespace { tables: own.unwrap_or(stored), path: self.settings.path.clone() }
    }

    pub(super) fn watch(&self, kind: Kind, text: Arc<str>) -> Watch {
        self.node.activity.watch(&self.handle, kind, text)
    }

    pub(super) fn notify(&self, notice: Error) {
        self.handle.notices.lock().push(notice);
    }

    pub(super) fn status(&self) -> Status {
        self.block.as_ref().map_or(Status::Idle, |block| block.status)
    }

    /// Fails the transaction. Its locks go at once, back to the last savepoint, since others may be waiting for them.
    async fn fail(&mut self) {
        self.locker.abandon_waits().await;
        match &mut self.block {
            Some(Block { status: Status::Implicit, .. }) => self.roll_back().await,
            Some(block) => {
                block.status = Status::Failed;
                let step = block.marks.last().map_or(0, |(_, mark)| mark.step);
                self.locker.release_from(step).await;
            }
            None => {}
        }
    }

    /// Call when a request ends. An error fails the transaction.
    pub async fn end_request<T>(&mut self, mut result: Result<T>) -> Result<T> {
        if let Err(error) = result {
            result = Err(self.names().tables.complete(error));
            Box::pin(self.fail()).await;
        }
        if self.block.is_none() {
            self.locker.release_from(0).await;
        }
        // It raises the schema's version. A write that met that would run again, and skip a value of its sequence.
        let settling = self.handle.settling.lock().take();
        if let Some(settling) = settling {
            drop(Box::pin(tokio::time::timeout(SETTLE_WAIT_MAX, settling)).await);
        }
        self.handle.note_busy(false);
        *self.handle.status.lock() = self.status();
        self.handle.end_shared_snapshot();
        if !Arc::ptr_eq(&self.handle.settings.load(), &self.settings) {
            self.handle.settings.store(self.settings.clone());
        }
        result
    }

    /// As [`Self::admit`], for work that opens no transaction block.
    pub(super) fn admit_alone(&mut self) -> Result<()> {
        self.admit(false)
    }

    /// Call before a statement: fails if the user may not read, or the transaction has failed. With `is_followed`, it
    /// opens an implicit block, since more statements come before the next [commit](Self::commit_implicit).
    pub(super) fn admit(&mut self, is_followed: bool) -> Result<()> {
        self.handle.check_alive()?;
        self.handle.account.require(Role::Read, &self.node.catalog)?;
        match self.status() {
            Status::Failed => Err(SqlState::ABORTED
                .error("current transaction is aborted, commands ignored until end of transaction block")),
            Status::Idle if is_followed => {
                self.open(Status::Implicit);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn admit_write(&self) -> Result<()> {
        self.handle.account.require(Role::Write, &self.node.catalog)?;
        if self.settings.is_read_only { Err(SqlState::READ_ONLY.error("the transaction is read-only")) } else { Ok(()) }
    }

    /// Commits what statements have done outside BEGIN.
    pub async fn commit_implicit(&mut self) -> Result<()> {
        if self.status() == Status::Implicit { self.commit(&self.handle.interrupt()).await } else { Ok(()) }
    }

    /// The open block's transaction, once it has begun to read.
    pub(super) fn transaction(&self) -> Option<&Transaction> {
        self.block.as_ref()?.transaction.as_ref()
    }

    /// The open block's transaction, ready for another statement.
    pub(super) async fn block_transaction(&mut self) -> Result<Option<&mut Transaction>> {
        let clock = self.clock();
        let caller = (self.block.is_some() && self.transaction().is_none()).then(|| self.caller());
        let Some(block) = &mut self.block else { return Ok(None) };
        if let Some(caller) = caller {
            self.locker.take_new_mutex();
            let transaction = block.transaction.insert(Box::pin(Transaction::begin(caller, clock, false)).await?);
            transaction.follow(&self.settings, &block.deferrals);
        } else if let Some(transaction) = &mut block.transaction {
            transaction.follow(&self.settings, &block.deferrals);
            transaction.begin_statement(clock).await?;
        }
        Ok(block.transaction.as_mut())
    }

    pub(super) fn caller(&self) -> Caller {
        Caller {
            node: self.node.clone(),
            handle: self.handle.clone(),
            settings: self.settings.clone(),
            locker: self.locker.clone(),
        }
    }

    /// A transaction for one statement.
    pub(super) async fn begin_alone(&self) -> Result<Transaction> {
        Transaction::begin(self.caller(), self.clock(), true).await
    }

    pub(super) fn open(&mut self, status: Status) {
        let new = || {
            let (settings, deferrals) = (self.settings.clone(), Deferrals::none());
            let start = Savepoint {
                work: Work::default(),
                lasting: settings.clone(),
                settings: settings.clone(),
                deferrals: deferrals.clone(),
                step: 0,
            };
            Block {
                transaction: None,
                status,
                now: now(),
                lasting: settings,
                deferrals,
                marks: vec![(String::new(), start)],
            }
        };
        self.block.get_or_insert_with(new).status = status;
    }

    pub(super) async fn commit(&mut self, interrupt: &Interrupt) -> Result<()> {
        let committed = self.commit_transaction(interrupt).await;
        match self.block.take_if(|_| committed.is_ok()) {
            Some(block) => self.settings = block.lasting,
            None => self.roll_back().await,
        }
        self.locker.release_from(0).await;
        committed
    }

    async fn commit_transaction(&mut self, interrupt: &Interrupt) -> Result<()> {
        if self.transaction().is_some_and(|transaction| !transaction.pending.is_empty())
            && let Some(transaction) = self.block_transaction().await?
        {
            transaction.deferrals = Deferrals::all_immediate();
            Box::pin(interrupt.guard(transaction.run(&Job::Check))).await?;
        }
        let Some(mut transaction) = self.block.as_mut().and_then(|block| block.transaction.take()) else {
            return Ok(());
        };
        // The user may have lost the role since the writes were made.
        if transaction.has_written() {
            self.handle.account.require(Role::Write, &self.node.catalog)?;
        }
        transaction.commit().await
    }

    /// Rolls back to the savepoint at this position in `marks`.
    async fn go_back(&mut self, place: usize) {
        let Some(block) = &mut self.block else { return };
        block.marks.truncate(place + 1);
        let Savepoint { work, settings, lasting, deferrals, step } = block.marks[place].1.clone();
        self.settings = settings;
        block.lasting = lasting;
        block.deferrals = deferrals;
        block.status = Status::InTransaction;
        if let Some(transaction) = &mut block.transaction {
            transaction.restore(work);
        }
        self.locker.release_from(step).await;
    }

    pub(super) async fn roll_back(&mut self) {
        self.go_back(0).await;
        self.block = None;
    }

    fn savepoint(&self, name: &str) -> Result<usize> {
        let block = self.block.as_ref().filter(|block| block.status != Status::Implicit).ok_or_else(no_transaction)?;
        let found = block.marks.iter().rposition(|(given, _)| given == name).filter(|place| *place > 0);
        found.ok_or_else(|| {
            SqlState::UNDEFINED_SAVEPOINT.error(format_args!("savepoint {} does not exist", quoted(name)))
        })
    }

    pub(super) fn add_savepoint(&mut self, name: &str) -> Result<()> {
        let block = self.block.as_mut().filter(|block| block.status != Status::Implicit).ok_or_else(no_transaction)?;
        if block.marks.len() > SAVEPOINTS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED
                .error(format!("a transaction holds at most {SAVEPOINTS_MAX} savepoints; release some")));
        }
        let mark = Savepoint {
            work: block.transaction.as_ref().map(Transaction::work).unwrap_or_default(),
            settings: self.settings.clone(),
            lasting: block.lasting.clone(),
            deferrals: block.deferrals.clone(),
            step: self.locker.next_step(),
        };
        block.marks.push((name.into(), mark));
        Ok(())
    }

    pub(super) fn release_savepoint(&mut self, name: &str) -> Result<()> {
        let place = self.savepoint(name)?;
        self.block.iter_mut().for_each(|block| block.marks.truncate(place));
        Ok(())
    }

    pub(super) async fn roll_back_to(&mut self, name: &str) -> Result<()> {
        self.go_back(self.savepoint(name)?).await;
        Ok(())
    }
}
