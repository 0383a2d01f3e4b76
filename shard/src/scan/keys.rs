//! A set of a join's keys, which a scan tests each row against.

use std::ops::RangeInclusive;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Int16Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;

/// A set is abandoned past this many keys, counting duplicates.
const KEYS_MAX: usize = 1 << 21;
/// Keys whose range is narrower than this get an exact bitmap, however few they are.
const EXACT_BITS_MIN: u64 = 1 << 23;
/// Otherwise keys are hashed to bits, so that about one absent key in this many passes, at most.
const BITS_PER_KEY: usize = 32;
/// A filter is sized for at least this many keys.
const KEYS_MIN: usize = 1024;

/// Evaluates `$body` with the values of an array of a type that [`KeySet::takes`].
macro_rules! with_integers {
    ($array:expr, |$values:ident| $body:expr) => {
        with_integers!($array, $values, $body, Int16 Int16Type, Int32 Int32Type, Date32 Date32Type, Int64 Int64Type)
    };
    ($array:expr, $values:ident, $body:expr, $($name:ident $ty:ty),*) => {
        match $array.data_type() {
            $(DataType::$name => {
                let $values = &$array.as_primitive::<$ty>().values()[..];
                $body
            })*
            other => unreachable!("a set of keys does not take {other}"),
        }
    };
}

/// A filter of integer keys. It has no false negatives, but may have false positives.
pub struct KeySet {
    least: i64,
    most: i64,
    /// A key's bit is `((key - least) * factor) >> shift`.
    factor: u64,
    shift: u32,
    words: Vec<u64>,
}

#[derive(Default)]
pub struct KeySetBuilder(Vec<i64>);

fn gather<T: Copy + Into<i64>>(values: &[T], array: &ArrayRef, keys: &mut Vec<i64>) {
    match array.nulls() {
        Some(nulls) => keys.extend(nulls.valid_indices().map(|row| values[row].into())),
        None => keys.extend(values.iter().map(|value| (*value).into())),
    }
}

impl KeySetBuilder {
    /// Adds the array's non-NULL values. Returns false if there are too many keys, and the set must be abandoned.
    pub fn add(&mut self, array: &ArrayRef) -> bool {
        let has_room = self.0.len() + array.len() <= KEYS_MAX;
        if has_room {
            with_integers!(array, |values| gather(values, array, &mut self.0));
        }
        has_room
    }

    pub fn finish(self) -> KeySet {
        let (least, most) = self.0.iter().fold((i64::MAX, i64::MIN), |(a, b), key| (a.min(*key), b.max(*key)));
        let span = most.abs_diff(least);
        let bits = (BITS_PER_KEY * self.0.len().max(KEYS_MIN)).next_power_of_two() as u64;
        let (factor, shift, bits) = match span < bits.max(EXACT_BITS_MIN) {
            true => (1, 0, span + 1),
            false => (0x9E37_79B9_7F4A_7C15, 64 - bits.ilog2(), bits),
        };
        let mut set = KeySet { least, most, factor, shift, words: vec![0; bits.div_ceil(64) as usize] };
        for key in self.0 {
            let bit = set.bit(key);
            set.words[bit / 64] |= 1 << (bit % 64);
        }
        set
    }
}

impl KeySet {
    /// Whether a set can hold keys of this type.
    pub fn takes(ty: &DataType) -> bool {
        matches!(ty, DataType::Int16 | DataType::Int32 | DataType::Date32 | DataType::Int64)
    }

    pub(super) fn ranks(&self) -> RangeInclusive<i128> {
        self.least.into()..=self.most.into()
    }

    #[inline(always)]
    fn bit(&self, key: i64) -> usize {
        ((key.wrapping_sub(self.least) as u64).wrapping_mul(self.factor) >> self.shift) as usize
    }

    fn keep_among<T: Copy + Into<i64>>(&self, rows: &mut Vec<u32>, values: &[T]) {
        let last = self.words.len() - 1;
        super::select::keep(rows, values, |value| {
            let key = value.into();
            let bit = self.bit(value.into());
            (self.words[(bit / 64).min(last)] >> (bit % 64) & 1 == 1) & (self.least <= key) & (key <= self.most)
        });
    }

    /// Keeps the `rows` whose value may be in the set. Drops NULLs.
    pub fn keep(&self, rows: &mut Vec<u32>, array: &ArrayRef) {
        with_integers!(array, |values| self.keep_among(rows, values));
        array.nulls().into_iter().for_each(|nulls| rows.retain(|row| nulls.is_valid(*row as usize)));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::Int64Array;

    use super::*;

    #[test]
    fn every_key_passes_and_few_strangers_do() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, bits) in [0, 1, 50, 3000].into_iter().flat_map(|count| [3, 14, 40, 64].map(|bits| (count, bits))) {
            let mut draw = || (random.u8(..) > 9).then(|| random.i64(..) >> (64 - bits));
            let all = Vec::from_iter((0..6000).map(|_| draw()).chain([Some(i64::MIN), Some(i64::MAX)]));
            let array = Arc::new(Int64Array::from(all.clone())) as ArrayRef;
            let mut builder = KeySetBuilder::default();
            assert!(builder.add(&array.slice(0, count)));
            let keys = std::collections::HashSet::<_>::from_iter(&all[..count]);
            let mut rows = (0..6002).collect();
            builder.finish().keep(&mut rows, &array);
            let is_key = |row: &u32| all[*row as usize].is_some() && keys.contains(&all[*row as usize]);
            let (members, strangers): (Vec<u32>, Vec<u32>) = rows.into_iter().partition(is_key);
            assert_eq!(members, Vec::from_iter((0..6002).filter(is_key)));
            assert!(strangers.len() <= if bits < 23 { 0 } else { 200 });
            assert!(strangers.iter().all(|row| array.is_valid(*row as usize)));
        }
    }
}
