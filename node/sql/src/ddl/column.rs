//! Columns: their types and their defaults.

use sqlparser::ast::{self, DataType, Expr};
use windrow_catalog::{DefaultValue, Identity, ObjectId, Sequence};
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState, Type, Value};
use windrow_common::error::unsupported;

use crate::Arguments;
use crate::operand::Operand;
use crate::parse::{function_name, printed};
use crate::reserved::CLOCKS;
use crate::walk::each_expr;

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
    let mut sequence = Sequence { id: ObjectId::NONE, first: 1, step: 1, identity };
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
