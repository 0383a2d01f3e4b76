//! Decodes blocks and native rows into Arrow arrays, a column at a time, so that each inner loop knows its type.

use std::sync::Arc;

use arrow_array::builder::make_view;
use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use arrow_array::{ArrayRef, BinaryViewArray, BooleanArray, FixedSizeBinaryArray, PrimitiveArray, StringViewArray};
use arrow_buffer::{Buffer, NullBuffer, NullBufferBuilder};
use arrow_schema::{DataType, TimeUnit};
use windrow_codec::row::{Cell, Cells, Record, RecordBuilder};
use windrow_codec::{Error, SqlState, Type, text};

use super::{Column, unpack};
use crate::Result;
use crate::segment::Segment;
use crate::segment::block::Block;

/// Arrow keeps a value of up to this size in the view itself.
pub(super) const INLINE_BYTES_MAX: usize = 12;

/// The Arrow type that a scan gives for a column type.
pub fn arrow_type(ty: Type) -> DataType {
    match ty {
        Type::Boolean => DataType::Boolean,
        Type::SmallInt => DataType::Int16,
        Type::Int => DataType::Int32,
        Type::BigInt => DataType::Int64,
        Type::Real => DataType::Float32,
        Type::Double => DataType::Float64,
        Type::Numeric { precision, scale } => DataType::Decimal128(precision, scale as i8),
        Type::Bytea => DataType::BinaryView,
        Type::Date => DataType::Date32,
        Type::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        Type::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        Type::Uuid => DataType::FixedSizeBinary(16),
        Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Jsonb => DataType::Utf8View,
    }
}

/// A zone's columns, hidden rows included.
pub fn decode_zone(segment: &Segment, zone: usize, columns: &[Column]) -> Result<Vec<ArrayRef>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let mut decoder = Decoder::new(columns, segment.zone_rows(zone).len());
    let mut buffer = Vec::new();
    for number in segment.zone_blocks(zone) {
        let block = segment.read_block(number, &mut buffer)?;
        for builder in &mut decoder.builders {
            builder.push_block(&block).ok_or_else(|| segment.malformed())?;
        }
    }
    decoder.finish()
}

pub(super) enum Values {
    Boolean(Vec<bool>),
    I16(Vec<i16>),
    I32(Vec<i32>),
    I64(Vec<i64>),
    I128(Vec<i128>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Uuid(Vec<[u8; 16]>),
    Strings { views: Vec<u128>, data: Vec<u8> },
}

struct Builder {
    column: Column,
    /// This column's position among those requested.
    place: usize,
    values: Values,
    nulls: NullBufferBuilder,
}

pub struct Decoder {
    /// Sorted by slot.
    builders: Vec<Builder>,
}

impl Decoder {
    /// `columns` are distinct, in any order.
    pub fn new(columns: &[Column], rows: usize) -> Self {
        let builder = |(place, column): (usize, &Column)| {
            let values = match column.ty {
                Type::Boolean => Values::Boolean(Vec::with_capacity(rows)),
                Type::SmallInt => Values::I16(Vec::with_capacity(rows)),
                Type::Int | Type::Date => Values::I32(Vec::with_capacity(rows)),
                Type::BigInt | Type::Timestamp | Type::TimestampTz => Values::I64(Vec::with_capacity(rows)),
                Type::Numeric { .. } => Values::I128(Vec::with_capacity(rows)),
                Type::Real => Values::F32(Vec::with_capacity(rows)),
                Type::Double => Values::F64(Vec::with_capacity(rows)),
                Type::Uuid => Values::Uuid(Vec::with_capacity(rows)),
                Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Bytea | Type::Jsonb => {
                    Values::Strings { views: Vec::with_capacity(rows), data: Vec::new() }
                }
            };
            Builder { column: column.clone(), place, values, nulls: NullBufferBuilder::new(rows) }
        };
        let mut builders: Vec<_> = columns.iter().enumerate().map(builder).collect();
        builders.sort_by_key(|builder| builder.column.slot);
        Self { builders }
    }

