//! Reading and writing COPY's three formats: text, CSV and binary.

use std::ops::Range;

use bytes::BufMut;
use windrow_codec::limits::ROW_BYTES_MAX;
use windrow_codec::{Error, Result, SqlState};
use windrow_values::{Type, Zone};

use super::Field;
use super::search::{Places, next_of};

const SIGNATURE: &[u8] = b"PGCOPY\n\xFF\r\n\0";
/// The most bytes in one row of the input, which may spell each stored byte with several.
const LINE_BYTES_MAX: usize = 4 * ROW_BYTES_MAX;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Csv,
    Binary,
}

#[derive(Clone)]
pub struct Options {
    pub format: Format,
    pub delimiter: u8,
    pub null: String,
    pub header: bool,
    pub quote: u8,
    pub escape: u8,
}

fn bad(cause: impl std::fmt::Display) -> Error {
    SqlState::BAD_COPY_DATA.error(cause)
}

/// Parses COPY's input, which may be split anywhere. Buffers at most one row besides the latest piece.
pub struct Reader {
    options: Options,
    input: Vec<u8>,
    /// Where the next row begins, how far it has been searched for its end, and whether that is inside quotes.
    start: usize,
    searched: usize,
    in_quotes: bool,
    awaits_header: bool,
    has_ended: bool,
    /// The current row's line, followed by the values that had to be unescaped. `fields` are ranges of it.
    values: Vec<u8>,
    fields: Vec<Option<Range<usize>>>,
}

impl Reader {
    pub fn new(options: Options) -> Self {
        let awaits_header = options.header || options.format == Format::Binary;
        Self {
            options,
            input: Default::default(),
            start: 0,
            searched: 0,
            in_quotes: false,
            awaits_header,
            has_ended: false,
            values: Default::default(),
            fields: Default::default(),
        }
    }

    pub fn is_binary(&self) -> bool {
        self.options.format == Format::Binary
    }

    /// Adds input. Returns an upper bound on the rows that [`Self::advance`] can now give.
    pub fn feed(&mut self, data: &[u8], columns: usize) -> Result<usize> {
        self.input.drain(..self.start);
        self.searched -= self.start;
        self.start = 0;
        if self.input.len() > LINE_BYTES_MAX {
            return Err(SqlState::LIMIT_EXCEEDED.error("a row of COPY's input is over the limit of 64 MiB"));
        }
        if !self.has_ended {
            self.input.extend_from_slice(data);
        } else if self.is_binary() && !data.is_empty() {
            return Err(bad("data follows the end marker"));
        }
        Ok(if self.is_binary() {
            self.input.len() / (2 + 4 * columns)
        } else {
            memchr::memchr_iter(b'\n', data).count() + 1
        })
    }

    /// A field of the current row; `None` for a NULL.
    pub fn field(&self, number: usize) -> Option<&[u8]> {
        self.fields[number].clone().map(|range| &self.values[range])
    }

    /// Moves to the next row, which must have `columns` fields. With `is_all`, no more input is to come.
    pub fn advance(&mut self, columns: usize, is_all: bool) -> Result<bool> {
        self.values.clear();
        self.fields.clear();
        if self.has_ended || !if self.is_binary() { self.binary_row(is_all)? } else { self.text_row(is_all, columns)? }
        {
            return Ok(false);
        }
        match self.fields.len() {
            count if count == columns => Ok(true),
            count if count < columns => Err(bad(format_args!("it has {count} fields, and {columns} are needed"))),
            _ => Err(bad(format_args!("it has more than the {columns} fields that are needed"))),
        }
    }

