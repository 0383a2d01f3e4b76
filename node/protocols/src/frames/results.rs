//! Results as frames: tagged values in one, or SCBF or row buffers in many.

use windrow_codec::frame::{Reply, Rows, put_value};
use windrow_codec::limits::FRAME_BYTES_MAX;
use windrow_codec::row_buffer::Layout;
use windrow_codec::scbf::{Compression, Field, Writer};
use windrow_codec::{Result, SqlState, Value};
use windrow_common::blocking::in_place_if;
use windrow_common::error::unsupported;
use windrow_coordinator::{Page, RowSet};
use windrow_formats::{arrow, postgres};
use windrow_sql::ResultColumn;
use windrow_values::{Datum, Zone};

use super::Output;
use super::groups::{BLOCKING_ROWS, Groups};
use super::session::Failure;
use crate::listener::WRITE_BYTES;

/// Bytes of SCBF in one Chunk.
const CHUNK_BYTES_MAX: usize = 1 << 20;

pub fn names(result: &RowSet) -> Vec<String> {
    result.columns.iter().map(|column| column.name.clone()).collect()
}

/// One value of a result, as frames have it.
#[inline]
pub fn value<'a>(page: &'a Page, row: usize, place: usize, column: &ResultColumn, zone: Zone) -> Result<Value<'a>> {
    let value = match page.field(row, place, &column.logical) {
        postgres::Field::Stored(value) => value,
        postgres::Field::Computed(value) => column.framed(value, zone)?,
    };
    Ok(arrow::padded(value, column.ty))
}

/// Appends one row as tagged values. It stops short once `out` is too long for any frame.
pub fn put_row(page: &Page, row: usize, result: &RowSet, out: &mut Vec<u8>) -> Result<()> {
    for (place, column) in result.columns.iter().enumerate() {
        match page.field(row, place, &column.logical) {
            _ if out.len() > FRAME_BYTES_MAX => break,
            // A tagged number is text, and so keeps its own scale.
            postgres::Field::Computed(Datum::Numeric(number)) => put_value(&number.to_string().into(), out),
            _ => put_value(&value(page, row, place, column, result.zone)?, out),
        }
    }
    Ok(())
}

/// Fails if there is no memory to copy the rows into their frame. Waiting would only hold memory that others need.
fn check_memory(result: &RowSet, data: &[u8]) -> Result<()> {
    if data.len() > WRITE_BYTES && !result.is_complete() {
        windrow_common::memory::check(2 * data.len())
    } else {
        Ok(())
    }
}

/// The error for a failure after a write may have committed. Any other would say that nothing was stored.
fn maybe_stored(cause: &str) -> windrow_codec::Error {
    SqlState::OUTCOME_UNKNOWN.error(format_args!("what the statement wrote may be stored, but {cause}"))
}

/// The whole result as one Result frame.
pub async fn whole(mut result: RowSet, output: &mut Output) -> Result<Reply, Failure> {
    let columns = names(&result);
    let mut data = Vec::with_capacity(256);
    let mut count = 0u64;
    let room = FRAME_BYTES_MAX.saturating_sub(7 + columns.iter().map(|name| 2 + name.len()).sum::<usize>());
    while let Some(page) = output.next_page(&mut result).await? {
        for row in 0..page.rows() {
            let capacity = data.capacity();
            put_row(&page, row, &result, &mut data)?;
            if data.capacity() > capacity {
                check_memory(&result, &data)?;
            }
        }
        count += page.rows() as u64;
        if data.len() > room || count > u32::MAX.into() {
            let advice =
                "the result is too large for one frame of 64 MiB; read it with a cursor (0x11) or QueryColumnar (0x22)";
            let error = match result.is_complete() {
                true => maybe_stored(advice),
                false => SqlState::LIMIT_EXCEEDED.error(advice),
            };
            return Err(error.into());
        }
    }
    check_memory(&result, &data)?;
    Ok(Reply::Result { columns, rows: Rows { count: count as u32, data: data.into() } })
}

pub fn fields(columns: &[ResultColumn]) -> Vec<Field> {
    columns.iter().map(|column| Field::new(&column.name, column.ty)).collect()
}

/// The compression that the flags of QueryColumnar ask for; `None` for SCBF version 1.
pub fn compression(flags: u8) -> Result<Option<Compression>> {
    match flags {
        0 => Ok(None),
        1 => Ok(Some(Compression::None)),
        3 => Ok(Some(Compression::Lz4)),
        5 => Ok(Some(Compression::Zstd)),
        _ => Err(unsupported(format_args!("QueryColumnar with flags {flags:#04x}"))),
    }
}

/// Sends the result as Chunks, and returns the Done that ends them.
pub async fn columnar(mut groups: Groups, how: Option<Compression>, output: &mut Output) -> Result<Reply, Failure> {
    let fields = fields(groups.columns());
    let mut writer = how.map_or_else(|| Writer::new(&fields), |how| Writer::compressing(how, &fields))?;
    while let Some(group) = groups.next(output).await? {
        in_place_if(group.rows >= BLOCKING_ROWS, || writer.push(&group))?;
        drop(group);
        drain(&mut writer, output).await?;
    }
    writer.finish();
    drain(&mut writer, output).await?;
    Ok(Reply::Done { rows: groups.rows })
}

async fn drain(writer: &mut Writer, output: &mut Output) -> Result<(), Failure> {
    while let Some(chunk) = writer.chunk(CHUNK_BYTES_MAX) {
        output.send(&Reply::Chunk(chunk)).await.map_err(Failure::Socket)?;
    }
    Ok(())
}

pub async fn send_layout(columns: &[ResultColumn], output: &mut Output) -> Result<Layout, Failure> {
    let layout = Layout::new(fields(columns))?;
    let mut frame = Vec::new();
    Reply::Layout(layout.encode()).encode(&mut frame)?;
    output.buffer.append(&mut frame);
    Ok(layout)
}

/// Sends the result as a Layout and RowBuffers, and returns the Done that ends them.
pub async fn row_buffers(mut groups: Groups, is_exact: bool, output: &mut Output) -> Result<Reply, Failure> {
    let layout = send_layout(groups.columns(), output).await?;
    while let Some(group) = groups.next(output).await? {
        let buffer = in_place_if(group.rows >= BLOCKING_ROWS, || layout.buffer(&group, is_exact));
        drop(group);
        let buffer = buffer.map_err(|error| if groups.has_written { maybe_stored(error.message()) } else { error })?;
        output.send(&Reply::RowBuffer(buffer)).await.map_err(Failure::Socket)?;
    }
    Ok(Reply::Done { rows: groups.rows })
}
