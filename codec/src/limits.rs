//! Ceilings that the formats enforce.

/// Bytes in a frame, its type byte included. A node holds one frame for each connection.
pub const FRAME_BYTES_MAX: usize = 64 << 20;
/// Bytes in a stored row, so that any row fits a frame even as hexadecimal text.
pub const ROW_BYTES_MAX: usize = 16 << 20;
/// Bytes in an encoded key. Segment indexes keep one key for each block.
pub const KEY_BYTES_MAX: usize = 4096;
/// Columns in a table or a result, as in PostgreSQL.
pub const COLUMNS_MAX: usize = 1600;
/// Bytes in a column's name or metadata on the wire.
pub const NAME_BYTES_MAX: usize = u16::MAX as usize;
/// Bytes in an SCBF row group, which a reader holds whole.
pub const ROW_GROUP_BYTES_MAX: usize = 256 << 20;
/// Levels of arrays and objects in a JSONB value.
pub const JSON_DEPTH_MAX: usize = 100;
/// Digits in a NUMERIC: what a 128-bit integer holds.
pub const NUMERIC_DIGITS_MAX: u8 = 38;
