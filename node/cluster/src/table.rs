//! A table as statements use it: its definition, with the routes to its shards.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use windrow_catalog::{Definition, ObjectId};
use windrow_codec::{Error, Result, SqlState};
use windrow_common::error;
use windrow_shard::ShardError;

use crate::Route;
use crate::read::RecentReaders;

pub struct Table {
    pub id: ObjectId,
    pub definition: Arc<Definition>,
    /// The routes to the shards, in the order of the definition's hash ranges.
    pub shards: Vec<Arc<Route>>,
    /// The definition is one transaction's own, which other nodes do not have.
    pub is_uncommitted: bool,
    /// The indexes that queries can use, compiled when first needed. The type is erased, or the compiler
    /// would search all of the engine's expression types whenever it asks if a table may cross threads.
    pub indexes: OnceLock<Box<dyn Any + Send + Sync>>,
    /// The same for its CHECK constraints and domains.
    pub checker: OnceLock<Box<dyn Any + Send + Sync>>,
    pub(crate) recent_readers: RecentReaders,
}

impl Table {
    pub fn new(id: ObjectId, definition: Arc<Definition>, shards: Vec<Arc<Route>>) -> Arc<Self> {
        Self::of(id, definition, shards, false)
    }

    pub fn uncommitted(id: ObjectId, definition: Arc<Definition>, shards: Vec<Arc<Route>>) -> Arc<Self> {
        Self::of(id, definition, shards, true)
    }

    fn of(id: ObjectId, definition: Arc<Definition>, shards: Vec<Arc<Route>>, is_uncommitted: bool) -> Arc<Self> {
        Arc::new(Self {
            id,
            definition,
            shards,
            is_uncommitted,
            indexes: OnceLock::new(),
            checker: OnceLock::new(),
            recent_readers: RecentReaders::default(),
        })
    }

    /// The error for a statement that still uses this table, if it has been dropped or rewritten.
    pub fn error_after_drop(&self) -> Option<&Error> {
        self.shards.iter().find_map(|shard| shard.dropped.get())
    }

    pub fn is_dropped(&self) -> bool {
        self.error_after_drop().is_some()
    }

    /// Whether this hidden table held the entries of a unique index that is gone. Writes to it can be left out.
    pub fn is_dropped_index(&self) -> bool {
        self.definition.made_for.is_some() && self.is_dropped()
    }

    /// Turns an error from one of this table's shards into the error that a client receives.
    pub fn explain(&self, error: ShardError) -> Error {
        let error = self.definition.explain(error);
        match self.error_after_drop() {
            // Any other error would say that nothing was stored, also in the transaction's other tables.
            Some(dropped) if error.state() != SqlState::OUTCOME_UNKNOWN => dropped.clone(),
            _ => error,
        }
    }

    /// Collects the answers of several shards, each given with its position in `shards`.
    /// If some fail, returns the first error, which also names the other shards that are unavailable.
    pub fn gather<T>(&self, answers: Vec<(usize, Result<T, ShardError>)>) -> Result<Vec<T>> {
        let is_unavailable = |error: &ShardError| error::from_shard(error.clone()).state() == SqlState::UNAVAILABLE;
        let mut failed = answers.iter().filter_map(|(place, answer)| Some((*place, answer.as_ref().err()?)));
        let Some((_, first)) = failed.next() else {
            return Ok(answers.into_iter().filter_map(|(_, answer)| answer.ok()).collect());
        };
        let others = failed.filter(|(_, error)| is_unavailable(error)).map(|(place, _)| self.shards[place].id);
        let first = self.explain(first.clone());
        let others = windrow_common::text::listed(others);
        Err(if others.is_empty() {
            first
        } else {
            first.state().error(format!("{}; also unavailable: shard {others}", first.message()))
        })
    }
}
