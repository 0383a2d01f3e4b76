//! A stripe: one column of one block. Any of its values can be read without the others.
//!
//!   stripe  = kind:u8 nulls? values       with 0x80 in `kind`, `nulls` has a set bit for each NULL
//!   values  = nothing                     if all are NULL
//!           | 0 numbers                   integers, booleans, or the bits of floats
//!           | 1 places:u8 numbers         doubles that are integers over a power of ten
//!           | 2 strings                   one for each row
//!           | 3 count:varint numbers strings       each row's place among `count` strings
//!           | 4 table:varint strings      each spelled in the codes of one of the segment's [`symbols`] tables
//!   strings = numbers bytes               where each ends, and all of them end to end
//!
//! [`numbers`] describes that encoding. Integers of over 64 bits, and a column of several kinds, are stored
//! as strings that are native rows of one cell.

pub mod numbers;
pub mod symbols;
mod writer;

use numbers::Numbers;
use prost::encoding::decode_varint;
use symbols::Symbols;
use windrow_codec::row::{Cell, Record};
pub use writer::ColumnWriter;

/// Rows in a block, and so values in a stripe.
pub const ROWS_MAX: usize = 256;

const HAS_NULLS: u8 = 0x80;
const POWERS_OF_TEN: [f64; 10] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Null = 0,
    Boolean = 1,
    Int = 2,
    Real = 3,
    Double = 4,
    Uuid = 5,
    Text = 6,
    Bytes = 7,
    Record = 8,
}

const KINDS: [Kind; 9] = {
    use Kind::*;
    [Null, Boolean, Int, Real, Double, Uuid, Text, Bytes, Record]
};

impl Kind {
    #[inline(always)]
    fn of_word(self, word: i64) -> Option<Cell<'static>> {
        match self {
            Self::Boolean => Some(Cell::Boolean(word != 0)),
            Self::Int => Some(Cell::Int(word)),
            Self::Real => Some(Cell::Real(f32::from_bits(word as u32))),
            Self::Double => Some(Cell::Double(f64::from_bits(word as u64))),
            _ => None,
        }
    }

    #[inline(always)]
    fn of_string(self, string: &[u8]) -> Option<Cell<'_>> {
        match self {
            Self::Text => Some(Cell::Text(string)),
            Self::Bytes => Some(Cell::Bytes(string)),
            Self::Uuid => string.try_into().ok().map(Cell::Uuid),
            Self::Record => Record::new(string).and_then(|record| record.get(0)).ok(),
            _ => None,
        }
    }
}

mod encoding {
    pub const NUMBERS: u8 = 0;
    pub const DECIMALS: u8 = 1;
    pub const PLAIN: u8 = 2;
    pub const LISTED: u8 = 3;
    pub const CODED: u8 = 4;
}

#[derive(Clone, Copy)]
pub struct Strings<'a> {
    pub count: usize,
    ends: Numbers<'a>,
    bytes: &'a [u8],
}

impl<'a> Strings<'a> {
    #[inline]
    fn read(mut input: &'a [u8], count: usize) -> Option<Self> {
        Some(Self { count, ends: Numbers::take(&mut input, count)?, bytes: input })
    }

    #[inline(always)]
    fn get(&self, place: usize) -> Option<&'a [u8]> {
        let start = place.checked_sub(1).map_or(0, |before| self.ends.get(before));
        if place >= self.count {
            return None;
        }
        self.bytes.get(start as usize..self.ends.get(place) as usize)
    }

    #[inline(always)]
    pub fn try_for_each(&self, mut visit: impl FnMut(&'a [u8]) -> Option<()>) -> Option<()> {
        let mut start = 0;
        self.ends
            .iter()
            .try_for_each(|end| visit(self.bytes.get(std::mem::replace(&mut start, end as usize)..end as usize)?))
    }
}

#[derive(Clone, Copy)]
pub enum Values<'a> {
    None,
    Numbers(Numbers<'a>),
    /// Doubles stored as integers, and the power of ten to divide them by.
    Decimals(Numbers<'a>, f64),
    Plain(Strings<'a>),
    /// Dictionary-encoded: each row's index, and the distinct strings.
    Dictionary(Numbers<'a>, Strings<'a>),
    /// FSST-compressed strings, and their symbol table.
    Fsst(Strings<'a>, &'a Symbols),
}

/// A parsed stripe. Its methods return `None` if it is malformed.
#[derive(Clone, Copy)]
pub struct Stripe<'a> {
    pub kind: Kind,
    /// Empty if no value is NULL, or if all are.
    pub nulls: &'a [u8],
    pub values: Values<'a>,
}

impl<'a> Stripe<'a> {
    pub const NULLS: Self = Self { kind: Kind::Null, nulls: &[], values: Values::None };

    /// Parses a stripe. `input` must extend to the end of its block, which includes the padding.
    #[inline]
    pub fn read(mut input: &'a [u8], rows: usize, tables: &'a [Symbols]) -> Option<Self> {
        let first = *input.split_off_first()?;
        let kind = *KINDS.get(usize::from(first & !HAS_NULLS))?;
        if kind == Kind::Null {
            return Some(Self::NULLS);
        }
        let nulls = input.split_off(..if first & HAS_NULLS == 0 { 0 } else { rows.div_ceil(8) })?;
        let values = match *input.split_off_first()? {
            encoding::NUMBERS => Values::Numbers(Numbers::take(&mut input, rows)?),
            encoding::DECIMALS if kind == Kind::Double => {
                let unit = *POWERS_OF_TEN.get(usize::from(*input.split_off_first()?))?;
                Values::Decimals(Numbers::take(&mut input, rows)?, unit)
            }
            encoding::PLAIN => Values::Plain(Strings::read(input, rows)?),
            encoding::LISTED => {
                let count = decode_varint(&mut input).ok().filter(|count| *count <= rows as u64)?;
                Values::Dictionary(Numbers::take(&mut input, rows)?, Strings::read(input, count as usize)?)
            }
            encoding::CODED => {
                let table = tables.get(decode_varint(&mut input).ok()? as usize)?;
                Values::Fsst(Strings::read(input, rows)?, table)
            }
            _ => return None,
        };
        Some(Self { kind, nulls, values })
    }

    #[inline(always)]
    pub fn cell<'b>(&self, row: usize, scratch: &'b mut Vec<u8>) -> Option<Cell<'b>>
    where
        'a: 'b,
    {
        match &self.values {
            _ if self.nulls.get(row / 8).is_some_and(|byte| byte >> (row % 8) & 1 == 1) => Some(Cell::Null),
            Values::None => Some(Cell::Null),
            Values::Numbers(numbers) => self.kind.of_word(numbers.get(row)),
            Values::Decimals(numbers, unit) => Some(Cell::Double(numbers.get(row) as f64 / unit)),
            Values::Plain(strings) => self.kind.of_string(strings.get(row)?),
            Values::Dictionary(places, strings) => self.kind.of_string(strings.get(places.get(row) as usize)?),
            Values::Fsst(strings, table) => {
                scratch.clear();
                symbols::expand(table, strings.get(row)?, scratch)?;
                self.kind.of_string(scratch)
            }
        }
    }
}
