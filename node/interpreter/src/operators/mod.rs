//! One operator for each kind of plan node.

mod aggregate;
mod frames;
mod held;
mod join;
mod lock;
mod order;
mod scan;
mod simple;
mod sources;
mod stores;
mod vectorized;
mod window;

use arrow_array::RecordBatch;
use windrow_sql::eval::Step;
use windrow_sql::plan::{Node, Plan};

use crate::run::Run;

pub trait Operator<'a>: Send {
    /// Sets the registers of the next row, if there is one. It is not called again after the last, but for a restart.
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool>;

    /// Goes back to before the first row. The outer columns may have changed by the next call.
    fn restart(&mut self);

    /// The next batch, if the operator has its rows in batches. After `None`, any further rows come from `next`.
    fn next_batch(&mut self, _: &mut Run<'a>) -> Step<Option<RecordBatch>> {
        Ok(None)
    }
}

type Boxed<'a> = Box<dyn Operator<'a> + 'a>;

/// An operator's input, whose present row can be looked at again after a wait.
struct Input<'a> {
    rows: Boxed<'a>,
    /// There is a row that has not been [taken](Self::take).
    has_row: bool,
    has_ended: bool,
}

impl<'a> Input<'a> {
    fn new(plan: &'a Plan) -> Self {
        Self { rows: build(plan), has_row: false, has_ended: false }
    }

    /// Whether there is a row in the registers.
    #[inline]
    fn peek(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if !self.has_row && !self.has_ended {
            self.has_row = self.rows.next(run)?;
            self.has_ended = !self.has_row;
        }
        Ok(self.has_row)
    }

    #[inline]
    fn take(&mut self) {
        self.has_row = false;
    }

    fn restart(&mut self) {
        self.rows.restart();
        self.has_row = false;
        self.has_ended = false;
    }
}

pub fn build<'a>(plan: &'a Plan) -> Boxed<'a> {
    let input = || Input::new(&plan.inputs[0]);
    match &plan.node {
        Node::Scan(scan) => Box::new(scan::Scan::new(plan, scan)),
        Node::System { table, columns } => Box::new(sources::Stored::new(sources::Origin::System(table), columns)),
        Node::Stored { store, columns } => Box::new(sources::Stored::new(sources::Origin::Store(*store), columns)),
        Node::Values { columns, rows } => Box::new(sources::Values { columns, rows, next: 0 }),
        Node::Filter(conditions) => Box::new(simple::Filter { input: input(), conditions }),
        Node::Map(items) => Box::new(simple::Map { input: input(), items, done: 0 }),
        Node::Expand { calls, ordinality } => Box::new(sources::Expand::new(input(), calls, *ordinality)),
        Node::Join { kind, on } => Box::new(join::Join::new(plan, *kind, on)),
        Node::Aggregate(aggregate) => Box::new(aggregate::Aggregate::new(input(), aggregate)),
        Node::Window { partition, order, calls } => Box::new(window::Window::new(plan, partition, order, calls)),
        Node::Sort { keys, top } => Box::new(order::Sort::new(input(), &plan.columns, keys, top)),
        Node::Limit { limit, offset, ties } => Box::new(order::Limit::new(input(), limit, offset, ties)),
        Node::First { keys, is_sorted, refuses_others } => {
            Box::new(order::First::new(input(), keys, *is_sorted, *refuses_others))
        }
        Node::Lock { tables, top, window } => Box::new(lock::Lock::new(input(), tables, top, *window)),
        Node::Union { columns, sources } => {
            Box::new(simple::Union { inputs: plan.inputs.iter().map(build).collect(), columns, sources, current: 0 })
        }
        Node::With { store, source } => Box::new(stores::With::new(plan, *store, source)),
        Node::Recursive { store, columns, sources, is_distinct } => {
            Box::new(stores::Recursive::new(plan, *store, columns, sources, *is_distinct))
        }
        Node::Lookup(keys) => {
            Box::new(held::Lookup::new(&plan.inputs[0], keys.iter().map(|(inner, outer)| (inner, outer)).collect()))
        }
        Node::Vectorized => Box::new(vectorized::Vectorized::new(&plan.inputs[0])),
        Node::Interpreted => build(&plan.inputs[0]),
    }
}
