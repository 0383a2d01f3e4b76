//! Which types convert to which, and how.

use windrow_codec::{Result, SqlState};
use windrow_values::json::{self, Kind};
use windrow_values::time::{self, DAY};
use windrow_values::{Datum, Digits, Inet, Interval, Numeric, Record, Type, out_of_range, unsupported};

use crate::{Context, digits};

/// Where a cast is made. Each allows what the ones before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coercion {
    Implicit,
    Assignment,
    Explicit,
}

/// A number converts implicitly to those of a higher rank.
fn number_rank(ty: &Type) -> Option<usize> {
    [Type::Int2, Type::Int4, Type::Int8, Type::NUMERIC, Type::Float4, Type::Float8].iter().position(|it| it.is_like(ty))
}

/// The weakest context that converts `from` to `to`; `None` if none does.
pub fn coercion(from: &Type, to: &Type) -> Option<Coercion> {
    use Coercion::{Assignment, Explicit, Implicit};
    use Type::*;
    Some(match (from, to) {
        (Record(a), Record(b)) if !b.is_empty() => {
            let fields = a.iter().zip(b.iter()).map(|(a, b)| coercion(&a.ty, &b.ty));
            fields.collect::<Option<Vec<_>>>().filter(|_| a.len() == b.len())?.into_iter().max()?
        }
        _ if from.is_like(to) || *from == Unknown => Implicit,
        _ if let (Some(from), Some(to)) = (number_rank(from), number_rank(to)) => {
            if from < to {
                Implicit
            } else {
                Assignment
            }
        }
        (Int2 | Int4 | Int8 | Oid | Reg(_), Oid) | (Int2 | Int4 | Int8 | Oid, Reg(_)) => Implicit,
        (Text | Varchar(_), Reg(windrow_values::Reg::Class)) => Implicit,
        (Oid | Reg(_), Int4 | Int8) => Assignment,
        (Name, Char(_) | Varchar(_)) => Assignment,
        _ if from.is_string() && to.is_string() => Implicit,
        (Byte, Text) | (Cidr, Inet) | (Bit, Bytea) | (Time(_), Interval(_)) => Implicit,
        (Date, Timestamp(_) | TimestampTz(_)) | (Timestamp(_), TimestampTz(_)) => Implicit,
        (Timestamp(_) | TimestampTz(_), Date | Time(_) | Timestamp(_)) | (Interval(_), Time(_)) => Assignment,
        (Json, Jsonb) | (Jsonb, Json) | (Inet, Cidr) => Assignment,
        (_, Array(element)) if let Some(own) = from.element() => coercion(own, element)?,
        _ if to.is_string() => Assignment,
        // PostgreSQL wants a cast written out for these two, and has none from a number to JSONB.
        _ if from.is_string() => Assignment,
        (_, Jsonb) if *from == Bool || number_rank(from).is_some() => Assignment,
        (Jsonb, _) if *to == Bool || number_rank(to).is_some() => Explicit,
        (Int2 | Int4 | Int8, Bool) | (Bool | Byte, Int4) | (Int4, Byte) | (Bit, Int4 | Int8) => Explicit,
        _ => return None,
    })
}

/// The type of a cast's result. A NUMERIC without a precision keeps what is known of its digits.
pub fn result_type(from: &Type, to: &Type) -> Type {
    match (from, to) {
        (Type::Numeric(_), Type::Numeric(Digits::Free { shown: None })) => from.unconstrained(),
        (_, Type::Numeric(Digits::Free { shown: None })) => Type::Numeric(digits::of_type(from)),
        (Type::Char(_), Type::Char(None)) => from.clone(),
        (_, Type::Record(fields)) if fields.is_empty() => from.clone(),
        _ => to.clone(),
    }
}

