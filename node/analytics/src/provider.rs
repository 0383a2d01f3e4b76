//! A table as DataFusion sees it, and what a scan makes of the filters that it is given.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use windrow_catalog::Address;
use windrow_cluster::call::Call;
use windrow_cluster::{Table, TableDraft};
use windrow_codec::row::Cell;
use windrow_codec::{Value, key};
use windrow_shard::Timestamp;
use windrow_shard::consensus::NodeId;
use windrow_shard::scan::{Bound, Column, Filter, Morsel, Summary, intersect};
use windrow_sql::operand::exact_match;

use crate::constants;
use crate::distributed::{ScanSpec, ShardScanExec};
use crate::errors::external;
use crate::indexes::{self, Order};
use crate::job::Job;
use crate::scan::{Found, ScanExec, columns, index_names, keep_first};

/// Keys that a scan looks up one by one, rather than reading zones.
const LOOKUPS_MAX: usize = 1000;
/// Of those, the ones that may be on their way at once.
const LOOKUPS_AT_ONCE: usize = 64;

#[derive(Clone)]
pub struct Provider {
    pub table: Arc<Table>,
    snapshot: Timestamp,
    columns: Vec<Column>,
    schema: SchemaRef,
    draft: Option<Arc<TableDraft>>,
    order: Option<Order>,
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
    pub fn new(table: Arc<Table>, snapshot: Timestamp, slots: &[usize]) -> Result<Self> {
        let (columns, schema) = columns(&table.definition, snapshot, slots)?;
        Ok(Self { table, snapshot, columns, schema, draft: None, order: None })
    }

    /// The same columns of a transaction's own rows.
    pub fn of_draft(&self, draft: Arc<TableDraft>) -> Self {
        Self { draft: Some(draft), ..self.clone() }
    }

    /// For a query that wants only the first rows in this order.
    pub fn ordered(&self, order: Order) -> Self {
        Self { order: Some(order), ..self.clone() }
    }

    fn column(&self, expr: &Expr) -> Option<&Column> {
        Some(&self.columns[self.schema.index_of(&expr.try_as_col()?.name).ok()?])
            .filter(|column| column.missing.is_none())
    }

    fn restriction(&self, filter: &Expr) -> Option<(usize, Restriction)> {
        let constant = |column: &Column, expr: &Expr| exact_match(constants::constant(expr.as_literal()?)?, column.ty);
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
        let lookups: Vec<_> = addresses.iter().map(|address| self.table.get(address, self.snapshot)).collect();
        let found: Vec<_> = futures::stream::iter(lookups).buffered(LOOKUPS_AT_ONCE).try_collect().await?;
        let records: Vec<_> = found.into_iter().flatten().collect();
        // Small morsels, since any row may be large.
        Ok(records.chunks(64).map(|records| Morsel::of_records(records.to_vec())).collect())
    }

    /// `None` unless this node leads all of the shards. An error is met again, and named, on the other path.
    async fn morsels_here(&self, shards: &[usize], filter: &Filter) -> Option<Found> {
        let led: Vec<_> = shards.iter().map(|place| self.table.shards[*place].leading()).collect::<Option<_>>()?;
        let views = join_all(led.iter().map(|shard| shard.view(self.snapshot))).await;
        let views: Vec<_> = views.into_iter().map(|view| view.ok()).collect::<Option<_>>()?;
        let found = views.iter().map(|view| view.narrowed(self.snapshot, filter).ok());
        let (morsels, indexes): (Vec<_>, Vec<_>) = found.collect::<Option<_>>()?;
        let (all, indexes) = (self.table.shards.len(), indexes.into_iter().flatten().collect());
        Some(Found {
            morsels: morsels.into_iter().flatten().collect(),
            access: format!("shards={}/{all}{}", shards.len(), index_names(&self.table.definition, &indexes)),
            table_rows: Some(views.iter().map(|view| view.stored_rows()).sum::<usize>() * all / shards.len().max(1)),
        })
    }

