//! Regroups a result's pages into row groups of a good size.
//!
//! Large groups cost a client less. They begin small and grow with what has been sent, so that the
//! first rows leave at once, and a client that never reads holds little.

use std::time::Duration;

use arrow_array::RecordBatch;
use tokio::time::{Instant, timeout_at};
use windrow_codec::scbf::{CellsBuilder, RowGroup};
use windrow_codec::{Result, Value};
use windrow_common::blocking::in_place_if;
use windrow_coordinator::{Page, RowSet};
use windrow_formats::cells;
use windrow_sql::ResultColumn;

use super::Output;
use super::session::Failure;

const GROUP_ROWS_MAX: usize = 1 << 16;
/// The most bytes in a group, unless it has only one row.
const GROUP_BYTES_MAX: usize = 16 << 20;
/// How long rows wait for more to share their group.
const GATHERING_TIME_MAX: Duration = Duration::from_millis(50);
/// From this many rows on, work counts as blocking, since it would hold up the thread's other connections.
pub const BLOCKING_ROWS: usize = 1 << 14;

pub struct Groups {
    result: RowSet,
    rows_max: usize,
    /// The rows that the last group had no room for.
    left: Option<Page>,
    /// How many rows of that have been sent, if it is one of the interpreter's pages.
    taken: usize,
    has_ended: bool,
    bytes: usize,
    pub rows: u64,
    /// Whether the statement may have committed a write already.
    pub has_written: bool,
}

impl Groups {
    /// A `rows_max` of 0 means that the client sets no limit.
    pub fn new(result: RowSet, rows_max: u32) -> Self {
        let rows_max = if rows_max == 0 { GROUP_ROWS_MAX } else { GROUP_ROWS_MAX.min(rows_max as usize) };
        let has_written = result.may_have_written;
        Self { result, rows_max, left: None, taken: 0, has_ended: false, bytes: 0, rows: 0, has_written }
    }

    pub fn columns(&self) -> &[ResultColumn] {
        &self.result.columns
    }

    fn size(&self, batch: &RecordBatch) -> usize {
        batch.columns().iter().zip(self.columns()).map(|(array, column)| cells::size(array, column.ty)).sum()
    }

    /// The next page; `None` at the end of the result, or once `deadline` has passed.
    async fn page(&mut self, deadline: Option<Instant>, output: &mut Output) -> Result<Option<Page>, Failure> {
        if self.left.is_some() || self.has_ended {
            return Ok(self.left.take());
        }
        let page = match deadline {
            None => output.next_page(&mut self.result).await?,
            Some(deadline) => match timeout_at(deadline, output.next_page(&mut self.result)).await {
                Ok(page) => page?,
                Err(_) => return Ok(None),
            },
        };
        self.has_ended = page.is_none();
        Ok(page)
    }

    pub async fn next(&mut self, output: &mut Output) -> Result<Option<RowGroup>, Failure> {
        let wanted = if windrow_common::memory::is_tight() { 0 } else { (self.bytes / 2).min(GROUP_BYTES_MAX) };
        let mut batches = Vec::new();
        let mut rows = 0;
        let mut bytes = 0;
        let mut deadline = None;
        while let Some(page) = self.page(deadline, output).await? {
            let Page::Batch(batch) = &page else {
                if rows > 0 {
                    self.left = Some(page);
                    break;
                }
                return self.plain_rows(page, wanted, output).await.map(Some);
            };
            let mut taken = batch.slice(0, batch.num_rows().min(self.rows_max - rows));
            let mut size = self.size(&taken);
            if rows > 0 && bytes + size > GROUP_BYTES_MAX {
                self.left = Some(page);
                break;
            }
            while size > GROUP_BYTES_MAX && taken.num_rows() > 1 {
                taken = taken.slice(0, taken.num_rows() / 2);
                size = self.size(&taken);
            }
            let rest = batch.num_rows() - taken.num_rows();
            self.left = (rest > 0).then(|| Page::Batch(batch.slice(taken.num_rows(), rest)));
            rows += taken.num_rows();
            bytes += size;
            batches.push(taken);
            if rows == self.rows_max || bytes >= wanted {
                break;
            }
            deadline.get_or_insert_with(|| Instant::now() + GATHERING_TIME_MAX);
        }
        if batches.is_empty() {
            return Ok(None);
        }
        self.rows += rows as u64;
        self.bytes += bytes;
        let column = |(place, column): (usize, &ResultColumn)| {
            cells::cells(&batches.iter().map(|batch| batch.column(place)).collect::<Vec<_>>(), column.ty)
        };
        let columns = || self.columns().iter().enumerate().map(column).collect::<Result<_>>();
        Ok(Some(RowGroup { rows, columns: in_place_if(rows >= BLOCKING_ROWS, columns)? }))
    }

    /// Builds a group from the interpreter's pages, of about `wanted` bytes if those come quickly.
    async fn plain_rows(&mut self, first: Page, wanted: usize, output: &mut Output) -> Result<RowGroup, Failure> {
        let mut builders: Vec<_> =
            self.columns().iter().map(|column| CellsBuilder::new(column.ty.into(), first.rows())).collect();
        let deadline = Instant::now() + GATHERING_TIME_MAX;
        let mut next = Some(first);
        let mut rows = 0;
        let mut bytes = 0;
        while let Some(page @ Page::Rows { .. }) = &next {
            while self.taken < page.rows() && rows < self.rows_max && (rows == 0 || bytes < GROUP_BYTES_MAX / 2) {
                for (place, (builder, column)) in builders.iter_mut().zip(self.columns()).enumerate() {
                    let value = super::results::value(page, self.taken, place, column, self.result.zone)?;
                    bytes += match &value {
                        Value::Text(text) | Value::Json(text) => text.len(),
                        Value::Bytes(data) => data.len(),
                        _ => size_of::<u64>(),
                    };
                    builder.push(&value)?;
                }
                self.taken += 1;
                rows += 1;
            }
            if self.taken < page.rows() {
                break;
            }
            self.taken = 0;
            next = if rows < self.rows_max && bytes < wanted { self.page(Some(deadline), output).await? } else { None };
        }
        self.left = next;
        self.rows += rows as u64;
        self.bytes += bytes;
        Ok(RowGroup { rows, columns: builders.into_iter().map(CellsBuilder::finish).collect() })
    }
}