    fn binary_row(&mut self, is_all: bool) -> Result<bool> {
        let mut rest = &self.input[self.start..];
        let number = |rest: &mut &[u8]| {
            rest.split_off(..4).map(|bytes| i32::from_be_bytes(bytes.try_into().unwrap_or_default()))
        };
        let mut read = || {
            if self.awaits_header {
                let signature = rest.split_off(..SIGNATURE.len())?;
                let flags = number(&mut rest)?;
                let extension = number(&mut rest)?;
                if signature != SIGNATURE || flags >> 16 != 0 || extension < 0 {
                    return Some(Err(bad("the input does not begin as binary COPY does")));
                }
                rest.split_off(..extension as usize)?;
                self.awaits_header = false;
                self.start = self.input.len() - rest.len();
            }
            let count = rest.split_off(..2).map(|bytes| i16::from_be_bytes([bytes[0], bytes[1]]))?;
            let mut fields = Vec::with_capacity(count.clamp(0, 64) as usize);
            for _ in 0..count {
                fields.push(match number(&mut rest)? {
                    -1 => None,
                    ..0 => return Some(Err(bad("a field has a negative length"))),
                    length => Some(rest.split_off(..length as usize)?),
                });
            }
            for field in fields {
                self.fields.push(field.map(|field| self.values.len()..self.values.len() + field.len()));
                self.values.extend_from_slice(field.unwrap_or_default());
            }
            self.has_ended = count == -1;
            self.start = self.input.len() - rest.len();
            Some(if count == -1 && !rest.is_empty() {
                Err(bad("data follows the end marker"))
            } else {
                Ok(count != -1)
            })
        };
        let row = read();
        self.searched = self.start;
        let is_cut = is_all && (self.awaits_header || self.start < self.input.len());
        row.unwrap_or_else(|| if is_cut { Err(bad("the input ends in the middle of it")) } else { Ok(false) })
    }

    /// Where the line feed that ends the row is, if it has arrived.
    fn line_end(&mut self) -> Option<usize> {
        let Options { format, quote, escape, .. } = self.options;
        let (quote, escape) = if format == Format::Csv { (quote, escape) } else { (b'\n', b'\\') };
        loop {
            let found = memchr::memchr3(b'\n', quote, escape, &self.input[self.searched..]);
            self.searched = found.map_or(self.input.len(), |found| self.searched + found);
            match *self.input.get(self.searched)? {
                b'\n' if !self.in_quotes => return Some(self.searched),
                byte if byte == escape && byte != quote && (self.in_quotes || format == Format::Text) => {
                    let next = *self.input.get(self.searched + 1)?;
                    self.searched += usize::from(format == Format::Text || next == quote || next == escape);
                }
                byte => self.in_quotes ^= byte == quote && format == Format::Csv,
            }
            self.searched += 1;
        }
    }

    /// The fast path: reads a whole line in one pass. `None` if anything in it is escaped or malformed.
    #[inline]
    fn plain_row(&mut self, columns: usize) -> Option<()> {
        let Options { format, delimiter, quote, escape, ref null, .. } = self.options;
        let rest = &self.input[self.start..];
        let opener = if format == Format::Csv { quote } else { b'\\' };
        let mut stops = Places::new(rest, [delimiter, opener, b'\r', b'\n']);
        let mut start = 0;
        let is_usual = ![delimiter, opener].iter().any(|byte| b"\r\n".contains(byte)) && !rest.starts_with(b"\\.");
        let next = loop {
            let mut end = stops.next()?;
            if !is_usual || self.fields.len() >= columns {
                return None;
            }
            let mut value = start..end;
            if rest[end] == opener {
                let after = match format {
                    _ if end > start => return None,
                    Format::Csv if escape == quote => stops.find(|at| rest[*at] == quote)? + 1,
                    Format::Text if null == "\\N" && rest.get(start + 1) == Some(&b'N') => start + 2,
                    _ => return None,
                };
                (value, end) = (start + 1..after - 1, stops.next().filter(|end| *end == after)?);
            }
            let is_null = end - start == null.len() && rest[start..].starts_with(null.as_bytes());
            self.fields.push((!is_null).then_some(value));
            match rest[end..] {
                [byte, ..] if byte == delimiter => start = end + 1,
                [b'\n', ..] => break end + 1,
                [b'\r', b'\n', ..] => break end + 2,
                _ => return None,
            }
        };
        self.values.extend_from_slice(&rest[..next]);
        (self.start, self.searched) = (self.start + next, self.start + next);
        Some(())
    }

