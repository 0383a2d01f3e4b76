//! Secondary indexes as the engine knows them: how their keys are made, and what a query can ask of them.

mod ordered;
mod similar;
mod top;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_expr::PhysicalExpr;
pub use top::{Order, push_down_orders};
use windrow_catalog::{Index, IndexUse};
use windrow_cluster::Table;
use windrow_codec::{Result, SqlState, Type, key};
use windrow_formats::arrow;
use windrow_formats::postgres::Zone;
use windrow_shard::secondary::{self, Keys, Probe, Question};
use windrow_sql::trigrams;

use crate::stored::Inputs;

/// An index, ready for use.
pub struct Compiled {
    /// Each key in its [plain] form, and its type.
    keys: Vec<(Expr, Type)>,
    pub stored: Arc<secondary::Index>,
}

/// An expression without what tells two spellings of it apart.
fn plain(expr: &Expr) -> Expr {
    let strip = |expr: Expr| {
        Ok(Transformed::yes(match expr {
            Expr::Alias(alias) => *alias.expr,
            Expr::Column(column) => Expr::Column(Column::new_unqualified(column.name)),
            Expr::Literal(ScalarValue::Utf8View(text) | ScalarValue::LargeUtf8(text), _) => {
                lit(ScalarValue::Utf8(text))
            }
            Expr::Literal(value, _) => lit(value),
            other => other,
        }))
    };
    expr.clone().transform_up(strip).map_or_else(|_| expr.clone(), |stripped| stripped.data)
}

/// Whether `expr` has the value of `key`, perhaps in a wider type that sorts the same.
fn is_key(expr: &Expr, (key, ty): &(Expr, Type)) -> bool {
    let keeps = |to: &DataType| ty.is_text() && to.is_string() || *ty == Type::Real && *to == DataType::Float64;
    expr == key || matches!(expr, Expr::Cast(cast) if keeps(cast.field.data_type()) && *cast.expr == *key)
}

struct KeyMaker {
    inputs: Inputs,
    keys: Vec<(Arc<dyn PhysicalExpr>, Type)>,
    are_trigrams: bool,
}

impl Keys for KeyMaker {
    fn of(&self, columns: &[ArrayRef], rows: usize, found: &mut dyn FnMut(usize, &[u8])) -> bool {
        let evaluate = |(expr, ty): &(Arc<dyn PhysicalExpr>, Type)| {
            Some((arrow::conform(&self.inputs.evaluate(&**expr, columns, rows).ok()?, *ty).ok()?, *ty))
        };
        let Some(values) = self.keys.iter().map(evaluate).collect::<Option<Vec<_>>>() else { return false };
        let mut bytes = Vec::new();
        for row in 0..rows {
            bytes.clear();
            for (place, (array, ty)) in values.iter().enumerate() {
                if !self.are_trigrams {
                    key::push(arrow::value(array, row, *ty).cell(), &mut bytes);
                } else if array.is_valid(row) {
                    let text = array.as_string_view().value(row);
                    trigrams::indexed(text, |trigram| found(row, similar::term(place, trigram, &mut bytes)));
                }
            }
            if !self.are_trigrams {
                found(row, &bytes);
            }
        }
        true
    }
}

/// `None` for an index that speeds nothing up.
pub fn compile(state: &SessionState, table: &Arc<Table>, index: &Index) -> Result<Option<Compiled>> {
    let Some(usage) = index.usage() else { return Ok(None) };
    let inputs = Inputs::new(&table.definition, |slot| index.slots.contains(&slot))?;
    let (mut keys, mut physical, are_trigrams) = (Vec::new(), Vec::new(), usage == IndexUse::Trigrams);
    for (sql, _) in &index.keys {
        let compiled = inputs.compile(state, table, sql, Zone::Utc)?;
        let ty = compiled.ty.ok_or_else(|| windrow_common::error::unsupported("an index on a value of this type"))?;
        if are_trigrams && !ty.is_text() {
            return Err(SqlState::TYPE_MISMATCH.error(format_args!("a trigram index takes text, and not {ty}")));
        }
        keys.push((plain(&compiled.logical), ty));
        physical.push((compiled.physical, ty));
    }
    let (columns, maker) = (inputs.columns.clone(), KeyMaker { inputs, keys: physical, are_trigrams });
    let stored = secondary::Index { id: index.id.0, columns, is_inverted: are_trigrams, keys: Box::new(maker) };
    Ok(Some(Compiled { keys, stored: stored.into() }))
}

pub fn of_table<'a>(state: &SessionState, table: &'a Arc<Table>) -> &'a [Compiled] {
    let usable = |index: &Index| {
        let unusable = |error: &_| tracing::warn!("index {:?} is not used: {error}", index.name);
        compile(state, table, index).inspect_err(unusable).ok()?
    };
    let all = || Box::new(Vec::from_iter(table.definition.indexes.iter().filter_map(usable))) as _;
    table.indexes.get_or_init(all).downcast_ref::<Vec<Compiled>>().expect("nothing else sets it")
}

/// What the indexes can be asked about rows that pass all of `filters`. The likeliest to find few comes first.
pub fn probes(indexes: &[Compiled], filters: &[Expr], order: Option<&Order>) -> Vec<Probe> {
    let filters: Vec<_> = filters.iter().filter(|_| !indexes.is_empty()).map(plain).collect();
    let mut ranked = Vec::new();
    for Compiled { keys, stored } in indexes {
        let probe = |question: Question| Probe { index: stored.id, question };
        if stored.is_inverted {
            ranked.extend(similar::questions(keys, &filters).map(|question| (1, probe(question))));
            continue;
        }
        let reach = ordered::Reach::of(keys, &filters);
        if let Some(question) = order.and_then(|order| reach.first(keys, order)) {
            return vec![probe(question)];
        }
        ranked.extend(reach.within().map(|question| (2 * reach.fixed, probe(question))));
    }
    ranked.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
    ranked.into_iter().map(|(_, probe)| probe).collect()
}
