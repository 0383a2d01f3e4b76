//! Arrow batches between nodes: the schema in Arrow's own form, and then an SCBF stream of version 2.
//!
//! Numbers and text travel as SCBF's own columns. Anything else, such as the lists that a partial
//! aggregate keeps, travels as an Arrow column.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use windrow_codec::scbf::{Cells, Event, Field, Kind, Reader, RowGroup, Version, Writer};
use windrow_codec::{Result, Type};
use windrow_rpc::wire::{Packets, garbled, next_packet};

use crate::job::Job;

const CHUNK_BYTES_MAX: usize = 1 << 20;
/// A batch with more text than this goes as several row groups.
const GROUP_BYTES_MAX: usize = 32 << 20;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

fn native_type(data_type: &DataType) -> Option<Type> {
    Some(match *data_type {
        DataType::Int16 => Type::SmallInt,
        DataType::Int32 => Type::Int,
        DataType::Int64 => Type::BigInt,
        DataType::Float32 => Type::Real,
        DataType::Float64 => Type::Double,
        DataType::Decimal128(precision, scale @ 0..) if scale as u8 <= precision => {
            Type::Numeric { precision, scale: scale as u8 }
        }
        DataType::Utf8View => Type::Text,
        _ => return None,
    })
}

fn ipc(schema: &Schema, batch: Option<&RecordBatch>) -> Result<Bytes, ArrowError> {
    let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
    batch.map_or(Ok(()), |batch| writer.write(batch))?;
    Ok(writer.into_inner()?.into())
}

fn cells(array: &ArrayRef) -> Result<Cells> {
    if let Some(ty) = native_type(array.data_type()) {
        return windrow_formats::cells::cells(&[array], ty);
    }
    // A view would bring all of the buffers that it points into.
    let array = array.as_binary_view_opt().map_or_else(|| array.clone(), |views| Arc::new(views.gc()));
    let batch = RecordBatch::try_from_iter([("", array)]).map_err(garbled)?;
    let (rows, data) = (batch.num_rows(), ipc(&batch.schema(), Some(&batch)).map_err(garbled)?);
    Cells::new(Kind::Arrow, rows, vec![0; rows.div_ceil(8)].into(), Bytes::new(), data)
}

fn array(cells: &Cells) -> Result<ArrayRef, ArrowError> {
    if cells.kind() != Kind::Arrow {
        return windrow_formats::cells::array(cells);
    }
    let batch = StreamReader::try_new(&cells.data()[..], None)?.next().transpose()?;
    let column = batch.and_then(|batch| batch.columns().first().cloned());
    column.ok_or_else(|| ArrowError::IpcError("an Arrow column is empty".into()))
}

fn write(writer: &mut Writer, batch: &RecordBatch, chunks: &mut Vec<Bytes>) -> Result<()> {
    let bytes = |array: &ArrayRef| match (array.as_string_view_opt(), array.as_binary_view_opt()) {
        (Some(text), _) => text.total_buffer_bytes_used(),
        (_, Some(binary)) => binary.total_buffer_bytes_used(),
        _ => 0,
    };
    let rows = batch.num_rows();
    if rows > 1 && batch.columns().iter().map(bytes).sum::<usize>() > GROUP_BYTES_MAX {
        write(writer, &batch.slice(0, rows / 2), chunks)?;
        return write(writer, &batch.slice(rows / 2, rows - rows / 2), chunks);
    }
    writer.push(&RowGroup { rows, columns: batch.columns().iter().map(cells).collect::<Result<_>>()? })?;
    chunks.extend(std::iter::from_fn(|| writer.chunk(CHUNK_BYTES_MAX)));
    Ok(())
}

