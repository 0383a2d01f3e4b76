//! The functions that take locks or draw from sequences, and the row locks of one run of a statement.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use windrow_catalog::{Address, Command, NamedSequence, ObjectId, Role, id_as_oid};
use windrow_cluster::{Drafts, Namespace, Table};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_interpreter::Services;
use windrow_shard::Timestamp;
use windrow_shard::locks::{KeySpan, LockMode};
use windrow_sql::plan::RowLocking;
use windrow_syntax::ast::Waiting;
use windrow_values::Datum;

use crate::defaults::exhausted;
use crate::isolation::run_again;
use crate::locks::{Locked, Object, ObjectRequest, RowRequest, Rows, Taken, blockers_of};
use crate::run::Caller;

/// Keys of one shard that a statement lists for FOR UPDATE and its kin. Past that it keeps only their span.
const LISTED_KEYS_MAX: usize = 16 << 10;

/// The keys that are wanted on one shard.
#[derive(Default)]
struct WantedKeys {
    keys: Vec<Vec<u8>>,
    /// Only the least and the greatest are kept.
    is_span: bool,
}

/// The rows that one locking clause has selected from one table.
pub struct Wanted {
    pub table: Arc<Table>,
    pub mode: LockMode,
    pub waiting: Waiting,
    shards: BTreeMap<usize, WantedKeys>,
}

impl Wanted {
    pub fn into_parts(self) -> Vec<(usize, Rows<'static>)> {
        let rows = |WantedKeys { mut keys, is_span }| {
            keys.sort_unstable();
            keys.dedup();
            if is_span {
                Rows::Span(KeySpan { last: keys.last().cloned(), first: keys.swap_remove(0) })
            } else {
                Rows::Keys(keys)
            }
        };
        self.shards.into_iter().map(|(place, keys)| (place, rows(keys))).collect()
    }
}

/// What a run has asked for so far.
#[derive(Default)]
pub struct Asked {
    pub wanted: BTreeMap<(ObjectId, LockMode, Waiting), Wanted>,
    /// What SKIP LOCKED has met in the rows that it has locked.
    pub locked: Locked,
    /// The session's advisory locks that it has taken, which it gives up if it is to run again.
    pub advisory: Vec<(Object, LockMode)>,
    pub needs_more_skips: bool,
}

pub struct RunServices {
    pub caller: Caller,
    pub names: Namespace,
    pub snapshot: Timestamp,
    pub drafts: Drafts,
    /// The snapshot is the statement's own, so a row that has changed since was locked while the statement ran.
    pub is_fresh: bool,
    /// This node's copy of the catalog has every `setval` that came before the statement.
    pub is_catalog_current: AtomicBool,
    pub locks_rows: bool,
    pub skips_max: usize,
    pub asked: Mutex<Asked>,
}

impl RunServices {
    fn sequence(&self, name: &Datum) -> Result<Arc<NamedSequence>> {
        if let Datum::Text(name) = name {
            return self.names.sequence(&windrow_syntax::dotted_name(name)?);
        }
        let found = self.names.tables.sequences().find(|own| i64::from(id_as_oid(own.sequence.origin())) == name.int());
        found
            .cloned()
            .ok_or_else(|| SqlState::WRONG_OBJECT_TYPE.error(format_args!("relation {} is not a sequence", name.int())))
    }

    async fn refresh_catalog(&self) -> Result<()> {
        if !self.is_catalog_current.load(SeqCst) {
            self.caller.node.catalog.timestamp().await?;
            self.is_catalog_current.store(true, SeqCst);
        }
        Ok(())
    }

    async fn call_on_sequence(&self, function: &str, arguments: &[Datum]) -> Result<Datum> {
        let Caller { node, handle, .. } = &self.caller;
        let own = self.sequence(&arguments[0])?;
        let sequence = &own.sequence;
        if ["nextval", "setval"].contains(&function) {
            handle.account.require(Role::Write, &node.catalog)?;
            if self.caller.settings.is_read_only {
                return Err(SqlState::READ_ONLY.error("the transaction is read-only"));
            }
        }
        if function != "currval" {
            self.refresh_catalog().await?;
        }
        match function {
            "nextval" => {
                let values = node.catalog.next_values(sequence, 1).await?;
                if values.count == 0 {
                    return Err(exhausted(format_args!("sequence {}", quoted(&own.name)), sequence));
                }
                handle.note_drawn(sequence.origin(), values.next);
                Ok(values.next.into())
            }
            "setval" => {
                let last = arguments[1].int();
                let is_called = arguments.get(2).is_none_or(Datum::is_true);
                if !(sequence.least()..=sequence.most()).contains(&last) {
                    return Err(SqlState::OUT_OF_RANGE
                        .error(format_args!("{last} is out of bounds for sequence {}", quoted(&own.name))));
                }
                node.catalog.require_locks("setval").await?;
                node.catalog.propose(Command::SetCounter { sequence: sequence.id, last, is_called }).await?;
                if is_called {
                    handle.drawn.lock().0.insert(sequence.origin(), last);
                }
                Ok(last.into())
            }
            "currval" => handle.drawn.lock().0.get(&sequence.origin()).map(|value| (*value).into()).ok_or_else(|| {
                SqlState::NOT_NOW
                    .error(format_args!("currval of sequence {} is not yet defined in this session", quoted(&own.name)))
            }),
            _ => {
                let counter = node.catalog.counter(sequence).await;
                Ok((counter.is_called || function == "windrow_sequence_value").then_some(counter.last).into())
            }
        }
    }

