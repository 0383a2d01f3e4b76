//! What a unique index compares rows by.
//!
//! Unless the primary key makes it unique already, the index has a hidden table of entries. An entry has the index's
//! keys as its own key, and then the row's primary key.

use std::sync::Arc;

use windrow_catalog::{Definition, Index};
use windrow_cluster::{Namespace, Table};
use windrow_codec::row::Record;
use windrow_codec::{Result, Value};
use windrow_functions::Context;
use windrow_values::{Datum, Type, Zone, json};

use crate::bind::stored;
use crate::checks::all_types;
use crate::eval::Frame;
use crate::expr::Expr;
use crate::stored_value;

pub struct UniqueKey {
    /// The slots that it uses. They are its keys, unless it has `computed` ones.
    pub slots: Vec<usize>,
    pub entries: Option<Arc<Table>>,
    computed: Vec<Expr>,
    predicate: Option<Expr>,
    trims_jsonb: bool,
    equates_nulls: bool,
}

/// Of all values that equal `value`, the one that an entry has.
pub fn canonical<'a>(value: Value<'a>, ty: &Type, trims_jsonb: bool) -> Result<Value<'a>> {
    match value {
        Value::Json(text) if trims_jsonb => Ok(Value::Json(json::trimmed(&text).into())),
        value => stored_value::canonical(value, ty),
    }
}

impl UniqueKey {
    /// The key that the table's rows are stored under.
    pub fn primary(table: &Definition) -> Self {
        let slots = table.key.clone();
        Self { slots, entries: None, computed: Vec::new(), predicate: None, trims_jsonb: false, equates_nulls: false }
    }

    pub fn of(table: &Definition, index: &Index, names: &Namespace) -> Result<Self> {
        let mut key = Self {
            slots: index.slots.clone(),
            entries: index.entries.and_then(|id| names.tables.by_id.get(&id).cloned()),
            trims_jsonb: index.trims_jsonb,
            equates_nulls: index.equates_nulls,
            ..Self::primary(table)
        };
        if !index.key_columns.is_empty() {
            let names = all_types(names);
            key.computed =
                index.keys.iter().map(|(sql, _)| stored::value(sql, table, &names)).collect::<Result<_>>()?;
            let condition = |sql: &String| stored::condition(sql, table, &names, Zone::Utc);
            key.predicate = index.predicate.as_ref().map(condition).transpose()?;
        }
        Ok(key)
    }

    /// The keys of a row's entry. `None` if it has none, and so equals no other row.
    pub fn values<'a>(&self, table: &Definition, record: &'a [u8]) -> Result<Option<Vec<Value<'a>>>> {
        let record = Record::new(record)?;
        let values = if self.computed.is_empty() {
            let value = |slot: &usize| match (table.value(record, *slot)?, &table.columns[*slot].logical) {
                (value, Some(ty)) => canonical(value, ty, self.trims_jsonb),
                (value, None) => canonical(value, &Type::Text, self.trims_jsonb),
            };
            self.slots.iter().map(value).collect::<Result<Vec<_>>>()?
        } else {
            let mut frame = Frame::new(vec![Datum::Null; table.columns.len()], Context::default());
            for slot in &self.slots {
                frame.registers[*slot] =
                    Datum::from_stored(table.value(record, *slot)?, &table.columns[*slot].sql_type())?;
            }
            if let Some(predicate) = &self.predicate
                && !frame.value(predicate)?.is_true()
            {
                return Ok(None);
            }
            let mut values = Vec::new();
            for key in &self.computed {
                let value = frame.value(key)?.to_stored(&key.ty)?.into_owned();
                values.push(canonical(value, &key.ty, self.trims_jsonb)?);
            }
            values
        };
        Ok(Some(values).filter(|values| self.equates_nulls || !values.iter().any(Value::is_null)))
    }

    /// As [`Self::values`], as the bytes of a key.
    pub fn bytes(&self, table: &Definition, record: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.values(table, record)?.map(|values| {
            let mut bytes = Vec::new();
            values.iter().for_each(|value| windrow_codec::key::push(value.cell(), &mut bytes));
            bytes
        }))
    }
}
