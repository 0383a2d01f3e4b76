//! Windrow's byte formats: values, keys, native rows, frames, SCBF and row buffers.
//!
//! Bytes in, bytes out: nothing here does I/O. Every decoder answers damaged input with an
//! [`Error`], and allocates in proportion to the bytes it was given, never to a length they claim.
//! SCBF version 2 is compressed, so its reader allocates up to a limit that the caller sets.

mod cast;
mod error;
pub mod frame;
pub mod key;
pub mod limits;
pub mod row;
pub mod row_buffer;
pub mod scbf;
mod sql_state;
pub mod text;
mod types;
mod value;

pub use cast::{Rounding, rescale};
#[doc(hidden)]
pub use error::Diagnostics;
pub use error::{Error, Result};
pub use sql_state::SqlState;
pub use types::Type;
pub use value::Value;
