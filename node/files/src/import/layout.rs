//! Finding the separator of delimited text, and the line that names its columns.

use anyhow::{Result, anyhow, bail};
use windrow_codec::scbf::Field;
use windrow_codec::text::quoted;
use windrow_formats::csv::{self, Records};

use super::Choices;
use super::infer::Evidence;
use super::names::match_columns;

/// The separators that are tried, in order of preference.
const SEPARATORS: [u8; 4] = *b",\t;|";
/// How many bytes and rows of a file are sampled, and how many of the first rows may be the header.
const SAMPLE_BYTES: usize = 256 << 10;
const SAMPLE_ROWS: usize = 200;
const TITLE_ROWS_MAX: usize = 30;

pub fn parse_separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character, or `tab`"),
    }
}

pub struct Layout {
    pub separator: u8,
    pub header: Vec<String>,
    /// The byte offset at which the data starts.
    pub first_row: usize,
    /// How many non-empty rows above the header are skipped.
    pub titles: usize,
    /// A space follows each separator of the header, so such a space is no part of a value.
    pub is_padded: bool,
}

struct Row {
    start: usize,
    end: usize,
    cells: Vec<String>,
    /// The number of cells up to the last that is not empty.
    filled: usize,
}

/// The first rows from `start` on that are not empty. One that cannot be read has no cells.
fn sample(text: &[u8], start: usize, separator: u8) -> Vec<Row> {
    let bytes = &text[start..][..csv::record_end(&text[start..], SAMPLE_BYTES, separator)];
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let Ok(mut records) = Records::new(valid.as_bytes(), separator) else { return Vec::new() };
    let mut rows = Vec::new();
    let mut fields = Vec::new();
    while rows.len() < SAMPLE_ROWS && records.position() < valid.len() {
        let from = start + records.position();
        let is_read = records.next(&mut fields).inspect_err(|_| records.skip_line()).is_ok();
        let cells: Vec<String> = if is_read {
            fields.iter().map(|field| field.as_deref().unwrap_or_default().into()).collect()
        } else {
            Vec::new()
        };
        let filled = cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1);
        rows.extend((filled > 0 || !is_read).then(|| Row {
            start: from,
            end: start + records.position(),
            cells,
            filled,
        }));
    }
    rows
}

/// Whether a row has names rather than values. Years may be names, after the first.
fn has_names(row: &Row) -> bool {
    let is_year = |cell: &str| cell.trim().parse().is_ok_and(|year: u16| (1900..=2100).contains(&year));
    let is_value = |(place, cell): &(usize, &String)| Evidence::is_value(cell) && (*place == 0 || !is_year(cell));
    let values: Vec<_> = row.cells.iter().enumerate().filter(is_value).collect();
    row.filled > 0 && values.first().is_none_or(|(place, _)| *place > 0) && 2 * values.len() < row.filled
}

/// The sample as parsed with one candidate separator.
struct Reading {
    separator: u8,
    rows: Vec<Row>,
    /// The header's index in `rows`.
    header: usize,
    /// Whether the header matches the table's columns.
    names_columns: bool,
}

impl Reading {
    fn new(separator: u8, rows: Vec<Row>, columns: &[Field], is_fixed: bool) -> Option<Self> {
        let candidates = &rows[..rows.len().min(if is_fixed { 1 } else { TITLE_ROWS_MAX })];
        let mut widths: Vec<_> = rows.iter().rev().take(rows.len().div_ceil(2)).map(|row| row.filled).collect();
        widths.sort_unstable();
        let usual = *widths.get(widths.len() / 2)?;
        let names = |row: &Row| row.filled > 0 && match_columns(&row.cells[..row.filled], columns).is_ok();
        // A title may be a column's name too.
        let matched = candidates.iter().position(|row| names(row) && row.filled >= usual);
        let is_sparse = |row: &Row| 2 * row.cells.iter().filter(|cell| !cell.trim().is_empty()).count() <= usual;
        let is_title = |row: &Row| row.filled < usual && (row.filled <= 1 || is_sparse(row) || has_label(row));
        let after_titles = candidates.iter().position(|row| !is_title(row)).filter(|place| has_names(&rows[*place]));
        let header = matched.or(candidates.iter().position(names)).or(after_titles).unwrap_or(0);
        Some(Self { separator, names_columns: names(&rows[header]), header, rows })
    }

