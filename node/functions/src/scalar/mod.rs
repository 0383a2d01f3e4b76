//! Functions and operators that take single values, by the chapters of PostgreSQL's manual.

mod arithmetic;
pub mod arrays;
mod binary;
mod date_fields;
mod dates;
pub mod json;
mod json_changes;
mod like;
mod math;
mod network;
mod series;
mod strings;
mod system;

use windrow_codec::Result;
use windrow_values::Datum;

use crate::Rows;
use crate::registry::Registry;

pub(crate) use like::similar_as_regex;
pub(crate) use strings::offset;

pub(crate) fn register(registry: &mut Registry) {
    let chapters = [
        arithmetic::register,
        math::register,
        strings::register,
        binary::register,
        like::register,
        dates::register,
        date_fields::register,
        json::register,
        json_changes::register,
        arrays::register,
        network::register,
        series::register,
        system::register,
    ];
    chapters.iter().for_each(|register| register(registry));
}

pub(crate) fn ok(value: impl Into<Datum>) -> Result<Datum> {
    Ok(value.into())
}

pub(crate) fn rows<T: Into<Datum>>(values: impl IntoIterator<Item = T>) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(|value| Ok(value.into())).collect::<Vec<_>>().into_iter()))
}
