//! CREATE TABLE and DROP TABLE.

use datafusion::sql::sqlparser::ast::{self, ColumnOption, DataType, ExactNumberInfo, Expr, TimezoneInfo};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState, Type, Value};

use super::operand::literal;
use super::parse::{listed, name, name_parts, require_only, table_name};
use crate::catalog::definition::{REPLICAS_MAX, SHARDS_MAX};
use crate::catalog::{Column, DefaultValue, Definition};
use crate::error::unsupported;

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
        other => return Err(unsupported(format_args!("type {other}"))),
    })
}

fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_TABLE_DEFINITION.error(cause)
}

/// The default that is worked out anew for each statement; `None` if `expr` is a constant.
fn changing_default(expr: &Expr, ty: Type) -> Result<Option<DefaultValue>> {
    let is_time = matches!(ty, Type::Timestamp | Type::TimestampTz | Type::Date);
    match expr.to_string().to_ascii_lowercase().as_str() {
        "now()" | "current_timestamp" | "localtimestamp" if is_time => return Ok(Some(DefaultValue::Now)),
        "current_date" if ty == Type::Date => return Ok(Some(DefaultValue::Now)),
        "gen_random_uuid()" if ty == Type::Uuid || ty.is_text() => return Ok(Some(DefaultValue::RandomUuid)),
        _ => {}
    }
    // Any function or subquery might give another value next time, so none may be frozen into a constant.
    let mut changing = false;
    super::walk::each_expr(&mut expr.clone(), |expr| {
        changing |=
            matches!(expr, Expr::Function(_) | Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. });
    });
    if changing {
        Err(unsupported(format_args!("the default {} for {ty}", quoted(&expr.to_string()))))
    } else {
        Ok(None)
    }
}

/// The table, and the slots whose defaults are constant expressions that remain to be evaluated.
pub fn create_table(create: &ast::CreateTable) -> Result<(Definition, Vec<(usize, Expr)>)> {
    let options = if let ast::CreateTableOptions::With(options) = &create.table_options { &options[..] } else { &[] };
    let elements =
        create.columns.iter().map(ToString::to_string).chain(create.constraints.iter().map(ToString::to_string));
    let if_not_exists = if create.if_not_exists { "IF NOT EXISTS " } else { "" };
    let with = if options.is_empty() { String::new() } else { format!(" WITH ({})", listed(options)) };
    require_only(
        create,
        &format!("CREATE TABLE {if_not_exists}{} ({}){with}", create.name, listed(elements)),
        "CREATE TABLE",
    )?;

    let (mut columns, mut keys, mut constants) = (Vec::new(), Vec::new(), Vec::new());
    for declared in &create.columns {
        let mut column = Column::new(name(&declared.name), column_type(&declared.data_type)?);
        for option in declared.options.iter().map(|option| &option.option) {
            match option {
                ColumnOption::Null => {}
                ColumnOption::NotNull => column.not_null = true,
                ColumnOption::PrimaryKey(key) if key.characteristics.is_none() => keys.push(vec![column.name.clone()]),
                ColumnOption::Default(expr) => match changing_default(expr, column.ty)? {
                    Some(default) => column.default = default,
                    None => constants.push((column.name.clone(), expr.clone())),
                },
                other => return Err(unsupported(format_args!("the column option {}", quoted(&other.to_string())))),
            }
        }
        columns.push(column);
    }
    for constraint in &create.constraints {
        keys.push(
            key_columns(constraint)
                .ok_or_else(|| unsupported(format_args!("the constraint {}", quoted(&constraint.to_string()))))?,
        );
    }
    if keys.len() > 1 {
        return Err(invalid("a table has one primary key at most"));
    }
    let mut table = Definition::new(table_name(&name_parts(&create.name))?, columns, &keys.pop().unwrap_or_default())?;
    options.iter().try_for_each(|option| set_option(&mut table, option))?;
    let constants =
        constants.into_iter().map(|(column, expr)| Ok((table.slot(&column)?, expr))).collect::<Result<_>>()?;
    Ok((table, constants))
}

fn key_columns(constraint: &ast::TableConstraint) -> Option<Vec<String>> {
    let ast::TableConstraint::PrimaryKey(key @ ast::PrimaryKeyConstraint { characteristics: None, .. }) = constraint
    else {
        return None;
    };
    let plain = |column: &ast::IndexColumn| match &column.column.expr {
        Expr::Identifier(ident) if column.to_string() == ident.to_string() => Some(name(ident)),
        _ => None,
    };
    key.columns.iter().map(plain).collect()
}

fn set_option(table: &mut Definition, option: &ast::SqlOption) -> Result<()> {
    let bad = |rule: &str| SqlState::INVALID_PARAMETER.error(format!("{}: {rule}", quoted(&option.to_string())));
    let unknown = || bad("the options of a table are shards = N, replicas = N and shard_by = 'column, …'");
    let ast::SqlOption::KeyValue { key, value: Expr::Value(value) } = option else { return Err(unknown()) };
    let value = literal(&value.value).unwrap_or(Value::Null).to_string();
    let count = |most| {
        value.parse().ok().filter(|n| (1..=most).contains(n)).ok_or_else(|| bad(&format!("it must be 1 to {most}")))
    };
    match name(key).as_str() {
        "shards" => table.set_shards(count(SHARDS_MAX)?),
        "replicas" => table.replicas = count(REPLICAS_MAX)?,
        "shard_by" => {
            let names: Vec<_> = value.split(',').map(|name| name.trim().trim_matches('"').to_owned()).collect();
            table.shard_by = table.slots(&names, Definition::slot_or_folded)?;
            if !table.shard_by.iter().all(|slot| table.key.contains(slot)) {
                return Err(invalid("shard_by may name only columns of the primary key"));
            }
        }
        _ => return Err(unknown()),
    }
    Ok(())
}

/// The tables to drop, and whether they may be missing.
pub fn drop_tables(statement: &ast::Statement) -> Result<(Vec<String>, bool)> {
    let ast::Statement::Drop { object_type: ast::ObjectType::Table, if_exists, names, temporary: false, .. } =
        statement
    else {
        return Err(unsupported("DROP of anything but a table"));
    };
    Ok((names.iter().map(|object| table_name(&name_parts(object))).collect::<Result<_>>()?, *if_exists))
}
