//! A foreign key with its two tables, and the values that it compares.
//!
//! Values have the types of the parent's columns, and of all equal ones are the one that the parent's key has.

use std::sync::Arc;

use windrow_catalog::{Address, Definition, ForeignKey, ParentKey};
use windrow_cluster::{Namespace, Table};
use windrow_codec::row::Record;
use windrow_codec::text::quoted;
use windrow_codec::{Diagnostics, Error, Result, SqlState, Value};
use windrow_functions::{Context, cast};
use windrow_shard::locks::LockMode;
use windrow_sql::unique::canonical;
use windrow_values::{Datum, Type, Zone};

pub struct Link {
    pub key: ForeignKey,
    pub child: Arc<Table>,
    pub parent: Arc<Table>,
    /// The table that has a row for each parent's values: the parent itself, or the entries of one of its indexes.
    pub keyed: Arc<Table>,
    /// For each column of that table's key, the place of its value.
    order: Vec<usize>,
    /// That key leaves out some of the values, so its row must be looked at too.
    is_wider: bool,
    trims_jsonb: bool,
    /// The child's type and the parent's, for each column.
    types: Vec<(Type, Type)>,
}

impl Link {
    pub fn new(child: &Arc<Table>, key: &ForeignKey, names: &Namespace) -> Result<Self> {
        let gone = || SqlState::CONFLICT.error("the table's constraints have just changed; try again");
        let parent = names.tables.table_by_origin(key.parent).ok_or_else(gone)?.clone();
        let found = parent.definition.parent_key(&key.parent_slots).ok_or_else(gone)?;
        let (keyed, slots, trims_jsonb) = match found {
            ParentKey::Index(index, entries) => {
                (names.tables.by_id.get(&entries).ok_or_else(gone)?, &index.slots, index.trims_jsonb)
            }
            ParentKey::Own | ParentKey::Wider => (&parent, &parent.definition.key, false),
        };
        let pairs = key.slots.iter().zip(&key.parent_slots);
        Ok(Self {
            keyed: keyed.clone(),
            order: slots.iter().filter_map(|slot| key.parent_slots.iter().position(|own| own == slot)).collect(),
            is_wider: matches!(found, ParentKey::Wider),
            trims_jsonb,
            types: pairs
                .map(|(own, theirs)| {
                    (child.definition.columns[*own].sql_type(), parent.definition.columns[*theirs].sql_type())
                })
                .collect(),
            key: key.clone(),
            child: child.clone(),
            parent: parent.clone(),
        })
    }

    /// The lock that keeps a parent's values as they are.
    pub fn lock_mode(&self) -> LockMode {
        if self.is_wider { LockMode::ForShare } else { LockMode::ForKeyShare }
    }

