//! Exports as CSV, TSV and JSON.

use anyhow::Result;
use windrow_codec::Value;
use windrow_codec::scbf::{Field, RowGroup};
use windrow_commands::render::{ALL_NULL, could_mislead, escape_formula, json_object, separated};

use super::{Format, Out, Sink};

/// Digits that a spreadsheet keeps of a number.
const SPREADSHEET_DIGITS_MAX: usize = 15;

struct Text<'a> {
    fields: Vec<Field>,
    format: Format,
    is_for_spreadsheet: bool,
    out: Out<'a>,
    has_rows: bool,
    /// A JSONB `null` has been written as JSON, where it looks like a NULL.
    has_json_null: bool,
}

pub(super) fn sink<'a>(
    fields: &[Field],
    format: Format,
    is_for_spreadsheet: bool,
    out: Out<'a>,
) -> Result<Box<dyn Sink + 'a>> {
    let mut text =
        Text { fields: fields.into(), format, is_for_spreadsheet, out, has_rows: false, has_json_null: false };
    match format {
        Format::Json => text.out.write_all(b"[")?,
        Format::Jsonl => {}
        _ => {
            // Without the byte-order mark, Excel takes the file for Windows-1252.
            text.out.write_all(if is_for_spreadsheet { "\u{FEFF}" } else { "" }.as_bytes())?;
            text.line(&fields.iter().map(|field| field.name.as_str().into()).collect::<Vec<_>>())?;
        }
    }
    Ok(Box::new(text))
}

/// Spells a value so that a spreadsheet shows it unchanged.
fn for_spreadsheet(value: &Value<'_>) -> String {
    let text = value.to_string();
    let is_at_risk = match value {
        Value::Boolean(truth) => return truth.to_string().to_uppercase(),
        Value::Int(_) | Value::Numeric(..) => {
            text.replace(['-', '.'], "").trim_matches('0').len() > SPREADSHEET_DIGITS_MAX
                || text.split('.').next().is_some_and(|whole| whole.len() > SPREADSHEET_DIGITS_MAX)
        }
        Value::Double(v) if v.is_finite() => false,
        Value::Real(v) if v.is_finite() => false,
        // Text such as 007, 1-2 or 1e5, which a spreadsheet would take for a number or a date.
        Value::Text(_) if text.starts_with(|c: char| c.is_ascii_digit()) => {
            text.chars().all(|c| c.is_ascii_digit() || " .,:/-+%eE".contains(c))
        }
        _ => return escape_formula(&text),
    };
    if is_at_risk { format!("'{text}") } else { text }
}

impl Text<'_> {
    fn line(&mut self, row: &[Value<'_>]) -> Result<()> {
        let cell = |value: &Value<'_>| if self.is_for_spreadsheet { for_spreadsheet(value) } else { value.to_string() };
        let cells = row.iter().map(|value| (!value.is_null()).then(|| cell(value)));
        let line = separated(cells, if self.format == Format::Tsv { "\t" } else { "," }, could_mislead);
        let mark = if row.iter().all(Value::is_null) && !self.is_for_spreadsheet { ALL_NULL } else { "" };
        Ok(write!(self.out, "{mark}{line}{}", if self.is_for_spreadsheet { "\r\n" } else { "\n" })?)
    }
}

impl Sink for Text<'_> {
    fn write(&mut self, group: &RowGroup) -> Result<()> {
        for row in 0..group.rows {
            let row = group.columns.iter().map(|cells| cells.value(row)).collect::<Result<Vec<_>, _>>()?;
            let comma = if std::mem::replace(&mut self.has_rows, true) { "," } else { "" };
            match self.format {
                Format::Json => write!(self.out, "{comma}\n{}", json_object(&self.fields, &row))?,
                Format::Jsonl => writeln!(self.out, "{}", json_object(&self.fields, &row))?,
                _ => {
                    self.line(&row)?;
                    continue;
                }
            }
            self.has_json_null |= row.iter().any(|value| matches!(value, Value::Json(json) if json == "null"));
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<()> {
        if self.has_json_null {
            eprintln!(
                "warning: JSON cannot tell a JSONB null from a NULL, which it will be imported as; the other formats can"
            );
        }
        Ok(self.out.write_all(if self.format == Format::Json { b"\n]\n" } else { b"" })?)
    }
}
