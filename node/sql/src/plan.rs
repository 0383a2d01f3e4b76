//! Plans: trees of relational operators over [column ids](Id).
//!
//! An operator passes its input's columns on, unless it groups or unites rows. A column that no operator below gives
//! is an outer one: an argument of the statement, or a column of an enclosing query or of a join's left side.

use std::sync::Arc;

use windrow_cluster::Table;
use windrow_functions::FunctionRef;
use windrow_shard::locks::LockMode;
use windrow_syntax::ast::{Frame, FrameBound, Waiting};
use windrow_values::Type;

use crate::access::Access;
use crate::expr::{Expr, Id, Ids, Op};

#[derive(Clone)]
pub struct Plan {
    pub node: Node,
    pub inputs: Vec<Plan>,
    /// The columns that the operators above need. It is set by the rewriter.
    pub columns: Vec<Id>,
}

#[derive(Clone)]
pub enum Node {
    Scan(Box<Scan>),
    /// A table of `pg_catalog`, and the place of each column in its rows.
    System {
        table: &'static str,
        columns: Vec<(Id, usize)>,
    },
    /// Rows that an [`Node::With`] or [`Node::Recursive`] above, or the statement's runner, has stored. The register
    /// `store` changes whenever they do.
    Stored {
        store: Id,
        columns: Vec<(Id, usize)>,
    },
    Values {
        columns: Vec<Id>,
        rows: Vec<Vec<Expr>>,
    },
    Filter(Vec<Expr>),
    /// Adds columns.
    Map(Vec<(Id, Expr)>),
    /// Gives each input row once for each row of these set-returning calls, which run in step.
    Expand {
        calls: Vec<(Id, Expr)>,
        ordinality: Option<Id>,
    },
    /// The right input may use the left one's columns, unless the join is full.
    Join {
        kind: JoinKind,
        on: Vec<Expr>,
    },
    Aggregate(Box<Aggregate>),
    /// Its input is sorted by the partition's keys and then by `order`.
    Window {
        partition: Vec<Expr>,
        order: Vec<SortKey>,
        calls: Vec<(Id, WindowCall)>,
    },
    /// Only the first so many rows are wanted, if `top` has a limit and an offset.
    Sort {
        keys: Vec<SortKey>,
        top: Vec<Expr>,
    },
    /// With `ties`, rows that equal the last one in those go on.
    Limit {
        limit: Expr,
        offset: Expr,
        ties: Vec<Expr>,
    },
    /// Keeps the first row of each value of `keys`. With `refuses_others`, as for MERGE, a second one is an error.
    First {
        keys: Vec<Expr>,
        is_sorted: bool,
        refuses_others: bool,
    },
    /// Locks the stored rows that each row has come from, and leaves out those that SKIP LOCKED cannot have.
    ///
    /// Under a limit and an offset, which `top` then has, it sets `window` to the number of rows that it may need.
    /// Its input is limited to so many, so that a sort or a scan below can stop early.
    Lock {
        tables: Vec<RowLocking>,
        top: Vec<Expr>,
        window: Option<Id>,
    },
    /// The rows of each input in turn. `sources` has each one's columns.
    Union {
        columns: Vec<Id>,
        sources: Vec<Vec<Id>>,
    },
    /// The rows of the second input, which may read those of the first from `store`.
    With {
        store: Id,
        source: Vec<Id>,
    },
    /// The rows of the first input, and then those of the second for as long as it makes any. It reads the last ones
    /// from `store`.
    Recursive {
        store: Id,
        columns: Vec<Id>,
        sources: Vec<Vec<Id>>,
        is_distinct: bool,
    },
    /// Holds its input's rows, and gives those whose first key of each pair equals the second, an outer value.
    Lookup(Vec<(Expr, Expr)>),
    /// DataFusion runs its input, down to any [`Node::Interpreted`].
    Vectorized,
    Interpreted,
}

#[derive(Clone)]
pub struct Scan {
    pub table: Arc<Table>,
    /// Each column's id and slot.
    pub columns: Vec<(Id, usize)>,
    pub filters: Vec<Expr>,
    /// If there is a limit and an offset in `top`, only the first rows in this order are wanted. Others may come too.
    pub order: Vec<SortKey>,
    pub top: Vec<Expr>,
    pub access: Access,
}

