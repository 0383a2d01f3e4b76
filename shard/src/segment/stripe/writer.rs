//! Gathering one column of a zone, and choosing how each of its stripes is stored.

use std::ops::Range;

use prost::encoding::encode_varint;
use windrow_codec::row::{Cell, RecordBuilder};

use super::symbols::{Coder, Symbols};
use super::{HAS_NULLS, Kind, POWERS_OF_TEN, ROWS_MAX, encoding, numbers};
use crate::segment::index::Bounds;

/// Bytes of strings that a zone needs for an FSST symbol table to be worth its size.
const CODED_BYTES_MIN: usize = 8 << 10;
/// Strings that are longer than this on average are left to zstd, which finds longer repeats.
const CODED_LENGTH_MAX: usize = 256;
/// Symbol tables in a segment. Each takes 2 KB in the file, and 170 KB of memory while it is used to compress.
const TABLES_MAX: usize = 256;

#[derive(Default)]
struct Gathered {
    kinds: Vec<Kind>,
    /// A number, or a string's start and length in `bytes`; 0 for a NULL.
    words: Vec<i64>,
    bytes: Vec<u8>,
}

impl Gathered {
    #[inline(always)]
    fn keep(&mut self, string: &[u8]) -> i64 {
        let word = (self.bytes.len() << 32 | string.len()) as i64;
        self.bytes.extend_from_slice(string);
        word
    }

    #[inline(always)]
    fn string(&self, word: i64) -> &[u8] {
        &self.bytes[(word >> 32) as usize..][..word as u32 as usize]
    }

    fn cell(&self, row: usize) -> Cell<'_> {
        let kind = self.kinds[row];
        let word = self.words[row];
        match kind {
            Kind::Null => Cell::Null,
            _ => kind.of_word(word).or_else(|| kind.of_string(self.string(word))).expect("it was made of a cell"),
        }
    }

    fn strings(&self) -> impl Iterator<Item = &[u8]> {
        let cells = self.kinds.iter().zip(&self.words);
        cells.filter(|(kind, _)| matches!(kind, Kind::Text | Kind::Bytes)).map(|(_, word)| self.string(*word))
    }
}

fn record_of(cell: Cell<'_>) -> Vec<u8> {
    let mut builder = RecordBuilder::default();
    let mut record = Vec::new();
    builder.push(cell);
    builder.finish(&mut record).expect("it is no larger than the row that it was in");
    record
}

#[derive(Default)]
enum Coding {
    #[default]
    Untried,
    /// The coder, its table's number, and the compression ratio on the zone that it was trained on.
    With(Box<Coder>, usize, Option<f32>),
    Useless,
}

#[derive(Default)]
pub struct ColumnWriter {
    gathered: Gathered,
    coding: Coding,
    /// Bytes of this zone's strings that FSST was tried on, before and after compression.
    tried: (usize, usize),
    encoded: Vec<u8>,
    /// Each stripe's place in `encoded`, and whether that is plain text or bytes.
    stripes: Vec<(Range<usize>, bool)>,
}

impl ColumnWriter {
    #[inline(always)]
    pub fn push(&mut self, cell: Cell<'_>) {
        let gathered = &mut self.gathered;
        let (kind, word) = match cell {
            Cell::Null => (Kind::Null, 0),
            Cell::Boolean(v) => (Kind::Boolean, v.into()),
            Cell::Int(v) => (Kind::Int, v),
            Cell::Real(v) => (Kind::Real, v.to_bits().into()),
            Cell::Double(v) => (Kind::Double, v.to_bits() as i64),
            Cell::Uuid(v) => (Kind::Uuid, gathered.keep(v)),
            Cell::Text(v) => (Kind::Text, gathered.keep(v)),
            Cell::Bytes(v) => (Kind::Bytes, gathered.keep(v)),
            Cell::Wide(_) => (Kind::Record, gathered.keep(&record_of(cell))),
        };
        gathered.kinds.push(kind);
        gathered.words.push(word);
    }

