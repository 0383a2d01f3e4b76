//! What a statement means, and how to run it: the binder, its plans and their rewriting, and changes to the schema.
//! It does no I/O. The `interpreter` and `analytics` crates run plans.

pub mod access;
mod arguments;
pub mod bind;
pub mod checks;
pub mod copy;
pub mod ddl;
pub mod eval;
pub mod explain;
pub mod expr;
pub mod indexes;
mod key_parameters;
pub mod plan;
pub mod prepared;
mod result_column;
pub mod rewrite;
mod settings;
mod statement;
pub mod stored_value;
pub mod system;
pub mod unique;

pub use arguments::{Class, PARAMETER_COUNT_MISMATCH, Parameters};
pub use result_column::ResultColumn;
pub use settings::{Executor, Isolation, Settings, Spread};
pub use statement::{Body, Statement, StatementCache};
