//! Compression of short strings, by [FSST](https://www.vldb.org/pvldb/vol13/p2649-boncz.pdf).
//!
//! Each code byte stands for a symbol of up to eight bytes, except 255, which escapes the byte after it.
//! The `fsst` crate chooses the table and the codes. We decode them ourselves, since a stored table cannot be trusted.

use fsst::Compressor;

const ESCAPE: u8 = 255;

/// For each code: its symbol padded to eight bytes, and the symbol's length.
pub type Symbols = [[u8; 9]; 256];

/// Decompresses `codes` and appends the string.
#[inline(always)]
pub fn expand(table: &Symbols, codes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let mut codes = codes.iter();
    while let Some(code) = codes.next() {
        if *code == ESCAPE {
            out.push(*codes.next()?);
        } else {
            let [bytes @ .., length] = &table[usize::from(*code)];
            let end = out.len() + usize::from(*length);
            out.extend_from_slice(bytes);
            out.truncate(end);
        }
    }
    Some(())
}

pub struct Coder {
    compressor: Compressor,
    pub table: Symbols,
    pub codes: Vec<u8>,
    /// Where each string's codes end.
    pub ends: Vec<u64>,
    expanded: Vec<u8>,
}

impl Coder {
    pub fn train<'a>(strings: impl Iterator<Item = &'a [u8]>) -> Box<Self> {
        // The library pads a string's end with zeros, which a symbol could match, so train on strings without zeros.
        let compressor = Compressor::train(&strings.filter(|string| !string.contains(&0)).collect());
        let mut table = [[0; 9]; 256];
        let symbols = compressor.symbol_table().iter().zip(compressor.symbol_lengths());
        for ([bytes @ .., length], (symbol, used)) in table.iter_mut().zip(symbols) {
            *bytes = symbol.to_u64().to_le_bytes();
            *length = *used;
        }
        Box::new(Self {
            compressor,
            table,
            codes: Default::default(),
            ends: Default::default(),
            expanded: Default::default(),
        })
    }

    /// Compresses `strings` into `codes` and `ends`. Returns false unless they decompress to `strings`.
    pub fn encode(&mut self, strings: &[&[u8]]) -> bool {
        self.codes.clear();
        self.ends.clear();
        self.compressor.compress_bulk_into::<{ Compressor::DEFAULT_BULK_LANES }>(
            strings,
            &mut self.codes,
            &mut self.ends,
        );
        let mut start = 0;
        strings.iter().zip(&self.ends).all(|(string, end)| {
            let codes = &self.codes[std::mem::replace(&mut start, *end as usize)..*end as usize];
            self.expanded.clear();
            expand(&self.table, codes, &mut self.expanded).is_some() && self.expanded == *string
        })
    }
}
