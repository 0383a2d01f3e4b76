//! Walking segments in key order: one at a time, or several merged.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use windrow_codec::key;
use windrow_codec::row::Record;

use super::Segment;
use crate::Result;

/// A position in a segment. It starts before the first row, and bypasses the block cache.
pub struct Cursor<'a> {
    segment: &'a Segment,
    next_block: usize,
    block: Vec<u8>,
    record: Range<usize>,
    key: Vec<u8>,
    rows_passed: u32,
}

impl<'a> Cursor<'a> {
    pub fn new(segment: &'a Segment) -> Self {
        Self { segment, next_block: 0, block: Vec::new(), record: 0..0, key: Vec::new(), rows_passed: 0 }
    }

    /// Moves to the next row, if there is one.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        if self.record.end == self.block.len() {
            if self.next_block == self.segment.blocks() {
                return Ok(false);
            }
            self.segment.read_records(self.next_block, &mut self.block)?;
            self.next_block += 1;
            self.record = 0..0;
        }
        let record = Record::new(&self.block[self.record.end..])?;
        self.record = self.record.end..self.record.end + record.bytes().len();
        self.key.clear();
        key::push_columns(record, self.segment.key_columns(), &mut self.key)?;
        self.rows_passed += 1;
        Ok(true)
    }

    pub fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn record(&self) -> &[u8] {
        &self.block[self.record.clone()]
    }

    pub fn row(&self) -> u32 {
        self.rows_passed - 1
    }
}

/// Cursors in key order, with ties in the order that the segments were given.
pub struct Merge<'a>(BinaryHeap<Reverse<Box<Input<'a>>>>);

struct Input<'a> {
    number: usize,
    cursor: Cursor<'a>,
}

impl Ord for Input<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.cursor.key(), self.number).cmp(&(other.cursor.key(), other.number))
    }
}

impl PartialOrd for Input<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Input<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Input<'_> {}

impl<'a> Merge<'a> {
    /// Holds one block of each segment.
    pub fn new(segments: impl IntoIterator<Item = &'a Segment>) -> Result<Self> {
        let mut heap = BinaryHeap::new();
        for (number, segment) in segments.into_iter().enumerate() {
            let mut cursor = Cursor::new(segment);
            if cursor.advance()? {
                heap.push(Reverse(Box::new(Input { number, cursor })));
            }
        }
        Ok(Self(heap))
    }

    /// Calls `visit` on every row in key order, with the number of the segment that it is from.
    pub fn for_each(mut self, mut visit: impl FnMut(usize, &Cursor<'a>) -> Result<()>) -> Result<()> {
        while let Some(mut least) = self.0.peek_mut() {
            let Input { number, cursor } = &mut *least.0;
            visit(*number, cursor)?;
            if !cursor.advance()? {
                PeekMut::pop(least);
            }
        }
        Ok(())
    }
}

/// Sorts `items` by key range into groups, such that ranges overlap only within a group.
pub fn overlapping_groups<T>(mut items: Vec<T>, segment: impl Fn(&T) -> &Segment) -> Vec<Vec<T>> {
    items.sort_by(|a, b| segment(a).first_key().cmp(segment(b).first_key()));
    let mut groups = Vec::<Vec<T>>::new();
    let mut reach = Vec::new();
    for item in items {
        let joins = segment(&item).first_key() <= &reach[..];
        reach = reach.max(segment(&item).last_key().to_vec());
        match groups.last_mut() {
            Some(group) if joins => group.push(item),
            _ => groups.push(vec![item]),
        }
    }
    groups
}
