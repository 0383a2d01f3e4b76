//! Row buffers: fixed-size rows whose cells a client reads in place.
//!
//!   layout = column_count:u16 row_stride:u32 (name:s16 type:u8 offset:u32 nullable:u8)*
//!   buffer = row_count:u32 row_stride:u32 var_offset:u32 flags:u32 row* variable_bytes
//!   row    = null_bitmap cell*

use std::io::Write;

use bytes::{BufMut, Bytes};

use crate::limits::{COLUMNS_MAX, FRAME_BYTES_MAX, NAME_BYTES_MAX};
use crate::scbf::{Cells, Field, Kind, RowGroup};
use crate::text::DAY_MICROS;
use crate::{Error, Result, SqlState};

const HEADER_BYTES: usize = 16;
const HAS_NULLS: u32 = 1;
const HAS_EXACT_INTEGERS: u32 = 2;
/// An f64 represents every integer up to this one exactly.
const SAFE_INTEGER_MAX: u64 = 1 << 53;

/// A cell's type code, and its size.
fn cell_of(kind: Kind) -> (u8, usize) {
    match kind {
        Kind::Boolean => (0, 1),
        Kind::Byte | Kind::SmallInt | Kind::Int => (1, 4),
        Kind::BigInt => (2, 8),
        Kind::Real | Kind::Double => (3, 8),
        Kind::Text | Kind::Numeric { .. } | Kind::Uuid => (4, 8),
        Kind::Date | Kind::Timestamp { .. } => (5, 8),
        Kind::Bytes | Kind::Arrow => (6, 8),
        Kind::Json => (7, 8),
    }
}

fn too_large() -> Error {
    SqlState::LIMIT_EXCEEDED.error("a row is too large for one frame; use QueryColumnar (0x22)")
}

/// Where each column of a result lies in a row.
#[derive(Debug)]
pub struct Layout {
    fields: Vec<Field>,
    bitmap_bytes: usize,
    offsets: Vec<usize>,
    stride: usize,
}

impl Layout {
    pub fn new(fields: Vec<Field>) -> Result<Self> {
        if fields.len() > COLUMNS_MAX || fields.iter().any(|field| field.name.len() > NAME_BYTES_MAX) {
            let limits =
                format!("a layout has at most {COLUMNS_MAX} columns, named in {NAME_BYTES_MAX} bytes or fewer");
            return Err(SqlState::LIMIT_EXCEEDED.error(limits));
        }
        let bitmap_bytes = fields.len().div_ceil(8);
        let mut offsets = Vec::new();
        let mut end = 0;
        for field in &fields {
            offsets.push(end);
            end += cell_of(field.kind).1;
        }
        Ok(Self { fields, bitmap_bytes, offsets, stride: bitmap_bytes + end })
    }

    /// Encodes the layout. Every column is marked nullable, so that the bytes depend only on names and types.
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        out.put_u16_le(self.fields.len() as u16);
        out.put_u32_le(self.stride as u32);
        for (Field { name, kind }, offset) in self.fields.iter().zip(&self.offsets) {
            out.put_u16_le(name.len() as u16);
            out.put_slice(name.as_bytes());
            out.put_u8(cell_of(*kind).0);
            out.put_u32_le(*offset as u32);
            out.put_u8(1);
        }
        out.into()
    }

    /// Encodes a row group that has this layout's columns. Unless `is_exact`, a BIGINT must fit an f64.
    pub fn buffer(&self, group: &RowGroup, is_exact: bool) -> Result<Bytes> {
        let fixed_bytes = HEADER_BYTES + group.rows * self.stride;
        let text_bytes = group.columns.iter().filter(|cells| cells.kind().width().is_none());
        let bytes = fixed_bytes + text_bytes.map(|cells| cells.data().len()).sum::<usize>();
        if bytes >= FRAME_BYTES_MAX {
            return Err(too_large());
        }
        let mut out = Vec::with_capacity(bytes);
        let mut variable = Vec::new();
        let mut flags = if is_exact { HAS_EXACT_INTEGERS } else { 0 };
        out.resize(fixed_bytes, 0);
        for (number, (cells, offset)) in group.columns.iter().zip(&self.offsets).enumerate() {
            let rows = &mut out[HEADER_BYTES..];
            let start = self.bitmap_bytes + offset;
            let filled = Column { rows, stride: self.stride, start }.fill(cells, is_exact, &mut variable);
            filled.map_err(|error| error.at(format_args!("column {:?}", self.fields[number].name)))?;
            if cells.nulls().iter().any(|byte| *byte != 0) {
                for (_, row) in rows.chunks_exact_mut(self.stride).enumerate().filter(|(row, _)| cells.is_null(*row)) {
                    row[number / 8] |= 1 << (number % 8);
                    row[start..][..cell_of(cells.kind()).1].fill(0);
                    flags |= HAS_NULLS;
                }
            }
        }
        let header = [group.rows as u32, self.stride as u32, fixed_bytes as u32, flags];
        out[..HEADER_BYTES].copy_from_slice(header.map(u32::to_le_bytes).as_flattened());
        out.extend_from_slice(&variable);
        if out.len() < FRAME_BYTES_MAX { Ok(out.into()) } else { Err(too_large()) }
    }
}

