//! INSERT, UPDATE and DELETE. Each becomes a [`Load`], filled from its values, from one row
//! found by key, or from a query.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast;
use windrow_codec::row::Record;
use windrow_codec::{Result, Rounding, SqlState, Value, key};
use windrow_shard::Op;

use super::Node;
use super::load::{Load, Mapping, Target};
use crate::catalog::{Address, Definition};
use crate::sql::dml::{Change, ChangeKind, Given};
use crate::sql::{Arguments, Scope, arrow, bind};

/// Whether a slot's value has to be read from the row that is being changed.
fn keeps(table: &Definition, op: Op, slot: usize) -> bool {
    op != Op::Delete || table.key.contains(&slot)
}

impl Node {
    async fn begin(&self, change: &Change, op: Op) -> Result<Load> {
        let mut load = Load::new(self, self.snapshot().await?, Target::Existing(change.table.clone()), op);
        (load.rounding, load.isolated) = (Rounding::Round, op != Op::Insert);
        Ok(load)
    }

    fn scope(&self, load: &Load, change: &Change) -> Scope {
        Scope { tables: self.catalog.tables(), snapshot: load.snapshot.time, target: Some(change.table.clone()) }
    }

    /// Makes the change without the query engine. `None` if these arguments need it after all.
    pub(super) async fn change_directly(
        self: &Arc<Self>,
        change: &Change,
        arguments: Arguments<'_>,
    ) -> Result<Option<u64>> {
        let ChangeKind::Modify { op, sets, key: Some(key), .. } = &change.kind else {
            return self.change_planned(change, arguments).await.map(Some);
        };
        let table = &change.table.definition;
        let address = key.address(table, arguments);
        let Some(address) =
            address.filter(|_| sets.iter().all(|(slot, given)| given.is_direct(table.columns[*slot].ty, arguments)))
        else {
            return Ok(None);
        };
        let _queued =
            self.key_queues[(key::hash(&address.key) ^ change.table.id) as usize % self.key_queues.len()].lock().await;
        self.commit_retrying(|| self.modify_row(change, *op, sets, &address, arguments)).await.map(Some)
    }

    async fn modify_row(
        &self,
        change: &Change,
        op: Op,
        sets: &[(usize, Given)],
        address: &Address,
        arguments: Arguments<'_>,
    ) -> Result<Load> {
        let (mut load, table) = (self.begin(change, op).await?, &change.table.definition);
        if let Some(old) = change.table.get(address, load.snapshot.time).await? {
            let old = Record::new(&old)?;
            load.push(|slot| {
                let ty = table.columns[slot].ty;
                let old = || Value::from_cell(old.get(slot)?, ty);
                match sets.iter().find(|(set, _)| *set == slot) {
                    Some((_, given)) => given.value(ty, arguments, old),
                    None => keeps(table, op, slot).then(old).transpose(),
                }
            })?;
        }
        Ok(load)
    }

    pub(super) async fn change_planned(self: &Arc<Self>, change: &Change, arguments: Arguments<'_>) -> Result<u64> {
        self.commit_retrying(|| async {
            match &change.kind {
                ChangeKind::InsertValues { slots, rows } => self.insert_values(change, slots, rows, arguments).await,
                ChangeKind::InsertQuery { slots, named, query } => {
                    Box::pin(self.insert_query(change, slots, *named, query, arguments)).await
                }
                ChangeKind::Modify { op, sets, .. } => Box::pin(self.modify_rows(change, *op, sets, arguments)).await,
            }
        })
        .await
    }

    async fn insert_values(
        &self,
        change: &Change,
        slots: &[usize],
        rows: &[Vec<Given>],
        arguments: Arguments<'_>,
    ) -> Result<Load> {
        let (mut load, table) = (self.begin(change, Op::Insert).await?, &change.table.definition);
        let mapping = Mapping::new(table, slots);
        // In the order in which the rows below ask for them.
        let cells = rows.iter().flat_map(|row| mapping.0.iter().flatten().map(|input| &row[*input]));
        let expressions: Vec<_> =
            cells.filter_map(Given::expression).map(|e| bind(e.clone(), arguments.values)).collect();
        let mut computed = match expressions.is_empty() {
            true => Vec::new().into_iter(),
            false => Box::pin(self.engine.evaluate(expressions, &self.scope(&load, change))).await?.into_iter(),
        };
        load.make_room(self, rows.len()).await?;
        for row in rows {
            load.push(|slot| match mapping.0[slot].map(|input| &row[input]) {
                Some(given) if given.expression().is_some() => Ok(computed.next()),
                Some(given) => given.value(table.columns[slot].ty, arguments, || Ok(Value::Null)),
                None => Ok(None),
            })?;
        }
        Ok(load)
    }

    async fn insert_query(
        &self,
        change: &Change,
        slots: &[usize],
        named: bool,
        query: &ast::Query,
        arguments: Arguments<'_>,
    ) -> Result<Load> {
        let mut load = self.begin(change, Op::Insert).await?;
        let query = ast::Statement::Query(bind(query.clone(), arguments.values).into());
        let mut batches = self.engine.run(query, self.scope(&load, change)).await?;
        let columns = batches.columns.clone();
        if columns.len() > slots.len() || named && columns.len() < slots.len() {
            let counts = format!("INSERT has {} columns to fill and {} values", slots.len(), columns.len());
            return Err(SqlState::SYNTAX_ERROR.error(counts));
        }
        let mapping = Mapping::new(&change.table.definition, &slots[..columns.len()]);
        while let Some(batch) = batches.next().await? {
            load.make_room(self, batch.num_rows()).await?;
            for row in 0..batch.num_rows() {
                load.push(|slot| {
                    Ok(mapping.0[slot].map(|input| arrow::value(batch.column(input), row, columns[input].ty)))
                })?;
            }
        }
        Ok(load)
    }

    /// Selects each matching row as it will be, and writes that back.
    async fn modify_rows(
        &self,
        change: &Change,
        op: Op,
        sets: &[(usize, Given)],
        arguments: Arguments<'_>,
    ) -> Result<Load> {
        let (mut load, table) = (self.begin(change, op).await?, &change.table.definition);
        let (mut selected, mut slots, mut constants) = (Vec::new(), Vec::new(), vec![None; table.columns.len()]);
        for (slot, column) in table.columns.iter().enumerate().filter(|(slot, _)| keeps(table, op, *slot)) {
            let given = sets.iter().find(|(set, _)| *set == slot).map(|(_, given)| given);
            if let Some(given) = given.filter(|given| given.expression().is_none()) {
                constants[slot] =
                    given.value(column.ty, arguments, || Ok(Value::Null)).map_err(|e| load.blame(e, slot))?;
                continue;
            }
            let unchanged = || ast::Expr::Identifier(ast::Ident::with_quote('"', &column.name));
            selected.push(given.and_then(Given::expression).cloned().unwrap_or_else(unchanged));
            slots.push(slot);
        }
        let query = bind(change.select(selected), arguments.values);
        let mut batches = self.engine.run(query, self.scope(&load, change)).await?;
        let (columns, mapping) = (batches.columns.clone(), Mapping::new(table, &slots));
        while let Some(batch) = batches.next().await? {
            load.make_room(self, 0).await?;
            for row in 0..batch.num_rows() {
                load.push(|slot| match mapping.0[slot] {
                    Some(input) => Ok(Some(arrow::value(batch.column(input), row, columns[input].ty))),
                    None => Ok(constants[slot].as_ref().map(Value::borrowed)),
                })?;
            }
        }
        Ok(load)
    }
}
