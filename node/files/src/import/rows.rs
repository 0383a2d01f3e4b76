//! Gathering the rows of one piece into a row group, and setting the bad ones aside.

use std::collections::BTreeMap;
use std::ops::Range;

use windrow_codec::Value;
use windrow_codec::scbf::{CellsBuilder, Kind, RowGroup};
use windrow_codec::text::quoted;

use super::numbers::Mark;
use super::spelling::{self, Spelling};
use super::table::{Content, Target};

/// How one file fills one column.
#[derive(Clone, Copy)]
pub struct Filling {
    /// The column's index in the file's header. `None` for a key that a JSON file lacks.
    pub place: Option<usize>,
    pub spelling: Spelling,
}

/// Builds the cells of one column.
pub struct Column<'a> {
    /// The column's index in the file's header.
    pub place: usize,
    target: &'a Target,
    spelling: Spelling,
    /// Whether SQL's own parsing reads the values as the file means them, which it does not with a decimal comma.
    is_plain: bool,
    /// Whether NOT NULL and length are checked here, since the node would refuse the whole load for one bad row.
    checks_rules: bool,
    builder: CellsBuilder,
}

impl Column<'_> {
    pub fn kind(&self) -> Kind {
        self.target.field.kind
    }

    fn null(&mut self) -> Result<(), String> {
        if self.checks_rules && self.target.not_null {
            return Err("23502 it may not be NULL".into());
        }
        self.builder.push(&Value::Null).map_err(|error| error.to_string())
    }

    /// Adds a value given as text, in its file's spelling.
    #[inline]
    pub fn text(&mut self, text: Option<&str>) -> Result<(), String> {
        let Some(text) = text else { return self.null() };
        if self.target.content != Content::AsSent {
            self.sent_as_text(text)
        } else if self.is_plain && !self.checks_rules && self.builder.push_text(text).is_ok() {
            Ok(())
        } else {
            self.unusual(text)
        }
    }

    /// Adds a value of a type that the node parses. Only its spelling is changed here.
    fn sent_as_text(&mut self, text: &str) -> Result<(), String> {
        let trimmed = text.trim();
        let is_plain_number = || (self.is_plain || !text.contains('.')) && trimmed.parse::<f64>().is_ok();
        let pushed = match self.target.content {
            _ if spelling::is_null(trimmed) => return self.null(),
            Content::Numbers if !is_plain_number() => self.spelling.push(&mut self.builder, Kind::Double, trimmed),
            _ => Some(self.builder.push_text(text)),
        };
        let refusal = || format!("22P02 {} is no number in its column's spelling", quoted(text));
        pushed.ok_or_else(refusal)?.map_err(|error| error.to_string())
    }

    /// The slow path: checks the length, and tries other spellings of NULLs, numbers, dates and booleans.
    fn unusual(&mut self, text: &str) -> Result<(), String> {
        if let Some(length) = self.target.length.filter(|length| text.trim_end_matches(' ').chars().count() > *length) {
            return Err(format!("22001 {} is longer than {length} characters", quoted(text)));
        }
        let kind = self.kind();
        let trimmed = text.trim();
        let is_plain = self.is_plain || !text.contains('.');
        let refusal = match is_plain.then(|| self.builder.push_text(text)) {
            Some(Ok(())) => return Ok(()),
            _ if spelling::is_null(trimmed) => return self.null(),
            Some(Err(error)) => error.to_string(),
            None => format!("22P02 {} is no number with a decimal comma, as others in its column are", quoted(text)),
        };
        self.spelling
            .push(&mut self.builder, kind, trimmed)
            .map_or(Err(refusal), |pushed| pushed.map_err(|error| error.to_string()))
    }

    /// Adds a JSON value that is not a string.
    pub fn literal(&mut self, json: &str) -> Result<(), String> {
        match spelling::is_number(self.target.spelled_kind()) {
            true => spelling::push_number(&mut self.builder, json).map_err(|error| error.to_string()),
            false => self.text(Some(json)),
        }
    }

    pub fn value(&mut self, value: &Value<'_>) -> Result<(), String> {
        match value {
            Value::Null => self.null(),
            Value::Text(text) => self.text(Some(text)),
            other => self.builder.push(other).map_err(|error| error.to_string()),
        }
    }
}

