//! Table definitions. They are stored as JSON, so field names are part of the stored format.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::row::{Record, RecordBuilder};
use windrow_codec::text::{self, quoted};
use windrow_codec::{Error, Result, Rounding, SqlState, Type, Value};
use windrow_shard::{ObjectId, Timestamp, TxnId, scan};

use crate::{Check, ForeignKey, Index, Sequence};

pub const DEFAULT_SCHEMA: &str = "public";
pub const SHARDS_DEFAULT: usize = 8;
pub const SHARDS_MAX: usize = 4096;
pub const REPLICAS_DEFAULT: usize = 3;
pub const REPLICAS_MAX: usize = 7;
const NAME_BYTES_MAX: usize = 255;
/// The name of the key column of a table that declares no primary key. No user can give a column this name.
pub const HIDDEN_KEY: &str = "\u{1}row";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    /// The table's first id. A rewrite gives the table a new id, but tools go on knowing it by this one.
    pub origin: ObjectId,
    pub schema: String,
    pub name: String,
    /// A column's place here is its slot: its id, and its place in a stored row.
    pub columns: Vec<Column>,
    /// The slots of the primary key, in the key's order.
    pub key: Vec<usize>,
    /// The slots of the key whose hash picks the shard.
    pub shard_by: Vec<usize>,
    pub replicas: usize,
    /// The least hash of each shard, rising from 0.
    pub first_hashes: Vec<u64>,
    pub indexes: Vec<Index>,
    pub checks: Vec<Check>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub foreign_keys: Vec<ForeignKey>,
    /// Set on a hidden table: the id of the table whose unique index it holds, or of the [change](crate::SchemaChange)
    /// that is creating it.
    pub made_for: Option<ObjectId>,
    /// Rises when the table gets a constraint. A fenced shard refuses writes planned for an earlier epoch.
    pub epoch: u64,
    /// Nodes before protocol version 4 freeze a table to check a new constraint. Writers wait until it is thawed.
    pub frozen_by: Option<TxnId>,
    /// When a new constraint was last checked. An earlier snapshot may hold rows that break the constraints.
    pub checked_at: Timestamp,
    /// When a rewrite copied the rows into this table. An earlier snapshot lacks them.
    pub filled_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type", with = "type_name")]
    pub ty: Type,
    pub not_null: bool,
    pub default: DefaultValue,
    /// The column's value, as text, in the rows that were stored before it was added. `None` is NULL.
    pub missing: Option<String>,
    /// The column's type in SQL, if storage lacks it. `ty` is then the one that it sits on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub logical: Option<windrow_values::Type>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub domain: Option<crate::Domain>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DefaultValue {
    Null,
    /// A constant, as text.
    Constant(String),
    Now,
    RandomUuid,
    /// SQL that is evaluated for each row if it is volatile, and else once for each statement.
    Expression(String),
    Sequence(Sequence),
    /// SQL that has `$1` and so on for the next value of each of `sequences`.
    Drawing {
        sql: String,
        sequences: Vec<Sequence>,
    },
    /// A number that no other row in the cluster has.
    RowId,
}

mod type_name {
    use serde::{Deserialize, Deserializer, Serializer, de};
    use windrow_codec::Type;

    pub fn serialize<S: Serializer>(ty: &Type, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(ty)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Type, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl Column {
    pub fn new(name: String, ty: Type) -> Self {
        Self { name, ty, not_null: false, default: DefaultValue::Null, missing: None, logical: None, domain: None }
    }

    pub fn of_type(name: String, ty: &windrow_values::Type) -> Self {
        let is_physical = windrow_values::Type::from(ty.stored()) == *ty;
        Self { logical: (!is_physical).then(|| ty.clone()), ..Self::new(name, ty.stored()) }
    }

    pub fn sql_type(&self) -> windrow_values::Type {
        self.logical.clone().unwrap_or_else(|| self.ty.into())
    }

    /// The stored value that has this text, as a default or in `missing`.
    pub fn constant(&self, text: &str) -> Result<Value<'static>> {
        let ty = windrow_values::Type::from(self.ty);
        let by_sql =
            |_| windrow_values::Datum::parse(text, &ty, Default::default())?.to_stored(&ty).map(Value::into_owned);
        text::parse(text, self.ty, Rounding::Round).or_else(by_sql)
    }

    /// What is left in the slot of a dropped column. Slots are never used again.
    pub fn dropped(&self, slot: usize) -> Self {
        Self::new(format!("\u{1}dropped {slot}"), self.ty)
    }

    /// Whether this is the hidden key, or a column that has been dropped.
    pub fn is_hidden(&self) -> bool {
        self.name.starts_with('\u{1}')
    }

    fn missing_value(&self) -> Result<Value<'static>> {
        self.missing.as_ref().map_or(Ok(Value::Null), |missing| self.constant(missing))
    }
}

pub fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) {
        let rule = format!("a name has 1 to {NAME_BYTES_MAX} bytes and no control characters");
        return Err(SqlState::INVALID_NAME.error(format_args!("invalid name {}: {rule}", quoted(name))));
    }
    Ok(())
}

