//! The interpreter, which runs any plan row by row. It hands the parts that are marked for it to DataFusion.
//!
//! Each column is a register. An operator's `next` sets the registers of its columns, and says whether there was a
//! row. Nothing here is `async`: an operator that must wait returns [`Halt::Pending`](windrow_sql::eval::Halt), keeps
//! its place, and is called again. So an expression that waits for a subquery is simply evaluated anew.

mod operators;
mod run;
mod services;
mod subquery;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use arrow_array::RecordBatch;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use operators::Operator;
use run::Run;
pub use services::Services;
use windrow_catalog::Address;
use windrow_cluster::{Drafts, Namespace, ReadLog, Table};
use windrow_codec::{Error, Result, SqlState};
use windrow_functions::{Context, Session};
use windrow_shard::{ObjectId, Timestamp};
use windrow_sql::access::Seek;
use windrow_sql::eval::{Halt, Step};
use windrow_sql::expr::Id;
use windrow_sql::plan::{Node, Plan, Types};
use windrow_sql::prepared::Prepared;
use windrow_sql::rewrite::Rewritten;
use windrow_sql::system::Surroundings;
use windrow_sql::{Executor, Spread};
use windrow_values::{Clock, Datum};

/// Rows and bytes in a page of results.
const PAGE_ROWS_MAX: usize = 2048;
const PAGE_BYTES_MAX: usize = 1 << 20;
/// The code of the error with which a short run hands over. No client sees it.
const HAND_OVER: SqlState = SqlState("54W00");

pub type Row = Vec<Datum>;

/// What a query sees.
#[derive(Clone, Default)]
pub struct Scope {
    pub names: Namespace,
    /// It must stay open while the query may still open a scan.
    pub snapshot: Timestamp,
    pub clock: Clock,
    pub drafts: Drafts,
    pub executor: Executor,
    pub spread: Spread,
    /// Present if the statement asks about the session or the catalog.
    pub surroundings: Option<Arc<Surroundings>>,
    /// Rows that the statement's runner has stored.
    pub stores: BTreeMap<Id, Arc<Vec<Row>>>,
    /// Present if the statement has no snapshot to read at. A short run that wants any other row hands over.
    pub known_row: Option<KnownRow>,
    /// Present if what the statement reads must be noted.
    pub reads: Option<Arc<ReadLog>>,
    /// Present if the statement calls services, or locks rows.
    pub services: Option<Arc<dyn Services>>,
}

/// What is stored under the one key that a statement reads.
#[derive(Clone)]
pub struct KnownRow {
    pub table: ObjectId,
    pub key: Vec<u8>,
    pub record: Option<Bytes>,
}

impl KnownRow {
    /// The record, unless another one is asked for.
    pub fn at(&self, table: &Table, address: &Address) -> Option<Option<Bytes>> {
        (table.id == self.table && address.key == self.key).then(|| self.record.clone())
    }
}

impl Scope {
    pub fn context(&self) -> Context<'_> {
        Context { clock: self.clock, session: self.surroundings.as_deref().map(|it| it as &dyn Session) }
    }
}

/// Some of a query's rows.
pub enum Page {
    /// Their values, row after row.
    Rows { rows: usize, values: Vec<Datum> },
    /// Each column is of a type that storage has.
    Batch(RecordBatch),
}

/// A part of a plan for DataFusion, with every outer value in it made a constant.
pub struct Fragment {
    pub plan: Plan,
    pub types: Types,
    /// For each of its scans, and the rows of each of its interpreted inputs, from left to right.
    pub seeks: Vec<Seek>,
    pub inputs: Vec<Vec<Row>>,
    /// How many rows its sort, or its one scan, need give.
    pub top: Option<usize>,
}

/// Runs fragments. Each batch has the columns of the fragment's plan.
pub trait Vectorizer: Send + Sync {
    fn start<'a>(
        &'a self,
        fragment: Fragment,
        scope: &'a Scope,
    ) -> BoxFuture<'a, Result<BoxStream<'static, Result<RecordBatch>>>>;
}

/// A query that is being run.
pub struct Cursor<'a> {
    run: Run<'a>,
    root: Box<dyn Operator<'a> + 'a>,
    columns: &'a [Id],
    /// The place of each column in DataFusion's batches, if those can be passed on as they are.
    places: Option<Vec<usize>>,
    page: (usize, usize, Vec<Datum>),
    has_ended: bool,
}

