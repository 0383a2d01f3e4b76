//! The commands that load files into tables and write tables to files. They are clients like any other.

pub mod export;
pub mod import;
