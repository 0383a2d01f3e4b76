//! Rows that are held in a hash table, for a join or for a subquery that runs many times.

use foldhash::HashMap;
use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};
use windrow_sql::plan::Plan;

use super::{Input, Operator};
use crate::Row;
use crate::run::{Run, hold};

/// Gives those of its input's rows whose keys equal the present values of the outer expressions.
pub struct Lookup<'a> {
    plan: &'a Plan,
    input: Input<'a>,
    /// Each key, and the outer expression that it is to equal.
    keys: Vec<(&'a Expr, &'a Expr)>,
    /// The outer columns that the input uses, and their values when it was read.
    outer: Vec<Id>,
    outer_values: Option<Row>,
    pub rows: Vec<Row>,
    /// For each key its first and last row, and for each row the next with its key.
    ends: HashMap<Vec<u8>, (usize, usize)>,
    links: Vec<Option<usize>>,
    key: Vec<u8>,
    /// `None` before the first row is sought, and then the next to give.
    cursor: Option<Option<usize>>,
    /// The number of the row that is in the registers.
    pub current: usize,
}

impl<'a> Lookup<'a> {
    pub fn new(plan: &'a Plan, keys: Vec<(&'a Expr, &'a Expr)>) -> Self {
        Self {
            plan,
            input: Input::new(plan),
            keys,
            outer: plan.outer_columns().into_iter().collect(),
            outer_values: None,
            rows: Vec::new(),
            ends: HashMap::default(),
            links: Vec::new(),
            key: Vec::new(),
            cursor: None,
            current: 0,
        }
    }

    /// Has the input read anew, even if its outer columns have not changed.
    pub fn forget(&mut self) {
        self.outer_values = None;
    }

    pub fn fill(&mut self, run: &mut Run<'a>) -> Step<()> {
        if self
            .outer_values
            .as_ref()
            .is_none_or(|values| !values.iter().eq(self.outer.iter().map(|id| &run.frame.registers[id.0])))
        {
            self.outer_values = Some(run.row(&self.outer));
            self.input.restart();
            self.rows.clear();
            self.links.clear();
            self.ends.clear();
        }
        while self.input.peek(run)? {
            let has_null = run.key(self.keys.iter().map(|(key, _)| *key), &mut self.key)?;
            let row = self.rows.len();
            hold(&mut self.rows, run.row(&self.plan.columns))?;
            self.links.push(None);
            match self.ends.get_mut(&self.key) {
                _ if has_null => {}
                Some((_, last)) => self.links[std::mem::replace(last, row)] = Some(row),
                None => _ = self.ends.insert(self.key.clone(), (row, row)),
            }
            self.input.take();
        }
        Ok(())
    }
}

impl<'a> Operator<'a> for Lookup<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if self.cursor.is_none() {
            self.fill(run)?;
            if !self.rows.is_empty() {
                run.key(self.keys.iter().map(|(_, sought)| *sought), &mut self.key)?;
            }
            self.cursor = Some(self.ends.get(&self.key).map(|(first, _)| *first));
        }
        run.step()?;
        let Some(Some(row)) = self.cursor else { return Ok(false) };
        run.set_row(&self.plan.columns, self.rows[row].iter().cloned());
        self.current = row;
        self.cursor = Some(self.links[row]);
        Ok(true)
    }

    fn restart(&mut self) {
        self.cursor = None;
    }
}
