//! SQL: parsing, the shortcuts for statements that go by key, and DataFusion for the rest.

pub mod arrow;
pub mod cells;
pub mod command;
mod condition;
pub mod copy;
pub mod ddl;
mod depth;
pub mod dml;
mod engine;
pub mod find;
mod given;
pub mod infer;
mod json;
pub mod locking;
mod names;
mod operand;
mod parameters;
pub mod parse;
mod shape;
pub mod shortcut;
mod statement;
pub mod system;
pub mod trigrams;
mod walk;

pub use engine::{Batches, Checker, Drafts, Engine, Scope, TableDraft, Work};
pub use given::Given;
pub use operand::Arguments;
pub use parameters::bind;
pub use shape::ShapeCache;
pub use statement::{Body, Kind, PARAMETER_COUNT_MISMATCH, Parameters, Statement};
use windrow_codec::Type;

use crate::postgres::types::{Oid, oid_of};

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
