//! Reading a value of any type from text, and fitting a value to a declared length or precision.

use windrow_codec::text::{self, quoted};
use windrow_codec::{Result, Rounding, SqlState};

use crate::time::{self, Clock, Interval};
use crate::{Array, Datum, Digits, Inet, Numeric, Record, Type, invalid_text, json, out_of_range, unsupported};

/// Bytes in a value of type `name`, as in PostgreSQL.
const NAME_BYTES_MAX: usize = 63;

impl Datum {
    /// Reads `text` as PostgreSQL would for type `ty`. The name of a `reg` type's object needs the catalog, so
    /// only its OID is taken here.
    pub fn parse(text: &str, ty: &Type, clock: Clock) -> Result<Self> {
        let physical = || Self::from_stored(text::parse(text, ty.stored(), Rounding::Round)?, ty);
        let value = match ty {
            Type::Bool | Type::Int2 | Type::Int4 | Type::Int8 | Type::Float4 | Type::Float8 => return physical(),
            Type::Bytea => return physical(),
            Type::Uuid => {
                let digits = text.trim_start_matches('{').trim_end_matches('}').replace('-', "");
                let is_whole = digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
                let is_grouped = text.split('-').all(|it| !it.is_empty() && it.trim_matches(['{', '}']).len() % 4 == 0);
                match u128::from_str_radix(&digits, 16) {
                    Ok(bits) if is_whole && is_grouped => Self::Uuid(bits.to_be_bytes()),
                    _ => return physical(),
                }
            }
            Type::Numeric(_) => Numeric::parse(text)?.into(),
            Type::Unknown | Type::Text | Type::Varchar(_) | Type::Name | Type::Byte => text.into(),
            Type::Void => "".into(),
            Type::Char(_) => Self::char(text),
            Type::Date => Self::Date(time::parse_date(text, clock)?),
            Type::Time(_) => Self::Time(time::parse_time(text, clock)?),
            Type::Timestamp(_) => Self::Timestamp(time::parse_timestamp(text, clock, false)?),
            Type::TimestampTz(_) => Self::TimestampTz(time::parse_timestamp(text, clock, true)?),
            Type::Interval(fields) => Interval::parse(text, *fields)?.into(),
            Type::Json => json::validate(text).map(|()| Self::Json(text.into()))?,
            Type::Jsonb => json::normalize(text)?,
            Type::Inet | Type::Cidr => Inet::parse(text, *ty == Type::Cidr)?.into(),
            Type::Oid => match text.trim_ascii().parse::<i64>().map_err(|_| invalid_text("oid", text))? {
                number @ -0x8000_0000..=0xFFFF_FFFF => (number as u32).into(),
                _ => return Err(out_of_range("oid")),
            },
            Type::Reg(_) => Self::named(Self::parse(text, &Type::Oid, clock)?.int(), text),
            Type::Bit if text.bytes().all(|byte| b"01".contains(&byte)) => text.into(),
            Type::Bit => return Err(invalid_text("bit", text)),
            Type::Int2Vector | Type::OidVector => {
                let element = if *ty == Type::OidVector { Type::Oid } else { Type::Int2 };
                let items = text.split_ascii_whitespace().map(|item| Self::parse(item, &element, clock));
                Array::vector(items.collect::<Result<_>>()?).into()
            }
            Type::Enum(labels) => match labels.labels.iter().position(|label| label == text) {
                Some(place) => Self::named(place as i64, text),
                None => {
                    let cause = format!("invalid input value for enum {}: {}", labels.name, quoted(text));
                    return Err(SqlState::INVALID_TEXT.error(cause));
                }
            },
            Type::Array(element) => return Ok(Array::parse(text, &|item| Self::parse(item, element, clock))?.into()),
            Type::Record(_) => return Err(unsupported("a row written as a string")),
        };
        value.fit(ty, false)
    }

    /// The value as a type with a length or a precision holds it. Only an explicit cast `may_cut` a string short.
    pub fn fit(self, ty: &Type, may_cut: bool) -> Result<Self> {
        let cut = |text: &str, length: u32| match text.char_indices().nth(length as usize) {
            Some((end, _)) if may_cut || text[end..].bytes().all(|byte| byte == b' ') => Ok(end),
            Some(_) => {
                Err(SqlState::STRING_TOO_LONG.error(format_args!("{} is too long for {}", quoted(text), ty.stored())))
            }
            None => Ok(text.len()),
        };
        Ok(match (self, ty) {
            (Self::Numeric(number), Type::Numeric(digits @ Digits::Declared { precision, scale })) => {
                if number == Numeric::NaN && digits.fixed().is_some() {
                    return Err(unsupported(format_args!("NaN in a {ty} (a bare NUMERIC can hold it)")));
                }
                number.fit(*precision, *scale)?.into()
            }
            (Self::Text(text), Type::Varchar(Some(length))) if text.len() > *length as usize => {
                text[..cut(&text, *length)?].into()
            }
            (Self::Char(text, _), Type::Char(Some(length))) => match cut(&text, *length)? {
                end if end == text.len() => Self::padded(text, *length),
                end => Self::char(&text[..end]),
            },
            // One that is only compared stays whole, since our own names can be longer than PostgreSQL's.
            (Self::Text(text), Type::Name) if may_cut => text[..text.floor_char_boundary(NAME_BYTES_MAX)].into(),
            (Self::Text(text), Type::Byte) => text[..text.ceil_char_boundary(1)].into(),
            (Self::Time(micros), Type::Time(Some(digits))) => Self::Time(time::round_micros(micros, *digits)),
            (Self::Timestamp(micros), Type::Timestamp(Some(digits))) => {
                Self::Timestamp(time::round_timestamp(micros, *digits))
            }
            (Self::TimestampTz(micros), Type::TimestampTz(Some(digits))) => {
                Self::TimestampTz(time::round_timestamp(micros, *digits))
            }
            (Self::Interval(interval), Type::Interval(fields)) => interval.fit(*fields).into(),
            (Self::Record(record), Type::Record(fields)) if record.fields != *fields => {
                Self::Record(Record { fields: fields.clone(), values: record.values.clone() }.into())
            }
            (other, _) => other,
        })
    }

    /// A CHAR(`length`) of `text`, which has no trailing spaces and is no longer than that.
    #[inline]
    pub fn padded(text: std::sync::Arc<str>, length: u32) -> Self {
        let spaces = length.saturating_sub(if text.is_ascii() { text.len() } else { text.chars().count() } as u32);
        Self::Char(text, spaces)
    }
}