pub fn named_twice(name: &str) -> Error {
    SqlState::DUPLICATE_COLUMN.error(format_args!("column {} is named more than once", quoted(name)))
}

impl Definition {
    /// A table with the default placement. With no `key` it gets a hidden one.
    pub fn new(name: String, columns: Vec<Column>, key: &[String]) -> Result<Self> {
        check_name(&name)?;
        if !(1..=COLUMNS_MAX).contains(&columns.len()) {
            return Err(SqlState::INVALID_TABLE_DEFINITION.error(format!("a table has 1 to {COLUMNS_MAX} columns")));
        }
        let mut names = HashSet::new();
        for column in &columns {
            check_name(&column.name)?;
            names.insert(&column.name).then_some(()).ok_or_else(|| named_twice(&column.name))?;
        }
        let schema = DEFAULT_SCHEMA.into();
        let mut table = Self { schema, name, columns, replicas: REPLICAS_DEFAULT, ..Self::default() };
        table.key = table.slots(key, Self::slot)?;
        if key.is_empty() {
            let hidden = Column { default: DefaultValue::RowId, ..Column::new(HIDDEN_KEY.into(), Type::BigInt) };
            table.columns.insert(0, hidden);
            table.key.push(0);
        }
        table.key.iter().for_each(|slot| table.columns[*slot].not_null = true);
        table.shard_by.clone_from(&table.key);
        table.set_shards(SHARDS_DEFAULT);
        Ok(table)
    }

    /// The table's name, qualified by its schema unless that is the default.
    pub fn full_name(&self) -> String {
        if self.schema == DEFAULT_SCHEMA { self.name.clone() } else { format!("{}.{}", self.schema, self.name) }
    }

    /// Whether it has anything that nodes before protocol version 4 would ignore.
    pub fn needs_locks(&self) -> bool {
        let is_new_sequence = |it: &Sequence| it.cycles || it.origin.is_some() || it.bits.is_some();
        !self.foreign_keys.is_empty()
            || self.indexes.iter().any(|it| !it.key_columns.is_empty() || it.equates_nulls || !it.deferral.is_never())
            || self.columns.iter().flat_map(Column::sequences).any(is_new_sequence)
    }

    pub fn has_hidden_key(&self) -> bool {
        self.columns[self.key[0]].is_hidden()
    }

    /// The slots of the declared primary key, or else those that the rows are stored under.
    pub fn primary_key(&self) -> &[usize] {
        self.indexes
            .iter()
            .find(|index| index.kind == crate::IndexKind::PrimaryKey)
            .map_or(&self.key, |index| &index.slots)
    }

    /// The value of one column of a stored row.
    #[inline]
    pub fn value<'a>(&self, record: Record<'a>, slot: usize) -> Result<Value<'a>> {
        let column = &self.columns[slot];
        record.stored(slot)?.map_or_else(|| column.missing_value(), |cell| Value::from_cell(cell, column.ty))
    }

    /// Describes one column for a scan: its slot, its type, and its value in rows that predate it.
    pub fn scanned(&self, slot: usize) -> Result<scan::Column> {
        let column = &self.columns[slot];
        let mut missing = Vec::new();
        if column.missing.is_some() {
            let mut builder = RecordBuilder::default();
            builder.push(column.missing_value()?.cell());
            builder.finish(&mut missing)?;
        }
        Ok(scan::Column { slot, ty: column.ty, missing: (!missing.is_empty()).then(|| missing.into()) })
    }

    /// Cuts the hashes into `count` equal ranges.
    pub fn set_shards(&mut self, count: usize) {
        self.first_hashes = (0..count as u128).map(|shard| ((shard << 64) / count as u128) as u64).collect();
    }

    #[inline]
    pub fn shard_of(&self, hash: u64) -> usize {
        self.first_hashes.partition_point(|first| *first <= hash) - 1
    }

    /// The columns that users see, with their slots.
    pub fn visible(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.is_hidden())
    }

    pub fn slot(&self, name: &str) -> Result<usize> {
        let missing = || format!("column {} of table {} does not exist", quoted(name), quoted(&self.name));
        let found = self.visible().find(|(_, column)| column.name == name);
        found.map(|(slot, _)| slot).ok_or_else(|| SqlState::UNDEFINED_COLUMN.error(missing()))
    }

    /// Finds a column by a name from outside SQL: as it is written or, failing that, in lower case.
    pub fn slot_or_folded(&self, name: &str) -> Result<usize> {
        self.slot(name).or_else(|error| self.slot(&name.to_ascii_lowercase()).map_err(|_| error))
    }

    /// The slots of `names`, none of which may be given twice.
    pub fn slots(&self, names: &[String], find: impl Fn(&Self, &str) -> Result<usize>) -> Result<Vec<usize>> {
        let mut slots = Vec::new();
        for name in names {
            let slot = find(self, name)?;
            if slots.contains(&slot) {
                return Err(named_twice(name));
            }
            slots.push(slot);
        }
        Ok(slots)
    }
}