    /// Encodes a stripe for each of `blocks`, which must cover all rows pushed since the last
    /// call. Returns their bounds.
    pub fn encode(&mut self, blocks: &[Range<usize>], tables: &mut Vec<Symbols>) -> Bounds {
        let mut gathered = std::mem::take(&mut self.gathered);
        let mut bounds = Bounds::EMPTY;
        self.encoded.clear();
        self.stripes.clear();
        for rows in blocks {
            let start = self.encoded.len();
            let is_plain = self.write(&gathered, rows.clone(), tables, &mut bounds);
            self.stripes.push((start..self.encoded.len(), is_plain));
        }
        if let (Coding::With(_, _, first), (plain @ 1.., coded)) = (&mut self.coding, std::mem::take(&mut self.tried)) {
            let share = coded as f32 / plain as f32;
            if first.is_none() && !pays(coded, plain) {
                self.coding = Coding::Useless;
            } else if share > 1.25 * *first.get_or_insert(share) && tables.len() < TABLES_MAX {
                self.coding = Coding::Untried;
            }
        }
        gathered.kinds.clear();
        gathered.words.clear();
        gathered.bytes.clear();
        self.gathered = gathered;
        bounds
    }

    pub fn kept_bytes(&self) -> usize {
        self.gathered.bytes.capacity() + self.encoded.capacity()
    }

    /// Frees its buffers, once their stripes have been taken.
    pub fn release(&mut self) {
        (self.gathered.bytes, self.encoded, self.stripes) = Default::default();
    }

    /// A block's encoded stripe, and whether it is uncompressed text or bytes.
    pub fn stripe(&self, block: usize) -> (&[u8], bool) {
        let (place, is_plain) = &self.stripes[block];
        (&self.encoded[place.clone()], *is_plain)
    }

    fn write(&mut self, from: &Gathered, rows: Range<usize>, tables: &mut Vec<Symbols>, bounds: &mut Bounds) -> bool {
        let kinds = &from.kinds[rows.clone()];
        let words = &from.words[rows.clone()];
        let out = &mut self.encoded;
        let Some(first) = kinds.iter().position(|kind| *kind != Kind::Null) else {
            out.push(Kind::Null as u8);
            return false;
        };
        let count = |wanted: Kind| kinds.iter().map(|kind| u16::from(*kind == wanted)).sum::<u16>() as usize;
        let nulls = count(Kind::Null);
        let is_mixed = nulls + count(kinds[first]) < kinds.len();
        let kind = if is_mixed { Kind::Record } else { kinds[first] };
        out.push(kind as u8 | if nulls > 0 { HAS_NULLS } else { 0 });
        let null_bits = |some: &[Kind]| some.iter().rfold(0, |bits, kind| bits << 1 | u8::from(*kind == Kind::Null));
        out.extend(kinds.chunks(8).take(if nulls > 0 { ROWS_MAX } else { 0 }).map(null_bits));
        bounds.count += (kinds.len() - nulls) as u32;

        if kind.of_word(0).is_some() {
            // A NULL repeats the value before it, which keeps both the order and the range.
            let filled = &mut [0; ROWS_MAX][..words.len()];
            let mut last = words[first];
            for ((filled, word), kind) in filled.iter_mut().zip(words).zip(kinds) {
                last = if *kind == Kind::Null { last } else { *word };
                *filled = last;
            }
            write_words(kind, filled, bounds, out);
            return false;
        }
        let records =
            if is_mixed { Vec::from_iter(rows.clone().map(|row| record_of(from.cell(row)))) } else { Vec::new() };
        let strings = &mut [&[][..]; ROWS_MAX][..words.len()];
        for (row, string) in strings.iter_mut().enumerate() {
            *string = records.get(row).map_or_else(|| from.string(words[row]), Vec::as_slice);
        }
        let mut cover = |string: &[u8]| kind.of_string(string).into_iter().for_each(|cell| bounds.cover(cell));
        if let Some((places, listed)) = list(strings, kinds) {
            listed.iter().for_each(|string| cover(string));
            out.push(encoding::LISTED);
            encode_varint(listed.len() as u64, out);
            numbers::write(&places[..strings.len()], out);
            write_strings(&listed, out);
            return listed.iter().map(|string| string.len()).sum::<usize>() > CODED_LENGTH_MAX * listed.len();
        }
        strings.iter().zip(kinds).filter(|(_, kind)| **kind != Kind::Null).for_each(|(string, _)| cover(string));
        if matches!(kind, Kind::Text | Kind::Bytes) && self.write_coded(from, strings, tables) {
            return false;
        }
        self.encoded.push(encoding::PLAIN);
        write_strings(strings, &mut self.encoded);
        kind != Kind::Uuid
    }

