//! The shortcut for a few rows that an index finds: by comparisons of columns, by LIKE, or as the first in some order.

use std::cmp::Ordering;

use bytes::Bytes;
use datafusion::logical_expr::{Expr, Operator, binary_expr, ident, lit};
use futures::future::join_all;
use windrow_codec::row::Record;
use windrow_codec::{Type, Value, key};
use windrow_shard::Timestamp;
use windrow_shard::secondary::Probe;
use windrow_sql::Arguments;
use windrow_sql::condition::{Condition, Test, is_like};
use windrow_sql::shortcut::{Selection, SortKey, exact_value};

use crate::{Engine, constants};

/// Rows that it takes from segments, and that it holds. More are left to the engine, which streams them.
const ROWS_MAX: usize = 512;
const BYTES_MAX: usize = 1 << 20;
/// Bytes of rows that it looks at, those of memtables included. It runs on a thread that others are waiting for.
const SEEN_BYTES_MAX: usize = 4 << 20;
/// What a look at a row is counted as, beyond its size.
const ROW_BYTES: usize = 64;

pub struct Find<'a> {
    pub selection: &'a Selection,
}

/// A condition with its value: the key bytes to compare with, or the pattern.
enum Check {
    Compare(Ordering, bool, Vec<u8>),
    Like(String),
    /// In lower case, and all of it ASCII.
    LikeInAnyCase(String),
}

/// One run. Each step gives `None` if the engine must take over.
struct Search<'a> {
    selection: &'a Selection,
    checks: Vec<Check>,
    limit: usize,
    /// With bytes that sort as they should.
    rows: Vec<(Vec<u8>, Bytes)>,
    bytes: usize,
    seen_bytes: usize,
    key: Vec<u8>,
}

impl Find<'_> {
    /// The condition as it is checked here, and as the engine would have it.
    fn check(&self, Condition { slot, test, operand }: &Condition, arguments: Arguments<'_>) -> Option<(Check, Expr)> {
        let column = &self.selection.table.definition.columns[*slot];
        let (value, name) = (exact_value(operand, column.ty, arguments)?, ident(&column.name));
        match (*test, value, column.ty) {
            (Test::Compare { side, or_equal }, value, ty) => {
                let mut bytes = Vec::new();
                key::push(value.cell(), &mut bytes);
                let operator = match side {
                    Ordering::Equal => Operator::Eq,
                    Ordering::Less => [Operator::Lt, Operator::LtEq][usize::from(or_equal)],
                    Ordering::Greater => [Operator::Gt, Operator::GtEq][usize::from(or_equal)],
                };
                let filter = binary_expr(name, operator, lit(constants::scalar(value, ty).ok()?));
                Some((Check::Compare(side, or_equal, bytes), filter))
            }
            (Test::Like { ignores_case }, Value::Text(pattern), Type::Text | Type::Varchar(_))
                if !pattern.contains(['_', '\\']) && (!ignores_case || pattern.is_ascii()) =>
            {
                Some(match ignores_case {
                    true => (Check::LikeInAnyCase(pattern.to_ascii_lowercase()), name.ilike(lit(&*pattern))),
                    false => (Check::Like(pattern.to_string()), name.like(lit(&*pattern))),
                })
            }
            _ => None,
        }
    }

    fn begin(&self, engine: &Engine, arguments: Arguments<'_>) -> Option<(Search<'_>, Vec<Probe>)> {
        let Selection { conditions, order, limit, .. } = self.selection;
        let limit = match limit.as_ref().map(|limit| limit.value(arguments)) {
            None => usize::MAX,
            Some(Ok(Value::Int(limit @ 1..))) => limit.try_into().ok()?,
            Some(_) => return None,
        };
        let (checks, filters): (_, Vec<_>) =
            conditions.iter().map(|condition| self.check(condition, arguments)).collect::<Option<_>>()?;
        let sort = |SortKey { slot, is_ascending, nulls_first }: &SortKey| {
            ident(&self.selection.table.definition.columns[*slot].name).sort(*is_ascending, *nulls_first)
        };
        let order = order.iter().filter(|_| limit <= ROWS_MAX).map(sort).collect();
        let probes = engine.probes(&self.selection.table, &filters, order, limit);
        let search = Search {
            selection: self.selection,
            checks,
            limit,
            rows: Vec::new(),
            bytes: 0,
            seen_bytes: 0,
            key: Vec::new(),
        };
        (!probes.is_empty()).then_some((search, probes))
    }

    /// `None` if the engine must find them: a value is in doubt, there are many, or a shard is led elsewhere.
    pub async fn records(&self, engine: &Engine, arguments: Arguments<'_>, snapshot: Timestamp) -> Option<Vec<Bytes>> {
        let shards = self.selection.table.shards.iter().map(|route| route.leading()).collect::<Option<Vec<_>>>()?;
        let ((mut search, probes), mut room) = (self.begin(engine, arguments)?, ROWS_MAX as u64);
        for view in join_all(shards.iter().map(|shard| shard.view(snapshot))).await {
            view.ok()?
                .find(snapshot, &probes, &mut room, |record| search.offer(record).is_some())
                .ok()?
                .then_some(())?;
        }
        search.keep_first();
        Some(search.rows.into_iter().map(|(_, record)| record).collect())
    }
}

impl Search<'_> {
    fn offer(&mut self, bytes: &Bytes) -> Option<()> {
        self.seen_bytes += bytes.len() + ROW_BYTES;
        (self.seen_bytes <= SEEN_BYTES_MAX).then_some(())?;
        let (table, record) = (&self.selection.table.definition, Record::new(bytes).ok()?);
        for (check, condition) in self.checks.iter().zip(&self.selection.conditions) {
            let passes = match (check, table.value(record, condition.slot).ok()?) {
                (_, Value::Null) => false,
                (Check::Compare(side, or_equal, operand), value) => {
                    self.key.clear();
                    key::push(value.cell(), &mut self.key);
                    self.key.cmp(operand) == *side || *or_equal && self.key == *operand
                }
                (Check::Like(pattern), Value::Text(text)) => is_like(&text, pattern),
                (Check::LikeInAnyCase(pattern), Value::Text(text)) if text.is_ascii() => {
                    is_like(&text.to_ascii_lowercase(), pattern)
                }
                _ => return None,
            };
            if !passes {
                return Some(());
            }
        }
        let mut order = Vec::new();
        for SortKey { slot, is_ascending, nulls_first } in &self.selection.order {
            let value = table.value(record, *slot).ok()?;
            order.push(u8::from(value.is_null() != *nulls_first));
            let start = order.len();
            key::push(value.cell(), &mut order);
            // No key is a prefix of another, so this turns their order round.
            order[start..].iter_mut().filter(|_| !is_ascending).for_each(|byte| *byte = !*byte);
        }
        self.bytes += order.len() + bytes.len();
        self.rows.push((order, bytes.clone()));
        let is_full = |search: &Self| search.rows.len() > ROWS_MAX || search.bytes > BYTES_MAX;
        if is_full(self) && self.limit <= self.rows.len() / 2 {
            self.keep_first();
        }
        (!is_full(self)).then_some(())
    }

    fn keep_first(&mut self) {
        self.rows.sort_by(|a, b| a.0.cmp(&b.0));
        self.rows.truncate(self.limit);
        self.bytes = self.rows.iter().map(|(order, record)| order.len() + record.len()).sum();
    }
}
