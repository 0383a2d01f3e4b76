//! Computing a row's key and shard.

use windrow_codec::row::Record;
use windrow_codec::{Result, Value, key};

use crate::Definition;

/// A row's key, and the shard that holds it.
pub struct Address {
    pub key: Vec<u8>,
    pub shard: usize,
}

impl Definition {
    /// The address of the row whose key columns have these `values`, given in the key's order and types.
    pub fn address(&self, values: &[Value<'_>]) -> Address {
        let encode = |slots: &[usize]| {
            let mut bytes = Vec::with_capacity(32);
            let places = slots.iter().filter_map(|slot| self.key.iter().position(|key| key == slot));
            places.for_each(|place| key::push(values[place].cell(), &mut bytes));
            bytes
        };
        let key = encode(&self.key);
        let hash = if self.shard_by == self.key { key::hash(&key) } else { key::hash(&encode(&self.shard_by)) };
        Address { key, shard: self.shard_of(hash) }
    }

    /// The address of an encoded row of this table.
    pub fn address_of(&self, record: &[u8]) -> Result<Address> {
        let record = Record::new(record)?;
        let mut key = Vec::new();
        let mut placed = Vec::new();
        key::push_columns(record, &self.key, &mut key)?;
        key::push_columns(record, &self.shard_by, &mut placed)?;
        Ok(Address { key, shard: self.shard_of(key::hash(&placed)) })
    }
}