    /// How plausible this separator is. The highest rank wins.
    fn rank(&self) -> impl Ord + use<> {
        let header = &self.rows[self.header];
        let below = &self.rows[self.header..];
        let fitting = below.iter().filter(|row| row.cells.len() >= header.filled && row.filled <= header.cells.len());
        let is_split = header.cells.len() > 1;
        let percent = 100 * fitting.count() / below.len();
        (self.names_columns && percent > 50, is_split && has_names(header), percent / 25, is_split, header.filled)
    }
}

/// Whether a row starts with a label, as in `Exported:,2024-03-04`, or is a `#` comment.
fn has_label(row: &Row) -> bool {
    row.cells.first().is_some_and(|cell| cell.starts_with('#') || cell.trim_end().ends_with(':'))
}

/// The separator that Excel's first line `sep=;` declares, and where that line ends.
fn declared_separator(text: &[u8]) -> Option<(u8, usize)> {
    let line = &text[..memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len())];
    let (word, rest) = line.strip_prefix(b"\"").unwrap_or(line).split_at_checked(4)?;
    let (separator, padding) =
        rest.split_first().filter(|(it, _)| word.eq_ignore_ascii_case(b"sep=") && it.is_ascii())?;
    padding.iter().all(|byte| byte == separator || b"\" ".contains(byte)).then_some((*separator, line.len()))
}

/// Detects the separator and the header. `columns` are the table's, or empty if it does not exist yet.
pub fn find(text: &[u8], columns: &[Field], choices: &Choices) -> Result<Layout> {
    let (declared, mut start) = declared_separator(text).map_or((None, 0), |(separator, end)| (Some(separator), end));
    if let Some(line @ 2..) = choices.header_line {
        let mut ends = memchr::memchr2_iter(b'\n', b'\r', text).filter(|end| !text[*end..].starts_with(b"\r\n"));
        start = ends.nth(line - 2).ok_or_else(|| anyhow!("it has no line {line}"))?;
    }
    let separators = choices.separator.or(declared).map_or(SEPARATORS.into(), |known| vec![known]);
    let read = |separator: &u8| {
        Reading::new(*separator, sample(text, start, *separator), columns, choices.header_line.is_some())
    };
    let Some(best) = separators.iter().rev().filter_map(read).max_by_key(Reading::rank) else {
        bail!("it is empty; its first line must name the columns");
    };
    let separator = best.separator;
    let titles = best.header;
    let header = &best.rows[best.header];
    let line = || csv::line_of(text, header.start);
    if choices.header_line == Some(0) {
        let names = columns.iter().map(|column| column.name.clone()).chain(std::iter::repeat(String::new()));
        let header = names.take(header.cells.len()).collect();
        return Ok(Layout { separator, header, first_row: start, titles, is_padded: false });
    }
    if header.cells.is_empty() {
        bail!("line {}: the header has a quote that is not closed, or text after one", line());
    }
    if choices.header_line.is_none() && !best.names_columns && !has_names(header) {
        let shown = quoted(&header.cells.join(&char::from(separator).to_string()));
        bail!(
            "line {} does not look like the columns' names: {shown}. Say which does with --header-line, 0 for none",
            line()
        );
    }
    // A separator at the end of each line makes no column.
    let width = best.rows[best.header..].iter().map(|row| row.filled.min(header.cells.len())).max().unwrap_or(1);
    let spaces = text[header.start..header.end].windows(2).filter(|pair| *pair == [separator, b' ']).count();
    let is_padded = width > 1 && spaces >= width - 1 && header.cells[1..width].iter().all(|it| it.starts_with(' '));
    Ok(Layout { separator, header: header.cells[..width].into(), first_row: header.end, titles, is_padded })
}
