//! DataFusion's errors, with PostgreSQL's SQLSTATEs.

use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use windrow_codec::text::quoted;
use windrow_codec::{Error, SqlState};

/// Carries one of our errors through DataFusion.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(error.into())
}

pub fn explain(error: DataFusionError) -> Error {
    let root = error.find_root();
    let message = root.message();
    let message = message.split("\nThis issue was likely caused").next().unwrap_or_default().trim();
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
    let state = match root {
        DataFusionError::External(cause) => match cause.downcast_ref::<Error>() {
            Some(ours) => return ours.clone(),
            None => SqlState::DATA_EXCEPTION,
        },
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound { field, .. } => {
                return SqlState::UNDEFINED_COLUMN
                    .error(format_args!("column {} does not exist", quoted(&field.flat_name())));
            }
            _ => SqlState::AMBIGUOUS_COLUMN,
        },
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::DivideByZero => return SqlState::DIVISION_BY_ZERO.error("division by zero"),
            ArrowError::ArithmeticOverflow(_) => SqlState::OUT_OF_RANGE,
            ArrowError::CastError(_) | ArrowError::ParseError(_) => SqlState::INVALID_TEXT,
            ArrowError::IoError(..) => SqlState::IO_ERROR,
            _ => SqlState::DATA_EXCEPTION,
        },
        DataFusionError::Plan(_) if says(&["GROUP BY", "aggregate"]) => SqlState::GROUPING_ERROR,
        DataFusionError::Plan(_) if says(&["function", "coerce", "coercion", "Cannot infer"]) => {
            SqlState::UNDEFINED_FUNCTION
        }
        DataFusionError::Plan(_) | DataFusionError::SQL(..) => SqlState::SYNTAX_ERROR,
        DataFusionError::NotImplemented(_) => {
            return SqlState::NOT_SUPPORTED.error(format_args!("this query is not supported: {message}"));
        }
        DataFusionError::ResourcesExhausted(_) => {
            return SqlState::OUT_OF_MEMORY
                .error(format_args!("the query needs more than the memory setting allows: {message}"));
        }
        DataFusionError::IoError(cause) => return crate::error::from_io("spill to disk", cause),
        DataFusionError::Execution(_) => SqlState::DATA_EXCEPTION,
        _ => SqlState::INTERNAL,
    };
    state.error(message)
}