#[derive(Clone)]
pub struct RowLocking {
    pub table: Arc<Table>,
    /// The columns of the table's key.
    pub key: Vec<Expr>,
    pub mode: LockMode,
    pub waiting: Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

#[derive(Clone, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub is_descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Default)]
pub struct Aggregate {
    /// A key that is a column of the input keeps that column's id.
    pub keys: Vec<(Id, Expr)>,
    /// The column that numbers each row's grouping set, and which keys each set has.
    pub sets: Option<(Id, Vec<Vec<bool>>)>,
    pub calls: Vec<(Id, AggregateCall)>,
}

#[derive(Clone, PartialEq)]
pub struct AggregateCall {
    pub function: FunctionRef,
    pub args: Vec<Expr>,
    pub is_distinct: bool,
    pub order: Vec<SortKey>,
    pub filter: Option<Expr>,
    pub ty: Type,
}

#[derive(Clone, PartialEq)]
pub struct WindowCall {
    pub call: AggregateCall,
    /// In a RANGE an offset is followed by the key's value at that end of the frame, and by the key in that type.
    pub frame: Frame<Vec<Expr>>,
    pub ignores_nulls: bool,
}

/// The type of each id.
#[derive(Clone, Default)]
pub struct Types(pub Vec<Type>);

impl Types {
    pub fn add(&mut self, ty: Type) -> Id {
        self.0.push(ty);
        Id(self.0.len() - 1)
    }

    pub fn column(&self, id: Id) -> Expr {
        Expr::column(id, self.0[id.0].clone())
    }
}

impl SortKey {
    pub fn ascending(expr: Expr) -> Self {
        Self { expr, is_descending: false, nulls_first: false }
    }
}

/// Defines a method that lists a node's expressions, once for `&` and once for `&mut`.
macro_rules! exprs {
    ($name:ident, $iter:ident $(, $mutable:tt)?) => {
        impl AggregateCall {
            pub fn $name(&$($mutable)? self) -> impl Iterator<Item = &$($mutable)? Expr> {
                self.args.$iter().chain(self.order.$iter().map(|key| &$($mutable)? key.expr)).chain(self.filter.$iter())
            }
        }

        impl WindowCall {
            pub fn $name(&$($mutable)? self) -> impl Iterator<Item = &$($mutable)? Expr> {
                let offsets = [&$($mutable)? self.frame.start, &$($mutable)? self.frame.end].into_iter().filter_map(|bound| match bound {
                    FrameBound::Preceding(offset) | FrameBound::Following(offset) => Some(offset),
                    FrameBound::Unbounded | FrameBound::Current => None,
                });
                self.call.$name().chain(offsets.flatten())
            }
        }

        impl Node {
            pub fn $name(&$($mutable)? self) -> Vec<&$($mutable)? Expr> {
                fn of_keys(keys: &$($mutable)? [SortKey]) -> impl Iterator<Item = &$($mutable)? Expr> {
                    keys.$iter().map(|key| &$($mutable)? key.expr)
                }
                match self {
                    Self::Scan(scan) => {
                        let Scan { filters, order, top, .. } = &$($mutable)? **scan;
                        filters.$iter().chain(of_keys(order)).chain(top).collect()
                    }
                    Self::Values { rows, .. } => rows.$iter().flatten().collect(),
                    Self::Filter(exprs) | Self::Join { on: exprs, .. } | Self::First { keys: exprs, .. } => exprs.$iter().collect(),
                    Self::Map(items) | Self::Expand { calls: items, .. } => items.$iter().map(|(_, expr)| expr).collect(),
                    Self::Aggregate(aggregate) => {
                        let Aggregate { keys, calls, .. } = &$($mutable)? **aggregate;
                        keys.$iter().map(|(_, key)| key).chain(calls.$iter().flat_map(|(_, call)| call.$name())).collect()
                    }
                    Self::Window { partition, order, calls } => {
                        partition.$iter().chain(of_keys(order)).chain(calls.$iter().flat_map(|(_, call)| call.$name())).collect()
                    }
                    Self::Sort { keys, top } => of_keys(keys).chain(top).collect(),
                    Self::Limit { limit, offset, ties } => [limit, offset].into_iter().chain(ties).collect(),
                    Self::Lock { tables, top, .. } => tables.$iter().flat_map(|it| it.key.$iter()).chain(top).collect(),
                    Self::Lookup(keys) => keys.$iter().flat_map(|(inner, outer)| [inner, outer]).collect(),
                    Self::System { .. } | Self::Stored { .. } | Self::Union { .. } | Self::With { .. } => Vec::new(),
                    Self::Recursive { .. } | Self::Vectorized | Self::Interpreted => Vec::new(),
                }
            }
        }
    };
}

exprs!(exprs, iter);
exprs!(exprs_mut, iter_mut, mut);

impl Node {
    /// The columns that this operator makes.
    pub fn made(&self) -> Vec<Id> {
        fn ids<T>(pairs: &[(Id, T)]) -> Vec<Id> {
            pairs.iter().map(|(id, _)| *id).collect()
        }
        match self {
            Self::Scan(scan) => ids(&scan.columns),
            Self::System { columns, .. } | Self::Stored { columns, .. } => ids(columns),
            Self::Values { columns, .. } | Self::Union { columns, .. } | Self::Recursive { columns, .. } => {
                columns.clone()
            }
            Self::Map(items) => ids(items),
            Self::Expand { calls, ordinality } => ids(calls).into_iter().chain(*ordinality).collect(),
            Self::Aggregate(it) => [ids(&it.keys), ids(&it.calls), ids(it.sets.as_slice())].concat(),
            Self::Window { calls, .. } => ids(calls),
            Self::Lock { window, .. } => Vec::from_iter(*window),
            _ => Vec::new(),
        }
    }
}

impl Plan {
    pub fn new(node: Node, inputs: Vec<Self>) -> Self {
        Self { node, inputs, columns: Vec::new() }
    }

