//! A statement that has been bound, and can be run any number of times.

use std::sync::{Arc, OnceLock};

use windrow_catalog::Address;
use windrow_cluster::Table;
use windrow_codec::Result;
use windrow_functions::Context;
use windrow_shard::Op;
use windrow_values::{Clock, Datum, Type};

use crate::access::{Quality, Seek};
use crate::eval::Frame;

use crate::ResultColumn;
use crate::arguments::{Argument, Origin};
use crate::expr::{Expr, Id};
use crate::plan::{Node, Plan, Types};
use crate::rewrite::{self, Rewritten};
use crate::unique::UniqueKey;

/// Rows of VALUES that a short run never hands over for.
const SURELY_SHORT_ROWS_MAX: usize = 1024;

pub struct Prepared {
    /// The queries of a WITH that has a write. They run first, in order, and all see the same snapshot.
    pub stages: Vec<Stage>,
    pub action: Action,
    /// `None` for a write without RETURNING.
    pub columns: Option<Arc<[ResultColumn]>>,
    pub types: Types,
    pub arguments: Vec<Argument>,
    /// The tables of FOR UPDATE and its kin.
    pub locks: Vec<Arc<Table>>,
    /// One of those clauses is on rows that cannot be locked. Outside a transaction that makes no difference.
    pub has_idle_lock: bool,
    /// Every table that it reads.
    pub reads: Vec<Arc<Table>>,
    /// Whether it asks about the session or the catalog, and whether about the cluster's activity.
    pub needs_session: bool,
    pub needs_overview: bool,
    /// Whether it asks about nodes, tables or shards, which takes longer.
    pub needs_status: bool,
    /// Whether it changes a setting, cancels a query or calls a service.
    pub has_effects: bool,
    pub calls_services: bool,
}

/// Which of a statement's queries is meant.
#[derive(Clone, Copy)]
pub struct QueryPlace {
    /// `None` for the statement's own action.
    pub stage: Option<usize>,
    pub part: Part,
}

#[derive(Clone, Copy)]
pub enum Part {
    /// The query itself, or the source of a write.
    Source,
    /// The source of an ON CONFLICT DO UPDATE.
    Update,
    Returning,
}

impl QueryPlace {
    pub const MAIN: Self = Self { stage: None, part: Part::Source };
}

pub struct Stage {
    /// Where its rows are put.
    pub store: Id,
    pub action: Action,
}

pub enum Action {
    Query(Box<Query>),
    Write(Box<Write>),
}

pub struct Query {
    /// As it was bound.
    pub plan: Plan,
    pub columns: Vec<Id>,
    short: OnceLock<Option<Rewritten>>,
}

/// Turns the rows of a query into changes to a table.
pub struct Write {
    pub table: Arc<Table>,
    pub tag: &'static str,
    pub source: Query,
    pub steps: Vec<WriteStep>,
    /// For MERGE, the source's column that has the number of the WHEN to apply.
    pub selector: Option<usize>,
    pub conflict: Option<Box<Conflict>>,
    pub returning: Option<Returning>,
}

pub struct WriteStep {
    pub op: Op,
    /// For each slot, the source's column that has its value. One without gets its default.
    pub inputs: Vec<Option<usize>>,
    /// For each slot, whether it keeps the value that it has.
    pub unchanged: Arc<[bool]>,
    pub branch: Option<i64>,
    /// Its rows are neither counted nor returned.
    pub is_silent: bool,
}

pub struct Conflict {
    /// The unique indexes that count.
    pub arbiters: Vec<UniqueKey>,
    /// `None` for DO NOTHING. Its source reads each existing row from `store`, followed by the proposed one.
    pub update: Option<Write>,
    pub store: Id,
    pub assigned: Vec<usize>,
}

pub struct Returning {
    /// It reads each written row from `store`, followed by these columns of the source.
    pub query: Query,
    pub store: Id,
    pub extras: Vec<usize>,
}

impl Query {
    pub fn new(plan: Plan, columns: Vec<Id>) -> Self {
        Self { plan, columns, short: OnceLock::new() }
    }

    /// The plan for few rows; `None` if it would scan a whole table. It is made once.
    pub fn short(&self, prepared: &Prepared, clock: Clock) -> Option<&Rewritten> {
        // A short run that hands over starts again, and would repeat its calls of services.
        let may_hand_over = |plan: &Plan| match &plan.node {
            Node::Scan(scan) => scan.access.lone_key.is_none(),
            Node::Values { rows, .. } => rows.len() > SURELY_SHORT_ROWS_MAX,
            Node::Expand { .. }
            | Node::Recursive { .. }
            | Node::Join { .. }
            | Node::System { .. }
            | Node::Stored { .. } => true,
            _ => false,
        };
        let is_safe = |short: &Rewritten| !prepared.calls_services || !short.plan.has(&may_hand_over);
        self.short.get_or_init(|| rewrite::short(self, &prepared.types, clock).filter(is_safe)).as_ref()
    }
}

impl Write {
    pub fn update(&self) -> Option<&Self> {
        self.conflict.as_ref()?.update.as_ref()
    }

    /// Whether a table is read by one of the queries that run after the source.
    pub fn reads_later(&self) -> bool {
        let mut later =
            self.update().map(|update| &update.source).into_iter().chain(self.returning.iter().map(|it| &it.query));
        later.any(|query| query.plan.has(&|plan| matches!(plan.node, Node::Scan(_))))
    }