/// A row that cannot be loaded.
pub struct Bad {
    pub span: Range<usize>,
    pub cause: String,
}

/// The result of reading one piece.
#[derive(Default)]
pub struct Read {
    pub group: Option<RowGroup>,
    pub bad: Vec<Bad>,
    /// How many empty rows were skipped.
    pub empty: u64,
    /// The position in the file of each row of the group, if those were asked for.
    pub positions: Option<Vec<usize>>,
}

pub struct Rows<'a> {
    columns: Vec<Column<'a>>,
    rows: usize,
    /// Whether reading goes on after a bad row.
    is_lenient: bool,
    /// Why the node has refused the rows at these positions.
    refused: &'a BTreeMap<usize, String>,
    read: Read,
}

/// Stands for the place of a column that the file lacks.
const ABSENT: usize = usize::MAX;

impl<'a> Rows<'a> {
    pub fn new(
        columns: impl Iterator<Item = (&'a Target, Filling)>,
        capacity: usize,
        is_lenient: bool,
        refused: &'a BTreeMap<usize, String>,
        keeps_positions: bool,
    ) -> Self {
        let column = |(target, Filling { place, spelling }): (&'a Target, _)| Column {
            place: place.unwrap_or(ABSENT),
            target,
            spelling,
            is_plain: spelling.mark != Some(Mark::Comma),
            checks_rules: is_lenient && (target.not_null || target.length.is_some()),
            builder: CellsBuilder::new(target.field.kind, capacity),
        };
        let read = Read { positions: keeps_positions.then(Vec::new), ..Read::default() };
        Self { columns: columns.map(column).collect(), rows: 0, is_lenient, refused, read }
    }

    pub fn non_text_places(&self) -> impl Iterator<Item = usize> {
        self.columns
            .iter()
            .filter(|column| column.kind() != Kind::Text && column.place != ABSENT)
            .map(|column| column.place)
    }

    /// Adds a row, calling `fill` for each column. Like `refuse` and `skip_empty`, returns whether to go on reading.
    #[inline]
    pub fn push(&mut self, span: Range<usize>, mut fill: impl FnMut(&mut Column<'a>) -> Result<(), String>) -> bool {
        if let Some(cause) = self.refused.get(&span.start) {
            return self.refuse(span, cause.clone());
        }
        for column in &mut self.columns {
            if let Err(cause) = if column.place == ABSENT { column.null() } else { fill(column) } {
                let cause = format!("column {}: {cause}", quoted(&column.target.field.name));
                self.columns.iter_mut().for_each(|column| column.builder.truncate(self.rows));
                return self.refuse(span, cause);
            }
        }
        self.read.positions.iter_mut().for_each(|positions| positions.push(span.start));
        self.rows += 1;
        true
    }

    pub fn refuse(&mut self, span: Range<usize>, cause: String) -> bool {
        self.read.bad.push(Bad { span, cause });
        self.is_lenient
    }

    pub fn skip_empty(&mut self) -> bool {
        self.read.empty += 1;
        true
    }

    /// Takes a group as it is, if its columns are of the right kinds and no row need be looked at.
    pub fn take_whole(&mut self, group: &RowGroup, position: usize) -> bool {
        let same =
            |column: &Column<'_>| group.columns.get(column.place).filter(|it| it.kind() == column.kind()).cloned();
        let columns = if self.is_lenient { None } else { self.columns.iter().map(same).collect() };
        self.read.group = columns.map(|columns| RowGroup { rows: group.rows, columns });
        if self.read.group.is_some()
            && let Some(positions) = &mut self.read.positions
        {
            positions.extend(position..position + group.rows);
        }
        self.read.group.is_some()
    }

    pub fn finish(mut self) -> Read {
        let columns = self.columns.into_iter().map(|column| column.builder.finish());
        self.read.group.get_or_insert_with(|| RowGroup { rows: self.rows, columns: columns.collect() });
        self.read
    }
}
