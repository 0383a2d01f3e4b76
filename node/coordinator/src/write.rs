//! INSERT, UPDATE and DELETE. Each becomes a [`Load`], filled from its values, from one row
//! found by key, or from a query.

use std::sync::Arc;

use arrow_array::RecordBatch;
use sqlparser::ast;
use windrow_analytics::Scope;
use windrow_catalog::Definition;
use windrow_codec::row::Record;
use windrow_codec::{Result, Rounding, SqlState, Value};
use windrow_formats::arrow;
use windrow_shard::Op;
use windrow_sql::dml::{Change, ChangeKind, EXCLUDED, Edit, Returning, Source};
use windrow_sql::{Arguments, Assignment, ResultColumn, bind, copies, locking, parse};

use crate::conflict::Resolver;
use crate::load::{Kept, Load, Mapping, Target};
use crate::transaction::Transaction;
use crate::{Page, RowSet};

/// How many rows a statement has written, and the rows themselves if they were kept, as for RETURNING.
#[derive(Default)]
pub struct Written {
    pub rows: u64,
    pub kept: Kept,
}

/// The slot of `column`, if the assigned value is just `excluded.column`.
fn excluded_slot(table: &Definition, given: &Assignment) -> Option<usize> {
    let ast::Expr::CompoundIdentifier(parts) = given.expression()? else { return None };
    let [of, column] = &parts[..] else { return None };
    if parse::name(of) == EXCLUDED { table.slot(&parse::name(column)).ok() } else { None }
}

/// Whether [`push_edited`] can do the edit's assignments, without the query engine.
pub fn is_direct(table: &Definition, edit: &Edit, arguments: Arguments<'_>, has_excluded: bool) -> bool {
    let is_direct = |(slot, given): &(usize, Assignment)| {
        given.is_direct(table.columns[*slot].ty, arguments) || has_excluded && excluded_slot(table, given).is_some()
    };
    !edit.moves_rows(table) && edit.sets.iter().all(is_direct)
}

/// Pushes the row `old` with the edit's assignments applied. `excluded` is the proposed row of an ON CONFLICT.
pub fn push_edited<'a>(
    load: &mut Load,
    edit: &'a Edit,
    old: Record<'a>,
    excluded: Option<Record<'a>>,
    arguments: Arguments<'a>,
) -> Result<()> {
    let table = load.target.definition().clone();
    load.push(|slot| match edit.given(slot) {
        None if table.columns[slot].is_hidden() && !table.key.contains(&slot) => Ok(Some(Value::Null)),
        None => table.value(old, slot).map(Some),
        Some(given) => match excluded.zip(excluded_slot(&table, given)) {
            Some((excluded, source)) => table.value(excluded, source).map(Some),
            None => given.value(table.columns[slot].ty, arguments, || table.value(old, slot)),
        },
    })
}

/// Pushes a batch's rows into `load`. `otherwise` gives the values of the slots that `mapping` leaves out.
pub fn push_batch<'a>(
    load: &mut Load,
    batch: &'a RecordBatch,
    columns: &[ResultColumn],
    mapping: &Mapping,
    otherwise: impl Fn(usize) -> Option<Value<'a>>,
) -> Result<()> {
    (0..batch.num_rows()).try_for_each(|row| {
        load.push(|slot| {
            Ok(mapping.0[slot]
                .map(|input| arrow::value(batch.column(input), row, columns[input].ty))
                .or_else(|| otherwise(slot)))
        })
    })
}

impl Transaction {
    /// Starts a load for a SQL statement, whose casts round rather than refuse.
    pub(super) fn sql_load(&self, target: Target, op: Op, defaulted: impl Fn(usize) -> bool) -> Result<Load> {
        let mut load = self.load(target, op, defaulted)?;
        load.rounding = Rounding::Round;
        // An insert has not read the rows that it writes, so no newer write of them can have misled it.
        load.isolated = op != Op::Insert;
        Ok(load)
    }

