//! Rows on their way into a table. Every write, of one row or a billion, is a [`Load`]: here its
//! values are cast, checked, encoded and routed.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use windrow_catalog::{Definition, ObjectId};
use windrow_cluster::{Namespace, Table};
use windrow_codec::limits::KEY_BYTES_MAX;
use windrow_codec::row::{Cell, Record, RecordBuilder};
use windrow_codec::scbf::{Cells, RowGroup};
use windrow_codec::text::{plain_cell, quoted};
use windrow_codec::{Diagnostics, Error, Result, Rounding, SqlState, Value, key};
use windrow_functions::Context;
use windrow_shard::{Changes, Op, Stager};
use windrow_sql::checks::{Checker, all_types};
use windrow_sql::stored_value;
use windrow_sql::system::Surroundings;
use windrow_values::{Clock, Type, binary};

use crate::Node;
use crate::defaults::Defaults;
use crate::result::{HELD_BYTES_MAX, too_much_held};

/// The table that a load is for.
#[derive(Clone)]
pub enum Target {
    Existing(Arc<Table>),
    /// Created when the load ends, so that one that fails leaves no table behind. If it `is_shared`,
    /// another load may create it meanwhile.
    New {
        definition: Arc<Definition>,
        is_shared: bool,
    },
}

impl Target {
    pub fn definition(&self) -> &Arc<Definition> {
        match self {
            Self::Existing(table) => &table.definition,
            Self::New { definition, .. } => definition,
        }
    }
}

/// Rows that are kept in memory for the statement to read back, up to [`HELD_BYTES_MAX`].
#[derive(Default)]
pub struct Kept {
    pub records: Vec<Bytes>,
    bytes: usize,
}

impl Kept {
    pub fn push(&mut self, record: Bytes) -> Result<()> {
        self.bytes += self.records.push_mut(record).len() + size_of::<Bytes>();
        if self.bytes > HELD_BYTES_MAX { Err(too_much_held()) } else { Ok(()) }
    }
}

/// A finished load: sorted rows for each shard that has any. Its fields are those of the [`Load`].
#[derive(Clone)]
pub struct Staged<T = Arc<Table>> {
    pub table: T,
    pub op: Op,
    pub isolated: bool,
    pub has_read_keys: bool,
    pub unchanged: Option<Arc<[bool]>>,
    pub skips_references: bool,
    /// The last value that it has drawn from each sequence.
    pub drawn: Vec<(ObjectId, i64)>,
    pub parts: Vec<(usize, Changes)>,
}

impl<T> Staged<T> {
    pub fn for_table(self, table: Arc<Table>) -> Staged {
        let Self { op, isolated, has_read_keys, unchanged, skips_references, drawn, parts, .. } = self;
        Staged { table, op, isolated, has_read_keys, unchanged, skips_references, drawn, parts }
    }

    /// Whether it may give one of these slots a value that it did not have.
    pub fn may_change(&self, slots: &[usize]) -> bool {
        let unchanged = self.unchanged.as_ref().filter(|_| self.op == Op::Upsert);
        unchanged.is_none_or(|unchanged| slots.iter().any(|slot| !unchanged[*slot]))
    }
}

pub struct Load {
    pub target: Target,
    op: Op,
    /// Whether another transaction's write to one of the load's keys, after the snapshot, is a conflict.
    pub isolated: bool,
    /// The statement has read each row that it writes, and so has waited for the commits that still held its key.
    pub has_read_keys: bool,
    /// For an update, whether each slot keeps its value in every row.
    pub unchanged: Option<Arc<[bool]>>,
    /// The caller sees to the foreign keys that its rows concern.
    pub skips_references: bool,
    pub rounding: Rounding,
    /// Rows pushed so far.
    pub rows: u64,
    /// A copy of the rows pushed, if the statement needs them back.
    pub kept: Option<Kept>,
    /// The rows are encoded, checked and put in `kept`, but not staged for writing.
    pub only_validates: bool,
    clock: Clock,
    names: Namespace,
    stager: Stager,
    pub defaults: Defaults,
    checker: Option<Arc<Checker>>,
    /// Present if a column is of a `reg` type, whose values may come as names.
    catalog: Option<Box<Surroundings>>,
    builder: RecordBuilder,
    record: Vec<u8>,
    key: Vec<u8>,
}

