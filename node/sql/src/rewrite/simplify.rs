//! Simplifying expressions: constants are folded, and conditions put in the form that the other rules look for.

use windrow_functions::{Code, Volatility, cast};
use windrow_values::{Array, Datum, Type};

use super::{Goal, Rewriter};
use crate::eval::Frame;
use crate::expr::{CastMode, Comparison, Expr, Local, Op};
use crate::plan::Plan;

/// Bytes in a constant that is computed while planning and kept in the plan.
const FOLDED_BYTES_MAX: usize = 1 << 20;
/// A longer list of constants is searched by halves.
const LISTED_MAX: usize = 16;
/// Branches of an OR, and conditions in one, that are searched for a common condition.
const FACTORED_MAX: usize = 64;

fn sorted_list(mut items: Vec<Datum>, element: &Type) -> Expr {
    items.sort_by(Datum::compare);
    Expr::constant(Array::list(items), element.bare().array())
}

impl Rewriter<'_> {
    pub(super) fn simplify_plan(&self, plan: &mut Plan) {
        plan.visit_mut(&mut |plan| plan.node.exprs_mut().into_iter().for_each(|expr| self.simplify(expr)));
    }

    pub(super) fn simplify(&self, expr: &mut Expr) {
        // A branch that a constant rules out is not folded, since it may be costly.
        let is_lazy = matches!(expr.op, Op::Case | Op::Coalesce);
        for place in 0..expr.args.len() {
            let is_skipped = is_lazy
                && expr.op == Op::Case
                && place % 2 == 1
                && expr.args[place - 1].as_constant().is_some_and(|it| !it.is_true());
            if !is_skipped {
                self.simplify(&mut expr.args[place]);
            }
        }
        if let Op::Subquery(subquery) = &mut expr.op {
            self.simplify_plan(&mut subquery.plan);
            subquery.outer = subquery.plan.outer_columns();
        } else if let Some(value) = self.folded(expr) {
            *expr = Expr::constant(value, expr.ty.clone());
        } else if let Some(simpler) = self.simpler(expr) {
            *expr = simpler;
        }
    }

    /// `None` unless it is computed from constants. An error is left for the row that reaches it.
    fn folded(&self, expr: &Expr) -> Option<Datum> {
        let is_for_one_run = self.goal != Goal::Short;
        let can_fold = match &expr.op {
            Op::Constant(_) | Op::Column(_) | Op::Local(_) | Op::Fail(_) => false,
            Op::Call(function) if matches!(function.code, Code::Set(_)) => false,
            Op::Call(function) => {
                function.volatility == Volatility::Immutable
                    || is_for_one_run && function.volatility == Volatility::Stable
            }
            // Text may say `now`.
            Op::Cast(_) | Op::Assign(_) if expr.asks_session() || expr.ty.holds_time() && expr.parses_time() => {
                is_for_one_run
            }
            _ => true,
        };
        (can_fold && expr.args.iter().all(|arg| arg.as_constant().is_some())).then_some(())?;
        Frame::new(Vec::new(), self.context).value(expr).ok().filter(|value| value.heap_bytes() <= FOLDED_BYTES_MAX)
    }

    fn simpler(&self, expr: &mut Expr) -> Option<Expr> {
        let Expr { op, args, ty } = expr;
        Some(match (&*op, &mut args[..]) {
            (Op::Not, [operand]) => match operand.op {
                Op::Compare(comparison) => Expr::test(Op::Compare(comparison.negated()), operand.take().args),
                Op::Not => operand.args[0].take(),
                _ => return None,
            },
            (Op::And | Op::Or, _) => connected(std::mem::take(args), *op == Op::Or),
            (Op::Field(place), [row]) if row.op == Op::Row => row.args[*place].take(),
            (Op::Compare(comparison), [left, right])
                if left.as_constant().is_some() && right.as_constant().is_none() =>
            {
                let mut swapped = Expr::compare(comparison.swapped(), right.take(), left.take());
                self.narrow(&mut swapped.args);
                swapped
            }
            (Op::Compare(_) | Op::InList, _) => {
                self.narrow(args);
                let items = args[1..].iter().map(|item| item.as_constant().cloned()).collect::<Option<Vec<_>>>();
                let list = sorted_list(items.filter(|items| items.len() > LISTED_MAX)?, &args[0].ty);
                Expr::test(Op::InSorted, vec![args[0].take(), list])
            }
            (Op::Any { is_all }, [operand, array, test])
                if test.op == Op::Compare(if *is_all { Comparison::NotEqual } else { Comparison::Equal }) =>
            {
                let Some(Datum::Array(list)) = array.as_constant().filter(|_| operand.as_constant().is_none()) else {
                    return None;
                };
                let with = |side: &Expr, local: Local, value: Expr| {
                    let mut side = side.clone();
                    side.visit_mut(&mut |part| {
                        if part.op == Op::Local(local) {
                            *part = value.clone()
                        }
                    });
                    side
                };
                let element = array.ty.element()?;
                let item = |item: &Datum| {
                    Frame::new(Vec::new(), self.context)
                        .value(&with(&test.args[1], Local::Element, Expr::constant(item.clone(), element.clone())))
                        .ok()
                };
                let list = sorted_list(list.items.iter().map(item).collect::<Option<_>>()?, &test.args[1].ty);
                let found = Expr::test(Op::InSorted, vec![with(&test.args[0], Local::Operand, operand.take()), list]);
                if *is_all { found.negated() } else { found }
            }
            (Op::Case, [condition, result, ..]) if let Some(truth) = condition.as_constant() => {
                if truth.is_true() {
                    return Some(result.take());
                }
                let mut rest = Expr::new(Op::Case, args.split_off(2), ty.clone());
                if rest.args.len() == 1 { rest.args.remove(0) } else { self.simpler(&mut rest).unwrap_or(rest) }
            }
            _ => return None,
        })
    }

    /// Compares a widened value with constants in its own type instead, if that holds them exactly.
    fn narrow(&self, operands: &mut [Expr]) {
        let [Expr { op: Op::Cast(CastMode::Implicit), args, ty: wide }, constants @ ..] = operands else { return };
        let own = args[0].ty.clone();
        let is_widening = own.is_integer()
            && (*wide == Type::Int8
                || own == Type::Int2 && *wide == Type::Int4
                || matches!(wide, Type::Numeric(digits) if digits.fixed().is_some_and(|it| it.1 == 0) && wide.modifier() < 0))
            || own == Type::Date && *wide == Type::TIMESTAMP;
        let narrowed = |constant: &Expr| {
            let value = constant.as_constant()?;
            let narrow = cast::convert(value.clone(), &constant.ty, &own, false, self.context).ok()?;
            cast::convert(narrow.clone(), &own, &wide.bare(), false, self.context)
                .ok()?
                .compare(value)
                .is_eq()
                .then(|| Expr::constant(narrow, own.clone()))
        };
        if let Some(all) = is_widening.then(|| constants.iter().map(narrowed).collect::<Option<Vec<_>>>()).flatten() {
            let value = args[0].take();
            operands.iter_mut().zip([value].into_iter().chain(all)).for_each(|(operand, new)| *operand = new);
        }
    }
}