    fn last_value(&self) -> Result<Datum> {
        let (values, last) = &*self.caller.handle.drawn.lock();
        let exists = |origin: &ObjectId| self.names.tables.sequences().any(|own| own.sequence.origin() == *origin);
        let value = last.filter(exists).and_then(|origin| values.get(&origin));
        value
            .map(|value| (*value).into())
            .ok_or_else(|| SqlState::NOT_NOW.error("lastval is not yet defined in this session"))
    }

    async fn call_on_advisory_lock(&self, function: &str, arguments: &[Datum]) -> Result<Datum> {
        let Caller { node, locker, settings, .. } = &self.caller;
        let object = match arguments {
            [key] => Object::Advisory { key: key.int(), is_pair: false },
            [high, low] => Object::Advisory { key: high.int() << 32 | low.int() & 0xFFFF_FFFF, is_pair: true },
            _ => {
                locker.unlock_session().await;
                return Ok("".into());
            }
        };
        let mode = if function.ends_with("_shared") { LockMode::Share } else { LockMode::Exclusive };
        if function.contains("unlock") {
            let was_held = locker.unlock_object(object, mode).await;
            if !was_held {
                self.caller
                    .handle
                    .notices
                    .lock()
                    .push(SqlState::WARNING.error("the session does not hold that advisory lock"));
            }
            return Ok(was_held.into());
        }
        node.catalog.require_locks("an advisory lock").await?;
        let waits = !function.contains("_try_");
        let outlives_transaction = !function.contains("_xact_");
        let request = ObjectRequest { object: object.clone(), mode, waits, is_firm: true, outlives_transaction };
        let is_taken = locker.lock_object(request, settings).await? != Taken::Not;
        if is_taken && outlives_transaction {
            self.asked.lock().advisory.push((object, mode));
        }
        Ok(if waits { "".into() } else { is_taken.into() })
    }
}

impl Services for RunServices {
    fn call(self: Arc<Self>, function: &'static str, arguments: Vec<Datum>) -> BoxFuture<'static, Result<Datum>> {
        Box::pin(async move {
            match function {
                "lastval" => self.last_value(),
                "pg_blocking_pids" => {
                    Ok(Box::pin(blockers_of(&self.caller.node, arguments[0].int())).await.into_iter().collect())
                }
                _ if function.contains("advisory") => Box::pin(self.call_on_advisory_lock(function, &arguments)).await,
                _ => self.call_on_sequence(function, &arguments).await,
            }
        })
    }

    fn want_row(&self, RowLocking { table, mode, waiting, .. }: &RowLocking, Address { key, shard }: Address) {
        if !self.locks_rows {
            return;
        }
        let mut asked = self.asked.lock();
        let new = || Wanted { table: table.clone(), mode: *mode, waiting: *waiting, shards: BTreeMap::new() };
        let wanted =
            asked.wanted.entry((table.id, *mode, *waiting)).or_insert_with(new).shards.entry(shard).or_default();
        wanted.keys.push(key);
        if wanted.keys.len() > LISTED_KEYS_MAX {
            wanted.keys = [wanted.keys.iter().min(), wanted.keys.iter().max()].into_iter().flatten().cloned().collect();
            wanted.is_span = true;
        }
    }

    fn try_row(self: Arc<Self>, locking: &RowLocking, address: Address) -> BoxFuture<'static, Result<bool>> {
        let RowLocking { table, mode, .. } = locking.clone();
        Box::pin(async move {
            if !self.locks_rows {
                return Ok(true);
            }
            let request = RowRequest {
                table: &table,
                mode,
                waiting: Waiting::SkipLocked,
                is_explicit: true,
                holds_few_only: false,
                skips_changed: self.is_fresh,
                earlier_runs: 0,
                snapshot: self.snapshot,
                settings: &self.caller.settings,
                drafts: &self.drafts,
            };
            let locked =
                self.caller.locker.lock_rows(&request, vec![(address.shard, Rows::Keys(vec![address.key]))]).await?;
            self.asked.lock().locked.add(locked);
            Ok(!locked.is_partial)
        })
    }

    fn skips_max(&self) -> usize {
        self.skips_max
    }

    fn ask_for_more_skips(&self) -> Error {
        self.asked.lock().needs_more_skips = true;
        run_again()
    }
}
