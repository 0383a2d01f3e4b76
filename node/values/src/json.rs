//! JSON and JSONB. A value is kept as valid text, and read a level at a time: any part of it is valid text too.

use std::borrow::Cow;

use serde_json::value::RawValue;
use windrow_codec::limits::JSON_DEPTH_MAX;
use windrow_codec::row::Cell;
use windrow_codec::text::{normalize_json, quoted};
use windrow_codec::{Result, SqlState, key};

use crate::time::print;
use crate::{Array, Datum, Numeric, Type, Zone, state};

/// In JSONB's sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null = 1,
    String,
    Number,
    Boolean,
    Array,
    Object,
}

pub fn kind(json: &str) -> Kind {
    match json.trim_ascii_start().bytes().next() {
        Some(b'{') => Kind::Object,
        Some(b'[') => Kind::Array,
        Some(b'"') => Kind::String,
        Some(b't' | b'f') => Kind::Boolean,
        Some(b'n') | None => Kind::Null,
        Some(_) => Kind::Number,
    }
}

pub fn is_container(json: &str) -> bool {
    matches!(kind(json), Kind::Array | Kind::Object)
}

/// The length of the value that `json` begins with, and how deeply it is nested.
fn measure(json: &[u8]) -> (usize, usize) {
    let mut depth = 0;
    let mut deepest = 0;
    let mut at = 0;
    while let Some(byte) = json.get(at) {
        match byte {
            b'"' => {
                at += 1;
                while json.get(at).is_some_and(|byte| *byte != b'"') {
                    at += 1 + usize::from(json[at] == b'\\');
                }
            }
            b'[' | b'{' => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if depth > 0 => depth -= 1,
            b']' | b'}' | b',' | b':' | b' ' | b'\t' | b'\r' | b'\n' if depth == 0 => break,
            _ => {}
        }
        at += 1;
    }
    (at.min(json.len()), deepest)
}

/// An array's elements, or an object's keys and values in turn.
fn parts(json: &str) -> impl Iterator<Item = &str> {
    let mut rest = json.trim_ascii_start().get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
        let part;
        (part, rest) = rest.split_at(measure(rest.as_bytes()).0);
        (!part.is_empty()).then_some(part)
    })
}

/// The elements of an array; none for another value.
pub fn elements(json: &str) -> impl Iterator<Item = &str> {
    parts(if kind(json) == Kind::Array { json } else { "" })
}

/// The members of an object; none for another value.
pub fn members(json: &str) -> impl Iterator<Item = (Cow<'_, str>, &str)> {
    let mut parts = parts(if kind(json) == Kind::Object { json } else { "" });
    std::iter::from_fn(move || Some((unquote(parts.next()?), parts.next()?)))
}

/// The text that a JSON string stands for.
pub fn unquote(string: &str) -> Cow<'_, str> {
    let inner = string.trim_ascii().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(string);
    if inner.contains('\\') { serde_json::from_str::<String>(string).unwrap_or_default().into() } else { inner.into() }
}

pub fn quote(text: &str) -> String {
    serde_json::to_string(text).expect("any text can be a JSON string")
}

/// A value as `->>` gives it.
pub fn as_text(json: &str) -> Option<Cow<'_, str>> {
    match kind(json) {
        Kind::Null => None,
        Kind::String => Some(unquote(json)),
        _ => Some(json.trim_ascii().into()),
    }
}

/// Checks text that is to be a JSON value.
pub fn validate(text: &str) -> Result<()> {
    if let Err(cause) = serde_json::from_str::<&RawValue>(text) {
        return Err(SqlState::INVALID_TEXT.error(format_args!("invalid JSON {}: {cause}", quoted(text))));
    }
    check_depth(text)
}

pub fn check_depth(json: &str) -> Result<()> {
    match measure(json.trim_ascii_start().as_bytes()).1 {
        ..=JSON_DEPTH_MAX => Ok(()),
        _ => Err(SqlState::TOO_COMPLEX.error(format_args!("JSON is nested more than {JSON_DEPTH_MAX} deep"))),
    }
}