    pub(super) fn edit_load(&self, change: &Change, edit: &Edit, op: Op, keeps: bool) -> Result<Load> {
        let target = Target::Existing(change.relation.table.clone());
        let mut load = self.sql_load(target, op, |slot| matches!(edit.given(slot), Some(Assignment::Default)))?;
        load.kept = keeps.then(Kept::default);
        Ok(load)
    }

    pub(super) async fn finish_load(&mut self, mut load: Load, is_last: bool) -> Result<Written> {
        let written = Written { rows: load.rows, kept: load.kept.take().unwrap_or_default() };
        self.add_load(load, is_last).await.map(|()| written)
    }

    fn scope_of(&self, change: &Change) -> Scope {
        Scope { target: Some(change.relation.table.clone()), ..self.scope.clone() }
    }

    pub(super) async fn change(&mut self, change: &Change, arguments: Arguments<'_>, is_last: bool) -> Result<RowSet> {
        let table = &change.relation.table;
        self.first_table.get_or_insert_with(|| table.clone());
        // Take the scope before writing, since subqueries in RETURNING must not see what the statement writes.
        let before = matches!(change.returning, Some(Returning::Query(_))).then(|| self.scope_of(change));
        let written = match &change.kind {
            ChangeKind::Insert { .. } => self.insert(change, arguments).await?,
            ChangeKind::Modify { op, edit, key, .. } => {
                let address = key.as_ref().and_then(|key| key.address(&table.definition, arguments));
                if let Some(address) = address
                    && is_direct(&table.definition, edit, arguments, false)
                {
                    let mut load = self.edit_load(change, edit, *op, change.returning.is_some())?;
                    if let Some(old) = self.get(table, Some(&address)).await? {
                        load.make_room(&self.node, 1).await?;
                        push_edited(&mut load, edit, Record::new(&old)?, None, arguments)?;
                    }
                    self.finish_load(load, is_last).await?
                } else {
                    Box::pin(self.edit_rows(change, edit, *op, self.scope.clone(), arguments, is_last)).await?
                }
            }
        };
        match &change.returning {
            None => Ok(RowSet::affected(change.tag(), written.rows)),
            Some(Returning::Columns(slots, columns)) => {
                let row = |record: &bytes::Bytes| {
                    let record = Record::new(record)?;
                    slots
                        .iter()
                        .map(|slot| table.definition.value(record, *slot).map(Value::into_owned))
                        .collect::<Result<_>>()
                        .map(Page::Row)
                };
                Ok(RowSet::of_pages(
                    change.tag(),
                    columns.clone(),
                    written.kept.records.iter().map(row).collect::<Result<_>>()?,
                ))
            }
            Some(Returning::Query(query)) => {
                let scope = Scope { held: vec![written.kept.records.into()], ..before.unwrap_or_default() };
                Box::pin(self.returning(change, bind(copies::statement(query), arguments), scope)).await
            }
        }
    }

    async fn returning(&self, change: &Change, query: ast::Statement, scope: Scope) -> Result<RowSet> {
        let has_others = matches!(&change.kind, ChangeKind::Modify { from, .. } if !from.is_empty());
        let mut batches = self.node.engine.run(query, scope).await.map_err(|error| match error.state() {
            SqlState::UNDEFINED_COLUMN | SqlState::UNDEFINED_TABLE if has_others => {
                windrow_common::error::unsupported("RETURNING another table's columns")
            }
            _ => error,
        })?;
        Ok(RowSet::of_pages(
            change.tag(),
            batches.columns.clone(),
            RowSet::hold(&mut batches).await?.into_iter().map(Page::Batch).collect(),
        ))
    }

