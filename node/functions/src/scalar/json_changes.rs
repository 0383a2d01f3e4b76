//! Functions that give a JSON or JSONB document with a change.

use windrow_codec::Result;
use windrow_values::json::{self, Kind, elements, kind, members};
use windrow_values::{Datum, invalid_text, state};

use super::json::document;
use super::ok;
use crate::registry::Registry;
use crate::{Call, check_length, invalid};

/// An array's elements with no keys, or an object's members.
type Parts = Vec<(Option<String>, String)>;

fn parts(json: &str) -> Parts {
    let elements = elements(json).map(|element| (None, element.into()));
    elements.chain(members(json).map(|(key, value)| (Some(key.into()), value.into()))).collect()
}

fn assembled(kind: Kind, parts: Parts) -> String {
    let part =
        |(key, value): (Option<String>, String)| key.map(|key| json::quote(&key) + ":").unwrap_or_default() + &value;
    let inner = parts.into_iter().map(part).collect::<Vec<_>>().join(",");
    if kind == Kind::Object { format!("{{{inner}}}") } else { format!("[{inner}]") }
}

fn container<'a>(document: &'a Datum, action: &str) -> Result<&'a str> {
    Some(document.str())
        .filter(|json| json::is_container(json))
        .ok_or_else(|| invalid(format_args!("cannot {action} scalar")))
}