/// Makes a JSONB of any JSON text.
pub fn normalize(text: &str) -> Result<Datum> {
    let normal = normalize_json(text)?;
    if normal.contains("\\u0000") && normal.replace("\\\\", "").contains("\\u0000") {
        return Err(state::UNTRANSLATABLE.error("unsupported Unicode escape sequence: text cannot hold \\u0000"));
    }
    Ok(Datum::Jsonb(normal.into()))
}

/// A JSONB with each number in its shortest spelling. Equal documents then have the same text.
pub fn trimmed(json: &str) -> String {
    let listed = |parts: Vec<String>| parts.join(", ");
    match kind(json) {
        Kind::Number => Numeric::parse(json).map_or_else(|_| json.into(), |number| number.trimmed().to_string()),
        Kind::Array => format!("[{}]", listed(elements(json).map(trimmed).collect())),
        Kind::Object => format!(
            "{{{}}}",
            listed(members(json).map(|(key, value)| format!("{}: {}", quote(&key), trimmed(value))).collect())
        ),
        _ => json.into(),
    }
}

pub(crate) fn push_key(json: &str, out: &mut Vec<u8>) {
    // PostgreSQL sorts an empty array at the top level before everything else.
    if json == "[]" { out.push(0) } else { push_part_key(json, out) }
}

fn push_part_key(json: &str, out: &mut Vec<u8>) {
    out.push(kind(json) as u8);
    match kind(json) {
        Kind::Null => {}
        Kind::Boolean => out.push(u8::from(json == "true")),
        Kind::String => key::push(Cell::Text(unquote(json).as_bytes()), out),
        Kind::Number => Numeric::parse(json).unwrap_or(Numeric::NaN).push_key(out),
        Kind::Array | Kind::Object => {
            key::push(Cell::Int(parts(json).count() as i64), out);
            parts(json).for_each(|part| push_part_key(part, out));
        }
    }
}

impl Datum {
    /// The value as `to_json` writes it.
    pub fn to_json(&self, zone: Zone, ty: &Type) -> String {
        let mut json = String::new();
        self.write_json(zone, ty, &mut json);
        json
    }

    fn write_json(&self, zone: Zone, ty: &Type, out: &mut String) {
        match self {
            Self::Null => out.push_str("null"),
            Self::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
            Self::Int(_) | Self::Json(_) | Self::Jsonb(_) => self.write_text(zone, out),
            Self::Numeric(number) if number.is_finite() => self.write_text(zone, out),
            Self::Real(_) | Self::Double(_)
                if *ty == Type::Jsonb
                    && self.float().is_finite()
                    && let Ok(number) = Numeric::parse(&self.to_text(zone)) =>
            {
                out.push_str(&number.to_string());
            }
            Self::Real(_) | Self::Double(_) if self.float().is_finite() => self.write_text(zone, out),
            Self::Timestamp(micros) | Self::TimestampTz(micros) => {
                let zone = matches!(self, Self::TimestampTz(_)).then_some(zone);
                out.push('"');
                print::timestamp(*micros, zone, true, out).expect("a string takes any text");
                out.push('"');
            }
            Self::Array(array) => write_array(array, zone, ty, out),
            Self::Record(record) => {
                out.push('{');
                for (place, (field, value)) in record.fields.iter().zip(&record.values).enumerate() {
                    out.extend([if place == 0 { "" } else { "," }, &quote(&field.name), ":"]);
                    match value {
                        Self::Int(oid) if field.ty == Type::Oid => out.push_str(&quote(&oid.to_string())),
                        other => other.write_json(zone, ty, out),
                    }
                }
                out.push('}');
            }
            other => out.push_str(&quote(&other.to_text(zone))),
        }
    }
}

fn write_array(array: &Array, zone: Zone, ty: &Type, out: &mut String) {
    array.write_nested(['[', ']'], out, |item, out| item.write_json(zone, ty, out));
}
