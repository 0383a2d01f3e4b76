//! Handing a part of a plan to DataFusion, and reading its batches.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use arrow_array::RecordBatch;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use windrow_codec::Result;
use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_formats::datums;
use windrow_sql::eval::{Halt, Step};
use windrow_sql::expr::{Expr, Id, Ids, Op};
use windrow_sql::plan::{Node, Plan};
use windrow_values::{Digits, Numeric, Type};

use super::{Boxed, Operator, build};
use crate::run::{Run, hold};
use crate::{Fragment, Row};

type Stream = BoxStream<'static, Result<RecordBatch>>;

/// Bytes of batches that are held back while a fixed-point value may yet overflow. Until one has been given, the
/// interpreter can still take over.
const HELD_BACK_BYTES_MAX: usize = 16 << 20;

fn may_overflow(plan: &Plan) -> bool {
    let is_capped = |expr: &Expr| {
        !expr.args.is_empty() && matches!(expr.ty, Type::Numeric(Digits::Fixed { precision: NUMERIC_DIGITS_MAX, .. }))
    };
    plan.node.exprs().iter().any(|expr| expr.has(&is_capped)) || plan.inputs.iter().any(may_overflow)
}

pub struct Batches<'a> {
    starting: Option<BoxFuture<'a, Result<Stream>>>,
    /// `None` before the start, and after the end.
    stream: Option<Stream>,
    columns: Vec<Id>,
    /// The present batch, and how many of its rows have been given.
    batch: Option<(RecordBatch, usize)>,
    has_given_rows: bool,
    held_back: VecDeque<RecordBatch>,
    /// Bytes that are yet to be held back before the first batch is given.
    bytes_to_hold: usize,
}

impl<'a> Batches<'a> {
    pub fn start(fragment: Fragment, run: &Run<'a>) -> Step<Self> {
        let vectorizer = run.vectorizer.ok_or_else(crate::hand_over)?;
        let columns = fragment.plan.columns.clone();
        Ok(Self {
            held_back: VecDeque::new(),
            bytes_to_hold: if may_overflow(&fragment.plan) { HELD_BACK_BYTES_MAX } else { 0 },
            starting: Some(vectorizer.start(fragment, run.scope)),
            stream: None,
            columns,
            batch: None,
            has_given_rows: false,
        })
    }

    fn next_batch(&mut self, run: &Run<'a>) -> Step<Option<RecordBatch>> {
        while self.held_back.is_empty() || self.bytes_to_hold > 0 {
            let Some(batch) = self.receive(run)? else { break };
            if self.bytes_to_hold > 0 {
                self.bytes_to_hold =
                    self.bytes_to_hold.saturating_sub(batch.get_array_memory_size() + batch.num_rows());
            }
            self.held_back.push_back(batch);
        }
        self.has_given_rows |= !self.held_back.is_empty();
        Ok(self.held_back.pop_front())
    }

    fn receive(&mut self, run: &Run<'a>) -> Step<Option<RecordBatch>> {
        if let Some(starting) = &mut self.starting {
            self.stream = Some(run.wait(starting)?);
            self.starting = None;
        }
        let Some(stream) = &mut self.stream else { return Ok(None) };
        let Poll::Ready(batch) = stream.poll_next_unpin(&mut Context::from_waker(&run.waker)) else {
            return Err(Halt::Pending);
        };
        let batch = batch.transpose()?;
        self.stream.take_if(|_| batch.is_none());
        Ok(batch)
    }

    pub fn next_row(&mut self, run: &mut Run<'a>) -> Step<bool> {
        run.step()?;
        loop {
            if let Some((batch, row)) = self.batch.as_mut().filter(|(batch, row)| *row < batch.num_rows()) {
                for (id, array) in self.columns.iter().zip(batch.columns()) {
                    run.set(*id, datums::datum(array, *row, &run.types.0[id.0])?);
                }
                *row += 1;
                return Ok(true);
            }
            let Some(batch) = self.next_batch(run)? else { return Ok(false) };
            self.batch = Some((batch, 0));
        }
    }
}

enum State<'a> {
    /// What DataFusion needs is being computed: constants, and then the rows of its interpreted inputs.
    Preparing {
        constants: Vec<Expr>,
        inputs: Vec<Vec<Row>>,
        input: Option<(Boxed<'a>, Vec<Row>)>,
    },
    Running(Batches<'a>),
    /// A value has outgrown its array before any row was given, so the interpreter runs the plan.
    Interpreting(Boxed<'a>),
}

pub struct Vectorized<'a> {
    plan: &'a Plan,
    /// The columns that the plan makes.
    own: Ids,
    state: State<'a>,
}

/// The operators that DataFusion runs, with each of its interpreted inputs, from left to right.
fn operators<'a>(plan: &'a Plan, found: &mut Vec<&'a Plan>) {
    if !matches!(plan.node, Node::Interpreted | Node::Expand { .. }) {
        plan.inputs.iter().for_each(|input| operators(input, found));
    }
    found.push(plan);
}

