//! Joins, as a loop over the left rows. The right side is run for each of them, or is held in a hash table.

use windrow_sql::eval::Step;
use windrow_sql::expr::Expr;
use windrow_sql::plan::{JoinKind, Plan};
use windrow_values::Datum;

use super::held::Lookup;
use super::{Boxed, Input, Operator, build};
use crate::run::Run;

enum Right<'a> {
    /// It uses the left row.
    Lateral(Boxed<'a>),
    Held {
        rows: Box<Lookup<'a>>,
        is_volatile: bool,
    },
}

pub struct Join<'a> {
    plan: &'a Plan,
    kind: JoinKind,
    on: &'a [Expr],
    left: Input<'a>,
    right: Right<'a>,
    /// A right row is in the registers, and the conditions have yet to be tried on it.
    has_pair: bool,
    has_matched: bool,
    /// For a full join, which right rows have matched, and how many have been looked at since the left ones ended.
    matched: Vec<bool>,
    swept: usize,
}

impl<'a> Join<'a> {
    pub fn new(plan: &'a Plan, kind: JoinKind, on: &'a [Expr]) -> Self {
        let [left, right] = [&plan.inputs[0], &plan.inputs[1]];
        let left_columns = left.outputs();
        let held = || {
            let own = right.outputs();
            let pairs = on
                .iter()
                .filter(|condition| !condition.has_subquery())
                .filter_map(|condition| condition.as_equality(&own));
            let keys = pairs.filter(|(key, _)| key.columns().is_subset(&own)).collect();
            Right::Held { rows: Lookup::new(right, keys).into(), is_volatile: right.is_volatile() }
        };
        let right =
            if right.outer_columns().is_disjoint(&left_columns) { held() } else { Right::Lateral(build(right)) };
        Self {
            plan,
            kind,
            on,
            left: Input::new(left),
            right,
            has_pair: false,
            has_matched: false,
            matched: Vec::new(),
            swept: 0,
        }
    }

    fn right(&mut self) -> &mut dyn Operator<'a> {
        match &mut self.right {
            Right::Lateral(rows) => &mut **rows,
            Right::Held { rows, .. } => &mut **rows,
        }
    }

    /// Puts the next right row that matches the left one in the registers.
    fn next_match(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.has_pair || self.right().next(run)? {
            self.has_pair = true;
            let matches = run.holds(self.on)?;
            self.has_pair = false;
            if matches {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Goes on to the next left row, and says whether this one has had a match.
    fn end_left_row(&mut self) -> bool {
        self.left.take();
        self.right().restart();
        std::mem::take(&mut self.has_matched)
    }

    fn next_unmatched_right(&mut self, run: &mut Run<'a>) -> Step<bool> {
        let Right::Held { rows: held, .. } = &mut self.right else { return Ok(false) };
        held.fill(run)?;
        while let Some(row) = held.rows.get(self.swept) {
            run.step()?;
            self.swept += 1;
            if self.matched.get(self.swept - 1) != Some(&true) {
                run.set_row(&self.plan.inputs[0].columns, std::iter::repeat(Datum::Null));
                run.set_row(&self.plan.inputs[1].columns, row.iter().cloned());
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<'a> Operator<'a> for Join<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        while self.left.peek(run)? {
            let has_match = self.next_match(run)?;
            match (self.kind, has_match) {
                (JoinKind::Semi | JoinKind::Anti, _) => {
                    self.end_left_row();
                    if has_match == (self.kind == JoinKind::Semi) {
                        return Ok(true);
                    }
                }
                (_, true) => {
                    if let (JoinKind::Full, Right::Held { rows: held, .. }) = (self.kind, &self.right) {
                        self.matched.resize(held.rows.len(), false);
                        self.matched[held.current] = true;
                    }
                    self.has_matched = true;
                    return Ok(true);
                }
                (kind, false) => {
                    if !self.end_left_row() && kind != JoinKind::Inner {
                        run.set_row(&self.plan.inputs[1].columns, std::iter::repeat(Datum::Null));
                        return Ok(true);
                    }
                }
            }
        }
        if self.kind == JoinKind::Full { self.next_unmatched_right(run) } else { Ok(false) }
    }

    fn restart(&mut self) {
        self.end_left_row();
        self.left.restart();
        if let Right::Held { rows, is_volatile: true } = &mut self.right {
            rows.forget();
        }
        self.has_pair = false;
        self.matched.clear();
        self.swept = 0;
    }
}
