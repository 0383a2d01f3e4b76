//! A transaction: a snapshot, and what has been written on top of it. No shard hears of a write before the commit,
//! only of its lock.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Address, ObjectId, Role};
use windrow_cluster::{Drafts, Namespace, ReadLog, Table};
use windrow_codec::Result;
use windrow_common::error::unsupported;
use windrow_interpreter::Scope;
use windrow_shard::{LoadId, Op, Premises};
use windrow_sql::{Isolation, Parameters, Settings, Statement};
use windrow_syntax::ast;
use windrow_values::Clock;

use crate::deferred::{Deferrals, Pending};
use crate::isolation::{is_run_again, is_start_over};
use crate::load::{Load, Staged, Target};
use crate::open_transactions::Snapshot;
use crate::references::ChildAction;
use crate::rewrites::Rewrites;
use crate::run::Caller;
use crate::schema_change::OpenChange;
use crate::schema_draft::SchemaDraft;
use crate::services::RunServices;
use crate::unread::is_final;
use crate::{BulkRows, Node, RowSet};

/// Rows that SKIP LOCKED can skip under a limit at first, and the factor by which that grows when they are too few.
const FIRST_SKIPS_MAX: usize = 32;
const SKIPS_GROWTH: usize = 16;
/// How often a statement may run before it no longer gives way in a deadlock.
const YIELDING_RUNS_MAX: u32 = 32;

/// A statement or load that writes or locks, in a form that can be run again.
pub enum Job<'a> {
    /// A write, or a query with FOR UPDATE or the like.
    Statement(&'a Statement, &'a Parameters),
    Truncate(&'a ast::Truncate),
    Bulk(&'a str, &'a BulkRows, Op),
    /// The rows of a stream.
    Load(&'a Staged<Target>),
    /// A change to the schema, and its text.
    Define(&'a ast::Definition, &'a str),
    /// Checks the constraints that are no longer deferred.
    Check,
}

/// When a transaction meets other writers of its rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Locking {
    /// At each write, by taking locks.
    Early,
    /// At the commit, which fails if one of them has a lock. It changes to `Early` for anything but one small write.
    Late,
    /// At the commit, since the cluster has yet to take up locks.
    Never,
}

/// All that a rollback to a savepoint, or running a statement again, undoes.
#[derive(Clone, Default)]
pub struct Work {
    drafts: Drafts,
    pending: Pending,
    schema: Option<Arc<SchemaDraft>>,
}

/// What holds for one statement, however often it runs.
#[derive(Default)]
pub struct Running {
    /// The step of its first lock.
    pub first_step: u64,
    /// The snapshot was taken for this statement, and no other has read at it.
    pub is_fresh: bool,
    /// The snapshot cannot move.
    pub is_pinned: bool,
    /// It is a stream, which keeps no lock on many rows if it is a transaction of its own.
    pub is_load: bool,
    /// It has locked every row of a write, and so knows that those are as its snapshot has them.
    pub has_locked_rows: bool,
    pub earlier_runs: u32,
    pub skips_max: usize,
    /// What the node's count of them was when the statement last looked at the schema.
    pub strong_releases: u64,
    pub services: Option<Arc<RunServices>>,
}

pub struct Transaction {
    pub caller: Caller,
    /// The first snapshot, which gives the transaction its id. `scope` has the one that it reads at now.
    pub snapshot: Arc<Snapshot>,
    pub scope: Scope,
    pub isolation: Isolation,
    pub(super) locking: Locking,
    /// The transaction has a single statement, so its last write is never read back and needs no draft.
    pub(super) is_alone: bool,
    /// The coordinator retries the transaction after a conflict, so the client does not see one.
    pub(super) retries_conflicts: bool,
    pub(super) running: Running,
    /// The transaction's only load and the entries of its unique indexes, if those have skipped the drafts.
    pub(super) undrafted: Vec<Staged>,
    /// The tables whose drafts have keys that the transaction has neither read, checked nor locked.
    pub(super) written_unread: BTreeSet<ObjectId>,
    /// Present if the transaction has [no real snapshot](crate::unread).
    pub(super) premises: Option<Premises>,
    /// The load id that the transaction commits under, with the load's table and row count.
    pub(super) load_id: Option<(Arc<Table>, LoadId, u64)>,
    /// The table that was last loaded.
    pub(super) loaded: Option<Arc<Table>>,
    /// The checks of constraints that have yet to be made, and which of them wait for the commit.
    pub(super) pending: Pending,
    pub(super) deferrals: Arc<Deferrals>,
    /// What foreign keys have yet to do before the statement ends.
    pub(super) actions: VecDeque<ChildAction>,
    pub(super) schema: Option<Arc<SchemaDraft>>,
    pub(super) change: Option<OpenChange>,
    /// A table that a lone statement has changed at once, and the last id before any index that it has made.
    pub(super) new_indexes: Option<(ObjectId, u64)>,
    /// Those of the statement that is running.
    pub(super) rewrites: Rewrites,
}

