//! DataFusion's errors, with PostgreSQL's SQLSTATEs.

use datafusion::arrow::error::ArrowError;
use datafusion::common::{Column, DataFusionError, SchemaError};
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};

/// Carries one of our errors through DataFusion.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(error.into())
}

pub fn refuse(what: impl std::fmt::Display) -> DataFusionError {
    external(windrow_common::error::unsupported(what))
}

pub fn too_many_digits() -> Error {
    SqlState::LIMIT_EXCEEDED.error("a NUMERIC has at most 38 digits and is finite; round, or cast to DOUBLE PRECISION")
}

/// PostgreSQL's functions that we lack, as far as people are likely to try them.
const LACKING: [&str; 25] = [
    "age",
    "array",
    "clock_",
    "convert",
    "current_",
    "currval",
    "div",
    "format",
    "gcd",
    "generate_",
    "json",
    "lastval",
    "lcm",
    "make_",
    "mode",
    "nextval",
    "percentile_",
    "regr_",
    "pg_",
    "quote_",
    "regexp_",
    "setval",
    "string_to",
    "to_",
    "unnest",
];

pub fn explain(error: DataFusionError) -> Error {
    let root = error.find_root();
    let message = root.message();
    let message = message.split("\nThis issue was likely caused").next().unwrap_or_default().trim();
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
    let state = match root {
        _ if says(&[
            "too large to store in a Decimal",
            "too small to store in a Decimal",
            "Cannot cast to Decimal",
            "exceed max scale",
        ]) =>
        {
            return too_many_digits();
        }
        _ if says(&["negative substring length", "negative count"]) => SqlState::SUBSTRING_ERROR,
        _ if says(&["Unable to parse date from"]) => SqlState::DATETIME_OVERFLOW,
        _ if says(&["Step cannot be zero"]) => SqlState::INVALID_PARAMETER,
        _ if says(&["Physical plan does not support logical expression"]) => {
            return windrow_common::error::unsupported("a subquery of this kind in this place (such as LATERAL or ON)");
        }
        _ if says(&["more than one row"]) && !matches!(root, DataFusionError::External(_)) => SqlState::CARDINALITY,
        DataFusionError::Plan(_) if message.starts_with("Invalid function '") => {
            let name = message.split('\'').nth(1).unwrap_or_default();
            return match LACKING.iter().any(|start| name.starts_with(start)) {
                true => windrow_common::error::unsupported(format_args!("function {}", quoted(name))),
                false => SqlState::UNDEFINED_FUNCTION.error(format_args!("function {} does not exist", quoted(name))),
            };
        }
        DataFusionError::Plan(_) if says(&["LIMIT must be >= 0"]) => SqlState::INVALID_LIMIT,
        DataFusionError::Plan(_) if says(&["OFFSET must be >="]) => SqlState::INVALID_OFFSET,
        DataFusionError::Plan(_) if says(&["Order by column out of bounds", "Cannot find column with position"]) => {
            SqlState::INVALID_REFERENCE
        }
        DataFusionError::Plan(_) if says(&["does not satisfy"]) => {
            return windrow_common::error::unsupported("the order that this query needs");
        }
        DataFusionError::Plan(_) if says(&["non-boolean predicate"]) => SqlState::TYPE_MISMATCH,
        DataFusionError::Plan(_) if says(&["Correlated", "subquery can only", "outer reference"]) => {
            SqlState::NOT_SUPPORTED
        }
        DataFusionError::External(cause) => match cause.downcast_ref::<Error>() {
            Some(ours) => return ours.clone(),
            None => SqlState::DATA_EXCEPTION,
        },
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound { field, valid_fields }
                if let Column { relation: Some(table), .. } = &**field
                    && valid_fields
                        .iter()
                        .all(|it| it.relation.as_ref().is_none_or(|known| known.table() != table.table())) =>
            {
                let missing = format!("missing FROM-clause entry for table {}", quoted(table.table()));
                return SqlState::UNDEFINED_TABLE.error(missing);
            }
            SchemaError::FieldNotFound { field, .. } => {
                return SqlState::UNDEFINED_COLUMN
                    .error(format_args!("column {} does not exist", quoted(&field.flat_name())));
            }
            _ => SqlState::AMBIGUOUS_COLUMN,
        },
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::DivideByZero => return SqlState::DIVISION_BY_ZERO.error("division by zero"),
            ArrowError::ExternalError(cause) if cause.is::<Error>() => {
                return cause.downcast_ref().cloned().unwrap_or_else(windrow_common::error::internal);
            }
            // Arrow's kernels name no type, but only a NUMERIC has numbers this long.
            ArrowError::ArithmeticOverflow(cause)
                if cause.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() > 19) =>
            {
                return too_many_digits();
            }
            ArrowError::ArithmeticOverflow(_) => SqlState::OUT_OF_RANGE,
            ArrowError::ComputeError(cause) if cause.contains("overflow") => SqlState::OUT_OF_RANGE,
            ArrowError::CastError(_) | ArrowError::ParseError(_) => SqlState::INVALID_TEXT,
            ArrowError::IoError(..) => SqlState::IO_ERROR,
            _ => SqlState::DATA_EXCEPTION,
        },
        DataFusionError::Plan(_) if says(&["GROUP BY", "aggregate", "Aggregate"]) => SqlState::GROUPING_ERROR,
        DataFusionError::Plan(_) if says(&["function", "coerce", "coercion", "Cannot infer"]) => {
            SqlState::UNDEFINED_FUNCTION
        }
        DataFusionError::Plan(_) | DataFusionError::SQL(..) => SqlState::SYNTAX_ERROR,
        DataFusionError::NotImplemented(_) => {
            return SqlState::NOT_SUPPORTED.error(format_args!("this query is not supported: {message}"));
        }
        _ if says(&["Expects PARTITION BY expression to be ordered"]) => {
            return windrow_common::error::unsupported("the order that this query needs");
        }
        DataFusionError::ResourcesExhausted(_) => {
            return SqlState::OUT_OF_MEMORY
                .error(format_args!("the query needs more than the memory setting allows: {message}"));
        }
        DataFusionError::IoError(cause) => return windrow_common::error::from_io("spill to disk", cause),
        DataFusionError::Execution(_) => SqlState::DATA_EXCEPTION,
        _ => SqlState::INTERNAL,
    };
    state.error(message)
}
