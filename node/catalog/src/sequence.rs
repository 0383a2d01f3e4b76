//! Sequences, and the counters that they draw from. Field names are part of the stored format.
//!
//! A column has a copy of each sequence that its default draws from. If no object has that sequence, it is the
//! column's own, as for SERIAL and identity columns, and goes with it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use windrow_codec::Type;
use windrow_shard::ObjectId;

use crate::{Column, DefaultValue, Definition, Object};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    /// The id of its counter. A sequence is restarted by giving it a new one, so that a rollback can undo that.
    pub id: ObjectId,
    pub first: i64,
    pub step: i64,
    /// The value past which it gives no more, if that is not the usual one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<i64>,
    pub identity: Option<Identity>,
    /// Its first id, if it has had another since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<ObjectId>,
    /// The name of a column's own sequence, if it does not follow from the column's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Its bound at the other end, if that is not the usual one. A cycle starts there again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub opposite: Option<i64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cycles: bool,
    /// The value that its counter starts with, if that is not `first`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restart: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache: Option<i64>,
    /// The bits of its integer type. A column's own sequence may leave them to the column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Identity {
    Always,
    ByDefault,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NamedSequence {
    pub schema: String,
    pub name: String,
    pub sequence: Sequence,
    /// The origin of the table, and the slot of the column, that it is dropped with.
    pub owner: Option<(ObjectId, usize)>,
}

/// How far a sequence has got.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    /// The last value that any node has reserved or, unless `is_called`, the next to give.
    pub last: i64,
    pub is_called: bool,
    /// Rises with each `setval`, which voids the values that nodes have reserved.
    pub generation: u64,
}

/// Values that a sequence gives one after another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stretch {
    pub next: i64,
    pub step: i64,
    pub count: u64,
}

impl Stretch {
    /// Splits off the first `count` values, or all if there are fewer.
    pub fn take(&mut self, count: u64) -> Self {
        let taken = Self { count: count.min(self.count), ..*self };
        // Only a stretch that is used up can wrap round.
        self.next = self.next.wrapping_add(self.step.wrapping_mul(taken.count as i64));
        self.count -= taken.count;
        taken
    }

    /// The value before the first that follows the stretch.
    pub fn last(self) -> i64 {
        self.next.wrapping_add(self.step.wrapping_mul(self.count as i64 - 1))
    }
}

impl Sequence {
    /// The id that stays the same when it is restarted.
    pub fn origin(&self) -> ObjectId {
        self.origin.unwrap_or(self.id)
    }

    /// The greatest value of its type.
    pub fn type_max(&self) -> i64 {
        i64::MAX >> (64 - self.bits.unwrap_or(64))
    }

    pub fn least(&self) -> i64 {
        if self.step > 0 {
            self.opposite.unwrap_or(self.first.min(1))
        } else {
            self.last.unwrap_or(-self.type_max() - 1)
        }
    }

    pub fn most(&self) -> i64 {
        if self.step > 0 { self.last.unwrap_or(self.type_max()) } else { self.opposite.unwrap_or(self.first.max(-1)) }
    }

    /// Its counter before any `setval`, once `positions` values have been taken.
    pub fn counter_after(&self, positions: u64) -> Counter {
        let start = i128::from(self.restart.unwrap_or(self.first));
        let last = start + i128::from(self.step) * i128::from(positions.saturating_sub(1));
        Counter {
            last: last.clamp(self.least().into(), self.most().into()) as i64,
            is_called: positions > 0,
            generation: 0,
        }
    }

    /// Up to `count` values that follow `counter`; none if the sequence is exhausted.
    pub fn values_after(&self, counter: Counter, count: u64) -> Stretch {
        let step = i128::from(self.step);
        let (start, end) = if step > 0 { (self.least(), self.most()) } else { (self.most(), self.least()) };
        let mut next = i128::from(counter.last) + if counter.is_called { step } else { 0 };
        if (i128::from(end) - next) * step.signum() < 0 {
            if !self.cycles {
                return Stretch::default();
            }
            next = start.into();
        }
        let room = (i128::from(end) - next) / step + 1;
        Stretch { next: next as i64, step: self.step, count: room.min(count.into()) as u64 }
    }
}

impl Column {
    /// The sequence whose values are the column's default.
    pub fn sequence(&self) -> Option<&Sequence> {
        if let DefaultValue::Sequence(sequence) = &self.default { Some(sequence) } else { None }
    }

    /// Every sequence that its default draws from.
    pub fn sequences(&self) -> &[Sequence] {
        match &self.default {
            DefaultValue::Sequence(sequence) => std::slice::from_ref(sequence),
            DefaultValue::Drawing { sequences, .. } => sequences,
            _ => &[],
        }
    }

    pub fn sequences_mut(&mut self) -> &mut [Sequence] {
        match &mut self.default {
            DefaultValue::Sequence(sequence) => std::slice::from_mut(sequence),
            DefaultValue::Drawing { sequences, .. } => sequences,
            _ => &mut [],
        }
    }

    /// One of its sequences, with the type filled in.
    pub fn typed(&self, sequence: &Sequence) -> Sequence {
        let own = match self.ty {
            Type::SmallInt => 16,
            Type::Int => 32,
            _ => 64,
        };
        Sequence { bits: sequence.bits.or(Some(own)), ..sequence.clone() }
    }
}

impl Definition {
    /// The sequences that are its columns' own.
    pub fn own_sequences<'a>(&'a self, objects: &'a BTreeMap<ObjectId, Object>) -> impl Iterator<Item = NamedSequence> {
        self.visible().filter_map(|(slot, column)| {
            let sequence = column.sequence().filter(|it| !objects.contains_key(&it.origin()))?;
            let name = sequence.name.clone().unwrap_or_else(|| format!("{}_{}_seq", self.name, column.name));
            let owner = Some((self.origin, slot));
            Some(NamedSequence { schema: self.schema.clone(), name, sequence: column.typed(sequence), owner })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_values(sequence: &Sequence, count: usize) -> Vec<i64> {
        let mut counter = sequence.counter_after(0);
        let mut values = Vec::new();
        while let mut stretch @ Stretch { count: 1.., .. } = sequence.values_after(counter, 2)
            && values.len() < count
        {
            counter = Counter { last: stretch.last(), is_called: true, ..counter };
            values.extend(std::iter::from_fn(|| Some(stretch.take(1)).filter(|it| it.count > 0).map(|it| it.next)));
        }
        values
    }

    #[test]
    fn a_sequence_ends_or_cycles_at_its_bound() {
        let rising = Sequence { first: i64::MAX - 6, step: 3, ..Sequence::default() };
        assert_eq!(first_values(&rising, 9), [i64::MAX - 6, i64::MAX - 3, i64::MAX]);
        let falling = Sequence { first: -2, step: -2, last: Some(-5), cycles: true, ..Sequence::default() };
        assert_eq!(first_values(&falling, 7), [-2, -4, -1, -3, -5, -1, -3]);
        let small = Sequence { first: 32_766, step: 1, bits: Some(16), ..Sequence::default() };
        assert_eq!(small.values_after(small.counter_after(32), 1).count, 0);
    }
}
