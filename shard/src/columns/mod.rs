//! Decoding rows and zones into Arrow's columns, for scans and for building indexes.

mod cache;
mod decode;
mod unpack;

use bytes::Bytes;
pub(crate) use cache::ColumnCache;
pub use decode::arrow_type;
pub(crate) use decode::{Decoder, decode_zone};
use windrow_codec::Type;

/// A column to read: its place in the record, and its type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub slot: usize,
    pub ty: Type,
    /// A record of one cell, which stands in where a row ends before this column. Zones know nothing
    /// of it, so such a column must have no [bound](crate::scan::Bound).
    pub missing: Option<Bytes>,
}
