//! The types that a statement can name.

use sqlparser::ast::{self, DataType, ExactNumberInfo, TimezoneInfo};
use windrow_codec::{Result, SqlState, Type};
use windrow_common::error::unsupported;
use windrow_formats::postgres::types;

use crate::parse::name_parts;

/// Characters in VARCHAR(n) and CHAR(n), as in PostgreSQL.
const LENGTH_MAX: u64 = 10_485_760;

pub fn column_type(ty: &DataType) -> Result<Type> {
    let length = |length: &ast::CharacterLength| match length {
        ast::CharacterLength::IntegerLength { length: length @ 1..=LENGTH_MAX, unit: None } => Ok(*length as u32),
        _ => Err(SqlState::INVALID_PARAMETER.error(format_args!("the length in {ty} must be 1 to {LENGTH_MAX}"))),
    };
    Ok(match ty {
        DataType::Boolean | DataType::Bool => Type::Boolean,
        DataType::SmallInt(None) | DataType::Int2(None) => Type::SmallInt,
        DataType::Int(None) | DataType::Integer(None) | DataType::Int4(None) => Type::Int,
        DataType::BigInt(None) | DataType::Int8(None) => Type::BigInt,
        DataType::Real | DataType::Float4 | DataType::Float(ExactNumberInfo::Precision(1..=24)) => Type::Real,
        DataType::DoublePrecision | DataType::Float8 | DataType::Double(ExactNumberInfo::None) => Type::Double,
        DataType::Float(ExactNumberInfo::None | ExactNumberInfo::Precision(25..=53)) => Type::Double,
        DataType::Numeric(digits) | DataType::Decimal(digits) | DataType::Dec(digits) => {
            let spelled = match digits {
                ExactNumberInfo::None => String::new(),
                ExactNumberInfo::Precision(precision) => format!("numeric({precision},0)"),
                ExactNumberInfo::PrecisionAndScale(precision, scale) => format!("numeric({precision},{scale})"),
            };
            let rule = "give a precision of 1 to 38 and a scale of 0 to that, as in NUMERIC(18,2)";
            spelled.parse().map_err(|_| SqlState::NOT_SUPPORTED.error(format!("type {ty} is not supported: {rule}")))?
        }
        DataType::Text => Type::Text,
        DataType::Varchar(n) | DataType::CharacterVarying(n) | DataType::CharVarying(n) => {
            n.as_ref().map(length).transpose()?.map_or(Type::Text, Type::Varchar)
        }
        DataType::Char(n) | DataType::Character(n) => Type::Char(n.as_ref().map_or(Ok(1), length)?),
        DataType::Bytea => Type::Bytea,
        DataType::Date => Type::Date,
        DataType::Timestamp(None | Some(6), TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => Type::Timestamp,
        DataType::Timestamp(None | Some(6), TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => Type::TimestampTz,
        DataType::Uuid => Type::Uuid,
        DataType::JSONB => Type::Jsonb,
        DataType::Custom(name, modifiers) if modifiers.is_empty() => {
            let oid = types::named(&name_parts(name).join("."));
            oid.and_then(types::plain_type).ok_or_else(|| unsupported(format_args!("type {ty}")))?
        }
        other => return Err(unsupported(format_args!("type {other}"))),
    })
}
