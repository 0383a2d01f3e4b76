//! SQL: parsing, the shortcuts for statements that go by key, and DataFusion for the rest.

pub mod arrow;
pub mod ddl;
pub mod dml;
mod engine;
mod names;
mod operand;
mod parameters;
mod parse;
mod shape;
pub mod shortcut;
mod statement;
mod walk;

pub use engine::{Batches, Engine, Scope, Work};
pub use operand::Arguments;
pub use parameters::bind;
pub use shape::ShapeCache;
pub use statement::{PARAMETER_COUNT_MISMATCH, Statement};
use windrow_codec::Type;

/// A column of a result.
#[derive(Clone, Debug)]
pub struct ResultColumn {
    pub name: String,
    pub ty: Type,
}
