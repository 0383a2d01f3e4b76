//! Whole statements: those about the session, and those that change the schema.

use super::{Expr, Name, Query, Span, TypeName};

#[derive(Debug)]
pub enum Statement {
    Query(Box<Query>),
    Explain { query: Box<Query>, analyzes: bool },
    Truncate { tables: Vec<Name>, restarts_identity: bool },
    Define(Box<Definition>),
    Copy(Box<Copy>),
    Command(Command),
}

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
        matches!(self, Self::Empty | Self::Commit | Self::Rollback | Self::RollbackTo(_))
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

/// A statement that changes the schema.
#[derive(Debug)]
pub enum Definition {
    Schema {
        name: String,
        if_not_exists: bool,
    },
    Table(CreateTable),
    View(CreateView),
    Index(CreateIndex),
    Enum {
        name: Name,
        labels: Vec<String>,
    },
    Domain {
        name: Name,
        column: ColumnDefinition,
    },
    AlterTable {
        name: Name,
        if_exists: bool,
        changes: Vec<TableChange>,
    },
    /// ALTER TYPE … ADD VALUE. Without a neighbour the label goes last.
    AddLabel {
        name: Name,
        label: String,
        if_not_exists: bool,
        neighbour: Option<String>,
        is_before: bool,
    },
    Drop {
        kind: ObjectKind,
        names: Vec<Name>,
        if_exists: bool,
        cascades: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ObjectKind {
    Table,
    View,
    Index,
    Schema,
    Type,
    Domain,
}

#[derive(Debug, Default)]
pub struct CreateTable {
    pub name: Name,
    pub if_not_exists: bool,
    pub columns: Vec<ColumnDefinition>,
    pub constraints: Vec<Constraint>,
    pub options: Vec<(String, String)>,
    /// CREATE TABLE AS, with new names for the query's first columns.
    pub query: Option<(Query, Vec<String>)>,
}

#[derive(Debug, Default)]
pub struct ColumnDefinition {
    pub name: String,
    pub ty: TypeName,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
    pub constraints: Vec<Constraint>,
}

#[derive(Debug)]
pub enum ColumnDefault {
    Expression(Expr),
    Identity(Identity),
}

#[derive(Debug, Default)]
pub struct Identity {
    pub is_always: bool,
    pub start: Option<i64>,
    pub increment: Option<i64>,
    pub least: Option<i64>,
    pub most: Option<i64>,
}

#[derive(Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub rule: Rule,
}

#[derive(Debug)]
pub enum Rule {
    PrimaryKey(Vec<String>),
    Unique(Vec<String>),
    Check(Expr),
}

#[derive(Debug)]
pub struct CreateView {
    pub name: Name,
    pub or_replace: bool,
    pub if_not_exists: bool,
    pub columns: Vec<String>,
    pub query: Query,
    pub span: Span,
}

#[derive(Debug, Default)]
pub struct CreateIndex {
    pub name: Option<String>,
    pub table: Name,
    pub is_unique: bool,
    pub if_not_exists: bool,
    pub method: Option<String>,
    /// Each key, and what follows it, such as ` DESC`.
    pub keys: Vec<(Expr, String)>,
    pub included: Vec<String>,
    pub predicate: Option<Expr>,
}

#[derive(Debug)]
pub enum TableChange {
    AddColumn { column: ColumnDefinition, if_not_exists: bool },
    DropColumn { name: String, if_exists: bool, cascades: bool },
    RenameColumn { old: String, new: String },
    Rename(String),
    AddConstraint(Constraint),
    DropConstraint { name: String, if_exists: bool },
    SetNotNull { column: String, not_null: bool },
    SetDefault { column: String, default: Option<ColumnDefault> },
    SetOptions(Vec<(String, String)>),
}
