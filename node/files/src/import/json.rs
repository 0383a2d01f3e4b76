//! JSON as a source of rows: an array of objects, or objects one after another, as in JSON Lines.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Result, bail};
use bytes::Bytes;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use windrow_codec::limits::COLUMNS_MAX;
use windrow_codec::scbf::Kind;
use windrow_codec::text::quoted;
use windrow_formats::csv::line_of;

use super::infer::Evidence;
use super::rows::Rows;
use super::source::{Format, PIECE_BYTES, Piece, Pieces};

struct Json {
    text: Bytes,
    /// Whether this is JSON Lines: each line is a row, so a broken one spoils no other.
    has_lines: bool,
    pieces: Vec<Range<usize>>,
    /// Every key of any row, in the order in which they first come.
    header: Vec<String>,
    /// Each key's index in `header`.
    places: HashMap<String, usize>,
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Gives each member of an object to a function.
struct Members<F>(F);

impl<'a, F: FnMut(Cow<'a, str>, &'a str) -> Result<(), String>> Visitor<'a> for Members<F> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object, whose keys name the columns")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut members: M) -> Result<(), M::Error> {
        while let Some((Text(key), value)) = members.next_entry::<_, &RawValue>()? {
            self.0(key, value.get()).map_err(serde::de::Error::custom)?;
        }
        Ok(())
    }
}

fn members<'a>(row: &'a [u8], found: impl FnMut(Cow<'a, str>, &'a str) -> Result<(), String>) -> Result<(), String> {
    let mut parser = serde_json::Deserializer::from_slice(row);
    let parsed = parser.deserialize_map(Members(found)).and_then(|()| parser.end());
    parsed.map_err(|error| format!("invalid JSON: {}", error.to_string().split(" at line ").next().unwrap_or_default()))
}

/// The length of the value that `text` starts with, going by brackets and quotes alone. All of it if it never ends.
fn value_length(text: &[u8]) -> usize {
    let mut depth = 0usize;
    let mut at = 0;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => {
                while let Some(next) = text.get(at + 1..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
                    at += 1 + next;
                    if text[at] == b'"' {
                        break;
                    }
                    at += 1;
                }
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' | b',' if depth == 0 => return at.max(1),
            b'}' | b']' if depth == 1 => return at + 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    text.len()
}

/// The byte range of each row within `range`.
fn spans(text: &[u8], mut range: Range<usize>, has_lines: bool) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = range.start + text[range.clone()].iter().position(|byte| !b" \t\r\n,\x1E".contains(byte))?;
        let rest = &text[start..range.end];
        range.start = start
            + if has_lines { memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()) } else { value_length(rest) };
        Some(start..range.start)
    })
}

/// Opens JSON or JSON Lines, and scans all of it for keys. `None` if the text is not JSON.
pub fn open(text: &Bytes) -> Result<Option<Box<dyn Format>>> {
    let body = text.trim_ascii();
    let start = body.as_ptr().addr() - text.as_ptr().addr();
    let line = |from: &[u8]| {
        from.split(|byte| b"\r\n".contains(byte)).next().is_some_and(|it| members(it, |_, _| Ok(())).is_ok())
    };
    let (range, has_lines) = match (body.first(), body.get(1..).and_then(|rest| rest.trim_ascii_start().first())) {
        (Some(b'['), Some(b'{' | b']')) if body.ends_with(b"]") && value_length(body) == body.len() => {
            (start + 1..start + body.len() - 1, false)
        }
        (Some(b'['), Some(b'{')) => bail!("its JSON array does not end where the file does; is it cut short?"),
        (Some(b'['), Some(b'[' | b'"')) => bail!("its JSON rows must be objects, whose keys name the columns"),
        (Some(b'{'), Some(b'"' | b'}')) => (start..text.len(), line(body)),
        _ => return Ok(None),
    };
    let mut json =
        Json { text: text.clone(), has_lines, pieces: Vec::new(), header: Vec::new(), places: HashMap::new() };
    let mut first_fault = None;
    for span in spans(text, range, has_lines) {
        match json.pieces.last_mut().filter(|last| last.len() < PIECE_BYTES) {
            Some(last) => last.end = span.end,
            None => json.pieces.push(span.clone()),
        }
        let mut new = Vec::new();
        let note = |key: Cow<'_, str>, _| {
            new.extend((!json.places.contains_key(&*key)).then(|| key.into_owned()));
            Ok(())
        };
        match members(&text[span.clone()], note) {
            Ok(()) => new.into_iter().for_each(|key| json.add_column(key)),
            Err(cause) => drop(first_fault.get_or_insert((span.start, cause))),
        }
        if json.header.len() > COLUMNS_MAX {
            bail!("its rows have more than {COLUMNS_MAX} different keys");
        }
    }
    match first_fault {
        Some((position, cause)) if json.header.is_empty() => bail!("line {}: {cause}", line_of(text, position)),
        _ => Ok(Some(Box::new(json))),
    }
}

impl Json {
    fn add_column(&mut self, key: String) {
        self.places.entry(key).or_insert_with_key(|key| {
            self.header.push(key.clone());
            self.header.len() - 1
        });
    }

    /// Puts each value's JSON text at its column's index in `values`. A missing key counts as null.
    fn parse<'a>(&'a self, span: Range<usize>, values: &mut Vec<Option<&'a str>>) -> Result<(), String> {
        values.clear();
        values.resize(self.header.len(), None);
        members(&self.text[span], |key, json| {
            match self.places.get(&*key).and_then(|place| values[*place].replace(json)) {
                Some(_) => Err(format!("the key {} comes twice", quoted(&key))),
                None => Ok(()),
            }
        })
    }
}

fn string(json: &str) -> Option<Result<Cow<'_, str>, String>> {
    json.starts_with('"')
        .then(|| serde_json::from_str::<Text<'_>>(json).map(|text| text.0).map_err(|error| error.to_string()))
}

impl Format for Json {
    fn header(&self) -> &[String] {
        &self.header
    }

    fn describe(&self) -> String {
        if self.has_lines { "JSON Lines" } else { "JSON" }.into()
    }

    fn extent(&self) -> usize {
        self.text.len()
    }

    fn text(&self) -> Option<&[u8]> {
        Some(&self.text)
    }

    fn pieces(&self) -> Pieces {
        Box::new(self.pieces.clone().into_iter().map(|range| Ok(Piece { range, group: None })))
    }

    fn survey(&self, piece: &Piece, found: &mut [Evidence]) {
        let mut values = Vec::new();
        for span in spans(&self.text, piece.range.clone(), self.has_lines) {
            if self.parse(span.clone(), &mut values).is_err() {
                continue;
            }
            for (found, json) in found.iter_mut().zip(&values) {
                match json.map(|json| (json, string(json))) {
                    None | Some(("null", _)) => {}
                    Some((_, Some(text))) => found.add_string(&text.unwrap_or_default(), span.start),
                    Some((json, None)) => found.add_json(json),
                }
            }
        }
    }

    fn read(&self, piece: &Piece, rows: &mut Rows<'_>) {
        let mut values = Vec::new();
        spans(&self.text, piece.range.clone(), self.has_lines).all(|span| {
            match self.parse(span.clone(), &mut values) {
                Err(cause) => rows.refuse(span, cause),
                Ok(()) => rows.push(span, |column| match values[column.place].filter(|json| *json != "null") {
                    Some(json) if column.kind() != Kind::Json => match string(json) {
                        Some(text) => column.text(Some(&text?)),
                        None => column.literal(json),
                    },
                    other => column.text(other),
                }),
            }
        });
    }
}