    /// One row with no columns.
    pub fn unit() -> Self {
        Self::new(Node::Values { columns: Vec::new(), rows: vec![Vec::new()] }, Vec::new())
    }

    pub fn is_unit(&self) -> bool {
        matches!(&self.node, Node::Values { columns, rows } if columns.is_empty() && rows.len() == 1)
    }

    /// Leaves a [unit](Self::unit) in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::unit())
    }

    /// The plan with `node` on top.
    pub fn then(self, node: Node) -> Self {
        Self { node, columns: self.columns.clone(), inputs: vec![self] }
    }

    pub fn filter(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { self.then(Node::Filter(conditions)) }
    }

    pub fn map(self, items: Vec<(Id, Expr)>) -> Self {
        if items.is_empty() { self } else { self.then(Node::Map(items)) }
    }

    pub fn join(self, kind: JoinKind, right: Self, on: Vec<Expr>) -> Self {
        Self::new(Node::Join { kind, on }, vec![self, right])
    }

    /// The columns that an operator above could use.
    pub fn outputs(&self) -> Ids {
        let mut ids = Ids::new();
        self.add_outputs(&mut ids);
        ids
    }

    fn add_outputs(&self, ids: &mut Ids) {
        ids.extend(self.node.made());
        let passed = match self.node {
            Node::Aggregate(_) | Node::Union { .. } | Node::Recursive { .. } => &[],
            Node::Join { kind: JoinKind::Semi | JoinKind::Anti, .. } => &self.inputs[..1],
            Node::With { .. } => &self.inputs[1..],
            _ => &self.inputs[..],
        };
        passed.iter().for_each(|input| input.add_outputs(ids));
    }

    /// Visits each operator, the lowest first. Subqueries are not entered.
    pub fn visit<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        self.inputs.iter().for_each(|input| input.visit(visit));
        visit(self);
    }

    pub fn visit_mut(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        self.inputs.iter_mut().for_each(|input| input.visit_mut(visit));
        visit(self);
    }

    /// Calls `visit` with the plan of each subquery in this operator's own expressions.
    pub fn each_subquery_mut(&mut self, visit: &mut dyn FnMut(&mut crate::expr::Subquery)) {
        for expr in self.node.exprs_mut() {
            expr.visit_mut(&mut |expr| {
                if let Op::Subquery(subquery) = &mut expr.op {
                    visit(subquery);
                }
            });
        }
    }

    /// Whether any operator passes `test`, in subqueries too.
    pub fn has(&self, test: &dyn Fn(&Self) -> bool) -> bool {
        let in_subquery = |expr: &Expr| expr.as_subquery().is_some_and(|subquery| subquery.plan.has(test));
        test(self)
            || self.inputs.iter().any(|input| input.has(test))
            || self.node.exprs().iter().any(|expr| expr.has(&in_subquery))
    }

    pub fn is_volatile(&self) -> bool {
        self.inputs.iter().any(Self::is_volatile) || self.node.exprs().iter().any(|expr| expr.is_volatile())
    }

    pub fn size(&self) -> usize {
        1 + self.node.exprs().into_iter().map(Expr::size).chain(self.inputs.iter().map(Self::size)).sum::<usize>()
    }

    /// The columns that it uses and does not make.
    pub fn outer_columns(&self) -> Ids {
        let mut used = Ids::new();
        let mut made = Ids::new();
        self.visit(&mut |plan| {
            plan.node.exprs().iter().for_each(|expr| expr.add_columns(&mut used));
            made.extend(plan.node.made());
            match &plan.node {
                Node::Stored { store, .. } => _ = used.insert(*store),
                Node::With { store, .. } | Node::Recursive { store, .. } => _ = made.insert(*store),
                _ => {}
            }
        });
        &used - &made
    }

    /// Whether its rows come in an order that was asked for.
    pub fn is_ordered(&self) -> bool {
        match self.node {
            Node::Sort { .. } | Node::Stored { .. } | Node::Recursive { .. } => true,
            Node::Aggregate(_) => false,
            Node::With { .. } => self.inputs[1].is_ordered(),
            Node::Union { .. } => self.inputs.iter().any(Self::is_ordered),
            _ => self.inputs.first().is_some_and(Self::is_ordered),
        }
    }
}
