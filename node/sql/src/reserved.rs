//! Names that we put into syntax trees, and that the engine gives a meaning.

use sqlparser::ast;
use windrow_codec::Type;

use crate::parse;

/// Names the table that an UPDATE or DELETE changes, with its hidden key in view.
pub const TARGET_TABLE: &str = "\u{1}target";
/// Name the rows that a statement holds in memory, which have the target's columns and their [number](ORDINAL).
pub const HELD_TABLES: [&str; 2] = ["\u{1}rows", "\u{1}other rows"];
pub const ORDINAL: &str = "\u{1}number";

/// `windrow_cast(value, 'type')`, which casts by PostgreSQL's rules.
pub const CAST: &str = "windrow_cast";
/// Wraps a parameter that came with tag 5, which is a timestamp where one is wanted.
pub const UNSIGNED: &str = "windrow_unsigned";

/// The functions whose value is the transaction's time, and their types.
pub const CLOCKS: [(&str, Type); 5] = [
    ("now", Type::TimestampTz),
    ("current_timestamp", Type::TimestampTz),
    ("transaction_timestamp", Type::TimestampTz),
    ("localtimestamp", Type::Timestamp),
    ("current_date", Type::Date),
];

pub fn cast_call(operand: ast::Expr, ty: impl ToString) -> ast::Expr {
    parse::call(CAST, vec![operand, parse::text(ty)])
}
