//! The ranges of the key, or of an ordered index, that a scan's terms leave.

use std::ops::Bound::{self, Excluded, Included};

use windrow_codec::row::Cell;
use windrow_codec::{Value, key};
use windrow_shard::secondary::{KeyRange, Question, Top};
use windrow_values::{Datum, Type};

use super::Access;
use super::terms::Test;
use crate::expr::{Comparison, Expr};
use crate::indexes::{indexed, sorts_as_stored};
use crate::plan::SortKey;

/// Ranges that one index is asked for.
const RANGES_MAX: usize = 4096;

pub fn encoded(cell: Cell<'_>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(16);
    key::push(cell, &mut bytes);
    bytes
}

fn fitted(value: &Datum, ty: &Type) -> windrow_codec::Result<Datum> {
    match (value, ty) {
        (Datum::Array(array), Type::Array(element)) => array.map(|item| fitted(item, element)).map(Datum::from),
        _ => value.clone().fit(ty, false),
    }
}

/// An operand, which may be of a wider type, as a key of type `ty` has it; `None` if no key is exactly that.
pub fn stored<'a>(value: &'a Datum, ty: &Type, is_primary: bool) -> Option<Value<'a>> {
    match (value, ty) {
        (Datum::Numeric(number), Type::Int2 | Type::Int4 | Type::Int8) => {
            number.to_i64().filter(|_| number.is_whole()).map(Value::Int)
        }
        (Datum::Double(number), Type::Int2 | Type::Int4) => {
            (number.fract() == 0.0).then_some(Value::Int(*number as i64))
        }
        (Datum::Int(_), Type::Numeric(_)) => stored(&value.numeric().into(), ty, is_primary).map(Value::into_owned),
        (Datum::Real(number), Type::Float8) => Some(Value::Double((*number).into())),
        (Datum::Char(text, _), Type::Text | Type::Varchar(_)) => Some(Value::Text((&**text).into())),
        // A key keeps the bytes of its JSONB, and equal numbers may be spelled differently.
        (Datum::Jsonb(text), _) if is_primary => {
            (!text.bytes().any(|byte| byte.is_ascii_digit())).then(|| Value::Json((&**text).into()))
        }
        _ if is_primary && ty.element() == Some(&Type::Jsonb) => None,
        // A key is spelled at its column's scale or length.
        _ if is_primary && !sorts_as_stored(ty) => {
            let fitted = fitted(value, ty).ok().filter(|fitted| fitted.compare(value).is_eq())?;
            fitted.canonical(ty).ok()?.to_stored(ty).ok().map(Value::into_owned)
        }
        _ => indexed(value, ty).ok(),
    }
}

/// The values that a term leaves, if they are few.
pub fn choices<'a>(test: Test, operands: &'a [Datum], ty: &Type, is_primary: bool) -> Option<Vec<Value<'a>>> {
    let values = match test {
        Test::OneOf => operands,
        Test::InArray => &operands[0].array().items,
        Test::IsNull => return Some(if is_primary { Vec::new() } else { vec![Value::Null] }),
        _ => return None,
    };
    values.iter().filter(|value| !value.is_null()).map(|value| stored(value, ty, is_primary)).collect()
}

fn not_null() -> KeyRange {
    KeyRange { low: Included(Vec::new()), high: Excluded(encoded(Cell::Null)) }
}

pub struct Reach {
    /// The first so many keys have one of few values.
    pub fixed: usize,
    prefixes: Vec<Vec<u8>>,
    /// Of the next key, if a term says anything of it.
    range: Option<KeyRange>,
    /// Every row within reach passes all of the filters.
    pub is_exact: bool,
}

