//! A file to import: its header, and its rows in pieces that can be parsed side by side.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;

use super::csv::{self, Fault, Field, Records};

/// Bytes of a file in one piece, which becomes one row group.
const PIECE_BYTES: usize = 1 << 20;

pub struct Source {
    pub name: String,
    pub header: Vec<String>,
    bytes: Bytes,
    separator: u8,
    first_row: usize,
}

fn map(path: &Path) -> std::io::Result<Bytes> {
    let mut file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })?;
    // A pipe can be read only once, and a new table's types take a pass of their own.
    if !file.metadata()?.is_file() {
        let mut copy = tempfile::tempfile()?;
        std::io::copy(&mut file, &mut copy)?;
        file = copy;
    }
    // SAFETY: we only read it, and the docs say that a file must not change while it is imported.
    Ok(Bytes::from_owner(unsafe { memmap2::Mmap::map(&file) }?))
}

impl Source {
    pub fn open(path: &Path) -> Result<Arc<Self>> {
        let name = path.display().to_string();
        let mut bytes = map(path).with_context(|| format!("cannot read {name}"))?;
        match &bytes[..] {
            [0xEF, 0xBB, 0xBF, ..] => bytes = bytes.slice(3..),
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [0, ..] | [_, 0, ..] => {
                bail!("{name} is UTF-16 or not text; save it as UTF-8 CSV")
            }
            [0x1F, 0x8B, ..]
            | [0x28, 0xB5, 0x2F, 0xFD, ..]
            | [b'P', b'K', 3, 4, ..]
            | [b'P', b'A', b'R', b'1', 0x15, ..] => {
                bail!("{name} is compressed, a spreadsheet or Parquet; import reads plain CSV")
            }
            _ => {}
        }
        let Some(start) = bytes.iter().position(|byte| !matches!(byte, b'\r' | b'\n')) else {
            bail!("{name} is empty; its first line must name the columns");
        };
        let header_with = |separator| {
            let end = start + csv::record_end(&bytes[start..], 0, separator);
            let mut fields = Vec::new();
            Records::new(&bytes[start..end], separator)?.next(&mut fields)?;
            Ok((
                fields.into_iter().map(|field| field.unwrap_or_default().into_owned()).collect::<Vec<_>>(),
                separator,
                end,
            ))
        };
        // Of the usual separators, the one that cuts the header into most; a comma if they tie.
        let best = [b'|', b';', b'\t', b',']
            .map(header_with)
            .into_iter()
            .max_by_key(|read| read.as_ref().map_or(1, |(names, ..)| names.len()));
        let located = |fault: Fault| anyhow!("{name}, line {}: {}", csv::line_of(&bytes, start), fault.cause);
        let (header, separator, first_row) = best.expect("there are four").map_err(located)?;
        Ok(Arc::new(Self { name, header, bytes, separator, first_row }))
    }

    pub fn row_bytes(&self) -> u64 {
        (self.bytes.len() - self.first_row) as u64
    }

    pub fn pieces(self: &Arc<Self>) -> impl Iterator<Item = Piece> + use<> {
        let (source, mut start) = (self.clone(), self.first_row);
        std::iter::from_fn(move || {
            let range = start..start + csv::record_end(&source.bytes[start..], PIECE_BYTES, source.separator);
            start = range.end;
            (!range.is_empty()).then(|| Piece { source: source.clone(), range })
        })
    }
}

/// Whole records of one file.
#[derive(Clone)]
pub struct Piece {
    pub source: Arc<Source>,
    pub range: Range<usize>,
}

impl Piece {
    /// Shows `visit` each row. Any error, of the file's or of `visit`'s, is given the file's name and the line.
    #[inline]
    pub fn for_each_row(&self, mut visit: impl FnMut(&[Field<'_>]) -> Result<(), String>) -> Result<()> {
        let Source { name, header, bytes, separator, .. } = &*self.source;
        let mut walk = || {
            let (mut records, mut fields) = (Records::new(&bytes[self.range.clone()], *separator)?, Vec::new());
            while let Some(offset) = records.next(&mut fields)? {
                let visited = match fields.len() {
                    count if count == header.len() => visit(&fields),
                    1 if fields[0].as_ref().is_none_or(|text| text.trim().is_empty()) => Ok(()),
                    count => Err(format!("the header has {} fields, but this row has {count}", header.len())),
                };
                visited.map_err(|cause| Fault { offset, cause })?;
            }
            Ok(())
        };
        walk().map_err(|fault: Fault| {
            anyhow!("{name}, line {}: {}", csv::line_of(bytes, self.range.start + fault.offset), fault.cause)
        })
    }
}