    /// Writes the strings FSST-compressed. Returns false, and writes nothing, if that saves too little.
    fn write_coded(&mut self, from: &Gathered, strings: &[&[u8]], tables: &mut Vec<Symbols>) -> bool {
        let plain = strings.iter().map(|string| string.len()).sum::<usize>();
        if plain > CODED_LENGTH_MAX * strings.len() {
            return false;
        }
        if matches!(self.coding, Coding::Untried) && from.bytes.len() >= CODED_BYTES_MIN && tables.len() < TABLES_MAX {
            let coder = Coder::train(from.strings());
            tables.push(coder.table);
            self.coding = Coding::With(coder, tables.len() - 1, None);
        }
        let Coding::With(coder, table, _) = &mut self.coding else { return false };
        let coded = if coder.encode(strings) { coder.codes.len() } else { plain };
        self.tried = (self.tried.0 + plain, self.tried.1 + coded);
        if pays(coded, plain) {
            self.encoded.push(encoding::CODED);
            encode_varint(*table as u64, &mut self.encoded);
            write_ends(coder.ends.iter().map(|end| *end as usize), &mut self.encoded);
            self.encoded.extend_from_slice(&coder.codes);
        }
        pays(coded, plain)
    }
}

fn pays(coded: usize, plain: usize) -> bool {
    coded < plain - plain / 8
}

fn write_words(kind: Kind, words: &mut [i64], bounds: &mut Bounds, out: &mut Vec<u8>) {
    let mut cover = |word: i64| kind.of_word(word).into_iter().for_each(|cell| bounds.cover(cell));
    if matches!(kind, Kind::Real | Kind::Double) {
        words.iter().copied().for_each(&mut cover);
    }
    match (kind == Kind::Double).then(|| into_decimals(words)).flatten() {
        Some(places) => out.extend([encoding::DECIMALS, places]),
        None => out.push(encoding::NUMBERS),
    }
    let (least, most) = numbers::write(words, out);
    if matches!(kind, Kind::Boolean | Kind::Int) {
        [least, most].into_iter().for_each(cover);
    }
}

/// Replaces the bits of doubles by their digits, if all have few places after the point, and says how many.
fn into_decimals(words: &mut [i64]) -> Option<u8> {
    let digits = |word: i64, unit: f64| {
        let scaled = f64::from_bits(word as u64) * unit;
        Some((scaled + 0.5f64.copysign(scaled)) as i64).filter(|it| (*it as f64 / unit).to_bits() == word as u64)
    };
    let mut found = [0; ROWS_MAX];
    let mut places = 0;
    loop {
        let unit = *POWERS_OF_TEN.get(places)?;
        if found.iter_mut().zip(&*words).all(|(found, word)| digits(*word, unit).map(|it| *found = it).is_some()) {
            words.copy_from_slice(&found[..words.len()]);
            return Some(places as u8);
        }
        places += 1;
    }
}

/// Dictionary-encodes the strings: each row's index, and the distinct strings. `None` if too many are distinct.
fn list<'a>(strings: &[&'a [u8]], kinds: &[Kind]) -> Option<([i64; ROWS_MAX], Vec<&'a [u8]>)> {
    const FREE: u8 = u8::MAX;
    let mut slots = [FREE; 2 * ROWS_MAX];
    let mut places = [0; ROWS_MAX];
    let mut listed = Vec::with_capacity(32);
    for (row, string) in strings.iter().enumerate().filter(|(row, _)| kinds[*row] != Kind::Null) {
        let mut slot = xxhash_rust::xxh3::xxh3_64(string) as usize % slots.len();
        while slots[slot] != FREE && listed[usize::from(slots[slot])] != *string {
            slot = (slot + 1) % slots.len();
        }
        if slots[slot] == FREE {
            if listed.len() >= (16 + row / 2).min(strings.len() / 2) {
                return None;
            }
            slots[slot] = listed.len() as u8;
            listed.push(*string);
        }
        places[row] = slots[slot].into();
    }
    Some((places, listed))
}

fn write_ends(ends: impl ExactSizeIterator<Item = usize>, out: &mut Vec<u8>) {
    let numbers = &mut [0; ROWS_MAX][..ends.len()];
    numbers.iter_mut().zip(ends).for_each(|(number, end)| *number = end as i64);
    numbers::write(numbers, out);
}

fn write_strings(strings: &[&[u8]], out: &mut Vec<u8>) {
    let mut end = 0;
    let next_end = |string: &&[u8]| {
        end += string.len();
        end
    };
    write_ends(strings.iter().map(next_end), out);
    strings.iter().for_each(|string| out.extend_from_slice(string));
}
