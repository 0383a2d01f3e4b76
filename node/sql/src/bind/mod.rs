//! Binding: a syntax tree becomes a plan, by PostgreSQL's rules for names and types. All that a statement means is
//! decided here, once.

mod aggregate;
mod arbiters;
mod call;
mod coerce;
mod compare;
mod expr;
mod from;
mod grouping;
mod insert;
mod join;
mod literal;
mod locks;
mod pins;
mod query;
mod references;
mod rows;
mod scope;
mod select;
mod set_operation;
mod statement;
pub mod stored;
mod subquery;
pub mod types;
mod window;
mod with;
mod write;

use std::collections::BTreeMap;

pub use references::Cascade;
use scope::{Clause, Column, Level};
use windrow_catalog::Pinned;
use windrow_cluster::Namespace;
use windrow_codec::{Error, Result};
use windrow_syntax::{ast, too_complex};
use windrow_values::{Clock, Type};

use crate::arguments::{Argument, Class};
use crate::expr::{Expr, Id, Ids};
use crate::plan::{Plan, Types};

/// Nodes that binding one statement may make, counting those of its views and those that it repeats.
const NODES_MAX: usize = 1_000_000;
/// Items of FROM and queries of WITH in one statement, counting those of its views.
const RELATIONS_MAX: usize = 1000;

/// A query, and its columns in order.
#[derive(Clone)]
pub struct Bound {
    pub plan: Plan,
    columns: Vec<Column>,
}

/// What a statement is bound for.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub names: &'a Namespace,
    pub clock: Clock,
    /// What is known of each parameter.
    pub parameters: &'a [Class],
    /// Make arguments of the literals that stand for values, so that the plan serves all statements of this shape.
    pub lifts_literals: bool,
}

pub struct Binder<'a> {
    request: Request<'a>,
    /// The text that the tree was parsed from, or a view's while that is bound.
    sql: std::sync::Arc<str>,
    pub types: Types,
    /// The query level that each column of a FROM belongs to, as an index of `levels`.
    level_of: BTreeMap<Id, usize>,
    /// The enclosing queries, outermost first.
    levels: Vec<Level>,
    /// The levels before this one are out of sight, as they are from inside a view.
    first_level: usize,
    pub arguments: Vec<Argument>,
    /// While a view's query is bound, what its names mean.
    pinned: Option<Vec<Pinned>>,
    /// What the statement's own text has named, with the id of each column.
    reads: Vec<(Pinned, Vec<Id>)>,
    /// The columns that a name or a `*` has meant.
    used: Ids,
    /// The columns that have got an alias by their position. A view has to go on counting them.
    aliased: Ids,
    /// While SQL that is to be stored is bound: the columns of each whole row in it.
    whole_rows: Vec<Vec<Id>>,
    /// That SQL depends on the fields of its whole rows.
    fixes_rows: bool,
    /// How often each query of a WITH is read.
    uses: BTreeMap<Id, usize>,
    /// In stored SQL, what `$1` and so on stand for.
    slots: Option<Vec<Expr>>,
    /// A FOR UPDATE or the like is on rows that cannot be locked.
    has_idle_lock: bool,
    /// The WITH of the statement has been bound as stages.
    is_staged: bool,
    nodes: usize,
    relations: usize,
    /// A literal such as `'now'` has been read, so the plan holds for this run alone.
    pub reads_clock: bool,
    /// Present while SQL that is to be stored is bound.
    pins: Option<Box<pins::Pins>>,
}

impl<'a> Binder<'a> {
    pub fn new(request: Request<'a>, sql: std::sync::Arc<str>) -> Self {
        Self {
            request,
            sql,
            types: Types::default(),
            level_of: BTreeMap::new(),
            levels: vec![Level::default()],
            first_level: 0,
            arguments: Vec::new(),
            pinned: None,
            reads: Vec::new(),
            used: Ids::new(),
            aliased: Ids::new(),
            whole_rows: Vec::new(),
            fixes_rows: false,
            uses: BTreeMap::new(),
            slots: None,
            has_idle_lock: false,
            is_staged: false,
            nodes: 0,
            relations: 0,
            reads_clock: false,
            pins: None,
        }
    }

