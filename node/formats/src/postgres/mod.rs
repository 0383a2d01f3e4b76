//! PostgreSQL's forms of values and rows: bytes in, bytes out.

pub mod copy;
mod search;

use std::io::Write;

use windrow_codec::{Result, Value};
use windrow_values::{Datum, Type, Zone, binary};

/// The server version that is reported to PostgreSQL clients.
pub const VERSION: &str = concat!("15.0 (Windrow ", env!("CARGO_PKG_VERSION"), ")");
/// The name of the default user.
pub const USER: &str = "windrow";

/// One value of a result. That of an Arrow array is sent without being copied first.
pub enum Field<'a> {
    Stored(Value<'a>),
    Computed(&'a Datum),
}

impl Field<'_> {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Stored(Value::Null) | Self::Computed(Datum::Null))
    }

    /// Appends the value's text. It must not be NULL.
    pub fn put_text(&self, zone: Zone, out: &mut Vec<u8>) {
        match self {
            Self::Stored(Value::Text(text) | Value::Json(text)) => out.extend_from_slice(text.as_bytes()),
            Self::Stored(Value::TimestampTz(micros)) if zone != Zone::Utc => {
                Field::Computed(&Datum::TimestampTz(*micros)).put_text(zone, out)
            }
            Self::Stored(other) => write!(out, "{other}").expect("a vector takes any text"),
            Self::Computed(Datum::Int(number)) => write!(out, "{number}").expect("a vector takes any text"),
            Self::Computed(Datum::Text(text)) => out.extend_from_slice(text.as_bytes()),
            Self::Computed(Datum::Char(text, spaces)) => {
                out.extend_from_slice(text.as_bytes());
                out.resize(out.len() + *spaces as usize, b' ');
            }
            Self::Computed(other) => out.extend_from_slice(other.to_text(zone).as_bytes()),
        }
    }

    /// Appends the value's binary form, with its length.
    pub fn put_binary(&self, ty: &Type, out: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Stored(Value::Text(text)) if ty.is_string() => {
                binary::with_length(out, |out| out.extend_from_slice(text.as_bytes()))
            }
            Self::Stored(value) => binary::put(&Datum::from_stored(value.borrowed(), ty)?, ty, out),
            Self::Computed(value) => binary::put(value, ty, out),
        }
        Ok(())
    }
}
