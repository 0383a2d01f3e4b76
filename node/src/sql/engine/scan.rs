//! The plan node that reads morsels which were found on this node while the query was planned.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{ColumnStatistics, Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
};
use windrow_codec::row::Cell;
use windrow_codec::{Type, Value};
use windrow_shard::Timestamp;
use windrow_shard::scan::{Bound, Column, Morsel, Summary};

use super::errors::external;
use crate::catalog::{Definition, Table};
use crate::sql::arrow;
use crate::sql::parse::listed;

/// Rows that are worth a thread of their own.
const PARTITION_ROWS_MIN: usize = 8192;

pub fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties = PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded);
    properties.with_scheduling_type(SchedulingType::Cooperative).into()
}

/// How `slots` are read, and their fields. An old snapshot may hold NULLs that a column no longer takes.
pub fn columns(table: &Definition, snapshot: Timestamp, slots: &[usize]) -> Result<(Vec<Column>, SchemaRef)> {
    let field = |slot: &usize| {
        let column = &table.columns[*slot];
        arrow::field(&column.name, column.ty, !column.not_null || snapshot < table.checked_at)
    };
    let columns = slots.iter().map(|slot| table.scanned(*slot).map_err(external)).collect::<Result<_>>()?;
    Ok((columns, Schema::new(slots.iter().map(field).collect::<Vec<_>>()).into()))
}

/// Estimates for one column, from the segments' indexes.
fn estimates(table: &Definition, column: &Column, summary: Summary, rows: usize) -> ColumnStatistics {
    let end = |rank: i128| {
        let is_own_rank = column.ty.is_integer() || matches!(column.ty, Type::Date | Type::Numeric { .. });
        let value = Value::from_cell(Cell::integer(rank), column.ty).ok().filter(|_| is_own_rank);
        value.and_then(|value| arrow::scalar(value, column.ty).ok()).map_or(Precision::Absent, Precision::Inexact)
    };
    let known = ColumnStatistics::new_unknown().with_null_count(Precision::Inexact(rows.min(summary.nulls as usize)));
    let known = if table.key == [column.slot] { known.with_distinct_count(Precision::Inexact(rows)) } else { known };
    summary
        .ranks
        .into_iter()
        .fold(known, |known, (least, most)| known.with_min_value(end(least)).with_max_value(end(most)))
}

pub fn statistics(
    table: &Definition,
    columns: &[Column],
    summaries: &[Summary],
    schema: &SchemaRef,
    rows: Precision<usize>,
) -> Arc<Statistics> {
    let width: usize = schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(32)).sum();
    let bytes = rows.map(|rows| rows * width).to_inexact();
    let count = rows.get_value().copied().unwrap_or(0);
    let column_statistics =
        columns.iter().zip(summaries).map(|(column, summary)| estimates(table, column, *summary, count)).collect();
    Statistics { num_rows: rows, total_byte_size: bytes, column_statistics }.into()
}

/// For EXPLAIN.
pub fn index_names(table: &Definition, ids: &std::collections::BTreeSet<u64>) -> String {
    let used = table.indexes.iter().filter(|index| ids.contains(&index.id));
    used.map(|index| format!(", index={}", index.name)).collect()
}

/// As many morsels as it takes to have `limit` rows.
pub fn keep_first(mut morsels: Vec<Morsel>, limit: Option<usize>) -> Vec<Morsel> {
    let mut rows = 0;
    morsels.retain(|morsel| {
        let is_needed = limit.is_none_or(|limit| rows < limit);
        rows += morsel.rows();
        is_needed
    });
    morsels
}

pub fn read(
    table: &Table,
    morsel: &Morsel,
    columns: &[Column],
    bounds: &[Bound],
    schema: &SchemaRef,
) -> Result<RecordBatch> {
    crate::memory::check(0).map_err(external)?;
    let arrays = morsel.read(columns, bounds).map_err(|error| external(table.explain(error)))?;
    let options =
        RecordBatchOptions::new().with_row_count(Some(arrays.first().map_or(morsel.rows(), |array| array.len())));
    Ok(RecordBatch::try_new_with_options(schema.clone(), arrays, &options)?)
}

/// Morsels of all shards are dealt round the partitions, so that every core has work whatever the number of shards.
pub struct ScanExec {
    table: Arc<Table>,
    /// How the morsels were found, for EXPLAIN.
    access: String,
    morsels: Arc<[Morsel]>,
    columns: Arc<[Column]>,
    summaries: Vec<Summary>,
    bounds: Arc<[Bound]>,
    properties: Arc<PlanProperties>,
}

impl ScanExec {
    pub fn new(
        table: Arc<Table>,
        access: String,
        morsels: Vec<Morsel>,
        columns: Arc<[Column]>,
        bounds: Arc<[Bound]>,
        schema: SchemaRef,
        partitions_max: usize,
    ) -> Self {
        let rows: usize = morsels.iter().map(Morsel::rows).sum();
        let properties = properties(schema, (rows / PARTITION_ROWS_MIN).min(partitions_max).max(1));
        let summaries = columns.iter().map(|column| Summary::of(&morsels, column.slot)).collect();
        Self { table, access, morsels: morsels.into(), summaries, columns, bounds, properties }
    }

    /// The morsels of one partition, or of all.
    fn share(&self, partition: Option<usize>) -> impl Iterator<Item = usize> + use<> {
        let step = partition.map_or(1, |_| self.properties.partitioning.partition_count());
        (partition.unwrap_or(0)..self.morsels.len()).step_by(step)
    }

    fn rows(&self, partition: Option<usize>) -> usize {
        self.share(partition).map(|morsel| self.morsels[morsel].rows()).sum()
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = &self.table.definition;
        let columns = listed(self.columns.iter().map(|column| table.columns[column.slot].name.escape_debug()));
        write!(f, "ScanExec: table={}, {}, rows={}, columns=[{columns}]", table.name, self.access, self.rows(None))
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "ScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// Without bounds the count is exact, so `count(*)` reads no row, and a join builds on its smaller side.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], arguments: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let rows = self.rows(arguments.partition());
        Ok(statistics(
            &self.table.definition,
            &self.columns,
            &self.summaries,
            &self.schema(),
            if self.bounds.is_empty() { Precision::Exact(rows) } else { Precision::Inexact(rows) },
        ))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (table, morsels, columns, schema) =
            (self.table.clone(), self.morsels.clone(), self.columns.clone(), self.schema());
        let bounds = self.bounds.clone();
        let batches =
            self.share(Some(partition)).map(move |number| read(&table, &morsels[number], &columns, &bounds, &schema));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches)))))
    }
}
