//! Detecting the encoding of text, when none is given.
//!
//! Text that is not Unicode is taken for Windows-1252. A guess from its letters, as `chardetng` makes, could read two
//! files from one program in two ways.

use std::io::{self, Write};
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Bytes that are looked at for the zeros of UTF-16.
const SAMPLE_BYTES: usize = 4096;
/// Text is transcoded in pieces of this size.
const PIECE_BYTES: usize = 64 << 10;

/// The encoding that a byte-order mark or zero bytes show, and the mark's length.
pub fn evident(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(bytes).or_else(|| {
        let units = bytes[..bytes.len().min(SAMPLE_BYTES)].as_chunks::<2>().0;
        let [first, second] = [0, 1].map(|place| units.iter().filter(|unit| unit[place] == 0).count());
        let is_common = |zeros: usize, others: usize| zeros > units.len() / 8 && zeros > 4 * others;
        let wide = if is_common(second, first) { Some(UTF_16LE) } else { is_common(first, second).then_some(UTF_16BE) };
        wide.map(|encoding| (encoding, 0))
    })
}

/// Guesses UTF-8 or Windows-1252 for text that has no [evident] encoding. The error is the offset of a bad byte in
/// what is otherwise UTF-8.
pub fn likeliest(bytes: &[u8]) -> Result<&'static Encoding, usize> {
    let Err(error) = simdutf8::compat::from_utf8(bytes) else { return Ok(UTF_8) };
    // Windows-1252 makes a valid sequence of UTF-8 only by rare chance.
    let mut sequences = 0;
    let mut bad_bytes = 0;
    for chunk in bytes.utf8_chunks() {
        sequences += chunk.valid().bytes().filter(|byte| *byte >= 0xC0).count();
        bad_bytes += chunk.invalid().len();
    }
    if sequences * 20 <= bad_bytes { Ok(WINDOWS_1252) } else { Err(error.valid_up_to()) }
}

/// Writes `bytes` as UTF-8.
pub fn transcode(mut bytes: &[u8], from: &'static Encoding, out: &mut impl Write) -> io::Result<()> {
    let mut decoder = from.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(PIECE_BYTES);
    let mut lines = 1;
    loop {
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
        out.write_all(text.as_bytes())?;
        bytes = &bytes[read..];
        lines += text.matches('\n').count();
        text.clear();
        match result {
            DecoderResult::InputEmpty => return Ok(()),
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => {
                return Err(io::Error::other(format!("line {lines} is not valid {}", from.name())));
            }
        }
    }
}

/// Decodes text in whichever encoding it seems to have.
pub fn to_text(bytes: &[u8]) -> io::Result<String> {
    let (encoding, start) = evident(bytes).unwrap_or_else(|| (likeliest(bytes).unwrap_or(UTF_8), 0));
    let mut text = Vec::new();
    transcode(&bytes[start..], encoding, &mut text)?;
    String::from_utf8(text).map_err(io::Error::other)
}

pub fn read_text(path: &Path) -> io::Result<String> {
    to_text(&std::fs::read(path)?)
}
