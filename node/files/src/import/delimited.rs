//! Delimited text, such as CSV and TSV, as a source of rows.

use std::borrow::Cow;
use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use windrow_commands::render::{ALL_NULL, count};
use windrow_formats::csv::{self, Field, Records};

use super::infer::Evidence;
use super::layout::{self, Layout};
use super::rows::Rows;
use super::source::{Format, PIECE_BYTES, Piece, Pieces};
use super::{Choices, Table};

struct Delimited {
    text: Bytes,
    layout: Layout,
}

pub fn open(text: Bytes, table: &Table, choices: &Choices) -> Result<Box<dyn Format>> {
    Ok(Box::new(Delimited { layout: layout::find(&text, &table.fields(), choices)?, text }))
}

#[inline]
fn is_blank(field: &Field<'_>) -> bool {
    field.as_deref().is_none_or(|text| text.trim_ascii_start().is_empty())
}

enum Line<'a, 'b> {
    Row(&'b [Field<'a>]),
    Empty,
    Bad(String),
}

impl Delimited {
    /// Strips the space after a separator, then any quotes that this space hid from the CSV parser.
    fn unpad(&self, field: &mut Field<'_>) {
        let Some(Cow::Borrowed(text)) = *field else { return };
        let follows_separator = self.text[text.as_ptr().addr() - self.text.as_ptr().addr() - 1] != b'"';
        if !follows_separator {
            return;
        }
        let Some(rest) = text.strip_prefix(' ') else { return };
        *field = match rest.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(inner) => Some(inner.replace("\"\"", "\"").into()),
            None => (!rest.is_empty()).then_some(rest.into()),
        };
    }

    /// Classifies a record as a row, an empty line or a bad line.
    #[inline]
    fn judge<'a, 'b>(&self, fields: &'b mut Vec<Field<'a>>, span: &Range<usize>) -> Line<'a, 'b> {
        let width = self.layout.header.len();
        let raw = || &self.text[span.clone()];
        if self.layout.is_padded {
            fields[1..].iter_mut().for_each(|field| self.unpad(field));
        }
        if fields[1..].iter().all(is_blank) {
            if is_blank(&fields[0]) && (fields.len() != width || !raw().contains(&b'"')) {
                return Line::Empty;
            }
            fields[0].take_if(|text| *text == ALL_NULL && !raw().contains(&b'"'));
        }
        match fields.split_at_checked(width) {
            Some((row, rest)) if rest.iter().all(is_blank) => Line::Row(row),
            _ => Line::Bad(format!("the header has {width} fields, but this row has {}", fields.len())),
        }
    }

    /// Calls `visit` with each record in `range` and its span of bytes, until it returns false.
    #[inline]
    fn walk(&self, mut range: Range<usize>, mut visit: impl FnMut(Range<usize>, Line<'_, '_>) -> bool) {
        while !range.is_empty() {
            let bytes = &self.text[range.clone()];
            let start = range.start;
            let separator = self.layout.separator;
            // The lines before one that is not UTF-8 are read first.
            let (mut records, bad_line) = match Records::new(bytes, separator) {
                Ok(records) => (records, None),
                Err(fault) => {
                    let from = memchr::memrchr2(b'\n', b'\r', &bytes[..fault.offset]).map_or(0, |end| end + 1);
                    let to = memchr::memchr2(b'\n', b'\r', &bytes[from..]).map_or(bytes.len(), |length| from + length);
                    let Ok(before) = Records::new(&bytes[..from], separator) else { return };
                    (before, Some((start + from..start + to, fault.cause)))
                }
            };
            let mut fields = Vec::new();
            loop {
                let from = start + records.position();
                let read = records.next(&mut fields).inspect_err(|_| records.skip_line());
                let span = from..start + records.position();
                let line = match read {
                    Ok(None) => break,
                    Ok(Some(_)) => self.judge(&mut fields, &span),
                    Err(fault) => Line::Bad(fault.cause),
                };
                if !visit(span, line) {
                    return;
                }
            }
            let Some((span, cause)) = bad_line else { return };
            range.start = span.end + csv::record_end(&self.text[span.end..range.end], 0, separator);
            if !visit(span, Line::Bad(cause)) {
                return;
            }
        }
    }
}

impl Format for Delimited {
    fn header(&self) -> &[String] {
        &self.layout.header
    }

    fn describe(&self) -> String {
        format!("text separated by {:?}", char::from(self.layout.separator))
    }

    fn remark(&self) -> Option<String> {
        let lines = count(self.layout.titles as u64, "line");
        (self.layout.titles > 0).then(|| format!("skipped {lines} above the header; --header-line names another"))
    }

    fn separator(&self) -> Option<u8> {
        Some(self.layout.separator)
    }

    fn extent(&self) -> usize {
        self.text.len()
    }

    fn text(&self) -> Option<&[u8]> {
        Some(&self.text)
    }

    fn pieces(&self) -> Pieces {
        let text = self.text.clone();
        let separator = self.layout.separator;
        let mut start = self.layout.first_row;
        Box::new(std::iter::from_fn(move || {
            let range = start..start + csv::record_end(&text[start..], PIECE_BYTES, separator);
            start = range.end;
            (!range.is_empty()).then_some(Ok(Piece { range, group: None }))
        }))
    }

    fn survey(&self, piece: &Piece, found: &mut [Evidence]) {
        self.walk(piece.range.clone(), |span, line| {
            if let Line::Row(row) = line {
                found
                    .iter_mut()
                    .zip(row)
                    .for_each(|(found, field)| found.add(field.as_deref().unwrap_or_default(), span.start));
            }
            true
        });
    }

    fn read(&self, piece: &Piece, rows: &mut Rows<'_>) {
        self.walk(piece.range.clone(), |span, line| match line {
            // Some programs quote every field, even in an empty row. Our exports never have `""` for a number.
            Line::Row(row) if row.iter().all(is_blank) && rows.non_text_places().any(|place| row[place].is_some()) => {
                rows.skip_empty()
            }
            Line::Row(row) => rows.push(span, |column| column.text(row[column.place].as_deref())),
            Line::Empty => rows.skip_empty(),
            Line::Bad(cause) => rows.refuse(span, cause),
        });
    }
}
