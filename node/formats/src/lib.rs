//! The forms that values and rows have in other programs: PostgreSQL's, Arrow's and CSV. Bytes in, bytes out.

pub mod arrow;
pub mod cells;
pub mod csv;
pub mod datums;
pub mod encoding;
pub mod foreign;
pub mod postgres;
