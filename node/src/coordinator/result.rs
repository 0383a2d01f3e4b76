//! What a statement answers with.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use windrow_codec::{Result, Type, Value};

use super::snapshots::Snapshot;
use crate::sql::{Batches, ResultColumn, arrow};

/// Some of a result's rows.
pub enum Page {
    /// One row that no query plan made.
    Row(Vec<Value<'static>>),
    /// Each array has the Arrow type of its column.
    Batch(RecordBatch),
}

impl Page {
    pub fn rows(&self) -> usize {
        match self {
            Self::Row(_) => 1,
            Self::Batch(batch) => batch.num_rows(),
        }
    }

    #[inline]
    pub fn value(&self, row: usize, column: usize, ty: Type) -> Value<'_> {
        match self {
            Self::Row(values) => values[column].borrowed(),
            Self::Batch(batch) => arrow::value(batch.column(column), row, ty),
        }
    }
}

/// A result that is read page by page. Dropping it stops its query.
pub struct RowSet {
    pub columns: Arc<[ResultColumn]>,
    source: Source,
}

enum Source {
    Row(Option<Vec<Value<'static>>>),
    Batches { batches: Batches, _snapshot: Option<Snapshot> },
}

impl RowSet {
    pub(super) fn of_row(columns: Arc<[ResultColumn]>, row: Option<Vec<Value<'static>>>) -> Self {
        Self { columns, source: Source::Row(row) }
    }

    pub(super) fn of_batches(batches: Batches, snapshot: Snapshot) -> Self {
        let _snapshot = batches.reads_later.then_some(snapshot);
        Self { columns: batches.columns.clone(), source: Source::Batches { batches, _snapshot } }
    }

    fn of_value(name: &str, ty: Type, value: Value<'static>) -> Self {
        Self::of_row([ResultColumn { name: name.into(), ty }].into(), Some(vec![value]))
    }

    pub(super) fn affected(rows: u64) -> Self {
        Self::of_value("affected_rows", Type::BigInt, Value::Int(rows as i64))
    }

    pub(super) fn message(text: &'static str) -> Self {
        Self::of_value("message", Type::Text, text.into())
    }

    pub async fn next(&mut self) -> Result<Option<Page>> {
        match &mut self.source {
            Source::Row(row) => Ok(row.take().map(Page::Row)),
            Source::Batches { batches, .. } => Ok(batches.next().await?.map(Page::Batch)),
        }
    }
}
