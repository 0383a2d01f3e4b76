//! JSONB's operators. They work on its stored text, any part of which is in normal form too.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use windrow_codec::{Result, SqlState, Value};

/// A key that is copied only if it has escapes.
#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Member<'k>(&'k str);

impl<'a> Visitor<'a> for Member<'_> {
    type Value = Option<&'a RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Self::Value, M::Error> {
        let mut found = None;
        while let Some(Key(key)) = members.next_key()? {
            match key == self.0 {
                true => found = Some(members.next_value()?),
                false => drop(members.next_value::<IgnoredAny>()?),
            }
        }
        Ok(found)
    }
}

fn parse<'a, T: Deserialize<'a> + Default>(json: &'a str) -> T {
    serde_json::from_str(json).unwrap_or_default()
}

fn is_container(json: &str) -> bool {
    json.starts_with(['{', '['])
}

fn member<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    let mut parser = serde_json::Deserializer::from_str(Some(json).filter(|json| json.starts_with('{'))?);
    parser.deserialize_map(Member(key)).ok()?.map(RawValue::get)
}

/// A scalar counts as an array of itself.
fn elements(json: &str) -> Vec<&str> {
    if is_container(json) { parse::<Vec<&RawValue>>(json).into_iter().map(RawValue::get).collect() } else { vec![json] }
}

fn element(json: &str, place: i64) -> Option<&str> {
    let all = elements(json);
    all.get(usize::try_from(if place < 0 { place + all.len() as i64 } else { place }).ok()?).copied()
}

fn string(json: &str) -> Option<Cow<'_, str>> {
    json.starts_with('"').then(|| serde_json::from_str::<Key<'_>>(json).ok()).flatten().map(|key| key.0)
}

/// A number's sign, its digits without zeros at either end, and the power of ten of the first.
fn number(json: &str) -> (bool, String, i64) {
    let (mantissa, exponent) =
        json.trim_start_matches('-').split_once(['e', 'E']).unwrap_or((json.trim_start_matches('-'), "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let power = (digits.trim_start_matches('0').len() as i64 - fraction.len() as i64)
        .saturating_add(exponent.parse().unwrap_or(i64::MAX));
    match digits.trim_matches('0') {
        "" => Default::default(),
        digits => (json.starts_with('-'), digits.into(), power),
    }
}

fn contains(json: &str, part: &str) -> bool {
    let is_number = |json: &str| json.starts_with(|c: char| c == '-' || c.is_ascii_digit());
    match (json.as_bytes().first(), part.as_bytes().first()) {
        (Some(b'{'), Some(b'{')) => {
            let [all, wanted] = [json, part].map(parse::<HashMap<String, &RawValue>>);
            wanted.iter().all(|(key, part)| all.get(key).is_some_and(|value| contains(value.get(), part.get())))
        }
        (Some(b'['), Some(b'[')) => {
            let all = elements(json);
            elements(part).into_iter().all(|part| all.iter().any(|value| contains(value, part)))
        }
        _ => json == part || is_number(json) && is_number(part) && number(json) == number(part),
    }
}

fn type_name(json: &str) -> &'static str {
    match json.as_bytes().first() {
        Some(b'{') => "object",
        Some(b'[') => "array",
        Some(b'"') => "string",
        Some(b't' | b'f') => "boolean",
        Some(b'n') => "null",
        _ => "number",
    }
}

/// Whether it gives a part of a document, and so NULL if there is none.
pub fn extracts(function: &str) -> bool {
    function.starts_with("->") || function.starts_with("jsonb_extract_path")
}

/// An operator, or a function named `jsonb_…`, on `json` and the `rest` of its arguments, none of which is NULL.
pub fn apply(function: &str, json: &str, rest: &[Value<'_>]) -> Result<Value<'static>> {
    let step = |json, step: &Value<'_>| match step {
        Value::Text(place) if str::starts_with(json, '[') => {
            element(json, place.trim_ascii_start().parse::<i32>().ok()?.into())
        }
        Value::Text(key) => member(json, key),
        _ => None,
    };
    let found = match (function, rest) {
        ("->" | "->>", [Value::Text(key)]) => member(json, key),
        ("->" | "->>", [Value::Int(place)]) => element(json, *place),
        ("jsonb_extract_path" | "jsonb_extract_path_text", path) => path.iter().try_fold(json, step),
        ("@>", [Value::Json(part) | Value::Text(part)]) => {
            let is_element = json.starts_with('[') && !is_container(part);
            let is_in =
                if is_element { elements(json).iter().any(|it| contains(it, part)) } else { contains(json, part) };
            return Ok(is_in.into());
        }
        ("?", [Value::Text(key)]) => {
            let is_element = || elements(json).into_iter().any(|it| string(it).is_some_and(|it| it == *key));
            return Ok((member(json, key).is_some() || is_element()).into());
        }
        ("jsonb_typeof", []) => return Ok(type_name(json).into()),
        ("jsonb_array_length", []) if json.starts_with('[') => return Ok(Value::Int(elements(json).len() as i64)),
        ("jsonb_array_length", []) => {
            return Err(SqlState::INVALID_PARAMETER.error(format!("cannot get array length of a {}", type_name(json))));
        }
        _ => return Err(windrow_common::error::unsupported(format_args!("{function} for these values"))),
    };
    Ok(match found {
        Some(found) if function == "->" || function == "jsonb_extract_path" => Value::Json(found.to_owned().into()),
        None | Some("null") => Value::Null,
        Some(found) => string(found).unwrap_or(found.into()).into_owned().into(),
    })
}
