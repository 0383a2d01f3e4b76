//! Syntax trees. Names are already folded to lower case, unless they were quoted.

mod definition;
mod expr;
mod query;
mod statement;

pub use definition::*;
pub use expr::*;
pub use query::*;
pub use statement::*;

/// The parts of a dotted name.
pub type Name = Vec<String>;

/// Bytes of the text that was parsed.
pub type Span = std::ops::Range<usize>;
