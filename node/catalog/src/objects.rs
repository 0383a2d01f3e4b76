//! Schemas, views, types, indexes and checks, as the catalog holds them. Field names are part of the stored format.
//!
//! Stored SQL about a table writes `$n` for the column in slot `n - 1`, so that it outlives renaming.

use serde::{Deserialize, Serialize};
use windrow_shard::{ObjectId, ShardId, Timestamp, TxnId};

use crate::{Column, NamedSequence, User};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Object {
    Schema(String),
    View(View),
    User(User),
    Type(UserType),
    Sequence(NamedSequence),
    Change(SchemaChange),
}

/// The OID that tools know an object by. The next one is that of its array type or its constraint.
pub fn id_as_oid(id: ObjectId) -> u32 {
    16_384 + 2 * id.0 as u32
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserType {
    pub schema: String,
    pub name: String,
    pub kind: TypeKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TypeKind {
    Enum(std::sync::Arc<windrow_values::Enum>),
    Domain(Domain),
}

/// A type with constraints, which include those of any domain that it is built on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    pub oid: u32,
    pub name: String,
    pub base: windrow_values::Type,
    pub not_null: bool,
    /// A column's copy has none if the column has a default of its own.
    pub default: Option<String>,
    /// Each one's name and its SQL, which has `$1` for the value.
    pub checks: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub schema: String,
    pub name: String,
    pub sql: String,
    pub columns: Vec<Column>,
    pub reads: Vec<Pinned>,
    /// How many tables, views and types the query names. Only release 0.1.0 reads it.
    pub size: usize,
    /// The time zone in which its literals are read. Without one, that is the reader's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

/// A table or view as a view's query knows it, whatever has been renamed or added since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pinned {
    /// The parts of the name, as the view's query wrote it.
    pub written: Vec<String>,
    /// A view's id, or a table's [`origin`](crate::Definition::origin).
    pub id: ObjectId,
    /// The slots that the query may use, each with the name that the query knows it by.
    pub columns: Vec<(usize, String)>,
    /// The query's whole rows have the columns that the table has now, and not those listed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rows_follow: bool,
}

impl Pinned {
    /// The name of a column that the query does not use, but has to count, since it gives aliases by position.
    /// No user can write it, and no other column has it.
    pub fn placeholder(&self, slot: usize) -> String {
        format!("\u{1}{} {slot}", self.id.0)
    }

    pub fn uses(&self, slot: usize) -> bool {
        self.columns.iter().any(|(own, name)| *own == slot && !name.starts_with('\u{1}'))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub id: ObjectId,
    pub name: String,
    pub kind: IndexKind,
    pub method: String,
    /// The SQL of each key, and what follows it, such as ` DESC`.
    pub keys: Vec<(String, String)>,
    pub predicate: Option<String>,
    /// The slots of the columns that the index uses. They are its keys, unless it has `key_columns`.
    pub slots: Vec<usize>,
    /// The id of the hidden table that maps the index's keys to primary keys. Only a unique index has one, and only
    /// if the primary key does not already make it unique.
    pub entries: Option<ObjectId>,
    /// Its entries have JSONB with every number in its shortest spelling, so that equal documents collide. An index
    /// from release 0.1.0 tells `1.0` and `1.00` apart.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub trims_jsonb: bool,
    /// The stored types of the keys of a unique index that is partial, or on expressions. Empty for any other.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub key_columns: Vec<Column>,
    /// NULLS NOT DISTINCT.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub equates_nulls: bool,
    #[serde(default, skip_serializing_if = "Deferral::is_never")]
    pub deferral: Deferral,
}

impl Index {
    /// PostgreSQL's index methods, with their OIDs.
    pub const METHODS: [(&str, i64); 6] =
        [("btree", 403), ("hash", 405), ("gist", 783), ("gin", 2742), ("brin", 3580), ("spgist", 4000)];
    /// The most keys that an index may have, as in PostgreSQL.
    pub const KEYS_MAX: usize = 32;

    /// Whether it makes its `slots` unique in every row.
    pub fn is_unique_on_columns(&self) -> bool {
        self.kind != IndexKind::Plain && self.key_columns.is_empty()
    }

    /// How queries can use the index; `None` if it is only recorded in the catalog and never built.
    /// The primary key needs no index, and zones' bounds do BRIN's work.
    pub fn usage(&self) -> Option<IndexUse> {
        let are_trigrams = self.keys.iter().all(|(_, options)| options.to_ascii_lowercase().contains("_trgm_ops"));
        match self.method.as_str() {
            _ if self.kind == IndexKind::PrimaryKey && self.entries.is_none() => None,
            "btree" | "hash" => Some(IndexUse::Ordered),
            "gin" | "gist" if are_trigrams => Some(IndexUse::Trigrams),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum IndexUse {
    Ordered,
    Trigrams,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IndexKind {
    PrimaryKey,
    UniqueConstraint,
    Unique,
    Plain,
}

impl IndexKind {
    pub fn is_constraint(self) -> bool {
        matches!(self, Self::PrimaryKey | Self::UniqueConstraint)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub id: ObjectId,
    pub name: String,
    pub sql: String,
    pub slots: Vec<usize>,
    /// The time zone that `sql` is evaluated in.
    pub zone: String,
    /// NOT VALID: rows that were stored before the constraint was added may break it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unvalidated: bool,
}

/// When a constraint is checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deferral {
    /// At the end of each statement.
    #[default]
    Never,
    /// The same, unless a transaction defers it.
    Allowed,
    /// At COMMIT, unless a transaction asks for it sooner.
    Initially,
}

impl Deferral {
    pub fn is_never(&self) -> bool {
        *self == Self::Never
    }
}

/// A transaction that is changing the schema. Its new tables exist as hidden ones that are made for this object.
///
/// Its commit is the edit that sets `committed`, and its abort any that removes the object first. The object goes
/// once every shard has heard of the commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SchemaChange {
    pub txn: TxnId,
    /// Rises with each of its statements, and so does the schema's version.
    pub statements: u64,
    /// The commit timestamp, and the shards that have prepared.
    pub committed: Option<(Timestamp, Vec<ShardId>)>,
}
