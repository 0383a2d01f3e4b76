//! Rows on their way into a table. Every write, of one row or a billion, is a [`Load`]: here its
//! values are cast, checked, encoded and routed.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use windrow_codec::limits::KEY_BYTES_MAX;
use windrow_codec::row::{Cell, Record, RecordBuilder};
use windrow_codec::scbf::{Cells, RowGroup};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, Rounding, SqlState, Value, key, text};
use windrow_shard::{LoadId, Op, Stager, Timestamp};

use super::Node;
use super::snapshots::Snapshot;
use crate::catalog::{DefaultValue, Definition, Table};

/// The table that a load is for.
#[derive(Clone)]
pub enum Target {
    Existing(Arc<Table>),
    /// Created when the load commits, so that one that fails leaves no table behind.
    New(Arc<Definition>),
}

impl Target {
    pub fn definition(&self) -> &Arc<Definition> {
        match self {
            Self::Existing(table) => &table.definition,
            Self::New(definition) => definition,
        }
    }
}

pub struct Load {
    pub(super) snapshot: Snapshot,
    pub(super) target: Target,
    pub(super) op: Op,
    /// Whether a write to one of its keys since it began is a conflict.
    pub isolated: bool,
    pub id: Option<LoadId>,
    pub rounding: Rounding,
    pub(super) stager: Stager,
    /// Rows pushed so far.
    pub rows: u64,
    /// For each slot, its default where that is the same for every row.
    defaults: Vec<Option<Value<'static>>>,
    next_row_id: Timestamp,
    builder: RecordBuilder,
    record: Vec<u8>,
    key: Vec<u8>,
}

impl Load {
    pub fn new(node: &Node, snapshot: Snapshot, target: Target, op: Op) -> Self {
        let table = target.definition();
        Self {
            stager: Stager::new(node.env.clone(), op, table.key.as_slice().into(), table.first_hashes.len()),
            defaults: vec![None; table.columns.len()],
            snapshot,
            target,
            op,
            isolated: false,
            id: None,
            rounding: Rounding::Refuse,
            rows: 0,
            next_row_id: 0,
            builder: RecordBuilder::default(),
            record: Vec::new(),
            key: Vec::new(),
        }
    }

    /// Call before pushing a batch of `rows` rows. It waits while too much is buffered.
    pub async fn make_room(&mut self, node: &Node, rows: usize) -> Result<()> {
        if self.target.definition().columns[0].default == DefaultValue::RowId {
            self.next_row_id = node.catalog.timestamps(rows as u64).await?;
        }
        self.stager.relieve().await.map_err(|error| self.target.definition().explain(error))
    }

    /// Names the row that is about to be pushed, and one of its columns, in an error.
    #[cold]
    pub fn blame(&self, error: Error, slot: usize) -> Error {
        error.at(format_args!("row {}, column {}", self.rows + 1, quoted(&self.target.definition().columns[slot].name)))
    }

    /// Adds a row. `value_of` gives each slot's value, or `None` for its default. After an error
    /// the load must be dropped.
    #[inline]
    pub fn push<'a>(&mut self, mut value_of: impl FnMut(usize) -> Result<Option<Value<'a>>>) -> Result<()> {
        for slot in 0..self.defaults.len() {
            if let Err(error) = value_of(slot).and_then(|value| self.push_value(slot, value)) {
                return Err(self.blame(error, slot));
            }
        }
        self.finish_row()
    }

    /// Adds some of a group's rows, as [`Self::push`] would.
    pub fn push_group(&mut self, group: &RowGroup, rows: Range<usize>, mapping: &Mapping) -> Result<()> {
        let inputs = mapping.0.iter().map(|input| input.map(|column| &group.columns[column]));
        let columns = inputs.zip(&self.target.definition().columns);
        let inputs: Vec<_> =
            columns.map(|(cells, to)| (cells, cells.and_then(|cells| cells.stored_as(to.ty, to.not_null)))).collect();
        for row in rows {
            for (slot, (cells, stored)) in inputs.iter().enumerate() {
                match stored {
                    Some(stored) => stored.push(row, &mut self.builder),
                    None => self.push_cell(slot, *cells, row)?,
                }
            }
            self.finish_row()?;
        }
        Ok(())
    }

    #[inline(never)]
    fn push_cell(&mut self, slot: usize, cells: Option<&Cells>, row: usize) -> Result<()> {
        let value = cells.map(|cells| cells.value(row)).transpose();
        value.and_then(|value| self.push_value(slot, value)).map_err(|error| self.blame(error, slot))
    }

    #[inline]
    fn push_value(&mut self, slot: usize, value: Option<Value<'_>>) -> Result<()> {
        let Some(value) = value else { return self.push_default(slot) };
        let column = &self.target.definition().columns[slot];
        let value = value.cast(column.ty, self.rounding)?;
        if column.not_null && value.is_null() {
            return Err(SqlState::NOT_NULL_VIOLATION.error("NULL in a column that is NOT NULL"));
        }
        self.builder.push(value.cell());
        Ok(())
    }

    fn push_default(&mut self, slot: usize) -> Result<()> {
        let column = &self.target.definition().columns[slot];
        let shared = match (&self.defaults[slot], &column.default) {
            (Some(value), _) => {
                self.builder.push(value.cell());
                return Ok(());
            }
            _ if self.op == Op::Delete => Value::Null,
            (_, DefaultValue::RowId) => {
                self.builder.push(Cell::Int(self.next_row_id as i64));
                self.next_row_id += 1;
                return Ok(());
            }
            (_, DefaultValue::RandomUuid) => {
                return self.push_value(slot, Some(Value::Uuid(uuid::Uuid::new_v4().into_bytes())));
            }
            (_, DefaultValue::Null) if column.not_null => return self.push_value(slot, Some(Value::Null)),
            (_, DefaultValue::Null) => Value::Null,
            (_, DefaultValue::Constant(constant)) => text::parse(constant, column.ty, Rounding::Round)?,
            (_, DefaultValue::Now) => {
                let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
                Value::TimestampTz(micros as i64).cast(column.ty, Rounding::Round)?
            }
        };
        self.builder.push(self.defaults[slot].insert(shared).cell());
        Ok(())
    }

    #[inline]
    fn finish_row(&mut self) -> Result<()> {
        self.rows += 1;
        let (table, row) = (self.target.definition(), self.rows);
        self.record.clear();
        self.builder.finish(&mut self.record).map_err(|error| error.at(format_args!("row {row}")))?;
        let record = Record::new(&self.record)?;
        self.key.clear();
        key::push_columns(record, &table.shard_by, &mut self.key)?;
        let shard = table.shard_of(key::hash(&self.key));
        if table.shard_by != table.key {
            self.key.clear();
            key::push_columns(record, &table.key, &mut self.key)?;
        }
        if self.key.len() > KEY_BYTES_MAX {
            let excess = format!("row {row}: a key of {} bytes is over the limit of {KEY_BYTES_MAX}", self.key.len());
            return Err(SqlState::LIMIT_EXCEEDED.error(excess));
        }
        self.stager.push(shard, &self.key, &self.record, row);
        Ok(())
    }
}

/// For each of a table's slots, which column of the input fills it, if any.
pub struct Mapping(pub Vec<Option<usize>>);

impl Mapping {
    /// `slots` has the slot of each input column.
    pub fn new(table: &Definition, slots: &[usize]) -> Self {
        let mut inputs = vec![None; table.columns.len()];
        slots.iter().enumerate().for_each(|(input, slot)| inputs[*slot] = Some(input));
        Self(inputs)
    }
}
