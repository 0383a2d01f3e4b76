//! Reading JSON and JSONB, and making them from other values.

use std::sync::Arc;

use windrow_codec::Result;
use windrow_values::json::{self, Kind, elements, kind, members};
use windrow_values::{Array, Clock, Datum, Field, Numeric, Record, Type, state};

use super::{ok, rows};
use crate::registry::Registry;
use crate::{Call, Rows, invalid, join};

pub fn type_name(json: &str) -> &'static str {
    ["null", "string", "number", "boolean", "array", "object"][kind(json) as usize - 1]
}

/// A part of a document in the call's type, which is JSON, JSONB or text.
fn part(ty: &Type, json: Option<&str>) -> Datum {
    match (json, ty) {
        (None, _) => Datum::Null,
        (Some(json), Type::Json) => Datum::Json(json.into()),
        (Some(json), Type::Jsonb) => Datum::Jsonb(json.into()),
        (Some(json), _) => json::as_text(json).as_deref().into(),
    }
}

/// Text that has been put together, as the call's JSON or JSONB.
pub(crate) fn document(call: &Call<'_>, text: &str) -> Result<Datum> {
    if *call.result == Type::Jsonb {
        json::normalize(text)
    } else {
        json::check_depth(text).map(|()| Datum::Json(text.into()))
    }
}

/// Of JSON's members with one key, the last counts.
fn member<'a>(json: &'a str, key: &str) -> Option<&'a str> {
    members(json).filter(|(own, _)| own == key).last().map(|(_, value)| value)
}

fn element(json: &str, place: i64) -> Option<&str> {
    elements(json).nth(usize::try_from(if place < 0 { place + elements(json).count() as i64 } else { place }).ok()?)
}

fn step<'a>(document: &'a Datum, key: &Datum) -> Option<&'a str> {
    match (document, key) {
        // JSONB keeps a scalar as an array of one.
        (Datum::Jsonb(json), Datum::Int(0 | -1)) if !json::is_container(json) => Some(json),
        (_, Datum::Int(place)) => element(document.str(), *place),
        _ => member(document.str(), key.str()),
    }
}

fn follow<'a>(json: &'a str, path: &[Datum]) -> Option<&'a str> {
    path.iter().try_fold(json.trim_ascii(), |json, key| match kind(json) {
        _ if key.is_null() => None,
        Kind::Array => element(json, key.str().trim_ascii_start().parse::<i32>().ok()?.into()),
        _ => member(json, key.str()),
    })
}

fn contains(json: &str, part: &str) -> bool {
    match (kind(json), kind(part)) {
        (Kind::Object, Kind::Object) => {
            members(part).all(|(key, part)| member(json, &key).is_some_and(|own| contains(own, part)))
        }
        (Kind::Array, Kind::Array) => elements(part).all(|part| elements(json).any(|own| contains(own, part))),
        (Kind::Number, Kind::Number) if json != part => {
            matches!((Numeric::parse(json), Numeric::parse(part)), (Ok(a), Ok(b)) if a.compare(&b).is_eq())
        }
        _ => json == part,
    }
}

/// At the top level an array also contains a scalar that is one of its elements.
fn contains_at_top(json: &str, part: &str) -> bool {
    contains(json, part) || !json::is_container(part) && elements(json).any(|own| contains(own, part))
}

fn has_key(json: &str, key: &Datum) -> bool {
    let is_key = |json: &str| kind(json) == Kind::String && json::unquote(json) == key.str();
    member(json, key.str()).is_some() || is_key(json) || elements(json).any(is_key)
}

fn keys(array: &Datum) -> impl Iterator<Item = &Datum> {
    array.array().items.iter().filter(|key| !key.is_null())
}

fn require(json: &str, wanted: Kind) -> Result<&str> {
    let name = if wanted == Kind::Array { "array" } else { "object" };
    if kind(json) == wanted {
        Ok(json)
    } else {
        Err(invalid(format_args!("expected a JSON {name}, and got a value of type {}", type_name(json))))
    }
}

fn each(call: &Call<'_>, arguments: &[Datum]) -> Result<Rows> {
    let Type::Record(fields) = call.result else { return Err(windrow_common::error::internal()) };
    let row = |key: &str, value| {
        Datum::Record(
            Record { fields: fields.clone(), values: vec![key.into(), part(&fields[1].ty, Some(value))] }.into(),
        )
    };
    rows(members(require(arguments[0].str(), Kind::Object)?).map(|(key, value)| row(&key, value)))
}

fn each_element(call: &Call<'_>, arguments: &[Datum]) -> Result<Rows> {
    rows(elements(require(arguments[0].str(), Kind::Array)?).map(|element| part(call.result, Some(element))))
}