impl Transaction {
    pub async fn begin(caller: Caller, clock: Clock, is_alone: bool) -> Result<Self> {
        let isolation = caller.settings.isolation;
        if isolation.is_serializable || isolation.is_postgres && !is_alone {
            caller.node.catalog.require_locks("this isolation level").await?;
        }
        let strong_releases = caller.node.locks.objects.strong_releases();
        let snapshot = caller.node.transactions.snapshot().await?;
        // Only now does this node know of every change to the user.
        caller.handle.account.require(Role::Read, &caller.node.catalog)?;
        let mut transaction = Self::at(snapshot, caller, clock, is_alone);
        transaction.running.strong_releases = strong_releases;
        // What it reads matters to a commit that checks it, and to a snapshot that is to move.
        if isolation.is_serializable || !isolation.is_postgres && !is_alone {
            transaction.scope.reads = Some(ReadLog::default().into());
        }
        Ok(transaction)
    }

    pub(super) fn at(snapshot: Snapshot, caller: Caller, clock: Clock, is_alone: bool) -> Self {
        let catalog = &caller.node.catalog;
        // Read the tables only after the snapshot, so that they include every acknowledged change to the schema.
        let names = Namespace { tables: catalog.tables(), path: caller.settings.path.clone() };
        let scope = Scope {
            names,
            snapshot: snapshot.time,
            clock,
            drafts: Default::default(),
            executor: caller.settings.executor,
            spread: caller.settings.spread,
            surroundings: None,
            stores: Default::default(),
            known_row: None,
            reads: None,
            services: None,
        };
        caller.locker.begin_transaction(snapshot.time);
        let running = Running {
            first_step: caller.locker.next_step(),
            is_fresh: true,
            strong_releases: caller.node.locks.objects.strong_releases(),
            ..Running::default()
        };
        Self {
            isolation: caller.settings.isolation,
            locking: if catalog.has_locks() { Locking::Early } else { Locking::Never },
            caller,
            snapshot: snapshot.into(),
            scope,
            is_alone,
            retries_conflicts: false,
            running,
            undrafted: Vec::new(),
            written_unread: BTreeSet::new(),
            premises: None,
            load_id: None,
            loaded: None,
            pending: Pending::default(),
            deferrals: Deferrals::none(),
            actions: VecDeque::new(),
            schema: None,
            change: None,
            new_indexes: None,
            rewrites: Rewrites::default(),
        }
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.caller.node
    }

    /// Takes up what the session has set since the last statement.
    pub fn follow(&mut self, settings: &Arc<Settings>, deferrals: &Arc<Deferrals>) {
        if !Arc::ptr_eq(&self.caller.settings, settings) {
            self.caller.settings = settings.clone();
            self.scope.names.path = settings.path.clone();
        }
        if !Arc::ptr_eq(&self.deferrals, deferrals) {
            self.deferrals = deferrals.clone();
        }
    }

    pub fn work(&self) -> Work {
        Work { drafts: self.scope.drafts.clone(), pending: self.pending.clone(), schema: self.schema.clone() }
    }

    pub fn restore(&mut self, work: Work) {
        (self.scope.drafts, self.pending, self.schema) = (work.drafts, work.pending, work.schema);
        self.undrafted.clear();
        self.actions.clear();
    }

    pub fn has_written(&self) -> bool {
        !self.scope.drafts.is_empty() || !self.undrafted.is_empty() || self.schema.is_some()
    }

    /// Has a lone statement try without locks, which most do not need.
    pub(super) fn lock_late(&mut self) {
        if self.locking == Locking::Early {
            self.locking = Locking::Late;
        }
    }

    /// Fails unless the cluster has locks, which `what` needs, and has the transaction take them from now on.
    pub(super) async fn require_locks(&mut self, what: &str) -> Result<()> {
        if self.premises.is_some() {
            return Err(crate::unread::needs_snapshot());
        }
        self.node().catalog.require_locks(what).await?;
        self.locking = Locking::Early;
        Ok(())
    }

