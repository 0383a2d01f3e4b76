//! Rows that arrive in frames: tagged values, JSON objects or SCBF row groups.

use std::borrow::Cow;
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use windrow_catalog::{Column, Definition};
use windrow_cluster::Tables;
use windrow_codec::frame::{Input, Rows};
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::scbf::{Field, RowGroup};
use windrow_codec::text::{normalize_json, parse_number, quoted};
use windrow_codec::{Error, Result, SqlState, Type, Value};
use windrow_shard::Op;

use crate::Node;
use crate::load::{Load, Mapping, Target};
use crate::transaction::Transaction;

/// Rows encoded between two checks of the load's memory.
const BATCH_ROWS: usize = 1 << 16;
/// Input of at least this many bytes is encoded as blocking work, so that it does not hold up other connections.
const BLOCKING_BYTES: usize = 64 << 10;

pub enum BulkRows {
    Tagged { columns: Arc<[String]>, rows: Rows },
    Json(Rows),
    Columnar { fields: Arc<[Field]>, group: RowGroup },
}

/// A JSON object's members in their order, including those with repeated names.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            if self.0.len() == COLUMNS_MAX {
                return Err(serde::de::Error::custom(format_args!("more than {COLUMNS_MAX} members")));
            }
            self.0.push(member);
        }
        Ok(self)
    }
}

fn invalid_json(error: serde_json::Error) -> Error {
    SqlState::INVALID_TEXT.error(format_args!("invalid JSON: {error}"))
}

fn json_row<'a>(input: &mut Input<'a>) -> Result<Vec<(String, &'a RawValue)>> {
    let Members(members) = serde_json::from_str(input.s32()?).map_err(invalid_json)?;
    match &members[..] {
        [(name, fields)] if name == "fields" && fields.get().starts_with('{') => {
            Ok(serde_json::from_str::<Members>(fields.get()).map_err(invalid_json)?.0)
        }
        _ => Ok(members),
    }
}

/// Converts a JSON value for a column of type `ty`, if that is known.
fn json_value(json: &RawValue, ty: Option<Type>) -> Result<Value<'_>> {
    let json = json.get();
    Ok(match json.as_bytes().first() {
        Some(b'n') => Value::Null,
        _ if ty == Some(Type::Jsonb) => Value::Json(normalize_json(json)?.into()),
        Some(b'{' | b'[') => Value::Json(normalize_json(json)?.into()),
        Some(b't' | b'f') => Value::Boolean(json == "true"),
        Some(b'"') => Value::Text(serde_json::from_str::<Cow<str>>(json).map_err(invalid_json)?),
        _ => match (parse_number(json)?, ty) {
            // A JSON fraction stands for the nearest float, so it is cast from its text rather than as an exact number.
            (Value::Numeric(_, 1..), Some(Type::Real | Type::Double)) => Value::Text(json.into()),
            (number, _) => number,
        },
    })
}

/// Converts a JSON value for a column of a type that storage lacks.
fn logical_json_value<'a>(json: &'a RawValue, ty: &windrow_values::Type) -> Result<Value<'a>> {
    match json.get().as_bytes().first() {
        Some(b'n') => Ok(Value::Null),
        _ if *ty == windrow_values::Type::Json => Ok(json.get().into()),
        Some(b'-' | b'0'..=b'9') => Ok(json.get().into()),
        _ => json_value(json, None),
    }
}

/// The type that holds both what `so_far` holds and `value`.
fn widen(so_far: Option<Type>, value: &Value<'_>) -> Option<Type> {
    const WHOLE: Type = Type::Numeric { precision: 38, scale: 0 };
    let ty = match value {
        Value::Null => return so_far,
        Value::Boolean(_) => Type::Boolean,
        Value::Unsigned(v) if i64::try_from(*v).is_err() => WHOLE,
        Value::Numeric(_, 0) => WHOLE,
        Value::Int(_) | Value::Unsigned(_) => Type::BigInt,
        Value::Double(_) | Value::Numeric(..) => Type::Double,
        Value::Json(_) => Type::Jsonb,
        Value::Real(_)
        | Value::Text(_)
        | Value::Bytes(_)
        | Value::Date(_)
        | Value::Timestamp(_)
        | Value::TimestampTz(_)
        | Value::Uuid(_) => Type::Text,
    };
    Some(match (so_far.unwrap_or(ty), ty) {
        (a, b) if a == b => a,
        (Type::BigInt, wider @ (Type::Double | WHOLE)) | (wider @ (Type::Double | WHOLE), Type::BigInt) => wider,
        _ => Type::Text,
    })
}

/// The row count of `rows`. Each row takes at least a byte, so a count that the data cannot hold is refused.
fn checked_count(rows: &Rows) -> Result<usize> {
    if rows.count as usize > rows.data.len() {
        let cause = format!("malformed frame: {} rows cannot fit in {} bytes", rows.count, rows.data.len());
        return Err(SqlState::PROTOCOL_VIOLATION.error(cause));
    }
    Ok(rows.count as usize)
}

impl BulkRows {
    pub fn count(&self) -> Result<usize> {
        match self {
            Self::Tagged { columns, rows } if !columns.is_empty() || rows.count == 0 => checked_count(rows),
            Self::Columnar { fields, group } if !fields.is_empty() || group.rows == 0 => Ok(group.rows),
            Self::Json(rows) => checked_count(rows),
            _ => Err(SqlState::PROTOCOL_VIOLATION.error("malformed frame: it has rows but names no column")),
        }
    }