fn value_of(json: &str, ty: &Type, clock: Clock) -> Result<Datum> {
    match (kind(json), ty) {
        (Kind::Null, _) => ok(Datum::Null),
        (_, Type::Json | Type::Jsonb) => Datum::parse(json, ty, clock),
        (Kind::Array, Type::Array(element)) => {
            let is_nested = elements(json).next().is_some_and(|first| kind(first) == Kind::Array);
            let items = elements(json).map(|item| value_of(item, if is_nested { ty } else { element }, clock));
            let items = items.collect::<Result<Vec<_>>>()?;
            ok(if is_nested { Array::stack(&items)? } else { Array::list(items) })
        }
        _ => Datum::parse(&json::as_text(json).unwrap_or_default(), ty, clock),
    }
}

/// A row with the members of a JSON object that its `fields` name. The others are as in `base`, or NULL.
pub fn record_of(json: &str, fields: &Arc<[Field]>, base: &Datum, clock: Clock) -> Result<Datum> {
    require(json, Kind::Object)?;
    let value = |(place, field): (usize, &Field)| match (member(json, &field.name), base) {
        (Some(json), _) => value_of(json, &field.ty, clock),
        (None, Datum::Record(base)) => Ok(base.values[place].clone()),
        (None, _) => ok(Datum::Null),
    };
    Ok(Datum::Record(
        Record { fields: fields.clone(), values: fields.iter().enumerate().map(value).collect::<Result<_>>()? }.into(),
    ))
}

/// The last argument as a row of the call's type. One before it is the base.
fn populate(call: &Call<'_>, arguments: &[Datum], json: &str) -> Result<Datum> {
    match call.result {
        Type::Record(fields) if !fields.is_empty() => record_of(json, fields, &arguments[0], call.clock),
        _ => {
            Err(windrow_syntax::syntax_error("a column definition list is required for functions returning \"record\""))
        }
    }
}

fn populate_all(call: &Call<'_>, arguments: &[Datum]) -> Result<Rows> {
    let Some(json) = arguments.last().filter(|json| !json.is_null()) else { return rows(None::<Datum>) };
    rows(
        elements(require(json.str(), Kind::Array)?)
            .map(|json| populate(call, arguments, json))
            .collect::<Result<Vec<_>>>()?,
    )
}

/// The members of an object whose keys and values come in turn.
pub(crate) fn object_members(call: &Call<'_>, pairs: &[Datum]) -> Result<String> {
    let member = |pair: &[Datum]| match pair {
        [Datum::Null, _] if *call.result == Type::Json => {
            Err(state::NULL_NOT_ALLOWED.error("null value not allowed for object key"))
        }
        [Datum::Null | Datum::Array(_) | Datum::Record(_) | Datum::Json(_) | Datum::Jsonb(_), _] => {
            Err(invalid("a key must be a scalar, and not null"))
        }
        [key, value] => Ok(format!(
            "{} : {}",
            json::quote(&json::as_text(&key.to_json(call.clock.zone, call.result)).unwrap_or_default()),
            value.to_json(call.clock.zone, call.result)
        )),
        _ => Err(invalid("argument list must have even number of elements")),
    };
    join(pairs.chunks(2).map(member).collect::<Result<Vec<_>>>()?, ", ")
}

fn build_object(call: &Call<'_>, pairs: &[Datum]) -> Result<Datum> {
    document(call, &format!("{{{}}}", object_members(call, pairs)?))
}

fn build_array(call: &Call<'_>, items: &[Datum]) -> Result<Datum> {
    document(call, &format!("[{}]", join(items.iter().map(|item| item.to_json(call.clock.zone, call.result)), ", ")?))
}

fn object_of_arrays(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    let first = arguments[0].array();
    let pairs = match (arguments.get(1).map(Datum::array), &first.dimensions[..]) {
        (Some(values), [] | [_]) if values.items.len() == first.items.len() && values.dimensions.len() < 2 => {
            first.items.iter().zip(&values.items).flat_map(|(key, value)| [key.clone(), value.clone()]).collect()
        }
        (None, [] | [_]) if first.items.len().is_multiple_of(2) => first.items.clone(),
        (None, [_, inner]) if inner.length == 2 => first.items.clone(),
        _ => return Err(state::ARRAY_SUBSCRIPT.error("the arrays do not make pairs of a key and a value")),
    };
    if pairs.iter().step_by(2).any(Datum::is_null) {
        return Err(state::NULL_NOT_ALLOWED.error("null value not allowed for object key"));
    }
    build_object(call, &pairs)
}

