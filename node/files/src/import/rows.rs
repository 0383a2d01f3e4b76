//! Gathering the rows of one piece into a row group, and setting the bad ones aside.

use std::collections::BTreeMap;
use std::ops::Range;

use windrow_codec::Value;
use windrow_codec::scbf::{CellsBuilder, Kind, RowGroup};
use windrow_codec::text::quoted;

use super::numbers::Mark;
use super::spelling::{self, Spelling};
use super::table::Target;

/// How one file fills one column.
#[derive(Clone, Copy)]
pub struct Filling {
    /// In the file's header. `None` for a key that a JSON file lacks.
    pub place: Option<usize>,
    pub spelling: Spelling,
}

pub struct Column<'a> {
    pub place: usize,
    target: &'a Target,
    spelling: Spelling,
    /// What SQL would read is what the file means.
    is_plain: bool,
    /// The node would refuse the whole load for what breaks the target's rules.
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

    /// A value that is spelled as its file spells them.
    #[inline]
    pub fn text(&mut self, text: Option<&str>) -> Result<(), String> {
        let Some(text) = text else { return self.null() };
        if self.is_plain && !self.checks_rules && self.builder.push_text(text).is_ok() {
            Ok(())
        } else {
            self.unusual(text)
        }
    }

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

    /// A value of JSON's own that is not a string.
    pub fn literal(&mut self, json: &str) -> Result<(), String> {
        match spelling::is_number(self.kind()) {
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

pub struct Bad {
    pub span: Range<usize>,
    pub cause: String,
}

/// What a piece came to.
#[derive(Default)]
pub struct Read {
    pub group: Option<RowGroup>,
    pub bad: Vec<Bad>,
    pub empty: u64,
    /// Of each row of the group, if they were asked for.
    pub positions: Option<Vec<usize>>,
}

pub struct Rows<'a> {
    columns: Vec<Column<'a>>,
    rows: usize,
    /// Reading goes on after a bad row.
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

    /// This and the next two say whether to go on.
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
