//! Secondary indexes, compiled: the expressions of their keys, and the bytes that a row has for each.

use std::sync::Arc;

use arrow_array::ArrayRef;
use windrow_catalog::{Definition, Index, IndexUse};
use windrow_cluster::{Namespace, Table};
use windrow_codec::{Result, SqlState, Type as Physical, Value, key};
use windrow_functions::Context;
use windrow_functions::trigrams::{self, Trigram};
use windrow_shard::secondary::{self, Keys};
use windrow_values::time::DAY;
use windrow_values::{Clock, DateOrder, Datum, Type, unsupported};

use crate::bind::stored;
use crate::eval::Frame;
use crate::expr::{Expr, Id};

/// Set in the id of an index's files if its keys are computed or are JSONB. Release 0.1.0 made other bytes for those
/// under the index's own id, so its files are deleted and built anew.
const REKEYED: u64 = 1 << 40;
/// The id of the files of [`of_unsorted_key`]'s index, which the catalog does not list.
const UNSORTED_KEY: u64 = REKEYED;

/// An index, ready for use.
pub struct Compiled {
    /// Each column has its slot for an id.
    pub keys: Vec<Expr>,
    pub stored: Arc<secondary::Index>,
}

/// The catalog's id for the index that has files of this id.
pub fn catalog_id(stored: u64) -> u64 {
    stored & !REKEYED
}

/// Whether the stored form of a type sorts as its values do.
pub fn sorts_as_stored(ty: &Type) -> bool {
    ty.native().is_some() && *ty != Type::Jsonb
}

/// The value whose key bytes an index has for `value`.
pub fn indexed<'a>(value: &'a Datum, ty: &Type) -> Result<Value<'a>> {
    if sorts_as_stored(ty) || value.is_null() { value.to_stored(ty) } else { Ok(Value::Bytes(value.key().into())) }
}

/// The stored key for a trigram of the index's key at `place`.
pub fn trigram_key(place: usize, trigram: Trigram, bytes: &mut Vec<u8>) -> &[u8] {
    bytes.clear();
    bytes.push(place as u8);
    trigram.iter().for_each(|c| bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()));
    bytes
}

struct KeyMaker {
    /// The slot and the types of each column that is passed.
    inputs: Vec<(usize, Physical, Type)>,
    keys: Vec<Expr>,
    are_trigrams: bool,
}

impl KeyMaker {
    /// The keys' values, row after row.
    fn values(&self, columns: &[ArrayRef], rows: usize, clock: Clock) -> Result<Vec<Datum>> {
        let registers = self.inputs.iter().map(|(slot, ..)| slot + 1).max().unwrap_or(0);
        let mut frame = Frame::new(vec![Datum::Null; registers], Context { clock, session: None });
        let mut values = Vec::with_capacity(rows * self.keys.len());
        for row in 0..rows {
            for ((slot, physical, ty), array) in self.inputs.iter().zip(columns) {
                frame.registers[*slot] = Datum::from_stored(windrow_formats::arrow::value(array, row, *physical), ty)?;
            }
            for key in &self.keys {
                indexed(values.push_mut(frame.value(key)?), &key.ty)?;
            }
        }
        Ok(values)
    }
}

impl Keys for KeyMaker {
    fn of(&self, columns: &[ArrayRef], rows: usize, found: &mut dyn FnMut(usize, &[u8])) -> bool {
        let Ok(values) = self.values(columns, rows, Clock::default()) else { return false };
        // Text such as `01/02/2020` or `today` has no one key, since its value depends on who reads it, and when.
        let holds_in = |date_order| {
            let clock = Clock { date_order, now: 2 * DAY + 1_000_000, ..Clock::default() };
            self.values(columns, rows, clock).is_ok_and(|others| others == values)
        };
        if self.keys.iter().any(Expr::parses_time) && !(holds_in(DateOrder::DayFirst) && holds_in(DateOrder::YearFirst))
        {
            return false;
        }
        let mut bytes = Vec::new();
        for (row, values) in values.chunks(self.keys.len()).enumerate() {
            bytes.clear();
            for (place, (value, key)) in values.iter().zip(&self.keys).enumerate() {
                match self.are_trigrams {
                    true => {
                        trigrams::indexed(value.str(), |trigram| found(row, trigram_key(place, trigram, &mut bytes)))
                    }
                    false => key::push(indexed(value, &key.ty).unwrap_or(Value::Null).cell(), &mut bytes),
                }
            }
            if !self.are_trigrams {
                found(row, &bytes);
            }
        }
        true
    }
}

