//! Conditions that need no query engine: a column against a literal or a parameter.

use std::cmp::Ordering;

use sqlparser::ast::{BinaryOperator, Expr};

use crate::operand::Operand;
use crate::shortcut::Relation;

#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    /// The column lies on this side of the operand, or may equal it.
    Compare {
        side: Ordering,
        or_equal: bool,
    },
    Like {
        ignores_case: bool,
    },
}

impl Test {
    pub const EQUALS: Self = Self::Compare { side: Ordering::Equal, or_equal: true };
}

pub struct Condition {
    pub slot: usize,
    pub test: Test,
    pub operand: Operand,
}

/// `None` unless `expr` is nothing but such conditions, joined by AND.
pub fn conditions(relation: &Relation, expr: &Expr) -> Option<Vec<Condition>> {
    let (mut found, mut pending) = (Vec::new(), vec![expr]);
    let of =
        |column, test, operand| Some(Condition { slot: relation.slot(column)?, test, operand: Operand::of(operand)? });
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Nested(inner) => pending.push(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => pending.extend([&**left, &**right]),
            Expr::BinaryOp { left, op, right } => {
                let (side, or_equal) = match op {
                    BinaryOperator::Eq => (Ordering::Equal, true),
                    BinaryOperator::Lt | BinaryOperator::LtEq => (Ordering::Less, *op == BinaryOperator::LtEq),
                    BinaryOperator::Gt | BinaryOperator::GtEq => (Ordering::Greater, *op == BinaryOperator::GtEq),
                    _ => return None,
                };
                let mirrored = || of(right, Test::Compare { side: side.reverse(), or_equal }, left);
                found.push(of(left, Test::Compare { side, or_equal }, right).or_else(mirrored)?);
            }
            Expr::Between { expr, negated: false, low, high } => {
                for (side, end) in [(Ordering::Greater, low), (Ordering::Less, high)] {
                    found.push(of(expr, Test::Compare { side, or_equal: true }, end)?);
                }
            }
            Expr::Like { negated: false, any: false, expr: column, pattern, escape_char: None }
            | Expr::ILike { negated: false, any: false, expr: column, pattern, escape_char: None } => {
                found.push(of(column, Test::Like { ignores_case: matches!(expr, Expr::ILike { .. }) }, pattern)?);
            }
            _ => return None,
        }
    }
    Some(found)
}

/// LIKE, for a pattern whose only special character is `%`.
pub fn is_like(text: &str, pattern: &str) -> bool {
    let Some((first, later)) = pattern.split_once('%') else { return text == pattern };
    let (middle, last) = later.rsplit_once('%').unwrap_or(("", later));
    let rest = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    rest.and_then(|rest| middle.split('%').try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use arrow_array::StringArray;
    use arrow_string::like::like;

    #[test]
    fn like_agrees_with_the_engine() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = |of: &[char]| String::from_iter((0..random.usize(..6)).map(|_| *random.choice(of).unwrap()));
        for _ in 0..500 {
            let (text, pattern) = (word(&['a', 'é', '\n']), word(&['a', 'é', '%', '%']));
            let expected = like(&StringArray::from(vec![&text[..]]), &StringArray::from(vec![&pattern[..]])).unwrap();
            assert_eq!(super::is_like(&text, &pattern), expected.value(0), "{text:?} LIKE {pattern:?}");
        }
    }
}