impl<'a> Cursor<'a> {
    /// Without a `vectorizer` the run is a short one, which [hands over](is_hand_over) once it has seen many rows.
    pub fn new(
        plan: &'a Rewritten,
        columns: &'a [Id],
        scope: &'a Scope,
        vectorizer: Option<&'a dyn Vectorizer>,
    ) -> Self {
        let place =
            |id: &Id| {
                plan.plan.columns.iter().position(|own| own == id).filter(|_| {
                    plan.types.0[id.0].native().is_some() && plan.types.0[id.0] != windrow_values::Type::Bit
                })
            };
        let places = matches!(plan.plan.node, Node::Vectorized).then(|| columns.iter().map(place).collect()).flatten();
        Self {
            run: Run::new(&plan.types, scope, vectorizer),
            root: operators::build(&plan.plan),
            columns,
            places,
            page: Default::default(),
            has_ended: false,
        }
    }

    pub fn with_arguments(mut self, prepared: &Prepared, values: &[Datum]) -> Self {
        prepared
            .arguments
            .iter()
            .zip(values)
            .for_each(|(argument, value)| self.run.frame.registers[argument.id.0] = value.clone());
        self
    }

    fn fill(&mut self) -> Step<Option<Page>> {
        if let Some(places) = &self.places
            && let Some(batch) = self.root.next_batch(&mut self.run)?
        {
            return Ok(Some(Page::Batch(batch.project(places).map_err(|_| windrow_common::error::internal())?)));
        }
        let (rows, bytes, values) = &mut self.page;
        while !self.has_ended && *rows < PAGE_ROWS_MAX && *bytes < PAGE_BYTES_MAX {
            self.run.sleep()?;
            match self.root.next(&mut self.run) {
                Ok(true) => {
                    *rows += 1;
                    for id in self.columns {
                        *bytes += values.push_mut(self.run.frame.registers[id.0].clone()).heap_bytes();
                    }
                }
                Ok(false) => self.has_ended = true,
                Err(halt) => return Err(halt),
            }
        }
        self.run.sleep()?;
        let (rows, _, values) = std::mem::take(&mut self.page);
        Ok((rows > 0).then_some(Page::Rows { rows, values }))
    }

    /// The next page; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Page>> {
        poll_fn(|task| {
            self.run.waker.clone_from(task.waker());
            match self.fill() {
                Ok(page) => Poll::Ready(Ok(page)),
                Err(Halt::Failed(error)) => Poll::Ready(Err(error)),
                Err(Halt::Pending) => Poll::Pending,
            }
        })
        .await
    }

    /// All the rows of a short run, as one page.
    pub async fn all(mut self) -> Result<Option<Page>> {
        let page = self.next().await?;
        if self.has_ended { Ok(page) } else { Err(hand_over()) }
    }
}

/// The error of a fragment whose values are too large to be held in batches. If it has given no row yet, the interpreter
/// runs it instead.
pub fn batch_too_large() -> Error {
    SqlState::LIMIT_EXCEEDED
        .error("the values computed for one batch of rows pass 64 MiB; SET windrow.executor = interpreter")
}

fn hand_over() -> Error {
    HAND_OVER.error("the statement is not a short one")
}

/// Whether a short run has ended because its statement needs the plan for many rows.
pub fn is_hand_over(error: &Error) -> bool {
    error.state() == HAND_OVER
}

impl Page {
    pub fn rows(&self) -> usize {
        match self {
            Self::Rows { rows, .. } => *rows,
            Self::Batch(batch) => batch.num_rows(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Rows { values, .. } => values.iter().map(|value| size_of::<Datum>() + value.heap_bytes()).sum(),
            Self::Batch(batch) => batch.get_array_memory_size(),
        }
    }

    pub fn of_rows(rows: Vec<Row>) -> Self {
        Self::Rows { rows: rows.len(), values: rows.concat() }
    }

    /// One value, of a column of type `ty`.
    #[inline]
    pub fn field(&self, row: usize, column: usize, ty: &windrow_values::Type) -> windrow_formats::postgres::Field<'_> {
        use windrow_formats::postgres::Field;
        match self {
            Self::Rows { rows, values } => Field::Computed(&values[row * (values.len() / rows) + column]),
            Self::Batch(batch) => Field::Stored(windrow_formats::arrow::value(batch.column(column), row, ty.stored())),
        }
    }

    pub fn datum(&self, row: usize, column: usize, ty: &windrow_values::Type) -> Result<Datum> {
        match self.field(row, column, ty) {
            windrow_formats::postgres::Field::Computed(value) => Ok(value.clone()),
            windrow_formats::postgres::Field::Stored(value) => Datum::from_stored(value, ty),
        }
    }
}
