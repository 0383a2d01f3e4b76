//! Locking rows.
//!
//! A few rows are locked by their keys. Many are locked as a span of each shard's keys, which spares those that others
//! have locked and this statement does not need. A statement asks all of its shards at once. If one is blocked, it
//! goes on in the order of the shards, so that two statements over the same rows do not deadlock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use windrow_catalog::Address;
use windrow_cluster::call::{AwaitHolders, Lock, Unlock};
use windrow_cluster::{Drafts, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::locks::{Blocked, KeySpan, LockMode, LockRequest, LockTarget};
use windrow_shard::{Changes, LockAnswer, Meeting, Timestamp};
use windrow_sql::Settings;
use windrow_syntax::ast::Waiting;

use super::Locker;
use super::book::Held;
use super::census::Subject;
use super::wait::Waiter;
use crate::isolation::start_over;

/// Rows of one statement that are locked by their keys.
const KEYS_MAX: usize = 16 << 10;
/// A statement of this many rows may find new ones each time that it runs again, and never catch up with their writers.
const WIDE_ROWS_MIN: usize = 256;

/// What a statement's locks cover on each shard.
#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Keys,
    Span,
    /// From its first key on, where new keys tend to come.
    OpenSpan,
    Shard,
}

/// The rows of one shard that a statement wants.
pub enum Rows<'a> {
    /// In order, and each once.
    Keys(Vec<Vec<u8>>),
    Changes(&'a Changes),
    Span(KeySpan),
}

pub struct RowRequest<'a> {
    pub table: &'a Arc<Table>,
    pub mode: LockMode,
    pub waiting: Waiting,
    /// As [`Held::is_explicit`].
    pub is_explicit: bool,
    /// If the rows are many, their present holders are waited for and no lock is kept.
    pub holds_few_only: bool,
    /// A row that has changed is left unlocked, as one that another holds is.
    pub skips_changed: bool,
    /// How often the statement has run before.
    pub earlier_runs: u32,
    pub snapshot: Timestamp,
    pub settings: &'a Settings,
    pub drafts: &'a Drafts,
}

/// What has happened to the rows after the snapshot.
#[derive(Clone, Copy, Default)]
pub struct Locked {
    pub has_changed: bool,
    /// A row in a span has changed, which need not be one of the statement's.
    pub span_has_changed: bool,
    /// A transaction that held a conflicting lock has committed.
    pub was_locked: bool,
    /// It is not known that none of the keys has a row.
    pub may_have_row: bool,
    /// Some of the rows have no lock: they were skipped, or too many.
    pub is_partial: bool,
}

impl Locked {
    pub fn add(&mut self, other: Self) {
        self.has_changed |= other.has_changed;
        self.span_has_changed |= other.span_has_changed;
        self.was_locked |= other.was_locked;
        self.may_have_row |= other.may_have_row;
        self.is_partial |= other.is_partial;
    }
}

/// The request to one shard.
struct Ask<'a> {
    place: usize,
    rows: Rows<'a>,
    request: LockRequest,
}

impl Rows<'_> {
    /// The rows at `addresses`, for each of their shards in order.
    pub fn by_shard(addresses: impl IntoIterator<Item = Address>) -> Vec<(usize, Self)> {
        let mut shards = BTreeMap::<usize, BTreeSet<Vec<u8>>>::new();
        addresses.into_iter().for_each(|Address { key, shard }| _ = shards.entry(shard).or_default().insert(key));
        shards.into_iter().map(|(place, keys)| (place, Self::Keys(keys.into_iter().collect()))).collect()
    }

    fn count(&self) -> usize {
        match self {
            Self::Keys(keys) => keys.len(),
            Self::Changes(changes) => changes.count(),
            Self::Span(_) => usize::MAX,
        }
    }

    fn keys(&self, table: &Table) -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        match self {
            Self::Keys(own) => keys.clone_from(own),
            Self::Changes(changes) => {
                for rows in changes.pieces(&table.definition.key) {
                    keys.extend(rows.map_err(|error| table.explain(error))?.into_iter().map(|row| row.key));
                }
            }
            Self::Span(_) => {}
        }
        Ok(keys)
    }

    fn span(&self, table: &Table) -> Result<KeySpan> {
        match self {
            Self::Keys(keys) => {
                Ok(KeySpan { first: keys.first().cloned().unwrap_or_default(), last: keys.last().cloned() })
            }
            Self::Changes(changes) => changes.span(&table.definition.key).map_err(|error| table.explain(error)),
            Self::Span(span) => Ok(span.clone()),
        }
    }

    /// Those of `keys` that are not wanted.
    fn lacking(&self, mut keys: Vec<Vec<u8>>, table: &Table) -> Result<Vec<Vec<u8>>> {
        keys.sort_unstable();
        keys.dedup();
        match self {
            Self::Keys(own) => Ok(keys.into_iter().filter(|key| own.binary_search(key).is_err()).collect()),
            Self::Changes(changes) => {
                changes.lacking(keys, &table.definition.key).map_err(|error| table.explain(error))
            }
            Self::Span(span) => Ok(keys.into_iter().filter(|key| !span.overlaps(key, key)).collect()),
        }
    }
}

