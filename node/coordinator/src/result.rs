//! The result of a statement.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::RecordBatch;
use windrow_analytics::Batches;
use windrow_codec::{Result, SqlState, Type, Value};
use windrow_formats::arrow;
use windrow_sql::ResultColumn;

use crate::activity::session_handle::Interrupt;
use crate::activity::{Ending, Watch};
use crate::open_transactions::Snapshot;

/// The most bytes of rows held in memory, as for RETURNING or FOR UPDATE, which send none until the statement ends.
pub const HELD_BYTES_MAX: usize = 256 << 20;

pub fn too_much_held() -> windrow_codec::Error {
    SqlState::LIMIT_EXCEEDED
        .error("RETURNING, FOR UPDATE and the last of several statements in a frame give at most 256 MiB of rows")
}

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

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Rows,
    /// A count of rows written. This and `Done` also come as a one-row result, for clients of frames.
    Affected(u64),
    Done,
}

/// A result that is read page by page. Dropping it stops its query.
pub struct RowSet {
    pub columns: Arc<[ResultColumn]>,
    /// PostgreSQL's command tag for the statement, such as `SELECT`.
    pub tag: &'static str,
    pub outcome: Outcome,
    /// Stops the query if it is cancelled or times out.
    pub interrupt: Option<Interrupt>,
    /// True for the result of a write, or of the last of several statements.
    pub may_have_written: bool,
    watch: Option<Watch>,
    source: Source,
}

enum Source {
    Pages(VecDeque<Page>),
    Batches { batches: Batches, _snapshot: Option<Arc<Snapshot>> },
}

impl RowSet {
    pub(super) fn of_pages(tag: &'static str, columns: Arc<[ResultColumn]>, pages: Vec<Page>) -> Self {
        let source = Source::Pages(pages.into());
        let may_have_written = !["SELECT", "SHOW"].contains(&tag);
        Self { columns, tag, outcome: Outcome::Rows, interrupt: None, may_have_written, watch: None, source }
    }

    pub(super) fn of_batches(batches: Batches, snapshot: Arc<Snapshot>, interrupt: Interrupt) -> Self {
        let columns = batches.columns.clone();
        let _snapshot = batches.reads_later.then_some(snapshot);
        Self {
            columns,
            tag: "SELECT",
            outcome: Outcome::Rows,
            interrupt: Some(interrupt),
            may_have_written: false,
            watch: None,
            source: Source::Batches { batches, _snapshot },
        }
    }

    fn of_value(tag: &'static str, outcome: Outcome, column: ResultColumn, value: Value<'static>) -> Self {
        Self { outcome, ..Self::of_pages(tag, [column].into(), vec![Page::Row(vec![value])]) }
    }

    pub(super) fn affected(tag: &'static str, rows: u64) -> Self {
        Self::of_value(
            tag,
            Outcome::Affected(rows),
            ResultColumn::new("affected_rows", Type::BigInt),
            Value::Int(rows as i64),
        )
    }

    pub(super) fn message(tag: &'static str) -> Self {
        Self::of_value(tag, Outcome::Done, ResultColumn::new("message", Type::Text), tag.into())
    }

    /// Appends `notices` to the message of a `Done` result. Other results are unchanged.
    pub fn with_notices(self, notices: &[windrow_codec::Error]) -> Self {
        if notices.is_empty() || self.outcome != Outcome::Done {
            return self;
        }
        let notices = notices.iter().map(windrow_codec::Error::message).collect::<Vec<_>>().join("; ");
        Self::of_value(self.tag, self.outcome, self.columns[0].clone(), format!("{}: {notices}", self.tag).into())
    }

    /// Whether the statement has ended, and so may have committed.
    pub fn is_complete(&self) -> bool {
        matches!(self.source, Source::Pages(_))
    }

    /// The next page; `None` at the end. It is cancel-safe: dropping the future loses no rows.
    pub async fn next(&mut self) -> Result<Option<Page>> {
        let batch = match (&mut self.source, &self.interrupt) {
            (Source::Pages(pages), _) => return Ok(pages.pop_front()),
            (Source::Batches { batches, .. }, None) => batches.next().await,
            (Source::Batches { batches, .. }, Some(interrupt)) => {
                interrupt.guard(async { interrupt.check().map(|()| batches)?.next().await }).await
            }
        };
        // Fail if the heap is over its ceiling, since the caller is about to copy the page.
        let page = batch.and_then(|batch| windrow_common::memory::check(0).map(|()| batch.map(Page::Batch)));
        match (&page, &mut self.watch) {
            (Ok(Some(page)), Some(watch)) => watch.add_rows(page.rows() as u64),
            (Ok(_), watch) => *watch = None,
            (Err(_), watch) => watch.take().into_iter().for_each(|watch| watch.end(Ending::Failed)),
        }
        page
    }

    /// Ends the statement's `watch`, or keeps it for as long as the query runs.
    pub(super) fn watched(result: Result<Self>, mut watch: Watch) -> Result<Self> {
        let (rows, ending) = match &result {
            Err(_) => (0, Ending::Failed),
            Ok(Self { outcome: Outcome::Affected(rows), .. }) => (*rows, Ending::Written),
            Ok(Self { outcome: Outcome::Done, .. }) => (0, Ending::Written),
            Ok(Self { source: Source::Pages(pages), may_have_written, .. }) => (
                pages.iter().map(|page| page.rows() as u64).sum(),
                if *may_have_written { Ending::Written } else { Ending::Read },
            ),
            Ok(_) => return result.map(|result| Self { watch: Some(watch), ..result }),
        };
        watch.add_rows(rows);
        watch.end(ending);
        result
    }

    /// Runs the query to its end and holds its rows, so that no error can follow.
    pub(super) async fn finish(&mut self) -> Result<()> {
        self.may_have_written = true;
        if let Source::Batches { batches, .. } = &mut self.source {
            let held = match &self.interrupt {
                Some(interrupt) => interrupt.guard(Self::hold(batches)).await,
                None => Self::hold(batches).await,
            };
            self.source = Source::Pages(held?.into_iter().map(Page::Batch).collect());
        }
        Ok(())
    }

    /// Collects all of a query's batches, and fails past [`HELD_BYTES_MAX`].
    pub(super) async fn hold(batches: &mut Batches) -> Result<Vec<RecordBatch>> {
        let mut held = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = batches.next().await? {
            bytes += held.push_mut(batch).get_array_memory_size();
            if bytes > HELD_BYTES_MAX {
                return Err(too_much_held());
            }
        }
        Ok(held)
    }
}
