//! Conversions between Arrow arrays and SCBF cells, a whole buffer at a time.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{ByteViewType, Date32Type};
use arrow_array::{
    Array, ArrayRef, BinaryArray, BinaryViewArray, GenericByteViewArray, StringArray, StringViewArray, make_array,
};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow_data::ArrayData;
use arrow_schema::ArrowError;
use bytes::Bytes;
use windrow_codec::scbf::{Cells, Kind};
use windrow_codec::text::DAY_MICROS;
use windrow_codec::{Result, Type};

/// The longest value that Arrow stores inline in a view.
const INLINE_BYTES: usize = 12;

/// Roughly how many bytes `array` takes as cells of type `ty`.
pub fn size(array: &ArrayRef, ty: Type) -> usize {
    let lengths = |views: &[u128]| views.iter().map(|view| 4 + *view as u32 as usize).sum::<usize>();
    let padding = if let Type::Char(length) = ty { array.len() * length as usize } else { 0 };
    match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(text), _) => lengths(text.views()).max(padding),
        (_, Some(binary)) => lengths(binary.views()),
        _ => array.len() * Kind::from(ty).width().unwrap_or(0),
    }
}

/// Concatenates arrays of the Arrow type of `ty` into cells. A single array is not copied if it
/// has no NULLs and the layouts agree.
pub fn cells(arrays: &[&ArrayRef], ty: Type) -> Result<Cells> {
    let kind = Kind::from(ty);
    let rows = arrays.iter().map(|array| array.len()).sum::<usize>();
    let mut nulls = BooleanBufferBuilder::new(rows);
    for array in arrays {
        match array.nulls() {
            Some(valid) => nulls.append_buffer(&!valid.inner()),
            None => nulls.append_n(array.len(), false),
        }
    }
    let nulls = Bytes::copy_from_slice(&nulls.as_slice()[..rows.div_ceil(8)]);
    let Some(width) = kind.width() else {
        let mut strings = Strings { offsets: Vec::with_capacity(rows + 1), data: Vec::new() };
        strings.offsets.push([0; 4]);
        strings.data.reserve(arrays.iter().map(|array| size(array, ty)).sum::<usize>() + 16);
        for array in arrays {
            match ty {
                Type::Bytea => strings.extend(array.as_binary_view(), 0),
                Type::Char(length) => strings.extend(array.as_string_view(), length as usize),
                _ => strings.extend(array.as_string_view(), 0),
            }
        }
        return Cells::new(kind, rows, nulls, strings.offsets.into_flattened().into(), strings.data.into());
    };
    let values = |array: &ArrayRef| {
        let data = array.to_data();
        ScalarBuffer::<u8>::new(data.buffers()[0].clone(), data.offset() * width, array.len() * width)
    };
    if let ([array], false) = (arrays, matches!(ty, Type::Boolean | Type::Date | Type::Uuid))
        && array.null_count() == 0
    {
        return Cells::new(kind, rows, nulls, Bytes::new(), Bytes::from_owner(values(array)));
    }
    let mut data = Vec::with_capacity(rows * width);
    for array in arrays {
        let start = data.len();
        let millis = |days: &i32| (i64::from(*days) * (DAY_MICROS / 1000)).to_le_bytes();
        match ty {
            Type::Boolean => data.extend(array.as_boolean().values().iter().map(u8::from)),
            Type::Date => data.extend(array.as_primitive::<Date32Type>().values().iter().flat_map(millis)),
            _ => data.extend_from_slice(&values(array)),
        }
        if ty == Type::Uuid {
            data[start..].as_chunks_mut::<16>().0.iter_mut().for_each(|uuid| uuid.reverse());
        }
        // Arrow leaves arbitrary bytes under a NULL, perhaps a value that the query has hidden, so they are zeroed.
        if let Some(valid) = array.nulls() {
            (!valid.inner()).set_indices().for_each(|row| data[start + row * width..][..width].fill(0));
        }
    }
    Cells::new(kind, rows, nulls, Bytes::new(), data.into())
}

/// Converts cells that a node has made back to an Arrow array.
pub fn array(cells: &Cells) -> Result<ArrayRef, ArrowError> {
    let ty = cells.kind().sql_type();
    let rows = cells.rows();
    let data = &cells.data()[..];
    let nulls = BooleanBuffer::new(cells.nulls().clone().into(), 0, rows);
    let nulls = Some(NullBuffer::new(!&nulls)).filter(|nulls| nulls.null_count() > 0);
    let offsets = || OffsetBuffer::new(Buffer::from_slice_ref(&cells.offsets()[..]).into());
    let values = match ty {
        Type::Bytea => {
            return Ok(Arc::new(BinaryViewArray::from(&BinaryArray::try_new(offsets(), data.into(), nulls)?)));
        }
        Type::Text | Type::Jsonb => {
            return Ok(Arc::new(StringViewArray::from(&StringArray::try_new(offsets(), data.into(), nulls)?)));
        }
        Type::Boolean => Buffer::from_iter(data.iter().map(|byte| *byte != 0)),
        Type::Date => {
            data.as_chunks().0.iter().map(|it| (i64::from_le_bytes(*it) / (DAY_MICROS / 1000)) as i32).collect()
        }
        Type::Uuid => data.chunks(16).flat_map(|uuid| uuid.iter().rev()).copied().collect(),
        _ => Buffer::from_slice_ref(data),
    };
    Ok(make_array(ArrayData::builder(super::arrow::arrow_type(ty)).len(rows).add_buffer(values).nulls(nulls).build()?))
}

struct Strings {
    offsets: Vec<[u8; 4]>,
    data: Vec<u8>,
}

impl Strings {
    /// Appends the array's values, each padded with spaces to `characters`.
    fn extend<T: ByteViewType + ?Sized>(&mut self, array: &GenericByteViewArray<T>, characters: usize) {
        let data = &mut self.data;
        let buffers = array.data_buffers();
        let valid = array.nulls();
        for (row, view) in array.views().iter().enumerate() {
            if valid.is_none_or(|valid| valid.is_valid(row)) {
                let start = data.len();
                let length = *view as u32 as usize;
                // A copy of fixed length is far quicker.
                if length <= INLINE_BYTES {
                    data.extend_from_slice(&(view >> 32).to_le_bytes());
                    data.truncate(start + length);
                } else {
                    data.extend_from_slice(&buffers[(view >> 64) as u32 as usize][(view >> 96) as usize..][..length]);
                }
                if characters > 0 {
                    let is_ascii = length <= INLINE_BYTES && view >> 32 & u128::from_le_bytes([0x80; 16]) == 0;
                    let continuing = || data[start..].iter().filter(|byte| **byte & 0xC0 == 0x80).count();
                    let end = start + length.max(characters + if is_ascii { 0 } else { continuing() });
                    while data.len() < end {
                        data.extend_from_slice(&[b' '; 16]);
                    }
                    data.truncate(end);
                }
            }
            self.offsets.push((data.len() as u32).to_le_bytes());
        }
    }
}
