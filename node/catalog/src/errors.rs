//! Errors that name a table, its key or its constraints.

use windrow_codec::row::Record;
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Error, Result, SqlState, Value};
use windrow_common::error;
use windrow_shard::ShardError;

use crate::{Definition, IndexKind};

impl Definition {
    /// Turns an error from one of this table's shards, or from a load for it, into the error that a client receives.
    pub fn explain(&self, error: ShardError) -> Error {
        let ShardError::Duplicate { record, ordinal } = &error else { return error::from_shard(error) };
        let value = |slot: &usize| Value::from_cell(Record::new(record)?.get(*slot)?, self.columns[*slot].ty);
        let key = self.key.iter().map(value).collect::<Result<Vec<_>>>().unwrap_or_default();
        let shown = |value: &Value<'_>| if let Value::Text(text) = value { quoted(text) } else { value.to_string() };
        let values = Vec::from_iter(key.iter().map(shown)).join(", ");
        let plain_values = Vec::from_iter(key.iter().map(Value::to_string)).join(", ");
        let names = Vec::from_iter(self.key.iter().map(|slot| self.columns[*slot].name.as_str())).join(", ");
        let is_index = self.made_for.is_some() && self.indexes.is_empty();
        let kind = if self.made_for.is_some() { "unique index" } else { "table" };
        let name = quoted(&self.full_name());
        let message = format!("row {ordinal}: duplicate key ({names})=({values}) in {kind} {name}");
        let mut fields = self.diagnostics();
        fields.detail = Some(format!("Key ({names})=({plain_values}) already exists."));
        if is_index {
            // The hidden table has its index's name. `Tables::complete` adds the user's table.
            fields.constraint = fields.table.take();
        } else {
            let primary_key = self.indexes.iter().find(|index| index.kind == IndexKind::PrimaryKey);
            fields.constraint = primary_key.map(|index| index.name.clone());
        }
        SqlState::UNIQUE_VIOLATION.error(message).with(fields)
    }

    /// The fields of an error that name this table.
    pub fn diagnostics(&self) -> Diagnostics {
        Diagnostics { schema: Some(self.schema.clone()), table: Some(self.name.clone()), ..Diagnostics::default() }
    }
}
