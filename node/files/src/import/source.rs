//! A file to import: decompressed, decoded, and its format detected from its contents.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use windrow_codec::Type;
use windrow_codec::scbf::RowGroup;
use windrow_formats::encoding;

use super::infer::Evidence;
use super::rows::Rows;
use super::{Choices, Table, columnar, delimited, json};

/// Bytes of text in one piece, which becomes one row group.
pub const PIECE_BYTES: usize = 1 << 20;
/// The most layers of compression that are undone.
const LAYERS_MAX: usize = 3;

pub fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("give a name such as utf-8, utf-16le or windows-1250")
}

/// A run of whole rows of one file: the unit of parallel work.
pub struct Piece {
    /// Byte offsets if the file is text, and otherwise row numbers. A "position" in this module is in the same unit.
    pub range: Range<usize>,
    /// The decoded rows, for Parquet and SCBF.
    pub group: Option<RowGroup>,
}

pub type Pieces = Box<dyn Iterator<Item = Result<Piece>> + Send>;

/// An open file of one format, as a source of rows.
pub trait Format: Send + Sync {
    fn header(&self) -> &[String];
    fn describe(&self) -> String;
    /// A note for the user on anything that is skipped.
    fn remark(&self) -> Option<String> {
        None
    }
    fn separator(&self) -> Option<u8> {
        None
    }
    /// The columns' types, if the file declares them.
    fn types(&self) -> Option<&[Type]> {
        None
    }
    /// The position of the file's end, or 0 if that is not known.
    fn extent(&self) -> usize;
    /// The file's contents, if it is text.
    fn text(&self) -> Option<&[u8]>;
    fn pieces(&self) -> Pieces;
    /// Adds to the evidence for each column of the header. Rows that cannot be read are passed over.
    fn survey(&self, piece: &Piece, found: &mut [Evidence]);
    fn read(&self, piece: &Piece, rows: &mut Rows<'_>);
}

fn map(file: &File) -> io::Result<Bytes> {
    // SAFETY: we only read it, and the docs say that a file must not change while it is imported.
    Ok(Bytes::from_owner(unsafe { memmap2::Mmap::map(file) }?))
}

/// Maps a temporary file that holds what `fill` writes.
fn spool(fill: impl FnOnce(&mut BufWriter<&File>) -> io::Result<()>) -> io::Result<Bytes> {
    let file = tempfile::tempfile()?;
    let mut out = BufWriter::with_capacity(PIECE_BYTES, &file);
    fill(&mut out).and_then(|()| out.flush()).and_then(|()| map(&file))
}

fn copy(mut from: impl Read) -> io::Result<Bytes> {
    spool(|out| io::copy(&mut from, out).map(drop))
}

/// A file's bytes, unpacked. They can be read many times, also if they came through a pipe.
pub struct Input {
    pub name: String,
    bytes: Bytes,
    /// The layers of compression, for display, such as ", gzip".
    packing: String,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut packing = String::new();
        let read = || match path == Path::new("-") {
            true => copy(io::stdin().lock()),
            false => File::open(path).and_then(|file| if file.metadata()?.is_file() { map(&file) } else { copy(file) }),
        };
        let mut bytes = read().with_context(|| format!("cannot read {name}"))?;
        for _ in 0..LAYERS_MAX {
            let (how, unpacked) = match &bytes[..] {
                [0x1F, 0x8B, ..] => ("gzip", copy(flate2::bufread::MultiGzDecoder::new(&bytes[..]))),
                [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                    ("zstd", zstd::Decoder::with_buffer(&bytes[..]).and_then(copy))
                }
                _ => break,
            };
            bytes = unpacked.with_context(|| format!("cannot unpack {name} as {how}; is it cut short or damaged?"))?;
            packing += &format!(", {how}");
        }
        Ok(Self { name, bytes, packing })
    }
}

