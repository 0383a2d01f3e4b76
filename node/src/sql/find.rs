//! The shortcut for `SELECT columns FROM table WHERE column = … AND …`, where an index begins with one of those.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::sql::sqlparser::ast;
use futures::future::join_all;
use windrow_codec::row::Record;
use windrow_codec::{Value, key};
use windrow_shard::Timestamp;
use windrow_shard::secondary::{KeyRange, Probe, Question};

use super::operand::Operand;
use super::shortcut::{Selection, equalities, exact_value};
use super::{Arguments, ResultColumn, parameters};
use crate::catalog::{Index, IndexUse, Namespace, Table};

/// Rows that it holds. More are left to the engine, which streams them.
const ROWS_MAX: usize = 256;
const BYTES_MAX: usize = 1 << 20;

pub struct Find {
    pub table: Arc<Table>,
    pub slots: Vec<usize>,
    pub columns: Arc<[ResultColumn]>,
    conditions: Vec<(usize, Operand)>,
    limit: Option<Operand>,
    index: u64,
    /// The conditions that fix the index's first keys.
    leading: Vec<usize>,
}

impl Find {
    pub(super) fn of(query: &ast::Query, names: &Namespace) -> Option<Self> {
        let Selection { relation, condition, slots, columns, limit } = Selection::find(query, names)?;
        let (conditions, table) = (equalities(&relation, condition)?, relation.table);
        let leading = |index: &Index| {
            let fixing = |sql| conditions.iter().position(|(slot, _)| parameters::index(sql) == Some(*slot));
            (index.id, index.keys.iter().map_while(|(sql, _)| fixing(sql)).collect::<Vec<_>>())
        };
        let ordered = table.definition.indexes.iter().filter(|index| index.usage() == Some(IndexUse::Ordered));
        let (index, leading) = ordered.map(leading).filter(|(_, it)| !it.is_empty()).max_by_key(|(_, it)| it.len())?;
        Some(Self { table, slots, columns, conditions, limit, index, leading })
    }

    /// `None` if the engine must find them: a value is in doubt, there are many, or a shard is led elsewhere.
    pub async fn records(&self, arguments: Arguments<'_>, snapshot: Timestamp) -> Option<Vec<Bytes>> {
        let table = &self.table.definition;
        let limit = match self.limit.as_ref().map(|limit| limit.value(arguments)) {
            None => usize::MAX,
            Some(Ok(Value::Int(limit))) => limit.try_into().ok()?,
            Some(_) => return None,
        };
        let encoded = |(slot, operand): &(usize, Operand)| {
            let mut bytes = Vec::new();
            key::push(exact_value(operand, table.columns[*slot].ty, arguments)?.cell(), &mut bytes);
            Some(bytes)
        };
        let wanted = self.conditions.iter().map(encoded).collect::<Option<Vec<_>>>()?;
        let range = KeyRange::of(self.leading.iter().flat_map(|place| &wanted[*place]).copied().collect());
        let probes =
            [Probe { index: self.index, question: Question::Within(vec![Some(range).filter(KeyRange::is_short)?]) }];
        let shards = self.table.shards.iter().map(|route| route.leading()).collect::<Option<Vec<_>>>()?;
        let views = join_all(shards.iter().map(|shard| shard.view(snapshot))).await;

        let (mut records, mut bytes, mut is_sound) = (Vec::<Bytes>::new(), Vec::new(), true);
        for view in views {
            let is_wanted = |record: &[u8]| {
                self.conditions.iter().zip(&wanted).all(|((slot, _), wanted)| {
                    bytes.clear();
                    let value = Record::new(record).and_then(|record| table.value(record, *slot));
                    is_sound &= value.map(|value| key::push(value.cell(), &mut bytes)).is_ok();
                    bytes == *wanted
                })
            };
            records.extend(view.ok()?.find(snapshot, &probes, ROWS_MAX - records.len(), is_wanted).ok()??);
            (is_sound && records.iter().map(Bytes::len).sum::<usize>() <= BYTES_MAX).then_some(())?;
        }
        records.truncate(limit);
        Some(records)
    }
}
