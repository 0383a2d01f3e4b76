//! A file to import: unpacked, decoded, and told apart by what it holds.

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
/// Compressed files within each other.
const LAYERS_MAX: usize = 3;

pub fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("give a name such as utf-8, utf-16le or windows-1250")
}

/// Whole rows of one file.
pub struct Piece {
    /// Of bytes where the file is text, and otherwise of rows. A position is one of those.
    pub range: Range<usize>,
    pub group: Option<RowGroup>,
}

pub type Pieces = Box<dyn Iterator<Item = Result<Piece>> + Send>;

pub trait Format: Send + Sync {
    fn header(&self) -> &[String];
    fn describe(&self) -> String;
    /// What it leaves out, which users should hear of.
    fn remark(&self) -> Option<String> {
        None
    }
    fn separator(&self) -> Option<u8> {
        None
    }
    /// Those of the header's columns, if the file has them.
    fn types(&self) -> Option<&[Type]> {
        None
    }
    /// The position of its end, or 0 if that is not known.
    fn extent(&self) -> usize;
    /// `None` unless it is text.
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

/// What `fill` writes, in a temporary file.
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
    /// How it is packed and encoded.
    pub wrapping: String,
    pub encoding: &'static Encoding,
}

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
    /// Unless it `is_thorough`, the start of a text decides its encoding.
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

    /// A position as people count.
    pub fn place(&self, position: usize) -> String {
        match self.format.text() {
            Some(text) => format!("{}, line {}", self.name, windrow_formats::csv::line_of(text, position)),
            None => format!("{}, row {}", self.name, position + 1),
        }
    }
}
