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
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub slot: usize,
    pub ty: Type,
    /// A one-cell record with the value for rows that end before this column. Zone bounds do not cover
    /// that value, so such a column must have no [bound](crate::scan::Bound).
    pub missing: Option<Bytes>,
}
