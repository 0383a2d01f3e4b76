//! A block: a few rows, column by column.
//!
//!   block = columns:u32 start:u32{columns} numbers stripe{columns} zero:8
//!
//! `start` is each [stripe](super::stripe)'s place in the block. The [`numbers`] say how many cells
//! each row has, so that it is read back as exactly the native row that was written.

use std::ops::Range;

use windrow_codec::key;
use windrow_codec::limits::ROW_BYTES_MAX;
use windrow_codec::row::{Cell, Record, RecordBuilder};

use super::index::Bounds;
use super::stripe::numbers::{self, Numbers, PADDING_BYTES};
use super::stripe::symbols::Symbols;
use super::stripe::{ColumnWriter, Stripe};
use crate::Result;

/// The size limit of a block, and of its native rows. Blocks close far sooner, but the last row may be of any size.
pub const BYTES_MAX: usize = 2 * ROW_BYTES_MAX;

/// Bytes of buffers that a writer may keep from zone to zone. Each column's may have grown for one huge value.
const KEPT_BYTES_MAX: usize = 16 << 20;
/// A row's buffer starts at this many times the row's share of its block, and grows if that is too little.
const USUAL_COMPRESSION: usize = 4;
const ROW_GUESS_BYTES_MAX: usize = 4096;

/// A parsed block. Its methods return `None` if it is malformed.
pub struct Block<'a> {
    pub rows: usize,
    bytes: &'a [u8],
    starts: &'a [[u8; 4]],
    /// The number of cells in each row.
    pub lengths: Numbers<'a>,
    tables: &'a [Symbols],
}

impl<'a> Block<'a> {
    #[inline]
    pub fn read(bytes: &'a [u8], rows: usize, tables: &'a [Symbols]) -> Option<Self> {
        let (columns, mut rest) = bytes.split_first_chunk()?;
        let starts = rest.split_off(..4 * u32::from_le_bytes(*columns) as usize)?.as_chunks().0;
        Some(Self { rows, bytes, starts, lengths: Numbers::take(&mut rest, rows)?, tables })
    }

    #[inline]
    pub fn stripe(&self, column: usize) -> Option<Stripe<'a>> {
        let Some(start) = self.starts.get(column) else { return Some(Stripe::NULLS) };
        Stripe::read(self.bytes.get(u32::from_le_bytes(*start) as usize..)?, self.rows, self.tables)
    }

    pub fn keys(&self, columns: &[usize]) -> Option<Keys<'a>> {
        let stripes = columns.iter().map(|column| self.stripe(*column)).collect::<Option<_>>()?;
        Some(Keys { stripes, key: Vec::with_capacity(32), scratch: Vec::new() })
    }

    /// Appends `rows` as native rows.
    pub fn records(&self, rows: Range<usize>, out: &mut Vec<u8>) -> Option<()> {
        self.records_with(rows, |_| true, out)
    }

    /// As [`Self::records`], with NULL in each column that is not wanted.
    pub fn records_with(&self, rows: Range<usize>, is_wanted: impl Fn(usize) -> bool, out: &mut Vec<u8>) -> Option<()> {
        // Prefetch: stripes lie far apart, and touching them all first lets their cache misses overlap.
        let head = |start: &[u8; 4]| self.bytes.get(u32::from_le_bytes(*start) as usize).unwrap_or(&0);
        std::hint::black_box(self.starts.iter().fold(0, |all, start| all ^ head(start)));
        let mut stripes = Vec::with_capacity(self.starts.len());
        for column in 0..self.starts.len() {
            stripes.push(if is_wanted(column) { self.stripe(column)? } else { Stripe::NULLS });
        }
        let likely_bytes = USUAL_COMPRESSION * self.bytes.len() / self.rows.max(1);
        let mut builder = RecordBuilder::with_capacity(stripes.len(), likely_bytes.min(ROW_GUESS_BYTES_MAX));
        let mut scratch = Vec::with_capacity(likely_bytes.min(ROW_GUESS_BYTES_MAX));
        let first = out.len();
        let count = rows.len();
        for (number, row) in rows.enumerate() {
            // The other rows are likely to be about as long as the first.
            if number == 1 {
                out.reserve((out.len() - first).min(ROW_GUESS_BYTES_MAX) * count);
            }
            for stripe in stripes.get(..self.lengths.get(row) as usize)? {
                builder.push(stripe.cell(row, &mut scratch)?);
            }
            builder.finish(out).ok().filter(|()| out.len() <= BYTES_MAX)?;
        }
        Some(())
    }
}

