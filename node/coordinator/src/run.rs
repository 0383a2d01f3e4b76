//! One run of a bound statement. Each of its queries is tried as a short one, and otherwise goes to the engine.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures::FutureExt;
use windrow_analytics::{Pages, Task};
use windrow_codec::Result;
use windrow_interpreter::{Cursor, Page, Scope, is_hand_over};
use windrow_sql::prepared::{Part, Prepared, QueryPlace};
use windrow_sql::system::Surroundings;
use windrow_sql::{Executor, Parameters, Settings, Statement};
use windrow_values::Datum;

use crate::locks::Locker;
use crate::open_transactions::Snapshot;
use crate::overview::{overview, sessions};
use crate::result::{HELD_BYTES_MAX, too_much_held};
use crate::services::RunServices;
use crate::session::now;
use crate::{Node, SessionHandle};

/// The session that a statement runs for.
#[derive(Clone)]
pub struct Caller {
    pub node: Arc<Node>,
    pub handle: Arc<SessionHandle>,
    pub settings: Arc<Settings>,
    pub locker: Arc<Locker>,
}

pub struct Run {
    pub prepared: Arc<Prepared>,
    arguments: Vec<Datum>,
    pub scope: Scope,
    /// Present if the statement calls services or locks rows. The scope has them too.
    pub services: Option<Arc<RunServices>>,
    /// `None` for a statement that reads no table.
    snapshot: Option<Arc<Snapshot>>,
}

/// The rows of one query.
pub enum Rows {
    /// All of them, if there are any.
    Short(Option<Page>),
    Large(Pages),
}

impl Rows {
    pub async fn next(&mut self) -> Result<Option<Page>> {
        match self {
            Self::Short(page) => Ok(page.take()),
            Self::Large(pages) => pages.next().await,
        }
    }

    /// Collects the pages, and fails past [`HELD_BYTES_MAX`].
    pub async fn hold(&mut self) -> Result<Vec<Page>> {
        let mut held = Vec::new();
        let mut bytes = 0;
        while let Some(page) = self.next().await? {
            bytes += held.push_mut(page).bytes();
            if bytes > HELD_BYTES_MAX {
                return Err(too_much_held());
            }
        }
        Ok(held)
    }
}

/// Runs a query by its short plan. `None` if it has none, or has turned out to read many rows. A panic fails it alone.
pub async fn try_short(
    node: &Node,
    prepared: &Prepared,
    place: QueryPlace,
    arguments: &[Datum],
    scope: &Scope,
) -> Result<Option<Rows>> {
    let query = prepared.query(place);
    let run = pin!(async {
        let Some(plan) = (scope.executor != Executor::DataFusion).then(|| query.short(prepared, scope.clock)).flatten()
        else {
            return Ok(None);
        };
        node.engine.inject_fault(query);
        match Cursor::new(plan, &query.columns, scope, None).with_arguments(prepared, arguments).all().await {
            Err(error) if is_hand_over(&error) => Ok(None),
            page => Ok(Some(Rows::Short(page?))),
        }
    });
    AssertUnwindSafe(run).catch_unwind().await.unwrap_or_else(|_| Err(windrow_common::error::internal()))
}

impl Caller {
    /// Prepares a run of `statement`, whose plan in `scope` is `prepared`.
    pub async fn bind(
        &self,
        statement: &Statement,
        prepared: Arc<Prepared>,
        parameters: &Parameters,
        scope: Scope,
        snapshot: Option<Arc<Snapshot>>,
    ) -> Result<Run> {
        let arguments = statement.arguments(&prepared, parameters, scope.clock)?;
        Ok(Run { arguments, ..self.run_of(prepared, scope, snapshot).await })
    }

    /// Prepares a run of a plan that has no arguments.
    pub async fn run_of(&self, prepared: Arc<Prepared>, mut scope: Scope, snapshot: Option<Arc<Snapshot>>) -> Run {
        scope.executor = self.settings.executor;
        scope.spread = self.settings.spread;
        if prepared.needs_session {
            let account = &self.handle.account;
            let surroundings = Surroundings {
                names: scope.names.clone(),
                settings: self.settings.clone(),
                process: self.handle.id,
                user: account.name.as_str().into(),
                started: now(),
                overview: match (prepared.needs_status, prepared.needs_overview) {
                    (true, _) => Some(overview(&self.node, account).await),
                    (false, true) => Some(sessions(&self.node, account).await),
                    (false, false) => None,
                },
                effects: Default::default(),
                objects: Default::default(),
            };
            scope.surroundings = Some(surroundings.into());
        }
        self.handle.note_executor(false);
        Run { prepared, arguments: Vec::new(), scope, services: None, snapshot }
    }

    /// Starts one of the statement's queries.
    pub async fn start(&self, run: &Run, place: QueryPlace) -> Result<Rows> {
        if let Some(rows) = try_short(&self.node, &run.prepared, place, &run.arguments, &run.scope).await? {
            return Ok(rows);
        }
        if run.scope.known_row.is_some() {
            return Err(crate::unread::needs_snapshot());
        }
        let pages = self.node.engine.run(run.task(place)).await?;
        if pages.is_vectorized {
            self.handle.note_executor(true);
        }
        Ok(Rows::Large(pages))
    }
}

impl Run {
    pub fn task(&self, place: QueryPlace) -> Task {
        let snapshot = Arc::new(self.snapshot.clone());
        Task {
            prepared: self.prepared.clone(),
            place,
            arguments: self.arguments.clone(),
            scope: self.scope.clone(),
            snapshot,
        }
    }

    /// The types of the columns of one of the statement's queries.
    pub fn column_types(&self, stage: Option<usize>, part: Part) -> impl Iterator<Item = &windrow_values::Type> {
        self.prepared.query(QueryPlace { stage, part }).columns.iter().map(|id| &self.prepared.types.0[id.0])
    }
}
