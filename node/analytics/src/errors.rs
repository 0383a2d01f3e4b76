//! Errors on their way through DataFusion. It raises few of its own, since it decides nothing about a statement.

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use windrow_codec::{Error, SqlState};

/// Carries one of our errors through DataFusion.
pub fn external(error: Error) -> DataFusionError {
    DataFusionError::External(error.into())
}

pub fn explain(error: DataFusionError) -> Error {
    let cause = match error.find_root() {
        DataFusionError::External(cause) => Some(cause),
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::ExternalError(cause) => Some(cause),
            ArrowError::IoError(_, cause) => return windrow_common::error::from_io("spill to disk", cause),
            _ => None,
        },
        DataFusionError::IoError(cause) => return windrow_common::error::from_io("spill to disk", cause),
        root @ DataFusionError::ResourcesExhausted(_) => {
            return SqlState::OUT_OF_MEMORY
                .error(format_args!("the query needs more than the memory setting allows: {}", root.message()));
        }
        _ => None,
    };
    cause.and_then(|cause| cause.downcast_ref::<Error>()).cloned().unwrap_or_else(|| {
        tracing::error!("DataFusion has failed: {error}");
        windrow_common::error::internal()
    })
}