/// The constant that `branch` equates a column with, if that is the column which `first` begins with.
fn equal_constant(branch: &Expr, first: &Expr) -> Option<Datum> {
    let (Op::Compare(Comparison::Equal), [column, value]) = (&branch.op, &branch.args[..]) else { return None };
    value.as_constant().filter(|_| column.as_column().is_some() && first.args.first() == Some(column)).cloned()
}

/// An AND, or an OR if `decisive` is true, without constants and nesting. What each branch of an OR has is taken out.
fn connected(operands: Vec<Expr>, decisive: bool) -> Expr {
    let op = if decisive { Op::Or } else { Op::And };
    let mut flat: Vec<_> =
        operands.into_iter().flat_map(|operand| if operand.op == op { operand.args } else { vec![operand] }).collect();
    flat.retain(|operand| operand.as_constant() != Some(&Datum::Bool(!decisive)));
    if flat.is_empty() || flat.iter().any(|operand| operand.as_constant() == Some(&Datum::Bool(decisive))) {
        return Expr::constant(decisive != flat.is_empty(), Type::Bool);
    } else if !decisive {
        return Expr::all(flat);
    } else if flat.len() > LISTED_MAX
        && let Some(values) = flat.iter().map(|branch| equal_constant(branch, &flat[0])).collect::<Option<Vec<_>>>()
    {
        let subject = flat[0].args[0].take();
        let list = sorted_list(values, &subject.ty);
        return Expr::test(Op::InSorted, vec![subject, list]);
    } else if flat.len() > FACTORED_MAX
        || !flat.iter().all(|branch| branch.op == Op::And && branch.args.len() <= FACTORED_MAX)
    {
        return Expr::any(flat);
    }
    let is_common = |part: &&Expr| !part.is_volatile() && flat[1..].iter().all(|branch| branch.args.contains(part));
    let mut common: Vec<_> = flat[0].args.iter().filter(is_common).cloned().collect();
    flat.iter_mut().for_each(|branch| branch.args.retain(|part| !common.contains(part)));
    if flat.iter().all(|branch| !branch.args.is_empty()) {
        common.push(Expr::any(flat.into_iter().map(|branch| Expr::all(branch.args)).collect()));
    }
    Expr::all(common)
}