pub fn encode(schema: SchemaRef, batches: Batches) -> Packets {
    let field = |data_type| Field { name: String::new(), kind: native_type(data_type).map_or(Kind::Arrow, Kind::from) };
    let fields: Vec<_> = schema.fields().iter().map(|arrow| field(arrow.data_type())).collect();
    let mut writer = match Writer::of_version(Version::Two, &fields) {
        Ok(writer) => writer,
        Err(error) => return stream::iter([Err(error)]).boxed(),
    };
    let groups = batches.map_ok(Some).chain(stream::iter([Ok(None)])).map(move |batch| {
        let mut chunks = Vec::new();
        match batch? {
            Some(batch) if batch.num_rows() == 0 => {}
            Some(batch) => write(&mut writer, &batch, &mut chunks)?,
            None => {
                writer.finish();
                chunks.extend(std::iter::from_fn(|| writer.chunk(CHUNK_BYTES_MAX)));
            }
        }
        Ok::<_, windrow_codec::Error>(stream::iter(chunks).map(Ok))
    });
    stream::iter([ipc(&schema, None).map_err(garbled)]).chain(groups.try_flatten()).boxed()
}

struct Decoder {
    packets: Packets,
    schema: SchemaRef,
    reader: Reader,
    chunk: Bytes,
}

impl Decoder {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        loop {
            match self.reader.read(&mut self.chunk)? {
                Some(Event::Group(group)) => {
                    let arrays = group.columns.iter().map(array).collect::<Result<_, _>>();
                    let options = RecordBatchOptions::new().with_row_count(Some(group.rows));
                    let batch = arrays
                        .and_then(|arrays| RecordBatch::try_new_with_options(self.schema.clone(), arrays, &options));
                    return Ok(Some((batch.map_err(garbled)?, self)));
                }
                Some(Event::End) => return self.packets.try_next().await.map(|_| None),
                Some(_) => {}
                None => self.chunk = next_packet(&mut self.packets).await?,
            }
        }
    }
}

/// Counts the bytes towards `job`.
pub fn decode(packets: Packets, job: Arc<Job>) -> Batches {
    let mut packets =
        packets.inspect_ok(move |packet| _ = job.bytes_moved.fetch_add(packet.len() as u64, Relaxed)).boxed();
    let opened = async move {
        let schema = StreamReader::try_new(&next_packet(&mut packets).await?[..], None).map_err(garbled)?.schema();
        let decoder = Decoder { packets, schema, reader: Reader::up_to(Version::Two), chunk: Bytes::new() };
        Ok::<_, windrow_codec::Error>(stream::try_unfold(decoder, Decoder::next))
    };
    stream::once(opened).try_flatten().boxed()
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{
        BinaryViewArray, BooleanArray, Decimal128Array, Float64Array, ListArray, StringViewArray, UInt64Array,
    };
    use datafusion::arrow::datatypes::Int32Type;

    use super::*;

    #[tokio::test]
    async fn any_arrow_type_survives_the_trip_and_a_cut_stream_is_an_error() {
        let long = "text too long to be kept in its view";
        let columns: [ArrayRef; 7] = [
            Arc::new(Float64Array::from(vec![Some(0.0), Some(-0.0), None, Some(f64::NAN)])),
            Arc::new(Decimal128Array::from(vec![1, 2, i128::MAX, -4])),
            Arc::new(StringViewArray::from(vec![Some(""), None, Some(long), Some("é")])),
            Arc::new(BinaryViewArray::from(vec![None, Some(long.as_bytes()), Some(b""), None])),
            Arc::new(UInt64Array::from(vec![0, 1, u64::MAX, 3])),
            Arc::new(BooleanArray::from(vec![None, Some(true), Some(false), None])),
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([
                Some(vec![]),
                None,
                Some(vec![None, Some(2)]),
                None,
            ])),
        ];
        let whole = RecordBatch::try_from_iter(columns.map(|column| ("c", column))).unwrap();
        for sent in [vec![whole.clone(), whole.slice(1, 2)], vec![whole.project(&[]).unwrap()]] {
            let packets = encode(sent[0].schema(), stream::iter(sent.clone()).map(Ok).boxed());
            let packets: Vec<_> = packets.try_collect().await.unwrap();
            let receive = |packets: &[Bytes]| decode(stream::iter(packets.to_vec()).map(Ok).boxed(), Arc::default());
            assert_eq!(receive(&packets).try_collect::<Vec<_>>().await.unwrap(), sent);
            assert!(receive(&packets[..packets.len() - 1]).try_collect::<Vec<_>>().await.is_err());
        }
    }
}