/// Whether an expression is to be computed once, beforehand.
fn is_outer(expr: &Expr, own: &Ids) -> bool {
    let is_set = expr.function_name() == "generate_series";
    !matches!(expr.op, Op::Constant(_))
        && !is_set
        && !expr.uses_any(own)
        && !expr.is_volatile()
        && !expr.has(&|part| matches!(part.op, Op::Local(_)))
}

fn outer_parts<'a>(expr: &'a Expr, own: &Ids, found: &mut Vec<&'a Expr>) {
    if is_outer(expr, own) { found.push(expr) } else { expr.args.iter().for_each(|arg| outer_parts(arg, own, found)) }
}

fn replace_outer_parts(expr: &mut Expr, own: &Ids, constants: &mut impl Iterator<Item = Expr>) {
    match is_outer(expr, own) {
        true => constants.next().into_iter().for_each(|constant| *expr = constant),
        false => expr.args.iter_mut().for_each(|arg| replace_outer_parts(arg, own, constants)),
    }
}

/// A copy of the part that DataFusion runs, with these constants in it.
fn with_constants(plan: &Plan, own: &Ids, constants: &mut impl Iterator<Item = Expr>) -> Plan {
    let is_leaf = matches!(plan.node, Node::Interpreted);
    let inputs = plan.inputs.iter().filter(|_| !is_leaf).map(|input| with_constants(input, own, constants)).collect();
    let mut node = plan.node.clone();
    node.exprs_mut().into_iter().for_each(|expr| replace_outer_parts(expr, own, constants));
    Plan { node, inputs, columns: plan.columns.clone() }
}

impl<'a> Vectorized<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let mut own = Ids::new();
        plan.visit(&mut |plan| own.extend(plan.node.made()));
        Self { plan, own, state: State::Preparing { constants: Vec::new(), inputs: Vec::new(), input: None } }
    }

    fn prepare(&mut self, run: &mut Run<'a>) -> Step<()> {
        let State::Preparing { constants, inputs, input } = &mut self.state else { return Ok(()) };
        let mut all = Vec::new();
        operators(self.plan, &mut all);
        let mut outer = Vec::new();
        all.iter().flat_map(|plan| plan.node.exprs()).for_each(|expr| outer_parts(expr, &self.own, &mut outer));
        while let Some(expr) = outer.get(constants.len()) {
            constants.push(match run.eval(expr) {
                // An error in the data counts only if a row reaches it.
                Err(Halt::Failed(error)) if error.state().0.starts_with('2') => {
                    Expr::new(Op::Fail(error), Vec::new(), expr.ty.clone())
                }
                value => Expr::constant(value?, expr.ty.clone()),
            });
        }
        while let Some(plan) = all.iter().filter(|plan| matches!(plan.node, Node::Interpreted)).nth(inputs.len()) {
            let (operator, rows) = input.get_or_insert_with(|| (build(plan), Vec::new()));
            while operator.next(run)? {
                hold(rows, run.row(&plan.columns))?;
            }
            inputs.extend(input.take().map(|(_, rows)| rows));
        }
        let scans = all.iter().filter_map(|plan| if let Node::Scan(scan) = &plan.node { Some(&**scan) } else { None });
        let seeks = scans.map(|scan| super::scan::seek(scan, run)).collect::<Step<_>>()?;
        let tops = all.iter().rev().map_while(|plan| match &plan.node {
            Node::Sort { top, .. } => Some(Some(&top[..])),
            Node::Scan(scan) => Some(Some(&scan.top[..]).filter(|_| scan.order.is_empty())),
            Node::Map(_) => Some(None),
            _ => None,
        });
        let top = run.top(tops.flatten().next().unwrap_or_default())?;
        let plan = with_constants(self.plan, &self.own, &mut std::mem::take(constants).into_iter());
        self.state = State::Running(Batches::start(
            Fragment { plan, types: run.types.clone(), seeks, inputs: std::mem::take(inputs), top },
            run,
        )?);
        Ok(())
    }

    /// What `read` gives of the batches; `None` if the interpreter has taken over.
    fn read<T>(
        &mut self,
        run: &mut Run<'a>,
        read: impl FnOnce(&mut Batches<'a>, &mut Run<'a>) -> Step<T>,
    ) -> Step<Option<T>> {
        self.prepare(run)?;
        let State::Running(batches) = &mut self.state else { return Ok(None) };
        match read(batches, run) {
            Err(Halt::Failed(error))
                if !batches.has_given_rows
                    && [Numeric::too_wide(), crate::batch_too_large()]
                        .iter()
                        .any(|it| error.message().ends_with(it.message())) =>
            {
                self.state = State::Interpreting(build(self.plan));
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

impl<'a> Operator<'a> for Vectorized<'a> {
    fn next(&mut self, run: &mut Run<'a>) -> Step<bool> {
        match (self.read(run, Batches::next_row)?, &mut self.state) {
            (None, State::Interpreting(rows)) => rows.next(run),
            (has_row, _) => Ok(has_row == Some(true)),
        }
    }

    fn next_batch(&mut self, run: &mut Run<'a>) -> Step<Option<RecordBatch>> {
        self.read(run, |batches, run| batches.next_batch(run)).map(Option::flatten)
    }

    fn restart(&mut self) {
        self.state = State::Preparing { constants: Vec::new(), inputs: Vec::new(), input: None };
    }
}