/// One column's cells in a row buffer: each lies `start` bytes into its row.
struct Column<'a> {
    rows: &'a mut [u8],
    stride: usize,
    start: usize,
}

fn span(start: usize, end: usize) -> [u8; 8] {
    (start as u64 | ((end - start) as u64) << 32).to_le_bytes()
}

impl Column<'_> {
    fn put<const N: usize>(self, cells: impl Iterator<Item = [u8; N]>) {
        for (row, cell) in self.rows.chunks_exact_mut(self.stride).zip(cells) {
            row[self.start..][..N].copy_from_slice(&cell);
        }
    }

    fn convert<const M: usize, const N: usize>(self, cells: &Cells, convert: impl Fn([u8; M]) -> [u8; N]) {
        self.put(cells.data().as_chunks().0.iter().map(|value| convert(*value)));
    }

    fn fill(self, cells: &Cells, is_exact: bool, variable: &mut Vec<u8>) -> Result<()> {
        let long = i64::from_le_bytes;
        match cells.kind() {
            Kind::Boolean => self.convert(cells, |v: [u8; 1]| v),
            Kind::Byte => self.convert(cells, |v| i32::from(i8::from_le_bytes(v)).to_le_bytes()),
            Kind::SmallInt => self.convert(cells, |v| i32::from(i16::from_le_bytes(v)).to_le_bytes()),
            Kind::Int => self.convert(cells, |v: [u8; 4]| v),
            Kind::Double => self.convert(cells, |v: [u8; 8]| v),
            Kind::BigInt if is_exact => self.convert(cells, |v: [u8; 8]| v),
            // Any day's milliseconds are exact in a float, since they end in many zero bits.
            Kind::Date => self.convert(cells, |v| match i32::try_from(long(v) / (DAY_MICROS / 1000)) {
                Ok(i32::MIN) => f64::NEG_INFINITY.to_le_bytes(),
                Ok(i32::MAX) => f64::INFINITY.to_le_bytes(),
                _ => (long(v) as f64).to_le_bytes(),
            }),
            Kind::BigInt => {
                let mut values = cells.data().as_chunks().0.iter().map(|v| long(*v)).enumerate();
                if let Some((_, v)) =
                    values.find(|(row, v)| v.unsigned_abs() > SAFE_INTEGER_MAX && !cells.is_null(*row))
                {
                    let advice = "is beyond 2^53, and would be rounded; ask for exact integers";
                    return Err(SqlState::OUT_OF_RANGE.error(format_args!("{v} {advice}")));
                }
                self.convert(cells, |v| (long(v) as f64).to_le_bytes());
            }
            Kind::Real => self.convert(cells, |v| f64::from(f32::from_le_bytes(v)).to_le_bytes()),
            Kind::Timestamp { nanoseconds, .. } => {
                let ticks = if nanoseconds { 1_000_000 } else { 1000 };
                // Far from 1970 the fraction is coarse. It must not round up into the next millisecond.
                self.convert(cells, |v| {
                    if [i64::MIN, i64::MAX].contains(&long(v)) {
                        return (f64::INFINITY * long(v).signum() as f64).to_le_bytes();
                    }
                    let whole = long(v).div_euclid(ticks) as f64;
                    let fraction = long(v).rem_euclid(ticks) as f64;
                    (whole + fraction / ticks as f64).min((whole + 1.0).next_down()).to_le_bytes()
                });
            }
            Kind::Text | Kind::Json | Kind::Bytes => {
                let end = |bytes: [u8; 4]| variable.len() + u32::from_le_bytes(bytes) as usize;
                self.put(cells.offsets().as_chunks().0.windows(2).map(|ends| span(end(ends[0]), end(ends[1]))));
                variable.extend_from_slice(cells.data());
            }
            Kind::Numeric { .. } | Kind::Uuid | Kind::Arrow => {
                let mut spans = vec![[0; 8]; cells.rows()];
                for row in (0..cells.rows()).filter(|row| !cells.is_null(*row)) {
                    let start = variable.len();
                    write!(variable, "{}", cells.value(row)?).expect("writing to a Vec cannot fail");
                    spans[row] = span(start, variable.len());
                }
                self.put(spans.into_iter());
            }
        }
        Ok(())
    }
}