impl Ask<'_> {
    /// Spares the keys that are in the way and not wanted, and says whether there were any.
    fn spare(&mut self, blocked: &mut Blocked, table: &Table) -> Result<bool> {
        let spared = self.rows.lacking(std::mem::take(&mut blocked.keys), table)?;
        let has_any = !spared.is_empty();
        self.request.target.keys.extend(spared);
        self.request.target.keys.sort_unstable();
        Ok(has_any)
    }
}

impl RowRequest<'_> {
    fn held(&self, step: u64) -> Held {
        Held { mode: self.mode, step, since: Some(self.snapshot), is_explicit: self.is_explicit }
    }

    fn reach(&self, rows: usize) -> Reach {
        let is_few = rows <= KEYS_MAX;
        let may_widen = rows >= WIDE_ROWS_MIN && !self.holds_few_only && self.waiting == Waiting::Wait;
        match if may_widen { self.earlier_runs + u32::from(!is_few) } else { 0 } {
            0 | 1 if is_few => Reach::Keys,
            0 | 1 => Reach::Span,
            2 | 3 => Reach::OpenSpan,
            _ => Reach::Shard,
        }
    }

    fn keeps(&self, target: &LockTarget) -> bool {
        target.span.is_none() || !self.holds_few_only
    }

    async fn call(&self, ask: &Ask<'_>, patience: Duration) -> Result<LockAnswer> {
        let route = &self.table.shards[ask.place];
        let request = ask.request.clone();
        let answer = match self.keeps(&request.target) {
            true => route.call(Lock { request, since: self.snapshot, patience }).await,
            false => route.call(AwaitHolders { request, patience }).await,
        };
        answer.map_err(|error| self.table.explain(error))
    }
}

impl Locker {
    /// What to ask one shard for; `None` if the locks that are held serve.
    fn target(
        &self,
        wanted: &RowRequest<'_>,
        place: usize,
        rows: &Rows<'_>,
        reach: Reach,
        locked: &mut Locked,
    ) -> Result<Option<LockTarget>> {
        let is_few = reach == Reach::Keys;
        let table = wanted.table;
        let held = wanted.held(0);
        let mut keys = if is_few { rows.keys(table)? } else { Vec::new() };
        let book = &mut self.state.lock().rows;
        if is_few {
            let count = keys.len();
            let shard = book.shard(table, place);
            keys.retain(|key| !shard.serves_key(key, &held));
            locked.may_have_row |= keys.len() < count;
            if keys.is_empty() {
                return Ok(None);
            } else if book.has_room_for(keys.len(), keys.iter().map(Vec::len).sum()) {
                return Ok(Some(LockTarget { keys, span: None }));
            }
        }
        locked.may_have_row = true;
        let shard = book.shard(table, place);
        // A transaction that has used up its keys a few at a time will go on so, and gets the whole shard.
        let target = match reach {
            _ if wanted.holds_few_only => LockTarget::of_span(rows.span(table)?),
            Reach::Span if shard.has_room_for_span() => LockTarget::of_span(rows.span(table)?),
            Reach::OpenSpan if shard.has_room_for_span() => {
                LockTarget::of_span(KeySpan { last: None, ..rows.span(table)? })
            }
            _ => LockTarget::everything(),
        };
        Ok(Some(target).filter(|target| !shard.serves_span(target, &held)))
    }

    fn new_row_step(&self, wanted: &RowRequest<'_>, place: usize) -> u64 {
        let mut state = self.state.lock();
        state.is_passable = !wanted.settings.isolation.is_postgres;
        let step = state.new_step();
        state.rows.shard(wanted.table, place).note_asked(step);
        step
    }

    fn note_granted(&self, wanted: &RowRequest<'_>, ask: Ask<'_>, meeting: Meeting) -> Locked {
        let LockRequest { target, step, .. } = ask.request;
        let book = &mut self.state.lock().rows;
        if !wanted.keeps(&target) {
            book.shard(wanted.table, ask.place).add_unlocked(
                LockTarget { keys: Vec::new(), ..target },
                step,
                wanted.snapshot,
            );
            return Locked { is_partial: true, ..Locked::default() };
        }
        let is_span = target.span.is_some();
        let mut held = wanted.held(step);
        // To PostgreSQL, a lock that has been given up is no conflict.
        if wanted.settings.isolation.is_postgres && !meeting.has_changed {
            held.since = held.since.max(Some(meeting.locked_at));
        }
        let draft = wanted.drafts.get(&wanted.table.id).and_then(|draft| draft.shards.get(&ask.place));
        let is_written = |key: &[u8]| draft.is_some_and(|draft| !matches!(draft.get(key), Ok(None)));
        book.add(wanted.table, ask.place, target, held, &is_written);
        Locked {
            has_changed: meeting.has_changed && !is_span,
            span_has_changed: meeting.has_changed && is_span,
            was_locked: meeting.locked_at > wanted.snapshot,
            may_have_row: meeting.has_row,
            is_partial: false,
        }
    }