    /// Runs a job, and runs it again for as long as it meets others and can have a later snapshot.
    pub async fn run(&mut self, job: &Job<'_>) -> Result<RowSet> {
        self.caller.handle.account.require(Role::Write, &self.node().catalog)?;
        self.running.skips_max = FIRST_SKIPS_MAX;
        self.running.is_load = matches!(job, Job::Load(_));
        loop {
            let before = self.work();
            let may_give_way = self.running.earlier_runs < YIELDING_RUNS_MAX;
            self.caller.locker.let_give_way_from(may_give_way.then_some(self.running.first_step));
            let mut result = self.attempt(job).await;
            if result.is_ok() && !(self.actions.is_empty() && self.pending.is_empty()) {
                result = Box::pin(self.enforce_constraints()).await.and(result);
            }
            match result {
                Err(error) if is_start_over(&error) => self.caller.locker.release_from(self.running.first_step).await,
                Err(error) if is_run_again(&error) => {}
                result => return result,
            }
            self.restore(before);
            self.running.earlier_runs += 1;
            self.running.has_locked_rows = false;
            // A snapshot that is pinned may have an open portal, whose reads are noted with the statement's.
            self.scope.reads.iter().filter(|_| !self.running.is_pinned).for_each(|reads| reads.forget_statement());
            self.refresh_names()?;
            self.undo_services().await;
        }
    }

    /// Call before a statement runs again.
    pub(super) async fn undo_services(&mut self) {
        let Some(services) = self.running.services.take() else { return };
        let asked = std::mem::take(&mut *services.asked.lock());
        if asked.needs_more_skips {
            self.running.skips_max = self.running.skips_max.saturating_mul(SKIPS_GROWTH);
        }
        for (object, mode) in asked.advisory {
            Box::pin(self.caller.locker.unlock_object(object, mode)).await;
        }
    }

    async fn attempt(&mut self, job: &Job<'_>) -> Result<RowSet> {
        match job {
            Job::Statement(statement, parameters) => {
                let run = self.bind(statement, parameters, true).await?;
                if run.prepared.has_idle_lock && (!self.is_alone || self.isolation.is_postgres) {
                    return Err(unsupported("FOR UPDATE or FOR SHARE on anything but the rows of tables"));
                } else if !run.prepared.locks.is_empty() {
                    Box::pin(self.require_locks("FOR UPDATE")).await?;
                }
                let services = run.services.clone();
                let result = self.change(run, true).await;
                // The error may come from a row that is out of date once it is locked.
                if let (Err(error), Some(services)) = (&result, services)
                    && !is_run_again(error)
                    && !is_final(error)
                {
                    Box::pin(self.lock_selected(&services)).await?;
                }
                result
            }
            Job::Truncate(truncate) => Box::pin(self.truncate(truncate)).await,
            Job::Bulk(name, rows, op) => {
                Box::pin(self.bulk_insert(name, rows, *op)).await.map(|rows| RowSet::affected("", rows))
            }
            Job::Load(staged) => {
                // A stream of frames loses to any write of its keys since it began.
                self.running.is_pinned |= staged.isolated && !self.isolation.is_postgres;
                Box::pin(self.add_staged(Staged::clone(staged), true)).await.map(|()| RowSet::message(""))
            }
            Job::Define(definition, sql) => Box::pin(self.define(definition, sql)).await,
            Job::Check => Ok(RowSet::message("")),
        }
    }

    /// Starts a load. `defaulted` says which slots may take their default.
    pub fn load(&self, target: Target, op: Op, defaulted: impl Fn(usize) -> bool) -> Result<Load> {
        let mut load = Load::new(self.node(), &self.scope.names, self.scope.clock, target, op, defaulted)?;
        load.defaults.is_catalog_current = self.running.is_fresh;
        Ok(load)
    }

    pub async fn get_many(&self, table: &Table, addresses: &[Option<Address>]) -> Result<Vec<Option<Bytes>>> {
        if let ([Some(only)], Some(known)) = (addresses, &self.scope.known_row) {
            return known.at(table, only).map(|record| vec![record]).ok_or_else(crate::unread::needs_snapshot);
        }
        let addresses = Vec::from_iter(addresses.iter().map(Option::as_ref));
        Box::pin(table.get_each(&self.scope.drafts, &addresses, self.scope.snapshot)).await
    }

    /// The rows that the transaction sees under the keys of `rows`.
    pub(super) async fn olds(
        &self,
        table: &Table,
        shard: usize,
        rows: &[windrow_shard::Row],
    ) -> Result<Vec<Option<Bytes>>> {
        self.get_many(table, &rows.iter().map(|row| Some(Address { key: row.key.clone(), shard })).collect::<Vec<_>>())
            .await
    }
}
