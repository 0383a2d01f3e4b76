//! JSONB's normal form.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::{parse_number, quoted};
use crate::limits::JSON_DEPTH_MAX;
use crate::{Error, Result, SqlState, Value};

/// Validates JSON and rewrites it as PostgreSQL prints JSONB: keys by length and then by bytes,
/// the last of a repeated key, one space after `:` and `,`, and numbers with all their digits.
pub fn normalize_json(text: &str) -> Result<String> {
    let invalid = |cause| SqlState::INVALID_TEXT.error(format_args!("invalid JSON {}: {cause}", quoted(text)));
    let mut out = String::with_capacity(text.len());
    write(serde_json::from_str(text).map_err(invalid)?, 0, &mut out, &invalid)?;
    Ok(out)
}

fn write(json: &RawValue, depth: usize, out: &mut String, invalid: &dyn Fn(serde_json::Error) -> Error) -> Result<()> {
    let json = json.get();
    match json.as_bytes().first() {
        Some(b'{' | b'[') if depth == JSON_DEPTH_MAX => {
            return Err(SqlState::TOO_COMPLEX.error(format_args!("JSON is nested more than {JSON_DEPTH_MAX} deep")));
        }
        Some(b'{') => {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).map_err(invalid)?;
            let mut members: Vec<_> = members.into_iter().collect();
            members.sort_by_key(|(key, _)| key.len());
            out.push('{');
            for (i, (key, value)) in members.into_iter().enumerate() {
                out.push_str(if i == 0 { "" } else { ", " });
                out.push_str(&serde_json::to_string(&key).map_err(invalid)?);
                out.push_str(": ");
                write(value, depth + 1, out, invalid)?;
            }
            out.push('}');
        }
        Some(b'[') => {
            out.push('[');
            for (i, item) in serde_json::from_str::<Vec<&RawValue>>(json).map_err(invalid)?.into_iter().enumerate() {
                out.push_str(if i == 0 { "" } else { ", " });
                write(item, depth + 1, out, invalid)?;
            }
            out.push(']');
        }
        Some(b'"') if json.contains('\\') => {
            let text: String = serde_json::from_str(json).map_err(invalid)?;
            out.push_str(&serde_json::to_string(&text).map_err(invalid)?);
        }
        Some(b'-' | b'0'..=b'9') => match parse_number(json) {
            Ok(number @ (Value::Int(_) | Value::Numeric(..))) => out.push_str(&number.to_string()),
            _ => out.push_str(json),
        },
        _ => out.push_str(json),
    }
    Ok(())
}