    async fn insert(&mut self, change: &Change, arguments: Arguments<'_>) -> Result<Written> {
        let (ChangeKind::Insert { slots, source, conflict }, table) = (&change.kind, &change.relation.table) else {
            return Err(windrow_common::error::internal());
        };
        let mut resolver = conflict.as_ref().map(|conflict| Box::new(Resolver::new(self, change, conflict, arguments)));
        let begin = |transaction: &Self, defaulted: &dyn Fn(usize) -> bool| {
            let mut load = transaction.sql_load(Target::Existing(table.clone()), Op::Insert, defaulted)?;
            load.only_validates = conflict.is_some();
            load.kept = (conflict.is_some() || change.returning.is_some()).then(Kept::default);
            Ok::<_, windrow_codec::Error>(load)
        };
        let load = match source {
            Source::Values(rows) => {
                let mapping = Mapping::new(&table.definition, slots);
                let mut load = begin(self, &|slot| {
                    mapping.0[slot].is_none_or(|input| rows.iter().any(|row| matches!(row[input], Assignment::Default)))
                })?;
                // The expressions are evaluated together, in the order in which the loop below consumes their values.
                let cells = rows.iter().flat_map(|row| mapping.0.iter().flatten().map(|input| &row[*input]));
                let expressions: Vec<_> = cells.filter_map(Assignment::expression).map(copies::expression).collect();
                let complete = |query| bind(change.query(query), arguments);
                let mut computed = match expressions.is_empty() {
                    true => Vec::new().into_iter(),
                    false => self.node.engine.evaluate(expressions, &complete, &self.scope).await?.into_iter(),
                };
                load.make_room(&self.node, rows.len()).await?;
                for row in rows {
                    load.push(|slot| match mapping.0[slot].map(|input| &row[input]) {
                        Some(given) if given.expression().is_some() => Ok(computed.next()),
                        Some(given) => given.value(table.definition.columns[slot].ty, arguments, || Ok(Value::Null)),
                        None => Ok(None),
                    })?;
                }
                if let Some(resolver) = &mut resolver {
                    Box::pin(resolver.take(self, &load.take_proposed()?)).await?;
                }
                load
            }
            Source::Query { named, query } => {
                let query = bind(change.query(copies::query(query)), arguments);
                let mut batches = Box::pin(self.node.engine.run(query, self.scope.clone())).await?;
                let columns = batches.columns.clone();
                if columns.len() > slots.len() || *named && columns.len() < slots.len() {
                    let counts = format!("INSERT has {} columns to fill and {} values", slots.len(), columns.len());
                    return Err(SqlState::SYNTAX_ERROR.error(counts));
                }
                let mapping = Mapping::new(&table.definition, &slots[..columns.len()]);
                let mut load = begin(self, &|slot| mapping.0[slot].is_none())?;
                while let Some(batch) = batches.next().await? {
                    load.make_room(&self.node, batch.num_rows()).await?;
                    push_batch(&mut load, &batch, &columns, &mapping, |_| None)?;
                    if let Some(resolver) = &mut resolver {
                        Box::pin(resolver.take(self, &load.take_proposed()?)).await?;
                    }
                }
                load
            }
        };
        match resolver {
            Some(resolver) => Box::pin(resolver.finish(self)).await,
            None => self.finish_load(load, true).await,
        }
    }

