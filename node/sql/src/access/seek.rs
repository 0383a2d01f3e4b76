//! What one run of a scan asks of its table.

use windrow_catalog::Address;
use windrow_codec::row::Cell;
use windrow_codec::{Value, key};
use windrow_functions::trigrams::{self, SIMILARITY_THRESHOLD};
use windrow_shard::scan::{Bound, Filter, intersect};
use windrow_shard::secondary::{KeyRange, Probe, Question};
use windrow_values::{Datum, Type};

use super::Access;
use super::reach::{Reach, choices, encoded, stored};
use super::terms::Test;
use crate::expr::{Comparison, Expr};
use crate::indexes::{self, sorts_as_stored};
use crate::plan::Scan;

/// Keys that are looked up one by one, and trigrams that one index is asked for.
const LOOKUPS_MAX: usize = 1000;
const TRIGRAMS_MAX: usize = 1000;

pub enum Seek {
    /// The rows with these keys.
    Keys(Vec<Address>),
    Shards {
        /// Their places in the table.
        shards: Vec<usize>,
        /// What is asked of the primary key, if anything.
        keys: Option<Question>,
        filter: Filter,
        /// Every row that `keys` finds passes the scan's filters.
        is_exact: bool,
    },
}

impl Access {
    /// `operands` has the values of [`Self::operands`]. If only the first rows are wanted, `top` says how many.
    pub fn seek(&self, scan: &Scan, operands: &[Datum], top: Option<usize>) -> Seek {
        let table = &scan.table.definition;
        let lone_value = |(place, slot): (&usize, &usize)| {
            let value = Some(&operands[*place]).filter(|value| !value.is_null())?;
            stored(value, &table.columns[*slot].sql_type(), true)
        };
        if let Some(key) = self
            .lone_key
            .as_ref()
            .and_then(|places| places.iter().zip(&table.key).map(lone_value).collect::<Option<Vec<_>>>())
        {
            return Seek::Keys(vec![table.address(&key)]);
        }
        let mut rest = operands;
        let values: Vec<_> =
            self.terms.iter().map(|term| rest.split_off(..term.operands.len()).unwrap_or_default()).collect();
        if let Some(keys) = self.combinations(scan, &table.key, &values) {
            let mut addresses: Vec<_> = keys.iter().map(|key| table.address(key)).collect();
            addresses.sort_by(|a, b| a.key.cmp(&b.key));
            addresses.dedup_by(|a, b| a.key == b.key);
            return Seek::Keys(addresses);
        }
        let shard_of = |values: &Vec<Value<'_>>| {
            table.shard_of(key::hash(&values.iter().flat_map(|value| encoded(value.cell())).collect::<Vec<_>>()))
        };
        let mut shards: Vec<_> = match self.combinations(scan, &table.shard_by, &values) {
            Some(values) => values.iter().map(shard_of).collect(),
            None => (0..scan.table.shards.len()).collect(),
        };
        shards.sort_unstable();
        shards.dedup();
        let key = indexes::primary_key(table);
        let reach = Reach::of(self, &values, &key, true);
        let first = self.order.as_ref().zip(top).and_then(|(order, rows)| reach.first(&key, order, rows, true));
        let (fixed, probes) = self.probes(scan, &values, top);
        // The key serves alone, unless an index has more equal values or the wanted order.
        let is_index_better = first.is_none()
            && (fixed > reach.fixed || probes.iter().any(|probe| matches!(probe.question, Question::First(..))));
        let keys = first.or_else(|| reach.within()).filter(|_| !is_index_better);
        let is_exact = self.is_about_key && reach.is_exact && keys.is_some();
        Seek::Shards { shards, keys, filter: Filter { bounds: self.bounds(scan, &values), probes }, is_exact }
    }

    /// Every combination of values that `slots` can have, if the terms leave few.
    fn combinations<'a>(&self, scan: &Scan, slots: &[usize], values: &[&'a [Datum]]) -> Option<Vec<Vec<Value<'a>>>> {
        slots.iter().try_fold(vec![Vec::new()], |so_far: Vec<Vec<_>>, slot| {
            let column = Expr::column(crate::expr::Id(*slot), scan.table.definition.columns[*slot].sql_type());
            let few =
                self.about(&column).find_map(|(place, term)| choices(term.test, values[place], &column.ty, true))?;
            let extend = |start: &Vec<Value<'a>>| {
                few.iter().map(|value| [&start[..], std::slice::from_ref(value)].concat()).collect::<Vec<_>>()
            };
            (so_far.len() * few.len() <= LOOKUPS_MAX).then(|| so_far.iter().flat_map(extend).collect())
        })
    }

    /// The least and greatest values that zones need to have.
    fn bounds(&self, scan: &Scan, values: &[&[Datum]]) -> Vec<Bound> {
        let bound = |(term, operands): (&super::Term, &&[Datum])| {
            let ty = &term.subject.ty;
            let slot = term.subject.as_column()?.0;
            (sorts_as_stored(ty) && *ty != Type::Float4 && scan.table.definition.columns[slot].missing.is_none())
                .then_some(())?;
            Some(match term.test {
                Test::Compare(Comparison::Less | Comparison::AtMost) => {
                    Bound::new(slot, Cell::Null, stored(&operands[0], ty, false)?.cell())
                }
                Test::Compare(_) => Bound::new(slot, stored(&operands[0], ty, false)?.cell(), Cell::Null),
                // A zone that has only NULLs lies outside any bound.
                Test::IsNull => return None,
                test => {
                    let few = choices(test, operands, ty, false)?;
                    let order = |value: &&Value<'_>| encoded(value.cell());
                    Bound::new(slot, few.iter().min_by_key(order)?.cell(), few.iter().max_by_key(order)?.cell())
                }
            })
        };
        intersect(self.terms.iter().zip(values).filter_map(bound).collect())
    }

    /// What the indexes can be asked, the likeliest to find few first, and how many keys of that one are fixed.
    fn probes(&self, scan: &Scan, values: &[&[Datum]], top: Option<usize>) -> (usize, Vec<Probe>) {
        let mut ranked = Vec::new();
        for index in indexes::of_table(&scan.table) {
            let is_short = |question: &Question| matches!(question, Question::Within(ranges) | Question::First(ranges, _) if ranges.iter().all(KeyRange::is_short));
            let probe = |question: Question| Probe { index: index.stored.id, question };
            if index.stored.is_inverted {
                for (place, key) in index.keys.iter().enumerate() {
                    ranked.extend(
                        self.about(key)
                            .filter_map(|(at, term)| trigram_question(term.test, values[at], place))
                            .map(|it| (1, probe(it))),
                    );
                }
                continue;
            }
            let reach = Reach::of(self, values, &index.keys, false);
            if let Some(question) = self
                .order
                .as_ref()
                .zip(top)
                .and_then(|(order, rows)| reach.first(&index.keys, order, rows, false))
                .filter(is_short)
            {
                return (reach.fixed, vec![probe(question)]);
            }
            ranked.extend(reach.within().filter(is_short).map(|question| (2 * reach.fixed, probe(question))));
        }
        ranked.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
        (ranked.first().map_or(0, |(rank, _)| rank / 2), ranked.into_iter().map(|(_, probe)| probe).collect())
    }
}

/// The trigrams that a value needs for a term on the index's key at `place`, and how many of them.
fn trigram_question(test: Test, operands: &[Datum], place: usize) -> Option<Question> {
    let all_of = |pattern: &str| Some(trigrams::of_pattern(pattern)).map(|all| (all.clone(), all.len()));
    let (all, least) = match (test, operands) {
        (Test::Like { .. }, [pattern]) => all_of(pattern.str())?,
        (Test::OneOf, [text]) => all_of(&text.str().replace('\\', " "))?,
        (Test::Similar, [text, least @ ..]) => trigrams::of_similar(
            text.str(),
            Some(least.first().map_or(SIMILARITY_THRESHOLD, Datum::float)).filter(|least| *least > 0.0)?,
        ),
        _ => return None,
    };
    let keys = all.into_iter().map(|trigram| indexes::trigram_key(place, trigram, &mut Vec::new()).into());
    Some(keys.collect::<Vec<_>>())
        .filter(|keys| (1..=TRIGRAMS_MAX).contains(&keys.len()))
        .map(|keys| Question::Has(keys, least))
}
