//! Native rows: the record that memtables, segments and the log hold.
//!
//!   record = record_size:varint header_size:varint type_code:varint{columns} value{columns}
//!
//! `record_size` counts the bytes after itself, and `header_size` those of the type codes.
//!
//!   0 NULL    1-4 an integer of 1, 2, 4, 8 bytes    5 f64    6 false    7 true    8 f32
//!   9 a 16-byte integer    10 UUID    11 unassigned    12 + 2n text    13 + 2n bytes
//!
//! The codes give every value's place, so one column is read without touching the others.
//! A column past the last code reads as NULL.

use crate::limits::ROW_BYTES_MAX;
use crate::{Error, Result, SqlState};

/// A value as it is stored. Dates, timestamps and NUMERIC's unscaled digits are integers.
/// Cells of one column compare as their values do, except for NaN and for `Int` against `Wide`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Cell<'a> {
    Null,
    Boolean(bool),
    Int(i64),
    /// An integer that needs more than 64 bits.
    Wide(i128),
    Real(f32),
    Double(f64),
    Uuid(&'a [u8; 16]),
    Text(&'a [u8]),
    Bytes(&'a [u8]),
}

impl Cell<'_> {
    #[inline]
    pub fn integer(v: i128) -> Self {
        i64::try_from(v).map_or(Self::Wide(v), Self::Int)
    }
}

const FIRST_STRING_CODE: usize = 12;

/// The bytes that a value takes, for each code that fits one byte.
static SIZES: [u8; 128] = {
    let fixed = [0, 1, 2, 4, 8, 8, 0, 0, 4, 16, 16, 0];
    let mut sizes = [0; 128];
    let mut code = 0;
    while code < sizes.len() {
        sizes[code] = if code < FIRST_STRING_CODE { fixed[code] } else { ((code - FIRST_STRING_CODE) / 2) as u8 };
        code += 1;
    }
    sizes
};

#[cold]
fn malformed() -> Error {
    SqlState::CORRUPT.error("a stored row is malformed")
}

#[inline]
fn put_varint(mut v: usize, out: &mut Vec<u8>) {
    while v >= 0x80 {
        out.push(v as u8 | 0x80);
        v >>= 7;
    }
    out.push(v as u8);
}

/// Reads a varint of at most 28 bits, which is more than any row needs.
#[inline]
fn take_varint(input: &mut &[u8]) -> Option<usize> {
    let mut v = 0;
    for shift in [0, 7, 14, 21] {
        let (byte, rest) = input.split_first()?;
        *input = rest;
        v |= usize::from(byte & 0x7F) << shift;
        if byte & 0x80 == 0 {
            return Some(v);
        }
    }
    None
}

/// A borrowed record.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    bytes: &'a [u8],
    cells: Cells<'a>,
}

impl<'a> Record<'a> {
    /// Takes the record at the front of `input`.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Result<Self> {
        let mut split = || {
            let all = *input;
            let size = take_varint(input)?;
            let (mut body, rest) = input.split_at_checked(size)?;
            *input = rest;
            let header_size = take_varint(&mut body)?;
            let (codes, values) = body.split_at_checked(header_size)?;
            Some(Self { bytes: &all[..all.len() - rest.len()], cells: Cells { codes, values, offset: 0 } })
        };
        split().ok_or_else(malformed)
    }

    /// The record that `bytes` start with.
    #[inline]
    pub fn new(mut bytes: &'a [u8]) -> Result<Self> {
        Self::take(&mut bytes)
    }

    /// The records that lie end to end in `bytes`. Ends after an error.
    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Result<Self>> {
        std::iter::from_fn(move || (!bytes.is_empty()).then(|| Self::take(&mut bytes).inspect_err(|_| bytes = &[])))
    }

    /// The whole encoding.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// An upper bound on the number of cells. It is exact unless a long string has a type code of several bytes.
    #[inline]
    pub fn columns_max(self) -> usize {
        self.cells.codes.len()
    }

    /// One column, without decoding the rest and without allocating.
    #[inline]
    pub fn get(self, column: usize) -> Result<Cell<'a>> {
        let mut cells = self.cells;
        cells.skip(column)?;
        cells.read()
    }

    /// As [`Self::get`], but `None` if the record ends before the column.
    #[inline]
    pub fn stored(self, column: usize) -> Result<Option<Cell<'a>>> {
        let mut cells = self.cells;
        cells.skip(column)?;
        (!cells.at_end()).then(|| cells.read()).transpose()
    }

    #[inline]
    pub fn cells(self) -> Cells<'a> {
        self.cells
    }
}

/// A position in a record, which moves from column to column.
#[derive(Clone, Copy, Debug)]
pub struct Cells<'a> {
    codes: &'a [u8],
    values: &'a [u8],
    offset: usize,
}

impl<'a> Cells<'a> {
    /// Whether every stored column has been passed.
    #[inline]
    pub fn at_end(&self) -> bool {
        self.codes.is_empty()
    }

