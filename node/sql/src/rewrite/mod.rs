//! Rewriting a bound plan into one that is quick to run, and choosing what runs each part.
//!
//! A query has up to two rewritten plans. The *short* one reaches every table by a key or an index, leaves its
//! arguments open, and is cached. The *large* one is made for one run, with the arguments as constants.

mod filters;
mod joins;
mod limits;
mod place;
mod prune;
mod simplify;
mod subqueries;
pub mod vector;

use windrow_functions::Context;
use windrow_values::{Clock, Datum};

use crate::access::Quality;
use crate::expr::{Expr, Id, Ids};
use crate::plan::{Node, Plan, Types};
use crate::prepared::{Prepared, Query};

pub struct Rewritten {
    pub plan: Plan,
    pub types: Types,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Short,
    /// Many rows, all in the interpreter.
    Interpreted,
    Vectorized,
    /// DataFusion wherever it can, even for a correlated part.
    AlwaysVectorized,
}

struct Rewriter<'a> {
    types: Types,
    goal: Goal,
    context: Context<'a>,
}

impl Rewriter<'_> {
    fn is_vectorized(&self) -> bool {
        matches!(self.goal, Goal::Vectorized | Goal::AlwaysVectorized)
    }

    fn run(mut self, mut plan: Plan, columns: &[Id]) -> Rewritten {
        self.simplify_plan(&mut plan);
        let plan = self.rewrite(plan, columns, &Ids::new());
        Rewritten { plan, types: self.types }
    }

    /// Rewrites a query or a subquery. It is run again whenever one of the `varying` columns changes.
    fn rewrite(&mut self, mut plan: Plan, columns: &[Id], varying: &Ids) -> Plan {
        let wanted: Ids = columns.iter().copied().collect();
        prune::prune(&mut plan, &wanted);
        if self.is_vectorized() {
            self.unnest(&mut plan);
        }
        plan = self.push(plan, Vec::new());
        self.push_limits(&mut plan);
        prune::prune(&mut plan, &wanted);
        self.place(plan, varying)
    }
}

/// `None` if the query would scan a whole table.
pub fn short(query: &Query, types: &Types, clock: Clock) -> Option<Rewritten> {
    let rewriter = Rewriter { types: types.clone(), goal: Goal::Short, context: Context { clock, session: None } };
    let scans_all = |plan: &Plan| matches!(&plan.node, Node::Scan(scan) if scan.access.quality == Quality::Scan);
    Some(rewriter.run(query.plan.clone(), &query.columns)).filter(|rewritten| !rewritten.plan.has(&scans_all))
}

/// The plan for many rows, with these values of the statement's arguments.
pub fn large(
    query: &Query,
    prepared: &Prepared,
    arguments: &[Datum],
    context: Context<'_>,
    executor: crate::Executor,
) -> Rewritten {
    let constant = |id: Id| {
        let place = prepared.arguments.binary_search_by_key(&id, |argument| argument.id).ok()?;
        Some(Expr::constant(arguments[place].clone(), prepared.arguments[place].ty.clone()))
    };
    let mut plan = query.plan.clone();
    plan.visit_mut(&mut |plan| plan.node.exprs_mut().into_iter().for_each(|expr| expr.substitute(&constant)));
    let goal = match executor {
        crate::Executor::Auto => Goal::Vectorized,
        crate::Executor::Interpreter => Goal::Interpreted,
        crate::Executor::DataFusion => Goal::AlwaysVectorized,
    };
    Rewriter { types: prepared.types.clone(), goal, context }.run(plan, &query.columns)
}

/// An expression in the form that it has in a rewritten plan.
pub fn simplified(mut expr: Expr, clock: Clock) -> Expr {
    Rewriter { types: Types::default(), goal: Goal::Short, context: Context { clock, session: None } }
        .simplify(&mut expr);
    expr
}
