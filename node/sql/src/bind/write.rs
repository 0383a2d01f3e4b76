//! UPDATE, DELETE and MERGE, and what every write has: its table and its RETURNING.

use std::sync::Arc;

use windrow_catalog::{Definition, Identity};
use windrow_cluster::{Named, Table};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_shard::Op as WriteOp;
use windrow_syntax::ast::{self, Assignment, ExprKind, MergeAction, WriteKind};
use windrow_syntax::syntax_error;
use windrow_values::{Datum, Type, unsupported};

use super::Binder;
use super::from::visible_columns;
use super::scope::{Clause, Column, Relation};
use super::select::Untyped;
use crate::expr::{Comparison, Expr, Id, Ids, Op};
use crate::plan::{JoinKind, Node, Plan};
use crate::prepared::{Query, Returning, Stage, Write, WriteStep};

/// The table that a statement writes, with the id of each slot of the row as it is.
pub struct Target {
    pub table: Arc<Table>,
    pub ids: Vec<Id>,
}

/// One kind of change, and the value of each slot. One without a value gets its default.
pub struct Change {
    pub op: WriteOp,
    pub values: Vec<Option<Expr>>,
    /// For MERGE, the number of the WHEN that it belongs to.
    pub branch: Option<i64>,
    /// It is the first half of an update that moves a row, and is neither counted nor returned.
    pub is_silent: bool,
}

pub fn generated_always(name: &str) -> windrow_codec::Error {
    SqlState::GENERATED_ALWAYS
        .error(format_args!("column {} is GENERATED ALWAYS, and takes only DEFAULT", quoted(name)))
}

pub fn is_generated_always(column: &windrow_catalog::Column) -> bool {
    column.sequence().is_some_and(|sequence| sequence.identity == Some(Identity::Always))
}

impl Target {
    fn definition(&self) -> &Definition {
        &self.table.definition
    }
}