    /// A binder for SQL that has no parameters, and whose plan is not cached.
    pub fn plain(names: &'a Namespace, clock: Clock, sql: &str) -> Self {
        Self::new(Request { names, clock, parameters: &[], lifts_literals: false }, sql.into())
    }

    fn spend(&mut self, nodes: usize) -> Result<()> {
        const CHECKED_EVERY: usize = 4096;
        let before = self.nodes;
        self.nodes += nodes;
        if self.nodes > NODES_MAX {
            return Err(too_complex(format_args!("it has more than {NODES_MAX} parts")));
        }
        if before / CHECKED_EVERY == self.nodes / CHECKED_EVERY { Ok(()) } else { windrow_common::memory::check(0) }
    }

    fn count_relation(&mut self) -> Result<()> {
        self.relations += 1;
        if self.relations > RELATIONS_MAX {
            Err(too_complex(format_args!("it reads more than {RELATIONS_MAX} tables")))
        } else {
            Ok(())
        }
    }

    /// A copy of an expression, which counts towards the statement's size.
    fn repeat(&mut self, expr: &Expr) -> Result<Expr> {
        self.spend(expr.size()).map(|()| expr.clone())
    }

    /// Gives `error` the position of a byte of the statement.
    fn located(&self, error: Error, offset: usize) -> Error {
        if self.pinned.is_some() || self.slots.is_some() {
            error
        } else {
            windrow_syntax::located(error, &self.sql, offset)
        }
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("there is always a level")
    }

    /// Binds something at a new query level.
    fn nested<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.levels.push(Level::default());
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    fn within<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = outer;
        bound
    }

    fn condition(&mut self, condition: Option<&ast::Expr>, clause: Clause) -> Result<Vec<Expr>> {
        let Some(condition) = condition else { return Ok(Vec::new()) };
        self.within(clause, |binder| binder.boolean(condition, clause.name())).map(Expr::conjuncts)
    }

    fn new_column(&mut self, name: &str, ty: Type) -> Column {
        Column { name: name.into(), id: self.types.add(ty), domain: None }
    }

    /// Gives each expression an id, in a new operator on top of `plan`. A column of that plan keeps its own.
    fn project(&mut self, plan: Plan, exprs: impl IntoIterator<Item = Expr>) -> (Plan, Vec<Id>) {
        let own = plan.outputs();
        let mut items = Vec::new();
        let id_of = |expr: Expr| match expr.as_column().filter(|id| own.contains(id) && self.types.0[id.0] == expr.ty) {
            Some(id) => id,
            None => items.push_mut((self.types.add(expr.ty.clone()), expr)).0,
        };
        let ids = exprs.into_iter().map(id_of).collect();
        (plan.map(items), ids)
    }

    /// What the statement has named, each table with the columns that it uses.
    pub fn pinned_reads(&self) -> Vec<Pinned> {
        let mut merged = BTreeMap::<_, Pinned>::new();
        let in_rows: Ids = self.whole_rows.iter().flatten().copied().collect();
        let is_used = |id: &Id| self.used.contains(id) || self.fixes_rows && in_rows.contains(id);
        for (read, ids) in &self.reads {
            let used = read.columns.iter().zip(ids).filter_map(|((slot, name), id)| match is_used(id) {
                true => Some((*slot, name.clone())),
                false => self.aliased.contains(id).then(|| (*slot, read.placeholder(*slot))),
            });
            let own = merged
                .entry((&read.written, read.id))
                .or_insert_with(|| Pinned { columns: Vec::new(), ..read.clone() });
            own.columns.extend(used);
            own.rows_follow |= !self.fixes_rows && ids.iter().any(|id| in_rows.contains(id));
            // Of a slot's two names, the real one goes first and is kept.
            own.columns.sort_by_key(|(slot, name)| (*slot, *name == read.placeholder(*slot)));
            own.columns.dedup_by_key(|(slot, _)| *slot);
        }
        merged.into_values().collect()
    }
}