    /// Each shard's leader, which this waits for, and the rows that a scan will read there. Also a summary of each slot,
    /// and the indexes that are of use.
    async fn locate(
        &self,
        shards: &[usize],
        filter: &Filter,
        slots: &[usize],
    ) -> windrow_codec::Result<(Vec<(usize, NodeId, u64)>, Vec<Summary>, BTreeSet<u64>)> {
        let count = Call::Count { snapshot: self.snapshot, filter: filter.clone(), slots: slots.into() };
        let answers = join_all(shards.iter().map(|place| self.table.shards[*place].locate(count.clone()))).await;
        let located = self.table.gather(shards.iter().copied().zip(answers).collect())?;
        let summary = |column| {
            located
                .iter()
                .filter_map(|(_, it)| it.summaries.get(column).copied())
                .fold(Summary::default(), Summary::and)
        };
        let leaders =
            shards.iter().zip(&located).map(|(place, (node, answer))| (*place, *node, answer.rows.unwrap_or(0)));
        let indexes = located.iter().flat_map(|(_, answer)| &answer.indexes).copied().collect();
        Ok((leaders.collect(), (0..slots.len()).map(summary).collect(), indexes))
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
        let projection = projection.cloned().unwrap_or_else(|| (0..self.columns.len()).collect());
        let columns: Arc<[_]> = projection.iter().map(|column| self.columns[*column].clone()).collect();
        let (job, partitions) = (Job::of(session.config()), session.config().target_partitions());
        let limit = limit.filter(|_| filters.is_empty());
        let mut found = if let Some(draft) = &self.draft {
            let own = draft
                .shards
                .values()
                .map(|shard| shard.morsels(&draft.env).map_err(|error| external(self.table.explain(error))));
            let morsels = own.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
            Found { morsels, access: "uncommitted".into(), table_rows: None }
        } else if let Some(keys) = combinations(&table.key, &restrictions) {
            let mut addresses: Vec<_> = keys.iter().map(|key| table.address(key)).collect();
            addresses.sort_by(|a, b| a.key.cmp(&b.key));
            addresses.dedup_by(|a, b| a.key == b.key);
            let shards: std::collections::HashSet<_> = addresses.iter().map(|address| address.shard).collect();
            job.shards.fetch_add(shards.len() as u64, Relaxed);
            let morsels = self.look_up(&addresses).await.map_err(external)?;
            Found { morsels, access: format!("keys={}", addresses.len()), table_rows: None }
        } else {
            let mut shards: Vec<_> = match combinations(&table.shard_by, &restrictions) {
                Some(values) => values.iter().map(|values| table.shard_of(key::hash(&encode(values)))).collect(),
                None => (0..self.table.shards.len()).collect(),
            };
            shards.sort_unstable();
            shards.dedup();
            job.shards.fetch_add(shards.len() as u64, Relaxed);
            let compiled = session.as_any().downcast_ref::<SessionState>().map(|it| indexes::of_table(it, &self.table));
            let probes = indexes::probes(compiled.unwrap_or_default(), filters, self.order.as_ref());
            let filter = Filter { bounds: bounds.clone(), probes };
            let Some(found) = self.morsels_here(&shards, &filter).await else {
                let (slots, me): (Vec<_>, _) =
                    (columns.iter().map(|column| column.slot).collect(), self.table.shards[0].locator.peers.me());
                let (shards, summaries, indexes) = self.locate(&shards, &filter, &slots).await.map_err(external)?;
                job.add_nodes(std::iter::once(me).chain(shards.iter().map(|(_, node, _)| *node)));
                let (table, fields) = (
                    (self.table.id, table.full_name()),
                    projection
                        .iter()
                        .map(|place| self.schema.field(*place))
                        .map(|it| (it.name().clone(), it.is_nullable()))
                        .collect(),
                );
                let spec = ScanSpec {
                    table,
                    fields,
                    snapshot: self.snapshot,
                    slots,
                    filter,
                    indexes,
                    limit,
                    shards,
                    summaries,
                    partitions,
                };
                return Ok(Arc::new(ShardScanExec::new(self.table.clone(), spec)?));
            };
            found
        };
        found.morsels = keep_first(found.morsels, limit);
        let schema = self.schema.project(&projection)?.into();
        Ok(Arc::new(ScanExec::new(self.table.clone(), found, columns, bounds.into(), schema, partitions)))
    }
}