impl Load {
    /// Starts a load. `defaulted` says which slots may take their default.
    pub fn new(
        node: &Node,
        names: &Namespace,
        clock: Clock,
        target: Target,
        op: Op,
        defaulted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let table = target.definition();
        let has_checks = op != Op::Delete
            && (!table.checks.is_empty() || table.columns.iter().any(|column| column.domain.is_some()));
        let checker = match &target {
            _ if !has_checks => None,
            Target::Existing(table) => Checker::of_table(table, names)?,
            Target::New { definition, .. } => Checker::compile(definition, names)?.map(Arc::new),
        };
        let names_objects = table.columns.iter().any(|column| matches!(column.logical, Some(Type::Reg(_))));
        Ok(Self {
            catalog: names_objects.then(|| Surroundings::of_catalog(all_types(names)).into()),
            stager: Stager::new(node.env.clone(), op, table.key.as_slice().into(), table.first_hashes.len()),
            defaults: Defaults::new(table, defaulted),
            target,
            op,
            isolated: false,
            has_read_keys: false,
            unchanged: None,
            skips_references: false,
            rounding: Rounding::Refuse,
            rows: 0,
            kept: None,
            only_validates: false,
            clock,
            names: names.clone(),
            checker,
            builder: RecordBuilder::default(),
            record: Vec::new(),
            key: Vec::new(),
        })
    }

    /// From now on only these slots may take their default.
    pub fn expect_defaults(&mut self, defaulted: impl Fn(usize) -> bool) {
        self.defaults.expect(defaulted);
    }

    /// Call before pushing `rows` rows. It prepares defaults, and waits while buffers are full.
    pub async fn make_room(&mut self, node: &Node, rows: usize) -> Result<()> {
        self.make_room_for(node, |_| rows).await
    }

    /// As [`Self::make_room`], where `rows_of` says how many of the rows take each slot's default.
    pub async fn make_room_for(&mut self, node: &Node, rows_of: impl Fn(usize) -> usize) -> Result<()> {
        self.defaults.prepare(node, self.target.definition(), &self.names, self.clock, rows_of).await?;
        self.stager.spill_if_needed().await.map_err(|error| self.target.definition().explain(error))
    }

    /// Call after a row. A CHECK may take any time, so this lets a timeout, and other tasks, have their turn.
    #[inline]
    pub async fn give_way(&mut self) {
        if self.checker.is_some() {
            tokio::task::coop::consume_budget().await;
        }
    }

    /// The rows that have been kept since the last call.
    pub fn take_proposed(&mut self) -> Vec<Bytes> {
        self.kept.as_mut().map(std::mem::take).unwrap_or_default().records
    }

    pub async fn finish(self) -> Result<Staged<Target>> {
        let Self { target, op, isolated, has_read_keys, unchanged, skips_references, stager, defaults, .. } = self;
        let parts = stager.finish().await.map_err(|error| target.definition().explain(error))?;
        Ok(Staged {
            table: target,
            op,
            isolated,
            has_read_keys,
            unchanged,
            skips_references,
            drawn: defaults.drawn(),
            parts,
        })
    }

    /// Adds a row that another load has encoded and checked.
    pub fn push_record(&mut self, record: &[u8]) -> Result<()> {
        self.rows += 1;
        record.clone_into(&mut self.record);
        self.stage()
    }

    /// Names the row that is about to be pushed, and one of its columns, in an error.
    #[cold]
    pub fn blame(&self, error: Error, slot: usize) -> Error {
        let table = self.target.definition();
        let column = &table.columns[slot].name;
        let fields = Diagnostics { column: Some(column.clone()), ..table.diagnostics() };
        error.at(format_args!("row {}, column {}", self.rows + 1, quoted(column))).with(fields)
    }

