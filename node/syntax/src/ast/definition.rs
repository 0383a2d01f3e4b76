//! Statements that change the schema.

use super::{Expr, Name, Query, Span, TypeName};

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
    Sequence {
        name: Name,
        if_not_exists: bool,
        options: SequenceOptions,
    },
    AlterSequence {
        name: Name,
        if_exists: bool,
        options: SequenceOptions,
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
    Sequence,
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
    Identity(Box<Identity>),
}

#[derive(Debug, Default)]
pub struct Identity {
    pub is_always: bool,
    pub options: SequenceOptions,
}

/// Each is `None` unless it is given. An inner `None` is NO MINVALUE, a bare RESTART, OWNED BY NONE and the like.
#[derive(Debug, Default)]
pub struct SequenceOptions {
    /// From RENAME TO, or an identity's SEQUENCE NAME.
    pub name: Option<String>,
    pub ty: Option<TypeName>,
    pub start: Option<i64>,
    pub increment: Option<i64>,
    pub least: Option<Option<i64>>,
    pub most: Option<Option<i64>>,
    pub cache: Option<i64>,
    pub cycles: Option<bool>,
    pub restart: Option<Option<i64>>,
    /// A table's name, and then a column's.
    pub owner: Option<Option<Name>>,
}

#[derive(Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub rule: Rule,
    pub options: ConstraintOptions,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ConstraintOptions {
    pub is_deferrable: bool,
    pub is_deferred: bool,
    /// NOT VALID.
    pub is_unvalidated: bool,
    /// NULLS NOT DISTINCT.
    pub equates_nulls: bool,
}

#[derive(Debug)]
pub enum Rule {
    PrimaryKey(Vec<String>),
    Unique(Vec<String>),
    Check(Expr),
    ForeignKey(Box<References>),
}

#[derive(Debug, Default)]
pub struct References {
    pub columns: Vec<String>,
    pub parent: Name,
    /// None for its primary key.
    pub parent_columns: Vec<String>,
    pub matches_full: bool,
    pub on_delete: KeyAction,
    pub on_update: KeyAction,
    /// The columns after ON DELETE SET NULL or SET DEFAULT.
    pub columns_to_set: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum KeyAction {
    #[default]
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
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
    pub equates_nulls: bool,
    pub is_concurrent: bool,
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
    DropConstraint { name: String, if_exists: bool, cascades: bool },
    ValidateConstraint(String),
    AlterConstraint { name: String, options: ConstraintOptions },
    AlterIdentity { column: String, is_always: Option<bool>, options: SequenceOptions },
    DropIdentity { column: String, if_exists: bool },
    SetNotNull { column: String, not_null: bool },
    SetDefault { column: String, default: Option<ColumnDefault> },
    SetOptions(Vec<(String, String)>),
}