#[derive(Clone, Copy)]
enum Change<'a> {
    Delete,
    Set { value: &'a str, creates: bool },
    Insert { value: &'a str, is_after: bool },
}

/// `json` with the change made at the end of `path`. A path that leads nowhere changes nothing.
fn changed(json: &str, path: &[Datum], change: Change<'_>) -> Result<String> {
    let Some((key, rest)) = path.split_first() else { return Ok(json.into()) };
    if key.is_null() {
        return Err(state::NULL_NOT_ALLOWED.error("a path element is null"));
    }
    let mut parts = parts(json);
    let count = parts.len() as i64;
    let (place, new_key) = match kind(json) {
        Kind::Object => (
            parts.iter().position(|(own, _)| own.as_deref() == Some(key.str())).map_or(count, |it| it as i64),
            Some(key.str().into()),
        ),
        Kind::Array => {
            let place =
                i64::from(key.str().trim_ascii_start().parse::<i32>().map_err(|_| invalid_text("integer", key.str()))?);
            (if place < 0 { place + count } else { place }, None)
        }
        _ => return Ok(json.into()),
    };
    let is_found = (0..count).contains(&place);
    let at = place.clamp(0, count) as usize;
    match change {
        _ if !rest.is_empty() && is_found => parts[at].1 = changed(&parts[at].1, rest, change)?,
        _ if !rest.is_empty() => {}
        Change::Delete if is_found => drop(parts.remove(at)),
        Change::Set { value, .. } if is_found => parts[at].1 = value.into(),
        Change::Insert { .. } if is_found && new_key.is_some() => return Err(invalid("cannot replace existing key")),
        Change::Insert { value, is_after } => {
            parts.insert(at + usize::from(is_found && is_after), (new_key, value.into()))
        }
        Change::Set { value, creates: true } => parts.insert(at, (new_key, value.into())),
        Change::Delete | Change::Set { .. } => {}
    }
    Ok(assembled(kind(json), parts))
}

fn change(call: &Call<'_>, arguments: &[Datum], change: Change<'_>) -> Result<Datum> {
    let json = container(&arguments[0], "change a path in")?;
    // Where nothing could change, the path is not even checked.
    if matches!(change, Change::Delete | Change::Set { creates: false, .. }) && ["[]", "{}"].contains(&json) {
        return Ok(arguments[0].clone());
    }
    document(call, &changed(json, &arguments[1].array().items, change)?)
}

fn set_lax(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    let set = |value| change(call, arguments, Change::Set { value, creates: arguments[3].is_true() });
    match arguments[4].str() {
        _ if [0, 1, 3].iter().any(|place| arguments[*place].is_null()) => ok(Datum::Null),
        _ if !arguments[2].is_null() && !arguments[4].is_null() => set(arguments[2].str()),
        "use_json_null" => set("null"),
        "delete_key" => change(call, arguments, Change::Delete),
        "return_target" => Ok(arguments[0].clone()),
        "raise_exception" => Err(state::NULL_NOT_ALLOWED.error("JSON value must not be null")),
        _ => Err(invalid("null_value_treatment must be delete_key, return_target, use_json_null or raise_exception")),
    }
}

fn without_keys(call: &Call<'_>, json: &Datum, keys: &[Datum]) -> Result<Datum> {
    let json = container(json, "delete from")?;
    let is_listed = |name: &str| keys.iter().any(|key| !key.is_null() && key.str() == name);
    let mut parts = parts(json);
    parts.retain(|(key, value)| {
        !key.as_deref().map_or(kind(value) == Kind::String && is_listed(&json::unquote(value)), is_listed)
    });
    document(call, &assembled(kind(json), parts))
}

fn concatenated(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    let both = [arguments[0].str(), arguments[1].str()];
    check_length(both[0].len() + both[1].len())?;
    let whole = if both.map(kind) == [Kind::Object; 2] { Kind::Object } else { Kind::Array };
    let parts =
        both.into_iter().flat_map(|json| if kind(json) == whole { parts(json) } else { vec![(None, json.into())] });
    document(call, &assembled(whole, parts.collect()))
}

fn without_nulls(json: &str) -> String {
    if kind(json) == Kind::String {
        return json::quote(&json::unquote(json.trim_ascii()));
    } else if !json::is_container(json) {
        return json.trim_ascii().into();
    }
    let kept = parts(json).into_iter().filter(|(key, value)| key.is_none() || kind(value) != Kind::Null);
    assembled(kind(json), kept.map(|(key, value)| (key, without_nulls(&value))).collect())
}

fn pretty(json: &str, indent: usize, out: &mut String) {
    if !json::is_container(json) {
        return out.push_str(json);
    }
    out.push_str(&json[..1]);
    for (place, (key, value)) in parts(json).into_iter().enumerate() {
        out.extend([if place == 0 { "\n" } else { ",\n" }, &" ".repeat(indent + 4)]);
        out.extend(key.map(|key| json::quote(&key) + ": "));
        pretty(&value, indent + 4, out);
    }
    out.extend(["\n", &" ".repeat(indent), &json[json.len() - 1..]]);
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("|| jsonb_concat(jsonb, jsonb) jsonb", concatenated);
    r.scalar("-(jsonb, text) jsonb", |c, a| without_keys(c, &a[0], &a[1..]));
    r.scalar("-(jsonb, text[]) jsonb", |c, a| without_keys(c, &a[0], &a[1].array().items));
    r.scalar("-(jsonb, int4) jsonb", |c, a| match kind(container(&a[0], "delete from")?) {
        Kind::Object => Err(invalid("cannot delete from object using integer index")),
        _ => document(c, &changed(a[0].str(), &[a[1].int().to_string().into()], Change::Delete)?),
    });
    r.scalar("#-(jsonb, text[]) jsonb", |c, a| change(c, a, Change::Delete));
    r.scalar("jsonb_set(jsonb, path text[], replacement jsonb, create_if_missing bool=true) jsonb", |c, a| {
        change(c, a, Change::Set { value: a[2].str(), creates: a[3].is_true() })
    });
    r.scalar("jsonb_set_lax(jsonb, path text[], replacement jsonb, create_if_missing bool=true, null_value_treatment text=use_json_null) jsonb lax", set_lax);
    r.scalar("jsonb_insert(jsonb, path text[], replacement jsonb, insert_after bool=false) jsonb", |c, a| {
        change(c, a, Change::Insert { value: a[2].str(), is_after: a[3].is_true() })
    });
    r.scalar("json_strip_nulls(json) json", |c, a| document(c, &without_nulls(a[0].str())));
    r.scalar("jsonb_strip_nulls(jsonb) jsonb", |c, a| document(c, &without_nulls(a[0].str())));
    r.scalar("jsonb_pretty(jsonb) text", |_, a| {
        let mut text = String::new();
        pretty(a[0].str(), 0, &mut text);
        ok(text)
    });
}