    pub fn raw_parent_values<'a>(&self, record: &'a [u8]) -> Result<Vec<Value<'a>>> {
        self.key.parent_slots.iter().map(|slot| self.parent.definition.value(Record::new(record)?, *slot)).collect()
    }

    /// The values of a row of the parent; `None` if one is NULL, so that it can have no child.
    pub fn parent_values<'a>(&self, record: &'a [u8]) -> Result<Option<Vec<Value<'a>>>> {
        let values = self.raw_parent_values(record)?.into_iter().zip(&self.types);
        let values =
            values.map(|(value, (_, ty))| canonical(value, ty, self.trims_jsonb)).collect::<Result<Vec<_>>>()?;
        Ok(Some(values).filter(|values| !values.iter().any(Value::is_null)))
    }

    fn raw_child_values<'a>(&self, record: &'a [u8]) -> Result<Vec<Value<'a>>> {
        self.key.slots.iter().map(|slot| self.child.definition.value(Record::new(record)?, *slot)).collect()
    }

    pub fn child_differs(&self, old: &[u8], new: &[u8]) -> Result<bool> {
        Ok(self.raw_child_values(old)? != self.raw_child_values(new)?)
    }

    /// The values of a row of the child; `None` if it needs no parent. Fails if no parent could have them.
    pub fn child_values<'a>(&self, record: &'a [u8]) -> Result<Option<Vec<Value<'a>>>> {
        let mut values = self.raw_child_values(record)?;
        match values.iter().filter(|value| value.is_null()).count() {
            0 => {}
            nulls if nulls == values.len() || !self.key.matches_full => return Ok(None),
            _ => return Err(self.violation("MATCH FULL takes no key that is NULL in part.".into(), false)),
        }
        for (value, (own, theirs)) in values.iter_mut().zip(&self.types) {
            let mut converted = std::mem::replace(value, Value::Null);
            if own != theirs {
                let datum = Datum::from_stored(converted, own)?;
                let convert = |datum, from, to| cast::convert(datum, from, to, false, Context::default()).ok();
                let is_exact =
                    |it: &Datum| convert(it.clone(), theirs, own).is_some_and(|back| back.compare(&datum).is_eq());
                let Some(exact) = convert(datum.clone(), own, theirs).filter(is_exact) else {
                    let shown = self.raw_child_values(record)?.into_iter().zip(&self.types);
                    return Err(self.no_parent(
                        &shown.map(|(value, (ty, _))| Datum::from_stored(value, ty)).collect::<Result<Vec<_>>>()?,
                    ));
                };
                converted = exact.to_stored(theirs)?.into_owned();
            }
            *value = canonical(converted, theirs, self.trims_jsonb)?;
        }
        Ok(Some(values))
    }

    /// The values in a gathered row, which may have the new ones after the old.
    pub fn values_in<'a>(&self, record: &'a [u8], count: usize) -> Result<Vec<Value<'a>>> {
        let record = Record::new(record)?;
        (0..count)
            .zip(self.types.iter().cycle())
            .map(|(place, (_, ty))| Value::from_cell(record.get(place)?, ty.stored()))
            .collect()
    }

    pub fn datums(&self, values: Vec<Value<'_>>) -> Result<Vec<Datum>> {
        values
            .into_iter()
            .zip(self.types.iter().cycle())
            .map(|(value, (_, ty))| Datum::from_stored(value, ty))
            .collect()
    }

    /// Where `keyed` has the row for these values.
    pub fn address(&self, values: &[Value<'_>]) -> Address {
        self.keyed.definition.address(&Vec::from_iter(self.order.iter().map(|place| values[*place].borrowed())))
    }

    /// Whether the row that was `found` at the address of `values` has them all.
    pub fn is_parent(&self, values: &[Value<'_>], found: Option<&[u8]>) -> Result<bool> {
        match found {
            Some(record) if self.is_wider => Ok(self.parent_values(record)?.as_deref() == Some(values)),
            found => Ok(found.is_some()),
        }
    }

    fn violation(&self, detail: String, is_of_parent: bool) -> Error {
        let (child, name) = (&self.child.definition, quoted(&self.key.name));
        let message = match is_of_parent {
            true => format!(
                "update or delete on table {} violates foreign key constraint {name} on table {}",
                quoted(&self.parent.definition.name),
                quoted(&child.name)
            ),
            false => {
                format!("insert or update on table {} violates foreign key constraint {name}", quoted(&child.name))
            }
        };
        let fields = Diagnostics {
            constraint: Some(self.key.name.clone()),
            detail: Some(detail.clone()),
            ..child.diagnostics()
        };
        // Frames carry only the message.
        SqlState::FOREIGN_KEY_VIOLATION.error(format_args!("{message}: {}", detail.trim_end_matches('.'))).with(fields)
    }

    pub fn no_parent(&self, values: &[Datum]) -> Error {
        let key = shown(&self.child.definition, &self.key.slots, values);
        self.violation(format!("{key} is not present in table {}.", quoted(&self.parent.definition.name)), false)
    }

    pub fn still_referenced(&self, values: &[Datum]) -> Error {
        let key = shown(&self.parent.definition, &self.key.parent_slots, values);
        self.violation(format!("{key} is still referenced from table {}.", quoted(&self.child.definition.name)), true)
    }
}

fn shown(table: &Definition, slots: &[usize], values: &[Datum]) -> String {
    let names = Vec::from_iter(slots.iter().map(|slot| table.columns[*slot].name.as_str())).join(", ");
    let values = Vec::from_iter(values.iter().map(|value| value.to_text(Zone::Utc))).join(", ");
    format!("Key ({names})=({})", windrow_common::text::excerpt(&values))
}
