//! The file of rows that were set aside: CSV that a spreadsheet can open safely.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use windrow_commands::render::{could_mislead, escape_formula, separated};
use windrow_formats::csv::line_of;

use super::rows::Bad;
use super::source::Source;

/// Refuses a rejects file that is also one of the inputs.
pub fn check_path(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    let is_input =
        path.canonicalize().is_ok_and(|own| inputs.iter().flat_map(|it| it.canonicalize()).any(|it| it == own));
    ensure!(!is_input, "--rejects names {path:?}, which is being imported; choose another file");
    Ok(())
}

pub struct Rejects {
    out: BufWriter<File>,
    /// The source, position and line of the last row, from which the next one's line is counted.
    last: (usize, usize, usize),
}

impl Rejects {
    pub fn create(path: &Path) -> Result<Self> {
        let mut out = BufWriter::new(File::create(path).with_context(|| format!("cannot create {path:?}"))?);
        writeln!(out, "file,line,reason,text")?;
        Ok(Self { out, last: (usize::MAX, 0, 1) })
    }

    /// Appends a bad row of the source with index `number`. Rows must come in order.
    pub fn add(&mut self, number: usize, source: &Source, Bad { span, cause }: &Bad) -> Result<()> {
        let (_, position, line) = Some(self.last).filter(|last| last.0 == number).unwrap_or((number, 0, 1));
        let (line, text) = match source.format.text() {
            Some(text) => (line + line_of(&text[position..], span.start - position) - 1, &text[span.clone()]),
            None => (span.start + 1, &[][..]),
        };
        self.last = (number, span.start, line);
        let text = String::from_utf8_lossy(text);
        let cells = [
            escape_formula(&source.name),
            line.to_string(),
            escape_formula(cause),
            escape_formula(text.trim_end_matches(['\r', '\n'])),
        ];
        writeln!(self.out, "{}", separated(cells.into_iter().map(Some), ",", could_mislead))
            .context("cannot write the rejects")
    }

    pub fn finish(mut self) -> Result<()> {
        self.out.flush().context("cannot write the rejects")
    }
}