/// An array or a row, with a line for each element or member if the second argument says so.
fn to_lines(call: &Call<'_>, arguments: &[Datum]) -> Result<Datum> {
    let json = arguments[0].to_json(call.clock.zone, call.result);
    if !arguments.get(1).is_some_and(Datum::is_true) {
        return document(call, &json);
    }
    let parts = elements(&json)
        .map(String::from)
        .chain(members(&json).map(|(key, value)| format!("{}:{value}", json::quote(&key))));
    document(call, &[&json[..1], &join(parts, ",\n ")?, &json[json.len() - 1..]].concat())
}

/// Registers a function for both types. `J` in the signature stands for `json` or `jsonb`.
macro_rules! both {
    ($registry:ident.$kind:ident, $name:literal, $($rest:literal)J*, $code:expr) => {
        $registry.$kind(both!(@ "json", $name, $($rest)*), $code);
        $registry.$kind(both!(@ "jsonb", $name, $($rest)*), $code);
    };
    (@ $ty:literal, $name:literal, $first:literal $($rest:literal)*) => { concat!($ty, $name, $first $(, $ty, $rest)*) };
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("->(T, text) T where json jsonb", |c, a| Ok(part(c.result, step(&a[0], &a[1]))));
    r.scalar("->(T, int4) T where json jsonb", |c, a| Ok(part(c.result, step(&a[0], &a[1]))));
    r.scalar("->>(T, text) text where json jsonb", |c, a| Ok(part(c.result, step(&a[0], &a[1]))));
    r.scalar("->>(T, int4) text where json jsonb", |c, a| Ok(part(c.result, step(&a[0], &a[1]))));
    r.scalar("#>(T, text[]) T where json jsonb", |c, a| Ok(part(c.result, follow(a[0].str(), &a[1].array().items))));
    r.scalar("#>>(T, text[]) text where json jsonb", |c, a| {
        Ok(part(c.result, follow(a[0].str(), &a[1].array().items)))
    });
    both!(r.scalar, "_extract_path", "(" J ", text...?) " J "", |c, a| Ok(part(c.result, follow(a[0].str(), &a[1..]))));
    both!(r.scalar, "_extract_path_text", "(" J ", text...?) text", |c, a| Ok(part(c.result, follow(a[0].str(), &a[1..]))));
    r.scalar("@> jsonb_contains(jsonb, jsonb) bool", |_, a| ok(contains_at_top(a[0].str(), a[1].str())));
    r.scalar("<@ jsonb_contained(jsonb, jsonb) bool", |_, a| ok(contains_at_top(a[1].str(), a[0].str())));
    r.scalar("? jsonb_exists(jsonb, text) bool", |_, a| ok(has_key(a[0].str(), &a[1])));
    r.scalar("?| jsonb_exists_any(jsonb, text[]) bool", |_, a| ok(keys(&a[1]).any(|key| has_key(a[0].str(), key))));
    r.scalar("?& jsonb_exists_all(jsonb, text[]) bool", |_, a| ok(keys(&a[1]).all(|key| has_key(a[0].str(), key))));
    both!(r.scalar, "_typeof", "(" J ") text", |_, a| ok(type_name(a[0].str())));
    both!(r.scalar, "_array_length", "(" J ") int4", |_, a| ok(elements(require(a[0].str(), Kind::Array)?).count()));

    both!(r.set, "_array_elements", "(" J ") value:" J "", each_element);
    both!(r.set, "_array_elements_text", "(" J ") value:text", each_element);
    both!(r.set, "_each", "(" J ") key:text,value:" J "", each);
    both!(r.set, "_each_text", "(" J ") key:text,value:text", each);
    both!(r.set, "_object_keys", "(" J ") text", |_, a| rows(members(require(a[0].str(), Kind::Object)?).map(|(key, _)| key.into_owned())));
    both!(r.scalar, "_to_record", "(" J ") record", |c, a| populate(c, a, a[0].str()));
    both!(r.set, "_to_recordset", "(" J ") record", populate_all);
    both!(r.scalar, "_populate_record", "(element, " J ") element lax", |c, a| if a[1].is_null() { Ok(a[0].clone()) } else { populate(c, a, a[1].str()) });
    both!(r.set, "_populate_recordset", "(element, " J ") element lax", populate_all);

    r.scalar("to_json(any) json", to_lines);
    r.scalar("to_jsonb(any) jsonb", to_lines);
    r.scalar("array_to_json(array, bool?) json", to_lines);
    r.scalar("row_to_json(record, bool?) json", to_lines);
    both!(r.scalar, "_build_array", "(any...?) " J " lax", build_array);
    both!(r.scalar, "_build_object", "(any...?) " J " lax", build_object);
    both!(r.scalar, "_object", "(text[], text[]?) " J "", object_of_arrays);
}
