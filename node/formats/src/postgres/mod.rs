//! PostgreSQL's forms of values and rows: bytes in, bytes out.

pub mod array;
pub mod binary;
pub mod copy;
mod search;
pub mod types;
mod zone;

use windrow_codec::{Error, SqlState, Value};
pub use zone::{Clock, Zone};

/// The server version that is reported to PostgreSQL clients.
pub const VERSION: &str = concat!("15.0 (Windrow ", env!("CARGO_PKG_VERSION"), ")");
/// The name of the default user.
pub const USER: &str = "windrow";

/// Appends a value's text. The value must not be NULL.
pub fn put_text(value: &Value<'_>, zone: Zone, out: &mut Vec<u8>) {
    use std::io::Write;
    match value {
        Value::Text(text) | Value::Json(text) => out.extend_from_slice(text.as_bytes()),
        Value::TimestampTz(micros) if zone != Zone::Utc => out.extend_from_slice(zone.text(*micros).as_bytes()),
        other => write!(out, "{other}").expect("a vector takes any text"),
    }
}

fn unsupported(what: impl std::fmt::Display) -> Error {
    SqlState::NOT_SUPPORTED.error(format_args!("{what} is not supported"))
}