    pub fn queries_mut(&mut self) -> Vec<&mut Query> {
        let updates =
            self.conflict.iter_mut().flat_map(|conflict| &mut conflict.update).map(|update| &mut update.source);
        [&mut self.source].into_iter().chain(updates).chain(self.returning.iter_mut().map(|it| &mut it.query)).collect()
    }
}

/// What the operators of a statement ask for, as the fields of [`Prepared`] have it.
#[derive(Default)]
struct Needs {
    reads: Vec<Arc<Table>>,
    locks: Vec<Arc<Table>>,
    session: bool,
    overview: bool,
    status: bool,
    effects: bool,
    services: bool,
}

impl Needs {
    fn note(&mut self, plan: &Plan) {
        let has = |test: fn(&Expr) -> bool| plan.node.exprs().iter().any(|expr| expr.has(&test));
        self.session |= matches!(plan.node, Node::System { .. }) || has(Expr::asks_session);
        self.overview |= has(|expr| expr.function_name() == "pg_cancel_backend");
        self.effects |= has(|expr| ["pg_cancel_backend", "set_config"].contains(&expr.function_name()));
        self.services |= has(Expr::calls_service);
        match &plan.node {
            Node::Scan(scan) => self.reads.push(scan.table.clone()),
            Node::Lock { tables, .. } => self.locks.extend(tables.iter().map(|it| it.table.clone())),
            Node::System { table, .. } if let Some(list) = table.strip_prefix(crate::system::OVERVIEW_PREFIX) => {
                self.overview = true;
                self.status |= ["nodes", "tables", "shards"].contains(&list);
            }
            _ => {}
        }
    }
}

impl Prepared {
    pub fn new(
        mut stages: Vec<Stage>,
        mut action: Action,
        columns: Option<Arc<[ResultColumn]>>,
        types: Types,
        arguments: Vec<Argument>,
        has_idle_lock: bool,
    ) -> Self {
        let needs = std::cell::RefCell::new(Needs::default());
        let note = |plan: &Plan| {
            needs.borrow_mut().note(plan);
            false
        };
        for action in stages.iter_mut().map(|stage| &mut stage.action).chain([&mut action]) {
            let queries = match action {
                Action::Query(query) => vec![&mut **query],
                Action::Write(write) => write.queries_mut(),
            };
            queries.iter().for_each(|query| _ = query.plan.has(&note));
        }
        let Needs { reads, locks, session, overview, status, effects, services } = needs.into_inner();
        Self {
            stages,
            action,
            columns,
            types,
            arguments,
            locks,
            has_idle_lock,
            reads,
            needs_session: session,
            needs_overview: overview,
            needs_status: status,
            has_effects: effects || services,
            calls_services: services,
        }
    }

    /// The statement must have such a query.
    pub fn query(&self, QueryPlace { stage, part }: QueryPlace) -> &Query {
        let found = match (stage.map_or(&self.action, |stage| &self.stages[stage].action), part) {
            (Action::Query(query), _) => Some(&**query),
            (Action::Write(write), Part::Source) => Some(&write.source),
            (Action::Write(write), Part::Update) => write.update().map(|update| &update.source),
            (Action::Write(write), Part::Returning) => write.returning.as_ref().map(|returning| &returning.query),
        };
        found.expect("the place was taken from this statement")
    }

    /// Whether it is a query that needs no session, and is known to have a short plan.
    pub fn is_short_read(&self) -> bool {
        let is_short = matches!(&self.action, Action::Query(query) if matches!(query.short.get(), Some(Some(_))));
        is_short && self.stages.is_empty() && self.locks.is_empty() && !self.needs_session
    }

    /// For a query, or a write, that finds its one row by key: the table and that key.
    pub fn only_key(
        &self,
        arguments: impl FnOnce() -> Result<Vec<Datum>>,
        clock: Clock,
    ) -> Option<(Arc<Table>, Address)> {
        let short = self.reads.first().and_then(|_| self.query(QueryPlace::MAIN).short(self, clock))?;
        let mut plan = &short.plan;
        while let [input] = &plan.inputs[..] {
            plan = input;
        }
        let Node::Scan(scan) = &plan.node else { return None };
        let writes_another_table = matches!(&self.action, Action::Write(write) if write.table.id != scan.table.id);
        if writes_another_table || scan.access.quality != Quality::Key {
            return None;
        }
        let mut frame = Frame::new(vec![Datum::Null; short.types.0.len()], Context { clock, session: None });
        self.arguments
            .iter()
            .zip(arguments().ok()?)
            .for_each(|(argument, value)| frame.registers[argument.id.0] = value);
        let operands = scan.access.operands().map(|operand| frame.value(operand).ok()).collect::<Option<Vec<_>>>()?;
        match scan.access.seek(scan, &operands, None) {
            Seek::Keys(mut addresses) if addresses.len() == 1 => Some((scan.table.clone(), addresses.remove(0))),
            _ => None,
        }
    }

    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        let actions = self.stages.iter().map(|stage| &stage.action).chain([&self.action]);
        actions.filter_map(|action| if let Action::Write(write) = action { Some(&**write) } else { None })
    }

    /// The type that the statement gives a parameter which came without one.
    pub fn inferred_type(&self, parameter: usize) -> Type {
        let uses = self.arguments.iter().filter(|argument| argument.origin == Origin::Parameter(parameter));
        uses.map(|argument| argument.cast_to.as_ref().unwrap_or(&argument.ty).bare())
            .find(|ty| *ty != Type::Unknown)
            .unwrap_or(Type::Text)
    }
}
