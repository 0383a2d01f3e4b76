//! SQL as a language: parsing, the statements that we take apart ourselves, and the shortcuts that need no plan.
//! It does no I/O. The `analytics` and `interpreter` crates run queries.

mod assignment;
pub mod command;
pub mod condition;
pub mod copies;
pub mod copy;
pub mod ddl;
pub mod depth;
pub mod dml;
pub mod infer;
pub mod json;
pub mod locking;
pub mod names;
pub mod operand;
pub mod parameters;
pub mod parse;
pub mod reserved;
mod settings;
mod shape;
pub mod shortcut;
mod statement;
pub mod system;
pub mod system_tables;
pub mod system_views;
pub mod trigrams;
pub mod types;
pub mod walk;

use std::sync::Arc;

pub use assignment::Assignment;
pub use operand::Arguments;
pub use parameters::bind;
pub use settings::Settings;
pub use shape::ShapeCache;
pub use statement::{Body, Kind, PARAMETER_COUNT_MISMATCH, Parameters, Statement};
use windrow_catalog::Pinned;
use windrow_codec::{Result, Type};
use windrow_formats::postgres::types::{Oid, oid_of};

/// A column of a result.
#[derive(Clone, Debug)]
pub struct ResultColumn {
    pub name: String,
    pub ty: Type,
    /// PostgreSQL's type. If we have none like it, `ty` is that of the values which stand for it.
    pub oid: Oid,
}

impl ResultColumn {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), ty, oid: oid_of(ty) }
    }
}

/// What planning a query tells.
pub struct Description {
    pub columns: Result<Arc<[ResultColumn]>>,
    /// Types for the parameters that had none.
    pub hints: Vec<(usize, Oid)>,
    /// The tables and views that it names.
    pub reads: Vec<Pinned>,
}
