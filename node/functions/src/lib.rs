//! The registry of SQL's functions, operators, aggregates and casts, which the binder and both executors read.
//!
//! A function is one entry: its [signature](registry), and its code on single values. DataFusion runs that code row
//! by row, unless `windrow_analytics` has a vector kernel with the same answers.

mod aggregate;
pub mod cast;
mod digits;
mod format;
mod regex;
mod registry;
pub mod resolve;
mod scalar;
pub mod trigrams;

pub use aggregate::{Aggregate, State};
pub use digits::refine;
pub use registry::{Code, Function, FunctionRef, Rows, Volatility, WindowKind, all, named};
pub use scalar::arrays::{assign_element, assign_slice, element, slice};
pub use scalar::json::record_of;
use windrow_codec::{Error, Result, SqlState};
use windrow_values::{Clock, Datum, Type, VALUE_BYTES_MAX};

/// What a function may ask about the session and the catalog.
pub trait Session: Send + Sync {
    /// Runs a function whose code is [`Code::Session`].
    fn call(&self, function: &str, arguments: &[Datum]) -> Result<Datum>;

    /// Gives a value of a `reg` type, from an OID or from a name.
    fn object(&self, value: &Datum, ty: &Type) -> Result<Datum>;
}

/// What a statement's functions share.
#[derive(Clone, Copy, Default)]
pub struct Context<'a> {
    pub clock: Clock,
    /// `None` where an expression runs apart from its session: in DataFusion, a constraint or an index.
    pub session: Option<&'a dyn Session>,
}

impl<'a> Context<'a> {
    pub fn session(&self) -> Result<&'a dyn Session> {
        self.session.ok_or_else(|| windrow_values::unsupported("asking about the session or the catalog here"))
    }
}

/// What a function's code is told, besides its arguments.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub clock: Clock,
    pub result: &'a Type,
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER.error(cause)
}

/// Call before making a text or a byte string of this length.
fn check_length(bytes: usize) -> Result<()> {
    const SMALL_BYTES_MAX: usize = 4096;
    if bytes > VALUE_BYTES_MAX {
        return Err(SqlState::LIMIT_EXCEEDED.error("requested length too large: a value has at most 256 MiB"));
    }
    if bytes <= SMALL_BYTES_MAX { Ok(()) } else { windrow_common::memory::check(2 * bytes) }
}

/// Joins `parts`, as long as they are within the limit on a value.
fn join<T: AsRef<str>>(parts: impl IntoIterator<Item = T>, separator: &str) -> Result<String> {
    let mut joined = String::new();
    for (place, part) in parts.into_iter().enumerate() {
        check_length(joined.len() + separator.len() + part.as_ref().len())?;
        joined.extend([if place == 0 { "" } else { separator }, part.as_ref()]);
    }
    Ok(joined)
}
