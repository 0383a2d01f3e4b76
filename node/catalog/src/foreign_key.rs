//! Foreign keys. Field names are part of the stored format.

use serde::{Deserialize, Serialize};
use windrow_shard::ObjectId;

use crate::{Deferral, Definition, Index};

/// A constraint of the child table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub id: ObjectId,
    pub name: String,
    pub slots: Vec<usize>,
    /// The parent's [`origin`](Definition::origin), and its slot for each of `slots`.
    pub parent: ObjectId,
    pub parent_slots: Vec<usize>,
    pub on_delete: Action,
    pub on_update: Action,
    /// The slots that ON DELETE SET NULL or SET DEFAULT names. Empty for all of them.
    pub slots_to_set: Vec<usize>,
    /// MATCH FULL: a row has NULL in all of `slots` or in none.
    pub matches_full: bool,
    pub deferral: Deferral,
    /// NOT VALID: rows that were stored before the constraint was added may have no parent.
    pub is_unvalidated: bool,
}

/// What becomes of the children of a row that is deleted, or gets another key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// There must be none when the constraint is checked, unless another row has the key by then.
    NoAction,
    /// There must be none when the statement ends.
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

/// What keeps the columns that a foreign key refers to unique.
pub enum ParentKey<'a> {
    /// They are the key that the rows are stored under.
    Own,
    /// They include that key, and others beside.
    Wider,
    /// A unique index with a table of entries.
    Index(&'a Index, ObjectId),
}

impl Definition {
    /// `None` unless a constraint that is checked at once is on exactly these slots.
    pub fn parent_key(&self, slots: &[usize]) -> Option<ParentKey<'_>> {
        let is_same = |own: &[usize]| own.len() == slots.len() && own.iter().all(|slot| slots.contains(slot));
        if is_same(&self.key) {
            return Some(ParentKey::Own);
        }
        let serves =
            |index: &&Index| index.is_unique_on_columns() && index.deferral.is_never() && is_same(&index.slots);
        let index = self.indexes.iter().find(serves)?;
        Some(index.entries.map_or(ParentKey::Wider, |entries| ParentKey::Index(index, entries)))
    }
}
