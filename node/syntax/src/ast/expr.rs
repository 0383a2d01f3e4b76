//! Expressions.

use super::{Name, Query, Span};
use crate::LiteralKind;

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Null,
    Bool(bool),
    Literal(Constant),
    /// Counted from 0.
    Parameter(usize),
    /// A column, or a whole row.
    Name(Name),
    /// `*` or `table.*`.
    Star(Name),
    Default,
    /// `(value).field`, or `(value).*` without a field.
    Field(Box<Expr>, Option<String>),
    Subscript(Box<Expr>, Vec<Subscript>),
    /// An operator with one operand or two.
    Operator(String, Vec<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull {
        operand: Box<Expr>,
        is_negated: bool,
    },
    /// IS TRUE, IS FALSE, or IS UNKNOWN without a value.
    IsBool(Box<Expr>, Option<bool>),
    IsDistinct(Box<[Expr; 2]>),
    Between {
        operands: Box<[Expr; 3]>,
        is_symmetric: bool,
    },
    InList(Box<Expr>, Vec<Expr>),
    /// `left operator ANY (right)`, or ALL. The right side is an array or a subquery. IN of a subquery is `= ANY`.
    Quantified {
        operator: String,
        is_all: bool,
        operands: Box<[Expr; 2]>,
    },
    Subquery(Box<Query>),
    Exists(Box<Query>),
    ArraySubquery(Box<Query>),
    Array(Vec<Expr>),
    Row(Vec<Expr>),
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    /// With `is_lenient`, as in TRY_CAST, a value that cannot be converted gives NULL.
    Cast {
        operand: Box<Expr>,
        to: Box<TypeName>,
        is_lenient: bool,
    },
    Call(Box<Call>),
}

#[derive(Clone, Debug)]
pub struct Constant {
    pub kind: LiteralKind,
    /// Without its sign.
    pub text: String,
    pub is_negative: bool,
    /// Its place among the literals of the statement's [`Shape`](crate::Shape), if it was written as one.
    pub number: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Subscript {
    Index(Expr),
    Slice(Option<Expr>, Option<Expr>),
}

#[derive(Clone, Debug, Default)]
pub struct TypeName {
    /// A built-in type has the name that `pg_type` gives it.
    pub name: Name,
    /// Where the name is written.
    pub span: Span,
    pub modifiers: Vec<i64>,
    /// An interval's first and last field.
    pub fields: Option<(String, String)>,
    pub is_array: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    pub name: Name,
    /// `count(*)` has none.
    pub arguments: Vec<Expr>,
    /// The names of the last so many arguments.
    pub argument_names: Vec<String>,
    pub is_distinct: bool,
    /// The last argument is an array of the remaining ones.
    pub is_variadic: bool,
    pub order: Vec<SortKey>,
    pub is_within_group: bool,
    pub filter: Option<Expr>,
    pub ignores_nulls: bool,
    pub over: Option<Window>,
}

#[derive(Clone, Debug)]
pub struct SortKey {
    pub expr: Expr,
    pub is_descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Window {
    /// The named window that this one adds to.
    pub base: Option<String>,
    /// `OVER name`, without brackets, which takes the frame too.
    pub is_reference: bool,
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub frame: Option<Frame<Expr>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame<Offset> {
    pub unit: FrameUnit,
    pub start: FrameBound<Offset>,
    pub end: FrameBound<Offset>,
    pub exclusion: Exclusion,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound<Offset> {
    /// The partition's first row for a start, and its last for an end.
    Unbounded,
    Preceding(Offset),
    Current,
    Following(Offset),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exclusion {
    Nothing,
    CurrentRow,
    Group,
    Ties,
}