    /// Gives up what one request may have got.
    async fn withdraw(&self, wanted: &RowRequest<'_>, ask: &Ask<'_>) {
        let step = ask.request.step;
        drop(wanted.table.shards[ask.place].call(Unlock { owner: self.owner, steps: step..step + 1 }).await);
    }

    /// Asks one shard until it grants the lock. `None` if the rows are to be skipped.
    async fn insist(&self, wanted: &RowRequest<'_>, ask: &mut Ask<'_>) -> Result<Option<Meeting>> {
        let table = wanted.table;
        let mut waiter = Waiter::new(self, wanted.settings, wanted.mode, true);
        let mut has_given_way = false;
        ask.request.waits = wanted.waiting == Waiting::Wait;
        loop {
            let is_span = ask.request.target.span.is_some();
            let patience = if is_span && ask.request.target.keys.is_empty() && waiter.is_new() {
                Duration::ZERO
            } else {
                waiter.patience()
            };
            match wanted.call(ask, patience).await? {
                LockAnswer::Granted(_) if has_given_way => return Err(start_over()),
                LockAnswer::Granted(meeting)
                    if wanted.skips_changed && (meeting.has_changed || meeting.locked_at > wanted.snapshot) =>
                {
                    self.withdraw(wanted, ask).await;
                    return Ok(None);
                }
                LockAnswer::Granted(meeting) => return Ok(Some(meeting)),
                LockAnswer::Committing => waiter.check_timeout()?,
                LockAnswer::NoRoom => {
                    self.withdraw(wanted, ask).await;
                    ask.request.step = self.new_row_step(wanted, ask.place);
                    ask.request.target = LockTarget::of_span(if wanted.holds_few_only {
                        ask.rows.span(table)?
                    } else {
                        KeySpan::default()
                    });
                }
                LockAnswer::Blocked(mut blocked) => match wanted.waiting {
                    _ if ask.spare(&mut blocked, table)? => {}
                    Waiting::SkipLocked => return Ok(None),
                    Waiting::NoWait => {
                        let name = quoted(&table.definition.full_name());
                        return Err(SqlState::LOCK_NOT_AVAILABLE
                            .error(format_args!("could not obtain lock on row in relation {name}")));
                    }
                    Waiting::Wait => {
                        let subject = Subject::rows_of(table, None);
                        Box::pin(waiter.blocked(subject, &mut ask.request, blocked.owners)).await?;
                        if ask.request.jumps_queue && !has_given_way {
                            has_given_way = Box::pin(self.give_way(ask.request.step)).await;
                        }
                    }
                },
            }
        }
    }

    /// Asks every shard at once, without waiting. Returns the requests from the first that was not granted on.
    async fn try_together<'a>(
        &self,
        wanted: &RowRequest<'_>,
        asks: Vec<Ask<'a>>,
        locked: &mut Locked,
    ) -> Result<Vec<Ask<'a>>> {
        let calls = Vec::from_iter(asks.iter().map(|ask| wanted.call(ask, Duration::ZERO)));
        let answers = join_all(calls).await;
        let mut left = Vec::new();
        for (ask, answer) in asks.into_iter().zip(answers) {
            match answer? {
                LockAnswer::Granted(meeting) if left.is_empty() => locked.add(self.note_granted(wanted, ask, meeting)),
                _ => left.push(ask),
            }
        }
        if let [_, later @ ..] = &mut left[..] {
            join_all(Vec::from_iter(later.iter().map(|ask| self.withdraw(wanted, ask)))).await;
            later.iter_mut().for_each(|ask| ask.request.step = self.new_row_step(wanted, ask.place));
        }
        Ok(left)
    }

    /// Locks the rows of each of `parts`, which has a table's shards in order.
    pub async fn lock_rows(&self, wanted: &RowRequest<'_>, parts: Vec<(usize, Rows<'_>)>) -> Result<Locked> {
        let reach = wanted.reach(parts.iter().map(|(_, rows)| rows.count()).fold(0, usize::saturating_add));
        let mut locked = Locked::default();
        let mut asks = Vec::new();
        for (place, rows) in parts {
            let Some(target) = self.target(wanted, place, &rows, reach, &mut locked)? else { continue };
            let step = self.new_row_step(wanted, place);
            let request = LockRequest {
                owner: self.owner,
                step,
                mode: wanted.mode,
                target,
                waits: false,
                passed: Vec::new(),
                jumps_queue: false,
            };
            asks.push(Ask { place, rows, request });
        }
        if asks.len() > 1 {
            asks = Box::pin(self.try_together(wanted, asks, &mut locked)).await?;
        }
        for mut ask in asks {
            match self.insist(wanted, &mut ask).await? {
                Some(meeting) => {
                    locked.may_have_row |= ask.request.target.span.is_some();
                    locked.add(self.note_granted(wanted, ask, meeting));
                }
                None => locked.is_partial = true,
            }
        }
        Ok(locked)
    }
}