    fn text_row(&mut self, is_all: bool, columns: usize) -> Result<bool> {
        if self.searched == self.start && !self.awaits_header && self.plain_row(columns).is_some() {
            return Ok(true);
        }
        self.fields.clear();
        loop {
            let end = match self.line_end() {
                Some(end) => end,
                None if !is_all || self.start == self.input.len() => return Ok(false),
                None if self.in_quotes => return Err(bad("a quoted field is never closed")),
                None => self.input.len(),
            };
            let line = &self.input[self.start..end];
            let is_escaped = |rest: &[u8]| {
                self.options.format == Format::Text && rest.iter().rev().take_while(|it| **it == b'\\').count() % 2 == 1
            };
            let line = line.strip_suffix(b"\r").filter(|rest| !is_escaped(rest)).unwrap_or(line);
            let next = self.input.len().min(end + 1);
            self.start = next;
            self.searched = next;
            self.has_ended = line == b"\\.";
            if self.has_ended {
                return Ok(false);
            }
            let mut at = 0;
            let is_header = std::mem::take(&mut self.awaits_header);
            self.values.clear();
            self.values.extend_from_slice(line);
            while at <= line.len() && self.fields.len() <= columns {
                let (length, value) = self.options.field(line, at, &mut self.values)?;
                let null = self.options.null.as_bytes();
                let is_null = length == null.len() && line[at..].starts_with(null);
                // The header is parsed only to catch bare CR line ends, which would make the whole input one header.
                if !is_header {
                    self.fields.push((!is_null).then_some(value));
                }
                at += length + 1;
            }
            if !is_header {
                return Ok(true);
            }
        }
    }
}

impl Options {
    /// The length of the field at `start`, and where its value is in `values`, which begin with the line.
    #[inline(always)]
    fn field(&self, line: &[u8], start: usize, values: &mut Vec<u8>) -> Result<(usize, Range<usize>)> {
        let opener = if self.format == Format::Csv { self.quote } else { b'\\' };
        let ends_at = |at: usize| line.get(at).is_none_or(|byte| *byte == self.delimiter && *byte != opener);
        let end = next_of(line, start, [self.delimiter, opener, b'\r']);
        if ends_at(end) {
            return Ok((end - start, start..end));
        }
        if self.format == Format::Csv && line[start] == self.quote {
            let closing = next_of(line, start + 1, [self.quote, self.escape, self.escape]);
            if line.get(closing) == Some(&self.quote) && ends_at(closing + 1) {
                return Ok((closing + 1 - start, start + 1..closing));
            }
        }
        let first = values.len();
        self.unescape(&line[start..], values).map(|length| (length, first..values.len()))
    }

    /// Appends the value of the field that `line` starts with, and returns the field's length.
    fn unescape(&self, line: &[u8], out: &mut Vec<u8>) -> Result<usize> {
        let mut at = 0;
        let opener = if self.format == Format::Csv { self.quote } else { b'\\' };
        loop {
            let end = next_of(line, at, [self.delimiter, opener, b'\r']);
            out.extend_from_slice(&line[at..end]);
            at = match line.get(end) {
                Some(b'\r') => return Err(bad("a carriage return in a field must be quoted or escaped")),
                Some(byte) if *byte == opener && self.format == Format::Csv => self.unquote(line, end + 1, out),
                Some(b'\\') if opener == b'\\' && line.get(end + 1) == Some(&b'.') => {
                    return Err(bad("the end marker must have a line to itself"));
                }
                Some(byte) if *byte == opener => end + 1 + backslashed(&line[end + 1..], out),
                _ => return Ok(end),
            };
        }
    }