/// `None` for an index that speeds nothing up. A partial index covers all rows, so its predicate plays no part.
pub fn compile(table: &Definition, index: &Index) -> Result<Option<Compiled>> {
    let names = Namespace::default();
    let keys = index.keys.iter().map(|(sql, _)| stored::value(sql, table, &names)).collect::<Result<Vec<_>>>()?;
    if !keys.iter().all(Expr::is_immutable) {
        return Err(unsupported("the time, chance or the catalog in an index"));
    }
    let Some(usage) = index.usage() else { return Ok(None) };
    let are_trigrams = usage == IndexUse::Trigrams;
    match keys.iter().find(|key| !key.ty.is_comparable() || are_trigrams && !key.ty.is_string()) {
        Some(key) if are_trigrams => {
            return Err(SqlState::TYPE_MISMATCH.error(format_args!("a trigram index takes text, and not {}", key.ty)));
        }
        Some(key) => {
            return Err(SqlState::UNDEFINED_OBJECT.error(format_args!("type {} has no order for an index", key.ty)));
        }
        None => {}
    }
    let is_plain = keys.iter().all(|key| key.as_column().is_some() && key.ty != Type::Jsonb);
    let id = if is_plain { index.id.0 } else { index.id.0 | REKEYED };
    of_keys(table, id, keys, &index.slots, are_trigrams).map(Some)
}

/// The index whose files have this `id`, and whose `keys` use these `slots`.
fn of_keys(table: &Definition, id: u64, keys: Vec<Expr>, slots: &[usize], are_trigrams: bool) -> Result<Compiled> {
    let used = || table.visible().filter(|(slot, _)| slots.contains(slot));
    let maker = KeyMaker {
        inputs: used().map(|(slot, column)| (slot, column.ty, column.sql_type())).collect(),
        keys: keys.clone(),
        are_trigrams,
    };
    let columns = used().map(|(slot, _)| table.scanned(slot)).collect::<Result<_>>()?;
    Ok(Compiled {
        keys,
        stored: secondary::Index { id, columns, is_inverted: are_trigrams, keys: Box::new(maker) }.into(),
    })
}

/// The primary key, as an index has its keys.
pub(crate) fn primary_key(table: &Definition) -> Vec<Expr> {
    table.key.iter().map(|slot| Expr::column(Id(*slot), table.columns[*slot].sql_type())).collect()
}

/// An index on the primary key, if the rows are not stored in the order of its values. It serves ranges of the key.
fn of_unsorted_key(table: &Definition) -> Option<Compiled> {
    let key = primary_key(table);
    (table.made_for.is_none() && !sorts_as_stored(&key.first()?.ty))
        .then(|| of_keys(table, UNSORTED_KEY, key, &table.key, false).ok())?
}

/// The indexes that queries can use, in the order in which they were made.
pub fn of_table(table: &Table) -> &[Compiled] {
    let usable = |index: &Index| {
        let unusable = |error: &_| tracing::warn!("index {:?} is not used: {error}", index.name);
        compile(&table.definition, index).inspect_err(unusable).ok()?
    };
    let listed = table.definition.indexes.iter().filter_map(usable);
    let all = || Box::new(Vec::from_iter(of_unsorted_key(&table.definition).into_iter().chain(listed))) as _;
    table.indexes.get_or_init(all).downcast_ref::<Vec<Compiled>>().expect("nothing else sets it")
}
