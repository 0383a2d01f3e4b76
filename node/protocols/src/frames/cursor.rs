//! Cursors. The reply to a declaration gives the row count, so the query runs to its end at once, into
//! a spool (memory, then a temporary file). A cursor thus holds no snapshot open, however slowly it is read.

use std::io::{self, BufReader, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use tempfile::SpooledTempFile;
use windrow_codec::frame::Rows;
use windrow_codec::limits::FRAME_BYTES_MAX;
use windrow_codec::{Result, SqlState};
use windrow_common::error::from_io;
use windrow_coordinator::RowSet;

use super::Output;
use super::results::put_row;
use super::session::Failure;

/// Bytes that a cursor keeps in memory. A larger one is in a file.
const MEMORY_BYTES_MAX: usize = 1 << 20;
/// Bytes of rows in one CursorBatch.
const BATCH_BYTES_MAX: usize = FRAME_BYTES_MAX - 16;
const SPOOL_BUFFER_BYTES: usize = 64 << 10;

pub struct Cursor {
    /// Each row's length as a `u32`, then its tagged values.
    spool: BufReader<SpooledTempFile>,
    remaining: u64,
}

impl Cursor {
    pub async fn fill(mut result: RowSet, dir: Arc<Path>, output: &mut Output) -> Result<Self, Failure> {
        let failed = |error: io::Error| from_io("spool a cursor", &error);
        let mut spool =
            io::BufWriter::with_capacity(SPOOL_BUFFER_BYTES, SpooledTempFile::new_in(MEMORY_BYTES_MAX, dir));
        let mut remaining = 0;
        let mut bytes = Vec::new();
        while let Some(page) = output.next_page(&mut result).await? {
            windrow_common::blocking::in_place(|| {
                (0..page.rows()).try_for_each(|row| {
                    bytes.clear();
                    put_row(&page, row, &result, &mut bytes)?;
                    if bytes.len() > BATCH_BYTES_MAX {
                        return Err(SqlState::LIMIT_EXCEEDED
                            .error("a row is too large for one frame; use QueryColumnar (0x22)"));
                    }
                    spool
                        .write_all(&(bytes.len() as u32).to_le_bytes())
                        .and_then(|()| spool.write_all(&bytes))
                        .map_err(failed)
                })
            })?;
            remaining += page.rows() as u64;
        }
        let mut spool = spool.into_inner().map_err(|error| failed(error.into_error()))?;
        spool.rewind().map_err(failed)?;
        Ok(Self { spool: BufReader::with_capacity(SPOOL_BUFFER_BYTES, spool), remaining })
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// The next `most` rows, or as many as fit a frame. After an error the cursor has lost its place.
    pub fn fetch(&mut self, most: u32) -> Result<Rows> {
        let mut count = 0;
        let mut data = Vec::new();
        let mut read = || {
            while count < most && self.remaining > 0 {
                let mut length = [0; 4];
                self.spool.read_exact(&mut length)?;
                let start = data.len();
                let end = data.len() + u32::from_le_bytes(length) as usize;
                if end > BATCH_BYTES_MAX {
                    return self.spool.seek_relative(-4);
                }
                data.resize(end, 0);
                self.spool.read_exact(&mut data[start..])?;
                count += 1;
                self.remaining -= 1;
            }
            Ok(())
        };
        windrow_common::blocking::in_place(&mut read)
            .map_err(|error| from_io("read a cursor, which is now closed", &error))?;
        Ok(Rows { count, data: data.into() })
    }
}