    /// Returns where the line goes on after the closing quote.
    fn unquote(&self, line: &[u8], mut at: usize, out: &mut Vec<u8>) -> usize {
        loop {
            match line[at..] {
                [byte, next, ..] if byte == self.escape && (next == self.quote || next == self.escape) => {
                    out.push(next);
                    at += 1;
                }
                [byte, ..] if byte != self.quote => out.push(byte),
                _ => return line.len().min(at + 1),
            }
            at += 1;
        }
    }

    /// Appends what comes before the rows: the binary header, or the line of names if one is wanted.
    pub fn begin<'a>(&self, names: impl ExactSizeIterator<Item = &'a str>, out: &mut Vec<u8>) -> Result<()> {
        match self.format {
            Format::Binary => out.extend(SIGNATURE.iter().chain(&[0; 8])),
            _ if self.header => {
                self.put_row(names.map(|name| (Field::Stored(name.into()), &Type::Text)), Zone::Utc, out)?
            }
            _ => {}
        }
        Ok(())
    }

    pub fn put_row<'a>(
        &self,
        row: impl ExactSizeIterator<Item = (Field<'a>, &'a Type)>,
        zone: Zone,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if self.format == Format::Binary {
            out.put_i16(row.len() as i16);
            return row.into_iter().try_for_each(|(value, ty)| value.put_binary(ty, out));
        }
        let is_alone = row.len() == 1;
        for (number, (value, _)) in row.enumerate() {
            out.extend((number > 0).then_some(self.delimiter));
            if value.is_null() {
                out.extend_from_slice(self.null.as_bytes());
            } else {
                let start = out.len();
                value.put_text(zone, out);
                self.escape_from(start, is_alone, out);
            }
        }
        out.push(b'\n');
        Ok(())
    }

    /// Escapes or quotes, in place, the field at `out[start..]`. `is_alone` means that it is the row's only field.
    fn escape_from(&self, start: usize, is_alone: bool, out: &mut Vec<u8>) {
        let text = &out[start..];
        let is_csv = self.format == Format::Csv;
        let is_special = |byte: &u8| match is_csv {
            true => [self.delimiter, self.quote, b'\n', b'\r'].contains(byte),
            false => matches!(byte, 8..=13 | b'\\') || *byte == self.delimiter,
        };
        if !(text.iter().any(is_special) || is_csv && (text == self.null.as_bytes() || is_alone && text == b"\\.")) {
            return;
        }
        let text = out.split_off(start);
        out.extend(is_csv.then_some(self.quote));
        for byte in text {
            match byte {
                _ if is_csv && (byte == self.quote || byte == self.escape) => out.extend([self.escape, byte]),
                8..=13 if !is_csv => out.extend([b'\\', b"btnvfr"[usize::from(byte - 8)]]),
                _ if !is_csv && is_special(&byte) => out.extend([b'\\', byte]),
                _ => out.push(byte),
            }
        }
        out.extend(is_csv.then_some(self.quote));
    }

    pub fn end(&self, out: &mut Vec<u8>) {
        if self.format == Format::Binary {
            out.extend([0xFF; 2]);
        }
    }
}

/// Appends what the text after a backslash stands for, and returns how much of it that took.
fn backslashed(rest: &[u8], out: &mut Vec<u8>) -> usize {
    let number = |digits: &[u8], radix: u32, most: usize| {
        let digits = digits.iter().take(most).map_while(|digit| char::from(*digit).to_digit(radix));
        digits.fold((0, 0), |(value, count), digit| ((u32::from(value) * radix + digit) as u8, count + 1))
    };
    let (byte, taken) = match rest {
        [] => return 0,
        [b'0'..=b'7', ..] => number(rest, 8, 3),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
            let (byte, digits) = number(&rest[1..], 16, 2);
            (byte, digits + 1)
        }
        [byte, ..] => (b"btnvfr".iter().position(|name| name == byte).map_or(*byte, |place| 8 + place as u8), 1),
    };
    out.push(byte);
    taken
}