pub struct Source {
    pub name: String,
    pub format: Box<dyn Format>,
    /// The file's encoding and compression, for display.
    pub wrapping: String,
    pub encoding: &'static Encoding,
}

/// Refuses binary data, and text that a Markdown fence or a comment wraps.
fn refuse_wrapped(start: &[u8]) -> Result<()> {
    if let Some(zero) = memchr::memchr(0, start) {
        bail!(
            "line {} has a zero byte, so it is not text; nor is it Parquet or SCBF",
            windrow_formats::csv::line_of(start, zero)
        );
    }
    let mut lines = start.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
    let is_comment = |line: &[u8]| line.starts_with(b"#") || line.starts_with(b"//");
    match lines.next() {
        Some(first) if first.starts_with(b"```") => bail!("it begins with a Markdown fence; take that off both ends"),
        Some(first) if is_comment(first) && lines.any(|line| line.starts_with(b"{\"") || line.starts_with(b"[{")) => {
            bail!("it begins with a comment, which JSON cannot have")
        }
        _ => Ok(()),
    }
}

/// Refuses well-known formats that cannot be imported, with advice.
fn refuse_others(bytes: &[u8]) -> Result<()> {
    match bytes {
        [b'P', b'K', 3 | 5, 4 | 6, ..] => bail!("it is a zip archive or a spreadsheet; unpack it, or save it as CSV"),
        [0xD0, 0xCF, 0x11, 0xE0, ..] => bail!("it is an Excel workbook; save it as CSV"),
        [0xFD, b'7', b'z', b'X', b'Z', ..] | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
            bail!("it is packed with xz or bzip2; unpack it, or use gzip or zstd")
        }
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => bail!("it is UTF-32; save it as UTF-8"),
        _ if bytes.get(257..262) == Some(b"ustar") => bail!("it is a tar archive; unpack it"),
        _ => Ok(()),
    }
}

impl Source {
    /// Detects the encoding and the format. Unless `is_thorough`, only the start of a text is checked for UTF-8.
    pub fn open(input: &Input, table: &Table, choices: &Choices, is_thorough: bool) -> Result<Self> {
        let Input { name, bytes, packing } = input;
        if let Some(format) = columnar::open(bytes)? {
            return Ok(Self { name: name.clone(), format, wrapping: packing.clone(), encoding: UTF_8 });
        }
        refuse_others(bytes)?;
        let seen = if is_thorough { &bytes[..] } else { &bytes[..bytes.len().min(PIECE_BYTES)] };
        let (encoding, start) = match (Encoding::for_bom(bytes), choices.encoding) {
            (None, Some(chosen)) => (chosen, 0),
            _ => encoding::evident(bytes).unwrap_or_else(|| match simdutf8::compat::from_utf8(seen) {
                Err(error) if error.error_len().is_some() || seen.len() == bytes.len() => {
                    (encoding::likeliest(bytes).unwrap_or(UTF_8), 0)
                }
                _ => (UTF_8, 0),
            }),
        };
        let text = if encoding == UTF_8 {
            bytes.slice(start..)
        } else {
            spool(|out| encoding::transcode(&bytes[start..], encoding, out))?
        };
        // A DOS program ends a file with Ctrl-Z.
        let text = text.slice(..text.len() - usize::from(text.ends_with(b"\x1A")));
        refuse_wrapped(&text[..text.len().min(512)])?;
        let format = match json::open(&text)? {
            Some(format) => format,
            None => delimited::open(text, table, choices)?,
        };
        Ok(Self { name: name.clone(), format, wrapping: format!(", {}{packing}", encoding.name()), encoding })
    }

    /// Describes a position for the user: the file's name, and a line or row.
    pub fn place(&self, position: usize) -> String {
        match self.format.text() {
            Some(text) => format!("{}, line {}", self.name, windrow_formats::csv::line_of(text, position)),
            None => format!("{}, row {}", self.name, position + 1),
        }
    }
}
