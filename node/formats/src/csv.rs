//! CSV, as RFC 4180 has it, with any line ends.
//!
//! We parse it ourselves because a file must be cut at record ends to be parsed on all cores, and because an
//! empty field is a NULL only if it is not quoted. A quote opens a field only at its start; `5" nail` is plain text.

use std::borrow::Cow;

/// A parse error. `offset` is the start of its record, or the bad byte if the text is not UTF-8.
#[derive(Debug, PartialEq)]
pub struct Fault {
    pub offset: usize,
    pub cause: String,
}

/// One field: `None` if it is empty and not quoted.
pub type Field<'a> = Option<Cow<'a, str>>;

/// The index of the first `separator` or line end from `at` on, or else the length.
#[inline(always)]
fn field_end(bytes: &[u8], mut at: usize, separator: u8) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    // Eight bytes at a time. Only the lowest set bit is sure to be a match, and it is all that we need.
    while let Some(word) = bytes[at..].first_chunk().map(|word| u64::from_le_bytes(*word)) {
        let matches = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES) & !word;
        let found = (matches(separator) | matches(b'\n') | matches(b'\r')) & (ONES << 7);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    bytes[at..]
        .iter()
        .position(|byte| [separator, b'\n', b'\r'].contains(byte))
        .map_or(bytes.len(), |length| at + length)
}

/// The closing quote of the field that opens at `opening`, and whether there are doubled quotes before it.
fn closing_quote(bytes: &[u8], opening: usize) -> Option<(usize, bool)> {
    let mut at = opening + 1;
    let mut doubled = false;
    loop {
        at += memchr::memchr(b'"', &bytes[at..])?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some((at, doubled));
        }
        at += 2;
        doubled = true;
    }
}

/// The index just past the line end at `at`.
fn after_line_end(bytes: &[u8], at: usize) -> usize {
    (at + if bytes[at..].starts_with(b"\r\n") { 2 } else { 1 }).min(bytes.len())
}

/// The end of the first record that reaches `least` bytes into `bytes`, which start with a record.
pub fn record_end(bytes: &[u8], least: usize, separator: u8) -> usize {
    let mut at = 0;
    loop {
        let next = match bytes.get(at..least) {
            Some(before) => memchr::memchr(b'"', before).map(|quote| at + quote),
            None => None,
        };
        let from = at.max(least).min(bytes.len());
        let Some(next) = next.or_else(|| Some(from + memchr::memchr3(b'"', b'\n', b'\r', &bytes[from..])?)) else {
            return bytes.len();
        };
        if bytes[next] != b'"' {
            return after_line_end(bytes, next);
        }
        let opens = next == 0 || [separator, b'\n', b'\r'].contains(&bytes[next - 1]);
        at = if opens { closing_quote(bytes, next).map_or(bytes.len(), |(closing, _)| closing + 1) } else { next + 1 };
    }
}

/// The number of the line that holds the byte at `offset`.
pub fn line_of(bytes: &[u8], offset: usize) -> usize {
    let ends = memchr::memchr2_iter(b'\n', b'\r', &bytes[..offset]);
    1 + ends.filter(|end| !bytes[*end..].starts_with(b"\r\n")).count()
}

/// A parser that reads one record at a time.
pub struct Records<'a> {
    text: &'a str,
    at: usize,
    separator: u8,
}

impl<'a> Records<'a> {
    /// Fails unless `bytes` are UTF-8. `separator` must be ASCII.
    pub fn new(bytes: &'a [u8], separator: u8) -> Result<Self, Fault> {
        let text = simdutf8::compat::from_utf8(bytes);
        let invalid = |error: simdutf8::compat::Utf8Error| Fault {
            offset: error.valid_up_to(),
            cause: "this is not UTF-8, though the rest of the file is; mend the line, or give --encoding".into(),
        };
        Ok(Self { text: text.map_err(invalid)?, at: 0, separator })
    }

    /// Where the next record starts.
    pub fn position(&self) -> usize {
        self.at
    }

    /// Passes over the rest of a line, as after a fault.
    pub fn skip_line(&mut self) {
        let rest = &self.text.as_bytes()[self.at..];
        self.at += after_line_end(rest, memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
    }

    /// Puts the next record into `fields`, and returns where it starts.
    #[inline]
    pub fn next(&mut self, fields: &mut Vec<Field<'a>>) -> Result<Option<usize>, Fault> {
        let bytes = self.text.as_bytes();
        let start = self.at;
        let mut at = self.at;
        if start == bytes.len() {
            return Ok(None);
        }
        fields.clear();
        loop {
            let end = if bytes.get(at) == Some(&b'"') {
                let fault = |cause: &str| Fault { offset: start, cause: format!("field {} {cause}", fields.len() + 1) };
                let (closing, doubled) =
                    closing_quote(bytes, at).ok_or_else(|| fault("opens a quote that is never closed"))?;
                if field_end(bytes, closing + 1, self.separator) != closing + 1 {
                    return Err(fault("goes on after its closing quote; write a quote inside a field as two"));
                }
                let inner = &self.text[at + 1..closing];
                fields.push(Some(if doubled { inner.replace("\"\"", "\"").into() } else { inner.into() }));
                closing + 1
            } else {
                let end = field_end(bytes, at, self.separator);
                fields.push((end > at).then(|| self.text[at..end].into()));
                end
            };
            if bytes.get(end) != Some(&self.separator) {
                self.at = after_line_end(bytes, end);
                return Ok(Some(start));
            }
            at = end + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<Vec<Option<String>>>, Fault> {
        let mut records = Records::new(text.as_bytes(), b',')?;
        let mut fields = Vec::new();
        let mut all = Vec::new();
        while records.next(&mut fields)?.is_some() {
            all.push(fields.iter().map(|field| field.as_deref().map(String::from)).collect());
        }
        Ok(all)
    }

    #[test]
    fn quotes_and_line_ends() {
        let some = |text: &str| Some(text.to_owned());
        let expected =
            [vec![some("a,\"\r\n"), None, some("")], vec![some("5\" nail é-long enough")], vec![some("x"), None]];
        assert_eq!(parse("\"a,\"\"\r\n\",,\"\"\r\n5\" nail é-long enough\rx,").unwrap(), expected);
        assert_eq!(parse("a\n\"b\nc").unwrap_err().offset, 2);
        assert!(parse("\"a\"b").unwrap_err().cause.contains("closing quote"));
        assert_eq!(line_of(b"a\r\nb\rc\nd", 7), 4);
    }

    #[test]
    fn any_cut_gives_the_same_records_or_the_same_fault() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let text: String = (0..random.usize(..30))
                .map(|_| random.choice("aaé,,\"\n\r".chars().collect::<Vec<_>>()).unwrap())
                .collect();
            let (head, tail) = text.split_at(record_end(text.as_bytes(), random.usize(..30), b','));
            let in_pieces = parse(head).and_then(|first| Ok([first, parse(tail)?].concat()));
            assert_eq!(in_pieces.map_err(|fault| fault.cause), parse(&text).map_err(|fault| fault.cause), "{text:?}");
        }
    }
}
