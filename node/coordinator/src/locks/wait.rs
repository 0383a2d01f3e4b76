//! Waiting for a lock: the timeout, passing holders, and finding deadlocks.
//!
//! A waiter asks for its lock again and again, keeping its place, and in between looks at a [census](super::census).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use windrow_codec::{Diagnostics, Error, Result, SqlState};
use windrow_rpc::Health;
use windrow_shard::locks::{LockMode, LockRequest, Owner};
use windrow_sql::Settings;

use super::Locker;
use super::census::{Census, Report, Subject, Wait};

/// How long the first call for a lock waits. Each further one waits twice as long, up to the limit.
const FIRST_PATIENCE: Duration = Duration::from_millis(10);
const PATIENCE_MAX: Duration = Duration::from_millis(100);
/// How long a holder must have been idle to be passed.
const IDLE_TIME_MIN: Duration = Duration::from_secs(1);

/// The members of a cycle, each with the step that it waits for.
type Cycle = Vec<(Owner, u64)>;

pub struct Waiter<'a> {
    locker: &'a Locker,
    settings: &'a Settings,
    mode: LockMode,
    /// The lock is one that an ordinary statement takes, and not one that was asked for by name.
    may_pass: bool,
    /// `None` until it has had to wait.
    since: Option<Instant>,
    rounds: u32,
    /// A cycle, and the census that showed it. Nodes do not report at one instant, so it counts once seen twice.
    suspected: Option<(Cycle, Arc<Census>)>,
}

/// A chain of waiters from one of `blockers` back to `own`, all of whom pass `admits`.
fn cycle(census: &Census, own: Owner, blockers: &[Owner], admits: impl Fn(&Report, &Wait) -> bool) -> Option<Cycle> {
    let mut seen = BTreeSet::new();
    let mut path = Cycle::new();
    let mut stack = Vec::from_iter(blockers.iter().map(|owner| (0, *owner)));
    while let Some((depth, owner)) = stack.pop() {
        path.truncate(depth);
        if owner == own {
            return Some(path);
        }
        let waiting = census.get(&owner).and_then(|report| Some((report, report.wait.as_ref()?)));
        if let Some((_, wait)) = waiting.filter(|(report, wait)| admits(report, wait) && seen.insert(owner)) {
            path.push((owner, wait.step));
            stack.extend(wait.blockers.iter().map(|next| (depth + 1, *next)));
        }
    }
    None
}

impl<'a> Waiter<'a> {
    pub fn new(locker: &'a Locker, settings: &'a Settings, mode: LockMode, may_pass: bool) -> Self {
        Self { locker, settings, mode, may_pass, since: None, rounds: 0, suspected: None }
    }

    /// Whether it has yet to be blocked.
    pub fn is_new(&self) -> bool {
        self.rounds == 0
    }

    pub fn patience(&self) -> Duration {
        let usual = (FIRST_PATIENCE * 2u32.pow(self.rounds.min(8))).min(PATIENCE_MAX);
        let waited = self.since.map_or(Duration::ZERO, |since| since.elapsed());
        self.settings.lock_timeout.map_or(usual, |most| usual.min(most.saturating_sub(waited)))
    }

    pub fn check_timeout(&mut self) -> Result<()> {
        let patience = self.patience();
        let since =
            *self.since.get_or_insert_with(|| Instant::now().checked_sub(patience).unwrap_or_else(Instant::now));
        match self.settings.lock_timeout {
            Some(most) if since.elapsed() >= most => {
                Err(SqlState::LOCK_NOT_AVAILABLE.error("canceling statement due to lock timeout"))
            }
            _ => Ok(()),
        }
    }

    fn passes(&self, holder: Owner, subject: &Subject, census: &Census) -> bool {
        // Its commit will fail, if it gets to try.
        if !matches!(self.locker.node.catalog.peers.health(holder.node), Health::Up | Health::Stopping) {
            return self.may_pass;
        }
        census.get(&holder).is_some_and(|report| {
            let is_own_session = holder.node == self.locker.owner.node && report.id == self.locker.handle.id;
            let is_idle = report.idle.is_some_and(|time| time >= IDLE_TIME_MIN);
            let is_firm = subject.object().is_some_and(|object| report.firm.contains(object));
            is_own_session
                || self.may_pass && !self.settings.isolation.is_postgres && report.is_passable && is_idle && !is_firm
        })
    }

    fn deadlock(&self, cycle: &Cycle, census: &Census) -> Error {
        let others = cycle.iter().filter_map(|(owner, _)| census.get(owner)).map(|report| report.id);
        let own = self.locker.handle.id;
        let chain = Vec::from_iter([own].into_iter().chain(others).chain([own]).map(|id| id.to_string()));
        let fields = Diagnostics {
            detail: Some(format!("Each of these sessions waits for the next: {}.", chain.join(", "))),
            hint: Some("Nothing was stored. Run the whole transaction again.".into()),
            ..Diagnostics::default()
        };
        let state = if self.settings.isolation.is_postgres { SqlState::DEADLOCK } else { SqlState::CONFLICT };
        state.error("deadlock detected").with(fields)
    }

    /// Call when `request` has been blocked by these owners. It fails if the wait is to end, and may change the request.
    pub async fn blocked(&mut self, subject: Subject, request: &mut LockRequest, blockers: Vec<Owner>) -> Result<()> {
        self.check_timeout()?;
        self.rounds += 1;
        let locker = self.locker;
        let waited = self.since.map_or(Duration::ZERO, |since| since.elapsed());
        let began = {
            let mut state = locker.state.lock();
            let (step, is_jumping) = (request.step, request.jumps_queue);
            state.wait = Some(Wait {
                step,
                subject: subject.clone(),
                mode: self.mode,
                waited,
                blockers: blockers.clone(),
                is_jumping,
            });
            state.began
        };
        let census = locker.node.recent_census().await;
        request.passed.extend(blockers.iter().filter(|holder| self.passes(**holder, &subject, &census)));
        if !request.jumps_queue {
            // A cycle that passes through a queue ends when its members leave that order.
            request.jumps_queue = cycle(&census, locker.owner, &blockers, |_, _| true).is_some();
            return Ok(());
        }
        let is_older =
            |report: &Report, wait: &Wait| wait.is_jumping && (report.began, report.owner) < (began, locker.owner);
        match (cycle(&census, locker.owner, &blockers, is_older), &self.suspected) {
            (Some(_), Some((_, earlier))) if Arc::ptr_eq(earlier, &census) => {}
            (Some(found), Some((suspected, _))) if found == *suspected => return Err(self.deadlock(&found, &census)),
            (found, _) => self.suspected = found.map(|found| (found, census)),
        }
        Ok(())
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if !self.is_new() {
            self.locker.state.lock().wait = None;
        }
    }
}
