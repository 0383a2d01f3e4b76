//! What a condition says of one column, or of one expression that an index may have.

use windrow_values::Type;

use crate::expr::{CastMode, Comparison, Expr, Ids, Local, Op};

#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    /// It equals one of the operands.
    OneOf,
    /// It equals an element of the operand.
    InArray,
    Compare(Comparison),
    IsNull,
    NotNull,
    Like {
        ignores_case: bool,
    },
    /// Its similarity to the first operand is at least the second, or the usual threshold.
    Similar,
}

#[derive(Clone)]
pub struct Term {
    pub subject: Expr,
    pub test: Test,
    /// They use none of the scan's columns.
    pub operands: Vec<Expr>,
    /// The number of the filter, if the term says all that the filter does.
    pub filter: Option<usize>,
}

impl Test {
    /// Whether it leaves few values.
    pub fn fixes(self) -> bool {
        matches!(self, Self::OneOf | Self::InArray | Self::IsNull)
    }

    pub fn has_trigrams(self) -> bool {
        matches!(self, Self::OneOf | Self::Like { .. } | Self::Similar)
    }
}

/// An expression without a cast that keeps its values apart and in order.
pub fn unwidened(expr: &Expr) -> &Expr {
    let keeps = |from: &Type| match (from, &expr.ty) {
        (Type::Int2 | Type::Int4, Type::Int8) | (Type::Int2, Type::Int4) | (Type::Float4, Type::Float8) => true,
        (Type::Int2 | Type::Int4 | Type::Int8, Type::Numeric(_)) | (Type::Numeric(_), Type::Numeric(_)) => {
            expr.ty.modifier() < 0
        }
        (Type::Varchar(_) | Type::Name | Type::Char(Some(_)), Type::Text) => true,
        (Type::Timestamp(_), Type::Timestamp(None)) | (Type::TimestampTz(_), Type::TimestampTz(None)) => true,
        (Type::Time(_), Type::Time(None))
        | (Type::Char(_), Type::Char(None))
        | (Type::Varchar(_) | Type::Text, Type::Varchar(None))
        | (Type::Int2 | Type::Int4, Type::Float8) => true,
        _ => false,
    };
    match &expr.op {
        Op::Cast(CastMode::Implicit | CastMode::Explicit) if keeps(&expr.args[0].ty) => unwidened(&expr.args[0]),
        _ => expr,
    }
}

/// The terms of a condition on a scan's `own` columns.
pub fn of(condition: &Expr, own: &Ids) -> Vec<Term> {
    let term = |subject: &Expr, test, operands: &[Expr]| {
        let is_usable = subject.uses_any(own) && operands.iter().all(|operand| !operand.uses_any(own));
        is_usable.then(|| Term {
            subject: unwidened(subject).clone(),
            test,
            operands: operands.into(),
            filter: Some(0),
        })
    };
    let inexact = |term: Term| Term { filter: None, ..term };
    let truth = |truth: bool| [Expr::constant(truth, Type::Bool)];
    let one = std::slice::from_ref;
    let found = match (&condition.op, &condition.args[..]) {
        (Op::Compare(Comparison::NotEqual), _) => None,
        (Op::Compare(comparison), [left, right]) => [(left, *comparison, right), (right, comparison.swapped(), left)]
            .into_iter()
            .find_map(|(a, comparison, b)| match (unwidened(a), comparison) {
                (score, Comparison::Greater | Comparison::AtLeast) if score.function_name() == "similarity" => [0, 1]
                    .into_iter()
                    .find_map(|side| term(&score.args[side], Test::Similar, &[score.args[1 - side].clone(), b.clone()]))
                    .map(inexact),
                (_, Comparison::Equal) => term(a, Test::OneOf, one(b)),
                _ => term(a, Test::Compare(comparison), one(b)),
            }),
        (Op::InList, [subject, items @ ..]) => term(subject, Test::OneOf, items),
        (Op::InSorted, [subject, list]) => term(subject, Test::InArray, one(list)),
        (Op::Any { is_all: false }, [subject, array, test]) if test.op == Op::Compare(Comparison::Equal) => {
            // The elements are sought as they are, so a cast of one must leave it the same kind of value.
            let element = unwidened(&test.args[1]);
            let becomes_float = test.args[1].ty == Type::Float8 && element.ty != Type::Float8;
            let is_plain = unwidened(&test.args[0]).op == Op::Local(Local::Operand)
                && element.op == Op::Local(Local::Element)
                && !becomes_float;
            term(subject, Test::InArray, one(array)).filter(|_| is_plain)
        }
        (Op::IsNull, [subject]) => term(subject, Test::IsNull, &[]),
        (Op::Not, [test]) => match (&test.op, &test.args[..]) {
            (Op::IsNull, [subject]) => term(subject, Test::NotNull, &[]),
            (Op::IsDistinct, [subject, value]) if value.as_constant().is_some_and(|it| !it.is_null()) => {
                term(subject, Test::OneOf, one(value))
            }
            _ => term(test, Test::OneOf, &truth(false)),
        },
        (Op::Call(function), [subject, pattern])
            if ["~~", "~~*"].contains(&function.name) && matches!(subject.ty, Type::Text | Type::Varchar(_)) =>
        {
            term(subject, Test::Like { ignores_case: function.name == "~~*" }, one(pattern)).map(inexact)
        }
        (Op::Call(function), [a, b]) if function.name == "%" => {
            term(a, Test::Similar, one(b)).or_else(|| term(b, Test::Similar, one(a))).map(inexact)
        }
        (Op::And, parts) => return parts.iter().flat_map(|part| of(part, own)).map(inexact).collect(),
        (Op::Or, branches) => return of_choice(branches, own),
        _ => term(condition, Test::OneOf, &truth(true)),
    };
    found.into_iter().collect()
}

/// The values that each branch of an OR leaves for a subject, if all of them leave few.
fn of_choice(branches: &[Expr], own: &Ids) -> Vec<Term> {
    let mut shared: Vec<_> = of(&branches[0], own).into_iter().filter(|term| term.test == Test::OneOf).collect();
    for branch in &branches[1..] {
        let mut terms = if shared.is_empty() { break } else { of(branch, own) };
        shared.retain_mut(|all| {
            let Some(term) = terms.iter_mut().find(|term| term.test == Test::OneOf && term.subject == all.subject)
            else {
                return false;
            };
            all.operands.extend(term.operands.iter().cloned());
            all.filter = all.filter.and(term.filter);
            true
        });
    }
    shared
}
