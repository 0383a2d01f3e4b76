//! The operators that hold no rows.

use windrow_sql::eval::Step;
use windrow_sql::expr::{Expr, Id};

use super::{Boxed, Input, Operator};
use crate::run::Run;

pub struct Filter<'a> {
    pub(super) input: Input<'a>,
    pub conditions: &'a [Expr],
}

impl<'a> Operator<'a> for Filter<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.input.peek(run)? {
            let passes = run.holds(self.conditions)?;
            self.input.take();
            if passes {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.input.restart();
    }
}

pub struct Map<'a> {
    pub(super) input: Input<'a>,
    pub items: &'a [(Id, Expr)],
    /// How many items of the present row have been computed.
    pub done: usize,
}

impl<'a> Operator<'a> for Map<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if !self.input.peek(run)? {
            return Ok(false);
        }
        while let Some((id, expr)) = self.items.get(self.done) {
            let value = run.eval(expr)?;
            run.set(*id, value);
            self.done += 1;
        }
        run.sleep()?;
        self.done = 0;
        self.input.take();
        Ok(true)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.done = 0;
    }
}

pub struct Union<'a> {
    pub inputs: Vec<Boxed<'a>>,
    pub columns: &'a [Id],
    pub sources: &'a [Vec<Id>],
    pub current: usize,
}

impl<'a> Operator<'a> for Union<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while let Some(input) = self.inputs.get_mut(self.current) {
            if input.next(run)? {
                run.set_row(self.columns, run.row(&self.sources[self.current]));
                return Ok(true);
            }
            self.current += 1;
        }
        Ok(false)
    }

    fn restart(&mut self) {
        self.inputs.iter_mut().for_each(|input| input.restart());
        self.current = 0;
    }
}