#[cfg(test)]
mod tests {
    use windrow_codec::Value;

    use super::*;

    fn formats() -> [Options; 4] {
        let text = Options {
            format: Format::Text,
            delimiter: b'\t',
            null: "\\N".into(),
            header: true,
            quote: b'"',
            escape: b'"',
        };
        let csv = Options { format: Format::Csv, delimiter: b',', null: String::new(), ..text.clone() };
        [Options { format: Format::Binary, ..text.clone() }, text, Options { escape: b'\\', ..csv.clone() }, csv]
    }

    #[test]
    fn binary_data_after_the_end_marker_is_refused_however_it_is_split() {
        let input = [SIGNATURE, &[0; 8], b"\xFF\xFF", b"\0\x01\xFF\xFF\xFF\xFF"].concat();
        assert!((1..=input.len()).all(|piece| read(&formats()[0], &input, piece, 1).is_err()));
    }

    fn read(options: &Options, bytes: &[u8], piece: usize, columns: usize) -> Result<Vec<Option<Vec<u8>>>> {
        let mut reader = Reader::new(options.clone());
        let mut fields = Vec::new();
        for piece in bytes.chunks(piece).chain([&[][..]]) {
            let most = reader.feed(piece, columns)?;
            let before = fields.len();
            while reader.advance(columns, piece.is_empty())? {
                fields.extend((0..columns).map(|number| reader.field(number).map(Vec::from)));
            }
            assert!(fields.len() - before <= most * columns);
        }
        Ok(fields)
    }

    fn awkward(random: &mut fastrand::Rng) -> String {
        (0..random.usize(..5))
            .map(|_| random.choice(["\\", "\"", ",", "\t", "\n", "\r", "N", ".", "é", "7"]).unwrap())
            .collect()
    }

    #[test]
    fn rows_survive_any_split() {
        let mut random = fastrand::Rng::with_seed(1);
        for options in formats().iter().cycle().take(4000) {
            let columns = random.usize(1..4);
            let fields: Vec<_> = (0..3 * columns).map(|_| (random.u8(..) > 40).then(|| awkward(&mut random))).collect();
            let mut bytes = Vec::new();
            options.begin(std::iter::repeat_n("a\nb", columns), &mut bytes).unwrap();
            for row in fields.chunks(columns) {
                let values = row
                    .iter()
                    .map(|field| (Field::Stored(field.as_deref().map_or(Value::Null, Value::from)), &Type::Text));
                options.put_row(values, Zone::Utc, &mut bytes).unwrap();
            }
            options.end(&mut bytes);
            let expected: Vec<_> = fields.into_iter().map(|field| field.map(String::into_bytes)).collect();
            assert_eq!(read(options, &bytes, random.usize(1..9), columns).unwrap(), expected);
        }
    }

    #[test]
    fn garbled_input_reads_the_same_however_it_is_split() {
        let mut random = fastrand::Rng::with_seed(2);
        for options in formats().iter().cycle().take(40_000) {
            let options = &Options { header: random.bool(), ..options.clone() };
            let delimiter = char::from(options.delimiter);
            let mut field = || match random.usize(..8) {
                0 => awkward(&mut random),
                1 => format!("\"{}\"", awkward(&mut random)),
                2 => options.null.clone(),
                _ => "x".repeat(random.usize(..40)),
            };
            let bytes =
                String::from_iter(["\n", "\r\n", ""].map(|end| format!("{}{delimiter}{}{end}", field(), field())));
            assert_eq!(
                read(options, bytes.as_bytes(), 1, 2).ok(),
                read(options, bytes.as_bytes(), 999, 2).ok(),
                "{bytes:?}"
            );
            let bytes: String = (0..5).map(|_| awkward(&mut random)).collect();
            let [split, whole] = [1, 999].map(|piece| read(options, bytes.as_bytes(), piece, 2).ok());
            assert_eq!(split, whole, "{bytes:?}");
        }
    }
}
