//! Bound expressions. Columns are ids, every node has its type, and every cast is written out.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Error};
use windrow_functions::{Code, FunctionRef, Volatility};
use windrow_values::{Datum, Type};

use crate::plan::Plan;

/// A column anywhere in a statement, or one of its arguments. It is also the number of the interpreter's register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub usize);

pub type Ids = BTreeSet<Id>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Expr {
    pub op: Op,
    pub args: Vec<Expr>,
    pub ty: Type,
}

/// A value that an enclosing [`Op::Let`] or [`Op::Any`] has computed.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Local {
    Operand,
    Element,
    DomainValue,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum CastMode {
    Implicit,
    /// It may cut a string short.
    Explicit,
    /// As `Explicit`, with NULL for a value that cannot be converted.
    Lenient,
}

/// The column that a value is for, and the number of its row in a VALUES.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Destination {
    pub column: Box<str>,
    pub row: Option<usize>,
}

impl Destination {
    #[cold]
    pub fn blame(&self, error: Error) -> Error {
        let row = self.row.map(|row| format!("row {row}, ")).unwrap_or_default();
        let fields = Diagnostics { column: Some(self.column.to_string()), ..Diagnostics::default() };
        error.at(format_args!("{row}column {}", quoted(&self.column))).with(fields)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Constant(Datum),
    Column(Id),
    Call(FunctionRef),
    Cast(CastMode),
    /// An implicit cast of a value for a column, which an error names.
    Assign(Destination),
    /// Both operands are of one type, apart from lengths and scales.
    Compare(Comparison),
    IsDistinct,
    IsNull,
    /// Whether each field of a row is NULL, or with `is_negated` none.
    FieldsAreNull {
        is_negated: bool,
    },
    Not,
    And,
    Or,
    /// Conditions and results in turn, and then the result if none holds.
    Case,
    Coalesce,
    Extreme {
        is_greatest: bool,
    },
    /// Whether the first argument equals one of the others.
    InList,
    /// Whether the first argument is in the second, a sorted array.
    InSorted,
    /// Whether a row equals, field by field, one of those that a [`SubqueryKind::SortedRows`] gives.
    InRows,
    /// An operand, an array, and a test of the operand and one element, which must hold for any or for all.
    Any {
        is_all: bool,
    },
    /// A value, and an expression that refers to it.
    Let(Local),
    Local(Local),
    /// With `is_nested` the arguments are arrays, and the result has one more dimension.
    Array {
        is_nested: bool,
    },
    Row,
    Field(usize),
    /// An array and its subscripts. With `assigns`, a new value follows, and the result is the changed array.
    Element {
        assigns: bool,
    },
    /// The same with two bounds for each dimension. `given` says which were written.
    Slice {
        given: Vec<bool>,
        assigns: bool,
    },
    /// Raises the error if it is reached.
    Fail(Error),
    #[serde(skip)]
    Subquery(Box<Subquery>),
}

#[derive(Clone)]
pub struct Subquery {
    /// Copies of a subquery share its id, and so its result.
    pub id: Id,
    pub kind: SubqueryKind,
    pub plan: Plan,
    /// Its one column; `None` for EXISTS.
    pub column: Option<Id>,
    /// The columns from outside that it uses.
    pub outer: Ids,
    pub is_volatile: bool,
    /// A hash of its text. Two with one text and the same outer columns are the same expression.
    pub text: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SubqueryKind {
    Scalar,
    Exists,
    /// `ARRAY(…)`.
    Array,
    /// All of its values, for [`Op::Any`], and the same sorted, for [`Op::InSorted`].
    List,
    SortedList,
    /// Its rows: first those without a NULL, sorted, and then the others.
    SortedRows,
}

impl PartialEq for Subquery {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.text == other.text && self.outer == other.outer
    }
}

impl Comparison {
    const SYMBOLS: [(&str, Self); 6] = [
        ("=", Self::Equal),
        ("<>", Self::NotEqual),
        ("<", Self::Less),
        ("<=", Self::AtMost),
        (">", Self::Greater),
        (">=", Self::AtLeast),
    ];

    pub fn named(operator: &str) -> Option<Self> {
        Self::SYMBOLS.iter().find(|(symbol, _)| *symbol == operator).map(|(_, comparison)| *comparison)
    }

    pub fn symbol(self) -> &'static str {
        Self::SYMBOLS[self as usize].0
    }

    #[inline]
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }

    /// The comparison that means the same with its operands swapped.
    pub fn swapped(self) -> Self {
        [Self::Equal, Self::NotEqual, Self::Greater, Self::AtLeast, Self::Less, Self::AtMost][self as usize]
    }

    pub fn negated(self) -> Self {
        [Self::NotEqual, Self::Equal, Self::AtLeast, Self::Greater, Self::AtMost, Self::Less][self as usize]
    }
}

impl Expr {
    pub fn new(op: Op, args: Vec<Self>, ty: Type) -> Self {
        Self { op, args, ty }
    }

    pub fn constant(value: impl Into<Datum>, ty: Type) -> Self {
        Self::new(Op::Constant(value.into()), Vec::new(), ty)
    }

    pub fn null(ty: Type) -> Self {
        Self::constant(Datum::Null, ty)
    }

    pub fn column(id: Id, ty: Type) -> Self {
        Self::new(Op::Column(id), Vec::new(), ty)
    }

    pub fn local(local: Local, ty: Type) -> Self {
        Self::new(Op::Local(local), Vec::new(), ty)
    }

    pub fn test(op: Op, args: Vec<Self>) -> Self {
        Self::new(op, args, Type::Bool)
    }

    pub fn compare(comparison: Comparison, left: Self, right: Self) -> Self {
        Self::test(Op::Compare(comparison), vec![left, right])
    }