/// An integer of type `ty`, if it is in that type's range.
#[inline]
pub fn integer(number: Option<i64>, ty: &Type) -> Result<Datum> {
    let fits = |number: &i64| match ty {
        Type::Int2 => i16::try_from(*number).is_ok(),
        Type::Int4 => i32::try_from(*number).is_ok(),
        _ => true,
    };
    number.filter(fits).map(Datum::Int).ok_or_else(|| out_of_range(ty))
}

fn to_integer(value: &Datum, to: &Type) -> Result<Datum> {
    let number = match value {
        Datum::Numeric(number) if !number.is_finite() => {
            return Err(unsupported(format_args!("converting {number} to {to}")));
        }
        Datum::Numeric(number) => number.to_i64(),
        Datum::Real(_) | Datum::Double(_) => {
            let rounded = value.float().round_ties_even();
            (rounded >= i64::MIN as f64 && rounded < -(i64::MIN as f64)).then_some(rounded as i64)
        }
        Datum::Bool(truth) => Some((*truth).into()),
        other => Some(other.int()),
    };
    integer(number, to)
}

fn to_float(value: &Datum, to: &Type) -> Result<Datum> {
    let converted = match value {
        Datum::Numeric(number) if *to == Type::Float4 => {
            return Datum::parse(&number.to_string(), to, Default::default());
        }
        Datum::Int(number) if *to == Type::Float4 => Datum::Real(*number as f32),
        _ if *to == Type::Float4 => Datum::Real(value.float() as f32),
        _ => Datum::Double(value.float()),
    };
    let (was_finite, was_zero) = match value {
        Datum::Numeric(number) => (number.is_finite(), number.is_zero()),
        other => (other.float().is_finite(), other.float() == 0.0),
    };
    match converted.float() {
        number if number.is_infinite() && was_finite => {
            Err(SqlState::OUT_OF_RANGE.error("value out of range: overflow"))
        }
        0.0 if !was_zero => Err(SqlState::OUT_OF_RANGE.error("value out of range: underflow")),
        _ => Ok(converted),
    }
}

fn from_jsonb(text: &str, to: &Type) -> Result<Datum> {
    match (json::kind(text), to) {
        (Kind::Boolean, Type::Bool) => Ok((text == "true").into()),
        (Kind::Number, _) if *to != Type::Bool => Numeric::parse(text).map(Datum::from),
        _ => {
            Err(crate::invalid(format_args!("cannot cast jsonb {} to type {to}", crate::scalar::json::type_name(text))))
        }
    }
}

fn from_bits(bits: &str, to: &Type) -> Result<Datum> {
    if *to == Type::Bytea {
        let byte = |bits: &[u8]| bits.iter().fold(0, |byte, bit| byte << 1 | bit & 1);
        return Ok(bits.as_bytes().rchunks(8).rev().map(byte).collect::<Vec<u8>>().into());
    }
    let number = u64::from_str_radix(&format!("0{bits}"), 2)
        .ok()
        .filter(|_| bits.len() <= if *to == Type::Int4 { 32 } else { 64 });
    integer(number.map(|number| if *to == Type::Int4 { (number as i32).into() } else { number as i64 }), to)
}

/// The text that a cast gives, which for a few types is not the one that a client is sent.
pub fn text_of(value: &Datum, context: Context<'_>) -> String {
    match value {
        Datum::Bool(truth) => truth.to_string(),
        Datum::Char(text, _) => text.to_string(),
        Datum::Inet(inet) => Inet { is_cidr: true, ..*inet }.to_string(),
        other => other.to_text(context.clock.zone),
    }
}

