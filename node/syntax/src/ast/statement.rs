//! Whole statements: their kinds, and those that are about the session.

use super::{Definition, Name, Query};

#[derive(Debug)]
pub enum Statement {
    Query(Box<Query>),
    Explain { query: Box<Query>, analyzes: bool },
    Truncate(Truncate),
    Define(Box<Definition>),
    Copy(Box<Copy>),
    Command(Command),
}

#[derive(Debug)]
pub struct Truncate {
    pub tables: Vec<Name>,
    pub restarts_identity: bool,
    pub cascades: bool,
}

/// The modes of LOCK TABLE, weakest first.
pub const TABLE_LOCK_MODES: [&str; 8] = [
    "access share mode",
    "row share mode",
    "row exclusive mode",
    "share update exclusive mode",
    "share mode",
    "share row exclusive mode",
    "exclusive mode",
    "access exclusive mode",
];

/// Settings and their values, `None` for a default.
pub type Changes = Vec<(String, Option<String>)>;

/// A statement about the session.
#[derive(Debug)]
pub enum Command {
    Empty,
    /// With its tag, and the settings of the transaction.
    Begin(&'static str, Changes),
    Commit,
    Rollback,
    /// COMMIT AND CHAIN, or ROLLBACK AND CHAIN.
    Chain {
        commits: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// With `local` the changes last as long as the transaction.
    Set {
        tag: &'static str,
        changes: Changes,
        local: bool,
    },
    ResetAll,
    /// `mode` is a place in [`TABLE_LOCK_MODES`].
    Lock {
        tables: Vec<Name>,
        mode: usize,
        waits: bool,
    },
    /// With no `names`, all constraints.
    SetConstraints {
        names: Vec<Name>,
        defers: bool,
    },
    Show(String),
    /// `None` for all.
    Deallocate(Option<String>),
    DiscardAll,
    /// One that has nothing to do here, with its tag and the tables that must exist.
    Idle(&'static str, Vec<Name>),
}

impl Command {
    /// Whether it may run in a transaction that has failed.
    pub fn ends_failure(&self) -> bool {
        matches!(self, Self::Empty | Self::Commit | Self::Rollback | Self::Chain { .. } | Self::RollbackTo(_))
    }
}

#[derive(Debug)]
pub struct Copy {
    pub flow: Flow,
    pub options: Vec<(String, String)>,
}

#[derive(Debug)]
pub enum Flow {
    /// With no `columns`, all of them.
    In {
        table: Name,
        columns: Vec<String>,
    },
    Out(Box<Query>),
}