impl Reach {
    /// `values` has each term's operands.
    pub fn of(access: &Access, values: &[&[Datum]], keys: &[Expr], is_primary: bool) -> Self {
        let mut reach = Self { fixed: 0, prefixes: vec![Vec::new()], range: None, is_exact: false };
        let mut is_met = vec![false; access.filters];
        for key in keys {
            let few = access.about(key).find_map(|(place, term)| {
                let values = choices(term.test, values[place], &key.ty, is_primary)?;
                (values.len() * reach.prefixes.len() <= RANGES_MAX).then_some((term, values))
            });
            if let Some((term, values)) = few {
                reach.prefixes = reach
                    .prefixes
                    .iter()
                    .flat_map(|start| values.iter().map(|it| [&start[..], &encoded(it.cell())].concat()))
                    .collect();
                reach.prefixes.sort();
                reach.prefixes.dedup();
                reach.fixed += 1;
                term.filter.into_iter().for_each(|filter| is_met[filter] = true);
                continue;
            }
            let mut ends: [Option<Bound<Vec<u8>>>; 2] = [None, None];
            let mut is_bounded = false;
            for (place, term) in access.about(key).filter(|_| !is_primary || sorts_as_stored(&key.ty)) {
                match (term.test, values[place]) {
                    (Test::Compare(comparison), [value]) => {
                        let side = usize::from(matches!(comparison, Comparison::Less | Comparison::AtMost));
                        let Some(end) =
                            stored(value, &key.ty, is_primary).filter(|end| !end.is_null() && ends[side].is_none())
                        else {
                            continue;
                        };
                        ends[side] =
                            Some(if comparison.holds(std::cmp::Ordering::Equal) { Included } else { Excluded }(
                                encoded(end.cell()),
                            ));
                    }
                    (Test::Like { ignores_case: false }, [pattern]) if ends == [None, None] => {
                        let Some(prefix) = pattern.str().split(['%', '_', '\\']).next().filter(|it| !it.is_empty())
                        else {
                            continue;
                        };
                        let start = encoded(Cell::Text(prefix.as_bytes()));
                        ends = [(); 2].map(|()| Some(Included(start[..start.len() - 2].into())));
                    }
                    (Test::NotNull, _) => {}
                    _ => continue,
                }
                term.filter.into_iter().for_each(|filter| is_met[filter] = true);
                is_bounded = true;
            }
            let [low, high] = ends;
            reach.range = is_bounded
                .then(|| KeyRange { low: low.unwrap_or(not_null().low), high: high.unwrap_or(not_null().high) });
            break;
        }
        Self { is_exact: !is_met.contains(&false), ..reach }
    }

    /// Each of `ranges` behind each prefix.
    fn spelled_out(&self, ranges: &[KeyRange]) -> Vec<KeyRange> {
        let behind = |prefix: &[u8], range: &KeyRange| {
            let [low, high] = [&range.low, &range.high].map(|end| end.as_ref().map(|end| [prefix, end].concat()));
            KeyRange { low, high }
        };
        self.prefixes.iter().flat_map(|prefix| ranges.iter().map(|range| behind(prefix, range))).collect()
    }

    /// `None` if any key is within reach.
    pub fn within(&self) -> Option<Question> {
        let range = self.range.clone().or((self.fixed > 0).then(|| KeyRange::of(Vec::new())))?;
        Some(Question::Within(self.spelled_out(&[range])))
    }

    /// `None` unless the keys have the rows that pass the filters in that order. A primary key has no NULLs.
    pub fn first(&self, keys: &[Expr], order: &[SortKey], rows: usize, is_primary: bool) -> Option<Question> {
        (self.is_exact && self.prefixes.len() == 1).then_some(())?;
        let (fixed, free) = keys.split_at(self.fixed);
        let varying: Vec<_> = order.iter().filter(|it| !fixed.contains(&it.expr)).collect();
        let is_descending = varying.first().is_some_and(|leading| leading.is_descending);
        let follows = |(place, (wanted, key)): (usize, (&&SortKey, &Expr))| {
            let has_nulls_in_place = place == 0 || is_primary || wanted.nulls_first == wanted.is_descending;
            wanted.expr == *key
                && wanted.is_descending == is_descending
                && has_nulls_in_place
                && (!is_primary || sorts_as_stored(&key.ty))
        };
        let matched = varying.iter().zip(free).enumerate().take_while(|pair| follows(*pair)).count();
        (matched > 0 || varying.is_empty() && (is_primary || self.fixed > 0)).then_some(())?;
        let mut ranges = match &self.range {
            Some(range) => vec![range.clone()],
            None if is_primary || free.is_empty() => vec![KeyRange::of(Vec::new())],
            None => vec![not_null(), KeyRange::of(encoded(Cell::Null))],
        };
        if varying.first().is_some_and(|leading| leading.nulls_first) {
            ranges.reverse();
        }
        let tied_cells = (matched < varying.len()).then_some(self.fixed + matched);
        Some(Question::First(self.spelled_out(&ranges), Top { rows, is_descending, tied_cells }))
    }
}
