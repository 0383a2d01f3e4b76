//! Queries and writes.

use super::{Expr, Name, SortKey, TypeName, Window};

/// A query or a write, with the clauses that go round it.
#[derive(Clone, Debug)]
pub struct Query {
    pub with: Vec<WithQuery>,
    pub is_recursive: bool,
    pub body: Body,
    pub order: Vec<SortKey>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub locks: Vec<LockClause>,
}

/// FOR UPDATE, or one of its kin.
#[derive(Clone, Debug)]
pub struct LockClause {
    pub strength: LockStrength,
    /// None for all.
    pub tables: Vec<String>,
    pub waiting: Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockStrength {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

/// What to do about a lock that another holds. Of two clauses for one table, the later in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiting {
    Wait,
    SkipLocked,
    NoWait,
}

#[derive(Clone, Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// A query in brackets that has clauses of its own.
    Nested(Box<Query>),
    Set(Box<SetOperation>),
    Write(Box<Write>),
}

#[derive(Clone, Debug)]
pub struct WithQuery {
    pub name: String,
    pub columns: Vec<String>,
    pub is_materialized: Option<bool>,
    pub query: Query,
}

#[derive(Clone, Debug)]
pub struct SetOperation {
    pub operator: SetOperator,
    pub is_all: bool,
    pub is_by_name: bool,
    pub left: Query,
    pub right: Query,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug, Default)]
pub struct Select {
    pub is_distinct: bool,
    pub distinct_on: Vec<Expr>,
    pub items: Vec<Item>,
    pub from: Vec<Source>,
    pub filter: Option<Expr>,
    pub groups: Vec<Grouping>,
    /// GROUP BY ALL: by each item that has no aggregate.
    pub groups_by_all: bool,
    /// GROUP BY DISTINCT: each grouping set counts once.
    pub has_distinct_sets: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
    pub qualify: Option<Expr>,
}

#[derive(Clone, Debug)]
pub struct Item {
    pub expr: Expr,
    pub alias: Option<String>,
}

#[derive(Clone, Debug)]
pub enum Grouping {
    /// One expression, or any number in brackets.
    Keys(Vec<Expr>),
    Rollup(Vec<Vec<Expr>>),
    Cube(Vec<Vec<Expr>>),
    Sets(Vec<Grouping>),
}

/// An item of FROM.
#[derive(Clone, Debug)]
pub struct Source {
    pub kind: SourceKind,
    pub alias: Option<String>,
    /// New names for its first columns. Those of a function that gives records have their types.
    pub columns: Vec<(String, Option<TypeName>)>,
    /// The byte at which it begins.
    pub start: usize,
}

#[derive(Clone, Debug)]
pub enum SourceKind {
    Table(Name),
    Subquery {
        query: Box<Query>,
        is_lateral: bool,
    },
    /// One call, or those of ROWS FROM.
    Functions {
        calls: Vec<Expr>,
        has_ordinality: bool,
    },
    Join(Box<Join>),
}

#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    pub left: Source,
    pub right: Source,
    pub condition: JoinCondition,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    LeftSemi,
    LeftAnti,
    RightSemi,
    RightAnti,
}

#[derive(Clone, Debug)]
pub enum JoinCondition {
    None,
    On(Expr),
    Using { columns: Vec<String>, alias: Option<String> },
    Natural,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub table: Name,
    pub alias: Option<String>,
    pub kind: WriteKind,
    pub returning: Vec<Item>,
}

#[derive(Clone, Debug)]
pub enum WriteKind {
    Insert { insertion: Box<Insertion>, conflict: Option<Conflict> },
    Update { sets: Vec<Assignment>, from: Vec<Source>, filter: Option<Expr> },
    Delete { using: Vec<Source>, filter: Option<Expr> },
    Merge { source: Box<Source>, on: Expr, branches: Vec<MergeBranch> },
}

#[derive(Clone, Debug)]
pub struct Insertion {
    pub columns: Vec<String>,
    pub overriding: Option<Overriding>,
    /// `None` for DEFAULT VALUES.
    pub rows: Option<Query>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overriding {
    System,
    User,
}

#[derive(Clone, Debug)]
pub enum Assignment {
    Column {
        name: String,
        subscripts: Vec<super::Subscript>,
        value: Expr,
    },
    /// `(a, b) = (…)`.
    Columns(Vec<String>, Expr),
}

#[derive(Clone, Debug)]
pub struct Conflict {
    /// The keys of a unique index.
    pub keys: Vec<Expr>,
    pub constraint: Option<String>,
    /// The WHERE after the keys, which may pick a partial index.
    pub predicate: Option<Expr>,
    /// None for DO NOTHING.
    pub sets: Vec<Assignment>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug)]
pub struct MergeBranch {
    pub is_matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone, Debug)]
pub enum MergeAction {
    Nothing,
    Delete,
    Update(Vec<Assignment>),
    Insert(Box<Insertion>),
}

impl Query {
    pub fn of(body: Body) -> Self {
        Self {
            with: Vec::new(),
            is_recursive: false,
            body,
            order: Vec::new(),
            limit: None,
            offset: None,
            with_ties: false,
            locks: Vec::new(),
        }
    }

    /// `SELECT items FROM table`.
    pub fn of_table(table: Name, items: Vec<Expr>) -> Self {
        let from = vec![Source { kind: SourceKind::Table(table), alias: None, columns: Vec::new(), start: 0 }];
        let items = items.into_iter().map(|expr| Item { expr, alias: None }).collect();
        Self::of(Body::Select(Select { items, from, ..Select::default() }.into()))
    }

    /// Whether it is its body and no more.
    pub fn is_bare(&self) -> bool {
        self.with.is_empty()
            && self.order.is_empty()
            && self.limit.is_none()
            && self.offset.is_none()
            && self.locks.is_empty()
    }

    /// Whether it, or one of its WITH queries, is a write.
    pub fn writes(&self) -> bool {
        matches!(self.body, Body::Write(_)) || self.with.iter().any(|with| with.query.writes())
    }
}