    /// Adds a row. `value_of` gives each slot's value, or `None` for its default. After an error
    /// the load must be dropped.
    #[inline]
    pub fn push<'a>(&mut self, mut value_of: impl FnMut(usize) -> Result<Option<Value<'a>>>) -> Result<()> {
        for slot in 0..self.target.definition().columns.len() {
            if let Err(error) = value_of(slot).and_then(|value| self.push_value(slot, value)) {
                return Err(self.blame(error, slot));
            }
        }
        self.finish_row()
    }

    /// As [`Self::push`], for values that are of their columns' stored types already.
    #[inline]
    pub fn push_stored<'a>(&mut self, mut value_of: impl FnMut(usize) -> Result<Option<Value<'a>>>) -> Result<()> {
        for slot in 0..self.target.definition().columns.len() {
            if let Err(error) = value_of(slot).and_then(|value| self.push_exact(slot, value)) {
                return Err(self.blame(error, slot));
            }
        }
        self.finish_row()
    }

    /// As [`Self::push`], for values in PostgreSQL's text form. The inner `None` is a NULL.
    #[inline]
    pub fn push_texts<'a>(&mut self, text_of: impl Fn(usize) -> Option<Option<&'a [u8]>>) -> Result<()> {
        for slot in 0..self.target.definition().columns.len() {
            let text = text_of(slot);
            let column = &self.target.definition().columns[slot];
            match text.flatten().filter(|_| column.logical.is_none()).and_then(|text| plain_cell(text, column.ty)) {
                Some(cell) => self.builder.push(cell),
                None => self.push_text(slot, text)?,
            }
        }
        self.finish_row()
    }

    #[inline(never)]
    fn push_text(&mut self, slot: usize, text: Option<Option<&[u8]>>) -> Result<()> {
        let value = text.map(|text| text.map_or(Ok(Value::Null), |text| binary::text_of(text).map(Value::from)));
        value.transpose().and_then(|value| self.push_value(slot, value)).map_err(|error| self.blame(error, slot))
    }

    /// Adds the given `rows` of an SCBF row group, as [`Self::push`] would.
    pub fn push_group(&mut self, group: &RowGroup, rows: Range<usize>, mapping: &Mapping) -> Result<()> {
        let inputs = mapping.0.iter().map(|input| input.map(|column| &group.columns[column]));
        let columns = inputs.zip(&self.target.definition().columns);
        let inputs: Vec<_> = columns
            .map(|(cells, to)| {
                (cells, cells.filter(|_| to.logical.is_none()).and_then(|cells| cells.stored_as(to.ty, to.not_null)))
            })
            .collect();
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
        let column = &self.target.definition().columns[slot];
        let convert = |value| match &column.logical {
            None => stored_value::native(value, column.ty, self.rounding, self.clock),
            Some(ty) => stored_value::logical(
                value,
                ty,
                self.rounding,
                Context { clock: self.clock, session: self.catalog.as_deref().map(|it| it as _) },
            )?
            .to_stored(ty)
            .map(Value::into_owned),
        };
        self.push_exact(slot, value.map(convert).transpose()?)
    }

    #[inline]
    fn push_exact(&mut self, slot: usize, value: Option<Value<'_>>) -> Result<()> {
        let column = &self.target.definition().columns[slot];
        let value = match value {
            Some(value) => value,
            None if self.op == Op::Delete => {
                self.builder.push(Cell::Null);
                return Ok(());
            }
            None => self.defaults.next(slot, column)?,
        };
        if column.not_null && value.is_null() {
            return Err(SqlState::NOT_NULL_VIOLATION.error("NULL in a column that is NOT NULL"));
        }
        self.builder.push(value.cell());
        Ok(())
    }

    #[inline]
    fn finish_row(&mut self) -> Result<()> {
        self.rows += 1;
        self.record.clear();
        self.builder.finish(&mut self.record).map_err(|error| error.at(format_args!("row {}", self.rows)))?;
        if let Some(checker) = &self.checker {
            checker.check(self.target.definition(), &self.record, self.rows)?;
        }
        if let Some(kept) = &mut self.kept {
            kept.push(Bytes::copy_from_slice(&self.record))?;
        }
        if self.only_validates { Ok(()) } else { self.stage() }
    }

    #[inline]
    fn stage(&mut self) -> Result<()> {
        let table = self.target.definition();
        let row = self.rows;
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
