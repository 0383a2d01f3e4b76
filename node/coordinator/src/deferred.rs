//! The checks of constraints that wait for the end of a statement, or of the transaction.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, LazyLock};

use windrow_catalog::{Deferral, ObjectId};
use windrow_cluster::Namespace;
use windrow_codec::row::RecordBuilder;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Value, key};
use windrow_common::error::from_shard;
use windrow_shard::{Changes, Draft, Env, Net, Op, Stager};

use crate::transaction::Transaction;

/// Bytes of one constraint's values that stay in memory. Past that they go to files.
const MEMORY_BYTES_MAX: usize = 4 << 20;
/// Keys that a [`Gatherer`] remembers, so as to drop their repeats at once.
const RECENT_KEYS_MAX: usize = 64 << 10;
/// Writes that the actions of foreign keys may make for one statement.
const ACTIONS_MAX: usize = 1_000_000;

/// Gathers rows of values in bounded memory. Of those that agree in their first columns, one is kept.
pub struct Gatherer {
    stager: Stager,
    key_length: usize,
    recent: HashSet<Vec<u8>>,
    builder: RecordBuilder,
    record: Vec<u8>,
    key: Vec<u8>,
    rows: u64,
}

pub fn first_columns(count: usize) -> Vec<usize> {
    (0..count).collect()
}

impl Gatherer {
    pub fn new(env: &Arc<Env>, key_length: usize) -> Self {
        let stager = Stager::new(env.clone(), Op::Upsert, first_columns(key_length).into(), 1);
        let (recent, builder, record, key) = Default::default();
        Self { stager, key_length, recent, builder, record, key, rows: 0 }
    }

    pub fn push(&mut self, values: &[Value<'_>]) -> Result<()> {
        self.key.clear();
        values[..self.key_length].iter().for_each(|value| key::push(value.cell(), &mut self.key));
        if self.recent.contains(&self.key) {
            return Ok(());
        } else if self.recent.len() < RECENT_KEYS_MAX {
            self.recent.insert(self.key.clone());
        }
        values.iter().for_each(|value| self.builder.push(value.cell()));
        self.record.clear();
        self.builder.finish(&mut self.record)?;
        self.rows += 1;
        self.stager.push(0, &self.key, &self.record, self.rows);
        Ok(())
    }

    /// Call after each batch of rows.
    pub async fn make_room(&mut self) -> Result<()> {
        self.stager.spill_if_needed().await.map_err(from_shard)
    }

    /// `None` if it has no row.
    pub async fn finish(self) -> Result<Option<Changes>> {
        Ok(self.stager.finish().await.map_err(from_shard)?.pop().map(|(_, changes)| changes))
    }
}

/// What is to be checked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// The entries that a deferrable unique index has gained and lost. Its id is that of the table of entries.
    Entries,
    /// Values that children of a foreign key have got.
    Children,
    /// Values that its parents no longer have.
    Parents,
}

#[derive(Clone)]
struct Waiting {
    /// The origin of the table that has the constraint.
    table: ObjectId,
    key_length: usize,
    values: Draft,
}

/// By the id of each constraint.
#[derive(Clone, Default)]
pub struct Pending(BTreeMap<(Subject, ObjectId), Waiting>);

impl Pending {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn forget(&mut self, subject: Subject, id: ObjectId) {
        self.0.remove(&(subject, id));
    }
}

/// What SET CONSTRAINTS has said.
#[derive(Clone, Default)]
pub struct Deferrals {
    all: Option<bool>,
    named: BTreeMap<ObjectId, bool>,
}

