//! Results as frames: tagged values in one, or SCBF in many.

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use windrow_codec::frame::{Reply, Rows, put_value};
use windrow_codec::limits::FRAME_BYTES_MAX;
use windrow_codec::scbf::{CellsBuilder, Field, RowGroup, Writer};
use windrow_codec::{Result, SqlState, Type};

use super::Output;
use super::session::Failure;
use crate::coordinator::{Page, RowSet};
use crate::doors::listener::WRITE_BYTES;
use crate::sql::{ResultColumn, arrow};

/// Bytes of SCBF in one Chunk.
const CHUNK_BYTES_MAX: usize = 1 << 20;
/// Bytes of text at which a batch is sent as several row groups.
const GROUP_BYTES_MAX: usize = 32 << 20;

pub fn names(result: &RowSet) -> Vec<String> {
    result.columns.iter().map(|column| column.name.clone()).collect()
}

/// Appends one row as tagged values. It stops short once `out` is too long for any frame.
pub fn put_row(page: &Page, row: usize, columns: &[ResultColumn], out: &mut Vec<u8>) {
    for (column, ResultColumn { ty, .. }) in columns.iter().enumerate() {
        if out.len() <= FRAME_BYTES_MAX {
            put_value(&arrow::padded(page.value(row, column, *ty), *ty), out);
        }
    }
}

/// There must be room to copy the rows into their frame. Waiting for it would only hold what others need.
fn check_memory(result: &RowSet, data: &[u8]) -> Result<()> {
    if data.len() > WRITE_BYTES && !result.is_complete() { crate::memory::check(2 * data.len()) } else { Ok(()) }
}

/// The whole result as one Result frame.
pub async fn whole(mut result: RowSet, output: &mut Output) -> Result<Reply, Failure> {
    let (columns, mut data, mut count) = (names(&result), Vec::with_capacity(256), 0u64);
    let room = FRAME_BYTES_MAX.saturating_sub(7 + columns.iter().map(|name| 2 + name.len()).sum::<usize>());
    while let Some(page) = output.next_page(&mut result).await? {
        for row in 0..page.rows() {
            let capacity = data.capacity();
            put_row(&page, row, &result.columns, &mut data);
            if data.capacity() > capacity {
                check_memory(&result, &data)?;
            }
        }
        count += page.rows() as u64;
        if data.len() > room || count > u32::MAX.into() {
            let advice =
                "the result is too large for one frame of 64 MiB; read it with a cursor (0x11) or QueryColumnar (0x22)";
            let error = match result.is_complete() {
                true => SqlState::OUTCOME_UNKNOWN
                    .error(format_args!("what the statement wrote may be stored, but {advice}")),
                false => SqlState::LIMIT_EXCEEDED.error(advice),
            };
            return Err(error.into());
        }
    }
    check_memory(&result, &data)?;
    Ok(Reply::Result { columns, rows: Rows { count: count as u32, data: data.into() } })
}

/// Sends the result as Chunks, and returns the Done that ends them.
pub async fn columnar(mut result: RowSet, group_rows: u32, output: &mut Output) -> Result<Reply, Failure> {
    let columns = result.columns.clone();
    let mut writer =
        Writer::new(&columns.iter().map(|column| Field::new(&column.name, column.ty)).collect::<Vec<_>>())?;
    let (group_rows, mut rows) = (if group_rows == 0 { usize::MAX } else { group_rows as usize }, 0);
    while let Some(page) = output.next_page(&mut result).await? {
        let mut start = 0;
        while start < page.rows() {
            let group = match &page {
                Page::Batch(batch) => next_group(&batch.slice(start, group_rows.min(page.rows() - start)), &columns)?,
                Page::Row(_) => single_row(&page, &columns)?,
            };
            start += group.rows;
            writer.push(&group)?;
            drain(&mut writer, output).await?;
        }
        rows += page.rows() as u64;
    }
    writer.finish();
    drain(&mut writer, output).await?;
    Ok(Reply::Done { rows })
}

async fn drain(writer: &mut Writer, output: &mut Output) -> Result<(), Failure> {
    while let Some(chunk) = writer.chunk(CHUNK_BYTES_MAX) {
        output.send(&Reply::Chunk(chunk)).await.map_err(Failure::Socket)?;
    }
    Ok(())
}

fn single_row(page: &Page, columns: &[ResultColumn]) -> Result<RowGroup> {
    let cells = columns.iter().enumerate().map(|(column, ResultColumn { ty, .. })| {
        let mut builder = CellsBuilder::new((*ty).into(), 1);
        builder.push(&arrow::padded(page.value(0, column, *ty), *ty)).map(|()| builder.finish())
    });
    Ok(RowGroup { rows: 1, columns: cells.collect::<Result<_>>()? })
}

/// The batch as a row group, or as many of its first rows as make one of a fair size.
fn next_group(batch: &RecordBatch, columns: &[ResultColumn]) -> Result<RowGroup> {
    let bytes = |(array, column): (&ArrayRef, &ResultColumn)| match (
        column.ty,
        array.as_string_view_opt(),
        array.as_binary_view_opt(),
    ) {
        (Type::Char(length), ..) => array.len() * length as usize,
        (_, Some(text), _) => text.lengths().map(|length| length as usize).sum(),
        (.., Some(binary)) => binary.lengths().map(|length| length as usize).sum(),
        _ => array.len() * 16,
    };
    let rows = batch.num_rows();
    if rows > 1 && batch.columns().iter().zip(columns).map(bytes).sum::<usize>() > GROUP_BYTES_MAX {
        return next_group(&batch.slice(0, rows / 2), columns);
    }
    let cells = batch.columns().iter().zip(columns).map(|(array, column)| arrow::cells(array, column.ty));
    Ok(RowGroup { rows, columns: cells.collect::<Result<_>>()? })
}
