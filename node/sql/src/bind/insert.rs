//! INSERT, and its ON CONFLICT.

use std::sync::Arc;

use windrow_catalog::Definition;
use windrow_cluster::Table;
use windrow_codec::Result;
use windrow_shard::Op as WriteOp;
use windrow_syntax::ast::{self, ExprKind, Overriding};
use windrow_syntax::syntax_error;
use windrow_values::{Datum, Type, unsupported};

use super::Binder;
use super::scope::{Clause, Relation};
use super::select::Untyped;
use super::write::{Change, generated_always, is_generated_always};
use crate::expr::{Expr, Op};
use crate::plan::{Node, Plan};
use crate::prepared::{Conflict, Write};

/// The slots that an INSERT fills, in the order of its values.
fn slots_of(table: &Definition, insertion: &ast::Insertion) -> Result<Vec<usize>> {
    match insertion.columns.is_empty() {
        true => Ok(table.visible().map(|(slot, _)| slot).collect()),
        false => table.slots(&insertion.columns, Definition::slot),
    }
}

fn check_count(insertion: &ast::Insertion, slots: usize, values: usize) -> Result<()> {
    if values > slots || values < slots && !insertion.columns.is_empty() {
        return Err(syntax_error(format_args!("INSERT has {slots} columns to fill and {values} values")));
    }
    Ok(())
}

fn inserting(table: &Definition, slots: &[usize], values: impl IntoIterator<Item = Expr>) -> Change {
    let mut change =
        Change { op: WriteOp::Insert, values: vec![None; table.columns.len()], branch: None, is_silent: false };
    for (slot, value) in slots.iter().zip(values).filter(|(_, value)| value.as_constant() != Some(&Datum::Default)) {
        change.values[*slot] = Some(value);
    }
    change
}