impl Binder<'_> {
    /// Adds a relation for the table's rows to this level.
    pub(super) fn add_target(&mut self, mut relation: Relation, alias: Option<&str>) -> Result<Target> {
        let (table, ids) = relation.table.clone().ok_or_else(windrow_common::error::internal)?;
        if alias.is_some() {
            relation.name = alias.map(String::from);
            relation.schema = None;
        }
        self.add_relation(relation).map(|()| Target { table, ids })
    }

    pub(super) fn row_relation(&mut self, table: &Arc<Table>) -> Relation {
        self.table_relation(table, &visible_columns(&Named::Table(table.clone())))
    }

    /// A write at this level, and the columns of its RETURNING. `query` has its WITH, which may add to `stages`.
    pub(super) fn write(
        &mut self,
        query: &ast::Query,
        write: &ast::Write,
        stages: &mut Vec<Stage>,
    ) -> Result<(Write, Option<Vec<Column>>)> {
        if crate::system::find(&write.table, &self.request.names.path).is_some() {
            return Err(unsupported("writing to the catalog"));
        }
        let table = match self.request.names.find(&write.table)? {
            Named::View(..) => return Err(unsupported("writing to a view")),
            named => named.into_table(&write.table.join("."))?,
        };
        let definitions = if query.with.iter().any(|with| with.query.writes()) && self.is_staged {
            Vec::new()
        } else {
            self.with(query, None)?
        };
        let (mut bound, columns) = self.nested(|binder| {
            let (scan, relation) = binder.scan(table.clone(), &visible_columns(&Named::Table(table.clone())));
            let mut bound = match &write.kind {
                WriteKind::Insert { insertion, conflict } => {
                    binder.insert(write, relation, insertion, conflict.as_ref())?
                }
                kind => binder
                    .add_target(relation, write.alias.as_deref())
                    .and_then(|target| binder.change(&target, scan, kind))?,
            };
            let columns = binder.returning(write, &mut bound)?;
            Ok((bound, columns))
        })?;
        let mut queries = bound.queries_mut();
        let read_later: Ids = queries[1..].iter().flat_map(|query| query.plan.outer_columns()).collect();
        let definitions = self.stage_volatile(definitions, &read_later, stages);
        let copies = vec![definitions; queries.len()];
        for (query, definitions) in queries.iter_mut().zip(copies) {
            query.plan = self.attach(definitions, query.plan.take());
        }
        Ok((bound, columns))
    }

    fn change(&mut self, target: &Target, scan: Plan, kind: &WriteKind) -> Result<Write> {
        let (sets, from, filter) = match kind {
            WriteKind::Update { sets, from, filter } => (Some(sets), from, filter),
            WriteKind::Delete { using, filter } => (None, using, filter),
            WriteKind::Merge { source, on, branches } => return self.merge(target, scan, source, on, branches),
            WriteKind::Insert { .. } => return Err(windrow_common::error::internal()),
        };
        let joined = self.hiding(1, |binder| binder.from(from, Some(scan)))?;
        let mut plan = joined.filter(self.condition(filter.as_ref(), Clause::Where)?);
        if !from.is_empty() {
            plan = self.once_each(plan, target, false);
        }
        self.level().takes_windows = true;
        let changes = match sets {
            Some(sets) => self.update(target, sets, &mut plan)?,
            None => vec![self.deletion(target)],
        };
        let plan = self.plan_windows(plan);
        Ok(self.assemble(target, if sets.is_some() { "UPDATE" } else { "DELETE" }, plan, changes))
    }

    /// Keeps one row of a join for each of the target's.
    fn once_each(&mut self, plan: Plan, target: &Target, refuses_others: bool) -> Plan {
        let keys = target.definition().key.iter().map(|slot| self.types.column(target.ids[*slot])).collect();
        plan.then(Node::First { keys, is_sorted: false, refuses_others })
    }

    pub(super) fn deletion(&self, target: &Target) -> Change {
        let key = |(slot, id): (usize, &Id)| target.definition().key.contains(&slot).then(|| self.types.column(*id));
        Change {
            op: WriteOp::Delete,
            values: target.ids.iter().enumerate().map(key).collect(),
            branch: None,
            is_silent: false,
        }
    }

    /// The changes for a SET. If it assigns to the key, the row is deleted and inserted.
    pub(super) fn update(&mut self, target: &Target, sets: &[Assignment], plan: &mut Plan) -> Result<Vec<Change>> {
        let table = target.definition();
        let mut values = self.old_values(target);
        if sets.len() > COLUMNS_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error(format_args!("a SET has at most {COLUMNS_MAX} assignments")));
        }
        let mut assigned = Vec::new();
        self.level().clause = Clause::Set;
        for set in sets {
            for (name, subscripts, value) in self.assignments(set, plan)? {
                let slot = table.slot(name)?;
                let column = &table.columns[slot];
                if assigned.contains(&(slot, true)) || subscripts.is_empty() && assigned.contains(&(slot, false)) {
                    return Err(syntax_error(format_args!("multiple assignments to same column {}", quoted(name))));
                }
                assigned.push((slot, subscripts.is_empty()));
                values[slot] = match (value, values[slot].take()) {
                    (None, _) if !subscripts.is_empty() => return Err(unsupported("DEFAULT for a part of an array")),
                    (None, _) => None,
                    (Some(_), _) if is_generated_always(column) => return Err(generated_always(name)),
                    (Some(part), Some(whole)) if !subscripts.is_empty() => {
                        Some(self.subscripted(whole, subscripts, Some(part))?)
                    }
                    (Some(value), _) => Some(self.assign(value, &column.sql_type(), name, None)?),
                };
            }
        }
        if !self.level().sets.is_empty() {
            return Err(unsupported("a set-returning function in UPDATE"));
        }
        Ok(self.replacement(target, values, assigned.iter().any(|(slot, _)| table.key.contains(slot))))
    }

    /// The value of each slot, as an update that assigns none has them.
    pub(super) fn old_values(&self, target: &Target) -> Vec<Option<Expr>> {
        let table = target.definition();
        let old = |(slot, id): (usize, &Id)| match table.columns[slot].is_hidden() && !table.key.contains(&slot) {
            true => Expr::null(table.columns[slot].sql_type()),
            false => self.types.column(*id),
        };
        target.ids.iter().enumerate().map(old).map(Some).collect()
    }

    /// The changes that give a row these values.
    pub(super) fn replacement(&self, target: &Target, values: Vec<Option<Expr>>, assigns_key: bool) -> Vec<Change> {
        match assigns_key {
            true => vec![
                Change { is_silent: true, ..self.deletion(target) },
                Change { op: WriteOp::Insert, values, branch: None, is_silent: false },
            ],
            false => vec![Change { op: WriteOp::Upsert, values, branch: None, is_silent: false }],
        }
    }

    /// Each column that one item of a SET names, with its subscripts and its value; `None` for DEFAULT.
    #[expect(clippy::type_complexity, reason = "the three parts are taken apart at once")]
    fn assignments<'s>(
        &mut self,
        set: &'s Assignment,
        plan: &mut Plan,
    ) -> Result<Vec<(&'s str, &'s [ast::Subscript], Option<Expr>)>> {
        let value = |binder: &mut Self, value: &ast::Expr| {
            (!matches!(value.kind, ExprKind::Default)).then(|| binder.expr(value)).transpose()
        };
        let (names, row) = match set {
            Assignment::Column { name, subscripts, value: written } => {
                return Ok(vec![(name, subscripts, value(self, written)?)]);
            }
            Assignment::Columns(names, row) => (names, row),
        };
        let values: Vec<_> = match &row.kind {
            ExprKind::Row(fields) if fields.iter().any(|it| matches!(it.kind, ExprKind::Star(_))) => {
                self.expanded(fields)?.into_iter().map(Some).collect()
            }
            ExprKind::Row(fields) => fields.iter().map(|field| value(self, field)).collect::<Result<_>>()?,
            ExprKind::Subquery(query) => {
                let row = self.row_subquery(query, &row.span)?;
                let id = self.types.add(row.ty.clone());
                *plan = plan.take().map(vec![(id, row)]);
                self.fields(&self.types.column(id))?.into_iter().map(|(_, field)| Some(field)).collect()
            }
            _ if names.len() == 1 => vec![value(self, row)?],
            _ => return Err(unsupported("a source for several columns that is neither a row nor a subquery")),
        };
        if values.len() != names.len() {
            return Err(syntax_error("number of columns does not match number of values"));
        }
        Ok(names.iter().zip(values).map(|(name, value)| (name.as_str(), &[][..], value)).collect())
    }

    /// The write whose source gives the values of these changes.
    pub(super) fn assemble(&mut self, target: &Target, tag: &'static str, plan: Plan, changes: Vec<Change>) -> Write {
        let mut values = Vec::new();
        let mut steps = Vec::new();
        for Change { op, values: own, branch, is_silent } in changes {
            let mut place = |value: Expr| {
                values.push(value);
                values.len() - 1
            };
            let is_unchanged =
                |(value, id): (&Option<Expr>, &Id)| value.as_ref().is_some_and(|it| it.op == Op::Column(*id));
            steps.push(WriteStep {
                op,
                unchanged: own.iter().zip(&target.ids).map(is_unchanged).collect(),
                inputs: own.into_iter().map(|value| value.map(&mut place)).collect(),
                branch,
                is_silent,
            });
        }
        let (plan, columns) = self.project(plan, values);
        Write {
            table: target.table.clone(),
            tag,
            source: Query::new(plan, columns),
            steps,
            selector: None,
            conflict: None,
            returning: None,
        }
    }

    fn merge(
        &mut self,
        target: &Target,
        scan: Plan,
        source: &ast::Source,
        on: &ast::Expr,
        branches: &[ast::MergeBranch],
    ) -> Result<Write> {
        let rows = self.hiding(1, |binder| binder.from(std::slice::from_ref(source), None))?;
        let kind = if branches.iter().all(|branch| branch.is_matched) { JoinKind::Inner } else { JoinKind::Left };
        let joined = rows.join(kind, scan, self.condition(Some(on), Clause::On)?);
        let is_unmatched = self.types.column(target.ids[target.definition().key[0]]).null_test();
        let selector = self.types.add(Type::Int8);
        let number_of = |number: i64| Expr::constant(number, Type::Int8);
        let mut choices = Vec::new();
        let mut changes = Vec::new();
        let mut subqueries = Vec::new();
        for (number, branch) in (0..).zip(branches) {
            let mut values = Plan::unit();
            let (mut conditions, own) = self.hiding((!branch.is_matched).into(), |binder| {
                let conditions = binder.condition(branch.condition.as_ref(), Clause::Where)?;
                Ok((
                    conditions,
                    match &branch.action {
                        MergeAction::Nothing => Vec::new(),
                        MergeAction::Delete => vec![binder.deletion(target)],
                        MergeAction::Update(sets) => binder.update(target, sets, &mut values)?,
                        MergeAction::Insert(insertion) => vec![binder.single_insertion(&target.table, insertion)?],
                    },
                ))
            })?;
            conditions.insert(0, if branch.is_matched { is_unmatched.clone().negated() } else { is_unmatched.clone() });
            choices.extend([
                Expr::all(conditions),
                if own.is_empty() { Expr::null(Type::Int8) } else { number_of(number) },
            ]);
            // A branch's values are computed only for its own rows.
            let is_chosen = Expr::compare(Comparison::Equal, self.types.column(selector), number_of(number));
            let guard = |value: Expr| match value.op {
                Op::Column(_) | Op::Constant(_) => value,
                _ => {
                    Expr::new(Op::Case, vec![is_chosen.clone(), value.clone(), Expr::null(value.ty.clone())], value.ty)
                }
            };
            values.visit_mut(&mut |plan| {
                if let Node::Map(items) = &mut plan.node {
                    subqueries.extend(items.drain(..).map(|(id, row)| (id, guard(row))));
                }
            });
            changes.extend(own.into_iter().map(|it| Change {
                values: it.values.into_iter().map(|value| value.map(guard)).collect(),
                branch: Some(number),
                ..it
            }));
        }
        choices.push(Expr::constant(Datum::Null, Type::Int8));
        let chosen = joined.map(vec![(selector, Expr::new(Op::Case, choices, Type::Int8))]);
        let mut plan = chosen.filter(vec![self.types.column(selector).null_test().negated()]);
        plan = self.once_each(plan, target, true).map(subqueries);
        let mut write = self.assemble(target, "MERGE", plan, changes);
        write.selector = Some(write.source.columns.len());
        write.source.columns.push(selector);
        Ok(write)
    }

    /// Binds RETURNING as a query of the rows written. Each has its stored columns, and then the others that it needs.
    fn returning(&mut self, written: &ast::Write, write: &mut Write) -> Result<Option<Vec<Column>>> {
        if written.returning.is_empty() {
            return Ok(None);
        } else if write.selector.is_some() {
            return Err(unsupported("RETURNING in MERGE"));
        }
        let old_ids = self.level().relations[0].table.clone().map(|(_, ids)| ids).unwrap_or_default();
        self.level().clause = Clause::Items;
        let items = match self.items(&written.returning, Untyped::Text) {
            // A bare name that another table has too means the written one's column.
            Err(error) if error.state() == SqlState::AMBIGUOUS_COLUMN => {
                self.level().relations[1..].iter_mut().for_each(|other| other.is_joined = true);
                self.items(&written.returning, Untyped::Text)
            }
            items => items,
        }?;
        if !self.level().sets.is_empty() {
            return Err(unsupported("a set-returning function in RETURNING"));
        }
        let store = self.types.add(Type::Int8);
        let others = &write.source.plan.outputs() - &old_ids.iter().copied().collect();
        let aggregates = self
            .level()
            .aggregates
            .iter()
            .flat_map(|(_, call)| call.exprs())
            .flat_map(Expr::columns)
            .collect::<Vec<_>>();
        let used: Ids = items
            .iter()
            .flat_map(|item| item.expr.columns())
            .chain(aggregates)
            .filter(|id| others.contains(id))
            .collect();
        let rows = Plan::new(
            Node::Stored { store, columns: old_ids.iter().chain(&used).copied().zip(0..).collect() },
            Vec::new(),
        );
        let (bound, _) =
            self.finish_select(rows, items, &ast::Select::default(), &ast::Query::of(ast::Body::Values(Vec::new())))?;
        // A deletion needs only the key, unless the row is returned.
        for step in write.steps.iter_mut().filter(|step| step.op == WriteOp::Delete && !step.is_silent) {
            step.inputs = (write.source.columns.len()..).take(old_ids.len()).map(Some).collect();
            write.source.columns.extend(&old_ids);
        }
        let extras = (write.source.columns.len()..).take(used.len()).collect();
        write.source.columns.extend(used);
        let columns = bound.columns.clone();
        write.returning = Some(Returning { store, extras, query: bound.into_query() });
        Ok(Some(columns))
    }
}
