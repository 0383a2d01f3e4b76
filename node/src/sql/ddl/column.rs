//! Columns: their types and their defaults.

use datafusion::sql::sqlparser::ast::{self, DataType, ExactNumberInfo, Expr, TimezoneInfo};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Type, Value};

use crate::catalog::{DefaultValue, Identity, Sequence};
use crate::error::unsupported;
use crate::postgres::types;
use crate::sql::Arguments;
use crate::sql::engine::CLOCKS;
use crate::sql::operand::Operand;
use crate::sql::parse::{function_name, name_parts, printed};
use crate::sql::walk::each_expr;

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

/// The type of a SERIAL column.
pub fn serial_type(ty: &DataType) -> Option<Type> {
    match ty.to_string().to_ascii_lowercase().as_str() {
        "smallserial" | "serial2" => Some(Type::SmallInt),
        "serial" | "serial4" => Some(Type::Int),
        "bigserial" | "serial8" => Some(Type::BigInt),
        _ => None,
    }
}

pub fn sequence(ty: Type, kind: Option<&ast::GeneratedAs>, options: &[ast::SequenceOptions]) -> Result<DefaultValue> {
    if !ty.is_integer() {
        return Err(SqlState::INVALID_PARAMETER.error("an identity column is a SMALLINT, an INT or a BIGINT"));
    }
    let identity =
        kind.map(|kind| if *kind == ast::GeneratedAs::Always { Identity::Always } else { Identity::ByDefault });
    let mut sequence = Sequence { id: 0, first: 1, step: 1, identity };
    for option in options {
        let number = |expr: &Expr| match Operand::of(expr)?.value(Arguments::literals(&[], Default::default())) {
            Ok(Value::Int(number)) => Some(number),
            _ => None,
        };
        let taken = match option {
            ast::SequenceOptions::StartWith(first, _) => number(first).map(|first| sequence.first = first),
            ast::SequenceOptions::IncrementBy(step, _) => {
                number(step).filter(|step| *step > 0).map(|step| sequence.step = step)
            }
            ast::SequenceOptions::Cache(_)
            | ast::SequenceOptions::MinValue(None)
            | ast::SequenceOptions::MaxValue(None) => Some(()),
            _ => None,
        };
        taken.ok_or_else(|| unsupported(format_args!("the sequence option {}", quoted(option.to_string().trim()))))?;
    }
    Ok(DefaultValue::Sequence(sequence))
}

/// How an expression's value may change while its columns do not.
#[derive(PartialEq, PartialOrd)]
pub enum Changes {
    Never,
    WithTime,
    Always,
}

pub fn changes(expr: &Expr) -> Changes {
    let mut most = Changes::Never;
    each_expr(&mut expr.clone(), |expr| match expr {
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => most = Changes::Always,
        Expr::Function(call) => match function_name(call).as_str() {
            "random" | "gen_random_uuid" | "uuid" => most = Changes::Always,
            name if most == Changes::Never && CLOCKS.iter().any(|(clock, _)| *clock == name) => {
                most = Changes::WithTime
            }
            _ => {}
        },
        _ => {}
    });
    most
}

/// An expression remains to be tried, and to be made a constant if it is one.
pub fn default(expr: &Expr, ty: Type) -> Result<DefaultValue> {
    let is_time = matches!(ty, Type::Timestamp | Type::TimestampTz | Type::Date);
    match expr.to_string().to_ascii_lowercase().as_str() {
        "now()" | "current_timestamp" if is_time => Ok(DefaultValue::Now),
        "gen_random_uuid()" if ty == Type::Uuid || ty.is_text() => Ok(DefaultValue::RandomUuid),
        _ if changes(expr) < Changes::Always => Ok(DefaultValue::Expression(printed(expr))),
        _ => Err(unsupported(format_args!("the default {} for {ty}", quoted(&expr.to_string())))),
    }
}