impl Deferrals {
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Deferrals>> = LazyLock::new(Arc::default);
        NONE.clone()
    }

    /// What holds at the commit.
    pub fn all_immediate() -> Arc<Self> {
        Arc::new(Self { all: Some(false), named: BTreeMap::new() })
    }

    /// Defers these constraints, or has them checked at once. With no `names` it is about all.
    pub fn set(&mut self, names: &[Vec<String>], defers: bool, namespace: &Namespace) -> Result<()> {
        if names.is_empty() {
            *self = Self { all: Some(defers), named: BTreeMap::new() };
        }
        for parts in names {
            let Some((name, schema)) = parts.split_last() else { continue };
            let in_schema = |schema: &String| {
                let tables = namespace.tables.by_id.values().map(|table| &table.definition);
                let mut found = Vec::new();
                for table in tables.filter(|table| table.schema == *schema) {
                    let indexes = table
                        .indexes
                        .iter()
                        .filter(|it| it.kind.is_constraint())
                        .map(|it| (&it.name, it.id, it.deferral));
                    let checks = table.checks.iter().map(|it| (&it.name, it.id, Deferral::Never));
                    let keys = table.foreign_keys.iter().map(|it| (&it.name, it.id, it.deferral));
                    found.extend(indexes.chain(checks).chain(keys).filter(|(own, ..)| *own == name));
                }
                Some(found).filter(|found| !found.is_empty())
            };
            let found = schema.last().map_or_else(|| namespace.path.iter().find_map(in_schema), in_schema);
            let missing =
                || SqlState::UNDEFINED_OBJECT.error(format_args!("constraint {} does not exist", quoted(name)));
            for (_, id, deferral) in found.ok_or_else(missing)? {
                if deferral.is_never() && defers {
                    return Err(SqlState::WRONG_OBJECT_TYPE
                        .error(format_args!("constraint {} is not deferrable", quoted(name))));
                }
                self.named.insert(id, defers);
            }
        }
        Ok(())
    }

    fn defers(&self, id: ObjectId, deferral: Deferral) -> bool {
        !deferral.is_never() && self.named.get(&id).copied().or(self.all).unwrap_or(deferral == Deferral::Initially)
    }
}

impl Transaction {
    /// Keeps what `gatherer` has for a later check of a constraint of the table with this `origin`. With `Op::Delete`,
    /// its rows are entries that go.
    pub(super) async fn postpone(
        &mut self,
        key: (Subject, ObjectId),
        origin: ObjectId,
        op: Op,
        gatherer: Gatherer,
    ) -> Result<()> {
        let key_length = gatherer.key_length;
        let Some(changes) = gatherer.finish().await? else { return Ok(()) };
        let new = || Waiting { table: origin, key_length, values: Draft::default() };
        let values = &mut self.pending.0.entry(key).or_insert_with(new).values;
        let (env, columns) = (&self.caller.node.env, first_columns(key_length));
        values.add(op, changes, &columns).map_err(from_shard)?;
        match values.memory_bytes() > MEMORY_BYTES_MAX {
            true => Box::pin(values.spill(env, &columns)).await.map_err(from_shard),
            false => values.merge(env, &columns).await.map_err(from_shard),
        }
    }

    /// Call as a statement ends. It carries out the actions of foreign keys, and checks all that is not deferred.
    pub(super) async fn enforce_constraints(&mut self) -> Result<()> {
        let mut actions = 0;
        while let Some(action) = self.actions.pop_front() {
            actions += 1;
            if actions > ACTIONS_MAX {
                return Err(SqlState::TOO_COMPLEX
                    .error(format_args!("the statement's foreign keys take more than {ACTIONS_MAX} steps")));
            }
            Box::pin(self.act_on_children(action)).await?;
        }
        for ((subject, id), waiting) in self.pending.0.clone() {
            // A constraint that has been dropped needs no check.
            let table = self.scope.names.tables.table_by_origin(waiting.table).cloned();
            let definition = table.as_ref().map(|table| &table.definition);
            let index = definition.and_then(|it| it.indexes.iter().find(|index| index.entries == Some(id)));
            let key = definition.and_then(|it| it.foreign_keys.iter().find(|key| key.id == id));
            let terms = index.map(|it| (it.id, it.deferral)).or(key.map(|it| (it.id, it.deferral)));
            if !self.is_alone && terms.is_some_and(|(id, deferral)| self.deferrals.defers(id, deferral)) {
                continue;
            }
            self.pending.forget(subject, id);
            let columns = first_columns(waiting.key_length);
            let net: Net = waiting.values.net(&self.caller.node.env, &columns).await.map_err(from_shard)?;
            match (&table, key) {
                (Some(child), Some(key)) => Box::pin(self.check_parents(child, key, &net.changes, subject)).await?,
                _ if index.is_some() => Box::pin(self.settle_entries(id, &net)).await?,
                _ => {}
            }
        }
        Ok(())
    }
}