impl Binder<'_> {
    /// Converts one row's values for their columns. `None` stands for DEFAULT.
    fn inserted_row(
        &mut self,
        table: &Definition,
        slots: &[usize],
        insertion: &ast::Insertion,
        values: Vec<Option<Expr>>,
        number: Option<usize>,
    ) -> Result<Vec<Expr>> {
        check_count(insertion, slots.len(), values.len())?;
        let assign = |(value, slot): (Option<Expr>, &usize)| {
            let column = &table.columns[*slot];
            let is_identity = column.sequence().is_some_and(|sequence| sequence.identity.is_some());
            match value.filter(|_| !(is_identity && insertion.overriding == Some(Overriding::User))) {
                None => Ok(Expr::constant(Datum::Default, column.sql_type())),
                Some(_) if is_generated_always(column) && insertion.overriding.is_none() => {
                    Err(generated_always(&column.name))
                }
                Some(value) => self.assign(value, &column.sql_type(), &column.name, number),
            }
        };
        values.into_iter().zip(slots).map(assign).collect()
    }

    fn values_row(
        &mut self,
        table: &Definition,
        slots: &[usize],
        insertion: &ast::Insertion,
        row: &[ast::Expr],
        number: Option<usize>,
    ) -> Result<Vec<Expr>> {
        self.level().clause = Clause::Set;
        let value =
            |value: &ast::Expr| (!matches!(value.kind, ExprKind::Default)).then(|| self.expr(value)).transpose();
        let values = row.iter().map(value).collect::<Result<_>>()?;
        self.inserted_row(table, slots, insertion, values, number)
    }

    /// The INSERT of a MERGE.
    pub(super) fn single_insertion(&mut self, table: &Table, insertion: &ast::Insertion) -> Result<Change> {
        let slots = slots_of(&table.definition, insertion)?;
        let values = match insertion.rows.as_ref().map(|rows| &rows.body) {
            None => Vec::new(),
            Some(ast::Body::Values(rows)) if rows.len() == 1 => {
                self.values_row(&table.definition, &slots, insertion, &rows[0], None)?
            }
            Some(_) => return Err(syntax_error("the INSERT of a MERGE takes one row of VALUES")),
        };
        Ok(inserting(&table.definition, &slots, values))
    }

    fn inserted_rows(
        &mut self,
        table: &Definition,
        slots: &[usize],
        insertion: &ast::Insertion,
    ) -> Result<(Plan, Vec<Expr>)> {
        let Some(query) = &insertion.rows else { return Ok((Plan::unit(), Vec::new())) };
        let types: Vec<_> = slots.iter().map(|slot| table.columns[*slot].sql_type()).collect();
        let (ast::Body::Values(written), true) = (&query.body, query.is_bare()) else {
            let bound = self.query_with(query, Untyped::Like(&types))?;
            let values = bound.columns.iter().map(|column| Some(self.types.column(column.id))).collect();
            return Ok((bound.plan, self.inserted_row(table, slots, insertion, values, None)?));
        };
        if written.iter().any(|row| row.len() != written[0].len()) {
            return Err(syntax_error("VALUES lists must all be the same length"));
        }
        let mut rows = written
            .iter()
            .zip(1..)
            .map(|(row, number)| self.values_row(table, slots, insertion, row, Some(number)))
            .collect::<Result<Vec<_>>>()?;
        if rows.len() == 1 {
            return Ok((self.plan_sets(Plan::unit()), rows.remove(0)));
        } else if !self.level().sets.is_empty() {
            return Err(unsupported("a set-returning function in VALUES of several rows"));
        }
        let columns: Vec<_> = types.into_iter().take(written[0].len()).map(|ty| self.types.add(ty)).collect();
        let values = columns.iter().map(|id| self.types.column(*id)).collect();
        Ok((Plan::new(Node::Values { columns, rows }, Vec::new()), values))
    }

    pub(super) fn insert(
        &mut self,
        write: &ast::Write,
        relation: Relation,
        insertion: &ast::Insertion,
        conflict: Option<&ast::Conflict>,
    ) -> Result<Write> {
        let table =
            relation.table.as_ref().map(|(table, _)| table.clone()).ok_or_else(windrow_common::error::internal)?;
        let slots = slots_of(&table.definition, insertion)?;
        let (plan, values) = self.nested(|binder| binder.inserted_rows(&table.definition, &slots, insertion))?;
        let target = self.add_target(relation, write.alias.as_deref())?;
        let mut bound = self.assemble(&target, "INSERT 0", plan, vec![inserting(&table.definition, &slots, values)]);
        bound.conflict = conflict
            .map(|conflict| self.nested(|binder| binder.conflict(&table, write, conflict)))
            .transpose()?
            .map(Box::new);
        Ok(bound)
    }

    fn conflict(&mut self, table: &Arc<Table>, write: &ast::Write, conflict: &ast::Conflict) -> Result<Conflict> {
        let old = self.row_relation(table);
        let target = self.add_target(old, write.alias.as_deref())?;
        self.condition(conflict.predicate.as_ref(), Clause::Where)?;
        let arbiters = self.arbiters(&table.definition, conflict)?;
        let store = self.types.add(Type::Int8);
        if conflict.sets.is_empty() {
            return Ok(Conflict { arbiters, store, update: None, assigned: Vec::new() });
        }
        // A bare name is the table's column, and not an ambiguous one.
        let proposed = Relation { is_joined: true, ..self.row_relation(table) };
        let excluded = self.add_target(proposed, Some("excluded"))?;
        let columns = target.ids.iter().chain(&excluded.ids).copied().zip(0..).collect();
        let mut plan = Plan::new(Node::Stored { store, columns }, Vec::new())
            .filter(self.condition(conflict.filter.as_ref(), Clause::Where)?);
        let changes = self.update(&target, &conflict.sets, &mut plan)?;
        let is_assigned = |slot: &usize| {
            changes.last().is_some_and(|it| {
                it.values[*slot].as_ref().is_none_or(|value| value.op != Op::Column(target.ids[*slot]))
            })
        };
        let assigned = (0..target.ids.len()).filter(is_assigned).collect();
        Ok(Conflict { arbiters, store, assigned, update: Some(self.assemble(&target, "INSERT 0", plan, changes)) })
    }
}
