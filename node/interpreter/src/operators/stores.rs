//! The queries of a WITH that run into a store: one that is read more than once, and a recursive one.

use foldhash::HashSet;
use windrow_sql::eval::Step;
use windrow_sql::expr::Id;
use windrow_sql::plan::Plan;

use super::{Boxed, Operator, build};
use crate::Row;
use crate::run::{Run, hold};

pub struct With<'a> {
    definition: Boxed<'a>,
    body: Boxed<'a>,
    store: Id,
    source: &'a [Id],
    /// The rows so far; `None` once they have all been stored.
    rows: Option<Vec<Row>>,
}

impl<'a> With<'a> {
    pub fn new(plan: &'a Plan, store: Id, source: &'a [Id]) -> Self {
        Self { definition: build(&plan.inputs[0]), body: build(&plan.inputs[1]), store, source, rows: Some(Vec::new()) }
    }
}

impl<'a> Operator<'a> for With<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if let Some(rows) = &mut self.rows {
            while self.definition.next(run)? {
                hold(rows, run.row(self.source))?;
            }
            run.store(self.store, self.rows.take().unwrap_or_default());
        }
        self.body.next(run)
    }

    fn restart(&mut self) {
        self.definition.restart();
        self.body.restart();
        self.rows = Some(Vec::new());
    }
}

/// It gives each row as it is made, so a LIMIT above can end one that has no end of its own.
pub struct Recursive<'a> {
    inputs: [Boxed<'a>; 2],
    store: Id,
    columns: &'a [Id],
    sources: &'a [Vec<Id>],
    /// The keys of all rows so far, for a UNION without ALL.
    seen: Option<HashSet<Vec<u8>>>,
    /// Which input is being read, and the rows that it has made in this round.
    current: usize,
    round: Vec<Row>,
}

impl<'a> Recursive<'a> {
    pub fn new(plan: &'a Plan, store: Id, columns: &'a [Id], sources: &'a [Vec<Id>], is_distinct: bool) -> Self {
        let inputs = [0, 1].map(|side| build(&plan.inputs[side]));
        Self {
            inputs,
            store,
            columns,
            sources,
            seen: is_distinct.then(HashSet::default),
            current: 0,
            round: Vec::new(),
        }
    }
}

impl<'a> Operator<'a> for Recursive<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        loop {
            if self.inputs[self.current].next(run)? {
                let row = run.row(&self.sources[self.current]);
                if self
                    .seen
                    .as_mut()
                    .is_none_or(|seen| seen.insert(row.iter().flat_map(windrow_values::Datum::key).collect()))
                {
                    run.set_row(self.columns, row.iter().cloned());
                    hold(&mut self.round, row)?;
                    return Ok(true);
                }
            } else if self.round.is_empty() {
                return Ok(false);
            } else {
                run.store(self.store, std::mem::take(&mut self.round));
                self.current = 1;
                self.inputs[1].restart();
            }
        }
    }

    fn restart(&mut self) {
        self.inputs[0].restart();
        self.seen.iter_mut().for_each(HashSet::clear);
        self.current = 0;
        self.round.clear();
    }
}