    pub fn negated(self) -> Self {
        Self::test(Op::Not, vec![self])
    }

    pub fn null_test(self) -> Self {
        Self::test(Op::IsNull, vec![self])
    }

    pub fn all(mut conditions: Vec<Self>) -> Self {
        if conditions.len() == 1 { conditions.remove(0) } else { Self::test(Op::And, conditions) }
    }

    pub fn any(mut conditions: Vec<Self>) -> Self {
        if conditions.len() == 1 { conditions.remove(0) } else { Self::test(Op::Or, conditions) }
    }

    /// Leaves a NULL in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::null(Type::Unknown))
    }

    pub fn as_column(&self) -> Option<Id> {
        if let Op::Column(id) = self.op { Some(id) } else { None }
    }

    pub fn as_constant(&self) -> Option<&Datum> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    pub fn as_subquery(&self) -> Option<&Subquery> {
        if let Op::Subquery(subquery) = &self.op { Some(subquery) } else { None }
    }

    /// The name of the function or operator that it calls; empty if it is no call.
    pub fn function_name(&self) -> &'static str {
        if let Op::Call(function) = &self.op { function.name } else { "" }
    }

    /// Whether it, or any node below it, passes `test`. Subqueries are not entered.
    pub fn has(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.args.iter().any(|arg| arg.has(test))
    }

    /// Visits each node, the lowest first. Subqueries are not entered.
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        self.args.iter().for_each(|arg| arg.visit(visit));
        visit(self);
    }

    pub fn visit_mut(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        self.args.iter_mut().for_each(|arg| arg.visit_mut(visit));
        visit(self);
    }

    pub fn size(&self) -> usize {
        1 + self.args.iter().map(Self::size).sum::<usize>() + self.as_subquery().map_or(0, |it| it.plan.size())
    }

    pub fn add_columns(&self, ids: &mut Ids) {
        self.visit(&mut |expr| match &expr.op {
            Op::Column(id) => _ = ids.insert(*id),
            Op::Subquery(subquery) => ids.extend(&subquery.outer),
            _ => {}
        });
    }

    pub fn columns(&self) -> Ids {
        let mut ids = Ids::new();
        self.add_columns(&mut ids);
        ids
    }

    pub fn uses_any(&self, ids: &Ids) -> bool {
        self.has(&|expr| match &expr.op {
            Op::Column(id) => ids.contains(id),
            Op::Subquery(subquery) => !subquery.outer.is_disjoint(ids),
            _ => false,
        })
    }

    pub fn has_subquery(&self) -> bool {
        self.has(&|expr| expr.as_subquery().is_some())
    }

    pub fn is_volatile(&self) -> bool {
        self.has(&|expr| match &expr.op {
            Op::Call(function) => function.volatility == Volatility::Volatile,
            // One that uses no outer column runs once.
            Op::Subquery(subquery) => subquery.is_volatile && !subquery.outer.is_empty(),
            _ => false,
        })
    }

    /// Whether this node calls a function that the coordinator has, and that may wait.
    pub fn calls_service(&self) -> bool {
        matches!(&self.op, Op::Call(function) if matches!(function.code, Code::Service))
    }

    /// Whether this node asks the session or the catalog.
    pub fn asks_session(&self) -> bool {
        match &self.op {
            Op::Call(function) => matches!(function.code, Code::Session | Code::Service),
            Op::Cast(_) => matches!(self.ty.element().unwrap_or(&self.ty), Type::Reg(_)),
            _ => false,
        }
    }

    /// Whether its value follows from its columns and the time zone alone.
    pub fn is_immutable(&self) -> bool {
        !self.has(&|expr| match &expr.op {
            Op::Call(function) => function.volatility != Volatility::Immutable,
            Op::Subquery(_) => true,
            _ => expr.asks_session(),
        })
    }

    /// Whether it casts text to a date or a time. Such text may say `now`, or depend on `DateStyle`.
    pub fn parses_time(&self) -> bool {
        self.has(&|expr| {
            matches!(expr.op, Op::Cast(_) | Op::Assign(_))
                && expr.ty.holds_time()
                && expr.args[0].ty.element().unwrap_or(&expr.args[0].ty).is_string()
        })
    }

    /// Replaces columns, in subqueries too.
    pub fn substitute(&mut self, replacement: &dyn Fn(Id) -> Option<Self>) {
        self.visit_mut(&mut |expr| match &mut expr.op {
            Op::Column(id) => {
                if let Some(new) = replacement(*id) {
                    *expr = new;
                }
            }
            Op::Subquery(subquery) if subquery.outer.iter().any(|id| replacement(*id).is_some()) => {
                let outer = |id| replacement(id).filter(|_| subquery.outer.contains(&id));
                subquery
                    .plan
                    .visit_mut(&mut |plan| plan.node.exprs_mut().into_iter().for_each(|expr| expr.substitute(&outer)));
                subquery.outer = subquery.plan.outer_columns();
            }
            _ => {}
        });
    }

    /// The conditions that it joins with AND.
    pub fn conjuncts(self) -> Vec<Self> {
        match self.op {
            Op::And => self.args.into_iter().flat_map(Self::conjuncts).collect(),
            Op::Constant(Datum::Bool(true)) => Vec::new(),
            _ => vec![self],
        }
    }

    /// If it is an equality of something over `inner` columns with something that uses none of them: those two.
    pub fn as_equality(&self, inner: &Ids) -> Option<(&Self, &Self)> {
        let (Op::Compare(Comparison::Equal), [a, b], false) = (&self.op, &self.args[..], self.is_volatile()) else {
            return None;
        };
        match (a.uses_any(inner), b.uses_any(inner)) {
            (true, false) => Some((a, b)),
            (false, true) => Some((b, a)),
            _ => None,
        }
    }
}
