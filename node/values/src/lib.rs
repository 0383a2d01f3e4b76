//! SQL's types and values, with their text, binary and stored forms.
//!
//! A [`Type`] is logical: it is what a statement sees. Each sits on one of the few physical types of
//! `windrow_codec`, so that storage need not know it. A [`Datum`] says what kind of value it is, so it can be
//! compared and printed without its type.

pub mod array;
pub mod binary;
mod datum;
pub mod inet;
mod input;
pub mod json;
pub mod numeric;
pub mod oids;
mod order;
pub mod packed;
pub mod state;
mod stored;
pub mod time;
mod types;

pub use array::Array;
pub use datum::{Datum, Named, Record};
pub use inet::Inet;
pub use numeric::Numeric;
pub use time::{Clock, DateOrder, Interval, Zone};
pub use types::{Category, Digits, Enum, Field, Reg, Type};
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};

/// Bytes in a text or a byte string that a statement computes.
pub const VALUE_BYTES_MAX: usize = 256 << 20;

pub fn unsupported(what: impl std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported"))
}

#[cold]
pub fn invalid_text(ty: &str, text: &str) -> Error {
    SqlState::INVALID_TEXT.error(format_args!("invalid input syntax for type {ty}: {}", quoted(text)))
}

#[cold]
pub fn out_of_range(ty: impl std::fmt::Display) -> Error {
    SqlState::OUT_OF_RANGE.error(format_args!("{ty} out of range"))
}

#[cold]
pub fn division_by_zero() -> Error {
    SqlState::DIVISION_BY_ZERO.error("division by zero")
}
