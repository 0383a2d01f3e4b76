//! The ranges of an ordered index that a scan's filters leave.

use std::ops::Bound::{self, Excluded, Included};

use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Like, Operator};
use windrow_codec::row::Cell;
use windrow_codec::{Type, Value, key};
use windrow_shard::secondary::{KeyRange, Question, Top};
use windrow_sql::operand::exact_match;

use super::{Order, is_key};
use crate::constants;

/// Ranges that one index is asked for.
const RANGES_MAX: usize = 1000;

type Key = (Expr, Type);

/// What a filter says of one key, in key bytes.
enum Term {
    OneOf(Vec<Vec<u8>>),
    Low(Bound<Vec<u8>>),
    High(Bound<Vec<u8>>),
    NotNull,
    /// The filter is true of only some such values.
    StartsWith(Vec<u8>),
}

fn encoded(cell: Cell<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    key::push(cell, &mut bytes);
    bytes
}

fn term(filter: &Expr, key: &Key) -> Option<Term> {
    // The key of a REAL is that of the double which it equals.
    let ty =
        |value: &Value<'_>| if key.1 == Type::Real && matches!(value, Value::Double(_)) { Type::Double } else { key.1 };
    let constant = |expr: &Expr| {
        let value = constants::constant(expr.as_literal()?)?;
        Some(encoded(exact_match(value.borrowed(), ty(&value))?.cell()))
    };
    let only = |cell| Term::OneOf(vec![encoded(cell)]);
    Some(match filter {
        _ if is_key(filter, key) => only(Cell::Boolean(true)),
        Expr::IsTrue(operand) if is_key(operand, key) => only(Cell::Boolean(true)),
        Expr::Not(operand) | Expr::IsFalse(operand) if is_key(operand, key) => only(Cell::Boolean(false)),
        Expr::IsNull(operand) if is_key(operand, key) => only(Cell::Null),
        Expr::IsNotNull(operand) if is_key(operand, key) => Term::NotNull,
        Expr::InList(list) if !list.negated && is_key(&list.expr, key) => {
            Term::OneOf(list.list.iter().map(constant).collect::<Option<_>>()?)
        }
        Expr::Like(Like { negated: false, case_insensitive: false, expr, pattern, escape_char: None | Some('\\') })
            if is_key(expr, key) =>
        {
            let prefix =
                pattern.as_literal()?.try_as_str()??.split(['%', '_', '\\']).next().filter(|it| !it.is_empty())?;
            Term::StartsWith(encoded(Cell::Text(prefix.as_bytes())).strip_suffix(&[0, 0])?.into())
        }
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => {
            let values = |choice| if let Term::OneOf(values) = term(choice, key)? { Some(values) } else { None };
            Term::OneOf(
                split_binary(filter, Operator::Or).into_iter().map(values).collect::<Option<Vec<_>>>()?.concat(),
            )
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (op, value) = match (is_key(left, key), is_key(right, key)) {
                (true, _) => (*op, constant(right)?),
                (_, true) => (op.swap()?, constant(left)?),
                _ => return None,
            };
            match op {
                Operator::Eq => Term::OneOf(vec![value]),
                Operator::Gt => Term::Low(Excluded(value)),
                Operator::GtEq => Term::Low(Included(value)),
                Operator::Lt => Term::High(Excluded(value)),
                Operator::LtEq => Term::High(Included(value)),
                _ => return None,
            }
        }
        _ => return None,
    })
}

pub struct Reach {
    /// The first so many keys have one of few values.
    pub fixed: usize,
    prefixes: Vec<Vec<u8>>,
    /// Of the next key, if a filter says anything of it.
    range: Option<KeyRange>,
    /// Every row within reach passes all of the filters.
    is_exact: bool,
}

fn not_null() -> KeyRange {
    KeyRange { low: Included(Vec::new()), high: Excluded(encoded(Cell::Null)) }
}

impl Reach {
    pub fn of(keys: &[Key], filters: &[Expr]) -> Self {
        let mut reach = Self { fixed: 0, prefixes: vec![Vec::new()], range: None, is_exact: false };
        let mut is_met = vec![false; filters.len()];
        for key in keys {
            let terms: Vec<_> = filters.iter().enumerate().filter_map(|(at, it)| Some((at, term(it, key)?))).collect();
            let few = terms.iter().find_map(|(at, term)| match term {
                Term::OneOf(values) if values.len() * reach.prefixes.len() <= RANGES_MAX => Some((*at, values)),
                _ => None,
            });
            if let Some((at, values)) = few {
                let extended =
                    reach.prefixes.iter().flat_map(|start| values.iter().map(|it| [&start[..], it].concat()));
                (reach.prefixes, reach.fixed, is_met[at]) = (extended.collect(), reach.fixed + 1, true);
                continue;
            }
            let (mut low, mut high, mut is_bounded) = (None, None, false);
            for (at, term) in terms {
                match term {
                    Term::Low(end) if low.is_none() => (low, is_met[at]) = (Some(end), true),
                    Term::High(end) if high.is_none() => (high, is_met[at]) = (Some(end), true),
                    Term::NotNull => is_met[at] = true,
                    Term::StartsWith(start) => (low, high) = (Some(Included(start.clone())), Some(Included(start))),
                    _ => continue,
                }
                is_bounded = true;
            }
            let (low, high) = (low.unwrap_or(not_null().low), high.unwrap_or(not_null().high));
            reach.range = is_bounded.then_some(KeyRange { low, high });
            break;
        }
        Self { is_exact: !is_met.contains(&false), ..reach }
    }

    /// Each of `ranges` behind each prefix.
    fn spelled_out(&self, ranges: &[KeyRange]) -> Option<Vec<KeyRange>> {
        let behind = |prefix: &[u8], range: &KeyRange| {
            let [low, high] = [&range.low, &range.high].map(|end| end.as_ref().map(|end| [prefix, end].concat()));
            Some(KeyRange { low, high }).filter(KeyRange::is_short)
        };
        self.prefixes.iter().flat_map(|prefix| ranges.iter().map(|range| behind(prefix, range))).collect()
    }

    pub fn within(&self) -> Option<Question> {
        let range = self.range.clone().or((self.fixed > 0).then(|| KeyRange::of(Vec::new())))?;
        self.spelled_out(&[range]).map(Question::Within)
    }

    /// `None` unless the index has the rows that pass the filters in that order.
    pub fn first(&self, keys: &[Key], order: &Order) -> Option<Question> {
        let (fixed, free) = keys.split_at(self.fixed);
        let varying: Vec<_> = order.keys.iter().filter(|it| !fixed.iter().any(|key| is_key(&it.expr, key))).collect();
        let leading = varying.first().filter(|_| self.is_exact && self.prefixes.len() == 1)?;
        let follows = |(place, (wanted, key)): (usize, (&&datafusion::logical_expr::SortExpr, &Key))| {
            is_key(&wanted.expr, key) && (place == 0 || wanted.asc == leading.asc && wanted.nulls_first != wanted.asc)
        };
        let matched = varying.iter().zip(free).enumerate().take_while(|pair| follows(*pair)).count();
        let mut ranges =
            self.range.clone().map_or_else(|| vec![not_null(), KeyRange::of(encoded(Cell::Null))], |it| vec![it]);
        if leading.nulls_first {
            ranges.reverse();
        }
        let tied_cells = (matched < varying.len()).then_some(self.fixed + matched);
        let top = Top { rows: order.rows, is_descending: !leading.asc, tied_cells };
        Some(Question::First(self.spelled_out(&ranges).filter(|_| matched > 0)?, top))
    }
}
