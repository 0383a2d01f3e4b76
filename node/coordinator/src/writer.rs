//! Turning the rows of a write's source into loads: one for each kind of change that the write makes.

use windrow_catalog::Definition;
use windrow_codec::row::Record;
use windrow_codec::{Result, Value};
use windrow_formats::postgres::Field;
use windrow_interpreter::{Page, Row, Scope};
use windrow_shard::Op;
use windrow_sql::prepared::Write;
use windrow_values::{Datum, Type};

use crate::load::{Kept, Load, Target};
use crate::run::Run;
use crate::transaction::Transaction;

/// How many rows a statement has written, and the rows themselves if they were kept, as for RETURNING.
#[derive(Default)]
pub struct Written {
    pub rows: u64,
    pub kept: Kept,
    /// For each kept row, the values from other tables that RETURNING needs.
    pub extras: Vec<Row>,
}

pub struct Writer<'a> {
    write: &'a Write,
    /// Those of the source's columns.
    types: Vec<Type>,
    /// One for each of the write's steps.
    pub loads: Vec<Load>,
    extras: Vec<Row>,
}

/// Every slot of a stored row.
pub fn values_of_record(table: &Definition, record: &[u8], scope: &Scope) -> Result<Row> {
    let record = Record::new(record)?;
    let value = |(slot, column): (usize, &windrow_catalog::Column)| {
        let ty = column.sql_type();
        match Datum::from_stored(table.value(record, slot)?, &ty)? {
            oid @ Datum::Int(_)
                if matches!(ty, Type::Reg(_))
                    && let Some(session) = scope.context().session =>
            {
                session.object(&oid, &ty)
            }
            value => Ok(value),
        }
    };
    table.columns.iter().enumerate().map(value).collect()
}

/// Pushes one row of a page. `inputs` has, for each slot, the column that fills it.
#[inline]
pub fn push_row(
    load: &mut Load,
    table: &Definition,
    page: &Page,
    row: usize,
    inputs: &[Option<usize>],
    types: &[Type],
) -> Result<()> {
    load.push_stored(|slot| {
        let Some(input) = inputs[slot] else { return Ok(None) };
        Ok(match (page.field(row, input, &types[input]), &table.columns[slot].logical) {
            (Field::Computed(Datum::Default), _) => None,
            (Field::Computed(value), ty) => Some(value.to_stored(ty.as_ref().unwrap_or(&types[input]))?),
            (Field::Stored(value), None) => Some(value),
            (Field::Stored(value), Some(ty)) => {
                Some(Datum::from_stored(value, &types[input])?.to_stored(ty).map(Value::into_owned)?)
            }
        })
    })
}

impl<'a> Writer<'a> {
    /// With `keeps`, a copy of each written row is kept.
    pub fn new(transaction: &Transaction, run: &Run, write: &'a Write, keeps: bool) -> Result<Self> {
        let mut loads = Vec::new();
        let is_parent = !transaction.scope.names.tables.referrers(&write.table.definition).is_empty();
        for (place, step) in write.steps.iter().enumerate() {
            let mut load = transaction.sql_load(Target::Existing(write.table.clone()), step.op, |slot| {
                step.op == Op::Insert || step.inputs[slot].is_none()
            })?;
            // The children of a row that moves to another key must learn which row it has become.
            let is_move = step.is_silent || place > 0 && write.steps[place - 1].is_silent;
            load.kept = (keeps && !step.is_silent || is_parent && is_move).then(Kept::default);
            load.skips_references = step.is_silent;
            load.unchanged = Some(step.unchanged.clone());
            loads.push(load);
        }
        let types = write.source.columns.iter().map(|id| run.prepared.types.0[id.0].clone()).collect();
        Ok(Self { write, types, loads, extras: Vec::new() })
    }

    pub async fn push(&mut self, transaction: &Transaction, page: &Page) -> Result<()> {
        let Self { write, types, loads, extras } = self;
        let branch = |row: usize| {
            write.selector.map(|column| page.datum(row, column, &types[column]).map_or(-1, |number| number.int()))
        };
        for (step, load) in write.steps.iter().zip(loads) {
            let rows = || (0..page.rows()).filter(|row| step.branch == branch(*row));
            let says_default = |row: usize, input: usize| {
                matches!(page.field(row, input, &types[input]), Field::Computed(Datum::Default))
            };
            let defaulted = |slot: usize| match step.inputs[slot] {
                None if step.op != Op::Delete => rows().count(),
                Some(input) if step.op == Op::Insert && matches!(page, Page::Rows { .. }) => {
                    rows().filter(|row| says_default(*row, input)).count()
                }
                _ => 0,
            };
            load.make_room_for(transaction.node(), defaulted).await?;
            for row in rows() {
                push_row(load, &write.table.definition, page, row, &step.inputs, types)?;
                load.give_way().await;
            }
        }
        if let Some(returning) = write.returning.as_ref().filter(|it| !it.extras.is_empty()) {
            for row in 0..page.rows() {
                extras.push(
                    returning
                        .extras
                        .iter()
                        .map(|column| page.datum(row, *column, &types[*column]))
                        .collect::<Result<_>>()?,
                );
            }
        }
        Ok(())
    }

    /// Adds the loads to the transaction. `is_last` says that the statement writes nothing more.
    pub async fn finish(mut self, transaction: &mut Transaction, is_last: bool) -> Result<Written> {
        let mut moves = Vec::new();
        for place in (0..self.loads.len()).filter(|place| self.write.steps[*place].is_silent) {
            if let Some((old, new)) = self.loads[place].kept.take().zip(self.loads[place + 1].kept.as_ref()) {
                moves.push((old.records, new.records.clone(), transaction.scope.drafts.clone()));
            }
        }
        let mut written = Written { extras: self.extras, ..Written::default() };
        let is_only = self.loads.len() == 1;
        let mut loads: Vec<_> =
            self.write.steps.iter().zip(self.loads).filter(|(_, load)| is_only || load.rows > 0).collect();
        // A key that one row gives up is free for another.
        loads.sort_by_key(|(step, _)| [Op::Delete, Op::Upsert, Op::Insert].iter().position(|op| *op == step.op));
        for (step, mut load) in loads {
            if !step.is_silent {
                written.rows += load.rows;
                written.kept = load.kept.take().unwrap_or_default();
            }
            transaction.add_load(load, is_last && is_only).await?;
        }
        for (keys, moved, drafts) in moves {
            Box::pin(transaction.note_moves(&self.write.table, &keys, &moved, &drafts)).await?;
        }
        Ok(written)
    }
}
