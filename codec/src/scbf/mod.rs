//! SCBF: a stream of columnar row groups.
//!
//!   stream    = "SCBF" version:i16 column_count:i32 column* row_group* -1:i32
//!   column    = name_length:i32 name type:i32 metadata_length:i32 metadata
//!   row_group = row_count:i32 cells{column_count}
//!   cells     = length:i32 null_bitmap [length:i32 offsets] length:i32 data
//!
//! Version 2 has other row groups, whose columns are encoded, compressed and summarised:
//!
//!   row_group = row_count:i32 summaries_length:i32 summary{column_count} body{column_count}
//!
//! Either version is read into, and written from, [`Cells`] in the layout of version 1.
//!
//! The [`Writer`] fills buffers of any size and the [`Reader`] takes input split anywhere. Each
//! holds one row group at most.

mod cells;
mod decode;
mod encode;
mod field;
mod file;
mod packed;
mod reader;
mod stored;
mod summary;
mod writer;

pub use cells::{Cells, CellsBuilder, RowGroup};
pub use field::{Field, Kind};
pub use file::FileReader;
pub use reader::{Event, Reader};
pub use stored::StoredCells;
pub use summary::{BOUND_BYTES_MAX, Compression, Statistics};
pub use writer::Writer;

use crate::{Error, SqlState};

const MAGIC: &[u8; 4] = b"SCBF";
/// A reader or writer takes version 1 unless it is asked for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Version {
    One = 1,
    Two = 2,
}

const END: i32 = -1;

#[cold]
fn malformed(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(format_args!("malformed SCBF: {cause}"))
}
