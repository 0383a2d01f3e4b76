//! The COPY statement, with its options checked.

use std::sync::Arc;

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, Rounding, SqlState, Type, Value};
use windrow_common::error::unsupported;
use windrow_formats::postgres::copy::{Format, Options};
use windrow_syntax::{ast, syntax_error};

use crate::Statement;

pub struct Copy {
    pub flow: Flow,
    pub options: Options,
}

pub enum Flow {
    /// With no `columns`, all of them.
    In {
        table: Vec<String>,
        columns: Vec<String>,
    },
    Out(Statement),
}

impl Copy {
    pub fn new(copy: ast::Copy, sql: &Arc<str>) -> Result<Self> {
        let flow = match copy.flow {
            ast::Flow::In { table, columns } => Flow::In { table, columns },
            ast::Flow::Out(query) => Flow::Out(Statement::of(ast::Statement::Query(query), sql, 0, Arc::default())?),
        };
        Ok(Self { flow, options: options(copy.options)? })
    }
}

fn invalid_option(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER.error(cause)
}

fn options(given: Vec<(String, String)>) -> Result<Options> {
    let format = match given.iter().find(|(name, _)| name == "format").map(|(_, format)| format.as_str()) {
        None | Some("text") => Format::Text,
        Some("csv") => Format::Csv,
        Some("binary") => Format::Binary,
        Some(other) => {
            return Err(invalid_option(format_args!("COPY's format is text, csv or binary, not {}", quoted(other))));
        }
    };
    let (delimiter, null) = if format == Format::Csv { (b',', "") } else { (b'\t', "\\N") };
    let (mut options, mut escape) =
        (Options { format, delimiter, null: null.into(), header: false, quote: b'"', escape: 0 }, None);
    for (name, value) in given {
        let byte = || match value.as_bytes() {
            [byte] if !b"\r\n".contains(byte) => Ok(*byte),
            _ => Err(invalid_option(format_args!("COPY's {name} must be one ASCII character, and no line end"))),
        };
        match (name.as_str(), format) {
            ("format" | "freeze", _) => {}
            ("encoding", _) if ["utf8", "utf-8"].contains(&value.to_ascii_lowercase().as_str()) => {}
            ("encoding", _) => return Err(unsupported("an encoding other than UTF8")),
            ("header", _) if value == "match" => return Err(unsupported("HEADER MATCH")),
            ("header", Format::Text | Format::Csv) => {
                options.header = Value::from(value).cast(Type::Boolean, Rounding::Round)? == true.into();
            }
            ("delimiter", Format::Text | Format::Csv) => options.delimiter = byte()?,
            ("null", Format::Text | Format::Csv) => options.null = value,
            ("quote", Format::Csv) => options.quote = byte()?,
            ("escape", Format::Csv) => escape = Some(byte()?),
            _ => return Err(syntax_error(format_args!("{} is no option of COPY in this format", quoted(&name)))),
        }
    }
    options.escape = escape.unwrap_or(options.quote);
    let Options { delimiter, quote, ref null, .. } = options;
    let clashes = match format {
        Format::Csv => delimiter == quote || null.as_bytes().contains(&quote),
        _ => delimiter.is_ascii_lowercase() || b"\\.0123456789".contains(&delimiter),
    };
    if clashes || null.bytes().any(|byte| [delimiter, b'\r', b'\n'].contains(&byte)) {
        return Err(invalid_option("COPY's delimiter, quote and NULL could be taken for each other or for data"));
    }
    Ok(options)
}
