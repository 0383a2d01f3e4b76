//! Printing query results as an aligned table, CSV or JSON.

use std::borrow::Cow;
use std::io::{IsTerminal, Write};

use anyhow::Result;
use unicode_width::UnicodeWidthStr;
use windrow_codec::Value;
use windrow_codec::scbf::{Field, Kind};
use windrow_proto::ResultStream;

/// Rows that are buffered to work out a table's column widths. Later rows are printed as they come.
const ALIGNED_ROWS_MAX: usize = 10_000;
/// Characters to which a cell is padded. A longer one just pushes its own row along.
const COLUMN_WIDTH_MAX: usize = 200;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

/// The first field of an exported row that is all NULLs, which would otherwise be an empty row.
pub const ALL_NULL: &str = "\\N";

/// Whether `c` is a control character, or one that breaks a line or changes its direction.
fn is_hazard(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
}

/// Escapes control and text-direction characters, so that data cannot drive the terminal.
pub fn escape_for_terminal(text: &str) -> Cow<'_, str> {
    if !text.contains(is_hazard) {
        return text.into();
    }
    text.chars().map(|c| if is_hazard(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Prefixes an apostrophe to text that a spreadsheet would take for a formula.
pub fn escape_formula(text: &str) -> String {
    let is_live = text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if is_live { format!("'{text}") } else { text.into() }
}

/// A number with its noun, such as "1 row" or "1,200 rows".
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Columns of text, aligned.
pub struct Table {
    /// Each column's width, and whether it is aligned to the right.
    columns: Vec<(usize, bool)>,
    /// The header and the rows buffered so far. `None` once the widths are fixed and these are printed.
    held: Option<Vec<Vec<String>>>,
}

impl Table {
    /// Each column is a title, and whether it holds numbers.
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, bool)>) -> Self {
        let (titles, columns) =
            columns.into_iter().map(|(title, right)| (escape_for_terminal(title).into_owned(), (0, right))).unzip();
        Self { columns, held: Some(vec![titles]) }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = String>, out: &mut impl Write) -> Result<()> {
        let row: Vec<_> = row.into_iter().map(|cell| escape_for_terminal(&cell).into_owned()).collect();
        let Some(held) = &mut self.held else { return self.write_row(&row, out) };
        held.push(row);
        if held.len() > ALIGNED_ROWS_MAX { self.finish(out) } else { Ok(()) }
    }

    pub fn finish(&mut self, out: &mut impl Write) -> Result<()> {
        let Some(held) = self.held.take() else { return Ok(()) };
        for (column, (width, _)) in self.columns.iter_mut().enumerate() {
            *width = held.iter().map(|row| row[column].width()).max().unwrap_or(0).min(COLUMN_WIDTH_MAX);
        }
        self.write_row(&held[0], out)?;
        writeln!(out, "{}", self.columns.iter().map(|(width, _)| "-".repeat(width + 2)).collect::<Vec<_>>().join("+"))?;
        held[1..].iter().try_for_each(|row| self.write_row(row, out))
    }

    fn write_row(&self, row: &[String], out: &mut impl Write) -> Result<()> {
        let cells = row.iter().zip(&self.columns).map(|(cell, (width, right))| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if *right { format!(" {padding}{cell} ") } else { format!(" {cell}{padding} ") }
        });
        Ok(writeln!(out, "{}", cells.collect::<Vec<_>>().join("|").trim_end())?)
    }
}

/// Joins cells into a line of CSV or TSV. An empty string is quoted, which tells it from a NULL.
pub fn separated(
    cells: impl Iterator<Item = Option<String>>,
    separator: &str,
    also_quoted: fn(&str) -> bool,
) -> String {
    let cell = |cell: Option<String>| match cell {
        Some(text) if text.is_empty() || text.contains([',', '"', '\r', '\n']) || also_quoted(&text) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        other => other.unwrap_or_default(),
    };
    cells.map(cell).collect::<Vec<_>>().join(separator)
}

/// Whether a reader that guesses the separator could take the text for several fields, or for an empty row.
pub fn could_mislead(text: &str) -> bool {
    text.trim().is_empty() || text == ALL_NULL || text.contains([';', '\t', '|'])
}

fn csv_line(cells: impl Iterator<Item = Option<String>>) -> String {
    separated(cells, ",", |_| false)
}

pub fn json_object(fields: &[Field], row: &[Value<'_>]) -> String {
    let string = |text: String| serde_json::Value::String(text).to_string();
    let members = fields.iter().zip(row).map(|(field, value)| {
        let value = match value {
            Value::Null => "null".into(),
            Value::Boolean(v) => v.to_string(),
            Value::Int(_) | Value::Numeric(..) | Value::Json(_) => value.to_string(),
            Value::Real(v) if v.is_finite() => value.to_string(),
            Value::Double(v) if v.is_finite() => value.to_string(),
            _ => string(value.to_string()),
        };
        format!("{}: {value}", string(field.name.clone()))
    });
    format!("{{{}}}", members.collect::<Vec<_>>().join(", "))
}

/// Prints a result as it arrives, and returns how many rows it had.
pub async fn print(mut result: ResultStream<'_>, format: Format, out: &mut impl Write) -> Result<u64> {
    let fields = result.fields().to_vec();
    let mut rows = 0;
    let is_number = |kind| {
        matches!(kind, Kind::SmallInt | Kind::Int | Kind::BigInt | Kind::Real | Kind::Double | Kind::Numeric { .. })
    };
    let is_plan = fields.iter().map(|field| &field.name[..]).eq(["plan_type", "plan"]);
    // Control characters are escaped only for a terminal. A pipe or a file gets the data unchanged.
    let is_terminal = std::io::stdout().is_terminal();
    let shown = |line: String| if is_terminal { escape_for_terminal(&line).into_owned() } else { line };
    let mut table = Table::new(fields.iter().map(|field| (&field.name[..], is_number(field.kind))));
    match format {
        Format::Table => {}
        Format::Csv => writeln!(out, "{}", shown(csv_line(fields.iter().map(|field| Some(field.name.clone())))))?,
        Format::Json => write!(out, "[")?,
    }
    while let Some(group) = result.next().await? {
        for row in 0..group.rows {
            let row = group.columns.iter().map(|cells| cells.value(row)).collect::<Result<Vec<_>, _>>()?;
            match format {
                Format::Table if is_plan => {
                    let mut title = row[0].to_string();
                    for line in row[1].to_string().lines() {
                        table.push([std::mem::take(&mut title), line.into()], out)?;
                    }
                }
                Format::Table => table.push(row.iter().map(Value::to_string), out)?,
                Format::Csv => writeln!(
                    out,
                    "{}",
                    shown(csv_line(row.iter().map(|value| (!value.is_null()).then(|| value.to_string()))))
                )?,
                Format::Json => {
                    write!(out, "{}\n  {}", if rows == 0 { "" } else { "," }, shown(json_object(&fields, &row)))?
                }
            }
            rows += 1;
        }
    }
    match format {
        Format::Table => table.finish(out)?,
        Format::Csv => {}
        Format::Json => writeln!(out, "{}]", if rows == 0 { "" } else { "\n" })?,
    }
    Ok(rows)
}
