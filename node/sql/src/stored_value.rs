//! Converting a value from outside SQL, as in a frame or a line of COPY, for its column.

use windrow_codec::{Result, Rounding, SqlState, Type as Physical, Value};
use windrow_functions::{Context, cast};
use windrow_values::json::{self, Kind};
use windrow_values::{Clock, Datum, Type, Zone};

use crate::arguments::type_of_value;

/// The value for a column of a type that storage has itself.
#[inline]
pub fn native<'a>(value: Value<'a>, ty: Physical, rounding: Rounding, clock: Clock) -> Result<Value<'a>> {
    let is_time = |ty| matches!(ty, Physical::Date | Physical::Timestamp | Physical::TimestampTz);
    match &value {
        Value::Text(text) if is_time(ty) => time_of_text(text, ty, rounding, clock),
        Value::Real(_) | Value::Double(_) if matches!(ty, Physical::Numeric { .. }) && rounding == Rounding::Round => {
            by_sql(value, ty, clock)
        }
        Value::Date(_) | Value::Timestamp(_) | Value::TimestampTz(_) if is_time(ty) || ty.is_text() => {
            let is_zoned =
                matches!(value, Value::TimestampTz(_)) != (ty == Physical::TimestampTz) && clock.zone != Zone::Utc;
            if is_zoned { by_sql(value, ty, clock) } else { value.cast(ty, rounding) }
        }
        _ => value.cast(ty, rounding),
    }
}

#[inline(never)]
fn by_sql(value: Value<'_>, ty: Physical, clock: Clock) -> Result<Value<'static>> {
    let to = Type::from(ty);
    let value = Datum::from(value);
    let from = type_of_value(&value);
    cast::convert(value, &from, &to, false, Context { clock, session: None })?.to_stored(&to).map(Value::into_owned)
}

/// ISO 8601 is read by the quick parser, and any other spelling as SQL would read it.
fn time_of_text(text: &str, ty: Physical, rounding: Rounding, clock: Clock) -> Result<Value<'static>> {
    match windrow_codec::text::parse(text, ty, rounding) {
        Ok(value) if ty != Physical::TimestampTz || clock.zone == Zone::Utc => Ok(value),
        Err(error) if rounding == Rounding::Refuse && windrow_codec::text::parse(text, ty, Rounding::Round).is_ok() => {
            Err(error)
        }
        // A frame's date must not be one that could be read as day first.
        Err(error)
            if rounding == Rounding::Refuse
                && !text.ends_with("infinity")
                && !text.ends_with(" BC")
                && !text.bytes().take(4).all(|it| it.is_ascii_digit()) =>
        {
            Err(error)
        }
        _ => by_sql(text.into(), ty, clock),
    }
}

/// PostgreSQL's text for an array of type `ty` that is written as JSON, as files and clients of frames write lists.
/// `None` for any other text.
pub fn array_of_json(text: &str, ty: &Type) -> Option<String> {
    fn literal(value: &str, holds_json: bool, is_outermost: bool) -> String {
        let quote = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        match json::kind(value) {
            Kind::Null => "NULL".into(),
            Kind::Array if is_outermost || !holds_json => {
                format!(
                    "{{{}}}",
                    Vec::from_iter(json::elements(value).map(|element| literal(element, holds_json, false))).join(",")
                )
            }
            Kind::String if !holds_json => quote(&json::unquote(value)),
            _ => quote(value),
        }
    }
    let holds_json = matches!(ty.element()?, Type::Json | Type::Jsonb);
    (text.starts_with('[') && json::validate(text).is_ok()).then(|| literal(text.trim_end(), holds_json, true))
}

/// The value for a column of any type.
pub fn logical(value: Value<'_>, ty: &Type, rounding: Rounding, context: Context<'_>) -> Result<Datum> {
    let clock = context.clock;
    let given = match (ty.native().filter(|native| Type::from(*native).is_like(ty)), value) {
        (Some(physical), value) => Datum::from_stored(native(value, physical, rounding, clock)?, ty)?,
        (None, Value::Json(text) | Value::Text(text)) if let Some(array) = array_of_json(&text, ty) => array.into(),
        (None, Value::Json(text)) => Datum::Text(text.into()),
        (None, Value::Int(oid)) if matches!(ty, Type::Reg(_)) => return Ok(oid.into()),
        (None, Value::Text(text)) if matches!(ty, Type::Reg(_)) => {
            return context.session()?.object(&Datum::Text(text.into()), ty);
        }
        (None, value) => value.into(),
    };
    let from = if ty.native().is_some_and(|native| Type::from(native).is_like(ty)) {
        ty.bare()
    } else {
        type_of_value(&given)
    };
    if cast::coercion(&from, ty).is_none_or(|needed| needed == cast::Coercion::Explicit) {
        return Err(
            SqlState::TYPE_MISMATCH.error(format_args!("a value of type {} cannot be stored as {ty}", from.bare()))
        );
    }
    let whole = cast::convert(given, &from, &ty.bare(), false, context)?;
    let fitted = cast::convert(whole.clone(), &ty.bare(), ty, *ty == Type::Name, context)?;
    if rounding == Rounding::Refuse && fitted.compare(&whole).is_ne() {
        return Err(
            SqlState::OUT_OF_RANGE.error(format_args!("{} has more digits than {ty} keeps", whole.to_text(clock.zone)))
        );
    }
    Ok(fitted)
}

/// The stored value that stands for all those which equal this one. Keys are compared as bytes.
pub fn canonical<'a>(value: Value<'a>, ty: &Type) -> Result<Value<'a>> {
    if !ty.has_variants() {
        return Ok(value);
    }
    Datum::from_stored(value, ty)?.canonical(ty)?.to_stored(ty).map(Value::into_owned)
}