    pub fn target(&self, node: &Node, tables: &Tables, name: &str) -> Result<Target> {
        let new = || Ok(Target::New { definition: self.new_table(name)?.into(), is_shared: true });
        node.existing_table(tables, name)?.map_or_else(new, |table| Ok(Target::Existing(table)))
    }

    /// Infers the table that these rows would create. Bad values are left for [`Self::push_into`] to report.
    fn new_table(&self, name: &str) -> Result<Definition> {
        let mut found: Vec<(String, Option<Type>)> = Vec::new();
        match self {
            Self::Columnar { fields, .. } => {
                found.extend(fields.iter().map(|f| (f.name.clone(), Some(f.kind.sql_type()))))
            }
            Self::Tagged { columns, rows } => {
                found.extend(columns.iter().map(|name| (name.clone(), None)));
                let mut input = Input(&rows.data);
                for (column, value) in (0..columns.len()).cycle().zip(std::iter::from_fn(|| input.value().ok())) {
                    found[column].1 = widen(found[column].1, &value);
                }
            }
            Self::Json(rows) => {
                let mut input = Input(&rows.data);
                for row in 1..=checked_count(rows)? {
                    for (name, json) in json_row(&mut input).map_err(|error| error.at(format_args!("row {row}")))? {
                        let value = json_value(json, None).unwrap_or(Value::Null);
                        match found.iter().position(|(known, _)| *known == name) {
                            Some(column) => found[column].1 = widen(found[column].1, &value),
                            None if found.len() <= COLUMNS_MAX => found.push((name, widen(None, &value))),
                            None => break,
                        }
                    }
                }
            }
        }
        let columns = found.into_iter().map(|(name, ty)| Column::new(name, ty.unwrap_or(Type::Text))).collect();
        Definition::new(name.into(), columns, &[])
    }

    pub async fn push_into(&self, node: &Node, load: &mut Load) -> Result<()> {
        let table = load.target.definition().clone();
        let count = self.count()?;
        let (names, data, bytes) = match self {
            Self::Tagged { columns, rows } => (columns.to_vec(), &rows.data[..], rows.data.len()),
            Self::Json(rows) => (Vec::new(), &rows.data[..], rows.data.len()),
            Self::Columnar { fields, group } => {
                let bytes = group.columns.iter().map(|cells| cells.data().len()).sum();
                (fields.iter().map(|field| field.name.clone()).collect(), &[][..], bytes)
            }
        };
        let slots = table.slots(&names, Definition::slot_or_folded)?;
        let mapping = Mapping::new(&table, &slots);
        let mut input = Input(data);
        load.expect_defaults(|slot| mapping.0[slot].is_none());
        for first in (0..count).step_by(BATCH_ROWS) {
            let rows = first..count.min(first + BATCH_ROWS);
            load.make_room(node, rows.len()).await?;
            if bytes >= BLOCKING_BYTES {
                windrow_common::memory::admit(2 * bytes / count * rows.len()).await?;
            }
            let mut encode = || match self {
                Self::Tagged { .. } => push_tagged(load, &slots, &mut input, rows.len()),
                Self::Json(_) => rows.clone().try_for_each(|_| push_json(load, &table, &mut input)),
                Self::Columnar { group, .. } => load.push_group(group, rows.clone(), &mapping),
            };
            if bytes < BLOCKING_BYTES { encode() } else { windrow_common::blocking::in_place(encode) }?;
        }
        input.finish()
    }
}

fn push_tagged(load: &mut Load, slots: &[usize], input: &mut Input<'_>, rows: usize) -> Result<()> {
    let mut values = vec![None; load.target.definition().columns.len()];
    for _ in 0..rows {
        for slot in slots {
            values[*slot] = Some(input.value().map_err(|error| load.blame(error, *slot))?);
        }
        load.push(|slot| Ok(values[slot].take()))?;
    }
    Ok(())
}

fn push_json(load: &mut Load, table: &Definition, input: &mut Input<'_>) -> Result<()> {
    let mut values = vec![None; table.columns.len()];
    let mut gather = || {
        for (name, json) in json_row(input)? {
            if values[table.slot_or_folded(&name)?].replace(json).is_some() {
                return Err(SqlState::DUPLICATE_COLUMN.error(format!("column {} is given twice", quoted(&name))));
            }
        }
        Ok(())
    };
    gather().map_err(|error| error.at(format_args!("row {}", load.rows + 1)))?;
    let value = |json, column: &Column| match &column.logical {
        Some(ty) => logical_json_value(json, ty),
        None => json_value(json, Some(column.ty)),
    };
    load.push(|slot| values[slot].map(|json| value(json, &table.columns[slot])).transpose())
}

impl Transaction {
    /// Stores one message's rows.
    pub(super) async fn bulk_insert(&mut self, name: &str, rows: &BulkRows, op: Op) -> Result<u64> {
        loop {
            match self.caller.node.existing_table(&self.scope.names.tables, name)? {
                None if rows.count()? == 0 => return Ok(0),
                Some(table) if !self.may_write(&table).await? => {}
                _ => break,
            }
        }
        let mut load = self.load(rows.target(self.node(), &self.scope.names.tables, name)?, op, |_| true)?;
        rows.push_into(self.node(), &mut load).await?;
        let rows = load.rows;
        self.add_load(load, true).await.map(|()| rows)
    }
}