    /// Runs an UPDATE or DELETE through the query engine: selects each matching row as it will be, and writes that.
    /// If the key is assigned to, each row is deleted and inserted.
    pub(super) async fn edit_rows(
        &mut self,
        change: &Change,
        edit: &Edit,
        op: Op,
        scope: Scope,
        arguments: Arguments<'_>,
        is_last: bool,
    ) -> Result<Written> {
        let relation = &change.relation;
        let table = &change.relation.table.definition;
        let moves = edit.moves_rows(table);
        let keeps = change.returning.is_some() || !scope.held.is_empty();
        let mut load = self.edit_load(change, edit, if moves { Op::Insert } else { op }, keeps)?;
        let mut going = moves.then(|| self.edit_load(change, &Edit::default(), Op::Delete, false)).transpose()?;
        let mut selected = Vec::new();
        let mut slots = Vec::new();
        let mut constants = vec![None; table.columns.len()];
        for (slot, column) in table.columns.iter().enumerate() {
            match edit.given(slot) {
                Some(given) if given.expression().is_none() => {
                    constants[slot] =
                        given.value(column.ty, arguments, || Ok(Value::Null)).map_err(|e| load.blame(e, slot))?;
                }
                None if !table.key.contains(&slot) && (column.is_hidden() || op == Op::Delete && !keeps) => {}
                given => {
                    selected.push(
                        given
                            .and_then(Assignment::expression)
                            .map(copies::expression)
                            .unwrap_or_else(|| relation.column(slot)),
                    );
                    slots.push(slot);
                }
            }
        }
        let mapping = Mapping::new(table, &slots);
        let mut old_key = Mapping::new(table, &[]);
        if moves {
            for slot in &table.key {
                old_key.0[*slot] = Some(selected.len());
                selected.push(relation.column(*slot));
            }
        }
        let scope = Scope { target: Some(relation.table.clone()), ..scope };
        let mut batches = self.node.engine.run(bind(change.select(selected), arguments), scope).await?;
        let columns = batches.columns.clone();
        while let Some(batch) = batches.next().await? {
            load.make_room(&self.node, batch.num_rows()).await?;
            push_batch(&mut load, &batch, &columns, &mapping, |slot| constants[slot].as_ref().map(Value::borrowed))?;
            if let Some(going) = &mut going {
                going.make_room(&self.node, 0).await?;
                push_batch(going, &batch, &columns, &old_key, |_| None)?;
            }
        }
        if let Some(going) = going {
            self.add_load(going, false).await?;
        }
        self.finish_load(load, is_last).await
    }

    /// Runs CREATE TABLE AS.
    pub(super) async fn fill(&mut self, table: &Arc<Definition>, query: ast::Statement) -> Result<RowSet> {
        let mut batches = self.node.engine.run(query, self.scope.clone()).await?;
        let columns = batches.columns.clone();
        let slots = table.visible().map(|(slot, _)| slot).collect::<Vec<_>>();
        if columns.len() != slots.len() {
            return Err(SqlState::NOT_NOW.error("a table that the query reads has just changed; try again"));
        }
        let mapping = Mapping::new(table, &slots);
        let target = Target::New { definition: table.clone(), is_shared: false };
        let mut load = self.sql_load(target, Op::Insert, |slot| mapping.0[slot].is_none())?;
        while let Some(batch) = batches.next().await? {
            load.make_room(&self.node, batch.num_rows()).await?;
            push_batch(&mut load, &batch, &columns, &mapping, |_| None)?;
        }
        Ok(RowSet::affected("SELECT", self.finish_load(load, true).await?.rows))
    }

    /// Runs SELECT … FOR UPDATE. It writes the selected rows back unchanged, so that other writes to them conflict.
    pub(super) async fn lock(&mut self, mut query: ast::Statement) -> Result<RowSet> {
        let relations = locking::widen(&mut query, &self.scope.names)?;
        let mut batches = self.node.engine.run(query, Scope { shows_hidden: true, ..self.scope.clone() }).await?;
        let columns = batches.columns.clone();
        let batches = RowSet::hold(&mut batches).await?;
        let mut first = columns.len() - relations.iter().map(|it| it.table.definition.columns.len()).sum::<usize>();
        let shown: Vec<_> = (0..first).filter(|place| !columns[*place].name.is_empty()).collect();
        for relation in relations {
            let table = &relation.table.definition;
            let mut load = self.sql_load(Target::Existing(relation.table.clone()), Op::Upsert, |_| false)?;
            for batch in &batches {
                load.make_room(&self.node, 0).await?;
                // Skip the rows in which an outer join has no match in this table.
                for row in (0..batch.num_rows()).filter(|row| batch.column(first + table.key[0]).is_valid(*row)) {
                    load.push(|slot| {
                        Ok(Some(arrow::value(batch.column(first + slot), row, columns[first + slot].ty)))
                    })?;
                }
            }
            first += table.columns.len();
            self.add_load(load, false).await?;
        }
        let pages = batches
            .iter()
            .map(|batch| batch.project(&shown).map(Page::Batch).map_err(|_| windrow_common::error::internal()));
        Ok(RowSet::of_pages(
            "SELECT",
            shown.iter().map(|place| columns[*place].clone()).collect(),
            pages.collect::<Result<_>>()?,
        ))
    }
}
