//! Exports as Parquet.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_cast::cast;
use arrow_schema::{DataType, Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;
use windrow_codec::scbf::{Field, RowGroup};
use windrow_formats::{arrow, cells};

use super::{Out, Sink};

/// A row group is held in memory until it has this many bytes.
const GROUP_BYTES_MAX: usize = 64 << 20;

struct Parquet<'a> {
    writer: ArrowWriter<Out<'a>>,
    schema: SchemaRef,
}

pub(super) fn sink<'a>(fields: &[Field], out: Out<'a>) -> Result<Box<dyn Sink + 'a>> {
    let field = |field: &Field| {
        let field = arrow::field(&field.name, field.kind.sql_type(), true);
        // Readers take their Arrow types from the file, and many do not know the view types.
        match field.data_type() {
            DataType::Utf8View => field.with_data_type(DataType::Utf8),
            DataType::BinaryView => field.with_data_type(DataType::Binary),
            _ => field,
        }
    };
    let schema = Arc::new(Schema::new(fields.iter().map(field).collect::<Vec<_>>()));
    let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default())).build();
    let writer = ArrowWriter::try_new(out, schema.clone(), Some(properties))?;
    Ok(Box::new(Parquet { writer, schema }))
}

impl Sink for Parquet<'_> {
    fn write(&mut self, group: &RowGroup) -> Result<()> {
        let arrays = group
            .columns
            .iter()
            .zip(self.schema.fields())
            .map(|(it, field)| cast(&cells::array(it)?, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(group.rows));
        self.writer.write(&RecordBatch::try_new_with_options(
            self.schema.clone(),
            arrays.collect::<Result<_, _>>()?,
            &options,
        )?)?;
        if self.writer.memory_size() > GROUP_BYTES_MAX {
            self.writer.flush()?;
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(self.writer.close().map(drop)?)
    }
}
