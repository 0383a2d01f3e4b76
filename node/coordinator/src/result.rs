//! The result of a statement.

use std::collections::VecDeque;
use std::sync::Arc;

use windrow_codec::{Result, SqlState};
use windrow_interpreter::Page;
use windrow_sql::ResultColumn;
use windrow_sql::prepared::Prepared;
use windrow_sql::system::Surroundings;
use windrow_values::{Datum, Type, Zone};

use crate::activity::session_handle::Interrupt;
use crate::activity::{Ending, Watch};
use crate::run::{Rows, Run};

/// The most bytes of rows held in memory, as for RETURNING or FOR UPDATE, which send none until the statement ends.
pub const HELD_BYTES_MAX: usize = 256 << 20;

pub fn too_much_held() -> windrow_codec::Error {
    SqlState::LIMIT_EXCEEDED
        .error("RETURNING, FOR UPDATE, a WITH that writes and the last of several statements in a frame give at most 256 MiB of rows")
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
    /// The zone in which instants are written.
    pub zone: Zone,
    /// Present if the statement's functions may have asked something of its session.
    pub(super) effects: Option<Arc<Surroundings>>,
    watch: Option<Watch>,
    source: Source,
}

enum Source {
    Pages(VecDeque<Page>),
    Running(Rows),
}

impl RowSet {
    pub(super) fn of_pages(tag: &'static str, columns: Arc<[ResultColumn]>, pages: Vec<Page>, zone: Zone) -> Self {
        let source = Source::Pages(pages.into());
        let may_have_written = !["SELECT", "SHOW"].contains(&tag);
        Self {
            columns,
            tag,
            outcome: Outcome::Rows,
            interrupt: None,
            may_have_written,
            zone,
            effects: None,
            watch: None,
            source,
        }
    }

    /// The result of a query.
    pub(super) fn of_rows(prepared: &Prepared, rows: Rows, zone: Zone, interrupt: Option<&Interrupt>) -> Self {
        let of_pages = |pages| Self::of_pages("SELECT", prepared.columns.clone().unwrap_or_default(), pages, zone);
        match rows {
            Rows::Short(page) => of_pages(Vec::from_iter(page)),
            large => Self { interrupt: interrupt.cloned(), source: Source::Running(large), ..of_pages(Vec::new()) },
        }
    }

    pub(super) fn of_texts(tag: &'static str, names: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        let page = Page::of_rows(rows.into_iter().map(|row| row.into_iter().map(Datum::from).collect()).collect());
        Self::of_pages(
            tag,
            names.iter().map(|name| ResultColumn::new(*name, Type::Text)).collect(),
            Vec::from_iter((page.rows() > 0).then_some(page)),
            Zone::Utc,
        )
    }

    pub(super) fn with_effects(self, run: &Run) -> Self {
        Self { effects: run.scope.surroundings.clone().filter(|_| run.prepared.has_effects), ..self }
    }

    fn of_value(tag: &'static str, outcome: Outcome, column: ResultColumn, value: Datum) -> Self {
        Self {
            outcome,
            ..Self::of_pages(tag, [column].into(), vec![Page::Rows { rows: 1, values: vec![value] }], Zone::Utc)
        }
    }

    pub(super) fn affected(tag: &'static str, rows: u64) -> Self {
        Self::of_value(
            tag,
            Outcome::Affected(rows),
            ResultColumn::new("affected_rows", Type::Int8),
            Datum::Int(rows as i64),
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
        let page = match (&mut self.source, &self.interrupt) {
            (Source::Pages(pages), _) => return Ok(pages.pop_front()),
            (Source::Running(rows), None) => rows.next().await,
            (Source::Running(rows), Some(interrupt)) => {
                interrupt.guard(async { interrupt.check().map(|()| rows)?.next().await }).await
            }
        };
        // Fail if the heap is over its ceiling, since the caller is about to copy the page.
        let page = page.and_then(|page| windrow_common::memory::check(0).map(|()| page));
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
        if let Source::Running(rows) = &mut self.source {
            let held = match &self.interrupt {
                Some(interrupt) => interrupt.guard(rows.hold()).await,
                None => rows.hold().await,
            };
            self.source = Source::Pages(held?.into());
        }
        Ok(())
    }
}
