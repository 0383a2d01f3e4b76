//! Reads an SCBF stream from a file, seeking past skipped groups and columns without reading them.

use std::io::{self, Read, Seek};

use bytes::Bytes;

use super::{Event, Field, Reader, RowGroup, Statistics, Version, malformed};
use crate::{Error, Result, SqlState};

/// Reads the row groups of either version in any order.
#[derive(Debug)]
pub struct FileReader<F> {
    file: F,
    reader: Reader,
    fields: Vec<Field>,
    /// The file offset of each row group reached so far.
    starts: Vec<u64>,
    position: u64,
}

fn failed(error: io::Error) -> Error {
    SqlState::IO_ERROR.error(format_args!("cannot read SCBF: {error}"))
}

impl<F: Read + Seek> FileReader<F> {
    /// The stream begins at the file's present position.
    pub fn open(mut file: F) -> Result<Self> {
        let reader = Reader::up_to(Version::Two);
        let position = file.stream_position().map_err(failed)?;
        let mut opened = Self { file, reader, fields: Vec::new(), starts: Vec::new(), position };
        if let Event::Header(fields) = opened.event()? {
            opened.fields = fields;
        }
        Ok(opened)
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// Leaves this column out of every later group.
    pub fn skip_column(&mut self, column: usize) {
        self.reader.skip_column(column);
    }

    /// Moves to row group `group`, counted from 0. To reach one not yet visited, it skips the data of those between.
    pub fn seek(&mut self, group: usize) -> Result<()> {
        let known = group.min(self.starts.len() - 1);
        self.position = self.file.seek(io::SeekFrom::Start(self.starts[known])).map_err(failed)?;
        self.reader.resume_at(known);
        self.reader.skip_groups(group - known);
        Ok(())
    }

    /// The next group, or `None` at the end. Version 2 passes over groups whose statistics `wanted` refuses.
    pub fn next_where(&mut self, mut wanted: impl FnMut(&[Statistics]) -> bool) -> Result<Option<RowGroup>> {
        while !self.reader.is_finished() {
            match self.event()? {
                Event::Group(group) => return Ok(Some(group)),
                Event::Statistics(columns) if !wanted(&columns) => self.reader.skip_groups(1),
                _ => {}
            }
        }
        Ok(None)
    }

    fn event(&mut self) -> Result<Event> {
        loop {
            let (unwanted, wanted) = self.reader.take_demand();
            let mut piece = Vec::new();
            if unwanted > 0 {
                self.file.seek_relative(unwanted as i64).map_err(failed)?;
            }
            if (&mut self.file).take(wanted as u64).read_to_end(&mut piece).map_err(failed)? < wanted {
                return Err(malformed("the file ends before its stream does"));
            }
            self.position += (unwanted + wanted) as u64;
            let event = self.reader.read(&mut Bytes::from(piece))?;
            if self.reader.next_group() == Some(self.starts.len()) {
                self.starts.push(self.position);
            }
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }
}