/// Converts a value of type `from`. Only an explicit cast `may_cut` a string short.
pub fn convert(value: Datum, from: &Type, to: &Type, may_cut: bool, context: Context<'_>) -> Result<Datum> {
    let zone = context.clock.zone;
    let is_text = from.is_string() || *from == Type::Unknown;
    let converted = match (&value, to) {
        (Datum::Null | Datum::Default, _) => return Ok(value),
        (Datum::Array(array), Type::Array(element)) => {
            let own = from.element().unwrap_or(element);
            array.map(|item| convert(item.clone(), own, element, may_cut, context))?.into()
        }
        (Datum::Record(record), Type::Record(fields)) if let Type::Record(own) = from => {
            let field = |place: usize| {
                convert(record.values[place].clone(), &own[place].ty, &fields[place].ty, may_cut, context)
            };
            Datum::Record(
                Record { fields: fields.clone(), values: (0..fields.len()).map(field).collect::<Result<_>>()? }.into(),
            )
        }
        _ if from.is_like(to) => value,
        (Datum::Text(_), Type::Text | Type::Varchar(_) | Type::Name | Type::Byte) => value,
        (_, Type::Text | Type::Varchar(_) | Type::Name) => text_of(&value, context).into(),
        (_, Type::Char(_)) => Datum::char(&text_of(&value, context)),
        (_, Type::Reg(_)) => context.session()?.object(&value, to)?,
        (_, Type::Array(element)) if is_text => {
            let plain =
                if matches!(**element, Type::Reg(_)) || element.is_string() { Type::Text } else { element.bare() }
                    .array();
            return convert(Datum::parse(value.str(), &plain, context.clock)?, &plain, to, may_cut, context);
        }
        _ if is_text => return Datum::parse(value.str(), to, context.clock),
        (Datum::Jsonb(text), Type::Json) => Datum::Json(text.clone()),
        (Datum::Jsonb(text), _) => {
            let scalar = from_jsonb(text, to)?;
            return convert(scalar, if *to == Type::Bool { to } else { &Type::NUMERIC }, to, may_cut, context);
        }
        (_, Type::Jsonb) => json::normalize(&value.to_json(zone, to))?,
        (Datum::Text(bits), _) if *from == Type::Bit => from_bits(bits, to)?,
        (Datum::Text(text), _) => Datum::Int(text.bytes().next().map_or(0, |byte| (byte as i8).into())),
        (_, Type::Byte) => u8::try_from(value.int())
            .ok()
            .filter(u8::is_ascii)
            .map(|it| char::from(it).to_string())
            .ok_or_else(|| out_of_range("\"char\""))?
            .into(),
        (_, Type::Bool) => (value.int() != 0).into(),
        (_, Type::Int4) if matches!(from, Type::Oid | Type::Reg(_)) => (value.int() as i32).into(),
        (_, Type::Int2 | Type::Int4 | Type::Int8) => to_integer(&value, to)?,
        (_, Type::Oid) if *from == Type::Int8 => u32::try_from(value.int()).map_err(|_| out_of_range("OID"))?.into(),
        (_, Type::Oid) => (value.int() as u32).into(),
        (_, Type::Float4 | Type::Float8) => to_float(&value, to)?,
        (Datum::Real(_), Type::Numeric(_)) => Numeric::of_float(value.float(), 6).into(),
        (Datum::Double(number), Type::Numeric(_)) => Numeric::of_float(*number, 15).into(),
        (_, Type::Numeric(_)) => value.numeric().into(),
        (Datum::Inet(inet), Type::Cidr) => inet.network().into(),
        (Datum::Inet(inet), _) => Inet { is_cidr: false, ..*inet }.into(),
        (Datum::Time(micros), _) => Interval::of_micros(*micros).into(),
        (Datum::Interval(interval), _) => Datum::Time(interval.micros.rem_euclid(DAY)),
        _ => {
            let local = match value {
                Datum::Date(days) => time::date_to_timestamp(days)?,
                Datum::TimestampTz(instant) => zone.local(instant),
                _ => value.int(),
            };
            match to {
                Type::Date => Datum::Date(time::timestamp_to_date(local)),
                Type::Time(_) if time::is_infinite(local) => Datum::Null,
                Type::Time(_) => Datum::Time(local.rem_euclid(DAY)),
                Type::TimestampTz(_) => Datum::TimestampTz(zone.instant(local)?),
                _ => Datum::Timestamp(local),
            }
        }
    };
    converted.fit(to, may_cut)
}