    /// The next column's code and the size of its value.
    #[inline(always)]
    fn code(&mut self) -> Result<(usize, usize)> {
        match self.codes {
            [] => Ok((0, 0)),
            [code @ ..0x80, rest @ ..] => {
                self.codes = rest;
                Ok((usize::from(*code), usize::from(SIZES[usize::from(*code)])))
            }
            _ => {
                let code = take_varint(&mut self.codes).filter(|code| *code >= 0x80).ok_or_else(malformed)?;
                Ok((code, (code - FIRST_STRING_CODE) / 2))
            }
        }
    }

    /// Skips `count` columns.
    #[inline(always)]
    pub fn skip(&mut self, count: usize) -> Result<()> {
        if let Some((codes, rest)) = self.codes.split_at_checked(count) {
            let mut size = 0;
            let mut high_bits = 0;
            for code in codes {
                size += usize::from(SIZES[usize::from(code & 0x7F)]);
                high_bits |= code;
            }
            if high_bits < 0x80 {
                self.codes = rest;
                self.offset += size;
                return Ok(());
            }
        }
        for _ in 0..count {
            self.offset += self.code()?.1;
        }
        Ok(())
    }

    /// Decodes the next column.
    #[inline(always)]
    pub fn read(&mut self) -> Result<Cell<'a>> {
        let (code, size) = self.code()?;
        let rest = self.values.get(self.offset..).ok_or_else(malformed)?;
        let bytes = rest.get(..size).ok_or_else(malformed)?;
        self.offset += size;
        let cell = match code {
            0 => Some(Cell::Null),
            1..=4 => {
                // Widths vary from row to row, so load a word and shift rather than branch on them.
                let word = rest.first_chunk().map_or_else(|| short_word(bytes), |word| i64::from_le_bytes(*word));
                let unused = 64 - 8 * size as u32;
                Some(Cell::Int(word << unused >> unused))
            }
            5 => bytes.first_chunk().map(|v| Cell::Double(f64::from_le_bytes(*v))),
            6 | 7 => Some(Cell::Boolean(code == 7)),
            8 => bytes.first_chunk().map(|v| Cell::Real(f32::from_le_bytes(*v))),
            9 => bytes.first_chunk().map(|v| Cell::Wide(i128::from_le_bytes(*v))),
            10 => bytes.first_chunk().map(Cell::Uuid),
            11 => None,
            _ if code % 2 == 0 => Some(Cell::Text(bytes)),
            _ => Some(Cell::Bytes(bytes)),
        };
        cell.ok_or_else(malformed)
    }
}

#[inline]
fn short_word(bytes: &[u8]) -> i64 {
    bytes.iter().rev().fold(0, |word, byte| word << 8 | i64::from(*byte))
}

/// Builds records one cell at a time, reusing its buffers.
#[derive(Debug, Default)]
pub struct RecordBuilder {
    codes: Vec<u8>,
    values: Vec<u8>,
}

impl RecordBuilder {
    /// A builder with room for `cells` cells and `bytes` bytes of values.
    pub fn with_capacity(cells: usize, bytes: usize) -> Self {
        Self { codes: Vec::with_capacity(cells), values: Vec::with_capacity(bytes) }
    }

    #[inline(always)]
    pub fn push(&mut self, cell: Cell<'_>) {
        match cell {
            Cell::Null => self.codes.push(0),
            Cell::Boolean(v) => self.codes.push(6 + u8::from(v)),
            Cell::Int(v) => {
                let magnitude = v ^ (v >> 63);
                let log = u8::from(magnitude > 0x7F) + u8::from(magnitude > 0x7FFF) + u8::from(magnitude > 0x7FFF_FFFF);
                let end = self.values.len() + (1 << log);
                self.put(1 + usize::from(log), &v.to_le_bytes());
                self.values.truncate(end);
            }
            Cell::Double(v) => self.put(5, &v.to_le_bytes()),
            Cell::Real(v) => self.put(8, &v.to_le_bytes()),
            Cell::Wide(v) => self.put(9, &v.to_le_bytes()),
            Cell::Uuid(v) => self.put(10, v),
            Cell::Text(v) => self.put(FIRST_STRING_CODE + 2 * v.len(), v),
            Cell::Bytes(v) => self.put(FIRST_STRING_CODE + 1 + 2 * v.len(), v),
        }
    }

    #[inline(always)]
    fn put(&mut self, code: usize, value: &[u8]) {
        put_varint(code, &mut self.codes);
        self.values.extend_from_slice(value);
    }

    /// Appends the record to `out` and starts the next one.
    #[inline]
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let header_size_bytes = (self.codes.len() | 1).ilog2() as usize / 7 + 1;
        let size = header_size_bytes + self.codes.len() + self.values.len();
        if size <= ROW_BYTES_MAX {
            out.reserve(size + 4);
            put_varint(size, out);
            put_varint(self.codes.len(), out);
            out.extend_from_slice(&self.codes);
            out.extend_from_slice(&self.values);
        }
        self.codes.clear();
        self.values.clear();
        if size > ROW_BYTES_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error(format!("a row of {size} bytes is over the limit of 16 MiB")));
        }
        Ok(())
    }
}