/// Computes the keys of a block's rows.
pub struct Keys<'a> {
    stripes: Vec<Stripe<'a>>,
    key: Vec<u8>,
    scratch: Vec<u8>,
}

impl Keys<'_> {
    #[inline]
    pub fn of(&mut self, row: usize) -> Option<&[u8]> {
        self.key.clear();
        for stripe in &self.stripes {
            key::push(stripe.cell(row, &mut self.scratch)?, &mut self.key);
        }
        Some(&self.key)
    }
}

/// Makes the blocks of one zone at a time, for one segment.
#[derive(Default)]
pub struct BlockWriter {
    columns: Vec<ColumnWriter>,
    lengths: Vec<i64>,
    blocks: Vec<Range<usize>>,
    bytes: Vec<u8>,
}

impl BlockWriter {
    pub fn columns(&self) -> usize {
        self.columns.len()
    }

    /// Adds a row and returns its size, counting a byte for each cell that it lacks.
    #[inline]
    pub fn push(&mut self, record: Record<'_>) -> Result<usize> {
        let mut cells = record.cells();
        let mut length = 0;
        while !cells.at_end() {
            if length == self.columns.len() {
                let column = self.columns.push_mut(ColumnWriter::default());
                self.lengths.iter().for_each(|_| column.push(Cell::Null));
            }
            self.columns[length].push(cells.read()?);
            length += 1;
        }
        self.columns[length..].iter_mut().for_each(|column| column.push(Cell::Null));
        self.lengths.push(length as i64);
        Ok(record.bytes().len() + self.columns.len() - length)
    }

    /// The block must have from 1 to [`ROWS_MAX`](super::stripe::ROWS_MAX) rows.
    pub fn end_block(&mut self) {
        self.blocks.push(self.blocks.last().map_or(0, |last| last.end)..self.lengths.len());
    }

    /// Gives `take` each block that has been ended, and whether zstd is likely to shrink it.
    /// Returns the bounds of each column.
    pub fn end_zone(
        &mut self,
        tables: &mut Vec<Symbols>,
        mut take: impl FnMut(&[u8], bool) -> Result<()>,
    ) -> Result<Vec<Bounds>> {
        let bounds = self.columns.iter_mut().map(|column| column.encode(&self.blocks, tables)).collect();
        for (number, rows) in self.blocks.drain(..).enumerate() {
            let bytes = &mut self.bytes;
            let mut plain = 0;
            bytes.clear();
            bytes.extend((self.columns.len() as u32).to_le_bytes());
            bytes.resize(4 + 4 * self.columns.len(), 0);
            numbers::write(&self.lengths[rows], bytes);
            for (place, column) in self.columns.iter().enumerate() {
                let start = bytes.len() as u32;
                let (stripe, is_plain) = column.stripe(number);
                bytes[4 + 4 * place..][..4].copy_from_slice(&start.to_le_bytes());
                bytes.extend_from_slice(stripe);
                plain += if is_plain { stripe.len() } else { 0 };
            }
            bytes.extend([0; PADDING_BYTES]);
            take(bytes, 2 * plain >= bytes.len())?;
        }
        self.lengths.clear();
        if self.columns.iter().map(ColumnWriter::kept_bytes).sum::<usize>() > KEPT_BYTES_MAX {
            self.columns.iter_mut().for_each(ColumnWriter::release);
        }
        Ok(bounds)
    }
}
