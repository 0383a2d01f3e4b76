//! Parquet and SCBF as sources of rows. Their columns have types, so nothing is guessed.

use std::io::Cursor;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, RecordBatch, StringViewArray};
use arrow_cast::cast;
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::{DataType, Field as ArrowField, FieldRef, TimeUnit};
use bytes::Bytes;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use windrow_codec::Type;
use windrow_codec::scbf::{FileReader, RowGroup};
use windrow_codec::text::quoted;
use windrow_formats::cells;

use super::infer::Evidence;
use super::rows::Rows;
use super::source::{Format, Piece, Pieces};

/// Limits on a batch decoded from Parquet: its rows, and roughly its bytes.
const BATCH_ROWS_MAX: usize = 16 << 10;
const BATCH_BYTES: usize = 8 << 20;

struct Columnar {
    bytes: Bytes,
    is_parquet: bool,
    header: Vec<String>,
    types: Vec<Type>,
    rows: usize,
}

fn type_of(field: &ArrowField) -> Type {
    match field.data_type() {
        DataType::Dictionary(_, values) => type_of(&field.clone().with_data_type(DataType::clone(values))),
        DataType::UInt64 => Type::Numeric { precision: 20, scale: 0 },
        DataType::FixedSizeBinary(width) if *width != 16 => Type::Bytea,
        nested if nested.is_nested() => Type::Jsonb,
        _ => {
            windrow_formats::foreign::type_of(field).map_or(Type::Text, |ty| if ty.is_text() { Type::Text } else { ty })
        }
    }
}

/// Opens a Parquet or SCBF file. `None` if the bytes are neither.
pub fn open(bytes: &Bytes) -> Result<Option<Box<dyn Format>>> {
    let is_parquet =
        bytes.starts_with(b"PAR1") && bytes.get(4).is_some_and(|byte| *byte == 0x15 || bytes.ends_with(b"PAR1"));
    let ((header, types), rows) = if is_parquet {
        let file = ParquetRecordBatchReaderBuilder::try_new(bytes.clone())
            .context("is this Parquet file cut short or damaged?")?;
        let columns = file.schema().fields().iter().map(|field| (field.name().clone(), type_of(field)));
        (columns.unzip(), file.metadata().file_metadata().num_rows() as usize)
    } else if bytes.starts_with(b"SCBF") && bytes.get(5) == Some(&0) {
        let file = FileReader::open(Cursor::new(bytes.clone()))?;
        (file.fields().iter().map(|field| (field.name.clone(), field.kind.sql_type())).unzip(), 0)
    } else {
        return Ok(None);
    };
    Ok(Some(Box::new(Columnar { bytes: bytes.clone(), is_parquet, header, types, rows })))
}

/// Converts `array` to the Arrow type of `ty`. Nested values become JSON.
fn conformed(field: &FieldRef, array: &ArrayRef, ty: Type) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Dictionary(_, values) => conformed(field, &cast(array, values)?, ty),
        DataType::FixedSizeBinary(_) if ty == Type::Bytea => conformed(field, &cast(array, &DataType::Binary)?, ty),
        nested if nested.is_nested() => {
            let options = EncoderOptions::default().with_explicit_nulls(true);
            let mut encoder = make_encoder(field, array, &options)?;
            let json = |row| {
                let mut text = Vec::new();
                array
                    .is_valid(row)
                    .then(|| encoder.encode(row, &mut text))
                    .map(|()| String::from_utf8_lossy(&text).into_owned())
            };
            Ok(Arc::new((0..array.len()).map(json).collect::<StringViewArray>()))
        }
        from @ (DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Date64) => {
            let rounded = windrow_formats::foreign::conform(array, ty)?;
            ensure!(*cast(&rounded, from)? == **array, "it has times that are finer than its type, {ty}, can hold");
            Ok(rounded)
        }
        DataType::Duration(TimeUnit::Nanosecond) | DataType::Time64(TimeUnit::Nanosecond) => {
            let nanoseconds = cast(array, &DataType::Int64)?;
            let is_whole = nanoseconds.as_primitive::<Int64Type>().iter().flatten().all(|count| count % 1000 == 0);
            ensure!(is_whole, "it has times that are finer than a microsecond");
            Ok(windrow_formats::foreign::conform(array, ty)?)
        }
        DataType::Decimal256(_, scale) if *scale > 38 => bail!("it has more than 38 decimal places"),
        _ => Ok(windrow_formats::foreign::conform(array, ty)?),
    }
}

fn group_of(batch: &RecordBatch, types: &[Type]) -> Result<RowGroup> {
    let column = |((field, array), ty): ((&FieldRef, &ArrayRef), &Type)| {
        let array = conformed(field, array, *ty).with_context(|| format!("column {}", quoted(field.name())))?;
        Ok(cells::cells(&[&array], *ty)?)
    };
    let columns = batch.schema_ref().fields().iter().zip(batch.columns()).zip(types).map(column);
    Ok(RowGroup { rows: batch.num_rows(), columns: columns.collect::<Result<_>>()? })
}

impl Columnar {
    fn groups(&self) -> Result<Box<dyn Iterator<Item = Result<RowGroup>> + Send>> {
        if !self.is_parquet {
            let mut file = FileReader::open(Cursor::new(self.bytes.clone()))?;
            return Ok(Box::new(std::iter::from_fn(move || file.next_where(|_| true).map_err(Into::into).transpose())));
        }
        let file = ParquetRecordBatchReaderBuilder::try_new(self.bytes.clone())?;
        let types = self.types.clone();
        let widths = file.metadata().row_groups().iter().map(|group| group.total_byte_size() / group.num_rows().max(1));
        let rows = (BATCH_BYTES / widths.max().unwrap_or(1).max(1) as usize).clamp(1, BATCH_ROWS_MAX);
        Ok(Box::new(file.with_batch_size(rows).build()?.map(move |batch| group_of(&batch?, &types))))
    }
}

impl Format for Columnar {
    fn header(&self) -> &[String] {
        &self.header
    }

    fn describe(&self) -> String {
        if self.is_parquet { "Parquet" } else { "SCBF" }.into()
    }

    fn extent(&self) -> usize {
        self.rows
    }

    fn text(&self) -> Option<&[u8]> {
        None
    }

    fn pieces(&self) -> Pieces {
        let groups = self.groups().unwrap_or_else(|error| Box::new([Err(error)].into_iter()));
        let mut end = 0;
        Box::new(groups.map(move |group| {
            let start = end;
            let group = group?;
            end += group.rows;
            Ok(Piece { range: start..end, group: Some(group) })
        }))
    }

    fn types(&self) -> Option<&[Type]> {
        Some(&self.types)
    }

    fn survey(&self, _: &Piece, _: &mut [Evidence]) {}

    fn read(&self, piece: &Piece, rows: &mut Rows<'_>) {
        if let Some(group) = piece.group.as_ref().filter(|group| !rows.take_whole(group, piece.range.start)) {
            piece.range.clone().enumerate().all(|(row, position)| {
                rows.push(position..position + 1, |column| {
                    column.value(&group.columns[column.place].value(row).map_err(|error| error.to_string())?)
                })
            });
        }
    }
}
