//! The COPY statement.

use sqlparser::ast;
use windrow_codec::text::quoted;
use windrow_codec::{Result, Rounding, Type, Value};
use windrow_common::error::unsupported;
use windrow_formats::postgres::copy::{Format, Options};

use crate::Statement;
use crate::command::{Words, invalid_option};
use crate::parse::{self, quote, syntax};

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
    Out(std::sync::Arc<Statement>),
}

impl Copy {
    /// After the word COPY.
    pub fn parse(words: &mut Words<'_, '_>) -> Result<Self> {
        let out = |query: ast::Statement| Statement::of(query).map(|query| Flow::Out(query.into()));
        let flow = if words.eat("(") {
            let query = parse::statement(words.0)?;
            words.expect(") to")?;
            out(query)?
        } else {
            let (table, mut columns) = (words.dotted()?, Vec::new());
            if words.eat("(") {
                columns = words.list(Words::name)?;
                words.expect(")")?;
            }
            if words.eat("from") {
                Flow::In { table, columns }
            } else {
                words.expect("to")?;
                let spelled = |names: &[String], separator| {
                    names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(separator)
                };
                let items = if columns.is_empty() { "*".into() } else { spelled(&columns, ", ") };
                out(parse::parse(&format!("SELECT {items} FROM {}", spelled(&table, ".")))?)?
            }
        };
        if words.eat_any(&["stdin", "stdout"]).is_none() {
            return Err(unsupported("COPY with a file or program on the server (use STDIN, STDOUT or psql's \\copy)"));
        }
        words.eat("with");
        Ok(Self { flow, options: options(words)? })
    }
}

/// Either `(name value, …)` or the older words in a row.
fn options(words: &mut Words<'_, '_>) -> Result<Options> {
    let (bracketed, mut given) = (words.eat("("), Vec::new());
    while !(words.at_end() || bracketed && words.eat(")")) {
        let name = words.name()?;
        let is_bare = match name.as_str() {
            "where" | "force" | "force_quote" | "force_null" | "force_not_null" => {
                return Err(unsupported(format_args!("COPY with {}", name.to_uppercase())));
            }
            _ if bracketed => matches!(words.0.peek_token_ref().to_string().as_str(), "," | ")"),
            _ => !words.eat("as") && ["binary", "csv", "header", "freeze"].contains(&name.as_str()),
        };
        given.push(match name.as_str() {
            "binary" | "csv" if !bracketed => ("format".into(), name),
            _ => (name, if is_bare { "on".into() } else { words.value()? }),
        });
        words.eat(",");
    }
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
            _ => return Err(syntax(format_args!("{} is no option of COPY in this format", quoted(&name)))),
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
