//! A table as DataFusion sees it, and what a scan makes of the filters that it is given.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::try_join_all;
use windrow_codec::row::Cell;
use windrow_codec::{Value, key};
use windrow_shard::Timestamp;
use windrow_shard::scan::{Bound, Column, Morsel, intersect};

use super::errors::external;
use super::scan::ScanExec;
use crate::catalog::{Address, Table};
use crate::sql::arrow;
use crate::sql::operand::exact_match;

/// Keys that a scan looks up one by one, rather than reading zones.
const LOOKUPS_MAX: usize = 1000;

pub struct Provider {
    table: Arc<Table>,
    snapshot: Timestamp,
    columns: Vec<Column>,
    schema: SchemaRef,
}

impl std::fmt::Debug for Provider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.table.definition.name)
    }
}

/// What a filter says of one column. Rows that fail it are of no use; the rest are filtered again.
enum Restriction {
    OneOf(Vec<Value<'static>>),
    AtLeast(Value<'static>),
    AtMost(Value<'static>),
}

impl Provider {
    pub fn new(table: Arc<Table>, snapshot: Timestamp, with_hidden: bool) -> Self {
        let shown =
            || table.definition.columns.iter().enumerate().filter(|(_, column)| with_hidden || !column.is_hidden());
        let fields: Vec<_> =
            shown().map(|(_, column)| arrow::field(&column.name, column.ty, !column.not_null)).collect();
        let columns = shown().map(|(slot, column)| Column { slot, ty: column.ty }).collect();
        Self { table, snapshot, columns, schema: Schema::new(fields).into() }
    }

    fn column(&self, expr: &Expr) -> Option<Column> {
        Some(self.columns[self.schema.index_of(&expr.try_as_col()?.name).ok()?])
    }

    fn restriction(&self, filter: &Expr) -> Option<(usize, Restriction)> {
        let constant = |column: Column, expr: &Expr| exact_match(arrow::constant(expr.as_literal()?)?, column.ty);
        match filter {
            Expr::InList(list) if !list.negated => {
                let column = self.column(&list.expr)?;
                let values = list.list.iter().map(|item| constant(column, item)).collect::<Option<_>>()?;
                Some((column.slot, Restriction::OneOf(values)))
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => {
                let (mut slot, mut all) = (None, Vec::new());
                for choice in split_binary(filter, Operator::Or) {
                    match self.restriction(choice)? {
                        (of, Restriction::OneOf(values)) if *slot.get_or_insert(of) == of => all.extend(values),
                        _ => return None,
                    }
                }
                Some((slot?, Restriction::OneOf(all)))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let (column, op, other) = match self.column(left) {
                    Some(column) => (column, *op, right),
                    None => (self.column(right)?, op.swap()?, left),
                };
                let value = constant(column, other)?;
                match op {
                    Operator::Eq => Some((column.slot, Restriction::OneOf(vec![value]))),
                    Operator::Gt | Operator::GtEq => Some((column.slot, Restriction::AtLeast(value))),
                    Operator::Lt | Operator::LtEq => Some((column.slot, Restriction::AtMost(value))),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    async fn look_up(&self, addresses: &[Address]) -> windrow_codec::Result<Vec<Morsel>> {
        let mut records = Vec::new();
        for address in addresses {
            records.extend(self.table.get(address, self.snapshot).await?);
        }
        // Small morsels, since any row may be large.
        Ok(records.chunks(64).map(|records| Morsel::of_records(records.to_vec())).collect())
    }

    async fn scan_shards(&self, shards: &[usize], bounds: &[Bound]) -> windrow_codec::Result<Vec<Morsel>> {
        let morsels = shards
            .iter()
            .map(async |shard| self.table.shards[*shard].view(self.snapshot).await?.morsels(self.snapshot, bounds));
        Ok(try_join_all(morsels).await.map_err(|error| self.table.explain(error))?.into_iter().flatten().collect())
    }
}

impl Restriction {
    fn bound(&self, slot: usize) -> Bound {
        match self {
            Self::AtLeast(low) => Bound::new(slot, low.cell(), Cell::Null),
            Self::AtMost(high) => Bound::new(slot, Cell::Null, high.cell()),
            Self::OneOf(values) => {
                let order = |value: &&Value<'_>| encode(std::slice::from_ref(value));
                let (low, high) = (values.iter().min_by_key(order), values.iter().max_by_key(order));
                Bound::new(slot, low.map_or(Cell::Null, Value::cell), high.map_or(Cell::Null, Value::cell))
            }
        }
    }
}

fn encode(values: &[Value<'_>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    values.iter().for_each(|value| key::push(value.cell(), &mut bytes));
    bytes
}

/// Every combination of values that `slots` can have, if the restrictions leave few.
fn combinations(slots: &[usize], restrictions: &[(usize, Restriction)]) -> Option<Vec<Vec<Value<'static>>>> {
    slots.iter().try_fold(vec![Vec::new()], |so_far: Vec<Vec<_>>, slot| {
        let values = restrictions.iter().find_map(|restriction| match restriction {
            (of, Restriction::OneOf(values)) if of == slot => Some(values),
            _ => None,
        })?;
        let extend = |start: &Vec<_>| {
            values.iter().map(|value| [&start[..], std::slice::from_ref(value)].concat()).collect::<Vec<_>>()
        };
        (so_far.len() * values.len() <= LOOKUPS_MAX).then(|| so_far.iter().flat_map(extend).collect())
    })
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let table = &self.table.definition;
        let restrictions: Vec<_> = filters.iter().filter_map(|filter| self.restriction(filter)).collect();
        let bounds = intersect(restrictions.iter().map(|(slot, restriction)| restriction.bound(*slot)).collect());
        let (morsels, access) = if let Some(keys) = combinations(&table.key, &restrictions) {
            let mut addresses: Vec<_> = keys.iter().map(|key| table.address(key)).collect();
            addresses.sort_by(|a, b| a.key.cmp(&b.key));
            addresses.dedup_by(|a, b| a.key == b.key);
            (self.look_up(&addresses).await, format!("keys={}", addresses.len()))
        } else {
            let mut shards: Vec<_> = match combinations(&table.shard_by, &restrictions) {
                Some(values) => values.iter().map(|values| table.shard_of(key::hash(&encode(values)))).collect(),
                None => (0..self.table.shards.len()).collect(),
            };
            shards.sort_unstable();
            shards.dedup();
            let access = format!("shards={}/{}", shards.len(), self.table.shards.len());
            (self.scan_shards(&shards, &bounds).await, access)
        };
        let mut morsels = morsels.map_err(external)?;
        if let Some(limit) = limit.filter(|_| filters.is_empty()) {
            let mut rows = 0;
            morsels.retain(|morsel| {
                let is_needed = rows < limit;
                rows += morsel.rows();
                is_needed
            });
        }
        let projection = projection.cloned().unwrap_or_else(|| (0..self.columns.len()).collect());
        let columns = projection.iter().map(|column| self.columns[*column]).collect();
        let (schema, partitions) = (self.schema.project(&projection)?.into(), session.config().target_partitions());
        Ok(Arc::new(ScanExec::new(self.table.clone(), access, morsels, columns, bounds.into(), schema, partitions)))
    }
}