    pub fn push<'a>(&mut self, records: impl Iterator<Item = Result<Record<'a>, Error>>) -> Result<()> {
        let mut rows = Vec::with_capacity(256);
        for record in records {
            rows.push(record?.cells());
        }
        let mut next_slot = 0;
        for builder in &mut self.builders {
            builder.push(&mut rows, builder.column.slot - next_slot)?;
            next_slot = builder.column.slot + 1;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<ArrayRef>> {
        self.builders.sort_by_key(|builder| builder.place);
        Ok(self.builders.into_iter().map(Builder::finish).collect())
    }
}

/// Reads the cell `gap` columns on from each row's position.
#[inline(always)]
fn fill<'a, T: Default>(
    rows: &mut [Cells<'a>],
    gap: usize,
    values: &mut Vec<T>,
    nulls: &mut NullBufferBuilder,
    mut convert: impl FnMut(Cell<'a>) -> Option<T>,
) -> Result<(), Error> {
    for row in rows {
        row.skip(gap)?;
        let cell = row.read()?;
        if let Some(value) = convert(cell) {
            values.push(value);
        } else if matches!(cell, Cell::Null) {
            nulls.append_n_non_nulls(values.len() - nulls.len());
            nulls.append_null();
            values.push(T::default());
        } else {
            return Err(SqlState::CORRUPT.error("a stored value is not of its column's type"));
        }
    }
    nulls.append_n_non_nulls(values.len() - nulls.len());
    Ok(())
}

impl Builder {
    /// Appends this column's values from a block. `None` if the block is malformed.
    fn push_block(&mut self, block: &Block<'_>) -> Option<()> {
        let slot = self.column.slot as i64;
        let missing = self.column.missing.clone();
        let stripe = block.stripe(self.column.slot)?;
        let is_stored = missing.is_none() || block.lengths.least()? > slot;
        if is_stored && unpack::append(&stripe, block.rows, self.column.ty, &mut self.values, &mut self.nulls)? {
            return Some(());
        }
        let mut builder = RecordBuilder::default();
        let mut records = Vec::new();
        let mut scratch = Vec::new();
        for row in 0..block.rows {
            match &missing {
                Some(missing) if block.lengths.get(row) <= slot => records.extend_from_slice(missing),
                _ => {
                    builder.push(stripe.cell(row, &mut scratch)?);
                    builder.finish(&mut records).ok()?;
                }
            }
        }
        let mut rows =
            Record::all(&records).map(|record| record.ok().map(Record::cells)).collect::<Option<Vec<_>>>()?;
        self.push_stored(&mut rows, 0).ok()
    }

    fn push(&mut self, rows: &mut [Cells<'_>], gap: usize) -> Result<(), Error> {
        let Some(missing) = self.column.missing.clone() else { return self.push_stored(rows, gap) };
        let missing = Record::new(&missing)?.cells();
        let mut filled = Vec::with_capacity(rows.len());
        for row in rows {
            row.skip(gap)?;
            filled.push(if row.at_end() { missing } else { *row });
            row.skip(1)?;
        }
        self.push_stored(&mut filled, 0)
    }

    fn push_stored(&mut self, rows: &mut [Cells<'_>], gap: usize) -> Result<(), Error> {
        let nulls = &mut self.nulls;
        macro_rules! fill {
            ($values:expr, $($cell:pat $(if $guard:expr)? => $value:expr),+) => {
                fill(rows, gap, $values, nulls, |cell| match cell {
                    $($cell $(if $guard)? => Some($value),)+
                    _ => None,
                })
            };
        }
        match &mut self.values {
            Values::Boolean(values) => fill!(values, Cell::Boolean(v) => v),
            Values::I16(values) => fill!(values, Cell::Int(v) => v as i16),
            Values::I32(values) => fill!(values, Cell::Int(v) => v as i32),
            Values::I64(values) => fill!(values, Cell::Int(v) => v),
            Values::I128(values) => fill!(values, Cell::Int(v) => v.into(), Cell::Wide(v) => v),
            Values::F32(values) => fill!(values, Cell::Real(v) => v),
            Values::F64(values) => fill!(values, Cell::Double(v) => v),
            Values::Uuid(values) => fill!(values, Cell::Uuid(v) => *v),
            Values::Strings { views, data } if self.column.ty == Type::Bytea => {
                fill!(views, Cell::Bytes(v) => view(v, data))
            }
            Values::Strings { views, data } => {
                fill!(views, Cell::Text(v) if v.is_ascii() || text::utf8(v).is_ok() => view(v, data))
            }
        }
    }

    fn finish(mut self) -> ArrayRef {
        fn primitive<T: ArrowPrimitiveType>(values: Vec<T::Native>, nulls: Option<NullBuffer>, ty: Type) -> ArrayRef {
            Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(arrow_type(ty)))
        }
        let ty = self.column.ty;
        let nulls = self.nulls.finish();
        match self.values {
            Values::Boolean(values) => Arc::new(BooleanArray::new(values.into(), nulls)),
            Values::I16(values) => primitive::<Int16Type>(values, nulls, ty),
            Values::I32(values) if ty == Type::Date => primitive::<Date32Type>(values, nulls, ty),
            Values::I32(values) => primitive::<Int32Type>(values, nulls, ty),
            Values::I64(values) if ty == Type::BigInt => primitive::<Int64Type>(values, nulls, ty),
            Values::I64(values) => primitive::<TimestampMicrosecondType>(values, nulls, ty),
            Values::I128(values) => primitive::<Decimal128Type>(values, nulls, ty),
            Values::F32(values) => primitive::<Float32Type>(values, nulls, ty),
            Values::F64(values) => primitive::<Float64Type>(values, nulls, ty),
            Values::Uuid(values) => Arc::new(FixedSizeBinaryArray::new(16, values.into_flattened().into(), nulls)),
            Values::Strings { views, mut data } => {
                data.shrink_to_fit();
                let buffers: Vec<Buffer> = if data.is_empty() { Vec::new() } else { vec![data.into()] };
                if ty == Type::Bytea {
                    // SAFETY: `view` made each view, inline or pointing into `data`, which is buffer 0.
                    Arc::new(unsafe { BinaryViewArray::new_unchecked(views.into(), buffers, nulls) })
                } else {
                    // SAFETY: as above, and `push` checked each value to be UTF-8.
                    Arc::new(unsafe { StringViewArray::new_unchecked(views.into(), buffers, nulls) })
                }
            }
        }
    }
}

/// Makes the Arrow view of a value, and appends the value to `data` if the view cannot hold it.
#[inline(always)]
pub(super) fn view(value: &[u8], data: &mut Vec<u8>) -> u128 {
    let offset = u32::try_from(data.len()).expect("a morsel is far smaller than 4 GiB");
    if value.len() > INLINE_BYTES_MAX {
        data.extend_from_slice(value);
    }
    make_view(value, 0, offset)
}
