//! Grouping by a hash table. Groups come out in the order in which their first rows came in.

use foldhash::{HashMap, HashSet};
use windrow_codec::Result;
use windrow_functions::{Call, Code, State};
use windrow_sql::eval::Step;
use windrow_sql::plan::{self, AggregateCall};
use windrow_values::{Clock, Datum};

use super::order::sort_key;
use super::{Input, Operator};
use crate::Row;
use crate::run::{Run, hold};

/// What one row gives an aggregate: its sort key and its arguments. `None` if the aggregate skips the row.
pub type Contribution = Option<(Vec<u8>, Row)>;

pub fn contribution<'a>(call: &'a AggregateCall, run: &mut Run<'a>) -> Step<Contribution> {
    if !run.holds(call.filter.as_slice())? {
        return Ok(None);
    }
    let arguments = run.eval_all(&call.args)?;
    let is_skipped = call.function.is_strict
        && matches!(call.function.code, Code::Aggregate(_))
        && arguments.iter().any(Datum::is_null);
    Ok(if is_skipped { None } else { Some((sort_key(&call.order, run)?, arguments)) })
}

pub fn code(call: &AggregateCall) -> Result<windrow_functions::Aggregate> {
    if let Code::Aggregate(code) = call.function.code { Ok(code) } else { Err(windrow_common::error::internal()) }
}

#[derive(Clone, Default)]
pub struct Accumulator {
    pub state: State,
    /// Present for DISTINCT or ORDER BY: the keys of the arguments so far, and the rows that wait to be sorted.
    waiting: Option<Box<Waiting>>,
}

#[derive(Clone, Default)]
struct Waiting {
    seen: HashSet<Vec<u8>>,
    rows: Vec<(Vec<u8>, Row)>,
}

impl Accumulator {
    /// `order` is the row's sort key, if the call has an ORDER BY.
    pub fn add(&mut self, call: &AggregateCall, order: &[u8], arguments: &[Datum]) -> Result<()> {
        if call.is_distinct
            && !self.waiting.get_or_insert_default().seen.insert(arguments.iter().flat_map(Datum::key).collect())
        {
            return Ok(());
        } else if !call.order.is_empty() {
            return hold(&mut self.waiting.get_or_insert_default().rows, (order.into(), arguments.into()));
        }
        (code(call)?.step)(&mut self.state, arguments)
    }

    pub fn finish(&self, call: &AggregateCall, clock: Clock) -> Result<Datum> {
        let code = code(call)?;
        let mut waiting: Vec<_> = self.waiting.iter().flat_map(|waiting| &waiting.rows).collect();
        waiting.sort_by(|a, b| a.0.cmp(&b.0));
        let mut sorted = State::new();
        waiting.iter().try_for_each(|(_, arguments)| (code.step)(&mut sorted, arguments))?;
        (code.finish)(&Call { clock, result: &call.ty }, if waiting.is_empty() { &self.state } else { &sorted })
    }
}

struct Group {
    set: usize,
    keys: Row,
    accumulators: Vec<Accumulator>,
}

pub struct Aggregate<'a> {
    input: Input<'a>,
    plan: &'a plan::Aggregate,
    places: HashMap<Vec<u8>, usize>,
    groups: Vec<Group>,
    finished: Option<std::vec::IntoIter<Group>>,
    key: Vec<u8>,
    contributions: Vec<Contribution>,
}

impl<'a> Aggregate<'a> {
    pub(super) fn new(input: Input<'a>, plan: &'a plan::Aggregate) -> Self {
        Self {
            input,
            plan,
            places: HashMap::default(),
            groups: Vec::new(),
            finished: None,
            key: Vec::new(),
            contributions: Vec::new(),
        }
    }

    fn sets(&self) -> usize {
        self.plan.sets.as_ref().map_or(1, |(_, sets)| sets.len())
    }

    /// The place of the group that has these values for the keys of its set.
    fn group(&mut self, set: usize, values: &[Datum]) -> Result<usize> {
        if values.is_empty() && set < self.groups.len() {
            return Ok(set);
        }
        let has_key = |place: usize| self.plan.sets.as_ref().is_none_or(|(_, sets)| sets[set][place]);
        let kept = || values.iter().enumerate().map(|(place, value)| if has_key(place) { value } else { &Datum::Null });
        self.key.clear();
        self.key.extend((set as u16).to_le_bytes());
        kept().for_each(|value| value.push_key(&mut self.key));
        if let Some(place) = self.places.get(&self.key) {
            return Ok(*place);
        }
        self.places.insert(self.key.clone(), self.groups.len());
        hold(
            &mut self.groups,
            Group {
                set,
                keys: kept().cloned().collect(),
                accumulators: vec![Accumulator::default(); self.plan.calls.len()],
            },
        )?;
        Ok(self.groups.len() - 1)
    }

    fn take_in(&mut self, run: &mut Run<'a>) -> Step<()> {
        let plan = self.plan;
        while self.input.peek(run)? {
            let keys = run.eval_all(plan.keys.iter().map(|(_, key)| key))?;
            self.contributions.clear();
            for (_, call) in &plan.calls {
                self.contributions.push(contribution(call, run)?);
            }
            for set in 0..self.sets() {
                let place = self.group(set, &keys)?;
                let parts = self.groups[place].accumulators.iter_mut().zip(&plan.calls).zip(&self.contributions);
                parts.into_iter().try_for_each(|((accumulator, (_, call)), contribution)| {
                    contribution.iter().try_for_each(|(order, arguments)| accumulator.add(call, order, arguments))
                })?;
            }
            run.count_steps(self.sets() - 1);
            self.input.take();
        }
        // A set without keys has a group even if there are no rows.
        for set in 0..self.sets() {
            if plan.sets.as_ref().map_or(plan.keys.is_empty(), |(_, sets)| !sets[set].contains(&true)) {
                self.group(set, &vec![Datum::Null; plan.keys.len()])?;
            }
        }
        Ok(())
    }
}

impl<'a> Operator<'a> for Aggregate<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        if self.finished.is_none() {
            self.take_in(run)?;
            self.places.clear();
            self.finished = Some(std::mem::take(&mut self.groups).into_iter());
        }
        run.step()?;
        let Some(group) = self.finished.as_mut().and_then(Iterator::next) else { return Ok(false) };
        self.plan.keys.iter().zip(group.keys).for_each(|((id, _), value)| run.set(*id, value));
        self.plan.sets.iter().for_each(|(id, _)| run.set(*id, group.set.into()));
        for ((id, call), accumulator) in self.plan.calls.iter().zip(group.accumulators) {
            run.set(*id, accumulator.finish(call, run.scope.clock)?);
        }
        Ok(true)
    }

    fn restart(&mut self) {
        self.input.restart();
        self.places.clear();
        self.groups.clear();
        self.finished = None;
    }
}
